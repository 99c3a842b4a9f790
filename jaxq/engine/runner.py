"""Compute a batch block by block, and write each block into its place in the results.

Plain calls, `sweep` and `fit` all use this loop. They differ only in what a block is.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tqdm.auto import tqdm

from jaxq.core.types import PyTree
from jaxq.engine import placement


def run_blocks(
    compute: Callable[[Any], PyTree],
    corners: np.ndarray,
    shapes: PyTree,
    *,
    traced: bool,
    steps: Array | None = None,
    progress: bool = False,
    need: int = 1,
) -> PyTree:
    """Assemble a pytree of arrays from the blocks that `compute` returns.

    Args:
        compute: takes `corners[step]`, and returns one block per device, stacked on a first axis.
        corners: `corners[step, device]` is the index in the results at which a block starts.
        shapes: the shape and dtype of each whole result.
        traced: whether to build a JAX loop. Otherwise the blocks run now, in threads.
        steps: how many steps a traced loop takes, if not all. The other blocks are left as zeros.
        progress: whether to show a progress bar, if the loop is not traced.
        need: the bytes of scratch memory that a block takes, which limits the number of threads.

    Returns:
        JAX arrays if `traced`, and otherwise NumPy arrays.
    """
    if traced:

        def update(whole: Array, blocks: Array, at: Array) -> Array:
            for block, corner in zip(blocks, at):
                start = [*corner, *[0] * (whole.ndim - len(corner))]
                whole = lax.dynamic_update_slice(whole, block, start)
            return whole

        def fill(step: Array, results: PyTree) -> PyTree:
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
    """Like `np.empty`, but a large array starts at a multiple of 64 bytes.

    JAX can take over a buffer with that alignment without copying it.
    """
    size = math.prod(shape) * dtype.itemsize
    if size < 1 << 16:  # Copying a small array costs too little to be worth avoiding.
        return np.empty(shape, dtype)
    buffer = np.empty(size + 64, np.uint8)
    return buffer[-buffer.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
