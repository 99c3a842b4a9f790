"""A batch stored as a grid of rows without expanding its broadcast, and a kernel to run on it.

A row is one call of the kernel, and rows are numbered through the grid in C order. A column holds
one argument's values, flattened on its first axis. It has its own shape, which broadcasts against
the grid, so a value that many rows use is stored once. A column with a single value is shared: it
is not mapped over, so whatever depends only on it is computed once.
"""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxq.core.types import PyTree
from jaxq.engine import footprint, placement

_TRACING = threading.RLock()
"""Lets one thread trace at a time. Tracing holds the GIL anyway, and a thread that waits can then
find its kernel in the cache."""


class Grid(NamedTuple):
    """The shape of a batch of rows, and how each column broadcasts against it."""

    shape: tuple[int, ...]
    owns: tuple[tuple[int, ...] | None, ...]
    """Each column's shape before flattening, or None for a shared one, which has no first axis."""

    def of_block(self, size: int) -> "Grid":
        """The grid of so many rows, after `take` has gathered their columns."""
        return Grid((size,), tuple(own and (size,) for own in self.owns))

    def take(self, columns: list, rows: Any) -> list:
        """Gather each argument for the rows with these numbers, from NumPy or traced columns."""
        owned = zip(columns, self.owns)
        return [x if own is None else x[self._place(rows, own)] for x, own in owned]

    def _place(self, rows: Any, own: tuple[int, ...]) -> Any:
        """The index, in a column of shape `own`, of the value that each of these rows uses."""
        if math.prod(own) == math.prod(self.shape):
            return rows
        # Unravel the row number axis by axis, and ravel it again over the column's own axes.
        place = 0 * rows
        stride = 1
        own_stride = 1
        for length, own_length in zip(reversed(self.shape), reversed(own)):
            if own_length > 1:
                place += rows // stride % length * own_stride
            stride = stride * length
            own_stride = own_stride * own_length
        return place


one_row = jax.jit(lambda kernel, arguments: kernel(arguments), static_argnums=0)
"""Calls a kernel on one row. It is jitted so that measuring and running share one trace."""


class Needs(NamedTuple):
    """What one row of a task costs, and what it returns."""

    scratch: int
    """The bytes of intermediate values."""
    results: PyTree
    """The shape and dtype of each result."""
    solving: int
    """The size of the largest LAPACK call: see `footprint.solving`."""


@functools.lru_cache(1024)
def _measure(kernel: Callable, signature: tuple, varying: tuple, *_: object) -> Needs:
    """Trace the kernel on arguments of these shapes and dtypes, and read off a row's needs.

    The extra arguments only key the cache. They are settings that can change the kernel's program.
    """
    traced = one_row.trace(kernel, [jax.ShapeDtypeStruct(*form) for form in signature])
    program = traced.jaxpr.jaxpr
    scratch = footprint.peak_bytes(program, list(varying) if any(varying) else None)
    return Needs(scratch, traced.out_info, footprint.solving(program))


class Task(NamedTuple):
    """A kernel, and its arguments for every row of a grid."""

    kernel: Callable
    grid: Grid
    columns: list

    @property
    def size(self) -> int:
        return math.prod(self.grid.shape)

    def needs(self) -> Needs:
        """The cost and the result shapes of one row. The kernel is traced, but not run."""
        varying = tuple(own is not None for own in self.grid.owns)
        signature = tuple((x.shape[varies:], x.dtype) for x, varies in zip(self.columns, varying))
        with _TRACING:
            where = placement.platform(), placement.budget.value
            return _measure(self.kernel, signature, varying, *where)

    def on_rows(self, rows: Array) -> PyTree:
        """The results of these rows, stacked on a first axis. It is for use under a trace."""
        run = functools.partial(one_row, self.kernel)
        take = self.grid.take
        if len(rows) == 1:
            # Skip `vmap`, under which a branch would compute both of its sides.
            return jax.tree.map(lambda x: x[None], run(take(self.columns, rows[0])))
        axes = [None if own is None else 0 for own in self.grid.owns]
        return jax.vmap(run, (axes,), axis_size=len(rows))(take(self.columns, rows))
