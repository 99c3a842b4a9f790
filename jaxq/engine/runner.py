"""The one batch runner: compute a batch block by block, and put each block in its place.

Plain calls, `sweep` and `fit` differ only in what a block is.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tqdm.auto import tqdm

from jaxq.engine import placement


def run_blocks(
    compute: Callable[[Any], Any],
    corners: np.ndarray,
    shapes: Any,
    *,
    traced: bool,
    steps: Array | None = None,
    progress: bool = False,
    need: int = 1,
) -> Any:
    """A pytree of arrays with these `shapes`: from a traced loop, or else NumPy's, from threads.

    `corners[step, device]` is the first index of a block. `compute(corners[step])` gives the blocks
    of a step, stacked on a first axis. A traced loop may stop after so many `steps`. A block takes
    `need` bytes, which limits the threads.
    """
    if traced:

        def update(whole: Array, blocks: Array, at: Array) -> Array:
            for block, corner in zip(blocks, at):
                start = [*corner, *[0] * (whole.ndim - len(corner))]
                whole = lax.dynamic_update_slice(whole, block, start)
            return whole

        def fill(step: Array, results: Any) -> Any:
            at = jnp.asarray(corners)[step]
            return jax.tree.map(lambda whole, new: update(whole, new, at), results, compute(at))

        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return lax.fori_loop(0, len(corners) if steps is None else steps, fill, blank)

    results = jax.tree.map(lambda x: _aligned(x.shape, x.dtype), shapes)

    def store(at: np.ndarray) -> None:
        for whole, blocks in zip(jax.tree.leaves(results), jax.tree.leaves(compute(at))):
            for block, corner in zip(np.asarray(blocks), at):
                whole[tuple(map(slice, corner, corner + block.shape[: len(corner)]))] = block

    # Devices that exchange results must all take their steps in one order.
    in_order = corners.shape[1] > 1
    done = map(store, corners) if in_order else placement.in_threads(store, corners, need)
    for _ in tqdm(done, total=len(corners), unit="chunk") if progress else done:
        pass
    return results


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """JAX takes over a buffer without a copy if it starts on a multiple of 64 bytes."""
    size = math.prod(shape) * dtype.itemsize
    if size < 1 << 16:
        return np.empty(shape, dtype)
    buffer = np.empty(size + 64, np.uint8)
    return buffer[-buffer.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
