"""Run a cheap kernel on every row of a batch, and costlier ones only on the rows that need them.

A row misses when its kernel reports, through `Checked`, that a result does not meet the tolerance.
It then goes on to the next kernel, or stage. A chunk is the rows that are vectorised together, and
a block is the rows of one call of a compiled program, which loops over their chunks.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core.types import PyTree
from jaxq.engine import footprint, placement
from jaxq.engine.compiling import Effort, compiled
from jaxq.engine.grid import Grid, Task
from jaxq.engine.jacobians import Checked
from jaxq.engine.runner import run_blocks

_REFINED_SHARE = 8
"""Under a trace, a later stage takes at most 1/8 of the rows per iteration. Few rows are expected
to miss, and an iteration costs the same however many of its rows are padding."""
_SIZE_STEP = 16
"""On a CPU a block has 1, 16, 256, ... rows, and at most 16 chunks. A larger step would mean fewer
programs to compile, but more padding."""
_WIDEST_BLOCK = 1 << 20
"""The most rows in a block on an accelerator. More would only lengthen the padding."""
_BLOCK_SHARE = 4
"""The arguments and the results of such a block may take one part in this many of the budget."""
_MANY_ROWS = 1 << 11
"""From this many rows on, full XLA optimisation saves more time than it takes to compile."""
_MANY_RESULTS = 1 << 18
"""Full optimisation also pays off for fewer rows, if the first result has this many values."""
_ROUGH_SPEED = 10
"""A rough kernel is about this many times as fast as the one after it."""
_TINY_ROW_BYTES = 32 << 10
"""A single row with this little scratch memory runs in less time than the overhead of a call,
however it is compiled. It therefore gets the least optimisation."""


class Shortcut(Hashable, Protocol):
    """A cheaper way to the results of a large batch, which is tried before all the kernels."""

    def pays(self, task: Task, rival_speed: float) -> bool:
        """Whether it is quicker than a kernel that is `rival_speed` times as fast as the task's."""

    def task_for(self, task: Task) -> Task:
        """A task that gives the results of this one, `Checked`."""


class Stages(NamedTuple):
    """Kernels to try in order, cheapest first. One whose result is not `Checked` is final."""

    kernels: tuple[Callable, ...]
    shortcut: Shortcut | None = None
    least_elasticity: float = 0
    """A nonzero elasticity |∂log f/∂log x| below this counts as a miss. The error that is allowed
    in the value f would swamp so small a derivative."""
    rough: int = 0
    """So many of the first kernels are too noisy for the shortcut, which gets the one after
    them."""


def takes_shortcut(stages: Stages, task: Task) -> bool:
    """Whether the stages' shortcut pays for the rows of this task."""
    return bool(stages.shortcut and stages.shortcut.pays(task, _ROUGH_SPEED if stages.rough else 1))


def run(stages: Stages, grid: Grid, columns: list, count: Array | None = None) -> PyTree:
    """The results of every row, for NumPy columns or traced ones.

    With traced ones, `count` may say that the rows from that one on are only padding.
    """
    tasks = [Task(kernel, grid, columns) for kernel in stages.kernels]
    if stages.shortcut and takes_shortcut(stages, tasks[0]):
        tasks.insert(0, stages.shortcut.task_for(tasks[stages.rough]))
    if count is None:
        found = every_row(tasks)
    else:
        found = _in_one_program([x[:2] for x in tasks], [x.columns for x in tasks], count)
    return found.values if isinstance(found, Checked) else found


def every_row(tasks: Sequence[Task], row_by_row: bool = False) -> PyTree:
    """The results of the first task, with the rows that miss recomputed by the later tasks.

    With NumPy columns on a CPU, a later kernel is compiled only if some row needs it. There
    `row_by_row` runs the first task one row per call, so that one program serves any number of
    costly rows. An accelerator gets all the stages as one program, so that the data stay on the
    device.
    """
    if not all(isinstance(x, np.ndarray | np.generic) for x in tasks[0].columns):
        return _in_one_program([x[:2] for x in tasks], [x.columns for x in tasks])
    if not placement.on_cpu():
        return _in_blocks(tasks, block=accelerator_block(tasks[0]))
    found = _in_blocks(tasks[:1], block=1 if row_by_row else None)
    for task in tasks[1:]:
        if isinstance(found, Checked) and (at := np.flatnonzero(_missed(found))).size:
            merged = _merge(np, _pick(found, at), _in_blocks([task], at))
            for whole, piece in zip(jax.tree.leaves(found), jax.tree.leaves(merged)):
                whole[at] = piece
    return found


def _pick(results: PyTree, rows: Any) -> PyTree:
    return jax.tree.map(lambda x: x[rows], results)


