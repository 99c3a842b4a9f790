"""Lift a kernel, written for one model, over a broadcast batch.

A kernel takes one model with no batch axes and, optionally, vectors of points such as times. The
points of one model reach it together, so it can share work among them. A model and a tile of its
points make a row. For its derivatives, see `jacobians`.
"""

import contextlib
import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxq.core import (
    Leaf,
    Model,
    Numeric,
    declarations,
    is_valid,
    map_parameters,
    own_rules,
    parameter,
    ranges,
    unchecked,
)
from jaxq.engine import footprint, loops, placement, stages
from jaxq.engine.compiling import compiled
from jaxq.engine.grid import Grid, Task
from jaxq.engine.jacobians import FEW_DIRECTIONS, Checked, WithJacobian, differentiable, split_shape
from jaxq.engine.sharding import Split, sharded_alike
from jaxq.engine.stages import Stages

_LONGEST_TILE = 1 << 14
_PADDED_POINTS = 1 << 10
"""A small call's points are padded to `fewest_points` each, up to about this many in all."""
_REVERSED_AT_POINTS = 64
"""A function of time is slow to compile for reverse mode, which takes more parameters to repay."""
_CPU_ROW_BYTES = 32 << 20


@dataclasses.dataclass(frozen=True)
class _Guarded:
    """A kernel on flat arguments, with NaN for every result of an invalid model."""

    kernel: Callable
    settings: tuple
    structure: Any

    @own_rules()
    def __call__(self, arguments: list[Array]) -> Any:
        count = self.structure.num_leaves
        model = jax.tree.unflatten(self.structure, arguments[:count])
        valid = is_valid(model)
        results = self.kernel(model, *arguments[count:], *self.settings)
        factor = jnp.where(valid, 1, jnp.nan)
        spoil = functools.partial(jax.tree.map, lambda x: x * factor.astype(x.dtype))
        if isinstance(results, Checked):
            return Checked(spoil(results.values), results.accurate | ~valid)
        return spoil(results)


class _Setup(NamedTuple):
    leaves: int
    """How many arguments are the model's. The others are points."""
    fewest_points: int


