"""Gauss-Legendre quadrature on panels, and integrals against an exponential of any frequency."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxq.numerics.collocation import gauss_to_series

POINTS = 16
"""The default number of nodes in a panel. It integrates polynomials up to degree 31 exactly."""


class Rule(NamedTuple):
    """Nodes and weights, one row for each panel."""

    nodes: Array
    weights: Array


@functools.cache
def nodes_and_weights(points: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Legendre rule on [-1, 1]."""
    return legendre.leggauss(points)


def between(low: Array, high: Array, points: int = POINTS) -> Rule:
    """A Gauss panel from each `low` to its `high`, with the nodes on a new last axis."""
    x, w = (jnp.asarray(v, low.dtype) for v in nodes_and_weights(points))
    half = (high - low)[..., None] / 2
    return Rule(low[..., None] + half * (1 + x), half * w)


def gauss(edges: Array, points: int = POINTS) -> Rule:
    """A Gauss panel between each pair of neighbouring `edges`, which lie on the last axis."""
    return between(edges[..., :-1], edges[..., 1:], points)


def log_gauss(edges: Array, points: int = POINTS) -> Rule:
    """Gauss panels in the variable log x, so that one panel may span several decades.

    A panel that starts at 0 is a plain Gauss panel.
    """
    low, high = edges[:-1], edges[1:]
    ratio = jnp.where(low == 0, 1, high) / jnp.where(low == 0, 1, low)
    y, w = between(jnp.zeros_like(low), jnp.log(ratio), points)
    nodes = low[:, None] * jnp.exp(y)
    plain = between(low, high, points)
    from_zero = low[:, None] == 0
    return Rule(*(jnp.where(from_zero, *pair) for pair in zip(plain, (nodes, w * nodes))))


def halved(edges: Array) -> Array:
    """`edges` with each panel split at its geometric mean, or at its middle if it starts at 0."""
    low, high = edges[:-1], edges[1:]
    middles = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / 2)
    return jnp.append(jnp.stack([edges[:-1], middles], -1).ravel(), edges[-1])


def geometric(low: Array, high: Array, panels: int) -> Array:
    """The edges of so many `panels` from `low` to `high`, evenly spaced in log x."""
    fraction = jnp.asarray(np.linspace(0, 1, panels + 1), low.dtype)
    return jnp.exp(jnp.log(low) + fraction * (jnp.log(high) - jnp.log(low)))


@functools.cache
def _end_derivatives(points: int) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of the Gauss nodes' Lagrange polynomials at -1, and those at 1.

    In each table, entry (m, j) is the m-th derivative of polynomial j, divided by the weight of
    node j.
    """
    series = gauss_to_series(points).T
    left, right = (
        np.stack([legendre.legval(end, legendre.legder(series, m)) for m in range(points)])
        for end in (-1.0, 1.0)
    )
    return left, right


def decay(nodes: Array, s: Array) -> tuple[Array, Array]:
    """The factors to use for exp(-s·x) and for 1 - exp(-s·x) at the nodes of `gauss`.

    Σ weights·f(nodes)·factors is then the integral of f against that function, for Re s >= 0. On a
    narrow panel the factors are the function's own values. Where a panel is too wide to follow the
    exponential, they integrate the polynomial that interpolates f against it exactly (Filon's
    method). A panel with a single node is a point mass.
    """
    points = nodes.shape[-1]
    direct = jnp.exp(-s * nodes)
    complement = -jnp.expm1(-s * nodes)
    if points == 1:
        return direct, complement
    x, _ = nodes_and_weights(points)
    half = (nodes[:, -1] - nodes[:, 0]) / float(x[-1] - x[0])
    middle = (nodes[:, -1] + nodes[:, 0]) / 2
    # Repeated integration by parts gives, for a polynomial p on [-1, 1], ∫ p(u)·exp(-zu) du = Σₘ
    # (p⁽ᵐ⁾(-1)·exp(z) - p⁽ᵐ⁾(1)·exp(-z))/zᵐ⁺¹.
    z = s * half
    powers = jnp.cumprod(jnp.broadcast_to(1 / z[:, None], nodes.shape), -1)
    left, right = (jnp.asarray(table, nodes.dtype) for table in _end_derivatives(points))
    exact = jnp.exp(-s * jnp.maximum(middle - half, 0))[:, None] * (powers @ left)
    exact -= jnp.exp(-s * (middle + half))[:, None] * (powers @ right)
    # That sum cancels at a small z, and the plain rule fails at a large one. The switch between
    # them is at |z| = 8 for 16 nodes.
    wide = jnp.abs(z)[:, None] > points**2 / 32
    return jnp.where(wide, exact, direct), jnp.where(wide, 1 - exact, complement)
