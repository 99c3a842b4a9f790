"""Run a plain call on an accelerator, without taking its arguments or results through the host.

The costly program is compiled for a block of rows whose number is a power of 2, so a new shape of
the batch seldom compiles it again. Three small programs, which are compiled for each shape, gather
a block's arguments, store its results, and put them in the batch's shape. The host only launches
these, and waits for none of them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxq.core.types import PyTree
from jaxq.engine import placement, stages
from jaxq.engine.compiling import compiled
from jaxq.engine.grid import Grid, Task
from jaxq.engine.layout import Layout, Setup
from jaxq.engine.stages import Stages


class _Plan(NamedTuple):
    """All that follows from the shapes of a call's arguments."""

    setup: Setup
    ndims: tuple[int, ...]
    arguments: tuple[jax.ShapeDtypeStruct, ...]
    tile: int
    rows: int
    block: Grid
    """The grid of one block."""
    stages: Stages

    def layout(self, arguments: list) -> Layout:
        layout = Layout(self.setup, self.ndims, arguments, is_padded=True)
        layout.tile = self.tile
        return layout


@functools.lru_cache(256)
def _plan(kernel: Stages, setup: Setup, ndims: tuple, forms: tuple, *_: object) -> _Plan:
    """Plan a call by tracing it. The extra arguments are settings that only key the cache."""
    found = []

    def look(*arguments: Array) -> None:
        layout = Layout(setup, ndims, list(arguments), is_padded=True)
        task = Task(kernel.kernels[0], *layout.fitted_columns(kernel.kernels[0]))
        block = task.grid.of_block(stages.accelerator_block(task))
        # The real number of rows decides on the shortcut, so that padding changes no route.
        staged = kernel if stages.takes_shortcut(kernel, task) else kernel._replace(shortcut=None)
        found.append(_Plan(setup, ndims, forms, layout.tile, task.size, block, staged))

    jax.eval_shape(look, *forms)
    return found[0]


def _rows_from(plan: _Plan, start: Array) -> Array:
    return start + jnp.arange(plan.block.shape[0])


@functools.partial(jax.jit, static_argnums=0)
def _gather(plan: _Plan, arguments: list[Array], start: Array) -> list[Array]:
    """The columns of the block that begins at this row. It is padded with the batch's last row."""
    grid, columns = plan.layout(arguments).columns()
    return grid.take(columns, jnp.minimum(_rows_from(plan, start), plan.rows - 1))


_run_block = compiled(static=2)(stages.run)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def _store(plan: _Plan, whole: PyTree | None, found: PyTree, start: Array) -> PyTree:
    """Write a block into the results of all the rows, in place. The first block has no `whole`."""
    if whole is None:
        whole = jax.tree.map(lambda x: jnp.zeros((plan.rows, *x.shape[1:]), x.dtype), found)
    rows = _rows_from(plan, start)
    return jax.tree.map(lambda x, new: x.at[rows].set(new, mode="drop"), whole, found)


@functools.partial(jax.jit, static_argnums=0)
def _restore(plan: _Plan, found: PyTree) -> PyTree:
    layout = plan.layout(list(plan.arguments))
    return jax.tree.map(lambda x: layout.restore(x[: plan.rows]), found)


def run(kernel: Stages, setup: Setup, ndims: tuple[int, ...], arguments: list) -> PyTree:
    """The results of a batch that is not empty. The arguments are known, and on one device."""
    forms = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arguments)
    plan = _plan(kernel, setup, ndims, forms, placement.platform(), placement.budget.value)
    (size,) = plan.block.shape

    def block(start: int) -> PyTree:
        count = min(size, plan.rows - start)
        return _run_block(plan.stages, plan.block, _gather(plan, arguments, start), count)

    if plan.rows <= size:
        return _restore(plan, block(0))
    # An argument that is on the host goes to the device once, and not with each block.
    arguments = [x if isinstance(x, Array) else jax.device_put(x) for x in arguments]
    whole = None
    for start in range(0, plan.rows, size):
        whole = _store(plan, whole, block(start), start)
    return _restore(plan, whole)
