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


def _gaps(coordinates: Coordinates, u: Array, problem: Problem, logs: Array) -> tuple[Array, Array]:
    """The model's log moments less the sample's, and last that of the idle mean, if it is used."""

    def gaps(u: Array) -> Array:
        found = observed_period(problem.queue_at(coordinates, u)).log_moments(len(logs)) - logs
        return jnp.append(found, -u[coordinates.of_service :])

    return with_derivatives(gaps, u)


class MomentMatching(Likelihood):
    """Half the sum of the squared gaps, with as many moments as the service has parameters."""

    tolerance = 1e-9

    @property
    def _order(self) -> int:
        return max(self.coordinates.of_service, 1)

    def _prepare(self, problems: Sequence[Problem]) -> np.ndarray:
        return np.log([sample.powers(self._order).mean(0) for sample in self.samples])

    def __call__(self, u: np.ndarray, wanted: object = True) -> tuple[np.ndarray, np.ndarray]:
        gaps, derivatives = for_each_set(_gaps, (self.coordinates,), u, self.problems, self.data)
        # Higher moments relative to the mean are closer to one for each parameter.
        relative = np.eye(gaps.shape[1])
        relative[1 : self._order, 0] = -np.arange(2, self._order + 1)
        gaps = gaps @ relative.T
        return (gaps**2).sum(1) / 2, np.einsum("di,ij,djk->dk", gaps, relative, derivatives)

    def covariance(self, u: np.ndarray) -> np.ndarray:
        """By the delta method, from the spread of each sample's own powers."""
        _, derivatives = for_each_set(_gaps, (self.coordinates,), u, self.problems, self.data)
        found = np.full((*u.shape, u.shape[1]), np.nan)
        order = self._order
        for index, (sample, own) in enumerate(zip(self.samples, derivatives)):
            spread = np.zeros((len(own), len(own)))
            powers = sample.powers(order)
            spread[:order, :order] = np.cov(powers / powers.mean(0), rowvar=False) / len(powers)
            if isinstance(self.problems.arrivals, SteadyRate) and sample.idle is not None:
                spread[-1, -1] = 1 / len(sample.idle)
            if own.size and np.isfinite(own).all():
                inverse = np.linalg.pinv(own, rcond=0)
                found[index] = inverse @ spread @ inverse.T
        return found
