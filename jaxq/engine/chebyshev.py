"""Chebyshev interpolation on equal panels, with an error estimate."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _angles(count: int) -> np.ndarray:
    return np.pi * (np.arange(count) + 0.5) / count


def nodes(panels: int, count: int) -> np.ndarray:
    """In [0, 1], a row for each panel."""
    return (np.arange(panels)[:, None] + (1 + np.cos(_angles(count))) / 2) / panels


def series(values: Array, axis: int) -> Array:
    """The coefficients from values at `nodes`, along one axis, for NumPy or for traced arrays."""
    xp, count = values.__array_namespace__(), values.shape[axis]
    matrix = np.cos(np.outer(np.arange(count), _angles(count))) * 2 / count
    matrix[0] /= 2
    found = xp.einsum(
        "nk,k...->n...", matrix.astype(values.real.dtype), xp.moveaxis(values, axis, 0)
    )
    return xp.moveaxis(found, 0, axis)


def error(coefficients: Array, axis: int) -> Array:
    """The size of the last two terms."""
    return abs(coefficients[(slice(None),) * axis + (slice(-2, None),)]).sum(axis)


def locate(x: Array, panels: int) -> tuple[Array, Array]:
    """The panel of an x in [0, 1], and its place there, in [-1, 1]."""
    panel = jnp.floor(jnp.nan_to_num(x * panels)).clip(0, panels - 1)
    return panel.astype(np.int32), 2 * (x * panels - panel) - 1


def total(terms: Array, place: Array, index: Any = ...) -> Array:
    """Σ terms[n][index]·Tₙ(place), by Clenshaw's recurrence."""

    def step(later: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], None]:
        return (term[index] + 2 * place * later[0] - later[1], later[0]), None

    zero = jnp.zeros_like(terms[0][index] * place)
    # Unrolled, it is one fused loop, and it is still traced only once.
    (first, second), _ = lax.scan(step, (zero, zero), terms, reverse=True, unroll=True)
    return first - place * second
