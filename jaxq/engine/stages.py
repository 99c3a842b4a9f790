"""Run kernels in stages: a row goes on to the next one until its result meets the tolerance."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.engine import footprint, placement
from jaxq.engine.compiling import Effort, compiled
from jaxq.engine.grid import Grid, Task
from jaxq.engine.jacobians import Checked
from jaxq.engine.runner import run_blocks

_REFINED_SHARE = 8
"""One turn of a later kernel takes at most one row in this many, as few are expected to miss."""
_SIZE_STEP = 16
"""On a CPU a block holds a power of this many rows, up to this many chunks: few compilations."""
_WIDEST_BLOCK = 1 << 20
_MANY_ROWS = 1 << 11
_MANY_RESULTS = 1 << 18
"""So many repay the program that takes longer to compile."""
_TINY_ROW_BYTES = 32 << 10
"""A lone row this small takes less time than the call around it, however it is compiled."""


class Stages(NamedTuple):
    """Kernels from the cheapest on. The first whose result is not `Checked` ends the list."""

    kernels: tuple[Callable, ...]
    shortcut: Callable[[Task], Task | None] | None = None
    """From the first kernel's task, it may make a cheaper one that goes before it."""
    least_elasticity: float = 0
    """A checked value's noise would swamp a smaller relative derivative, so that is a miss."""


def run(stages: Stages, grid: Grid, columns: list) -> Any:
    """The results of every row, for NumPy columns or traced ones."""
    tasks = [Task(kernel, grid, columns) for kernel in stages.kernels]
    if stages.shortcut and (cheaper := stages.shortcut(tasks[0])):
        tasks.insert(0, cheaper)
    found = every_row(tasks)
    return found.values if isinstance(found, Checked) else found


def every_row(tasks: Sequence[Task], row_by_row: bool = False) -> Any:
    """The results of the first task, refined by the later ones.

    On a CPU, a later kernel is compiled only when a known row needs it, and `row_by_row` makes one
    program serve any number of costly rows. An accelerator gets all the stages as one program, so
    that the data stay on the device between them.
    """
    if not all(isinstance(x, np.ndarray | np.generic) for x in tasks[0].columns):
        return _in_one_program([x[:2] for x in tasks], [x.columns for x in tasks])
    if not placement.on_cpu():
        return _in_blocks(tasks)
    found = _in_blocks(tasks[:1], block=1 if row_by_row else None)
    for task in tasks[1:]:
        if isinstance(found, Checked) and (at := np.flatnonzero(_missed(found))).size:
            merged = _merge(np, _pick(found, at), _in_blocks([task], at))
            for whole, piece in zip(jax.tree.leaves(found), jax.tree.leaves(merged)):
                whole[at] = piece
    return found


def _pick(results: Any, rows: Any) -> Any:
    return jax.tree.map(lambda x: x[rows], results)


def _for_rows(count: int, shapes: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), shapes)


def _missed(found: Checked) -> Any:
    return ~found.accurate.all(tuple(range(1, found.accurate.ndim)))


def _merge(xp: Any, old: Checked, new: Any) -> Checked:
    """A point that was accurate keeps its value, so it does not depend on the others in its row."""
    new = new if isinstance(new, Checked) else Checked(new, xp.ones_like(old.accurate))

    def keep(x: Any, y: Any) -> Any:
        shape = old.accurate.shape
        return xp.where(old.accurate.reshape(shape + (1,) * (x.ndim - len(shape))), x, y)

    return jax.tree.map(keep, old, new)


