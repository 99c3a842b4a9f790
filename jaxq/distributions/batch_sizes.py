"""Distributions of the number of customers that arrive together."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxq.core import Model, Numeric, Requirement, parameter, ranges, unchecked
from jaxq.distributions.base import Derived
from jaxq.distributions.composite import some_weight
from jaxq.distributions.levels import open_uniform
from jaxq.engine import over_batch
from jaxq.numerics.derivatives import log_of_tiny
from jaxq.numerics.series import tail_sums
from jaxq.numerics.special import log_factorials, log_power, log_sum_exp, orders, safe_log

_TINY = 1e-30
"""Stands in for mean - 1 at a mean of exactly 1, so that its logarithm keeps a derivative."""


class BatchSize(Model):
    """The distribution of the number X of customers who arrive together, on 1, 2, 3, ...

    Like any model, one object may hold many such distributions. Its private methods see just one.

    Examples:
        >>> batch = jq.FixedBatch(size=3)
        >>> print(isinstance(batch, jq.BatchSize), f"{batch.mean:g}")
        True 3
    """

    @Derived
    def mean(self) -> Array:
        """E X."""
        return over_batch(type(self)._mean, self)

    @property
    def variance(self) -> Array:
        """E(X - mean)²."""
        return over_batch(type(self)._variance, self)

    def pmf(self, k: Numeric) -> Array:
        """P(X = k)."""
        return over_batch(_pmf, self, k=k)

    def sf(self, k: Numeric) -> Array:
        """P(X > k)."""
        return over_batch(_sf, self, k=k)

    def cdf(self, k: Numeric) -> Array:
        """P(X <= k)."""
        return 1 - self.sf(k)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape `shape + batch_shape`, as floats so that invalid ones can be NaN."""
        level = jax.random.uniform(key, (*shape, *self.batch_shape))
        return over_batch(_size_at_level, self, level=1 - level)

    def _mean(self) -> Array:
        raise NotImplementedError

    def _variance(self) -> Array:
        raise NotImplementedError

    def _exactly(self, k: Array) -> Array:
        """P(X = k), for whole k >= 1."""
        raise NotImplementedError

    def _above(self, k: Array) -> Array:
        """P(X > k), for whole k >= 0."""
        raise NotImplementedError

    def _excess(self, k: Array) -> Array:
        """E(X - k)⁺, for whole k >= 0."""
        raise NotImplementedError

    def _inverse(self, upper: Array) -> Array:
        """The least k with P(X > k) < upper."""
        raise NotImplementedError

    def _log_binomial_moments(self, order: int) -> Array:
        """log E C(X, k) for k = 1..order."""
        raise NotImplementedError

    def _complement(self, u: Array) -> Array:
        """1 - E(1 - u)^X, which keeps its digits at a small u.

        It is the chance that an event of probability u happens to at least one customer of the
        batch.
        """
        raise NotImplementedError

    def _generating(self, z: Array) -> Array:
        """The generating function E z^X, which keeps its digits at a small z."""
        raise NotImplementedError

    def _thinned(self, kept: Array, gone: Array, counts: Array) -> Array:
        """The probability that exactly k customers remain, for each k >= 1 in `counts`.

        Each customer remains with probability `kept`, independently. `gone` is 1 - kept, given
        apart so that both keep their digits. The counts are on a new last axis.
        """
        raise NotImplementedError

    def _log_thinned(self, kept: Array, gone: Array, counts: Array) -> Array:
        """The logarithm of `_thinned`, also where that underflows."""
        raise NotImplementedError

    def _added_to(self, pmf: Array) -> Array:
        """The pmf of Y + X on 0..n - 1, from the `pmf` of an independent Y on 0..n - 1."""
        raise NotImplementedError

    def _draw(self, key: Array, count: int) -> Array:
        return self._inverse(open_uniform(key, count, self._mean().dtype))


def _pmf(dist: BatchSize, k: Array) -> Array:
    possible = (k >= 1) & (k == k.round()) & (k < jnp.inf)
    other = jnp.where(jnp.isnan(k), jnp.nan, 0)
    return jnp.where(possible, dist._exactly(jnp.where(possible, k, 1)), other)


def _sf(dist: BatchSize, k: Array) -> Array:
    # The cap turns k = inf into a finite number that is beyond any batch.
    return jnp.where(jnp.isnan(k), jnp.nan, dist._above(jnp.floor(jnp.clip(k, 0, 2.0**60))))


def _size_at_level(dist: BatchSize, level: Array) -> Array:
    return dist._inverse(level)


