"""Dense first, careful after: each row goes on to a dearer kernel until one vouches for it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.engine import footprint, placement, rows, tables
from jaxq.engine.jacobians import Checked
from jaxq.engine.rows import Grid

_REFINED_SHARE = 8
"""One turn of a later kernel takes at most one row in this many, as few are expected to miss."""


class Stages(NamedTuple):
    """Kernels from the cheapest on. The first whose result is not `Checked` ends the list."""

    kernels: tuple[Callable, ...]
    smooth: tables.Smooth | None = None
    """If given, a large batch may be read from a table of the first kernel."""
    least_elasticity: float = 0
    """A checked value's noise would swamp a smaller relative slope, so that counts as a miss."""


def run(stages: Stages, grid: Grid, columns: list, known: bool) -> Any:
    """The results of every row. With `known` columns, only the kernels in use are compiled."""
    every_row = rows.in_blocks if known else rows.in_one_program
    calls = [(kernel, grid, columns) for kernel in stages.kernels]
    if stages.smooth and (reader := tables.reader(stages.smooth, every_row, *calls[0])):
        calls.insert(0, reader)
    return _in_turn(calls, every_row, _refine_known if known else _refine)


def over_rows(calls: list[tuple[Any, list[np.ndarray]]]) -> Any:
    """Stages that each have arrays of their own, with one row for each element.

    On a CPU one program then serves any number of rows.
    """
    shape, least = calls[0][1][0].shape[:1], rows.SIZE_STEP if placement.on_cpu() else 1
    with placement.target(placement.platform()):
        grids = [(kernel, Grid(shape, (shape,) * len(x)), x) for kernel, x in calls]
        steps = (functools.partial(x, least=least) for x in (rows.in_blocks, _refine_known))
        return _in_turn(grids, *steps)


def _in_turn(calls: list[tuple], every_row: Callable, refine: Callable) -> Any:
    found = every_row(*calls[0])
    for call in calls[1:]:
        found = refine(found, *call) if isinstance(found, Checked) else found
    return found.values if isinstance(found, Checked) else found


def _missed(found: Checked) -> Any:
    return ~found.accurate.all(tuple(range(1, found.accurate.ndim)))


def _merge(xp: Any, old: Checked, new: Any) -> Checked:
    """A point that was accurate keeps its value, so it does not depend on the others in its row."""
    new = new if isinstance(new, Checked) else Checked(new, xp.ones_like(old.accurate))

    def keep(x: Any, y: Any) -> Any:
        shape = old.accurate.shape
        return xp.where(old.accurate.reshape(shape + (1,) * (x.ndim - len(shape))), x, y)

    return jax.tree.map(keep, old, new)


def _refine_known(
    found: Checked, kernel: Callable, grid: Grid, columns: list, least: int = 1
) -> Checked:
    at = np.flatnonzero(_missed(found))
    if at.size:
        new = rows.in_blocks(kernel, grid, columns, at, least)
        merged = _merge(np, jax.tree.map(lambda x: x[at], found), new)
        for whole, piece in zip(jax.tree.leaves(found), jax.tree.leaves(merged)):
            whole[at] = piece
    return found


def _refine(found: Checked, kernel: Callable, grid: Grid, columns: list) -> Checked:
    missed = _missed(found)
    if not missed.size:
        return found
    need = rows.row_needs(kernel, grid, columns).scratch
    length = min(footprint.at_once(need), -(-len(missed) // _REFINED_SHARE))
    if placement.on_cpu():
        (order,) = jnp.nonzero(missed, size=len(missed))
    else:
        order = jnp.argsort(~missed)  # fewer launches, but slow on a CPU
    count = missed.sum()

    def improve(turn: Array, found: Checked) -> Checked:
        at = order[jnp.minimum(turn * length + jnp.arange(length), count - 1)]
        new = rows.chunk(kernel, grid, columns, at)
        merged = _merge(jnp, jax.tree.map(lambda x: x[at], found), new)
        return jax.tree.map(lambda whole, piece: whole.at[at].set(piece), found, merged)

    return lax.fori_loop(0, (count + length - 1) // length, improve, found)
