"""The rest of a service, as the batch that comes after exactly k others in that service finds it.

Call it Rₖ. It exists only if the service sees more than k batches, and everything here is weighted
by that probability. The wait in M^X/G/1/n needs its transform, its moments, or its tail on a
lattice, for every k below the capacity.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric
from jaxq.distributions import Distribution, integrals
from jaxq.numerics.poisson_weights import poisson_edges, poisson_table
from jaxq.numerics.series import from_log_moments, tail_sums
from jaxq.numerics.special import safe_log
from jaxq.queues.single_server.counts import poisson_counts
from jaxq.solvers.waiting.single_server_problem import MOST_ARRIVALS

_DEPTH = 4
"""The backward recursion starts at this many times the number of residuals that are needed. Where
it is as inaccurate as the forward one, both have then lost under a quarter of their digits."""
_LEAST_DEPTH = 256
"""It starts no lower than this, which costs little and saves those digits in a small queue."""
_SOURCE_ERROR = 2e-14
"""The relative error that is allowed for what goes into the recursion, which comes from separate
quadratures. With it, `benchmarks/calibrate.py` finds no error above the estimate."""
_AFTER_CUT = 2.0 ** np.arange(-4, 7, 2)
"""Edges of panels after a cut, in mean service times, within which a light tail dies out."""
_LARGEST_EXPONENT = 700
"""The exponential of anything much larger overflows."""


def chances(service: Distribution, rate: Array, count: int) -> Array:
    """P(a service sees more than k batches), for k below `count`."""
    return tail_sums(poisson_counts(service, rate, count, 1).shares[0])[1:]


def tails_at(service: Distribution, rate: Array, count: int, t: Array) -> Array:
    """P(Rₖ > t) for k below `count`: that more than k batches come over t before a service ends."""
    lengths = poisson_edges(0, rate, count)
    near = (lax.stop_gradient(service._mean()) * _AFTER_CUT).clip(max=lengths.max())
    cuts = t + jnp.sort(jnp.concatenate([jnp.zeros(1), lengths, near]))
    rules = integrals.truncated(service, cuts, integrals.ladder(service, fine=False))
    nodes, masses = (jnp.concatenate([x.ravel() for x in column]) for column in zip(*rules))
    return tail_sums(poisson_table(rate * (nodes - t).clip(0), count) @ masses)[1:]


class Transforms(NamedTuple):
    """The complements cₖ = E[1 - exp(-s·min(Rₖ, cut))], for k below `size`.

    With u = 1 - s/λ, they obey u·cₖ = cₖ₋₁ - (s/λ)·(P(Rₖ > 0) - exp(-s·cut)·P(Rₖ > cut)), where c₋₁
    is the service's own. Run forwards, that divides errors by u at each step. Run backwards from a
    start of 0, it multiplies the error of that start by u. Each s takes the more accurate way.
    """

    rate: Array
    size: int
    at_zero: Array
    """P(Rₖ > 0), for every k that the backward recursion passes."""
    cut: Numeric = None
    at_cut: Numeric = None

    @staticmethod
    def of(service: Distribution, rate: Array, count: int) -> "Transforms":
        """The transforms with no cut, which exist for Re s >= 0."""
        return Transforms(rate, count, chances(service, rate, max(_DEPTH * count, _LEAST_DEPTH)))

    def cut_at(self, service: Distribution, cut: Array) -> "Transforms":
        """The transforms with this cut, which exist for every s."""
        return self._replace(cut=cut, at_cut=tails_at(service, self.rate, len(self.at_zero), cut))

    def _log_errors(self, s: Array, size: Array) -> tuple[Array, Array]:
        """The logs of the errors in c₋₁ that the forward and the backward run are equivalent to.

        `size` is that of the service's complement.
        """
        depth = len(self.at_zero)
        log_u = safe_log(jnp.abs(1 - s / self.rate))
        bound = 2 if self.cut is None else jnp.minimum(jnp.abs(s) * self.cut, 2)
        backward = depth * log_u + safe_log(bound * self.at_zero[-1])
        # Beyond this modulus, the backward run would magnify its own rounding.
        return safe_log(_SOURCE_ERROR * size), jnp.where(log_u * depth < 1, backward, jnp.inf)

    def complements(self, s: Array, of_service: Array) -> Array:
        """A row for each k, and a column for each s."""
        sources = self.at_zero[:, None]
        if self.cut is not None:
            exponent = -s * self.cut
            excess = lax.stop_gradient(exponent.real - _LARGEST_EXPONENT).clip(0)
            sources -= self.at_cut[:, None] * jnp.exp(exponent - excess)
        sources *= s / self.rate
        of_forward, of_backward = self._log_errors(*lax.stop_gradient((s, jnp.abs(of_service))))
        is_backward = of_backward <= of_forward
        # The run that is not taken gets a harmless u, so that it cannot overflow.
        u = 1 - s / self.rate
        divisor = jnp.where(is_backward, 1, u)
        factor = jnp.where(is_backward, u, 0)

        def ahead(last: Array, source: Array) -> tuple[Array, Array]:
            return ((last - source) / divisor,) * 2

        def back(here: Array, source: Array) -> tuple[Array, Array]:
            return factor * here + source, here

        _, forward = lax.scan(ahead, of_service, sources[: self.size])
        _, backward = lax.scan(back, jnp.zeros_like(of_service), sources, reverse=True)
        return jnp.where(is_backward, backward[: self.size], forward)

    def error(self, s: Array, size: Array, weights: Array) -> Array:
        """The estimated error of Σ weights·cₖ at each s, where c₋₁ has at most this `size`."""
        start = jnp.minimum(*self._log_errors(s, size))
        # At u = 0 the backward run is exact. The floor keeps that from becoming 0·inf.
        log_u = jnp.log(jnp.abs(1 - s / self.rate).clip(1e-300))
        logs = start - np.arange(1, self.size + 1)[:, None] * log_u + safe_log(weights)[:, None]
        return jnp.exp(logs).sum(0)


def moments(service: Distribution, rate: Array, count: int, order: int) -> Array:
    """E Rₖʲ over E Sʲ, with a row for each j = 0..order and a column for each k below `count`.

    If a service sees N batches, then λʲ·E Rₖʲ/j! is E C(N - k - 1, j) over N > k. Each row is
    therefore a sum of the row before over the later k. A row with an infinite moment is void.
    """
    depth = 2 * count + order
    shares = poisson_counts(service, rate, depth, order).shares
    # `scales` holds the logs of E C(N, j), which is λʲ·E Sʲ/j!.
    relative = service._log_relative_moments(order)
    scales = from_log_moments(jnp.where(relative < jnp.inf, relative, 0))
    scales += np.arange(order + 1) * jnp.log(rate * service._mean())
    # The last column comes first. Below `depth`, the share of E C(N, j) from N = n is in the table.
    # From there on, Vandermonde's identity expands C(N - count, j) in the C(N, i).
    j = np.arange(order + 1)[:, None]
    n = np.arange(depth + 1) + j
    factors = [(n - count - i).clip(0) / (n - i).clip(1) for i in range(order)]
    ratios = math.prod(np.where(i < j, x, 1) for i, x in enumerate(factors))
    below = (shares * np.where((n >= count) & (n < depth), ratios, 0)).sum(1)
    log_beyond = safe_log(jnp.where(n >= depth, shares, 0).sum(1)) + scales
    lags = j - j.T
    ways = np.array([(-1) ** x * float(math.comb(count + x - 1, x)) for x in range(order + 1)])
    terms = ways[lags.clip(0)] * jnp.exp(
        jnp.where(lags >= 0, log_beyond - scales[:, None], -np.inf)
    )
    last = below + terms.sum(1).clip(0)

    def next_row(row: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
        end, log_ratio = known
        return (end + jnp.exp(-log_ratio) * jnp.append(tail_sums(row)[1:], 0),) * 2

    first = tail_sums(shares[0])[1 : count + 1]
    return jnp.vstack([first, lax.scan(next_row, first, (last[1:], jnp.diff(scales)))[1]])


def on_lattice(service: Distribution, rate: Array, count: int, step: Array, tails: Array) -> Array:
    """P(Rₖ > (j + 1) steps), with a row for each k below `count`. `tails` is P(S > j steps).

    To go back one step, add the batches of that step to those that were counted. A count that is
    more than k on its own needs only that the service outlasts the step.
    """
    weights = poisson_table(rate * step, MOST_ARRIVALS)
    index = np.arange(count)[:, None] + MOST_ARRIVALS - np.arange(MOST_ARRIVALS + 1)

    def back(later: Array, tail: Array) -> tuple[Array, Array]:
        return jnp.append(jnp.full(MOST_ARRIVALS, tail), later)[index] @ weights, later

    end = tails_at(service, rate, count, len(tails) * step)
    return lax.scan(back, end, tails, reverse=True)[1].T
