"""Distributions made from other distributions: mixtures and shifts."""

from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric, Requirement, own_rules, parameter, part, ranges, replaced, unchecked
from jaxq.core.types import PyTree
from jaxq.distributions import integrals, statistics
from jaxq.distributions.abstract import log_mean_of, prepared
from jaxq.distributions.base import Distribution, FromTails, Tails
from jaxq.distributions.families import Exponential, mean_and_cv
from jaxq.distributions.logarithms import Logs, direct, log_values
from jaxq.numerics import series
from jaxq.numerics.quadrature import Rule
from jaxq.numerics.special import log_sum_exp, orders


def some_weight(name: str, weights: Array) -> Requirement:
    """The requirement that the parameter called `name` has at least one weight above 0."""
    return Requirement(weights.sum(-1) > 0, f"{name} must not all be 0")


def stacked(dists: Sequence[Distribution], function: Callable[[Distribution], PyTree]) -> PyTree:
    """`function` of each distribution, with the results stacked on a new first axis.

    Distributions of the same class and shapes go through one `vmap`, so they are compiled once.
    """
    groups: dict[tuple, list[int]] = {}
    for index, dist in enumerate(dists):
        leaves, structure = jax.tree.flatten(dist)
        groups.setdefault((structure, *map(jnp.shape, leaves)), []).append(index)
    alike = ([dists[i] for i in group] for group in groups.values())
    results = [jax.vmap(function)(jax.tree.map(lambda *x: jnp.stack(x), *own)) for own in alike]
    order = np.argsort(np.concatenate(list(groups.values())))
    return jax.tree.map(lambda *x: jnp.concatenate(x)[order], *results)


class Weighted(FromTails):
    """The base of mixtures: one of several distributions, its parts, is chosen at random.

    The weights are scaled to a sum of 1. `each_part` runs a function on the parts.
    """

    weights: Numeric = parameter(ranges.NONNEGATIVE, ndim=1)

    def _requirements(self) -> list[Requirement]:
        return [some_weight("weights", self.weights)]

    def _average(self, function: Callable[[Distribution], PyTree]) -> PyTree:
        """The weighted mean of `function` over the parts."""
        values = each_part(self, function)
        return jax.tree.map(lambda x: jnp.tensordot(shares_of(self).astype(x.dtype), x, 1), values)

    def _mean(self) -> Array:
        return self._average(lambda dist: dist._mean())

    def _log_relative_moments(self, order: int) -> Array:
        return log_sum_exp(part_moments(self, order), 0, shares_of(self)[:, None])

    def _central_moments(self, order: int) -> Array:
        means, own = each_part(self, lambda dist: (dist._mean(), dist._central_moments(order)))
        unit = jax.lax.stop_gradient(self._mean())
        # Each part's moments are relative to its own mean. Put them in units of the mixture's mean.
        own *= (means / unit)[:, None] ** orders(order, unit)[1:]
        return series.about_the_mean((means - unit) / unit, self.weights, order, 1, own)

    def _tails(self, t: Array) -> Tails:
        return self._average(lambda dist: dist._tails(t))

    def _logpdf(self, t: Array) -> Array:
        logs = each_part(self, lambda dist: dist._logpdf(t))
        return log_sum_exp(jnp.moveaxis(logs, 0, -1), weights=shares_of(self))

    def _lst(self, s: Array) -> Array:
        values = each_part(self, lambda dist: dist._lst(s))
        endless = jnp.isinf(values)
        diverges = (endless & (self.weights[:, None] > 0)).any(0)
        return jnp.where(diverges, jnp.inf, shares_of(self) @ jnp.where(endless, 0, values))

    def _draw(self, key: Array, count: int) -> Array:
        choice, draw = jax.random.split(key)
        chosen = jax.random.choice(choice, len(self.weights), (count,), p=shares_of(self))
        return each_part(self, lambda dist: dist._draw(draw, count))[chosen, jnp.arange(count)]

    def _support(self) -> tuple[Numeric, Numeric]:
        low, high = each_part(self, lambda dist: jnp.asarray(dist._support(), self.weights.dtype)).T
        used = self.weights > 0
        return jnp.where(used, low, jnp.inf).min(), jnp.where(used, high, 0).max()


