"""`sweep`: run any function of a batched model in blocks, on every core and device.

A block is a rectangular piece of the batch. All blocks have one shape, so the function is compiled
once. Unlike a kernel of `over_batch`, the function receives a model that still has batch axes.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxq.core import Model, declarations, ranges
from jaxq.core.types import PyTree
from jaxq.engine import batching, footprint, placement
from jaxq.engine.compiling import compiled
from jaxq.engine.jacobians import WithJacobian, differentiable, split_shape
from jaxq.engine.runner import run_blocks
from jaxq.engine.sharding import Split

M = TypeVar("M", bound=Model)
_CPU_BLOCK = 1 << 17
"""The most elements in a default block on a CPU. Larger blocks spend less on the overhead of calls,
and smaller ones make better use of the cache."""
_PROGRESS_STEPS = 32
"""With a progress bar, each thread or device gets about this many blocks, so that the bar moves."""


class _Plan(NamedTuple):
    """The static settings of one sweep."""

    block: tuple[int, ...]
    mesh: Mesh | None
    progress: bool
    closed_over: bool
    """Whether fn closes over traced values. The loop must then be traced too, and JAX must
    differentiate it directly, because the custom rule covers only the model's leaves."""
    solving: int
    """The size of a block's largest LAPACK call: see `footprint.solving`."""
    need: int
    """The bytes of scratch memory that a block takes."""


@dataclasses.dataclass(frozen=True)
class _OnLeaves:
    """`fn` on flat leaves, with the batch axes of each result moved to the front."""

    fn: Callable
    structure: Any
    offsets: tuple[int, ...] = ()
    """The axis at which the batch axes begin in each result of `fn`."""
    rank: int = 0
    """The number of batch axes."""

    def __call__(self, leaves: list[Array]) -> PyTree:
        results = _call(self.fn, self.structure, leaves)
        return self.move(results, to_front=True)

    def move(self, results: PyTree, to_front: bool) -> PyTree:
        """Move the batch axes of each result to the front, or back to where `fn` put them."""
        arrays, structure = jax.tree.flatten(results)
        for index, offset in enumerate(self.offsets):
            axes = range(offset, offset + self.rank), range(self.rank)
            if offset:
                arrays[index] = jnp.moveaxis(arrays[index], *(axes if to_front else axes[::-1]))
        return jax.tree.unflatten(structure, arrays)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _call(fn: Callable, structure: Any, leaves: list[Array]) -> PyTree:
    return fn(jax.tree.unflatten(structure, leaves))


