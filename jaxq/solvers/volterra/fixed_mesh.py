"""The busy period of Mt/G/∞ from one linear system on a mesh with a fixed number of panels.

The mesh ends at the last time asked for. To its `panels` it adds 6 if the service has kinks, and
one wherever the tail is known to bend: at each jump of the rate, each kink, and each sum of two.
For the stop-loss function it adds 6 more, and goes on for two periods, or less if the service is
short. If the estimate is too large, the same panels are spread anew by their errors, up to three
times, and each takes out the exponential fall that the last attempt showed.

Cost: with 12 panels, about 17,000 values of the rate and of a table of the service, for each start
and attempt. That grows as the square of the panels. The times of one distribution share it.

Where it fails: past about three periods of a smooth rate, or two kinks of the service. With steps,
past the jumps of one and a half periods, or 32. The stop-loss function also fails for a heavy tail.

The error estimate is that of `mesh_tail`, and for a random start also that of `start_mixture`.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions import Distribution, Values
from jaxq.distributions.abstract import prepared
from jaxq.distributions.rates import Rate, peak_rate
from jaxq.numerics import quadrature
from jaxq.numerics.derivatives import within_period
from jaxq.numerics.euler import Sum
from jaxq.numerics.special import safe_log
from jaxq.solvers import newton_quantile
from jaxq.solvers.solver import Answer, Method, Request, Solver, Tolerance
from jaxq.solvers.volterra.mesh_tail import MOST_KINKS, Equation, MeshTail
from jaxq.solvers.volterra.problem import RandomStart, Volterra
from jaxq.solvers.volterra.start_mixture import of_whole_tail, tail_and_density

_FAR_PANELS = 6
"""The panels added for the stop-loss function, whose mesh goes on past the last time."""
_FAR_PERIODS = 2
"""It goes on for so many periods of the rate, which is enough to compare the tail's fall in two."""
_FAR_MEANS = 30
"""It ends sooner if that is more than so many mean busy periods, as the rest is then negligible."""
_KINKED_PANELS = 6
"""The panels added for a service with kinks, whose tail bends in more places than get an edge."""
_JUMP_PERIODS = 1.5
"""The rate's jumps get edges for so many periods. Each edge costs a panel, needed or not."""
_MOST_JUMPS = 32
"""No more edges than this go to the jumps, as the cost grows as the square of the panels."""
_MOST_PERIODS = 3
"""A mesh is not tried over more periods than this, as its panels could not follow the rate."""
_ATTEMPTS = 4
"""How many meshes are solved at most. Spreading the same panels again gains less each time."""
_ROUNDS = 48
"""The most rounds in which `start_mixture` halves its panels."""
_HAIR = 1e-12
"""A relative distance that is well above rounding, and too short for the tail to change in."""
_NARROW = 1e-9
"""A panel narrower than this share of the mesh lies around an atom, and draws no new panels."""
_STEEPEST = 12
"""The most fall of log H that is divided out of one panel. The factor magnifies rounding too."""
_OVERSHOOT = 1.0007
"""The mesh ends at this multiple of the last time, so that a kink at that time lies inside it."""
_MOST_LOAD = 100
"""The load is cut to this in the bound on the mean busy period, which would else overflow."""
_GRID_CELLS = 40
"""The cells of the grid from which the first mesh's edges are interpolated."""
_IN_LOGS = 0.6
"""The share of the first mesh's panels that are spread evenly in log t. The rest are even in t."""
_BEFORE_ANY_END = 1e-9
"""The share that goes to the times before the shortest service, where the tail is just 1."""
_START_SLACK = 2
"""From a random start, only the mean of the starts' errors must meet the tolerance, and most starts
lie far below it. So one start gets another mesh only above this many times the tolerance."""
_QUANTILE_MARGIN = 4
"""Quantiles ask for a tail this much finer than the tolerance. Up to about the median, the relative
error in t is larger than that in the tail."""
_TINY = 1e-300
"""This keeps a divisor above 0."""


class _Attempt(NamedTuple):
    """The state of the search after `number` meshes."""

    number: Array
    edges: Array
    """The edges of the next mesh."""
    falls: Array
    """How far log H falls in each of its panels."""
    values: Array
    errors: Array


def _interpolate(x: Array, places: Array, values: Array) -> Array:
    """`jnp.interp` among few places, without its loop and without a derivative."""
    passed = (x[:, None] - places[:-1]) / jnp.diff(places).clip(_TINY)
    return lax.stop_gradient(values[0] + (passed.clip(0, 1) * jnp.diff(values)).sum(-1))