def _in_one_program(forms: Sequence[tuple], columns: list, count: Array | None = None) -> Any:
    """Tasks, split into their kernels and grids and their columns. Only `count` rows matter."""
    first, *later = (Task(kernel, grid, own) for (kernel, grid), own in zip(forms, columns))
    need, shapes, _ = first.needs()
    total = first.size
    if not total:
        return jax.tree.map(jnp.zeros_like, _for_rows(0, shapes))
    if (turns := -(-total // footprint.at_once(need))) == 1:
        found = first.on_rows(jnp.arange(total))
    else:
        length = -(-total // turns)
        found = run_blocks(
            lambda at: _pick(first.on_rows(at[0, 0] + jnp.arange(length)), None),
            (length * np.arange(turns)).clip(max=total - length).reshape(-1, 1, 1),
            _for_rows(total, shapes),
            traced=True,
            steps=None if count is None else -(-count // length),
        )
    for task in later:
        found = _refine(found, task, count) if isinstance(found, Checked) else found
    return found


def _refine(found: Checked, task: Task, count: Array | None) -> Checked:
    missed = _missed(found) & (count is None or jnp.arange(task.size) < count)
    length = min(footprint.at_once(task.needs().scratch), -(-task.size // _REFINED_SHARE))
    if placement.on_cpu():
        (order,) = jnp.nonzero(missed, size=task.size)
    else:
        order = jnp.argsort(~missed)  # fewer launches, but slow on a CPU
    misses = missed.sum()

    def improve(turn: Array, found: Checked) -> Checked:
        at = order[jnp.minimum(turn * length + jnp.arange(length), misses - 1)]
        merged = _merge(jnp, _pick(found, at), task.on_rows(at))
        return jax.tree.map(lambda whole, piece: whole.at[at].set(piece), found, merged)

    return lax.fori_loop(0, (misses + length - 1) // length, improve, found)


_BLOCK_PROGRAMS = {effort: compiled(1, effort)(_in_one_program) for effort in Effort}


def _effort(rows: int, results: int, need: int) -> Effort:
    if rows >= _MANY_ROWS or results >= _MANY_RESULTS:
        return Effort.FULL
    return Effort.LEAST if rows == 1 and need <= _TINY_ROW_BYTES else Effort.QUICK


def _block_size(total: int, chunk: int) -> tuple[int, int]:
    """The rows that a block is compiled for, and how many of them are used."""
    if not placement.on_cpu():  # a power of 2 wastes at most half
        return (min(1 << max(total - 1, 0).bit_length(), _WIDEST_BLOCK),) * 2
    size = 1
    while size < min(total, chunk * _SIZE_STEP):
        size = min(size * _SIZE_STEP, chunk * _SIZE_STEP)
    shared_out = chunk * -(-total // (chunk * placement.threads()))
    return size, size if total <= chunk else min(size, shared_out)


def _in_blocks(
    tasks: Sequence[Task], rows: np.ndarray | None = None, block: int | None = None
) -> Any:
    """The results of `rows`, or of all, as NumPy arrays."""
    need, shapes, solving = tasks[0].needs()
    total = tasks[0].size if rows is None else len(rows)
    chunk = footprint.at_once(need)
    size, length = (block, block) if block else _block_size(total, chunk)
    grids = (Grid((size,), tuple(own and (size,) for own in x.grid.owns)) for x in tasks)
    forms = tuple((task.kernel, grid) for task, grid in zip(tasks, grids))
    shapes = _for_rows(total, shapes)
    effort = Effort.QUICK if block else _effort(total, jax.tree.leaves(shapes)[0].size, need)

    def compute(corner: np.ndarray, length: int = length) -> Any:
        start = corner.item()
        count = min(length, total - start)
        at = np.arange(start, start + size)
        at[count:] = start + max(count - 1, 0)
        columns = [x.grid.take(x.columns, at if rows is None else rows[at]) for x in tasks]
        with footprint.turn(solving * min(chunk, size)):
            found = _BLOCK_PROGRAMS[effort](forms, columns, count)
            return jax.tree.map(lambda x: np.asarray(x)[None, :count], found)

    corners = np.arange(0, total, length).reshape(-1, 1, 1)
    if len(corners) > 1 and size > chunk and placement.threads() > 1:
        compute(corners[0], 0)  # compiled once, and not in each thread
    return run_blocks(compute, corners, shapes, traced=False, need=need * min(chunk, size))
