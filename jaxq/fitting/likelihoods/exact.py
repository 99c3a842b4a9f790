"""The likelihood from a distribution's own methods, for jobs or any steady queue's busy periods."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import is_valid
from jaxq.core.types import PyTree
from jaxq.distributions.line import on_whole_line
from jaxq.engine.jacobians import WithJacobian
from jaxq.fitting.coordinates import Coordinates
from jaxq.fitting.likelihoods.base import Likelihood, for_each_set
from jaxq.fitting.likelihoods.terms import Terms
from jaxq.fitting.problem import Problem, observed_period


def with_derivatives(function: Callable[[Array], PyTree], u: Array) -> tuple[PyTree, PyTree]:
    """`function(u)`, and its derivatives in `u` on a new last axis of each leaf."""
    if not u.size:
        values = function(u)
        return values, jax.tree.map(lambda x: jnp.zeros((*x.shape, 0)), values)
    values, (derivatives,) = WithJacobian(lambda x: function(x[0]), (0,), (1,))([u])
    return values, derivatives


def _total(
    coordinates: Coordinates, of_jobs: bool, u: Array, problem: Problem, terms: Terms
) -> tuple[Array, Array]:
    """The log-likelihood of one data set, and its gradient. It is NaN for invalid parameters."""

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
    """The most accurate likelihood. Unlike `Small`, it is compiled anew for each family.

    Busy periods are evaluated by the last solver that `solvers/auto.py` would try for their queue.
    """

    def _total(
        self, u: np.ndarray, problems: Problem, data: Terms
    ) -> tuple[np.ndarray, np.ndarray]:
        return for_each_set(_total, (self.coordinates, self.settings.of_jobs), u, problems, data)
