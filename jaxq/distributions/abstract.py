"""What the rest of jaxq asks of one distribution, with no batch axes, at finite times t >= 0.

Every distribution has the hooks of `AbstractDistribution`. The functions after it follow from
those, and a class that knows better registers its own version.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxq.core import Model, Numeric
from jaxq.engine import working_dtype
from jaxq.numerics.roots import nearest


class Tails(NamedTuple):
    """What a distribution gives at the same times for little more than the price of one."""

    cdf: Array
    sf: Array
    stop_loss: Array


class Values(NamedTuple):
    """Every function of time."""

    cdf: Array
    sf: Array
    stop_loss: Array
    pdf: Array
    logpdf: Array


class AbstractDistribution(Model):
    """The hooks. `Distribution` has a fallback for each but `_sf`, and the public methods."""

    _is_computed: ClassVar[bool] = False
    """Whether the values come from a solver, which is costly and needs float64."""

    def _sf(self, t: Array) -> Array:
        """P(X > t)."""
        raise NotImplementedError(f"{type(self).__name__} needs `_sf`")

    def _mean(self) -> Array:
        """E X. A parameter called `mean` serves."""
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
        """The cdf, the tail and the stop-loss function together, each with its own digits."""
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
        """The time with `lower` of the mass at or below it, and `upper` = 1 - lower above."""
        raise NotImplementedError

    def _draw(self, key: Array, count: int) -> Array:
        """So many independent draws. They need no derivative."""
        raise NotImplementedError

    def _support(self) -> tuple[Numeric, Numeric]:
        """The least and the greatest time."""
        return 0.0, jnp.inf

    def _atoms(self) -> tuple[Array, Array]:
        """The places and the masses of the atoms."""
        return no_atoms(self)

    def _breakpoints(self) -> Array:
        """The times above 0 at which the tail or one of its derivatives jumps."""
        return self._atoms()[0]

    def _landmarks(self) -> Array:
        """Times that cut the bulk and the tails into pieces smooth enough for one panel each."""
        raise NotImplementedError


def no_atoms(dist: Model) -> tuple[Array, Array]:
    return (jnp.zeros(0, working_dtype(dist)),) * 2


@functools.singledispatch
def evaluate(dist: AbstractDistribution, t: Array) -> Values:
    logpdf = dist._logpdf(t)
    return Values(*dist._tails(t), jnp.exp(logpdf), logpdf)


@functools.singledispatch
def prepared(dist: AbstractDistribution) -> Any:
    """The same distribution, in the form that is cheapest to evaluate many times."""
    return dist


@functools.singledispatch
def log_mean_of(dist: AbstractDistribution) -> Array:
    """log E X, which for a busy period outlasts the overflow of the mean."""
    return jnp.log(dist._mean())


@functools.singledispatch
def early_logpdf(dist: AbstractDistribution, t: Array) -> Array:
    """Right to first order at t = 0, and cheap; NaN if that is not known."""
    return dist._logpdf(t)


@functools.singledispatch
def nearest_atom(dist: AbstractDistribution, t: Array) -> tuple[Array, Array]:
    """Whether each t is an atom, up to a search's tolerance, and the place of that atom."""
    return nearest(dist._atoms()[0], t)


@functools.singledispatch
def mass_at_zero(dist: AbstractDistribution) -> Array:
    places, masses = dist._atoms()
    return jnp.where(places == 0, masses, 0).sum()


@functools.singledispatch
def mass_at_infinity(dist: AbstractDistribution) -> Numeric:
    return 0.0