class Mixture(Weighted):
    """One of the `components`, chosen with probability in proportion to `weights`.

    Args:
        weights: the relative probability of each component, on the last axis.
        components: a list of distributions.

    Examples:
        >>> parts = [jq.Deterministic(mean=1.0), jq.Exponential(mean=5.0)]
        >>> print(f"{jq.Mixture(components=parts, weights=[3, 1]).mean:.4f}")
        2.0000
    """

    components: Sequence[Distribution] = part(Distribution, many=True)

    def _complete(self) -> None:
        self._require_lengths(components=len(self.components), weights=self.weights.shape[-1])

    def _atoms(self) -> tuple[Array, Array]:
        atoms = [dist._atoms() for dist in self.components]
        masses = [share * mass for share, (_, mass) in zip(shares_of(self), atoms)]
        return jnp.concatenate([places for places, _ in atoms]), jnp.concatenate(masses)

    def _breakpoints(self) -> Array:
        return jnp.concatenate([dist._breakpoints() for dist in self.components])

    def _landmarks(self) -> Array:
        return jnp.concatenate([dist._landmarks() for dist in self.components])


class HyperExponential(Weighted):
    """A mixture of exponential distributions with these `means`.

    P(X > t) = Σ weights·exp(-t/means), over the sum of the weights.

    Args:
        weights: the relative probability of each phase, on the last axis.
        means: the mean of each exponential phase, on the last axis.

    Examples:
        >>> time = jq.HyperExponential(weights=[3, 1], means=[1.0, 5.0])
        >>> print(f"{time.mean:.4f}")
        2.0000
    """

    means: Numeric = parameter(ndim=1)

    @classmethod
    @own_rules()
    def from_mean_cv(cls, mean: Numeric, cv: Numeric) -> Self:
        """The mixture of two phases with this mean and cv > 1, each carrying half of the mean."""
        mean, cv = mean_and_cv(cls, mean, cv, ranges.above(1))
        rare = 1 / ((cv**2 + 1) * (1 + jnp.sqrt((cv**2 - 1) / (cv**2 + 1))))
        weights = jnp.stack([1 - rare, rare], -1)
        return cls(weights=weights, means=mean[..., None] / (2 * weights))

    def _complete(self) -> None:
        self._require_lengths(weights=self.weights.shape[-1], means=self.means.shape[-1])

    def _landmarks(self) -> Array:
        return each_part(self, lambda dist: dist._landmarks()).ravel()


class Shifted(FromTails):
    """A time of distribution `base`, plus a constant `delay`.

    P(X > t) = P(base > t - delay).

    Args:
        base: any distribution.
        delay: the constant that is added, at least 0.

    Examples:
        >>> time = jq.Shifted(base=jq.Exponential(mean=1.0), delay=2.0)
        >>> print(f"{time.mean:.4f}")
        3.0000
    """

    base: Distribution = part(Distribution)
    delay: Numeric = parameter(ranges.NONNEGATIVE)

    def _mean(self) -> Array:
        return self.base._mean() + self.delay

    def _log_relative_moments(self, order: int) -> Array:
        # E(B + delay)ᵏ/k! = Σⱼ E Bʲ/j!·delayᵏ⁻ʲ/(k - j)!, in units of the mean. The powers of the
        # delay are not taken in logarithms, so they keep their derivative at a delay of 0.
        logs = statistics.log_moments(self.base, order)
        logs = series.from_log_moments(logs - orders(order, logs) * log_mean_of(self))
        k = np.arange(order + 1)
        lag = np.maximum(k[:, None] - k, 0)
        steps = self.delay / self._mean() / orders(order, logs)
        powers = jnp.append(1, jnp.cumprod(steps))[lag] * (k[:, None] >= k)
        terms = jnp.where(k[:, None] >= k, logs, -jnp.inf)
        return series.to_log_moments(log_sum_exp(terms, weights=powers))

    def _central_moments(self, order: int) -> Array:
        share = self.base._mean() / self._mean()
        own = self.base._central_moments(order)
        return jnp.where(own == jnp.inf, own, own * share ** orders(order, share)[1:])

    def _since(self, t: Array) -> Array:
        """t - delay, or 0 before the delay ends.

        If the base has atoms, the result is raised by the rounding error of t. Then a t that equals
        atom + delay counts that atom, even if the subtraction rounds down.
        """
        since = jnp.where(t >= self.delay, t - self.delay, 0)
        short = jax.lax.stop_gradient(jnp.where(since > 0, t * jnp.finfo(t.dtype).eps, 0))
        return since + short if self.base._atoms()[0].size else since

    def _tails(self, t: Array) -> Tails:
        cdf, sf, stop_loss = self.base._tails(self._since(t))
        early = t < self.delay
        stop_loss = jnp.where(early, self._mean() - t, stop_loss)
        return Tails(jnp.where(early, 0, cdf), jnp.where(early, 1, sf), stop_loss)

    def _logpdf(self, t: Array) -> Array:
        return jnp.where(t < self.delay, -jnp.inf, self.base._logpdf(self._since(t)))

    def _lst(self, s: Array) -> Array:
        base = self.base._lst(s)
        return jnp.where(jnp.isinf(base), base, jnp.exp(-s * self.delay) * base)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self.delay + self.base._quantile(lower, upper)

    def _draw(self, key: Array, count: int) -> Array:
        return self.delay + self.base._draw(key, count)

    def _support(self) -> tuple[Numeric, Numeric]:
        low, high = self.base._support()
        return low + self.delay, high + self.delay

    def _atoms(self) -> tuple[Array, Array]:
        places, masses = self.base._atoms()
        return places + self.delay, masses

    def _breakpoints(self) -> Array:
        return self.delay + jnp.append(0, self.base._breakpoints())

    def _landmarks(self) -> Array:
        # The base's density may be infinite at its start, so the panels shrink by a factor of 5 at
        # a time towards the delay.
        graded = self.base._mean() * jnp.asarray(1.1 * 5.0 ** np.arange(-11, 0), self.delay.dtype)
        return self.delay + jnp.concatenate([graded, self.base._landmarks()])


