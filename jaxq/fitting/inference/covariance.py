"""The covariance of estimated coordinates."""

import numpy as np

from jaxq.fitting.coordinates import Kind
from jaxq.fitting.likelihoods import Likelihood


def from_likelihood(
    likelihood: Likelihood,
    u: np.ndarray,
    values: np.ndarray,
    gradients: np.ndarray,
    boxes: np.ndarray,
    at_bound: np.ndarray,
    held: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inverse Hessian, whether no neighbour is likelier, and what a Newton step would gain.

    The Hessian is a central difference of exact gradients, over less than a standard error. That
    needs no second compilation, and sees past the small kinks that a threshold leaves. In the many
    smooth coordinates of the arrivals, one short step does.
    """
    size = u.shape[1]
    counts = likelihood.counts
    steps = np.minimum(0.3 / np.sqrt(counts)[:, None], np.minimum(u - boxes[0], boxes[1] - u) / 2)
    at_bound = at_bound | held
    steps = np.where(at_bound, 0, steps)
    hessian = np.zeros((*u.shape, size))
    highest = np.ones(len(u), bool)
    for i in np.flatnonzero(~held.all(0)):
        one_sided = likelihood.coordinates.kinds[i] is Kind.LINEAR
        move = steps * np.eye(size)[i] / (8 if one_sided else 1)
        up, up_derivative = likelihood(u + move)
        down, down_derivative = (values, gradients) if one_sided else likelihood(u - move)
        span = np.where(at_bound, 1, move)[:, i, None] * (1 if one_sided else 2)
        hessian[:, i] = (up_derivative - down_derivative) / span
        highest &= ~(values > np.fmin(up, down) + 1e-3 / counts)
    hessian = counts[:, None, None] * (hessian + hessian.swapaxes(1, 2)) / 2
    # At its bound a threshold errs by an exponential amount, whose rate is the score.
    score = np.where(held, 1, counts[:, None] * gradients)
    pinned = at_bound[:, :, None] | at_bound[:, None]
    hessian = np.where(pinned, np.eye(size) * score[:, None] ** 2, hessian)

    # A direction without curvature gets a huge variance, and does not spoil the others.
    usable = np.isfinite(hessian).all((1, 2))
    curvatures, axes = np.linalg.eigh(np.where(usable[:, None, None], hessian, np.eye(size)))
    covariance = (axes / np.maximum(curvatures, 1e-12)[:, None]) @ axes.swapaxes(1, 2)
    free = np.where(at_bound, 0, score)
    moving = ~(held[:, :, None] | held[:, None])
    covariance = np.where(usable[:, None, None], covariance, np.nan) * moving
    return covariance, highest, np.einsum("di,dij,dj->d", free, covariance, free) / 2
