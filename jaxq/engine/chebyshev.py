"""Chebyshev interpolation on equal panels, with an error estimate."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def _angles(count: int) -> np.ndarray:
    return np.pi * (np.arange(count) + 0.5) / count


def nodes(panels: int, count: int) -> np.ndarray:
    """In [0, 1], a row for each panel."""
    return (np.arange(panels)[:, None] + (1 + np.cos(_angles(count))) / 2) / panels


def series(values: Array, axis: int) -> Array:
    """The coefficients from values at `nodes`, along one axis."""
    count = values.shape[axis]
    matrix = np.cos(np.outer(np.arange(count), _angles(count))) * 2 / count
    matrix[0] /= 2
    return jnp.moveaxis(jnp.tensordot(matrix.astype(values.real.dtype), values, (1, axis)), 0, axis)


def error(coefficients: Array, axis: int) -> Array:
    """The size of the last two terms."""
    return jnp.abs(jnp.moveaxis(coefficients, axis, 0)[-2:]).sum(0)


def locate(x: Array, panels: int) -> tuple[Array, Array]:
    """The panel of an x in [0, 1], and its place there, in [-1, 1]."""
    panel = jnp.floor(jnp.nan_to_num(x * panels)).clip(0, panels - 1)
    return panel.astype(np.int32), 2 * (x * panels - panel) - 1


def total(terms: list[Array], place: Any) -> Array:
    """Σ terms[n]·Tₙ(place), by Clenshaw's recurrence."""
    last, before = functools.reduce(
        lambda b, term: (term + 2 * place * b[0] - b[1], b[0]), terms[:0:-1], (0, 0)
    )
    return terms[0] + place * last - before
