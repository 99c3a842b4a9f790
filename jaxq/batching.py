"""Lift a kernel, written for one model, over a broadcast batch.

A kernel takes one model with no batch axes and, optionally, vectors of points such as times. The
points of one model reach it together, so it can share work among them, and what the whole batch
has in common is worked out once. The batch runs in chunks, which bounds the memory. A kernel is
only ever differentiated forwards: see `jacobians`.
"""

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxq import ranges
from jaxq.compiling import compiled, runs_now
from jaxq.jacobians import differentiable, split_shape
from jaxq.model import Model

# A CPU wants a chunk that fits its cache; an accelerator wants enough work to fill its lanes.
ACCELERATOR_WIDENING = 64


class Grain(NamedTuple):
    """The most models, and the most points over all of them, that one CPU chunk holds."""

    models: int
    points: int


LIGHT = Grain(32768, 32768)
MEDIUM = Grain(256, 1024)
SERIAL = Grain(1, 16384)


def widening() -> int:
    """How much larger than on a CPU a chunk should be on the platform in use."""
    return 1 if jax.default_backend() == "cpu" else ACCELERATOR_WIDENING


def threads() -> int:
    """How many calls should run at once. XLA runs a loop of small steps on about one core."""
    if jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chunk_length(total: int, most: int) -> int:
    """The length of the fewest equal chunks, none longer than `most`, that cover `total`."""
    return -(-total // -(-total // most))


def in_chunks(function: Callable[[Array], Any], total: int, most: int) -> Any:
    """`function(indices)` over range(total), at most `most` indices at a time."""
    if total <= most:
        return function(jnp.arange(total))
    length = chunk_length(total, most)
    results = lax.map(
        lambda start: function(jnp.minimum(start + jnp.arange(length), total - 1)),
        jnp.arange(0, total, length),
    )
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:total], results)


def cut_block(x: Array, ndim: int, starts: Any, block: tuple[int, ...]) -> Array:
    """What a block of the broadcast batch needs of x. Axes of length 1 stay so."""
    own, event = split_shape(x, ndim)
    axes = range(len(block) - len(own), len(block))
    corner = [starts[axis] * (length > 1) for axis, length in zip(axes, own)]
    sizes = [min(block[axis], length) for axis, length in zip(axes, own)]
    return lax.dynamic_slice(x, corner + [0] * ndim, [*sizes, *event]) if own else x


@dataclasses.dataclass(frozen=True)
class _Guarded:
    """A kernel on flat arguments, with NaN for every result of an invalid model."""

    kernel: Callable
    settings: tuple
    structure: Any

    def __call__(self, arguments: list[Array]) -> Any:
        count = self.structure.num_leaves
        model = jax.tree.unflatten(self.structure, arguments[:count])
        valid = model._valid()
        results = self.kernel(model, *arguments[count:], *self.settings)
        return jax.tree.map(lambda x: x * jnp.where(valid, 1, jnp.nan).astype(x.dtype), results)


class _Setup(NamedTuple):
    grain: Grain
    leaves: int
    """How many arguments are the model's. The others are points."""


