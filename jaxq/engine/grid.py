"""A batch as a grid of rows, and a kernel on some of those rows.

A column holds one argument's distinct values on its first axis. Its `own` shape broadcasts against
the grid, and a column of one value is shared, so what follows from it is worked out once.
"""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxq.engine import footprint, placement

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


class Needs(NamedTuple):
    """Of one row."""

    scratch: int
    results: Any
    """Their shapes."""
    solving: int


@functools.lru_cache(1024)
def _measure(kernel: Callable, forms: tuple, varying: tuple, *_: Any) -> Needs:
    traced = one_row.trace(kernel, [jax.ShapeDtypeStruct(*form) for form in forms])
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
        varying = tuple(own is not None for own in self.grid.owns)
        forms = tuple((x.shape[varies:], x.dtype) for x, varies in zip(self.columns, varying))
        with _TRACING:
            where = placement.platform(), placement.budget.value
            return _measure(self.kernel, forms, varying, *where)

    def on_rows(self, rows: Array) -> Any:
        """The results of these rows, traced, on a first axis."""
        run = functools.partial(one_row, self.kernel)
        take = self.grid.take
        if len(rows) == 1:  # without `vmap`, a loop or a branch does no more than its own row needs
            return jax.tree.map(lambda x: x[None], run(take(self.columns, rows[0])))
        axes = [None if own is None else 0 for own in self.grid.owns]
        return jax.vmap(run, (axes,), axis_size=len(rows))(take(self.columns, rows))
