"""The busy period of Mt/G/∞ from one start on one mesh of degree 8, with its error estimate.

The first customer's own term (1 - G)·E is kept apart, so the panels hold only the smoother rest.
The estimate is the sum of:

- interpolation: the last coefficients of the time's own panel;
- propagation: a share of those of each earlier panel, which grows with the arrivals in it;
- early ends: a bound on the chance that the first customer leaves alone, where the nodes do not
  resolve E. At high load that chance is a spike, which may fall between them;
- quadrature: what the rule over the lags misses of the service's exact integral, and of the
  kernel's exact mass, times the cumulative hazard. The nodes cannot hide these.

The stop-loss function integrates the tail and its error. Past the mesh, the tail is taken to fall
in each period as it did in the last. That adds:

- drift: how far that fall is from the one half a period earlier;
- long services: the work that would still be left of those which began in the busy period.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions import Distribution
from jaxq.distributions.rates import Rate, rate_at
from jaxq.numerics import quadrature
from jaxq.numerics.chebyshev import Falling, Panels
from jaxq.numerics.euler import Sum
from jaxq.numerics.roots import rank
from jaxq.numerics.special import safe_log
from jaxq.solvers.volterra.mesh import Mesh
from jaxq.solvers.volterra.short_times import FirstService

MOST_KINKS = 2
_DEGREE = 8
_TABLE_NODES = 14
_AREA_POINTS = 12
_POINTS = 8
"""Of the rule over the lags. A CPU vectorises a row of 8, so fewer would take longer."""
_SMOOTH = (0.3, 0.003)
_KINKED = (1.0, 0.5)
"""The shares of a last coefficient that show inside a panel, and at least at its end. A Radau end
has twice the order, but gains little from that in a panel that may hold a bend."""
_PER_ARRIVAL = 0.01
"""The share at the end grows with the arrivals in a panel. This bounds it on random queues."""
_QUIET = 1e-3
"""The first mesh shrinks towards 0 until a customer is this unlikely to have come and gone."""
_LEAST_TAIL = 1e-13


class Equation:
    """What the starts and the meshes share: a table of the service up to `end`, and it at `t`."""

    def __init__(
        self, rate: Rate, peak: Array, service: Distribution, t: Array, end: Array
    ) -> None:
        self.rate = rate
        self.peak = peak
        self.t = t
        mean = lax.stop_gradient(service._mean())
        scale = jnp.minimum(mean, 1 / self.peak)
        self.end = end = lax.stop_gradient(jnp.maximum(end, 1e-3 * scale))
        self.kinks = service._breakpoints()[:MOST_KINKS]
        first = 0.71 * jnp.minimum(scale, end / 3)
        early = first * 7.0 ** np.arange(-4, 0)
        later = quadrature.geometric(first, jnp.minimum(end, 40 * mean), 4)
        marks = lax.stop_gradient([early, later, jnp.sort(service._landmarks())[-7:]])
        self.marks = jnp.sort(jnp.concatenate([*marks, self.kinks])).clip(0, end)
        edges = jnp.concatenate([jnp.zeros(1), self.marks, end[None]])
        nodes = Panels.nodes(edges, _TABLE_NODES)
        cdf, sf, stop_loss = service._tails(jnp.concatenate([nodes.ravel(), t, end[None]]))
        self.tail = Falling(edges, sf[: nodes.size].reshape(nodes.shape))
        at_t = slice(nodes.size, -1)
        self.first = FirstService(t, cdf[at_t], sf[at_t], jnp.exp(service._logpdf(t)), peak)
        self.served = service._mean() - stop_loss[-1]
        self.unserved = stop_loss[-1]
        x = nodes.ravel()
        longest = jnp.minimum(scale, end)
        is_quiet = self.peak * x * (1 - sf[: nodes.size]) < _QUIET
        quiet = jnp.where(is_quiet, x, 0).max().clip(longest / 300, longest / 2)
        self.quiet = lax.stop_gradient(quiet)


class MeshTail:
    """The solution between `edges`. Each panel is a polynomial times exp(-fall·place)."""

    def __init__(self, equation: Equation, start: Array, edges: Array, falls: Array) -> None:
        self.equation = equation
        self.falls = falls
        mesh = self.mesh = Mesh(edges, equation.marks, _DEGREE, _POINTS)
        tail = equation.tail(mesh.lags, mesh.middles)
        staying = (tail * rate_at(equation.rate, start + mesh.arrived))[None]
        sf = equation.tail(mesh.t)
        _, (going,), (nobody,), (mass,) = mesh.solve(staying, 1 - sf, sf, falls)
        # By panel: H less the first customer's own term, E, and H.
        columns = mesh.columns(np.arange(len(falls)))
        rows = jnp.stack([going - sf * nobody, nobody, going])[:, columns]
        self.rows = rows * jnp.exp((falls * np.array([[1], [0], [1]]))[..., None] * mesh.rule.nodes)
        self.at_edges = jnp.abs(lax.stop_gradient(going[::_DEGREE])) + 1e-300

        terms = jnp.abs(lax.stop_gradient(self.rows) @ mesh.rule.to_series[:, -2:])
        # The last term may vanish by chance, so the one before it counts too.
        share = (terms[..., 1] / (terms[..., 0] + 1e-300)).clip(0.02, 0.2)
        self.of_rest, self.of_empty, whole = terms[..., 1] + share * terms[..., 0]
        self.ends = self.at_edges[1:] * jnp.exp(falls)
        self.inside, at_end = _KINKED if equation.kinks.size else _SMOOTH
        self.passed_on = self._propagated(start, whole, at_end) + self._early_ends(sf[columns])
        last = slice(mesh.rows.searchsorted(mesh.rows[-1]), None)
        missed = jnp.abs((mesh.weights[last] * tail[last]).sum() - equation.served) * equation.peak
        self.missed = missed + jnp.abs(mass - 1).max() + 1e-15 * _DEGREE**2

    def _propagated(self, start: Array, last_terms: Array, least_share: float) -> Array:
        mesh = self.mesh
        equation = self.equation
        inner = start + mesh.t[1:].reshape(-1, _DEGREE)[:, :-1]
        arrivals = lax.stop_gradient(rate_at(equation.rate, inner).max(-1) * mesh.widths)
        share = (10 * last_terms / self.ends).clip(least_share, 1)
        share = jnp.maximum(share, _PER_ARRIVAL * arrivals)
        return last_terms * share * jnp.minimum(equation.peak * mesh.widths, 1)

    def _early_ends(self, sf: Array) -> Array:
        empty, leaving = lax.stop_gradient((self.rows[1], jnp.abs(jnp.diff(sf))))
        roughness = self.of_empty / (empty.max(-1) + 1e-300)
        alone = (leaving * empty[:, :-1]).sum(-1) * jnp.exp(self.falls)
        return alone * roughness * jnp.minimum(10 * roughness, 1)

    def _at(self, t: Array, sf: Array, pdf: Array) -> tuple[Sum, Sum, Sum]:
        """The tail and the density, from those of the service, and E."""
        mesh = self.mesh
        panel, place = mesh.locate(t)
        steepness = self.falls[panel]
        basis = mesh.rule.basis(place)
        fallen = jnp.exp(-steepness * place)
        width = jnp.where(mesh.widths > 0, mesh.widths, 1)[panel]
        rest, empty = (self.rows[:2, panel] * basis).sum(-1)
        rise, fall = (self.rows[:2, panel] * (basis @ mesh.rule.derivatives.T)).sum(-1) / width
        rest, rise = fallen * rest, fallen * (rise - steepness * rest / width)
        tail = rest + sf * empty
        density = pdf * empty - sf * fall - rise

        reading = self.inside * (fallen * self.of_rest[panel] + sf * self.of_empty[panel])
        relative = jnp.cumsum(jnp.minimum(self.passed_on / self.ends, 1))[panel]
        relative += self.missed * (1 - safe_log(tail).clip(-40))
        error = reading + relative * jnp.abs(tail)
        of_density = 2 * _DEGREE**2 * reading / width + relative * jnp.abs(density)
        of_empty = self.inside * self.of_empty[panel] + self.missed * empty
        errors = lax.stop_gradient((error, of_density, of_empty))
        return Sum(tail, errors[0]), Sum(density, errors[1]), Sum(empty, errors[2])

    def tail_and_density(self) -> tuple[Sum, Sum]:
        first = self.equation.first
        tail, density, (empty, error) = self._at(first.t, first.sf, first.pdf)
        alone = first.pdf * empty, lax.stop_gradient(first.pdf * error + first.others * empty)
        return tail, Sum(*(jnp.where(first.is_all, *pair) for pair in zip(alone, density)))

    def stop_loss(self) -> Sum:
        equation = self.equation
        end = self.equation.end
        period = self.equation.rate.period
        back = end - period * np.arange(4) / 2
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
        tails = jnp.abs(tails) + 1e-300
        fall, earlier = jnp.log(tails[2:] / tails[:2])
        rest = last_area / jnp.expm1(fall.clip(1e-300, 700))
        drift = jnp.abs(fall - earlier) + (errors / tails)[::2].sum()
        long_services = equation.unserved * (1 + equation.peak * whole[0].sum()) ** 2
        error += jnp.abs(rest) * drift / -jnp.expm1(-fall.clip(1e-300)) + long_services
        return Sum(area[:-1] + rest, lax.stop_gradient(error[:-1]))

    def shares(self, low: Array, high: Array) -> Array:
        """How many panels each one deserves, for the tail in the spans from `low` to `high`.

        Past every `low`, an error counts only against the tail there.
        """
        first, last = (self.mesh.locate(x)[0][:, None] for x in (low, high))
        index = np.arange(len(self.falls))
        is_read = ((first <= index) & (index <= last)).any(0)
        local = self.passed_on + self.inside * self.of_rest * is_read
        least = jnp.where(index > first.max(), self.at_edges[first.max() + 1], 0)
        return (local / self.ends.clip(least.clip(_LEAST_TAIL)) + 1e-14) ** (1 / _DEGREE)
