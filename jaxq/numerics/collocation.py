"""Polynomials on a panel through its left end and its Radau nodes, for Volterra equations.

Neighbouring panels share a value, so the collocation stays stable when a panel is far wider than
the kernel. A place in a panel runs from 0 to 1.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre


def product_basis(place: Any, count: int) -> Any:
    """Polynomials of the degrees below `count` at places in a panel, on a new first axis.

    Each is a product of Chebyshev's of degree 1, 2, 4, ..., which needs no recurrence.
    """
    x, terms, degrees = 2 * place - 1, 1, np.arange(count).reshape(-1, *[1] * place.ndim)
    for bit in range((count - 1).bit_length()):
        x, terms = (
            2 * x * x - 1,
            terms * place.__array_namespace__().where(degrees >> bit & 1, x, 1),
        )
    return terms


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
        return jnp.tensordot(
            product_basis(place, len(self.nodes)), lagrange_matrix(self.nodes), (0, 0)
        )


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
