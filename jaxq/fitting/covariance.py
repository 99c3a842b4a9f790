"""The covariance of estimated coordinates."""

import jax
import numpy as np

from jaxq.fitting import objectives
from jaxq.fitting.coordinates import Coordinates
from jaxq.fitting.data import Sample
from jaxq.fitting.objectives import Problem
from jaxq.fitting.surface import Surface


def from_likelihood(
    surface: Surface,
    u: np.ndarray,
    values: np.ndarray,
    gradients: np.ndarray,
    counts: np.ndarray,
    boxes: np.ndarray,
    at_bound: np.ndarray,
    held: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inverse Hessian, whether no neighbour is likelier, and what a Newton step would gain.

    The Hessian is a central difference of exact gradients, over less than a standard error. That
    needs no second compilation, and sees past the small kinks that a threshold leaves.
    """
    size = u.shape[1]
    steps = np.minimum(0.3 / np.sqrt(counts)[:, None], np.minimum(u - boxes[0], boxes[1] - u) / 2)
    at_bound = at_bound | held
    steps = np.where(at_bound, 0, steps)
    hessian, highest = np.zeros((*u.shape, size)), np.ones(len(u), bool)
    for i in np.flatnonzero(~held):
        move = steps * np.eye(size)[i]
        (up, up_derivative), (down, down_derivative) = surface(u + move), surface(u - move)
        hessian[:, i] = (up_derivative - down_derivative) / (
            2 * np.where(at_bound, 1, steps)[:, i, None]
        )
        highest &= ~(counts * (values - np.fmin(up, down)) > 1e-3)
    hessian = counts[:, None, None] * (hessian + hessian.swapaxes(1, 2)) / 2
    # At its bound a threshold errs by an exponential amount, whose rate is the score.
    score = counts[:, None] * gradients
    pinned = at_bound[:, :, None] | at_bound[:, None]
    hessian = np.where(pinned, np.eye(size) * score[:, None] ** 2, hessian)

    # A direction without curvature gets a huge variance, and does not spoil the others.
    usable = np.isfinite(hessian).all((1, 2))
    curvatures, axes = np.linalg.eigh(np.where(usable[:, None, None], hessian, np.eye(size)))
    covariance = (axes / np.maximum(curvatures, 1e-12)[:, None]) @ axes.swapaxes(1, 2)
    free = np.where(at_bound, 0, score)
    covariance = np.where(usable[:, None, None], covariance, np.nan) * np.outer(~held, ~held)
    return covariance, highest, np.einsum("di,dij,dj->d", free, covariance, free) / 2


_moment_derivatives = jax.jit(jax.jacfwd(objectives.moment_gaps, 1), static_argnums=0)


def from_moments(
    coordinates: Coordinates, u: np.ndarray, problem: Problem, sample: Sample
) -> np.ndarray:
    """By the delta method, from the spread of the sample's own powers."""
    if not u.size:
        return np.zeros((0, 0))
    derivatives = np.asarray(_moment_derivatives(coordinates, u, problem))
    spread = np.zeros((len(derivatives), len(derivatives)))
    order = len(problem.data)
    powers = sample.powers(order)
    spread[:order, :order] = np.cov(powers / powers.mean(0), rowvar=False) / len(powers)
    if coordinates.estimates_rate and sample.idle is not None:
        spread[-1, -1] = 1 / len(sample.idle)
    if not np.isfinite(derivatives).all():
        return np.full((u.size, u.size), np.nan)
    inverse = np.linalg.pinv(derivatives, rcond=0)
    return inverse @ spread @ inverse.T
