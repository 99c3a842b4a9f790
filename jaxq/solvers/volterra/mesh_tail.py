"""The busy period of Mt/G/∞ from one start on one mesh of degree 8, with its error estimate.

H is the busy period's tail, G the service cdf, E(t) the chance that nobody who came after the start
is present at t, and k(t, s) the density of the arrival time s of the newest customer present. The
equation is H = (1 - G)·E + ∫ k(t, s) H(s) ds, which `mesh` derives.

The first customer's own term (1 - G)·E is kept apart when
the tail is read between the nodes, so the panels hold only the smoother rest.

The error estimate is the sum of:

- interpolation: the last coefficients of the time's own panel;
- propagation: a share of the last coefficients of each panel so far, which grows with the
  arrivals in that panel;
- early ends: a bound on the chance that the first customer leaves alone, where the nodes do not
  resolve E. At high load that chance is a spike, which may fall between them;
- rough rate: what a Gauss rule may miss of the arrivals in each panel. The tail's coefficients do
  not show that where the tail is flat, as it is before the shortest service;
- steep pieces: what the rule over the lags misses where the service's tail falls by many factors of
  e in one piece. That is tiny, but a tiny tail may come from just such a piece;
- quadrature: what the rule over the lags misses of the service's exact integral, and of the
  kernel's exact mass, times the cumulative hazard. The nodes cannot hide these.

The stop-loss function integrates the tail and its error. Past the mesh, the tail is taken to fall
in each period as it did in the last. That adds:

- drift: how far that fall is from the one half a period earlier;
- long services: the work that would still be left of those which began in the busy period.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions import Distribution
from jaxq.distributions.rates import Rate, rate_at
from jaxq.numerics import quadrature
from jaxq.numerics.chebyshev import Falling, Panels
from jaxq.numerics.collocation import last_legendre_terms
from jaxq.numerics.euler import Sum
from jaxq.numerics.roots import rank
from jaxq.numerics.special import safe_log
from jaxq.numerics.vectorised import row_sums
from jaxq.solvers.volterra.mesh import Mesh
from jaxq.solvers.volterra.short_times import FirstService

MOST_KINKS = 2
"""A mesh follows so many kinks or atoms of the service. Each one, and each pair, adds a panel."""
_DEGREE = 8
"""The degree of the polynomial on each panel."""
_POINTS = 8
"""The Gauss nodes in each piece of the lags. A CPU vectorises a row of 8, so fewer are slower."""
_TABLE_NODES = 14
"""The nodes in each panel of the service's table. The quadrature term shows if they are too few."""
_AREA_POINTS = 12
"""The Gauss nodes in each piece of the area under the tail."""


class _Shares(NamedTuple):
    """The shares of a panel's last coefficient that are counted as its error."""

    inside: float
    """For a time between the panel's nodes."""
    at_end: float
    """The least share for the value at its end, which later panels inherit."""


_SMOOTH = _Shares(inside=0.7, at_end=0.003)
"""For a smooth service. Radau collocation has about twice the order at a panel's end. Both shares
are fitted on the queues of `benchmarks/calibrate.py`. With 0.3 inside, a wrong tail of 4e-12
passed. With 0 at the end, more estimates were too small, though no more wrong values passed."""
_KINKED = _Shares(inside=1.0, at_end=0.5)
"""For a service with kinks. A panel may then hold a bend, and its end gains little. On the
constant services of `benchmarks/calibrate.py`, 0.3 inside left an estimate 1.6 times too small, and
0.1 at the end let 10 wrong tails in 384 pass."""
_PER_ARRIVAL = 0.01
"""The share at a panel's end is at least this times the mean number of arrivals in the panel.
Without it, 8 wrong tails in 786 passed on the Markov chains of `benchmarks/calibrate.py`."""
_UNRESOLVED = 10
"""A panel counts as unresolved, and passes its error on in full, when its last coefficient is the
inverse of this times its value. Below that, the error at its end is taken to fall as the square."""
_RATE_POWER = 2.5
"""If the rate's Legendre coefficients fall geometrically, a Gauss rule of 8 nodes errs by the 16th,
which is the 6th to the power 16/6. This is a little less, to be safe. Without this term, a wrong
tail passed on the Pareto services of `benchmarks/calibrate.py`."""
_GAUSS_ERROR = 1.7e-23
"""Gauss's rule of n = 8 nodes on [0, 1] errs by (n!)⁴/((2n + 1)·((2n)!)³) times the
integrand's 16th derivative."""
_STEEPEST_PIECE = 34
"""The formula for that rule's error on exp(-f·x) peaks at this f, so a steeper fall is cut
to it."""
_DECAY_RANGE = 0.02, 0.2
"""The last coefficient may vanish by chance, so the one before it is added, times their ratio. The
ratio is kept in this range."""
_ROUNDING = 1e-15 * _DEGREE**2
"""The relative error that rounding is taken to leave in a solution."""
_MOST_HAZARD = 40
"""The cumulative hazard that multiplies the quadrature term stops here, at a tail of 4e-18."""
_TINY = 1e-300
"""This keeps a divisor, or the argument of a logarithm, above 0."""