def _for_rows(count: int, shapes: PyTree) -> PyTree:
    """The shapes of the results of `count` rows, given those of one row."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), shapes)


def _missed(found: Checked) -> Any:
    """For each row, whether any of its results misses the tolerance."""
    return ~found.accurate.all(tuple(range(1, found.accurate.ndim)))


def _merge(xp: Any, old: Checked, new: PyTree) -> Checked:
    """Replace the inaccurate points of `old` by those of `new`. `xp` is NumPy or `jax.numpy`.

    An accurate point keeps its value, so that value does not depend on the other points in its row.
    """
    new = new if isinstance(new, Checked) else Checked(new, xp.ones_like(old.accurate))

    def keep(x: Any, y: Any) -> Any:
        shape = old.accurate.shape
        return xp.where(old.accurate.reshape(shape + (1,) * (x.ndim - len(shape))), x, y)

    return jax.tree.map(keep, old, new)


def _in_one_program(
    kernels_and_grids: Sequence[tuple], columns: list, count: Array | None = None
) -> PyTree:
    """Run all the stages under one trace, looping over chunks of rows.

    Each task comes in two parts, because its kernel and grid are static under `jit` and its columns
    are traced. If `count` is given, the rows from `count` on are padding, and may be skipped.
    """
    first, *later = (
        Task(kernel, grid, own) for (kernel, grid), own in zip(kernels_and_grids, columns)
    )
    need, shapes, _ = first.needs()
    total = first.size
    if not total:
        return jax.tree.map(jnp.zeros_like, _for_rows(0, shapes))
    if (turns := -(-total // footprint.at_once(need))) == 1:
        found = first.on_rows(jnp.arange(total))
    else:
        # All chunks must have one length, so the last one starts early and overlaps its neighbour.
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
    """Recompute the rows that missed with the task's kernel, a fixed number at a time."""
    missed = _missed(found) & (count is None or jnp.arange(task.size) < count)
    length = min(footprint.at_once(task.needs().scratch), -(-task.size // _REFINED_SHARE))
    # `order` lists the rows that missed first.
    if placement.on_cpu():
        (order,) = jnp.nonzero(missed, size=task.size)
    else:
        order = jnp.argsort(~missed)  # A sort launches fewer GPU kernels, but is slow on a CPU.
    misses = missed.sum()

    def improve(turn: Array, found: Checked) -> Checked:
        # The last iteration is padded by repeating the last row that missed.
        at = order[jnp.minimum(turn * length + jnp.arange(length), misses - 1)]
        merged = _merge(jnp, _pick(found, at), task.on_rows(at))
        return jax.tree.map(lambda whole, piece: whole.at[at].set(piece), found, merged)

    return lax.fori_loop(0, (misses + length - 1) // length, improve, found)


_BLOCK_PROGRAMS = {effort: compiled(1, effort)(_in_one_program) for effort in Effort}
"""`_in_one_program`, compiled at each level of effort."""


def _effort(rows: int, results: int, need: int) -> Effort:
    """How hard to optimise a program, by the numbers of rows and results and a row's bytes."""
    if rows >= _MANY_ROWS or results >= _MANY_RESULTS:
        return Effort.FULL
    return Effort.LEAST if rows == 1 and need <= _TINY_ROW_BYTES else Effort.QUICK


def accelerator_block(task: Task) -> int:
    """The number of rows in a block on an accelerator.

    It is a power of 2, so that padding wastes at most half, and few programs are compiled. A block
    is a copy of its rows' arguments and results, so it counts against the memory budget.
    """
    results = jax.tree.leaves(task.needs().results)
    owned = zip(task.columns, task.grid.owns)
    row_bytes = sum(x.size * x.dtype.itemsize for x in results)
    row_bytes += sum(
        math.prod(x.shape[1:]) * x.dtype.itemsize for x, own in owned if own is not None
    )
    fit = max(footprint.room() // _BLOCK_SHARE // max(row_bytes, 1), 1)
    return min(1 << max(task.size - 1, 0).bit_length(), 1 << fit.bit_length() - 1, _WIDEST_BLOCK)


def _block_size(total: int, chunk: int) -> tuple[int, int]:
    """The number of rows that a CPU's block is compiled for, and how many of them hold real work.

    The first takes few different values, so that programs are reused. The second may be smaller, so
    that every thread gets a block.
    """
    size = 1
    while size < min(total, chunk * _SIZE_STEP):
        size = min(size * _SIZE_STEP, chunk * _SIZE_STEP)
    per_thread = chunk * -(-total // (chunk * placement.threads()))
    return size, size if total <= chunk else min(size, per_thread)


def _in_blocks(
    tasks: Sequence[Task], rows: np.ndarray | None = None, block: int | None = None
) -> PyTree:
    """The results of `rows`, or of all rows, as NumPy arrays.

    The arguments of each block are gathered on the host and padded to a standard size. The compiled
    program therefore does not depend on the shape of the batch. `block` overrides that size.
    """
    need, shapes, solving = tasks[0].needs()
    total = tasks[0].size if rows is None else len(rows)
    chunk = footprint.at_once(need)
    size, length = (block, block) if block else _block_size(total, chunk)
    kernels_and_grids = tuple((task.kernel, task.grid.of_block(size)) for task in tasks)
    shapes = _for_rows(total, shapes)
    effort = Effort.QUICK if block else _effort(total, jax.tree.leaves(shapes)[0].size, need)

    def compute(corner: np.ndarray, length: int = length) -> PyTree:
        start = corner.item()
        count = min(length, total - start)
        at = np.arange(start, start + size)
        at[count:] = start + max(count - 1, 0)  # Pad the block by repeating its last row.
        columns = [x.grid.take(x.columns, at if rows is None else rows[at]) for x in tasks]
        with footprint.turn(solving * min(chunk, size)):
            found = _BLOCK_PROGRAMS[effort](kernels_and_grids, columns, count)
            return jax.tree.map(lambda x: np.asarray(x)[None, :count], found)

    corners = np.arange(0, total, length).reshape(-1, 1, 1)
    if len(corners) > 1 and size > chunk and placement.threads() > 1:
        # Run an empty block first, so that the threads do not each compile the same program.
        compute(corners[0], 0)
    return run_blocks(compute, corners, shapes, traced=False, need=need * min(chunk, size))
