"""The tail H of a busy period that starts at a given time, stepped forward in adaptive panels.

With E the chance that nobody who came after the start is present, and dE the distribution of the
newest one's arrival s, H(t)·E = (1 - G)·E + ∫(H(s) - H(t)) dE. This form keeps the kernel's mass
exactly, so it does not drift over long periods. Times count from the start.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions import Distribution
from jaxq.distributions.rates import Rate, rate_at
from jaxq.numerics import quadrature
from jaxq.numerics.collocation import radau
from jaxq.solvers.volterra_mesh import newest_present

MOST_PANELS = 2048
FLOOR = 1e-17
"""The stepping ends where the tail falls below this."""
RULE = radau(7)
_RECENT = 64
"""How many panels back the quadrature follows the edges of H and of the rate."""
_MOST_BREAKPOINTS = 16
_TOLERANCE, _SETTLED = 2e-8, 1e-7
_HAIR = 1e-11


class Path(NamedTuple):
    """Rows past `used` repeat the last edge."""

    edges: Array
    values: Array
    """At the nodes of each panel."""
    errors: Array
    used: Array

    @property
    def end(self) -> Array:
        return self.edges[-1]

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The panel of each x, and the basis there."""
        last_used = jnp.maximum(self.used - 1, 0)
        panel = (jnp.searchsorted(self.edges, x, side="right") - 1).clip(0, last_used)
        low, high = self.edges[panel], self.edges[panel + 1]
        return panel, RULE.basis(jnp, ((x - low) / (high - low)).clip(-1, 2))

    def tail(self, x: Array) -> Array:
        panel, basis = self.locate(x)
        return (basis * self.values[panel]).sum(-1)

    def last_periods(self, period: Array) -> Array:
        """The times at the end, and one and two periods before."""
        return (self.end - period * np.arange(3)).clip(0)


