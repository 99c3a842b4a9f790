"""The busy period of Mt/G/∞ from one linear system on a mesh of panels of degree 8.

The mesh ends at the last time asked for. It has 12 panels, and one more for each jump of the rate,
each kink of the service and each sum of two kinks. If the estimate is too large, the same panels
are spread anew by their errors, up to three times, and each takes out the exponential fall that the
last attempt showed. The first customer's own term (1 - G)·E is taken exactly at each time.

Cost: with 12 panels, about 20,000 values of the rate and of a table of the service, for each start
and attempt. That grows as the square of the panels. The times of one distribution share it.

Where it fails: past about three periods of a smooth rate, or two kinks of the service. With steps,
past the jumps of one and a half periods, or 32.

The error estimate is the sum of:

- interpolation: the last coefficients of the time's own panel;
- propagation: those of the earlier panels, each times the arrivals in it (at most 1);
- quadrature: what the rule over the lags misses of the service's exact integral, and of the
  kernel's exact mass, times the cumulative hazard. The nodes cannot hide these;
- for a random start, the error of `start_mixture`.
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
from jaxq.distributions.rates import Rate, peak_rate, rate_at
from jaxq.numerics import quadrature
from jaxq.numerics.chebyshev import Falling, Panels
from jaxq.numerics.derivatives import clip_value
from jaxq.numerics.special import safe_log
from jaxq.solvers.problems import Volterra
from jaxq.solvers.solver import Answer, Method
from jaxq.solvers.start_mixture import tail_and_density
from jaxq.solvers.volterra_mesh import Mesh

_FREE_PANELS, _DEGREE, _POINTS, _TABLE_NODES = 12, 8, 7, 14
_MOST_JUMPS, _MOST_KINKS, _MOST_PERIODS = 32, 2, 3
_ATTEMPTS, _ROUNDS = 4, 48
_NEXT_TERM, _PROPAGATED = 0.3, 0.003
"""The shares of a last coefficient that show in a panel, and at its Radau end."""
_KINKED_PROPAGATED = 0.5
"""The end gains less in a panel with a bend, and longer sums of kinks leave bends."""
_QUIET = 1e-3
"""The first mesh shrinks towards 0 until a customer is this unlikely to have come and gone."""
_ALLOWANCES = np.array([[1], [10]])
"""Of the tolerance: for the tail, and for the density."""
_HAIR, _LEAST_TAIL, _STEEPEST = 1e-12, 1e-13, 12


class _Attempt(NamedTuple):
    number: Array
    edges: Array
    falls: Array
    """For the next one: its panels, and how far log H falls in each."""
    values: Array
    errors: Array


class _Equation:
    """What the starts share."""

    def __init__(self, rate: Rate, service: Distribution, t: Array) -> None:
        self.rate, self.t, mean = rate, t, lax.stop_gradient(service._mean())
        self.peak = lax.stop_gradient(peak_rate(rate))
        self.scale = jnp.minimum(mean, 1 / self.peak)
        self.end = lax.stop_gradient(jnp.maximum(1.0007 * t.max(), 1e-3 * self.scale))
        kinks = service._breakpoints()
        self.too_rough = len(kinks) > _MOST_KINKS
        kinks = kinks[:_MOST_KINKS]
        # An atom gets a panel of a hair's width, in which the tail may jump.
        sides = [1 - _HAIR, 1 + _HAIR] if service._atoms()[0].size else [1.0]
        # Two services end to end bend the tail too.
        sums = (kinks[:, None] + kinks)[np.triu_indices(len(kinks))]
        self.kinks = jnp.append(jnp.outer(kinks, jnp.array(sides)), sums)
        self.jump_count = min(math.ceil(1.5 * len(rate._breakpoints())), _MOST_JUMPS)
        self.panels = _FREE_PANELS + self.jump_count + len(self.kinks)
        first = 0.71 * jnp.minimum(self.scale, self.end / 3)
        early = first * 7.0 ** np.arange(-4, 0)
        later = quadrature.geometric(first, jnp.minimum(self.end, 40 * mean), 4)
        marks = lax.stop_gradient([early, later, jnp.sort(service._landmarks())[-7:]])
        self.marks = jnp.sort(jnp.concatenate([*marks, kinks])).clip(0, self.end)
        edges = jnp.concatenate([jnp.zeros(1), self.marks, self.end[None]])
        nodes = Panels.nodes(edges, _TABLE_NODES)
        _, sf, stop_loss = service._tails(jnp.concatenate([nodes.ravel(), t, self.end[None]]))
        self.tail = Falling(edges, sf[: nodes.size].reshape(nodes.shape))
        self.sf, self.pdf = sf[nodes.size : -1], jnp.exp(service._logpdf(t))
        self.served = service._mean() - stop_loss[-1]
        x, longest = nodes.ravel(), jnp.minimum(self.scale, self.end)
        is_quiet = self.peak * x * (1 - sf[: nodes.size]) < _QUIET
        quiet = jnp.where(is_quiet, x, 0).max().clip(longest / 300, longest / 2)
        self.quiet = lax.stop_gradient(quiet)

    def _jumps(self, start: Array) -> Array:
        """The rate's next ones, and last the first that is not followed."""
        period, jumps = self.rate.period, self.rate._breakpoints()
        turns = np.arange(-(-(self.jump_count + 1) // max(len(jumps), 1)))
        first = (jumps - start - _HAIR * period) % period + _HAIR * period
        ahead = first[:, None] + period * turns
        return jnp.sort(ahead.ravel())[: self.jump_count + 1]

    def _edges(self, old: Array, shares: Array, fixed: Array) -> Array:
        """Panels that each get an equal part of the `shares` of the `old` ones."""
        fixed = jnp.sort(jnp.where((fixed > 0) & (fixed < self.end), fixed, jnp.inf))
        free, index = self.panels - jnp.isfinite(fixed).sum(), np.arange(self.panels + 1)
        levels = jnp.append(0, jnp.cumsum(shares)) / shares.sum()
        spread = lax.stop_gradient(jnp.interp(index / free, levels, old))
        spread = jnp.where(index <= free, spread, jnp.inf)
        return jnp.sort(jnp.append(spread, fixed))[: self.panels + 1]

    def _attempt(self, start: Array, fixed: Array, last: _Attempt) -> _Attempt:
        mesh = Mesh(last.edges, self.marks, _DEGREE, _POINTS)
        tail, sf = self.tail(mesh.lags, mesh.lags.mean(-1, keepdims=True)), self.tail(mesh.t)
        staying = (tail * rate_at(self.rate, start + mesh.arrived))[None]
        _, (going,), (nobody,), (mass,) = mesh.solve(staying, 1 - sf, sf, last.falls)
        # By panel: H less the first customer's own term, E, and H.
        columns = mesh.columns(np.arange(self.panels))
        rows = jnp.stack([going - sf * nobody, nobody, going])[:, columns]
        hazards = lax.cummax(-jnp.log(jnp.abs(lax.stop_gradient(going[::_DEGREE])) + 1e-300))
        falls = last.falls * np.array([1, 0, 1])[:, None]
        rows *= jnp.exp(falls[..., None] * mesh.rule.nodes)
        panel, place = mesh.locate(self.t)
        fallen = jnp.exp(-last.falls[panel] * place)
        basis = mesh.rule.basis(place)
        width = jnp.where(mesh.widths > 0, mesh.widths, 1)[panel]
        rest, empty = (rows[:2, panel] * basis).sum(-1)
        rise, fall = (rows[:2, panel] * (basis @ mesh.rule.derivatives.T)).sum(-1) / width
        rest, rise = fallen * rest, fallen * (rise - last.falls[panel] * rest / width)
        found = rest + self.sf * empty
        values = jnp.stack([found, self.pdf * empty - self.sf * fall - rise])

        terms = jnp.abs(rows @ mesh.rule.to_series[:, -2:])
        # The last term may vanish by chance, so the one before it counts too.
        share = (terms[..., 1] / (terms[..., 0] + 1e-300)).clip(0.02, 0.2)
        own, of_empty, whole = lax.stop_gradient(terms[..., 1] + share * terms[..., 0])
        ends = jnp.abs(lax.stop_gradient(rows[2, :, -1])) + 1e-300
        arrivals = jnp.minimum(self.peak * mesh.widths, 1)
        passed_on = (_KINKED_PROPAGATED if self.kinks.size else _PROPAGATED) * whole * arrivals
        reading = _NEXT_TERM * (fallen * own[panel] + self.sf * of_empty[panel])
        missed = jnp.abs((mesh.weights[-1] * tail[-1]).sum() - self.served) * self.peak
        missed += jnp.abs(mass - 1).max() + 1e-15 * _DEGREE**2
        relative = jnp.cumsum(jnp.minimum(passed_on / ends, 1))[panel]
        relative += missed * (1 - safe_log(found).clip(-40))
        error = reading + relative * jnp.abs(found)
        of_density = 2 * _DEGREE**2 * reading / width + relative * jnp.abs(values[1])
        errors = lax.stop_gradient(jnp.stack([error, of_density]))

        local = passed_on + _NEXT_TERM * own * (panel[:, None] == np.arange(self.panels)).any(0)
        shares = (local / jnp.maximum(ends, _LEAST_TAIL) + 1e-14) ** (1 / _DEGREE)
        edges = self._edges(last.edges, shares * (mesh.widths > 1e-9 * self.end), fixed)
        falls = jnp.diff(jnp.interp(*lax.stop_gradient((edges, last.edges)), hazards))
        return _Attempt(last.number + 1, edges, falls.clip(0, _STEEPEST), values, errors)

    def solve(self, aim: "FixedMesh", start: Array) -> tuple[Array, Array]:
        """The tail and the density as two rows, and their errors."""
        jumps, end = self._jumps(start), self.end
        fixed = jnp.append(jumps[: self.jump_count], self.kinks)
        grid = jnp.append(0, quadrature.geometric(self.quiet, end, 40))
        in_logs = jnp.log1p(grid / grid[1]) / jnp.log1p(end / grid[1])
        shares = jnp.diff(0.6 * in_logs + 0.4 * grid / end)
        too_long = (jumps[self.jump_count :] < end).any() | (end > _MOST_PERIODS * self.rate.period)
        hopeless = too_long | self.too_rough

        def is_open(x: _Attempt) -> Array:
            sf_met, pdf_met = x.errors <= _ALLOWANCES * (aim.tolerance * x.values + aim.floor)
            met = (sf_met & (pdf_met | (not aim.with_density))).all()
            return (x.number < _ATTEMPTS) & ~met & ~hopeless

        blank = jnp.zeros((2, len(self.t)))
        edges = self._edges(grid, shares, fixed)
        first = _Attempt(jnp.array(0), edges, jnp.zeros(self.panels), blank, blank + jnp.inf)
        return lax.while_loop(is_open, lambda x: self._attempt(start, fixed, x), first)[3:]


@dataclasses.dataclass(frozen=True)
class FixedMesh:
    tolerance: float
    floor: float
    """It tries for an error of `tolerance` times the tail, plus this."""
    with_density: bool = False
    """Whether it refines the mesh for the density too."""

    def solve(self, problem: Volterra, t: Array) -> Answer:
        equation = _Equation(problem.arrivals, prepared(problem.service), t)
        each = functools.partial(equation.solve, self)
        (found, pdf), errors, rule_errors = tail_and_density(problem, each, t, _ROUNDS)
        sf = clip_value(found, equation.sf, 1)
        error, pdf = errors[0] + rule_errors[0], pdf.clip(0)
        values = Values(1 - sf, sf, jnp.nan * t, pdf, safe_log(pdf))
        all_errors = Values(error, error, jnp.inf + t, errors[1], errors[1] / pdf)
        return Answer(values, all_errors, jnp.full_like(t, Method.FIXED_MESH), rule_errors[0])
