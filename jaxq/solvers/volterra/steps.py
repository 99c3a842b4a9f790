"""The Volterra equation of `volterra_mesh` from one start, stepped forward in adaptive panels."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions import Distribution
from jaxq.distributions.rates import Rate, peak_rate, rate_at
from jaxq.numerics import quadrature
from jaxq.numerics.collocation import last_legendre_terms, radau
from jaxq.numerics.roots import rank
from jaxq.numerics.special import safe_log
from jaxq.numerics.vectorised import row_sums
from jaxq.solvers.volterra.mesh import newest_present, sums_before

MOST_PANELS = 2048
FLOOR = 1e-17
"""The stepping ends where the tail falls below this."""
RULE = radau(7)
_RECENT = 28
_OLDER = 20
_JUMPS = 48
"""The quadrature follows so many of H's last edges, of its older ones, and of the rate's jumps."""
_FEW_KINKS = 16
_MOST_KINKS = 256
_TOLERANCE = 2e-8
_KINKED_TOLERANCE = 3e-7
_SETTLED = 1e-7
"""H bends at every sum of two kinks, so with more than a few the first could not be met."""
UNKNOWN_REST = 100
"""The factor by which the area past the end may be off when there is no pattern to go by."""
_AREA_ERROR = 1e-6
_HAIR = 1e-11


class Path(NamedTuple):
    """Rows past `used` repeat the last edge."""

    edges: Array
    values: Array
    """At the nodes of each panel."""
    errors: Array
    """At the end of each."""
    used: Array

    @property
    def end(self) -> Array:
        return self.edges[-1]

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The panel of each x, and the basis there."""
        panel = jnp.minimum(rank(self.edges[1:-1], x), jnp.maximum(self.used - 1, 0))
        low, high = self.edges[panel], self.edges[panel + 1]
        return panel, RULE.basis(((x - low) / (high - low)).clip(-1, 2))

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
    first_fall: Array
    """Times over which H first falls. With a heavy tail they count for as long as it lasts."""

    def next_stop(self, x: Array) -> Array:
        """Where H is next known not to be smooth."""
        period = self.rate.period
        ahead = x * (1 + _HAIR)
        steps = self.rate._breakpoints() - self.start
        steps += period * (jnp.floor((ahead - steps) / period + _HAIR) + 1)
        stops = jnp.append(steps, self.kinks)
        return jnp.where(stops > ahead, stops, jnp.inf).min(initial=jnp.inf)

    def last_jumps(self, x: Array) -> Array:
        """The latest times up to x at which the rate is not smooth."""
        period = self.rate.period
        jumps = self.rate._breakpoints()
        turns = np.arange(-(-_JUMPS // max(len(jumps), 1)))
        ago = ((x + self.start - jumps) % period)[:, None] + period * turns
        return x - jnp.sort(ago.ravel())[:_JUMPS]

    def panel(self, path: Path, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """H at the nodes of a new panel, its own error, and that from the far past."""
        t = low + (high - low) * RULE.nodes
        window = (path.used - _RECENT).clip(0)
        recent = path.edges[(path.used - jnp.arange(_RECENT + 1)).clip(0)]
        older = path.edges[window * np.arange(_OLDER) // _OLDER]
        jumps = self.last_jumps(low)
        # Far back every cut stays at one arrival time for all the nodes. The quadrature's error is
        # then smooth across the panel, and cannot be taken for an error of the step.
        is_far = high - self.marks < recent[-1]
        marks = jnp.where(is_far, self.marks - (high - t[:, None]), self.marks)
        fixed = jnp.append(self.first_fall, self.kinks).clip(max=low)
        lags = [
            t[:, None] - jnp.concatenate([recent, older, jumps, fixed]),
            marks,
            jnp.broadcast_to(self.kinks, (len(t), len(self.kinks))),
            0 * t[:, None],
        ]
        cuts = jnp.sort(jnp.concatenate(lags, 1).clip(0, t[:, None]))
        x, weights = quadrature.gauss(cuts, len(t))
        came = t[:, None, None] - x
        staying = weights * rate_at(self.rate, self.start + came) * self.dist._sf(x)
        sums = row_sums(staying)
        masses = newest_present(staying, sums_before(sums))
        nobody = jnp.exp(-sums.sum(-1))

        middles = came.mean(-1, keepdims=True)
        own = middles > low
        far = middles < recent[-1]
        # Far back, one piece of the rule may span several panels.
        panel = rank(path.edges[1:-1], jnp.where(far, came, middles))
        left = jnp.where(own, low, path.edges[panel])
        width = jnp.where(own, high, path.edges[panel + 1]) - left
        place = jnp.where(width > 0, (came - left) / width, 0).clip(0, 1)
        past = jnp.where(own, 0, masses * RULE.interpolate(path.values, panel, place))
        near = np.s_[:, : 1 + len(self.marks) + len(self.kinks)]  # no other piece can be its own
        within = jnp.einsum("tcq,tcqn->tn", (own * masses)[near], RULE.basis(place[near]))
        matrix = jnp.diag(masses.sum((1, 2)) + nobody) - within

        # H jumps where the first customer's own tail does.
        inward = np.array([1 + _HAIR, *[1] * (len(t) - 2), 1 - _HAIR])
        sf = self.dist._sf(jnp.append(t * inward, low * (1 - _HAIR)))
        continued = path.values[path.used - 1, -1] + (sf[0] - sf[-1]) * nobody[0]
        first = jnp.where(path.used > 0, continued, sf[0])
        known = sf[:-1] * nobody + past.sum((1, 2)) - matrix[:, 0] * first
        values = jnp.append(first, jnp.linalg.solve(matrix[1:, 1:], known[1:]))
        # An error in the rule acts on H(s) - H(t), and through E on all of H.
        unresolved = last_legendre_terms(jnp.where(far, past - masses * values[-1], 0)[-1]).sum()
        unseen = last_legendre_terms(jnp.where(far, staying, 0)[-1]).sum() * nobody[-1] * values[-1]
        memory = (masses[-1] * x[-1]).sum() + nobody[-1] * (high - low)
        inherited = 0.1 * (unresolved + unseen) * jnp.maximum((high - low) / memory, 0.25)
        # The far rule has changed since the last step, and no narrower panel would close that gap.
        gap = jnp.abs(known[0])
        # Nor would it remove the noise from nodes that cross a jump which is not followed.
        noise = jnp.where((jumps[-1:] > 0).any(), 0.1 * (unresolved + unseen), 0)
        # Among many slight bends the last term may vanish by chance.
        count = 2 if len(self.kinks) > _FEW_KINKS else 1
        last_term = jnp.abs(values @ RULE.to_series[:, -count:]).max()
        return values, (last_term - gap - noise).clip(0), inherited + gap


class Ending(NamedTuple):
    """What the last two periods of a path show. Each pair has the later period first."""

    falls: Array
    """Of log H."""
    gains: Array
    """How much further it fell than the logarithm of the service's tail."""
    first: Array
    load: Array
    """The shares of the tail and of the load that services from the start are still owed."""
    left: Array
    """The mean of what is left of such a service."""

    @staticmethod
    def of(path: Path, rate: Rate, dist: Distribution) -> "Ending":
        t = path.last_periods(rate.period)
        tails = path.tail(t).clip(1e-300)
        _, sf, stop_loss = dist._tails(lax.stop_gradient(t))
        falls = jnp.diff(jnp.log(tails))
        left = stop_loss[-1] / (sf[-1] + 1e-300)
        gains = falls - jnp.diff(safe_log(sf))
        rest = gains, sf[-1] / tails[0], rate._mean() * stop_loss[-1], left
        return Ending(falls, *lax.stop_gradient(rest))


def _is_settled(path: Path, rate: Rate, dist: Distribution, since: Array | float) -> Array:
    """Whether the tail now falls by one factor in each period, or its area past `since` is known.
    Under a long service it may be flat for a while, and that is not enough."""
    (later, earlier), gains, first, load, left = Ending.of(path, rate, dist)
    steady = jnp.abs(later - earlier) <= _SETTLED * later + 1e-14
    steady &= jnp.maximum(first, load) <= _SETTLED

    rest = path.values[path.used - 1, -1] * (rate.period / -jnp.expm1(-later.clip(0)) + left)
    # The rest follows the service's tail, but for what the gains add up to in as long again.
    periods = path.end / rate.period
    unsure = jnp.abs(gains[0]) * periods + jnp.abs(gains[0] - gains[1]) * periods**2 / 2
    unsure = jnp.fmin(unsure + load + periods**-2, UNKNOWN_REST)
    area = jnp.diff((path.edges - since).clip(0)) @ path.values[:, -1]
    return (periods > 2) & (steady | (rest * unsure < _AREA_ERROR * area))


def step_forward(
    rate: Rate,
    dist: Distribution,
    start: Array,
    horizon: Array | float,
    floor: Array | float = FLOOR,
    since: Array | float = np.inf,
) -> Path:
    """Until the `horizon`, a tail below `floor`, a settled tail, or the last panel; or until the
    area under the tail past `since` is known."""
    period = rate.period
    mean = lax.stop_gradient(dist._mean())
    scale = lax.stop_gradient(jnp.minimum(mean, 1 / peak_rate(rate)))
    kinks = jnp.sort(dist._breakpoints())
    tolerance = _TOLERANCE if len(kinks) <= _FEW_KINKS else _KINKED_TOLERANCE
    skipped = max(math.ceil(len(kinks) / _MOST_KINKS) - 1, 0)
    # A panel smooths over the jumps that are not followed, and no narrower one would do better.
    rough = skipped / max(len(kinks), 1)
    kinks = kinks[:: skipped + 1]
    early = scale * 0.71 * 4.0 ** np.arange(-7, 0)
    later = quadrature.geometric(0.71 * scale, 811 * mean, 11)
    marks = jnp.concatenate([early, later, lax.stop_gradient(dist._landmarks())])
    queue = _Queue(rate, dist, start % period, kinks, marks, later)
    widest = lax.stop_gradient(4 * period / (len(rate._edges()) - 1))

    def step(state: tuple[Path, Array, Array, Array]) -> tuple[Path, Array, Array, Array]:
        path, width, tries, _ = state
        stop = queue.next_stop(path.end)
        high = jnp.where(stop < path.end + 1.2 * width, stop, lax.stop_gradient(path.end + width))
        values, error, inherited = queue.panel(path, path.end, high)
        outcome = values[0], values[-1], error, inherited, high - path.end
        first, last, error, inherited, used = lax.stop_gradient(outcome)
        allowed = (tolerance + rough) * first + jnp.minimum(floor, FLOOR) + inherited / 10
        accepted = ~(error > allowed) | (used <= 1e-9 * jnp.maximum(path.end, scale))
        passed_on = error * (jnp.minimum(used / scale, 1) if rough else 1) + inherited
        carried = path.errors[path.used - 1] * jnp.clip(last / first, 0, 1) + passed_on
        row = jnp.where(accepted, path.used, MOST_PANELS)  # which is past the last, and is dropped
        path = Path(
            jnp.where(jnp.arange(MOST_PANELS + 1) > row, high, path.edges),
            path.values.at[row].set(values, mode="drop"),
            path.errors.at[row].set(jnp.maximum(carried, (tolerance + rough) * first), mode="drop"),
            path.used + accepted,
        )
        factor = jnp.clip(0.8 * (allowed / error) ** (1 / 7), 0.15, 4)
        # A panel that a stop cut short says nothing against the last width.
        width = jnp.clip(used * factor, jnp.where(accepted & (high == stop), width, 0), widest)
        if len(kinks) > _FEW_KINKS:  # its last term does not show the many slight bends in a panel
            width = jnp.minimum(width, lax.stop_gradient(jnp.maximum(high, scale)) / 10)
        done = ~(last > floor) | (high > horizon) | _is_settled(path, rate, dist, since)
        return path, width, tries + 1, accepted & done

    def going(state: tuple[Path, Array, Array, Array]) -> Array:
        return ~state[3] & (state[0].used < MOST_PANELS) & (state[2] < 4 * MOST_PANELS)

    no_values = jnp.zeros((MOST_PANELS, len(RULE.nodes)))
    blank = Path(jnp.zeros(MOST_PANELS + 1), no_values, jnp.zeros(MOST_PANELS), jnp.array(0))
    initial = blank, jnp.minimum(scale / 8, widest), jnp.array(0), jnp.array(False)
    return lax.while_loop(going, step, initial)[0]