class _Queue(NamedTuple):
    rate: Rate
    dist: Distribution
    start: Array
    kinks: Array
    marks: Array
    """Lags that cut the service distribution into smooth pieces."""

    def next_stop(self, x: Array) -> Array:
        """Where H is next known not to be smooth."""
        period, ahead = self.rate.period, x * (1 + _HAIR)
        steps = self.rate._breakpoints() - self.start
        steps += period * (jnp.floor((ahead - steps) / period + _HAIR) + 1)
        stops = jnp.append(steps, self.kinks)
        return jnp.where(stops > ahead, stops, jnp.inf).min(initial=jnp.inf)

    def panel(self, path: Path, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """H at the nodes of a new panel, its own error, and that from the far past."""
        t, index = low + (high - low) * RULE.nodes, path.used - jnp.arange(_RECENT + 1)
        recent = path.edges[index.clip(0)]
        lags = [
            t[:, None] - recent,
            jnp.broadcast_to(self.marks, (len(t), len(self.marks))),
            t[:, None] * np.array([0, 1]),
        ]
        cuts = jnp.sort(jnp.concatenate(lags, 1).clip(0, t[:, None]))
        x, weights = quadrature.gauss(cuts, len(t))
        came = t[:, None, None] - x
        arrivals = weights * rate_at(self.rate, self.start + came)
        masses, nobody = newest_present(arrivals * self.dist._sf(x))

        middles = came.mean(-1, keepdims=True)
        own = middles > low
        passed = jnp.searchsorted(path.edges, middles[..., 0], side="right")
        panel = (passed - 1).clip(0, MOST_PANELS - 1)
        left = jnp.where(own, low, path.edges[panel][..., None])
        width = jnp.where(own, high, path.edges[panel + 1][..., None]) - left
        basis = RULE.basis(jnp, jnp.where(width > 0, (came - left) / width, 0).clip(-1, 2))
        by_node = (masses[..., None] * basis).sum(2)
        past = jnp.where(own, 0, by_node * path.values[panel]).sum(-1)
        matrix = jnp.diag(masses.sum((1, 2)) + nobody) - jnp.where(own, by_node, 0).sum(1)

        # H jumps where the first customer's own tail does.
        inward = np.array([1 + _HAIR, *[1] * (len(t) - 2), 1 - _HAIR])
        sf = self.dist._sf(jnp.append(t * inward, low * (1 - _HAIR)))
        continued = path.values[path.used - 1, -1] + (sf[0] - sf[-1]) * nobody[0]
        first = jnp.where(path.used > 0, continued, sf[0])
        known = sf[:-1] * nobody + past.sum(-1) - matrix[:, 0] * first
        values = jnp.append(first, jnp.linalg.solve(matrix[1:, 1:], known[1:]))
        far = jnp.where(middles[-1, :, 0] < recent[-1], past[-1], 0).sum()
        return values, jnp.abs(values @ RULE.to_series[:, -1]), 0.03 * jnp.abs(far)


def _is_settled(path: Path, period: Array) -> Array:
    """Whether the tail now falls by one factor in each period."""
    later, earlier = jnp.diff(jnp.log(path.tail(path.last_periods(period))))
    return (path.end > 2 * period) & (jnp.abs(later - earlier) <= _SETTLED * later)


def step_forward(
    rate: Rate,
    dist: Distribution,
    start: Array,
    horizon: Array | float,
    floor: Array | float = FLOOR,
) -> Path:
    """Until the `horizon`, a tail below `floor`, a settled tail, or the last panel."""
    period, mean = rate.period, lax.stop_gradient(dist._mean())
    busiest = rate_at(rate, quadrature.gauss(rate._edges(), 2).nodes).max()
    scale = lax.stop_gradient(jnp.minimum(mean, 1 / busiest))
    kinks = jnp.sort(dist._breakpoints())
    kinks = kinks[:: math.ceil(len(kinks) / _MOST_BREAKPOINTS) or 1]
    rough = (len(kinks) < dist._breakpoints().size) / 4 / _MOST_BREAKPOINTS**2
    ladder = [
        scale * 0.71 * 4.0 ** np.arange(-7, 0),
        quadrature.geometric(0.71 * scale, 811 * mean, 11),
    ]
    marks = jnp.concatenate([*ladder, lax.stop_gradient(dist._landmarks()), kinks])
    queue = _Queue(rate, dist, start % period, kinks, marks)
    widest = lax.stop_gradient(4 * period / (len(rate._edges()) - 1))

    def step(state: tuple[Path, Array, Array, Array]) -> tuple[Path, Array, Array, Array]:
        path, width, tries, _ = state
        stop = queue.next_stop(path.end)
        high = jnp.where(stop < path.end + 1.2 * width, stop, lax.stop_gradient(path.end + width))
        values, error, inherited = queue.panel(path, path.end, high)
        outcome = values[0], values[-1], error, inherited, high - path.end
        first, last, error, inherited, used = lax.stop_gradient(outcome)
        allowed = (_TOLERANCE + rough / 10) * first + FLOOR
        accepted = ~(error > allowed) | (used <= 1e-9 * jnp.maximum(path.end, scale))
        carried = path.errors[path.used - 1] * jnp.clip(last / first, 0, 1) + error + inherited
        edges = jnp.where(jnp.arange(MOST_PANELS + 1) > path.used, high, path.edges)
        errors = path.errors.at[path.used].set(jnp.maximum(carried, rough * first))
        longer = Path(edges, path.values.at[path.used].set(values), errors, path.used + 1)
        factor = jnp.clip(0.8 * (allowed / error) ** (1 / 7), 0.15, 4)
        width = jnp.minimum(
            jnp.where(accepted & (high == stop), jnp.maximum(width, used * factor), used * factor),
            widest,
        )
        done = ~(last > floor) | (high > horizon) | _is_settled(longer, period)
        path = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), longer, path)
        return path, width, tries + 1, accepted & done

    def going(state: tuple[Path, Array, Array, Array]) -> Array:
        return ~state[3] & (state[0].used < MOST_PANELS) & (state[2] < 4 * MOST_PANELS)

    no_values = jnp.zeros((MOST_PANELS, len(RULE.nodes)))
    blank = Path(jnp.zeros(MOST_PANELS + 1), no_values, jnp.zeros(MOST_PANELS), jnp.array(0))
    initial = blank, jnp.minimum(scale / 8, widest), jnp.array(0), jnp.array(False)
    return lax.while_loop(going, step, initial)[0]
