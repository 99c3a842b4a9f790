"""Lift a kernel, written for one model, over a broadcast batch, and differentiate it.

A kernel takes one model with no batch axes and, optionally, vectors of points such as times. The
points of one model reach it together, so it can share work among them, and what the whole batch
has in common is worked out once. The batch runs in chunks, which bounds the memory.

Kernels are only ever differentiated forwards: a chunk yields each element's own Jacobian, and
every mode of differentiation contracts that. So a kernel may loop until it converges, a branch
that `where` drops cannot poison a gradient, and reverse mode stores no intermediate value.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxq import ranges
from jaxq.model import Model

# A CPU wants a chunk that fits its cache; an accelerator wants enough work to fill its lanes.
ACCELERATOR_WIDENING = 64
DIRECTIONS_AT_ONCE = 16


class Grain(NamedTuple):
    """The most models, and the most points over all of them, that one CPU chunk holds."""

    models: int
    points: int


LIGHT = Grain(16384, 16384)
MEDIUM = Grain(256, 1024)
SERIAL = Grain(1, 16384)


def widening() -> int:
    """How much larger than on a CPU a chunk should be on the platform in use."""
    return 1 if jax.default_backend() == "cpu" else ACCELERATOR_WIDENING


@dataclasses.dataclass(frozen=True)
class _Guarded:
    """A kernel on flat arguments, with NaN for every result of an invalid model."""

    kernel: Callable
    settings: tuple
    structure: Any

    def __call__(self, leaves: list[Array], points: list[Array]) -> Any:
        model = jax.tree.unflatten(self.structure, leaves)
        valid = model._valid()
        model = model._map(lambda x, leaf: lax.stop_gradient(x) if leaf.discrete else x)
        results = self.kernel(model, *points, *self.settings)
        return jax.tree.map(lambda x: x * jnp.where(valid, 1, jnp.nan).astype(x.dtype), results)


@dataclasses.dataclass(frozen=True)
class _WithJacobian:
    """A kernel that also returns its Jacobian in each of the `active` arguments."""

    kernel: Callable
    active: tuple[int, ...]

    def __call__(self, leaves: list[Array], points: list[Array]) -> Any:
        arguments = [*leaves, *points]
        # Each result depends on its own point alone, so one direction serves a whole vector.
        sizes = [arguments[i].size if i < len(leaves) else 1 for i in self.active]
        starts = np.cumsum([0, *sizes])

        def call(*moved: Array) -> Any:
            merged = list((dict(enumerate(arguments)) | dict(zip(self.active, moved))).values())
            return self.kernel(merged[: len(leaves)], merged[len(leaves) :])

        def along(direction: Array) -> Any:
            primals = [arguments[i] for i in self.active]
            tangents = [
                (jnp.arange(x.size).reshape(x.shape) % size + start == direction).astype(x.dtype)
                for x, size, start in zip(primals, sizes, starts)
            ]
            return jax.jvp(call, primals, tangents)

        directions = jnp.arange(starts[-1])
        if len(directions) <= DIRECTIONS_AT_ONCE:
            values, slopes = jax.vmap(along, out_axes=(None, 0))(directions)
        else:
            values = self.kernel(leaves, points)
            groups = _padded_rows(len(directions), DIRECTIONS_AT_ONCE)
            slopes = lax.map(jax.vmap(lambda direction: along(direction)[1]), groups)
            slopes = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), slopes)

        def columns(start: int, size: int) -> Any:
            # An infinite moment has no slope, and must not spoil the gradient of a finite one.
            return jax.tree.map(
                lambda x, dx: jnp.moveaxis(
                    jnp.where(jnp.isinf(x), 0, dx[start : start + size]), 0, -1
                ),
                values,
                slopes,
            )

        return values, [columns(start, size) for start, size in zip(starts, sizes)]


def chunk_length(total: int, most: int) -> int:
    """The length of the fewest equal chunks, none longer than `most`, that cover `total`."""
    return -(-total // -(-total // most))


def _padded_rows(total: int, most: int) -> Array:
    length = chunk_length(total, most)
    return jnp.arange(-(-total // length) * length).reshape(-1, length)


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


def flat_position(index: Array, shape: tuple[int, ...], own: tuple[int, ...]) -> Array:
    """Where element `index` of `shape` lies in a flattened array of shape `own`."""
    if math.prod(own) == math.prod(shape):
        return index
    position, stride, own_stride = jnp.zeros_like(index), 1, 1
    for length, own_length in zip(reversed(shape), reversed(own)):
        if own_length > 1:
            position += index // stride % length * own_stride
        stride, own_stride = stride * length, own_stride * own_length
    return position


def _split(x: Array, ndim: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    return x.shape[: x.ndim - ndim], x.shape[x.ndim - ndim :]


def _run(
    kernel: Callable, grain: Grain, ndims: tuple[int, ...], leaves: list[Array], points: list[Array]
) -> Any:
    parts = [_split(x, ndim) for x, ndim in zip(leaves, ndims)]
    batch = np.broadcast_shapes(*(own for own, _ in parts))
    shape = np.broadcast_shapes(batch, *(x.shape for x in points))

    def padded(own: tuple[int, ...]) -> tuple[int, ...]:
        return (1,) * (len(shape) - len(own)) + own

    if 0 in shape:
        one = [jnp.ones(event, x.dtype) for x, (_, event) in zip(leaves, parts)]
        results = jax.eval_shape(kernel, one, [jnp.ones(1, x.dtype) for x in points])
        return jax.tree.map(
            lambda x: jnp.zeros(shape + x.shape[bool(points) :], x.dtype), results
        )

    # Axes along which the model varies come first; along the others only the points do.
    order = sorted(range(len(shape)), key=lambda axis: padded(batch)[axis] == 1)
    n_models = math.prod(batch)
    n_points = math.prod(shape) // n_models

    def point_table(x: Array) -> Array:
        x = x.reshape(padded(x.shape))
        varies = any(own > 1 and length > 1 for own, length in zip(x.shape, padded(batch)))
        full = [n if varies or length == 1 else 1 for n, length in zip(shape, padded(batch))]
        return jnp.broadcast_to(x, full).transpose(order).reshape(-1, n_points)

    tables = [point_table(x) for x in points]
    most_points = grain.points * widening()

    def one_model(index: Array) -> Any:
        def pick(x: Array, own: tuple[int, ...], event: tuple[int, ...]) -> Array:
            if math.prod(own) == 1:
                return x.reshape(event)
            return x.reshape(-1, *event)[flat_position(index, batch, own)]

        own_leaves = [pick(x, *part) for x, part in zip(leaves, parts)]
        rows = [table[0] if len(table) == 1 else table[index] for table in tables]
        if n_points <= most_points:
            return kernel(own_leaves, rows)
        return in_chunks(lambda at: kernel(own_leaves, [x[at] for x in rows]), n_points, most_points)

    bulk = 1 + sum(math.prod(event) for _, event in parts) // 32
    at_once = min(grain.models * widening() // bulk, most_points // n_points)
    if n_models == 1:
        results = jax.tree.map(lambda x: x[None], one_model(jnp.array(0)))
    elif at_once <= 1:
        results = lax.map(one_model, jnp.arange(n_models))
    else:
        results = in_chunks(jax.vmap(one_model), n_models, at_once)

    def restore(x: Array) -> Array:
        event = x.shape[1 + bool(points) :]
        x = x.reshape(*(shape[axis] for axis in order), *event)
        return x.transpose(*np.argsort(order), *range(len(shape), x.ndim))

    return jax.tree.map(restore, results)


_differentiable = jax.custom_jvp(_run, nondiff_argnums=(0, 1, 2))


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _contract_jacobian(
    kernel: Callable, grain: Grain, ndims: tuple[int, ...], primals: tuple, tangents: tuple
) -> tuple[Any, Any]:
    moves = [*tangents[0], *tangents[1]]
    move_ndims = ndims + (0,) * len(tangents[1])
    active = tuple(i for i, move in enumerate(moves) if not isinstance(move, SymbolicZero))
    rank = max([move.ndim - ndim for move, ndim in zip(moves, move_ndims)], default=0)
    grain = Grain(max(grain.models // 2, 1), grain.points // 2)
    values, jacobians = _differentiable(_WithJacobian(kernel, active), grain, ndims, *primals)

    def tangent(value: Array, *blocks: Array) -> Array:
        total = jnp.zeros_like(value)
        for i, block in zip(active, blocks):
            own, _ = _split(moves[i], move_ndims[i])
            move = moves[i].reshape(*own, *(1,) * (value.ndim - rank), block.shape[-1])
            total += (block * move).sum(-1).astype(value.dtype)
        return total

    return values, jax.tree.map(tangent, values, *jacobians)


def working_dtype(model: Model, *points: Array) -> np.dtype:
    """float32 when the parameters and points are; otherwise the default float."""
    declared = zip(jax.tree.leaves(model), model._declarations())
    dtype = jnp.result_type(float, *(x for x, leaf in declared if not leaf.discrete))
    return jnp.finfo(jnp.result_type(dtype, jnp.float32, *points) if dtype != float else dtype).dtype


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _compiled(
    kernel: Callable, settings: tuple, grain: Grain, wide: bool, model: Model, points: list[Array]
) -> Any:
    dtype = jnp.result_type(float) if wide else working_dtype(model, *points)
    leaves, structure = jax.tree.flatten(model)
    return _differentiable(
        _Guarded(kernel, settings, structure),
        grain,
        tuple(leaf.ndim for leaf in model._declarations()),
        [jnp.asarray(x, dtype) for x in leaves],
        [x.astype(jnp.result_type(dtype, 1j) if jnp.iscomplexobj(x) else dtype) for x in points],
    )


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
    owner = type(model).__name__
    if wide:
        ranges.require_float64("This computation")
    arrays = [jnp.asarray(x) if ranges.is_traced(x) else _as_array(x) for x in points.values()]
    shapes = {name: x.shape for name, x in zip(points, arrays)}
    ranges.common_shape(owner, {"the parameters": model.batch_shape} | shapes)
    return _compiled(kernel, settings, grain, wide, model, arrays)


def _as_array(x: ranges.Numeric) -> Array:
    if isinstance(x, Array):
        return x
    return jnp.asarray(float(x) if type(x) in (int, float) else np.asarray(x))