class _Layout:
    """The way from broadcast arguments to rows, and back, for NumPy or for traced arrays."""

    def __init__(self, setup: _Setup, ndims: tuple[int, ...], arguments: list) -> None:
        self.xp: Any = jnp if ranges.is_traced(arguments) else np
        self.leaves = arguments[: setup.leaves]
        self.points = arguments[setup.leaves :]
        self.parts = list(map(split_shape, self.leaves, ndims))
        owns = [own for own, _ in self.parts]
        self.shape = ranges.broadcast(*owns, *(x.shape for x in self.points))
        self.batch = ranges.broadcast((1,) * len(self.shape), *owns)
        # Axes along which the model varies come first; along the others only the points do.
        self.order = sorted(range(len(self.shape)), key=lambda axis: self.batch[axis] == 1)
        self.n_models = math.prod(self.batch)
        self.n_points = math.prod(n for n, own in zip(self.shape, self.batch) if own == 1)
        self.tile = max(self.n_points, 1)
        if self.xp is np and self.points:
            padded = self.n_models * setup.fewest_points <= _PADDED_POINTS
            self.tile = max(1 << (self.tile - 1).bit_length(), setup.fewest_points * padded)
        self.tile = min(self.tile, _LONGEST_TILE)

    def columns(self, kernel: Callable) -> tuple[Grid, list]:
        """With the tile cut down, if its points are what makes a row too large."""
        whole = self._columns()
        tile = self.tile
        need = Task(kernel, *whole).needs().scratch if tile > 1 else 0
        limit = min(footprint.room(), _CPU_ROW_BYTES if placement.on_cpu() else need)
        if need <= limit or (tile <= 64 and need <= footprint.room()):
            return whole
        self.tile = max(tile >> (need // limit).bit_length(), 1)
        if need > footprint.room() or 2 * Task(kernel, *self._columns()).needs().scratch <= need:
            return self._columns()
        self.tile = tile
        return whole

    def _columns(self) -> tuple[Grid, list]:
        xp = self.xp
        rank = len(self.shape)
        tiles = -(-self.n_points // self.tile)
        split = zip(self.leaves, self.parts)
        found = [(x.reshape(-1, *event), (*own, 1)) for x, (own, event) in split]
        for x in self.points:
            if x.size <= 1:
                found.append((xp.full((1, self.tile), x.sum()), ()))
                continue
            x = x.reshape((1,) * (rank - x.ndim) + x.shape)
            varies = any(own > 1 and length > 1 for own, length in zip(x.shape, self.batch))
            full = [n if varies or length == 1 else 1 for n, length in zip(self.shape, self.batch)]
            own = (*(self.batch if varies else ()), tiles)
            x = xp.broadcast_to(x, full).transpose(self.order)
            x = x.reshape(math.prod(own[:-1]), self.n_points)
            if self.n_points % self.tile:
                x = xp.pad(x, ((0, 0), (0, -self.n_points % self.tile)), "edge")
            found.append((x.reshape(-1, self.tile), own))
        owns = tuple(None if len(x) == 1 else own for x, own in found)
        return Grid((*self.batch, tiles), owns), [x[0] if len(x) == 1 else x for x, _ in found]

    def restore(self, x: Any) -> Any:
        if self.points:
            padded = self.n_points + -self.n_points % self.tile
            x = x.reshape(self.n_models, padded, *x.shape[2:])[:, : self.n_points]
        x = x.reshape((*(self.shape[i] for i in self.order), *x.shape[1 + bool(self.points) :]))
        rank = len(self.shape)
        return x.transpose(*map(self.order.index, range(rank)), *range(rank, x.ndim))


@compiled(static=3)
def _run_whole(kernel: Stages, setup: _Setup, ndims: tuple, arguments: list[Array]) -> Any:
    layout = _Layout(setup, ndims, arguments)
    results = stages.run(kernel, *layout.columns(kernel.kernels[0]))
    return jax.tree.map(layout.restore, results)


@compiled(static=4)
def _run_split(kernel: Stages, setup: _Setup, ndims: tuple, split: Split, arguments: list) -> Any:
    return split.run(functools.partial(_run_whole, kernel, setup, ndims), arguments)


def _run(kernel: Stages, setup: _Setup, ndims: tuple[int, ...], arguments: list) -> Any:
    if split := Split.of(arguments, ndims):
        return _run_split(kernel, setup, ndims, split, arguments)
    lone = len(arguments) == setup.leaves and all(x.ndim == n for x, n in zip(arguments, ndims))
    if lone and len(kernel.kernels) == 1:
        return _run_whole(kernel, setup, ndims, arguments)
    if not placement.runs_now(arguments):
        return sharded_alike(_run_whole(kernel, setup, ndims, arguments), arguments, ndims)
    if len(devices := placement.home(arguments)) > 1:
        return _run_whole(kernel, setup, ndims, arguments)
    device = next(iter(devices), None)
    on_device = jax.default_device(device) if device else contextlib.nullcontext()
    with placement.target(placement.platform(arguments)), on_device:
        layout = _Layout(setup, ndims, list(map(np.asarray, arguments)))
        results = stages.run(kernel, *layout.columns(kernel.kernels[0]))
    return jax.tree.map(lambda x: ranges.to_device(layout.restore(x), device), results)


def _run_folding_vmap(kernel: Stages, setup: _Setup, ndims: tuple, arguments: list[Array]) -> Any:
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

    with loops.reversing(False):  # inside another kernel too, this one brings its own Jacobian
        return run(arguments)


def _with_jacobian(
    kernel: Stages, setup: _Setup, active: tuple, ndims: tuple, arguments: list
) -> Stages:
    kernels = [WithJacobian(x, active, ndims, kernel.least_elasticity) for x in kernel.kernels]
    directions = sum(math.prod(split_shape(arguments[i], ndims[i])[1]) for i in active)
    if directions > (FEW_DIRECTIONS if len(arguments) == setup.leaves else _REVERSED_AT_POINTS):
        ends = kernels[:1] + kernels[1:][-1:]
        kernels = [*(dataclasses.replace(x, try_reverse=True) for x in ends), kernels[-1]]
    return Stages(tuple(kernels), kernel.shortcut)


_differentiable = differentiable(_run_folding_vmap, _with_jacobian)


@functools.lru_cache(256)
def _declarations(structure: Any) -> list[Leaf]:
    return declarations(structure.unflatten(range(structure.num_leaves)))


def working_dtype(model: Model, *points: Array) -> np.dtype:
    """float32 when the parameters are, and no point is wider; otherwise the default float."""
    return _dtype_of(*jax.tree.flatten(model), points)


def _dtype_of(leaves: list, structure: Any, points: Sequence) -> np.dtype:
    declared = zip(leaves, _declarations(structure))
    values = [*(x for x, leaf in declared if not leaf.discrete), *points]
    kinds = (float if getattr(x, "weak_type", type(x) in (int, float)) else x.dtype for x in values)
    return _common_float(tuple(kinds), len(points), jax.enable_x64.value)


@functools.lru_cache(256)
@own_rules()
def _common_float(kinds: tuple, points: int, _: bool) -> np.dtype:
    own = jnp.result_type(float, *kinds[: len(kinds) - points])
    return jnp.finfo(jnp.result_type(own, jnp.float32, *kinds[len(kinds) - points :])).dtype


def frozen_counts(model: Model) -> Model:
    """The model, with no derivative in its whole-number parameters."""
    return map_parameters(
        model, lambda x, leaf: lax.stop_gradient(x) if leaf.discrete and ranges.is_traced(x) else x
    )


def _checked_points(model: Model, points: dict[str, Numeric]) -> list:
    owner = type(model).__name__
    arrays = {}
    for name, given in points.items():
        ranges.refuse_missing(owner, name, given)
        x = arrays[name] = _as_array(given)
        if isinstance(x, np.ndarray) and x.dtype.kind not in "fiubc" and not _are_numbers(x):
            raise NotNumbers(
                f"{owner}: {name} must be numbers, in the model's own unit, got {given!r:.60}; "
                "divide a timedelta by that unit, as in t / np.timedelta64(1, 'm')"
            )
    if arrays:
        shapes = {name: np.shape(x) for name, x in arrays.items()}
        ranges.common_shape(owner, {"the parameters": model.batch_shape} | shapes)
    return list(arrays.values())


def points_of_each(model: Model, **point: Numeric) -> int:
    """How many points each element of the batch gets, before any padding."""
    (x,) = _checked_points(model, point)
    batch = model.batch_shape
    return math.prod(ranges.broadcast(batch, np.shape(x))) // max(math.prod(batch), 1)


def over_batch(
    kernel: Callable | Stages,
    model: Model,
    *settings: Any,
    wide: bool = False,
    fewest_points: int = 64,
    **points: Numeric,
) -> Any:
    """`kernel(one model, *its points, *settings)` for every element of the batch.

    With points, the kernel's results run over them on their first axis. `wide` asks for float64
    whatever the parameters' dtype. `kernel` and `settings` key the compilation cache. Where each
    point is costly, lower `fewest_points`, to which a small call is padded.
    """
    if wide:
        ranges.require_float64("Transform inversion")
    arrays = _checked_points(model, points)
    leaves, structure = jax.tree.flatten(model)
    dtype = np.dtype(float) if wide else _dtype_of(leaves, structure, arrays)
    if traced := ranges.is_traced(leaves + arrays):
        leaves = jax.tree.leaves(frozen_counts(model))
    ndims = (*(leaf.ndim for leaf in _declarations(structure)), *(0 for _ in arrays))
    arguments = [strongly_typed(x, dtype) for x in leaves + arrays]
    run = _differentiable if traced else _run
    plan = kernel if isinstance(kernel, Stages) else Stages((kernel,))
    plan = plan._replace(kernels=tuple(_Guarded(x, settings, structure) for x in plan.kernels))
    with own_rules():  # JAX keys its programs on these, and a caller's own would only compile anew
        return run(plan, _Setup(len(leaves), fewest_points), ndims, arguments)


class _Nothing(Model):
    """A stand-in model, for kernels whose arguments are all points."""

    unit: Numeric = parameter()


def _without_model(_: Model, *arguments: Any) -> Any:
    *points, (function, *settings) = arguments
    return function(*points, *settings)


def elementwise(function: Callable, *settings: Any, **arrays: Any) -> Any:
    """A forward-differentiable function of vectors, over the broadcast of `arrays`."""
    nothing = unchecked(_Nothing, unit=1.0)
    return over_batch(_without_model, nothing, (function, *settings), wide=True, **arrays)


class NotNumbers(ValueError, TypeError):
    """Text, dates or timedeltas were given where a model takes numbers."""


def _are_numbers(x: np.ndarray) -> bool:
    if x.dtype.kind == "O":
        return all(isinstance(item, numbers.Real) for item in x.flat)
    return jnp.issubdtype(x.dtype, jnp.floating)  # bfloat16 is not one of NumPy's kinds


def _as_array(x: Numeric) -> Numeric:
    if isinstance(x, Array) or type(x) in (int, float):
        return x
    return jnp.asarray(x) if ranges.is_traced(x) else np.asarray(x)


def strongly_typed(x: Numeric, dtype: np.dtype) -> Any:
    """One type for Python numbers and for arrays, so that both use one compiled program."""
    x = _as_array(x)
    if getattr(x, "dtype", dtype).kind == "c":
        dtype = np.result_type(dtype, np.complex64)
    if not isinstance(x, Array) or not (isinstance(x, jax.core.Tracer) or x.ndim or x.committed):
        return np.asarray(x, dtype)
    return x if x.dtype == dtype and not x.weak_type else lax.convert_element_type(x, dtype)