@integrals.measure.register
def _(dist: Mixture, cuts: Array, steps: Array, filon: bool = False) -> list[Rule]:
    parts = (integrals.measure(component, cuts, steps, filon) for component in dist.components)
    return [Rule(x, share * w) for share, rules in zip(shares_of(dist), parts) for x, w in rules]


@integrals.measure.register
def _(dist: Shifted, cuts: Array, steps: Array, filon: bool = False) -> list[Rule]:
    rules = integrals.measure(dist.base, cuts - dist.delay, steps, filon)
    return [Rule(nodes + dist.delay, masses) for nodes, masses in rules]


@prepared.register
def _(dist: Mixture) -> Distribution:
    return replaced(dist, components=tuple(prepared(dist) for dist in dist.components))


@prepared.register
def _(dist: Shifted) -> Distribution:
    return replaced(dist, base=prepared(dist.base))


@log_values.register
def _(dist: Weighted, t: Array) -> Logs:
    own = jax.tree.map(lambda x: x.T, each_part(dist, lambda dist: log_values(dist, t)))
    logcdf, logsf = (log_sum_exp(x, weights=shares_of(dist)) for x in own[:2])
    shares = shares_of(dist)
    # The mixture's hazard is the mean of the parts' hazards, weighted by their chances given X > t.
    left = shares * jnp.exp(jnp.where(shares > 0, own.logsf - logsf[:, None], 0))
    hazard = (left * jnp.where(left > 0, own.hazard, 0)).sum(-1) / left.sum(-1)
    near, trusted = direct(dist, t)
    return Logs(*(jnp.where(*row) for row in zip(trusted, near, (logcdf, logsf, hazard))))


@log_values.register
def _(dist: Shifted, t: Array) -> Logs:
    own = log_values(dist.base, dist._since(t))
    return Logs(*(jnp.where(t < dist.delay, *pair) for pair in zip((-jnp.inf, 0, 0), own)))


def each_part(dist: Weighted, function: Callable[[Distribution], PyTree]) -> PyTree:
    """`function` of each part of a mixture, with the results stacked on a new first axis."""
    if isinstance(dist, Mixture):
        return stacked(dist.components, function)
    return jax.vmap(function)(unchecked(Exponential, mean=vars(dist)["means"]))


def shares_of(dist: Weighted) -> Array:
    """The probability of each part of a mixture."""
    return dist.weights / dist.weights.sum()


def part_moments(dist: Weighted, order: int) -> Array:
    """log E(part/mean)ᵏ for k = 1..order, with a row for each part. `mean` is the mixture's."""
    logs = each_part(dist, lambda dist: statistics.log_moments(dist, order))
    return logs - orders(order, logs) * log_mean_of(dist)
