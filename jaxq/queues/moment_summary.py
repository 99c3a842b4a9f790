"""The statistics of a computed distribution, from one costly kernel that serves several of them."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxq.core import Numeric, own_rules, parameter, ranges, unchecked
from jaxq.distributions import Distribution, statistics
from jaxq.distributions.abstract import log_mean_of
from jaxq.engine import Checked, Effort, Stages, compiled, over_batch, working_dtype
from jaxq.numerics.special import orders
from jaxq.solvers import auto

ORDERS = {"mean": 1, "total": 1, "cv": 2, "std": 2, "variance": 2, "skewness": 4, "kurtosis": 4}
LARGE = 1 << 15
"""From this size on, plain arithmetic on a batch is worth compiling for its own shape."""
_ANY = ranges.Range("a number", lambda x: x == x)


class Summary(Distribution):
    """The first moments of a distribution, from which its statistics follow at little cost."""

    log_mean: Numeric = parameter(_ANY)
    terms: Numeric = parameter(_ANY, ndim=1)
    """The log relative moments, or else the central ones."""
    unit: Numeric = parameter(default=1.0)
    """Of time, for `log_mean`."""

    @classmethod
    def of(cls, moments: tuple[Array, Array], unit: Numeric = 1.0) -> "Summary":
        return unchecked(cls, log_mean=moments[0], terms=moments[1], unit=unit)

    def _mean(self) -> Array:
        return jnp.exp(log_mean_of(self))

    def _log_relative_moments(self, order: int) -> Array:
        return self.terms[:order]

    def _central_moments(self, order: int) -> Array:
        return self.terms[: order - 1]


@compiled(static=2, effort=Effort.FULL)
@own_rules()
def _raw_moments(logs: bool, order: int, summary: Summary) -> Array:
    """Plain JAX differentiates this far faster than a Jacobian for each element would."""
    relative = summary.terms[..., :order]
    total = relative + orders(order, relative) * log_mean_of(summary)[..., None]
    endless = total > math.log(jnp.finfo(total.dtype).max)
    return total if logs else jnp.where(endless, jnp.inf, jnp.exp(jnp.where(endless, 0, total)))


def _raw(dist: Distribution, order: int) -> tuple[Array, Array]:
    return log_mean_of(dist), dist._log_relative_moments(order)


def _rough_spread(dist: Distribution, order: int) -> Checked:
    """Central moments from the raw ones, which cancel in a narrow distribution."""
    central = statistics.central_from_raw(dist, order)
    return Checked((log_mean_of(dist), central), auto.is_wide(central))


def _spread(dist: Distribution, order: int) -> tuple[Array, Array]:
    dtype = working_dtype(dist)
    dist = jax.tree.map(lambda x: x.astype(float), dist)
    return log_mean_of(dist).astype(dtype), dist._central_moments(order).astype(dtype)


def every_statistic(dist: Distribution, order: int, central: bool) -> dict[str, Array]:
    """One call answers a question about one distribution."""
    summary = Summary.of((_spread if central else _raw)(dist, order))
    names = [] if central else ["moments", "log_moments"]
    if central or order == 1:
        names += [name for name in ORDERS if ORDERS[name] == order]
    return {name: statistics.named(summary, name, order) for name in names}


RAW = Stages((_raw,), auto.RAW_MOMENT_TABLE)
CENTRAL = Stages((_rough_spread, _spread), auto.CENTRAL_MOMENT_TABLE)


def statistic(summary: Summary, name: str, order: int | None) -> Array:
    if order and (ranges.is_traced(summary) or summary.log_mean.size >= LARGE):
        return _raw_moments(name == "log_moments", order, summary)
    return over_batch(statistics.named, summary, name, order)


@log_mean_of.register
def _(summary: Summary) -> Array:
    return summary.log_mean + jnp.log(summary.unit)
