"""The covariance of the estimated coordinates, from the curvature of the log-likelihood."""

import numpy as np

from jaxq.fitting.coordinates import Kind
from jaxq.fitting.likelihoods import Likelihood

_STEP = 0.3
"""The step of the differences, times √n. Standard errors are typically of order 1/√n or more.

A longer step averages over more kinks, and a shorter one follows the curvature more closely.
"""
_NOISE = 1e-3
"""A neighbour counts as better only if its log-likelihood is higher by more than this."""


def from_likelihood(
    likelihood: Likelihood,
    u: np.ndarray,
    values: np.ndarray,
    gradients: np.ndarray,
    boxes: np.ndarray,
    at_bound: np.ndarray,
    held: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The covariance of `u` for each data set, and two checks that `u` is a maximum.

    Returns the inverse Hessian, whether no neighbouring point has a higher likelihood, and the
    log-likelihood that a Newton step would gain. `values` and `gradients` are the objective's at
    `u`. `boxes` holds the lower and the upper bounds.

    The Hessian is a central difference of exact gradients, over a fraction of a standard error.
    That needs no second compilation, and averages over the small kinks that a threshold causes. The
    linear coordinates of the arrivals are many and smooth, so they take one shorter, one-sided
    step.
    """
    size = u.shape[1]
    counts = likelihood.counts
    steps = np.minimum(_STEP / np.sqrt(counts)[:, None], np.minimum(u - boxes[0], boxes[1] - u) / 2)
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
        highest &= ~(values > np.fmin(up, down) + _NOISE / counts)
    hessian = counts[:, None, None] * (hessian + hessian.swapaxes(1, 2)) / 2
    # A threshold on its bound has an exponentially distributed error, whose rate is the score. So
    # its variance is 1/score². Held coordinates get a placeholder, which is zeroed below.
    score = np.where(held, 1, counts[:, None] * gradients)
    pinned = at_bound[:, :, None] | at_bound[:, None]
    hessian = np.where(pinned, np.eye(size) * score[:, None] ** 2, hessian)

    # Invert by eigenvalues, so a flat direction gets a huge variance without spoiling the others.
    usable = np.isfinite(hessian).all((1, 2))
    curvatures, axes = np.linalg.eigh(np.where(usable[:, None, None], hessian, np.eye(size)))
    covariance = (axes / np.maximum(curvatures, 1e-12)[:, None]) @ axes.swapaxes(1, 2)
    free = np.where(at_bound, 0, score)
    moving = ~(held[:, :, None] | held[:, None])
    covariance = np.where(usable[:, None, None], covariance, np.nan) * moving
    return covariance, highest, np.einsum("di,dij,dj->d", free, covariance, free) / 2