class _Layout(NamedTuple):
    batch: tuple[int, ...]
    """The model's batch shape, padded to the rank of `shape`."""
    shape: tuple[int, ...]
    models_at_once: int
    points_at_once: int

    @staticmethod
    def of(setup: _Setup, ndims: tuple[int, ...], arguments: list[Array]) -> "_Layout":
        owns, events = zip(*map(split_shape, arguments, ndims))
        shape = np.broadcast_shapes(*owns)
        batch = np.broadcast_shapes((1,) * len(shape), *owns[: setup.leaves])
        points = setup.grain.points * widening()
        bulk = 1 + sum(map(math.prod, events)) // 32
        fit = points * math.prod(batch) // max(math.prod(shape), 1)
        return _Layout(
            batch, shape, max(1, min(setup.grain.models * widening() // bulk, fit)), points
        )


def _flat_position(index: Array, shape: tuple[int, ...], own: tuple[int, ...]) -> Array:
    """Where element `index` of `shape` lies in a flattened array of shape `own`."""
    if math.prod(own) == math.prod(shape):
        return index
    position, stride, own_stride = jnp.zeros_like(index), 1, 1
    for length, own_length in zip(reversed(shape), reversed(own)):
        if own_length > 1:
            position += index // stride % length * own_stride
        stride, own_stride = stride * length, own_stride * own_length
    return position


@compiled(static=4)
def _run_block(
    kernel: Callable,
    setup: _Setup,
    ndims: tuple[int, ...],
    block: tuple[int, ...] | None,
    starts: Any,
    arguments: list[Array],
) -> Any:
    if block is not None:
        arguments = [cut_block(x, ndim, starts, block) for x, ndim in zip(arguments, ndims)]
    batch, shape, models_at_once, points_at_once = _Layout.of(setup, ndims, arguments)
    leaves, points = arguments[: setup.leaves], arguments[setup.leaves :]
    parts = list(map(split_shape, leaves, ndims))
    if 0 in shape:
        one = [jnp.ones(event, x.dtype) for x, (_, event) in zip(leaves, parts)]
        results = jax.eval_shape(kernel, one + [jnp.ones(1, x.dtype) for x in points])
        return jax.tree.map(lambda x: jnp.zeros(shape + x.shape[bool(points) :], x.dtype), results)

    # Axes along which the model varies come first; along the others only the points do.
    order = sorted(range(len(shape)), key=lambda axis: batch[axis] == 1)
    n_models = math.prod(batch)
    n_points = math.prod(shape) // n_models

    def point_table(x: Array) -> Array:
        x = x.reshape((1,) * (len(shape) - x.ndim) + x.shape)
        varies = any(own > 1 and length > 1 for own, length in zip(x.shape, batch))
        full = [n if varies or length == 1 else 1 for n, length in zip(shape, batch)]
        return jnp.broadcast_to(x, full).transpose(order).reshape(-1, n_points)

    tables = [point_table(x) for x in points]

    def one_model(index: Array) -> Any:
        def pick(x: Array, own: tuple[int, ...], event: tuple[int, ...]) -> Array:
            if math.prod(own) == 1:
                return x.reshape(event)
            return x.reshape(-1, *event)[_flat_position(index, batch, own)]

        own = [pick(x, *part) for x, part in zip(leaves, parts)]
        rows = [table[0] if len(table) == 1 else table[index] for table in tables]
        if n_points <= points_at_once:
            return kernel(own + rows)
        return in_chunks(lambda at: kernel(own + [x[at] for x in rows]), n_points, points_at_once)

    if n_models == 1:
        results = jax.tree.map(lambda x: x[None], one_model(jnp.array(0)))
    elif models_at_once == 1:
        results = lax.map(one_model, jnp.arange(n_models))
    else:
        results = in_chunks(jax.vmap(one_model), n_models, models_at_once)

    def restore(x: Array) -> Array:
        x = x.reshape(*(shape[axis] for axis in order), *x.shape[1 + bool(points) :])
        return x.transpose(*np.argsort(order), *range(len(shape), x.ndim))

    return jax.tree.map(restore, results)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _join(axis: int, total: int, pieces: list) -> Any:
    """The last piece ends at the end, and may overlap the one before."""

    def join(*x: Array) -> Array:
        overlap = len(x) * x[0].shape[axis] - total
        return jnp.concatenate([*x[:-1], lax.slice_in_dim(x[-1], overlap, None, axis=axis)], axis)

    return jax.tree.map(join, *pieces)


def _run(kernel: Callable, setup: _Setup, ndims: tuple[int, ...], arguments: list[Array]) -> Any:
    batch, shape, models_at_once, points_at_once = _Layout.of(setup, ndims, arguments)
    by_model = math.prod(batch) // max(8 * models_at_once, 32)
    pieces = min(threads(), max(by_model, math.prod(shape) // (4 * points_at_once)))
    if pieces < 2 or not runs_now(arguments):
        return _run_block(kernel, setup, ndims, None, None, arguments)
    axis = int(np.argmax(batch if by_model > 1 else shape))
    length = -(-shape[axis] // pieces)
    block = (*shape[:axis], length, *shape[axis + 1 :])
    corners = [np.eye(len(shape), dtype=int)[axis] * at for at in range(0, shape[axis], length)]

    def run(starts: np.ndarray) -> Any:
        return jax.block_until_ready(_run_block(kernel, setup, ndims, block, starts, arguments))

    _run_block.outermost.trace(
        kernel, setup, ndims, block, corners[0], arguments
    )  # once, not in each thread
    with ThreadPoolExecutor(pieces) as pool:
        return _join(axis, shape[axis], list(pool.map(run, corners)))


def _run_folding_vmap(
    kernel: Callable, setup: _Setup, ndims: tuple[int, ...], arguments: list[Array]
) -> Any:
    """A caller's `vmap` becomes one more batch axis, so it shares work and is chunked too."""
    if not ranges.is_traced(arguments):
        return _run(kernel, setup, ndims, arguments)
    run = custom_vmap(functools.partial(_run, kernel, setup, ndims))

    @run.def_vmap
    def _(size: int, in_batched: list[list[bool]], arguments: list[Array]) -> tuple[Any, Any]:
        described = list(zip(arguments, ndims, in_batched[0]))
        rank = max(x.ndim - ndim - mapped for x, ndim, mapped in described)
        aligned = [
            x.reshape(size, *(1,) * (rank + ndim + 1 - x.ndim), *x.shape[1:]) if mapped else x
            for x, ndim, mapped in described
        ]
        results = _run_folding_vmap(kernel, setup, ndims, aligned)
        return results, jax.tree.map(lambda _: True, results)

    return run(arguments)


_differentiable = differentiable(_run_folding_vmap)


def working_dtype(model: Model, *points: Array) -> np.dtype:
    """float32 when the parameters are, and no point is wider; otherwise the default float."""
    declared = zip(jax.tree.leaves(model), model._declarations())
    dtype = jnp.result_type(float, *(x for x, leaf in declared if not leaf.discrete))
    return jnp.finfo(jnp.result_type(dtype, jnp.float32, *points)).dtype


def frozen_counts(model: Model) -> Model:
    """The model, with no derivative in its whole-number parameters."""
    if not ranges.is_traced(model):
        return model
    return model._map(lambda x, leaf: lax.stop_gradient(x) if leaf.discrete else x)


def over_batch(
    kernel: Callable,
    model: Model,
    *,
    settings: tuple = (),
    grain: Grain = LIGHT,
    wide: bool = False,
    **points: ranges.Numeric,
) -> Any:
    """`kernel(one model, *its points, *settings)` for every element of the batch.

    With points, the kernel's results run over them on their first axis. `wide` asks for float64
    whatever the parameters' dtype. `kernel` and `settings` key the compilation cache.
    """
    if wide:
        ranges.require_float64("Transform inversion")
    arrays = [_as_array(x) for x in points.values()]
    shapes = {name: np.shape(x) for name, x in zip(points, arrays)}
    ranges.common_shape(type(model).__name__, {"the parameters": model.batch_shape} | shapes)
    dtype = np.dtype(float) if wide else working_dtype(model, *arrays)
    leaves, structure = jax.tree.flatten(frozen_counts(model))
    ndims = (*(leaf.ndim for leaf in model._declarations()), *(0 for _ in arrays))
    arguments = [strongly_typed(_as_array(x), dtype) for x in leaves + arrays]
    run = _differentiable if ranges.is_traced(arguments) else _run
    return run(_Guarded(kernel, settings, structure), _Setup(grain, len(leaves)), ndims, arguments)


def _as_array(x: ranges.Numeric) -> ranges.Numeric:
    if isinstance(x, Array) or type(x) in (int, float):
        return x
    return jnp.asarray(x) if ranges.is_traced(x) else np.asarray(x)


def strongly_typed(x: ranges.Numeric, dtype: np.dtype) -> Array:
    """One type for Python numbers and for arrays, so that both use one compiled program."""
    if jnp.iscomplexobj(x):
        dtype = jnp.result_type(dtype, 1j)
    if not isinstance(x, Array) or (x.ndim == 0 and not ranges.is_traced(x)):
        with jax.ensure_compile_time_eval():
            return jax.device_put(np.asarray(x, dtype))
    return x if x.dtype == dtype and not x.weak_type else lax.convert_element_type(x, dtype)
