"""The statistics of a computed distribution, from one costly kernel that serves several of them.

The kernel computes the first moments, which a `Summary` holds. The mean, the variance and the other
statistics are then cheap arithmetic on that summary.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxq.core import Numeric, own_rules, parameter, ranges, replaced, unchecked
from jaxq.distributions import Distribution, statistics
from jaxq.distributions.abstract import log_mean_of
from jaxq.engine import Checked, Effort, Stages, compiled, over_batch, working_dtype
from jaxq.numerics.special import orders
from jaxq.solvers import auto

ORDERS = {"mean": 1, "total": 1, "cv": 2, "std": 2, "variance": 2, "skewness": 4, "kurtosis": 4}
"""The order up to which moments are computed for each statistic. The skewness needs only 3, but
shares the compiled kernel of the kurtosis. "total" is the moment of order 0."""
LARGE = 1 << 15
"""From this size on, plain arithmetic on a batch is worth compiling for its own shape."""
_ANY = ranges.Range("a number", lambda x: x == x)
"""The range of a parameter that may take any value but NaN."""


class Summary(Distribution):
    """The first moments of a distribution, from which its statistics follow at little cost."""

    log_mean: Numeric = parameter(_ANY)
    terms: Numeric = parameter(_ANY, ndim=1)
    """Either log E(X/mean)ᵏ from k = 1, or E(X/mean - 1)ᵏ from k = 2, whichever the kernel gave.
    Only the matching one of the two moment hooks may be used."""
    unit: Numeric = parameter(default=1.0)
    """The unit of time in which `log_mean` is measured."""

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
    """The raw moments of a whole batch, or their logarithms if `logs` is true.

    This bypasses `over_batch`, as plain JAX differentiates it far faster than a Jacobian for each
    element would.
    """
    relative = summary.terms[..., :order]
    total = relative + orders(order, relative) * log_mean_of(summary)[..., None]
    overflows = total > math.log(jnp.finfo(total.dtype).max)
    return total if logs else jnp.where(overflows, jnp.inf, jnp.exp(jnp.where(overflows, 0, total)))


def _raw(dist: Distribution, order: int) -> tuple[Array, Array]:
    """The log of the mean, and the logs of the relative moments."""
    return log_mean_of(dist), dist._log_relative_moments(order)


def _central_from_raw(dist: Distribution, order: int) -> Checked:
    """The log of the mean and the central moments, from the raw ones.

    Those cancel in a narrow distribution, which is then marked as inaccurate.
    """
    central = statistics.central_from_raw(dist, order)
    return Checked((log_mean_of(dist), central), auto.is_wide(central))


def _central_directly(dist: Distribution, order: int) -> tuple[Array, Array]:
    """The log of the mean and the central moments, by the distribution's own hook in float64."""
    dtype = working_dtype(dist)
    dist = jax.tree.map(lambda x: x.astype(float), dist)
    return log_mean_of(dist).astype(dtype), dist._central_moments(order).astype(dtype)


def every_statistic(dist: Distribution, order: int, central: bool) -> dict[str, Array]:
    """All the statistics of one distribution that this order serves, by name, in one call."""
    summary = Summary.of((_central_directly if central else _raw)(dist, order))
    names = [] if central else ["moments", "log_moments"]
    if central or order == 1:
        names += [name for name in ORDERS if ORDERS[name] == order]
    return {name: statistics.named(summary, name, order) for name in names}


RAW = Stages((_raw,), auto.RAW_MOMENT_TABLE)
"""The stages that compute raw moments for a batch."""
CENTRAL = Stages((_central_from_raw, _central_directly), auto.CENTRAL_MOMENT_TABLE)
"""The stages that compute central moments: the cheap way first, and directly where that cancels."""


def as_central(summary: Summary, order: int) -> Summary:
    """The summary of a batch's central moments, from that of its raw ones."""
    return replaced(summary, terms=over_batch(statistics.central_from_raw, summary, order))


def statistic(summary: Summary, name: str, order: int | None) -> Array:
    """The statistic called `name` for a batch, from its summary."""
    if order and (ranges.is_traced(summary) or summary.log_mean.size >= LARGE):
        return _raw_moments(name == "log_moments", order, summary)
    return over_batch(statistics.named, summary, name, order)


@log_mean_of.register
def _(summary: Summary) -> Array:
    return summary.log_mean + jnp.log(summary.unit)
