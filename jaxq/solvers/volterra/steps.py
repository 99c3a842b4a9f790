"""The Volterra equation of `mesh` from one start, stepped forward in adaptive panels.

H is the busy period's tail, G the service cdf, E(t) the chance that nobody who came after the start
is present at t, and k(t, s) the density of the arrival time s of the newest customer present. The
equation is H = (1 - G)·E + ∫ k(t, s) H(s) ds, which `mesh` derives.

Each step solves for H on one new panel, with H known on
all the earlier ones. The step is taken again, narrower, if the panel's last Legendre coefficient is
too large. The integral over the past has a fixed number of pieces, so every step costs the same:
the recent panels get a piece each, and in the far past one piece may span many panels.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions import Distribution
from jaxq.distributions.rates import Rate, peak_rate, rate_at
from jaxq.numerics import quadrature
from jaxq.numerics.collocation import last_legendre_terms, radau
from jaxq.numerics.derivatives import within_period
from jaxq.numerics.roots import rank
from jaxq.numerics.special import safe_log
from jaxq.numerics.vectorised import row_sums
from jaxq.solvers.volterra.mesh import newest_present, sums_before

MOST_PANELS = 2048
"""The rows of a `Path`, which are all allocated before the first step."""
_MOST_TRIES = 4 * MOST_PANELS
"""The stepping ends after so many steps, counting those that were rejected."""
FLOOR = 1e-17
"""The stepping ends where the tail falls below this."""
_DEGREE = 7
"""The degree of a panel's polynomial. Its last coefficient goes as this power of the width."""
RULE = radau(_DEGREE)
"""The nodes of a panel: its left end, and the Radau nodes, which include its right end."""
_RECENT = 28
"""So many of the latest panels get a piece each in the integral over the past."""
_OLDER = 20
"""The panels before those, the far past, share so many pieces."""
_JUMPS = 48
"""The pieces are also cut at so many of the rate's latest jumps."""
_FEW_KINKS = 16
"""A service with more kinks or atoms than this gets the looser tolerance, and narrower panels."""
_MOST_KINKS = 256
"""No more kinks than this are followed, as each costs a panel, and two pieces in every step."""
_TOLERANCE = 2e-8
"""The size that a panel's last coefficient may have, relative to the tail at its start."""
_KINKED_TOLERANCE = 3e-7
"""The same for many kinks. H bends at every sum of two, so the tighter one could not be met."""
_FAR_SHARE = 0.1
"""The share of the last coefficients of the far past's pieces that is counted as their error. It is
a margin, as a Gauss rule is far better than those coefficients. On rates with very many jumps in
`benchmarks/calibrate.py`, the worst error was 0.13 of its estimate, and 0.26 with a share of 0."""
_LEAST_RENEWAL = 0.25
"""A step inherits that error once for each mean lag of the kernel that its panel spans, but at
least this many times. In `benchmarks/calibrate.py`, 0 left the worst error over its estimate as it
was, and 1 at best halved it."""
_INHERITED_SLACK = 10
"""A step may add the error that it inherits, over this. A narrower one would gain little."""
_SETTLED = 1e-7
"""The tail has settled when the falls of log H in two periods agree to this relative error."""
_FALL_ROUNDING = 1e-14
"""They may also differ by this, which is the rounding of a tail that hardly falls."""
UNKNOWN_REST = 100
"""The factor by which the area past the end may be off when there is no pattern to go by."""
_AREA_ERROR = 1e-6
"""The stepping for an area ends when the part past the end is known to this share of it."""
_HAIR = 1e-11
"""A relative distance that is well above rounding. It puts a time on one side of a jump."""
_TINY = 1e-300
"""This keeps a divisor, or the argument of a logarithm, above 0."""