def _shifted(pmf: Array, by: Numeric) -> Array:
    """The pmf of Y + `by` from that of Y. Mass that moves past the end is dropped."""
    return jnp.where(jnp.arange(len(pmf)) >= by, jnp.roll(pmf, by), 0)


def _log_choose(sizes: Array, order: int) -> Array:
    """log C(size, k) for k = 1..order, on a new last axis."""
    k = orders(order, sizes)
    return jnp.cumsum(safe_log(sizes[..., None] - k + 1), -1) - log_factorials(order, sizes)[1:]


def _log_chance_of_all(chance: Array, count: Array) -> Array:
    """log(chance ** count), with derivatives that stay finite for a very small `chance`."""
    is_possible = chance > 0
    logs = count * log_of_tiny(jnp.where(is_possible, chance, 1))
    return jnp.where(is_possible | (count == 0), logs, -jnp.inf)


def _log_binomial(size: Array, kept: Array, gone: Array, counts: Array) -> Array:
    """The log-probability that `counts` of `size` customers remain, as in `BatchSize._thinned`."""
    rest = jnp.maximum(size - counts, 0)
    ways = gammaln(size + 1) - gammaln(counts + 1) - gammaln(rest + 1)
    logs = (
        ways
        + _log_chance_of_all(kept[..., None], counts)
        + _log_chance_of_all(gone[..., None], rest)
    )
    return jnp.where(counts <= size, logs, -jnp.inf)


def _binomial(size: Array, kept: Array, gone: Array, counts: Array) -> Array:
    return jnp.exp(_log_binomial(size, kept, gone, counts))


class FixedBatch(BatchSize):
    """Always `size` customers.

    Args:
        size: a whole number from 1.

    Examples:
        >>> print(f"{jq.FixedBatch(size=3).mean:g}")
        3
    """

    size: Numeric = parameter(ranges.whole(1), discrete=True)

    def _mean(self) -> Array:
        return self.size

    def _variance(self) -> Array:
        return jnp.zeros_like(self.size)

    def _exactly(self, k: Array) -> Array:
        return (k == self.size).astype(self.size.dtype)

    def _above(self, k: Array) -> Array:
        return (k < self.size).astype(self.size.dtype)

    def _excess(self, k: Array) -> Array:
        return jnp.maximum(self.size - k, 0)

    def _inverse(self, upper: Array) -> Array:
        return jnp.full_like(upper, self.size)

    def _log_binomial_moments(self, order: int) -> Array:
        return _log_choose(self.size, order)

    def _complement(self, u: Array) -> Array:
        return jnp.where(u == 1, 1, -jnp.expm1(self.size * jnp.log1p(-u)))

    def _generating(self, z: Array) -> Array:
        return z * jnp.where(self.size > 1, z ** (self.size - 1), 1)

    def _thinned(self, kept: Array, gone: Array, counts: Array) -> Array:
        return _binomial(self.size, kept, gone, counts)

    def _log_thinned(self, kept: Array, gone: Array, counts: Array) -> Array:
        return _log_binomial(self.size, kept, gone, counts)

    def _added_to(self, pmf: Array) -> Array:
        return _shifted(pmf, jnp.minimum(self.size, len(pmf)).astype(int))


