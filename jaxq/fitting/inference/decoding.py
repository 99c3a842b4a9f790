"""Convert estimated coordinates to parameters, with standard errors by the delta method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxq.core import Numeric
from jaxq.distributions import Distribution
from jaxq.distributions.rates import Rate
from jaxq.fitting.arrivals import PeriodicRate
from jaxq.fitting.coordinates import Coordinates
from jaxq.fitting.likelihoods.base import for_each_set
from jaxq.fitting.likelihoods.exact import with_derivatives
from jaxq.fitting.problem import Problem
from jaxq.fitting.random_level import RandomLevel
from jaxq.fitting.search import Estimate


class Fitted(NamedTuple):
    """The quantities that a fit reports. A second instance holds their standard errors."""

    service: Distribution
    rate: Rate | Numeric
    in_bins: Numeric
    """The arrival rate in equal bins of the period."""
    mean_service: Numeric
    mean_rate: Numeric
    load: Numeric
    """The mean rate times the mean service time."""
    jobs: Numeric = None
    """The expected number of arrivals during the record. It is None for steady Poisson arrivals."""
    rate_cv: Numeric = None
    rate_memory: Numeric = None


def _decode(
    coordinates: Coordinates, u: Array, covariance: Array, problem: Problem
) -> tuple[Fitted, Fitted]:
    def fitted(u: Array) -> Fitted:
        service = problem.service_at(coordinates, u)
        own = u[coordinates.of_service :]
        arrivals = problem.arrivals
        rates = arrivals.in_bins(own)
        mean = service._mean()
        rate = rates.mean()
        found = Fitted(service, arrivals.decode(own), rates, mean, rate, rate * mean)
        if isinstance(arrivals, RandomLevel):
            sigma, memory = arrivals.level(own)
            watched = jnp.diff(arrivals.stretches.ends).sum()
            arrivals = arrivals.base
            cv = jnp.sqrt(jnp.expm1(sigma**2))
            found = found._replace(jobs=watched * rate, rate_cv=cv, rate_memory=memory)
        if isinstance(arrivals, PeriodicRate):
            found = found._replace(jobs=arrivals.exposure.watched @ rates)
        return found

    def error(derivatives: Array) -> Array:
        variance = jnp.einsum("...i,ij,...j->...", derivatives, covariance, derivatives)
        # A fixed quantity has an error of 0, even if the covariance is NaN.
        return jnp.where((derivatives == 0).all(-1), 0, jnp.sqrt(variance))

    values, derivatives = with_derivatives(fitted, u)
    return values, jax.tree.map(error, derivatives)


def decode(found: Estimate) -> tuple[Fitted, Fitted]:
    """The values and their standard errors, with a first axis over the data sets."""
    likelihood, optimum = found
    given = optimum.u, optimum.covariance, optimum.problems
    return for_each_set(_decode, (likelihood.coordinates,), *given)
