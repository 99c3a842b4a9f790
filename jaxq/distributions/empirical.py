"""The distribution of a list of observed values."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric, Requirement, parameter, ranges, unchecked
from jaxq.distributions import integrals
from jaxq.distributions.abstract import prepared
from jaxq.distributions.base import Distribution, FromTails, Tails
from jaxq.distributions.composite import some_weight
from jaxq.distributions.families import Deterministic
from jaxq.numerics.quadrature import Rule
from jaxq.numerics.roots import rank
from jaxq.numerics.series import about_the_mean, tail_sums
from jaxq.numerics.special import orders


class _Steps(NamedTuple):
    """Tables of the step functions of an `Empirical`."""

    values: Array
    """The values, sorted."""
    before: Array
    """At index i, the probability of the values before index i. It has one entry more."""
    after: Array
    """At index i, the probability of the values from index i on. It has one entry more."""
    excess: Array
    """At index i, E(X - values[i])⁺."""


class Empirical(FromTails):
    """One of `values`, chosen evenly or with probability in proportion to `weights`.

    Args:
        values: the times, on the last axis.
        weights: the relative probability of each value, on the last axis.

    Examples:
        >>> time = jq.Empirical(values=[0.5, 2.0, 3.0, 4.0])
        >>> print(f"{time.sf(1.0):.4f}")
        0.7500
    """

    values: Numeric = parameter(ranges.NONNEGATIVE, ndim=1)
    weights: Numeric = parameter(ranges.NONNEGATIVE, ndim=1, default=None)

    def _complete(self) -> None:
        if self.weights is not None:
            self._require_lengths(values=self.values.shape[-1], weights=self.weights.shape[-1])

    def _requirements(self) -> list[Requirement]:
        given = [] if self.weights is None else [some_weight("weights", self.weights)]
        positive = (self.values * self._weights()).sum(-1) > 0
        return [*given, Requirement(positive, "values must have a mean greater than 0")]

    def _weights(self) -> Array:
        return jnp.ones_like(self.values) if self.weights is None else self.weights

    def _shares(self) -> Array:
        return self._weights() / self._weights().sum()

    def _sorted(self) -> tuple[Array, Array]:
        order = jnp.argsort(self.values)
        return self.values[order], self._weights()[order]

    def _steps(self) -> _Steps:
        values, weights = self._sorted()
        after = jnp.append(tail_sums(weights), 0)
        before = jnp.append(0, jnp.cumsum(weights))
        areas = jnp.diff(values, append=values[-1]) * after[1:]
        return _Steps(values, before / before[-1], after / after[0], tail_sums(areas) / after[0])

    def _mean(self) -> Array:
        return self._shares() @ self.values

    def _log_relative_moments(self, order: int) -> Array:
        top = lax.stop_gradient(self._support()[1])
        # Dividing by the greatest value keeps the powers from overflowing. A value above it has
        # weight 0, and is left out if it is far above.
        ratios = jnp.where(self.values > 2 * top, 0, self.values / top)
        powers = jnp.stack([self._shares() @ ratios**k for k in range(1, order + 1)])
        return jnp.log(powers) - orders(order, top) * jnp.log(powers[0])

    def _central_moments(self, order: int) -> Array:
        origin = lax.stop_gradient(self._mean())
        return about_the_mean(self.values - origin, self._weights(), order, origin)

    def _tails(self, t: Array) -> Tails:
        steps = self._steps()
        passed = rank(steps.values, t)
        following = jnp.minimum(passed, len(steps.values) - 1)
        sf = steps.after[passed]
        stop_loss = steps.excess[following] + sf * (steps.values[following] - t)
        return Tails(steps.before[passed], sf, stop_loss)

    def _logpdf(self, t: Array) -> Array:
        return jnp.full_like(t, -jnp.inf)

    def _lst(self, s: Array) -> Array:
        return jnp.exp(-s[:, None] * self.values) @ self._shares()

    def _quantile(self, lower: Array, upper: Array) -> Array:
        steps = self._steps()
        # Search the cdf, and for a level near 1 the tail, which has more digits there. The slack
        # lets a level that equals a step, but for rounding, count as reached.
        reached = jnp.searchsorted(steps.before[1:], lower * (1 - 4 * jnp.finfo(lower.dtype).eps))
        left = jnp.searchsorted(-steps.after[1:], -upper * (1 + 4 * jnp.finfo(lower.dtype).eps))
        reached = jnp.where(upper < 1e-3, left, reached)
        return steps.values[jnp.minimum(reached, len(steps.values) - 1)]

    def _support(self) -> tuple[Numeric, Numeric]:
        used = self._weights() > 0
        return jnp.where(used, self.values, jnp.inf).min(), jnp.where(used, self.values, 0).max()

    def _atoms(self) -> tuple[Array, Array]:
        return self.values, self._shares()

    def _landmarks(self) -> Array:
        return self.values[:0]


class Simulated(Empirical):
    """The empirical distribution of independent draws, with the standard errors of its results.

    Examples:
        >>> draws = jq.Simulated(values=[1.0, 3.0])  # as `Computed.simulated` returns
        >>> print(isinstance(draws, jq.Empirical), f"{draws.mean:g}")
        True 2
    """

    @property
    def stderr(self) -> dict[str, Array]:
        """The standard errors of `mean`, `variance` and `std`."""
        count = self.values.shape[-1]
        std = self.std
        spread = jnp.where(std > 0, jnp.sqrt((self.kurtosis - 1) / count), 0)
        return {
            "mean": std / (count - 1) ** 0.5,
            "variance": std**2 * spread,
            "std": std * spread / 2,
        }

    def error_estimate(self, t: Numeric) -> Array:
        """The standard error of `cdf(t)` and `sf(t)`. It is at least the share of one draw."""
        count = self.values.shape[-1]
        sf = self.sf(t)
        return jnp.sqrt(jnp.maximum(sf * (1 - sf), 1 / count) / count)


class _SortedEmpirical(Empirical):
    """An `Empirical` whose values are already sorted, as `prepared` returns it."""

    def _sorted(self) -> tuple[Array, Array]:
        return self.values, self.weights


@integrals.measure.register
def _(
    dist: Empirical | Deterministic, cuts: Array, steps: Array, filon: bool = False
) -> list[Rule]:
    return [integrals.atoms_between(*dist._atoms(), cuts)]


@prepared.register
def _(dist: Empirical) -> Distribution:
    values, weights = dist._sorted()
    # Equal values share one edge between quadrature panels, so they must share one derivative too.
    # Give each the weighted mean of its group's derivatives; the values themselves do not change.
    # The small addition to the weights keeps that mean defined for a group of weight 0.
    group = jnp.searchsorted(values, values)
    pull = lax.stop_gradient(weights) + jnp.finfo(values.dtype).eps * weights.max()
    moves = jax.ops.segment_sum(pull * (values - lax.stop_gradient(values)), group, len(values))
    totals = jax.ops.segment_sum(pull, group, len(values))
    values = lax.stop_gradient(values) + moves[group] / totals[group]
    return unchecked(_SortedEmpirical, values=values, weights=weights)
