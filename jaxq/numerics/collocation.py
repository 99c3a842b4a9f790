"""Polynomials on one panel, for solving Volterra equations by collocation.

The nodes of a panel are its left end and its Radau nodes, which include its right end. Neighbouring
panels therefore share a value, and the collocation stays stable even when a panel is far wider than
the equation's kernel. A "place" is a position in a panel, scaled to [0, 1].

The last functions work on a panel of Gauss-Legendre quadrature. Their "weighted values" are the
values of an integrand at the nodes, times the quadrature weights.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxq.core import Numeric
from jaxq.numerics.chebyshev import polynomials


def product_basis(place: Numeric, count: int) -> Numeric:
    """A polynomial of each degree below `count`, at these places, on a new first axis.

    With k = ⌈√count⌉, the polynomial of degree kj + i is the product Tᵢ·Tₖⱼ of two Chebyshev
    polynomials. As Tₖⱼ(x) = Tⱼ(Tₖ(x)), two recurrences of k steps give them all.
    """
    side = math.isqrt(count - 1) + 1
    degrees = np.arange(side).reshape(-1, *[1] * place.ndim)

    def chebyshev(x: Numeric) -> tuple[Numeric, Numeric]:
        """T₀(x) to Tₖ₋₁(x) stacked on a new first axis, and Tₖ(x)."""
        terms = polynomials(x, side + 1)
        return sum((degrees == n) * terms[n] for n in range(side)), terms[side]

    low, stride = chebyshev(2 * place - 1)
    return (chebyshev(stride)[0][:, None] * low).reshape(-1, *place.shape)[:count]


def lagrange_matrix(nodes: np.ndarray) -> np.ndarray:
    """The matrix whose column j is the Lagrange polynomial of node j, in `product_basis`."""
    return np.linalg.inv(product_basis(nodes, len(nodes))).T


class Collocation(NamedTuple):
    """The nodes of a panel, and the matrices that act on a row of values at those nodes."""

    nodes: np.ndarray
    to_series: np.ndarray
    """`values @ to_series` are the Legendre coefficients of the interpolating polynomial."""
    derivatives: np.ndarray
    """`values @ derivatives` are its derivatives at the nodes, with respect to the place."""

    def basis(self, place: Array) -> Array:
        """The Lagrange polynomial of each node at these places, on a new last axis."""
        # Node m gives polynomial j the factor (place - xₘ)/(xⱼ - xₘ), or 1 if m = j.
        eye = np.eye(len(self.nodes))
        slopes = (1 - eye) / (self.nodes - self.nodes[:, None] + eye)
        factors = ((place[..., None] - x) * a + b for x, a, b in zip(self.nodes, slopes, eye))
        return functools.reduce(jnp.multiply, factors)

    def interpolate(self, values: Array, panel: Array, place: Array) -> Array:
        """The interpolant at each `place` of each `panel`. `values` has a row for each panel.

        The Lagrange terms are added one at a time, so no array holds them all, as one does in
        `basis`.
        """
        weights = 1 / (self.nodes[:, None] - self.nodes + np.eye(len(self.nodes))).prod(-1)
        total = jnp.zeros_like(place)
        product = jnp.ones_like(place)
        for k, (node, weight) in enumerate(zip(self.nodes, weights)):
            total = total * (place - node) + weight * values[panel, k] * product
            product *= place - node
        return total


@functools.cache
def radau(degree: int) -> Collocation:
    """The collocation of this degree, whose nodes are 0 and the `degree` Radau nodes in (0, 1]."""
    # On [-1, 1], the Radau nodes are the roots of Pₙ - Pₙ₋₁ for n = degree. The last is exactly 1.
    x = np.append(-1, legendre.legroots([0] * (degree - 1) + [-1, 1]).real)
    x[-1] = 1
    to_series = np.linalg.inv(legendre.legvander(x, degree)).T
    return Collocation((x + 1) / 2, to_series, 2 * legendre.legval(x, legendre.legder(to_series.T)))


def gauss_to_series(points: int) -> np.ndarray:
    """The matrix that takes a row of weighted values on [-1, 1] to Legendre coefficients."""
    x, _ = legendre.leggauss(points)
    return legendre.legvander(x, points - 1) * (np.arange(points) + 0.5)


@functools.cache
def running_shares(points: int) -> np.ndarray:
    """The matrix that takes a row of weighted values to the integral up to each node."""
    x, _ = legendre.leggauss(points)
    return legendre.legval(x, legendre.legint(gauss_to_series(points).T, lbnd=-1))


def last_legendre_terms(masses: Numeric) -> Numeric:
    """An estimate of what a Gauss panel fails to resolve, from its weighted values `masses`.

    It is the summed size of the integrand's last two Legendre coefficients, times half the panel's
    width, so it has the units of the integral.
    """
    series = gauss_to_series(masses.shape[-1])
    return abs(masses @ series[:, -2:]).sum(-1)
