"""Run a kernel on each row of a grid, in chunks: in one traced program, or block by block.

A column holds one argument's distinct values on its first axis. Its `own` shape broadcasts against
the grid, and a column of one value is shared, so what follows from it is worked out once.
"""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.engine import footprint, placement
from jaxq.engine.compiling import compiled

SIZE_STEP = 16
"""A block holds a power of this many rows, up to this many chunks, so few sizes are compiled."""
_MANY_ROWS, _MANY_RESULTS = 1 << 11, 1 << 18
"""So many repay the program that takes longer to compile."""
_TRACING = threading.RLock()
"""Python traces on one core, so threads that want the same kernel do better to wait for it."""


class Grid(NamedTuple):
    shape: tuple[int, ...]
    owns: tuple[tuple[int, ...] | None, ...]
    """None for a shared column, which has no first axis."""

    def take(self, columns: list, rows: Any) -> list:
        """The arguments of these rows. It works on NumPy and on traced arrays."""
        owned = zip(columns, self.owns)
        return [x if own is None else x[self._place(rows, own)] for x, own in owned]

    def _place(self, rows: Any, own: tuple[int, ...]) -> Any:
        if math.prod(own) == math.prod(self.shape):
            return rows
        place, stride, own_stride = 0 * rows, 1, 1
        for length, own_length in zip(reversed(self.shape), reversed(own)):
            if own_length > 1:
                place += rows // stride % length * own_stride
            stride, own_stride = stride * length, own_stride * own_length
        return place


one_row = jax.jit(lambda kernel, arguments: kernel(arguments), static_argnums=0)


class Needs(NamedTuple):
    """Of one row."""

    scratch: int
    results: Any
    """Their shapes."""
    solving: int


def row_needs(kernel: Callable, grid: Grid, columns: list) -> Needs:
    varying = tuple(own is not None for own in grid.owns)
    forms = tuple((x.shape[varies:], x.dtype) for x, varies in zip(columns, varying))
    with _TRACING:
        return _measure(kernel, forms, varying, placement.platform(), placement.budget.value)


@functools.lru_cache(1024)
def _measure(kernel: Callable, forms: tuple, varying: tuple, *_: Any) -> Needs:
    traced = one_row.trace(kernel, [jax.ShapeDtypeStruct(*form) for form in forms])
    program = traced.jaxpr.jaxpr
    scratch = footprint.peak_bytes(program, list(varying) if any(varying) else None)
    return Needs(scratch, traced.out_info, footprint.solving(program))


def chunk(kernel: Callable, grid: Grid, columns: list, rows: Array) -> Any:
    run = functools.partial(one_row, kernel)
    if len(rows) == 1:  # without `vmap`, a loop or a branch does no more than its own row needs
        return jax.tree.map(lambda x: x[None], run(grid.take(columns, rows[0])))
    axes = [None if own is None else 0 for own in grid.owns]
    return jax.vmap(run, (axes,), axis_size=len(rows))(grid.take(columns, rows))


def in_one_program(kernel: Callable, grid: Grid, columns: list, count: Any = None) -> Any:
    """The results of every row on a first axis, or with `count` at least of the first so many."""
    total = math.prod(grid.shape)
    need, shapes, _ = row_needs(kernel, grid, columns)
    turns = -(-total // footprint.at_once(need))
    if turns == 1:
        return chunk(kernel, grid, columns, jnp.arange(total))
    blank = jax.tree.map(lambda x: jnp.zeros((total, *x.shape), x.dtype), shapes)
    length = -(-total // max(turns, 1))

    def fill(turn: Array, results: Any) -> Any:
        start = jnp.minimum(turn * length, total - length)
        new = chunk(kernel, grid, columns, start + jnp.arange(length))
        store = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(store, results, new)

    wanted = turns if count is None else -(-count // max(length, 1))
    return lax.fori_loop(0, wanted, fill, blank) if total else blank


_small_block, _large_block = (compiled(2, quick)(in_one_program) for quick in (True, False))


def in_blocks(kernel: Callable, grid: Grid, columns: list, rows: Any = None, least: int = 1) -> Any:
    """The results of `rows` as NumPy arrays, from blocks of `least` rows or more, on every core."""
    need, shapes, solving = row_needs(kernel, grid, columns)
    total = math.prod(grid.shape) if rows is None else len(rows)
    wide, size = footprint.at_once(need), least
    most = wide * SIZE_STEP if placement.on_cpu() else wide
    while size < min(total, most):
        size = min(size * SIZE_STEP, most)
    block = Grid((size,), tuple(own and (size,) for own in grid.owns))
    length = size if total <= wide else min(size, wide * -(-total // (wide * placement.threads())))
    results = jax.tree.map(lambda x: _aligned((total, *x.shape), x.dtype), shapes)
    large = total >= _MANY_ROWS or jax.tree.leaves(results)[0].size >= _MANY_RESULTS
    program = _large_block if large else _small_block

    def run(start: int, length: int = length) -> None:
        count, at = min(length, total - start), np.arange(start, start + size)
        at[count:] = start + max(count - 1, 0)
        arguments = grid.take(columns, at if rows is None else rows[at])
        with footprint.turn(solving * min(wide, size)):
            found = jax.block_until_ready(program(kernel, block, arguments, count))
        for whole, piece in zip(jax.tree.leaves(results), jax.tree.leaves(found)):
            whole[start : start + count] = np.asarray(piece)[:count]

    if total > length and size > wide:
        run(0, 0)  # compiled once, and not in each thread
    list(placement.in_threads(run, range(0, total, length)))
    return results


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """JAX takes over a buffer without a copy if it starts on a multiple of 64 bytes."""
    size = math.prod(shape) * dtype.itemsize
    if size < 1 << 16:
        return np.empty(shape, dtype)
    buffer = np.empty(size + 64, np.uint8)
    return buffer[-buffer.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
