"""The method of moments, behind the interface of a likelihood."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.fitting.arrivals import SteadyRate
from jaxq.fitting.coordinates import Coordinates
from jaxq.fitting.likelihoods.base import Likelihood, for_each_set
from jaxq.fitting.likelihoods.exact import with_derivatives
from jaxq.fitting.problem import Problem, observed_period


def _residuals(
    coordinates: Coordinates, u: Array, problem: Problem, logs: Array
) -> tuple[Array, Array]:
    """The residuals of the moment equations for one data set, and their derivatives in `u`.

    They are the logarithms of the model's moments, less the sample's, which are `logs`. If the
    arrival rate is estimated, a last residual does the same for the mean idle period. The rate
    starts at 1 over the sample's mean idle period, so that residual is minus the rate's coordinate.
    """

    def residuals(u: Array) -> Array:
        found = observed_period(problem.queue_at(coordinates, u)).log_moments(len(logs)) - logs
        return jnp.append(found, -u[coordinates.of_service :])

    return with_derivatives(residuals, u)


class MomentMatching(Likelihood):
    """Minimises half the sum of the squared residuals of the moment equations.

    It uses as many moments as the service distribution has free parameters, so the minimum is 0 if
    the family can match them.
    """

    tolerance = 1e-9
    """It is tighter than a likelihood's, as the search must bring the residuals to nearly 0."""

    @property
    def _order(self) -> int:
        return max(self.coordinates.of_service, 1)

    def _prepare(self, problems: Sequence[Problem]) -> np.ndarray:
        return np.log([sample.powers(self._order).mean(0) for sample in self.samples])

    def __call__(self, u: np.ndarray, wanted: object = True) -> tuple[np.ndarray, np.ndarray]:
        residuals, derivatives = for_each_set(
            _residuals, (self.coordinates,), u, self.problems, self.data
        )
        # Compare the k-th moment divided by the k-th power of the mean, which does not depend on
        # the scale. Each residual then depends mainly on one parameter, which helps the descent.
        relative = np.eye(residuals.shape[1])
        relative[1 : self._order, 0] = -np.arange(2, self._order + 1)
        residuals = residuals @ relative.T
        return (residuals**2).sum(1) / 2, np.einsum(
            "di,ij,djk->dk", residuals, relative, derivatives
        )

    def covariance(self, u: np.ndarray) -> np.ndarray:
        """The covariance of `u` by the delta method, from that of the sample's log moments."""
        _, derivatives = for_each_set(_residuals, (self.coordinates,), u, self.problems, self.data)
        found = np.full((*u.shape, u.shape[1]), np.nan)
        order = self._order
        for index, (sample, jacobian) in enumerate(zip(self.samples, derivatives)):
            of_moments = np.zeros((len(jacobian), len(jacobian)))
            powers = sample.powers(order)
            of_moments[:order, :order] = np.cov(powers / powers.mean(0), rowvar=False) / len(powers)
            if isinstance(self.problems.arrivals, SteadyRate) and sample.idle is not None:
                # The logarithm of the mean of n exponential times has a variance of about 1/n.
                of_moments[-1, -1] = 1 / len(sample.idle)
            if jacobian.size and np.isfinite(jacobian).all():
                inverse = np.linalg.pinv(jacobian, rcond=0)
                found[index] = inverse @ of_moments @ inverse.T
        return found
