"""Likelihoods from a distribution's own values: any steady queue's periods, or the jobs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import is_valid
from jaxq.distributions.line import on_whole_line
from jaxq.engine.jacobians import WithJacobian
from jaxq.fitting.coordinates import Coordinates
from jaxq.fitting.likelihoods.base import Likelihood, for_each_set
from jaxq.fitting.likelihoods.terms import Terms
from jaxq.fitting.problem import Problem, observed_period


def with_derivatives(function: Callable[[Array], Any], u: Array) -> tuple[Any, Any]:
    """The values at u, and their derivatives on a new last axis."""
    if not u.size:
        values = function(u)
        return values, jax.tree.map(lambda x: jnp.zeros((*x.shape, 0)), values)
    values, (derivatives,) = WithJacobian(lambda x: function(x[0]), (0,), (1,))([u])
    return values, derivatives


def _total(
    coordinates: Coordinates, of_jobs: bool, u: Array, problem: Problem, terms: Terms
) -> tuple[Array, Array]:
    def total(u: Array) -> Array:
        queue = problem.queue_at(coordinates, u)
        observed = queue.service if of_jobs else observed_period(queue)
        at = on_whole_line(observed, terms.times.ravel())
        cdf, sf, logpdf = (x.reshape(terms.times.shape) for x in (at.cdf, at.sf, at.logpdf))
        logs = terms.logs(cdf, sf, logpdf, problem.unit)
        of_arrivals = u[coordinates.of_service :]
        found, _ = problem.arrivals.log_likelihood(of_arrivals, lambda _: (logs, sf))
        return jnp.where(is_valid(queue), found, jnp.nan)

    return with_derivatives(total, u)


class Exact(Likelihood):
    """It is compiled for each family. Busy periods take the last solver of their route."""

    def _total(
        self, u: np.ndarray, problems: Problem, data: Terms
    ) -> tuple[np.ndarray, np.ndarray]:
        return for_each_set(_total, (self.coordinates, self.settings.of_jobs), u, problems, data)
