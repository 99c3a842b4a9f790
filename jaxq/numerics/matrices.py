"""The inverse of a small matrix, by products and updates of rank one.

LAPACK shares a matrix of 32 rows or more among threads. In a loop of many such calls on a busy
machine, each call then waits for milliseconds. These plain operations do not, and they vectorise.
An accelerator keeps its own library, which needs fewer launches.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.engine import on_cpu

_LARGEST_BLOCK = 48
"""A larger matrix is split in two, as products are then faster than elimination."""


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    """The inverse, by Gauss-Jordan elimination with no pivoting.

    It is for matrices whose diagonal carries their weight, such as the rates of a Markov chain.
    """
    if not on_cpu():
        return jnp.linalg.inv(matrix)
    size = len(matrix)
    if size > _LARGEST_BLOCK:
        half = size // 2
        corner = inverse(matrix[:half, :half])
        right = corner @ matrix[:half, half:]
        last = inverse(matrix[half:, half:] - matrix[half:, :half] @ right)
        left = -last @ (matrix[half:, :half] @ corner)
        return jnp.block([[corner - right @ left, -right @ last], [left, last]])

    def eliminate(k: Array, matrix: Array) -> Array:
        is_pivot = jnp.arange(size) == k
        row = jnp.where(is_pivot, 1, matrix[k]) / matrix[k, k]
        others = jnp.where(is_pivot[None], 0, matrix) - matrix[:, k, None] * row[None]
        return jnp.where(is_pivot[:, None], row[None], others)

    return lax.fori_loop(0, size, eliminate, matrix)


inverse.defjvps(lambda tangent, inverted, _: -inverted @ tangent @ inverted)