def _block_shape(batch: tuple[int, ...], most: int) -> tuple[int, ...]:
    """The shape of a block of at most `most` elements. It fills the trailing axes first.

    A block is still a grid, so a parameter that is broadcast along an axis stays unexpanded.
    """
    block = []
    for length in reversed(batch):
        pieces = -(-length // max(most, 1))
        block.append(-(-length // pieces))
        most //= block[-1]
    return tuple(reversed(block))


def _corners(batch: tuple[int, ...], block: tuple[int, ...], n_devices: int) -> np.ndarray:
    """The index at which each block starts, with shape (steps, devices, batch axes).

    The last block on an axis starts early and overlaps its neighbour, so that it has the full size.
    The very last block is repeated until every device has one in the final step.
    """
    axes = [np.arange(0, n, size).clip(max=n - size) for n, size in zip(batch, block)]
    corners = np.array(list(itertools.product(*axes)))
    corners = np.pad(corners, ((0, -len(corners) % n_devices), (0, 0)), "edge")
    return corners.reshape(-1, n_devices, len(batch))


def _cut_block(x: Array, ndim: int, starts: Any, block: tuple[int, ...]) -> Array:
    """The part of x that the block at `starts` needs. Broadcast axes keep their length of 1."""
    own, event = split_shape(x, ndim)
    axes = range(len(block) - len(own), len(block))
    corner = [starts[axis] * (length > 1) for axis, length in zip(axes, own)]
    sizes = [min(block[axis], length) for axis, length in zip(axes, own)]
    return lax.dynamic_slice(x, corner + [0] * ndim, [*sizes, *event]) if own else x


@compiled(static=4)
def _step(
    kernel: Callable,
    block: tuple[int, ...],
    mesh: Mesh | None,
    ndims: tuple[int, ...],
    leaves: list[Array],
    corners: Array,
) -> PyTree:
    """The results of one block for each device, on a new first axis."""

    def one_block(leaves: list[Array], corner: Array) -> PyTree:
        pieces = [_cut_block(x, ndim, corner[0], block) for x, ndim in zip(leaves, ndims)]
        return jax.tree.map(lambda x: x[None], kernel(pieces))

    if mesh is None:
        return one_block(leaves, corners)
    each = PartitionSpec("blocks")
    whole = PartitionSpec()
    specs: dict[str, Any] = {"in_specs": (whole, each), "out_specs": each}
    sharded = jax.shard_map(one_block, mesh=mesh, **specs, check_vma=False)
    return lax.with_sharding_constraint(sharded(leaves, corners), NamedSharding(mesh, whole))


def _run(kernel: Callable, plan: _Plan, ndims: tuple[int, ...], leaves: list[Array]) -> PyTree:
    """Run the kernel on every block, and assemble the results with the batch's axes first."""
    batch = np.broadcast_shapes(*(split_shape(x, ndim)[0] for x, ndim in zip(leaves, ndims)))
    corners = _corners(batch, plan.block, plan.mesh.size if plan.mesh else 1)
    traced = plan.closed_over or not placement.runs_now(leaves)
    everywhere = NamedSharding(plan.mesh, PartitionSpec()) if plan.mesh else None
    if not traced:
        leaves = [_replicate(x, everywhere) for x in leaves]

    def compute(at: np.ndarray) -> PyTree:
        with footprint.turn(plan.solving):
            return jax.block_until_ready(_step(kernel, plan.block, plan.mesh, ndims, leaves, at))

    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(batch + x.shape[1 + len(batch) :], x.dtype),
        jax.eval_shape(compute, corners[0]),
    )
    results = run_blocks(
        compute, corners, shapes, traced=traced, progress=plan.progress, need=plan.need
    )
    return results if traced else jax.tree.map(lambda x: _replicate(x, everywhere), results)


def _replicate(x: Array, sharding: NamedSharding | None) -> Array:
    """Put a whole copy of x on every device of `sharding`, even on those of other processes."""
    is_local = getattr(x, "is_fully_addressable", True)
    if not sharding or sharding.is_fully_addressable or not is_local:
        return jax.device_put(x, sharding)
    host = np.asarray(x)
    return jax.make_array_from_callback(x.shape, sharding, lambda index: host[index])


_differentiable = differentiable(
    _run, lambda kernel, _, active, ndims, __: WithJacobian(kernel, active, ndims)
)


def _trace(fn: Callable, model: Model, block: tuple[int, ...]) -> Any:
    """The jaxpr of `fn` for one block of the model."""
    leaves, structure = jax.tree.flatten(model)

    def piece(x: Array, ndim: int) -> jax.ShapeDtypeStruct:
        own, event = split_shape(x, ndim)
        lengths = [size if length > 1 else 1 for size, length in zip(block[::-1], own[::-1])]
        return jax.ShapeDtypeStruct((*lengths[::-1], *event), x.dtype)

    pieces = [piece(x, leaf.ndim) for x, leaf in zip(leaves, declarations(model))]
    try:
        return jax.make_jaxpr(lambda x: _call(fn, structure, x))(pieces)
    except (TypeError, ValueError) as error:
        error.add_note(
            "sweep gives fn one block of the batch: put what varies with it in the model"
        )
        raise


def _batch_offsets(fn: Callable, model: Model, block: tuple[int, ...]) -> tuple[int, ...]:
    """The axis at which the batch axes begin in each of fn's results. Raises if one lacks them."""

    def places(block: tuple[int, ...]) -> list[tuple[tuple[int, ...], set[int]]]:
        """The shape of each result, and every offset at which the block's shape occurs in it."""
        shapes = [x.shape for x in _trace(fn, model, block).out_avals]
        return [(x, {i for i in range(len(x)) if x[i : i + len(block)] == block}) for x in shapes]

    found = places(block)
    if any(shape != block and (len(at) > 1 or math.prod(block) <= 64) for shape, at in found):
        # Another axis may have the block's length by chance. That is likely if the shape matches
        # twice or the block is small. Trace a larger block, and keep the offsets that still match.
        other = tuple(size + (length > 1) for size, length in zip(block, model.batch_shape))
        found = [(shape, at & follows) for (shape, at), (_, follows) in zip(found, places(other))]
    for shape, at in found:
        if not at:
            raise ValueError(
                f"sweep: each result of fn must have the batch's axes, but a block of shape "
                f"{block} gave shape {shape}; take sums and means outside sweep"
            )
    return tuple(min(at) for _, at in found)


def _default_block(fn: Callable, model: Model, steps: int) -> tuple[int, ...]:
    """A block shape that cuts the batch into about `steps` blocks or more, and fits in memory.

    The block shrinks until it fits a thread's share of the budget, or until shrinking stops
    helping.
    """
    most = -(-math.prod(model.batch_shape) // steps)
    most = min(most, _CPU_BLOCK) if placement.on_cpu() else most
    before = math.inf
    while True:
        block = _block_shape(model.batch_shape, most)
        need = footprint.peak_bytes(_trace(fn, model, block).jaxpr)
        if need <= footprint.room() or need >= before:
            return block
        most = math.prod(block) >> (need // footprint.room()).bit_length()
        before = need


def _in_blocks(
    fn: Callable, model: Model, most: int | None, mesh: Mesh | None = None, progress: bool = False
) -> tuple[_OnLeaves, PyTree]:
    """Plan and run a sweep in blocks of at most `most` elements, or of the default size.

    Returns the kernel and the results. Those have the batch's axes first, and the kernel's `move`
    puts them back where `fn` had them.
    """
    workers = mesh.size if mesh and mesh.size > 1 else placement.threads()
    steps = workers * (_PROGRESS_STEPS if progress else 1)
    block = _block_shape(model.batch_shape, most) if most else _default_block(fn, model, steps)
    program = _trace(fn, model, block)
    closed_over = ranges.is_traced(program.consts)
    leaves, structure = jax.tree.flatten(model)
    kernel = _OnLeaves(fn, structure, _batch_offsets(fn, model, block), len(block))
    costs = footprint.solving(program.jaxpr), footprint.peak_bytes(program.jaxpr)
    plan = _Plan(block, mesh, progress, closed_over, *costs)
    ndims = tuple(x.ndim for x in declarations(model))
    return kernel, (_run if closed_over else _differentiable)(kernel, plan, ndims, leaves)


def sweep(
    fn: Callable[[M], Any],
    model: M,
    *,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Any:
    """What `fn(model)` gives, computed in blocks of at most `chunk_size` elements.

    `fn` must treat each element of the batch on its own, and is compiled once. The blocks are
    shared among the cores of a CPU, or among `devices` (by default the model's own, or else all
    of them). If some devices belong to other processes, every process must make the same call, and
    each gets the whole result. Without `chunk_size`, a block keeps within `memory_budget`.

    Args:
        fn: a function of the model, with a result for each element of its batch.
        model: a distribution or a queue.
        chunk_size: the most elements in a block.
        devices: the devices to share the blocks among.
        progress: whether to show a progress bar.

    Returns:
        What `fn(model)` gives. If the model is sharded, so is the result.

    Examples:
        >>> times = jq.Exponential(mean=[1.0, 2.0, 3.0])
        >>> print(jq.sweep(lambda x: x.variance, times, chunk_size=2))
        [1. 4. 9.]
    """
    if not isinstance(model, Model):
        raise ValueError(f"sweep: model must be a jaxq queue or distribution, got {model!r:.80}")
    default = jax.default_device.value
    default = jax.devices(default) if default is None or isinstance(default, str) else [default]
    # The devices of a traced model are unknown, so by default it is not spread over several.
    default = default[:1] if ranges.is_traced(model) else default
    home = sorted(placement.home(model), key=lambda device: device.id)
    chosen = list((home or default) if devices is None else devices)
    if not chosen:
        raise ValueError("sweep: devices must not be empty")
    if chunk_size is not None:
        chunk_size = ranges.count("sweep", "chunk_size", chunk_size, 1)
    if math.prod(model.batch_shape) <= 1:
        return fn(model)

    typed = functools.partial(batching.strongly_typed, dtype=batching.working_dtype(model))
    flat = batching.frozen_counts(jax.tree.map(typed, model))
    leaves, structure = jax.tree.flatten(flat)
    with placement.target(placement.platform(model) if devices is None else chosen[0].platform):
        if devices is None and (split := Split.of(leaves, [x.ndim for x in declarations(flat)])):
            # The model is already sharded, so each device sweeps its own part. The list carries
            # the kernel out of the trace, to move the results' axes back afterwards.
            kernels = []

            def own_part(leaves: list[Array]) -> PyTree:
                kernel, results = _in_blocks(fn, jax.tree.unflatten(structure, leaves), chunk_size)
                kernels.append(kernel)
                return results

            results = jax.jit(functools.partial(split.run, own_part))(leaves)
            return kernels[0].move(results, to_front=False)
        # No mesh is needed if the only device is the default one and the model is not elsewhere.
        in_place = chosen == default[:1] == (home or chosen)
        mesh = None if in_place else Mesh(np.array(chosen), ("blocks",))
        kernel, results = _in_blocks(fn, flat, chunk_size, mesh, progress)
    return kernel.move(results, to_front=False)