class _Search:
    """The search for a mesh on which a solver's functions meet its tolerance at the times `t`."""

    def __init__(self, solver: "FixedMesh", rate: Rate, service: Distribution, t: Array) -> None:
        self.solver = solver
        self.rate = rate
        self.unit = lax.stop_gradient(service._mean())
        self.shortest = lax.stop_gradient(service._support()[0])
        self.aimed = t[: len(t) - solver.probes]
        is_far = solver.aim == "stop_loss"
        kinks = service._breakpoints()
        end = _OVERSHOOT * t.max()
        peak = lax.stop_gradient(peak_rate(rate))
        # This is above the mean busy period, even if the rate stayed at its highest.
        self.most = self.unit * jnp.exp(jnp.minimum(peak * self.unit, _MOST_LOAD))
        if is_far:  # Go on until the tail no longer counts, or shows its pattern.
            marks = service._landmarks()  # a constant service has none
            reach = jnp.maximum(marks.max() if marks.size else 0, _FAR_MEANS * self.most)
            end += jnp.minimum(_FAR_PERIODS * rate.period, reach)
        self.equation = Equation(rate, peak, service, t, end)
        periods = _MOST_PERIODS + is_far * _FAR_PERIODS
        self.hopeless = (end > periods * rate.period) | (len(kinks) > MOST_KINKS)
        kinks = self.equation.kinks
        # The tail jumps at an atom, so each atom gets a very narrow panel of its own.
        sides = [1 - _HAIR, 1 + _HAIR] if service._atoms()[0].size else [1.0]
        # Two services end to end bend the tail too.
        sums = (kinks[:, None] + kinks)[np.triu_indices(len(kinks))]
        self.kinks = jnp.append(jnp.outer(kinks, jnp.array(sides)), sums)
        jumps = (_JUMP_PERIODS + is_far * _FAR_PERIODS) * len(rate._breakpoints())
        self.jump_count = min(math.ceil(jumps), _MOST_JUMPS)
        # A service that begins at a jump bends the tail where it may end.
        is_affordable = self.jump_count * (1 + len(kinks)) <= _MOST_JUMPS
        self.delays = jnp.append(0, kinks if is_affordable else kinks[:0])
        free = solver.panels + is_far * _FAR_PANELS + bool(kinks.size) * _KINKED_PANELS
        self.panels = free + self.jump_count * len(self.delays) + len(self.kinks)

    def _jumps(self, start: Array) -> Array:
        """The times to the rate's next jumps: those that get an edge, and the first without one."""
        period = self.rate.period
        jumps = self.rate._breakpoints()
        turns = np.arange(-(-(self.jump_count + 1) // max(len(jumps), 1)))
        first = within_period(jumps - start - _HAIR * period, period) + _HAIR * period
        ahead = first[:, None] + period * turns
        return jnp.sort(ahead.ravel())[: self.jump_count + 1]

    def _edges(self, old: Array, shares: Array, fixed: Array) -> Array:
        """The edges of a new mesh, which include those of `fixed` that lie inside it.

        The other edges divide the `shares` of the panels between the `old` edges into equal parts.
        """
        fixed = jnp.sort(jnp.where((fixed > 0) & (fixed < self.equation.end), fixed, jnp.inf))
        free = self.panels - jnp.isfinite(fixed).sum()
        index = jnp.arange(self.panels + 1)
        levels = jnp.append(0, jnp.cumsum(shares)) / shares.sum()
        spread = _interpolate(index / free, levels, old)
        spread = jnp.where(index <= free, spread, jnp.inf)
        return jnp.sort(jnp.append(spread, fixed))[: self.panels + 1]

    def _first_shares(self) -> tuple[Array, Array]:
        """A grid and its cells' shares of the first mesh. Most go where the first services end."""
        quiet = self.equation.quiet
        end = self.equation.end
        shortest = jnp.where(self.shortest < end / 2, self.shortest, 0)
        since = jnp.append(0, quadrature.geometric(quiet, end - shortest, _GRID_CELLS))
        in_logs = jnp.log1p(since / quiet) / jnp.log1p(since[-1] / quiet)
        shares = jnp.diff(_IN_LOGS * in_logs + (1 - _IN_LOGS) * since / since[-1])
        return jnp.append(0, shortest + since), jnp.append(_BEFORE_ANY_END, shares)

    def _attempt(self, start: Array, fixed: Array, last: _Attempt) -> _Attempt:
        """Solve on the mesh that the last attempt chose, and choose the next from its errors."""
        tail = MeshTail(self.equation, start, last.edges, last.falls)
        end = self.equation.end
        if self.solver.aim == "stop_loss":
            found = [tail.stop_loss()]
            shares = tail.shares(self.aimed, end[None])
        else:
            found = [*tail.tail_and_density()]
            shares = tail.shares(self.aimed, self.aimed)
        edges = self._edges(last.edges, shares * (tail.mesh.widths > _NARROW * end), fixed)
        hazards = lax.cummax(-jnp.log(tail.at_edges))
        falls = jnp.diff(_interpolate(edges, last.edges, hazards))
        values, errors = map(jnp.stack, zip(*found))
        return _Attempt(last.number + 1, edges, falls.clip(0, _STEEPEST), values, errors)

    def solve(self, start: Array) -> tuple[Array, Array]:
        """A row of values for each of the solver's `names`, and their errors."""
        start = within_period(start, self.rate.period)
        end = self.equation.end
        solver = self.solver
        jumps = self._jumps(start)
        fixed = jnp.append(jumps[: self.jump_count, None] + self.delays, self.kinks)
        hopeless = self.hopeless | (jumps[self.jump_count :] < end).any()

        def is_open(x: _Attempt) -> Array:
            """Whether a value still misses the tolerance, and another mesh might mend that."""
            values, errors = (y[:, : len(self.aimed)] for y in (x.values, x.errors))
            limit = functools.partial(solver.tolerance.allowed, unit=self.unit)
            allowed = jnp.stack([*map(limit, solver.names, values)])
            is_short = ~(errors <= allowed)
            if solver.aim == "stop_loss":  # no mesh makes up for the services that outlast it
                is_short &= self.equation.unserved < allowed
            is_short = is_short[0] if solver.aim == "sf" else is_short
            return (x.number < _ATTEMPTS) & is_short.any() & ~hopeless

        # The infinite errors stand if no mesh is tried.
        blank = jnp.full((len(solver.names), len(self.equation.t)), self.most)
        edges = self._edges(*self._first_shares(), fixed)
        first = _Attempt(jnp.array(0), edges, jnp.zeros(self.panels), blank, blank + jnp.inf)
        return lax.while_loop(is_open, lambda x: self._attempt(start, fixed, x), first)[3:]


@dataclasses.dataclass(frozen=True)
class FixedMesh(Solver):
    """Collocation on `panels` panels, and on those that kinks and jumps add."""

    name = Method.FIXED_MESH

    panels: int
    aim: str = "sf"
    """The function that the mesh is refined for: "sf", "pdf" or "stop_loss"."""
    probes: int = 0
    """So many of the times, the last ones, get their values from whatever mesh the others need."""

    @property
    def names(self) -> tuple[str, ...]:
        """The functions that it finds."""
        return ("stop_loss",) if self.aim == "stop_loss" else ("sf", "pdf")

    def narrowed(self, request: Request) -> Solver | None:
        # From a random start, a mesh accepts the error of the mean over the starts, however tight
        # the caller's tolerance is. The functions below are checked against that tolerance later,
        # and warn. Quantiles and logarithms are checked only if the last solver gave them, so for
        # those a tolerance below the mesh's absolute one must skip the mesh.
        is_checked = request.function in ("sf", "cdf", "pdf", "stop_loss", "solve")
        if (
            max(self.tolerance.relative, self.tolerance.atol) < self.tolerance.absolute
            and not is_checked
        ):
            return None
        if request.function in ("pdf", "logpdf", "hazard", "solve"):
            return dataclasses.replace(self, aim="pdf")
        return dataclasses.replace(
            self, aim="stop_loss" if request.function == "stop_loss" else "sf"
        )

    def meets_tolerance(self, answer: Answer, function: str) -> Array:
        # The cdf is only 1 less the tail, so it is as good as the tail is.
        return super().meets_tolerance(answer, function.replace("cdf", "sf"))

    def quantile(self, problem: Volterra, lower: Array, upper: Array) -> Sum:
        finer = Tolerance(*(x / _QUANTILE_MARGIN for x in self.tolerance[:2]))
        probing = dataclasses.replace(self, tolerance=finer, probes=newton_quantile.PROBES)
        return newton_quantile.all_levels_at_once(problem, self, probing, lower)

    def solve(self, problem: Volterra, t: Array) -> Answer:
        each_start = self
        if isinstance(problem, RandomStart):
            looser = self.tolerance._replace(
                relative=_START_SLACK * self.tolerance.relative,
                absolute=_START_SLACK * self.tolerance.absolute,
            )
            each_start = dataclasses.replace(self, tolerance=looser)
        search = _Search(each_start, problem.arrivals, prepared(problem.service), t)
        values = Values(*[jnp.nan * t] * 5)
        errors = Values(*[jnp.inf + t] * 5)
        if self.aim == "stop_loss":
            (left,), (error,), (of_rule,) = of_whole_tail(problem, search.solve, _ROUNDS)
            values = values._replace(stop_loss=left)
            errors = errors._replace(stop_loss=error + of_rule)
            of_rule /= search.unit
        else:
            for_density = self.aim == "pdf"
            mean = tail_and_density(problem, search.solve, search.aimed, _ROUNDS, for_density)
            (sf, pdf), (error, of_pdf), (of_rule, of_pdf_rule) = mean
            cdf, sf = search.equation.first.bounded(sf)
            error = error + of_rule
            of_pdf = of_pdf + of_pdf_rule
            if for_density:  # No later solver has a better rule over the starts.
                of_rule = jnp.maximum(of_rule, of_pdf_rule * search.unit)
            pdf = pdf.clip(0)
            values = Values(cdf, sf, values.stop_loss, pdf, safe_log(pdf))
            errors = Values(error, error, errors.stop_loss, of_pdf, of_pdf / pdf)
        return Answer(values, errors, jnp.full_like(t, self.name), of_rule, search.unit)