_SHORTEST_MESH = 1e-3
"""A mesh is at least this long, even for t = 0. The unit is the queue's time scale: the mean
service time, or the time between arrivals at the highest rate if that is shorter."""
_MIDDLE_MARK = 0.71
"""The marks that cut the lags spread out from this share of the time scale. It is no round number,
so that they keep clear of the kinks."""
_EARLY_MARKS = 7.0 ** np.arange(-4, 0)
"""The marks before the middle one, as shares of it. They resolve a density that is steep at 0."""
_LATER_PIECES = 4
"""So many pieces widen geometrically from the middle mark to `_LAST_MARK`."""
_LAST_MARK = 40
"""In mean service times. An exponential tail is below 1e-17 there."""
_LANDMARKS = 7
"""So many of the service's own landmarks, the latest ones, are marks too. Each costs a piece."""
_QUIET = 1e-3
"""The first mesh shrinks towards 0 until a customer is this unlikely to have come and gone."""
_MOST_SHRINKING = 300
"""It shrinks to no less than the time scale over this, which leaves panels for later times."""
_LEAST_TAIL = 1e-13
"""When panels are spread anew, a smaller tail counts as this, so that it does not draw them all."""
_LEAST_ERROR = 1e-14
"""Each panel then counts as having this relative error at least, so that none grows too wide."""


class Equation:
    """What all starts and meshes share: a table of the service up to `end`, and its values at `t`.

    `peak` is about the highest arrival rate.
    """

    def __init__(
        self, rate: Rate, peak: Array, service: Distribution, t: Array, end: Array
    ) -> None:
        self.rate = rate
        self.peak = peak
        self.t = t
        mean = lax.stop_gradient(service._mean())
        scale = jnp.minimum(mean, 1 / self.peak)
        self.end = end = lax.stop_gradient(jnp.maximum(end, _SHORTEST_MESH * scale))
        # With more kinks than these, `fixed_mesh` makes no attempt, and the element goes on.
        self.kinks = service._breakpoints()[:MOST_KINKS]
        first = _MIDDLE_MARK * jnp.minimum(scale, end / 3)
        early = first * _EARLY_MARKS
        later = quadrature.geometric(first, jnp.minimum(end, _LAST_MARK * mean), _LATER_PIECES)
        marks = lax.stop_gradient([early, later, jnp.sort(service._landmarks())[-_LANDMARKS:]])
        self.marks = jnp.sort(jnp.concatenate([*marks, self.kinks])).clip(0, end)
        """The lags between which the service's tail is smooth."""
        edges = jnp.concatenate([jnp.zeros(1), self.marks, end[None]])
        nodes = Panels.nodes(edges, _TABLE_NODES)
        cdf, sf, stop_loss = service._tails(jnp.concatenate([nodes.ravel(), t, end[None]]))
        self.tail = Falling(edges, sf[: nodes.size].reshape(nodes.shape))
        at_t = slice(nodes.size, -1)
        self.first = FirstService(t, cdf[at_t], sf[at_t], jnp.exp(service._logpdf(t)), peak)
        self.served = service._mean() - stop_loss[-1]
        """The exact integral of the service's tail up to `end`."""
        self.unserved = stop_loss[-1]
        """Its integral past `end`."""
        x = nodes.ravel()
        longest = jnp.minimum(scale, end)
        is_quiet = self.peak * x * (1 - sf[: nodes.size]) < _QUIET
        quiet = jnp.where(is_quiet, x, 0).max().clip(longest / _MOST_SHRINKING, longest / 2)
        self.quiet = lax.stop_gradient(quiet)
        """The time up to which hardly any customer has come and gone."""