class GeometricBatch(BatchSize):
    """P(X = k) = (1 - 1/mean)^(k - 1)/mean.

    Args:
        mean: the mean size, at least 1.

    Examples:
        >>> print(f"{jq.GeometricBatch(mean=4.0).pmf(1):.4f}")
        0.2500
    """

    mean: Numeric = parameter(ranges.AT_LEAST_ONE)

    def _mean(self) -> Array:
        return self.mean

    def _variance(self) -> Array:
        return self.mean * (self.mean - 1)

    def _exactly(self, k: Array) -> Array:
        return self._above(k - 1) / self.mean

    def _above(self, k: Array) -> Array:
        # This is more ** k. At a mean of 1, `more` is 0 and the logarithm loses the derivatives, so
        # the first two powers are written out.
        more = 1 - 1 / self.mean
        far = jnp.exp(log_power(more, k))
        return jnp.where(k == 1, more, jnp.where(k == 2, more**2, far))

    def _excess(self, k: Array) -> Array:
        return self.mean * self._above(k)

    def _inverse(self, upper: Array) -> Array:
        return 1 + jnp.floor(jnp.log(upper) / jnp.log1p(-1 / self.mean))

    def _log_binomial_moments(self, order: int) -> Array:
        more = jnp.where(self.mean > 1, 0, _TINY) + (self.mean - 1)
        return jnp.log(self.mean) + (orders(order, self.mean) - 1) * jnp.log(more)

    def _complement(self, u: Array) -> Array:
        return self.mean * u / (1 + (self.mean - 1) * u)

    def _generating(self, z: Array) -> Array:
        return z / (1 + (self.mean - 1) * (1 - z))

    def _thinned(self, kept: Array, gone: Array, counts: Array) -> Array:
        # Given that anyone remains, the number who do is geometric again, with a smaller mean.
        left = unchecked(GeometricBatch, mean=1 + (self.mean - 1) * kept[..., None])
        return self._complement(kept)[..., None] * left._exactly(counts)

    def _log_thinned(self, kept: Array, gone: Array, counts: Array) -> Array:
        more = jnp.where(self.mean > 1, 0, _TINY) + (self.mean - 1)
        others = more * kept[..., None]
        log_first = log_of_tiny(self._complement(kept))[..., None] - jnp.log1p(others)
        return log_first + _log_chance_of_all(others / (1 + others), counts - 1)

    def _added_to(self, pmf: Array) -> Array:
        # The generating function is z/(mean·(1 - qz)), for q = 1 - 1/mean. Multiply by it through
        # 1/(1 - qz) = (1 + qz)(1 + q²z²)(1 + q⁴z⁴)···, which takes only log₂ n shifts.
        total = _shifted(pmf, 1) / self.mean
        factor = 1 - 1 / self.mean
        for bit in range(len(pmf).bit_length()):
            total = total + factor * _shifted(total, 2**bit)
            factor = factor**2
        return total


class DiscreteBatch(BatchSize):
    """P(X = k) in proportion to `probs[k - 1]`.

    Args:
        probs: the weights of the sizes 1, 2, ..., on the last axis.

    Examples:
        >>> print(f"{jq.DiscreteBatch(probs=[3, 1]).mean:.4f}")
        1.2500
    """

    probs: Numeric = parameter(ranges.NONNEGATIVE, ndim=1)

    def _requirements(self) -> list[Requirement]:
        return [some_weight("probs", self.probs)]

    def _shares(self) -> Array:
        return self.probs / self.probs.sum()

    def _sizes(self) -> Array:
        return orders(len(self.probs), self.probs)

    def _entry(self, table: Array, k: Array) -> Array:
        """table[k], or 0 if k is past the end of the table."""
        return jnp.append(table, 0)[jnp.minimum(k, len(table)).astype(int)]

    def _mean(self) -> Array:
        return self._shares() @ self._sizes()

    def _variance(self) -> Array:
        return self._shares() @ (self._sizes() - self._mean()) ** 2

    def _exactly(self, k: Array) -> Array:
        return self._entry(self._shares(), k - 1)

    def _above(self, k: Array) -> Array:
        return self._entry(tail_sums(self._shares()), k)

    def _excess(self, k: Array) -> Array:
        return self._entry(tail_sums(tail_sums(self._shares())), k)

    def _inverse(self, upper: Array) -> Array:
        passed = jnp.searchsorted(-tail_sums(self._shares())[1:], -upper, side="right")
        return (1 + passed).astype(upper.dtype)

    def _log_binomial_moments(self, order: int) -> Array:
        return log_sum_exp(_log_choose(self._sizes(), order), 0, self._shares()[:, None])

    def _complement(self, u: Array) -> Array:
        return u * jnp.polyval(tail_sums(self._shares())[::-1].astype(u.dtype), 1 - u)

    def _generating(self, z: Array) -> Array:
        return z * jnp.polyval(self._shares()[::-1], z)

    def _thinned(self, kept: Array, gone: Array, counts: Array) -> Array:
        most = counts[: len(self.probs)]
        each = jax.lax.map(lambda size: _binomial(size, kept, gone, most), self._sizes())
        found = jnp.tensordot(self._shares(), each, 1)
        return jnp.pad(found, [(0, 0)] * kept.ndim + [(0, len(counts) - len(most))])

    def _log_thinned(self, kept: Array, gone: Array, counts: Array) -> Array:
        most = counts[: len(self.probs)]
        each = jax.lax.map(lambda size: _log_binomial(size, kept, gone, most), self._sizes())
        found = log_sum_exp(jnp.moveaxis(each, 0, -1), weights=self._shares())
        padding = [(0, 0)] * kept.ndim + [(0, len(counts) - len(most))]
        return jnp.pad(found, padding, constant_values=-np.inf)

    def _added_to(self, pmf: Array) -> Array:
        return jnp.convolve(pmf, jnp.append(0, self._shares())[: len(pmf)])[: len(pmf)]