_MIDDLE_MARK = 0.71
"""The marks that cut the lags spread out from this share of the time scale, which is the mean
service time, or the time between arrivals at the highest rate if that is shorter. It is no round
number, so that they keep clear of the kinks."""
_EARLY_MARKS = 4.0 ** np.arange(-7, 0)
"""The marks before the middle one, as shares of it. They resolve a density that is steep at 0."""
_LATER_PIECES = 11
"""So many pieces widen geometrically from the middle mark to `_LAST_MARK`."""
_LAST_MARK = 811
"""In mean service times. It is far out for the sake of heavy tails, and again no round number."""

_FIRST_WIDTH = 1 / 8
"""The width of the first step, as a share of the time scale."""
_WIDEST = 4
"""A step spans at most so many of the rate's own panels, so that it misses no feature of it."""
_AFTER_A_JUMP = 8
"""The step after a jump of the rate spans at most so many mean service times. The load follows the
jump within a few, and at high load a wider panel would have no node there and show no error.
Without this limit, `benchmarks/calibrate.py` found errors of up to 130 times their estimates."""
_NARROWEST = 1e-9
"""A step of this share of the time so far, or of the time scale, passes whatever its error."""
_STRETCH = 1.2
"""A step is stretched by up to this factor to reach a kink or a jump, and so leaves no sliver."""
_SAFETY = 0.8
"""The next width is this share of the one that would just meet the tolerance."""
_GROWTH_RANGE = 0.15, 4
"""The least and the greatest ratio of one width to the last, as the error is only an estimate."""
_KINKED_STEPS = 10
"""With many kinks, a step is at most the time so far, or the time scale, over this. The last
coefficient does not show the many slight bends in a wider panel."""


