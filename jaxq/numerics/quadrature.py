"""Gauss-Legendre panels, and their use against an exponential of any frequency."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxq.numerics.collocation import gauss_to_series

POINTS = 16


class Rule(NamedTuple):
    """Nodes and weights, one row for each panel."""

    nodes: Array
    weights: Array


@functools.cache
def nodes_and_weights(points: int) -> tuple[np.ndarray, np.ndarray]:
    return legendre.leggauss(points)


def between(low: Array, high: Array, points: int = POINTS) -> Rule:
    x, w = (jnp.asarray(v, low.dtype) for v in nodes_and_weights(points))
    half = (high - low)[..., None] / 2
    return Rule(low[..., None] + half * (1 + x), half * w)


def gauss(edges: Array, points: int = POINTS) -> Rule:
    return between(edges[..., :-1], edges[..., 1:], points)


def log_gauss(edges: Array, points: int = POINTS) -> Rule:
    """Panels that are uniform in log x, so that one may span decades. An edge may be 0."""
    low, high = edges[:-1], edges[1:]
    ratio = jnp.where(low == 0, 1, high) / jnp.where(low == 0, 1, low)
    y, w = between(jnp.zeros_like(low), jnp.log(ratio), points)
    nodes = low[:, None] * jnp.exp(y)
    plain = between(low, high, points)
    from_zero = low[:, None] == 0
    return Rule(*(jnp.where(from_zero, *pair) for pair in zip(plain, (nodes, w * nodes))))


def halved(edges: Array) -> Array:
    low, high = edges[:-1], edges[1:]
    middles = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / 2)
    return jnp.append(jnp.stack([edges[:-1], middles], -1).ravel(), edges[-1])


def geometric(low: Array, high: Array, panels: int) -> Array:
    fraction = jnp.asarray(np.linspace(0, 1, panels + 1), low.dtype)
    return jnp.exp(jnp.log(low) + fraction * (jnp.log(high) - jnp.log(low)))


@functools.cache
def _end_derivatives(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Row m: the m-th derivative at -1 and at 1 of each Lagrange polynomial, over its weight."""
    series = gauss_to_series(points).T
    left, right = (
        np.stack([legendre.legval(end, legendre.legder(series, m)) for m in range(points)])
        for end in (-1.0, 1.0)
    )
    return left, right


def decay(nodes: Array, s: Array) -> tuple[Array, Array]:
    """What stands for exp(-s·x) and 1 - exp(-s·x) at the nodes of `gauss`, for Re s >= 0.

    Where a panel is too wide to follow the exponential, the factors integrate the panel's
    interpolating polynomial against it exactly (Filon's method). A lone node is a point mass.
    """
    points = nodes.shape[-1]
    direct = jnp.exp(-s * nodes)
    complement = -jnp.expm1(-s * nodes)
    if points == 1:
        return direct, complement
    x, _ = nodes_and_weights(points)
    half = (nodes[:, -1] - nodes[:, 0]) / float(x[-1] - x[0])
    middle = (nodes[:, -1] + nodes[:, 0]) / 2
    z = s * half
    powers = jnp.cumprod(jnp.broadcast_to(1 / z[:, None], nodes.shape), -1)
    left, right = (jnp.asarray(table, nodes.dtype) for table in _end_derivatives(points))
    exact = jnp.exp(-s * jnp.maximum(middle - half, 0))[:, None] * (powers @ left)
    exact -= jnp.exp(-s * (middle + half))[:, None] * (powers @ right)
    wide = jnp.abs(z)[:, None] > points**2 / 32
    return jnp.where(wide, exact, direct), jnp.where(wide, 1 - exact, complement)
