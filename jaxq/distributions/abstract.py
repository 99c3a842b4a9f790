"""The hooks through which the rest of jaxq uses a distribution.

A hook is a private method of `AbstractDistribution`. It sees one distribution, with no batch axes,
and an array of finite times t >= 0. The functions after the class have defaults that are built on
the hooks. They use `singledispatch`, so a class that has a better way registers its own version.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxq.core import Model, Numeric
from jaxq.engine import working_dtype
from jaxq.numerics.roots import nearest


class Tails(NamedTuple):
    """P(X <= t), P(X > t) and E(X - t)⁺, which cost little more together than one does alone."""

    cdf: Array
    sf: Array
    stop_loss: Array


class Values(NamedTuple):
    """The three `Tails`, the density and its logarithm, all at the same times."""

    cdf: Array
    sf: Array
    stop_loss: Array
    pdf: Array
    logpdf: Array


class AbstractDistribution(Model):
    """The hooks of a distribution.

    `Distribution` adds the public methods, and a fallback for every hook but `_sf` and `_mean`.
    """

    _is_computed: ClassVar[bool] = False
    """Whether the values come from a solver, which is costly and needs float64."""

    def _sf(self, t: Array) -> Array:
        """P(X > t)."""
        raise NotImplementedError(f"{type(self).__name__} needs `_sf`")

    def _mean(self) -> Array:
        """E X. By default it is the parameter called `mean`."""
        if "mean" not in vars(self):
            raise NotImplementedError(f"{type(self).__name__} needs a `mean` parameter or `_mean`")
        return vars(self)["mean"]

    def _logpdf(self, t: Array) -> Array:
        """The log-density of the continuous part."""
        raise NotImplementedError

    def _stop_loss(self, t: Array) -> Array:
        """E(X - t)⁺."""
        raise NotImplementedError

    def _tails(self, t: Array) -> Tails:
        """The cdf, the tail and the stop-loss function, each accurate even where it is small."""
        raise NotImplementedError

    def _log_relative_moments(self, order: int) -> Array:
        """log E(X/mean)ᵏ for k = 1..order."""
        raise NotImplementedError

    def _central_moments(self, order: int) -> Array:
        """E(X/mean - 1)ᵏ for k = 2..order, and order <= 4."""
        raise NotImplementedError

    def _lst(self, s: Array) -> Array:
        """E exp(-sX) at a vector of complex s."""
        raise NotImplementedError

    def _quantile(self, lower: Array, upper: Array) -> Array:
        """The least t with cdf(t) >= `lower`.

        `upper` is 1 - lower. Both are given, as only the smaller of the two has all its digits.
        """
        raise NotImplementedError

    def _draw(self, key: Array, count: int) -> Array:
        """A vector of `count` independent draws. They need not be differentiable."""
        raise NotImplementedError

    def _support(self) -> tuple[Numeric, Numeric]:
        """The least and the greatest time."""
        return 0.0, jnp.inf

    def _atoms(self) -> tuple[Array, Array]:
        """The times that have a probability of their own (the atoms), and those probabilities."""
        return no_atoms(self)

    def _breakpoints(self) -> Array:
        """The times above 0 at which the tail or one of its derivatives jumps."""
        return self._atoms()[0]

    def _landmarks(self) -> Array:
        """Times that cut the distribution into pieces, each smooth enough for one Gauss panel."""
        raise NotImplementedError


def no_atoms(dist: Model) -> tuple[Array, Array]:
    """The result of `_atoms` for a distribution that has none."""
    return (jnp.zeros(0, working_dtype(dist)),) * 2


@functools.singledispatch
def evaluate(dist: AbstractDistribution, t: Array) -> Values:
    """All the `Values` of a distribution at the times t."""
    logpdf = dist._logpdf(t)
    return Values(*dist._tails(t), jnp.exp(logpdf), logpdf)


@functools.singledispatch
def prepared(dist: AbstractDistribution) -> Any:
    """The same distribution, in the form that is cheapest to evaluate many times."""
    return dist


@functools.singledispatch
def log_mean_of(dist: AbstractDistribution) -> Array:
    """log E X. A busy period has its own version, which stays finite where its mean overflows."""
    return jnp.log(dist._mean())


@functools.singledispatch
def early_logpdf(dist: AbstractDistribution, t: Array) -> Array:
    """A cheap log-density that is right to first order at t = 0, or NaN if none is known."""
    return dist._logpdf(t)


@functools.singledispatch
def nearest_atom(dist: AbstractDistribution, t: Array) -> tuple[Array, Array]:
    """Whether each t is an atom, within the tolerance of a root search, and that atom's time."""
    return nearest(dist._atoms()[0], t)


@functools.singledispatch
def mass_at_zero(dist: AbstractDistribution) -> Array:
    """P(X = 0)."""
    places, masses = dist._atoms()
    return jnp.where(places == 0, masses, 0).sum()


@functools.singledispatch
def mass_at_infinity(dist: AbstractDistribution) -> Numeric:
    """P(X = inf), which is 0 unless the time may never end."""
    return 0.0