class Path(NamedTuple):
    """The tail on the panels so far. The first `used` rows hold them, and later edges repeat."""

    edges: Array
    values: Array
    """H at the nodes of each panel."""
    errors: Array
    """The estimated error of H at the end of each panel."""
    used: Array

    @property
    def end(self) -> Array:
        return self.edges[-1]

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The panel of each x, and the Lagrange polynomials of that panel's nodes at x."""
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
    """What every step needs to know. `dist` is the service time."""

    rate: Rate
    dist: Distribution
    start: Array
    kinks: Array
    marks: Array
    """Lags that cut the service distribution into smooth pieces."""
    first_fall: Array
    """Arrival times that cut the span in which H first falls. With a heavy-tailed service, those
    who came then may still be present much later."""

    def next_stop(self, x: Array) -> Array:
        """The first time after x at which H bends: a jump of the rate or a kink of the service."""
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
        ago = within_period(x + self.start - jumps, period)[:, None] + period * turns
        return x - jnp.sort(ago.ravel())[:_JUMPS]

    def _cuts(self, path: Path, low: Array, high: Array, t: Array) -> tuple[Array, Array, Array]:
        """The lags that cut the past into pieces, with a row for each node `t` of a new panel.

        Also returns the edges of the recent panels and the rate's last jumps, both latest first.
        """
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
        return jnp.sort(jnp.concatenate(lags, 1).clip(0, t[:, None])), recent, jumps

    def panel(self, path: Path, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """H at the nodes of a new panel, the error of this step, and the error that it inherits."""
        t = low + (high - low) * RULE.nodes
        cuts, recent, jumps = self._cuts(path, low, high, t)
        # The kernel times the weights, by node, piece and Gauss node, and E at each node.
        x, weights = quadrature.gauss(cuts, len(t))
        came = t[:, None, None] - x
        staying = weights * rate_at(self.rate, self.start + came) * self.dist._sf(x)
        sums = row_sums(staying)
        masses = newest_present(staying, sums_before(sums))
        nobody = jnp.exp(-sums.sum(-1))

        # Arrivals before the panel meet a known H. Those within it give the matrix of the unknowns.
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

        # The first node continues the last panel, but for an atom of the service at the edge, where
        # H jumps by the atom's mass times E. So the end nodes take the service's tail from inside.
        inward = np.array([1 + _HAIR, *[1] * (len(t) - 2), 1 - _HAIR])
        sf = self.dist._sf(jnp.append(t * inward, low * (1 - _HAIR)))
        continued = path.values[path.used - 1, -1] + (sf[0] - sf[-1]) * nobody[0]
        first = jnp.where(path.used > 0, continued, sf[0])
        known = sf[:-1] * nobody + past.sum((1, 2)) - matrix[:, 0] * first
        values = jnp.append(first, jnp.linalg.solve(matrix[1:, 1:], known[1:]))

        # The rule over the far past errs in two integrals: that of k·(H(s) - H(t)), and that in the
        # exponent of E, which acts on all of H. Their last coefficients measure each.
        unresolved = last_legendre_terms(jnp.where(far, past - masses * values[-1], 0)[-1]).sum()
        unseen = last_legendre_terms(jnp.where(far, staying, 0)[-1]).sum() * nobody[-1] * values[-1]
        # The equation makes H(t) an average of earlier values, whose mean lag is `memory`. So an
        # error in the equation adds up once in each such span.
        memory = (masses[-1] * x[-1]).sum() + nobody[-1] * (high - low)
        inherited = (
            _FAR_SHARE * (unresolved + unseen) * jnp.maximum((high - low) / memory, _LEAST_RENEWAL)
        )
        # The rule over the far past has changed since the last step, so the first node misses the
        # equation by this gap. No narrower panel would close it, so it is not the step's own error.
        gap = jnp.abs(known[0])
        # Nor would it remove the noise from nodes that cross a jump which is not followed.
        noise = jnp.where((jumps[-1:] > 0).any(), _FAR_SHARE * (unresolved + unseen), 0)
        # Among many slight bends the last term may vanish by chance.
        count = 2 if len(self.kinks) > _FEW_KINKS else 1
        last_term = jnp.abs(values @ RULE.to_series[:, -count:]).max()
        return values, (last_term - gap - noise).clip(0), inherited + gap


class Ending(NamedTuple):
    """What the last two periods of a path show. Each pair has the later period first."""

    falls: Array
    """How far log H fell in each."""
    gains: Array
    """How much further it fell than the logarithm of the service's tail."""
    first: Array
    """The service's tail two periods before the end, over H at the end. It bounds the share of H
    that is due to the first customer."""
    load: Array
    """How far the mean number present still was from its periodic limit at that earlier time."""
    left: Array
    """The mean of what is left of a service that has lasted until that time."""

    @staticmethod
    def of(path: Path, rate: Rate, dist: Distribution) -> "Ending":
        t = path.last_periods(rate.period)
        tails = path.tail(t).clip(_TINY)
        _, sf, stop_loss = dist._tails(lax.stop_gradient(t))
        falls = jnp.diff(jnp.log(tails))
        left = stop_loss[-1] / (sf[-1] + _TINY)
        gains = falls - jnp.diff(safe_log(sf))
        rest = gains, sf[-1] / tails[0], rate._mean() * stop_loss[-1], left
        return Ending(falls, *lax.stop_gradient(rest))


def _is_settled(path: Path, rate: Rate, dist: Distribution, since: Array | float) -> Array:
    """Whether the tail now falls by one factor in each period, or its area past `since` is known.

    Equal falls are not enough, as the tail may be flat for a while under one long service. The
    first customer, and the queue's empty start, must also have ceased to matter.
    """
    (later, earlier), gains, first, load, left = Ending.of(path, rate, dist)
    steady = jnp.abs(later - earlier) <= _SETTLED * later + _FALL_ROUNDING
    steady &= jnp.maximum(first, load) <= _SETTLED

    # A generous size for the area past the end: a geometric series, plus one long service.
    rest = path.values[path.used - 1, -1] * (rate.period / -jnp.expm1(-later.clip(0)) + left)
    # That area is taken to follow the service's tail. Its relative error is what the gains, and
    # their trend, would add up to in as many periods again.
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
    """The tail of a busy period from `start`, with the service time `dist`.

    The stepping ends at the `horizon`, at a tail below `floor`, when the tail has settled into a
    pattern, when the area under it past the time `since` is known, or at the last panel.
    """
    period = rate.period
    mean = lax.stop_gradient(dist._mean())
    scale = lax.stop_gradient(jnp.minimum(mean, 1 / peak_rate(rate)))
    kinks = jnp.sort(dist._breakpoints())
    tolerance = _TOLERANCE if len(kinks) <= _FEW_KINKS else _KINKED_TOLERANCE
    skipped = max(math.ceil(len(kinks) / _MOST_KINKS) - 1, 0)
    # A panel smooths over the service's kinks that are skipped, and no narrower one would do
    # better.
    rough = skipped / max(len(kinks), 1)
    kinks = kinks[:: skipped + 1]
    early = scale * _MIDDLE_MARK * _EARLY_MARKS
    later = quadrature.geometric(_MIDDLE_MARK * scale, _LAST_MARK * mean, _LATER_PIECES)
    marks = jnp.concatenate([early, later, lax.stop_gradient(dist._landmarks())])
    queue = _Queue(rate, dist, within_period(start, period), kinks, marks, later)
    widest = lax.stop_gradient(_WIDEST * period / (len(rate._edges()) - 1))

    def step(state: tuple[Path, Array, Array, Array]) -> tuple[Path, Array, Array, Array]:
        """Try one panel. The state is the path, the next width, the tries, and whether to end."""
        path, width, tries, _ = state
        stop = queue.next_stop(path.end)
        high = jnp.where(
            stop < path.end + _STRETCH * width, stop, lax.stop_gradient(path.end + width)
        )
        values, error, inherited = queue.panel(path, path.end, high)
        outcome = values[0], values[-1], error, inherited, high - path.end
        first, last, error, inherited, taken = lax.stop_gradient(outcome)
        allowed = (
            (tolerance + rough) * first + jnp.minimum(floor, FLOOR) + inherited / _INHERITED_SLACK
        )
        accepted = ~(error > allowed) | (taken <= _NARROWEST * jnp.maximum(path.end, scale))
        # Next to a skipped atom the error is large however narrow the panel is, but a panel shorter
        # than `scale` passes on only that share of it.
        passed_on = error * (jnp.minimum(taken / scale, 1) if rough else 1) + inherited
        # The error so far falls with the tail, and this step's is added to it.
        carried = path.errors[path.used - 1] * jnp.clip(last / first, 0, 1) + passed_on
        row = jnp.where(accepted, path.used, MOST_PANELS)  # which is past the last, and is dropped
        path = Path(
            jnp.where(jnp.arange(MOST_PANELS + 1) > row, high, path.edges),
            path.values.at[row].set(values, mode="drop"),
            path.errors.at[row].set(jnp.maximum(carried, (tolerance + rough) * first), mode="drop"),
            path.used + accepted,
        )
        factor = jnp.clip(_SAFETY * (allowed / error) ** (1 / _DEGREE), *_GROWTH_RANGE)
        # A panel that a stop cut short says nothing against the last width.
        width = jnp.clip(taken * factor, jnp.where(accepted & (high == stop), width, 0), widest)
        if rate._breakpoints().size:
            # A stop may also be a kink of the service, after which the limit does no harm.
            at_jump = accepted & (high == stop)
            width = jnp.where(at_jump, jnp.minimum(width, _AFTER_A_JUMP * mean), width)
        if len(kinks) > _FEW_KINKS:
            width = jnp.minimum(width, lax.stop_gradient(jnp.maximum(high, scale)) / _KINKED_STEPS)
        done = ~(last > floor) | (high > horizon) | _is_settled(path, rate, dist, since)
        return path, width, tries + 1, accepted & done

    def going(state: tuple[Path, Array, Array, Array]) -> Array:
        return ~state[3] & (state[0].used < MOST_PANELS) & (state[2] < _MOST_TRIES)

    no_values = jnp.zeros((MOST_PANELS, len(RULE.nodes)))
    blank = Path(jnp.zeros(MOST_PANELS + 1), no_values, jnp.zeros(MOST_PANELS), jnp.array(0))
    initial = blank, jnp.minimum(scale * _FIRST_WIDTH, widest), jnp.array(0), jnp.array(False)
    return lax.while_loop(going, step, initial)[0]