class MeshTail:
    """The solution between `edges`. Each panel is a polynomial times exp(-fall·place)."""

    def __init__(self, equation: Equation, start: Array, edges: Array, falls: Array) -> None:
        self.equation = equation
        self.falls = falls
        mesh = self.mesh = Mesh(edges, equation.marks, _DEGREE, _POINTS)
        tail = equation.tail(mesh.lags, mesh.middles)
        staying = (tail * rate_at(equation.rate, start + mesh.arrived))[None]
        sf = equation.tail(mesh.t)
        # At the nodes: H, E, and E plus the kernel's mass, which is 1 but for the rule's error.
        _, (going,), (nobody,), (mass,) = mesh.solve(staying, 1 - sf, sf, falls)
        # Three functions by panel and node: H less the first customer's own term, E, and H. The
        # exponential fall is divided out of the first and the last, which leaves polynomials.
        columns = mesh.columns(np.arange(len(falls)))
        rows = jnp.stack([going - sf * nobody, nobody, going])[:, columns]
        self.rows = rows * jnp.exp((falls * np.array([[1], [0], [1]]))[..., None] * mesh.rule.nodes)
        self.at_edges = jnp.abs(lax.stop_gradient(going[::_DEGREE])) + _TINY

        terms = jnp.abs(lax.stop_gradient(self.rows) @ mesh.rule.to_series[:, -2:])
        share = (terms[..., 1] / (terms[..., 0] + _TINY)).clip(*_DECAY_RANGE)
        self.of_rest, self.of_empty, whole = terms[..., 1] + share * terms[..., 0]
        """The size of the last coefficients of each of the three functions, by panel."""
        self.ends = self.at_edges[1:] * jnp.exp(falls)
        """H at the end of each panel, with the fall divided out as it is in the coefficients."""
        self.inside, at_end = _KINKED if equation.kinks.size else _SMOOTH
        nodes, weights = quadrature.gauss(edges, _POINTS)
        rates = lax.stop_gradient(rate_at(equation.rate, start + nodes))
        propagated = self._propagated(rates.max(-1), whole, at_end)
        rough_rate = self._rough_rate(weights * rates)
        self.passed_on = propagated + rough_rate + self._early_ends(sf[columns])
        """The error that each panel leaves in H at its end, on the scale of `ends`."""
        self.of_steep, self.steep_sources = self._steep_pieces(tail, staying)
        # The last node's rule spans every lag, so it should give the service's exact integral.
        last = slice(mesh.rows.searchsorted(mesh.rows[-1]), None)
        missed = jnp.abs((mesh.weights[last] * tail[last]).sum() - equation.served) * equation.peak
        self.missed = missed + jnp.abs(mass - 1).max() + _ROUNDING
        """The relative error that the rule over the lags leaves, for each unit of hazard."""

    def _propagated(self, top_rates: Array, last_terms: Array, least_share: float) -> Array:
        """The error that each panel passes on to later ones, as a share of its last coefficients.

        The high order at a panel's end needs a kernel that is smooth across the panel. With many
        arrivals in the panel the kernel is narrow, so the share grows with them. With fewer than
        one, an error is passed on only as often as somebody arrives.
        """
        mesh = self.mesh
        equation = self.equation
        arrivals = lax.stop_gradient(top_rates * mesh.widths)
        share = (_UNRESOLVED * last_terms / self.ends).clip(least_share, 1)
        share = jnp.maximum(share, _PER_ARRIVAL * arrivals)
        return last_terms * share * jnp.minimum(equation.peak * mesh.widths, 1)

    def _rough_rate(self, arrivals: Array) -> Array:
        """The error that each panel passes on because the rule over the lags misses arrivals in it.

        `arrivals` is the rate times the Gauss weights, by panel and node. An error in the mean
        number present is a relative error in E, and so at most one in H. Only those who came within
        about one service time are present, so a wider panel counts only in part.
        """
        total = arrivals.sum(-1)
        roughness = (last_legendre_terms(arrivals) / (total + _TINY)).clip(max=1)
        present = total * jnp.minimum(self.equation.served / (self.mesh.widths + _TINY), 1)
        return lax.stop_gradient(self.ends * present * roughness**_RATE_POWER)

    def _steep_pieces(self, tail: Array, staying: Array) -> tuple[Array, Array]:
        """The relative error that steep pieces leave at each panel's end, and that each one causes.

        On a piece of the lags, the integrand is about λ·(1 - G(t - s))·H(s). It is taken to be an
        exponential, with log H linear in each panel. If its logarithm falls by f, the rule's
        relative error is about `_GAUSS_ERROR`·f¹⁷·exp(-f/2). `tail` is 1 - G at the lags, and
        `staying` is that times λ, with a first axis for the one start.
        """
        mesh = self.mesh
        (pieces,) = np.nonzero((mesh.rows % _DEGREE == 0) & (mesh.rows > 0))
        target = mesh.rows[pieces] // _DEGREE - 1
        source = mesh.panels[pieces]
        count = len(self.falls)
        outer = np.ix_(pieces, np.array([0, -1]))
        # `Mesh.solve` takes these same sums, so XLA computes them once.
        mass = row_sums(mesh.weights * staying)[0, pieces]
        logs = jnp.log(self.at_edges)
        slopes = jnp.diff(logs) / jnp.where(mesh.widths > 0, mesh.widths, 1)
        since_edge = mesh.arrived[outer] - mesh.edges[source, None]
        going = (logs[source, None] + slopes[source, None] * since_edge).clip(max=0)
        integrand = jnp.log(tail[outer] + _TINY) + going
        # The outer nodes, at ±span on [-1, 1], cover that share of the whole piece.
        span = quadrature.nodes_and_weights(_POINTS)[0][-1]
        fall = ((integrand[:, 0] - integrand[:, 1]) / span).clip(0, _STEEPEST_PIECE)
        share = _GAUSS_ERROR * fall ** (2 * _POINTS + 1) * jnp.exp(-fall / 2)
        missed = (
            jnp.zeros((count, count)).at[target, source].add(share * mass * jnp.exp(going.max(-1)))
        )
        ends = self.at_edges[1:, None]
        caused = (missed / ends.clip(_LEAST_TAIL)).max(0)
        return lax.stop_gradient(((missed / ends).sum(1), caused))

    def _early_ends(self, sf: Array) -> Array:
        """The error in each panel's chance that the first customer leaves an empty queue behind.

        That chance is ∫E dG. It is summed with E at the earlier node of each gap, and multiplied by
        a share that grows with E's last coefficients. `sf` is the service's tail by panel and node.
        """
        empty, leaving = lax.stop_gradient((self.rows[1], jnp.abs(jnp.diff(sf))))
        roughness = self.of_empty / (empty.max(-1) + _TINY)
        alone = (leaving * empty[:, :-1]).sum(-1) * jnp.exp(self.falls)
        return alone * roughness * jnp.minimum(_UNRESOLVED * roughness, 1)

    def _at(self, t: Array, sf: Array, pdf: Array) -> tuple[Sum, Sum, Sum]:
        """The tail, the density and E at `t`, with errors. `sf` and `pdf` are the service's."""
        mesh = self.mesh
        panel, place = mesh.locate(t)
        steepness = self.falls[panel]
        basis = mesh.rule.basis(place)
        fallen = jnp.exp(-steepness * place)
        width = jnp.where(mesh.widths > 0, mesh.widths, 1)[panel]
        rest, empty = (self.rows[:2, panel] * basis).sum(-1)
        # These are the derivatives of the rest and of E.
        rise, empty_slope = (self.rows[:2, panel] * (basis @ mesh.rule.derivatives.T)).sum(
            -1
        ) / width
        rest, rise = fallen * rest, fallen * (rise - steepness * rest / width)
        tail = rest + sf * empty
        density = pdf * empty - sf * empty_slope - rise

        # `reading` is the error of interpolation. An inherited error falls with the tail, so the
        # panels' relative errors add up. An error in the rule acts as one in the hazard.
        reading = self.inside * (fallen * self.of_rest[panel] + sf * self.of_empty[panel])
        relative = jnp.cumsum(jnp.minimum(self.passed_on / self.ends + self.of_steep, 1))[panel]
        relative += self.missed * (1 - safe_log(tail).clip(-_MOST_HAZARD))
        error = reading + relative * jnp.abs(tail)
        # By Markov's inequality, a polynomial's slope is at most 2·degree²/width times its size.
        of_density = 2 * _DEGREE**2 * reading / width + relative * jnp.abs(density)
        of_empty = self.inside * self.of_empty[panel] + self.missed * empty
        errors = lax.stop_gradient((error, of_density, of_empty))
        return Sum(tail, errors[0]), Sum(density, errors[1]), Sum(empty, errors[2])

    def tail_and_density(self) -> tuple[Sum, Sum]:
        """The tail and the density at the equation's times. See `short_times` for early ones."""
        first = self.equation.first
        tail, density, (empty, error) = self._at(first.t, first.sf, first.pdf)
        alone = first.pdf * empty, lax.stop_gradient(first.pdf * error + first.others * empty)
        return tail, Sum(*(jnp.where(first.is_all, *pair) for pair in zip(alone, density)))

    def stop_loss(self) -> Sum:
        """The area under the tail past each of the equation's times, and its error.

        If log H falls by f in each period, and the mesh's last period has the area A, then the area
        past the mesh is the geometric series A/(exp(f) - 1).
        """
        equation = self.equation
        end = self.equation.end
        period = self.equation.rate.period
        # The end, and the times half a period, one period, and one and a half periods before it.
        back = end - period * np.arange(4) / 2
        # Integrate over each whole piece, and from each time to the end of its piece. The start of
        # the last period is one more such time.
        cuts = jnp.sort(jnp.append(self.mesh.edges, equation.marks))
        starts = jnp.append(equation.t, back[2].clip(0))
        after = rank(cuts[1:-1], starts) + 1
        low, high = jnp.append(cuts[:-1], starts), jnp.append(cuts[1:], cuts[after])
        nodes, weights = quadrature.between(low, high, _AREA_POINTS)
        x = jnp.append(nodes, back.clip(0))
        found = jnp.stack(self._at(x, equation.tail(x), 0 * x)[0])
        areas = (found[:, : nodes.size].reshape(2, *nodes.shape) * weights).sum(-1)
        whole, partial = jnp.split(areas, [len(cuts) - 1], 1)
        area, error = partial + whole @ (np.arange(1, len(cuts))[:, None] > after)

        # Before the start the tail is 1, so a mesh that is too short shows as a large drift.
        tails, errors = jnp.where(back > 0, found[:, nodes.size :], np.array([[1], [0]]))
        last_area = area[-1] + (-back[2]).clip(0)
        tails = jnp.abs(tails) + _TINY
        fall, earlier = jnp.log(tails[2:] / tails[:2])
        # The cap keeps the exponential from overflowing.
        rest = last_area / jnp.expm1(fall.clip(_TINY, 700))
        drift = jnp.abs(fall - earlier) + (errors / tails)[::2].sum()
        long_services = equation.unserved * (1 + equation.peak * whole[0].sum()) ** 2
        error += jnp.abs(rest) * drift / -jnp.expm1(-fall.clip(_TINY)) + long_services
        return Sum(area[:-1] + rest, lax.stop_gradient(error[:-1]))

    def shares(self, low: Array, high: Array) -> Array:
        """In what proportions to spread new panels over these, for the tail from `low` to `high`.

        A panel's error goes as its width to the power of the degree, so that root of its relative
        error evens the errors out. Past the last `low`, an error is taken relative to the tail
        there, as it matters only through the area that it adds.
        """
        first, last = (self.mesh.locate(x)[0][:, None] for x in (low, high))
        index = np.arange(len(self.falls))
        is_read = ((first <= index) & (index <= last)).any(0)
        local = self.passed_on + self.inside * self.of_rest * is_read
        least = jnp.where(index > first.max(), self.at_edges[first.max() + 1], 0)
        relative = local / self.ends.clip(least.clip(_LEAST_TAIL)) + self.steep_sources
        return (relative + _LEAST_ERROR) ** (1 / _DEGREE)
