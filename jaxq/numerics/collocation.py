"""Polynomials on a panel through its left end and its Radau nodes, for Volterra equations.

Neighbouring panels share a value, so the collocation stays stable when a panel is far wider than
the kernel. A place in a panel runs from 0 to 1.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxq.numerics.chebyshev import polynomials


def product_basis(place: Any, count: int) -> Any:
    """Polynomials of the degrees below `count` at places in a panel, on a new first axis.

    Each is a product Tᵢ·Tₖⱼ of two of Chebyshev's, so the recurrences have only k = √count steps.
    """
    side = math.isqrt(count - 1) + 1
    degrees = np.arange(side).reshape(-1, *[1] * place.ndim)

    def chebyshev(x: Any) -> tuple[Any, Any]:
        terms = polynomials(x, side + 1)
        return sum((degrees == n) * terms[n] for n in range(side)), terms[side]

    low, stride = chebyshev(2 * place - 1)
    return (chebyshev(stride)[0][:, None] * low).reshape(-1, *place.shape)[:count]


def lagrange_matrix(nodes: np.ndarray) -> np.ndarray:
    """Takes `product_basis` to Lagrange's polynomials through these places."""
    return np.linalg.inv(product_basis(nodes, len(nodes))).T


class Collocation(NamedTuple):
    nodes: np.ndarray
    to_series: np.ndarray
    """Takes values at the nodes to Legendre coefficients."""
    derivatives: np.ndarray
    """Takes them to the derivatives at the nodes."""

    def basis(self, place: Array) -> Array:
        """What each node's value counts for at these places, on a new last axis."""
        own = np.eye(len(self.nodes))
        slopes = (1 - own) / (self.nodes - self.nodes[:, None] + own)
        factors = ((place[..., None] - x) * a + b for x, a, b in zip(self.nodes, slopes, own))
        return functools.reduce(jnp.multiply, factors)

    def interpolate(self, values: Array, panel: Array, place: Array) -> Array:
        """From a row of values for each panel, with no array of all the terms as in `basis`."""
        weights = 1 / (self.nodes[:, None] - self.nodes + np.eye(len(self.nodes))).prod(-1)
        total = jnp.zeros_like(place)
        product = jnp.ones_like(place)
        for k, (node, weight) in enumerate(zip(self.nodes, weights)):
            total = total * (place - node) + weight * values[panel, k] * product
            product *= place - node
        return total


@functools.cache
def radau(degree: int) -> Collocation:
    x = np.append(-1, legendre.legroots([0] * (degree - 1) + [-1, 1]).real)
    x[-1] = 1
    to_series = np.linalg.inv(legendre.legvander(x, degree)).T
    return Collocation((x + 1) / 2, to_series, 2 * legendre.legval(x, legendre.legder(to_series.T)))


def gauss_to_series(points: int) -> np.ndarray:
    """Takes a Gauss panel's weighted values to its Legendre coefficients."""
    x, _ = legendre.leggauss(points)
    return legendre.legvander(x, points - 1) * (np.arange(points) + 0.5)


@functools.cache
def running_shares(points: int) -> np.ndarray:
    """Takes a Gauss panel's weighted values to its integral up to each of its nodes."""
    x, _ = legendre.leggauss(points)
    return legendre.legval(x, legendre.legint(gauss_to_series(points).T, lbnd=-1))


def last_legendre_terms(masses: Any) -> Any:
    """From a Gauss panel's weighted values: the size of its last two terms, as a mass."""
    series = gauss_to_series(masses.shape[-1])
    return abs(masses @ series[:, -2:]).sum(-1)
