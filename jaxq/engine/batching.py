"""Apply a kernel, which is written for one model, to a whole broadcast batch of models.

A kernel takes one model with no batch axes and, optionally, vectors of points such as times. It
gets many points of a model in one call, so that it can share work among them. The points are cut
into tiles of equal length, and one model with one tile is a row, the unit of work of the engine.

`over_batch` is the entry point. It flattens the model, lays the batch out as rows, runs them with
`stages.run`, and restores the batch's shape. `jacobians` supplies the derivatives.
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
from jaxq.core.types import PyTree
from jaxq.engine import footprint, loops, placement, stages
from jaxq.engine.compiling import compiled
from jaxq.engine.grid import Grid, Task
from jaxq.engine.jacobians import FEW_DIRECTIONS, Checked, WithJacobian, differentiable, split_shape
from jaxq.engine.sharding import Split, sharded_alike
from jaxq.engine.stages import Stages

_LONGEST_TILE = 1 << 14
"""The most points in a row. A longer tile shares more work, and a shorter one needs less memory and
leaves more rows to spread over the threads."""
_PADDED_POINTS = 1 << 10
"""Each model's points are padded to `fewest_points` only if that makes at most this many in all.
Padding saves compilations, but in a large batch it would waste too much work."""
_FEW_DIRECTIONS_WITH_POINTS = 64
"""Replaces `FEW_DIRECTIONS` for a kernel that takes points. Such a kernel is slow to compile in
reverse mode, so that mode pays off only with more parameters."""
_CPU_ROW_BYTES = 32 << 20
"""On a CPU, a row that needs more scratch memory than this is given a shorter tile. That trades
shared work for less memory traffic."""
_SHORT_TILE = 64
"""A tile of at most this many points is shortened only to keep within the memory budget."""


@dataclasses.dataclass(frozen=True)
class _Guarded:
    """Wraps a kernel to take a flat list of arrays, and to return NaN for an invalid model."""

    kernel: Callable
    settings: tuple
    structure: Any

    @own_rules()
    def __call__(self, arguments: list[Array]) -> PyTree:
        count = self.structure.num_leaves
        model = jax.tree.unflatten(self.structure, arguments[:count])
        valid = is_valid(model)
        results = self.kernel(model, *arguments[count:], *self.settings)
        factor = jnp.where(valid, 1, jnp.nan)
        nan_if_invalid = functools.partial(jax.tree.map, lambda x: x * factor.astype(x.dtype))
        if isinstance(results, Checked):
            # An invalid model counts as accurate, since no later stage could do better.
            return Checked(nan_if_invalid(results.values), results.accurate | ~valid)
        return nan_if_invalid(results)


class _Setup(NamedTuple):
    """The static settings that `_Layout` needs."""

    leaves: int
    """How many arguments are the model's. The others are points."""
    fewest_points: int
    """See `over_batch`."""


class _Layout:
    """Rearranges broadcast arguments into rows, and the rows' results back into the batch's shape.

    It uses NumPy if the arguments are known, and JAX if they are traced.
    """

    def __init__(self, setup: _Setup, ndims: tuple[int, ...], arguments: list) -> None:
        self.xp: Any = jnp if ranges.is_traced(arguments) else np
        self.leaves = arguments[: setup.leaves]
        self.points = arguments[setup.leaves :]
        self.parts = list(map(split_shape, self.leaves, ndims))
        owns = [own for own, _ in self.parts]
        self.shape = ranges.broadcast(*owns, *(x.shape for x in self.points))
        self.batch = ranges.broadcast((1,) * len(self.shape), *owns)
        # Put first the axes along which the model varies. Along the rest, only the points vary.
        self.order = sorted(range(len(self.shape)), key=lambda axis: self.batch[axis] == 1)
        self.n_models = math.prod(self.batch)
        self.n_points = math.prod(n for n, own in zip(self.shape, self.batch) if own == 1)
        self.tile = max(self.n_points, 1)
        if self.xp is np and self.points:
            # Round the tile up to a power of 2, so that few different programs are compiled.
            padded = self.n_models * setup.fewest_points <= _PADDED_POINTS
            self.tile = max(1 << (self.tile - 1).bit_length(), setup.fewest_points * padded)
        self.tile = min(self.tile, _LONGEST_TILE)

    def columns(self, kernel: Callable) -> tuple[Grid, list]:
        """The grid and its columns, with a shorter tile if a row needs too much memory."""
        whole = self._columns()
        tile = self.tile
        need = Task(kernel, *whole).needs().scratch if tile > 1 else 0
        limit = min(footprint.room(), _CPU_ROW_BYTES if placement.on_cpu() else need)
        if need <= limit or (tile <= _SHORT_TILE and need <= footprint.room()):
            return whole
        # Halve the tile as often as it would take to fit if memory were proportional to points.
        # Keep that tile if the budget demands it, or if it at least halves the memory.
        self.tile = max(tile >> (need // limit).bit_length(), 1)
        if need > footprint.room() or 2 * Task(kernel, *self._columns()).needs().scratch <= need:
            return self._columns()
        self.tile = tile
        return whole

    def _columns(self) -> tuple[Grid, list]:
        """The grid and the column of each argument, for the current length of a tile.

        The grid has the model's batch axes and a last axis over the tiles.
        """
        xp = self.xp
        rank = len(self.shape)
        tiles = -(-self.n_points // self.tile)
        split = zip(self.leaves, self.parts)
        found = [(x.reshape(-1, *event), (*own, 1)) for x, (own, event) in split]
        for x in self.points:
            if x.size <= 1:  # All rows share this point. The sum gives 0 for an empty array.
                found.append((xp.full((1, self.tile), x.sum()), ()))
                continue
            x = x.reshape((1,) * (rank - x.ndim) + x.shape)
            # Points that are the same for every model are stored once, not once per model.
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
        """Turn a result with one entry per row into the broadcast shape, without the padding."""
        if self.points:
            padded = self.n_points + -self.n_points % self.tile
            x = x.reshape(self.n_models, padded, *x.shape[2:])[:, : self.n_points]
        x = x.reshape((*(self.shape[i] for i in self.order), *x.shape[1 + bool(self.points) :]))
        rank = len(self.shape)
        return x.transpose(*map(self.order.index, range(rank)), *range(rank, x.ndim))


@compiled(static=3)
def _run_whole(kernel: Stages, setup: _Setup, ndims: tuple, arguments: list[Array]) -> PyTree:
    """Lay out and run all the rows inside one compiled program."""
    layout = _Layout(setup, ndims, arguments)
    results = stages.run(kernel, *layout.columns(kernel.kernels[0]))
    return jax.tree.map(layout.restore, results)


@compiled(static=4)
def _run_split(
    kernel: Stages, setup: _Setup, ndims: tuple, split: Split, arguments: list
) -> PyTree:
    """Run sharded arguments, with each device computing its own part of the batch."""
    return split.run(functools.partial(_run_whole, kernel, setup, ndims), arguments)


def _run(kernel: Stages, setup: _Setup, ndims: tuple[int, ...], arguments: list) -> PyTree:
    """Run the batch in the way that suits its arguments.

    Known values on one device are laid out with NumPy and run in blocks of a few padded sizes, so a
    new shape seldom compiles. Anything else runs as one program that is compiled for its shapes.
    """
    if split := Split.of(arguments, ndims):
        return _run_split(kernel, setup, ndims, split, arguments)
    is_one_row = len(arguments) == setup.leaves and all(
        x.ndim == n for x, n in zip(arguments, ndims)
    )
    if is_one_row and len(kernel.kernels) == 1:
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


def _run_folding_vmap(
    kernel: Stages, setup: _Setup, ndims: tuple, arguments: list[Array]
) -> PyTree:
    """`_run`, with a rule that turns a caller's `vmap` into one more batch axis.

    The mapped axis then shares work and keeps within the memory budget like any other.
    """
    if not ranges.is_traced(arguments):
        return _run(kernel, setup, ndims, arguments)
    run = custom_vmap(functools.partial(_run, kernel, setup, ndims))

    @run.def_vmap
    def _(size: int, in_batched: list[list[bool]], arguments: list[Array]) -> tuple:
        described = list(zip(arguments, ndims, in_batched[0]))
        rank = max(x.ndim - ndim - mapped for x, ndim, mapped in described)
        aligned = [
            x.reshape(size, *(1,) * (rank + ndim + 1 - x.ndim), *x.shape[1:]) if mapped else x
            for x, ndim, mapped in described
        ]
        results = _run_folding_vmap(kernel, setup, ndims, aligned)
        return results, jax.tree.map(lambda _: True, results)

    # This call may be inside a kernel that is being traced for reverse mode. It supplies its own
    # Jacobian, so its loops need not be reversible.
    with loops.reversing(False):
        return run(arguments)


def _with_jacobian(
    kernel: Stages, setup: _Setup, active: tuple, ndims: tuple, arguments: list
) -> Stages:
    """The stages that also compute the Jacobian with respect to each `active` argument."""
    kernels = [WithJacobian(x, active, ndims, kernel.least_elasticity) for x in kernel.kernels]
    directions = sum(math.prod(split_shape(arguments[i], ndims[i])[1]) for i in active)
    if directions > (
        FEW_DIRECTIONS if len(arguments) == setup.leaves else _FEW_DIRECTIONS_WITH_POINTS
    ):
        # Try only the first and the last stage in reverse mode. The last stage follows again in
        # forward mode, for the rows whose reverse-mode Jacobian is not finite.
        ends = kernels[:1] + kernels[1:][-1:]
        kernels = [*(dataclasses.replace(x, try_reverse=True) for x in ends), kernels[-1]]
    return Stages(tuple(kernels), kernel.shortcut)


_differentiable = differentiable(_run_folding_vmap, _with_jacobian)


@functools.lru_cache(256)
def _declarations(structure: Any) -> list[Leaf]:
    """The declaration of each leaf of a model with this tree structure."""
    return declarations(structure.unflatten(range(structure.num_leaves)))


def working_dtype(model: Model, *points: Array) -> np.dtype:
    """The dtype to compute in: float32 if the parameters are and no point is wider, else float."""
    return _dtype_of(*jax.tree.flatten(model), points)


def _dtype_of(leaves: list, structure: Any, points: Sequence) -> np.dtype:
    """`working_dtype` of a flattened model. Discrete parameters have no say in it."""
    declared = zip(leaves, _declarations(structure))
    values = [*(x for x, leaf in declared if not leaf.discrete), *points]
    kinds = (float if getattr(x, "weak_type", type(x) in (int, float)) else x.dtype for x in values)
    return _common_float(tuple(kinds), len(points), jax.enable_x64.value)


@functools.lru_cache(256)
@own_rules()
def _common_float(kinds: tuple, points: int, _: bool) -> np.dtype:
    """The real dtype, float32 or wider, that `kinds` promote to. The last `points` are of points.

    The parameters are promoted first, so that a model of Python numbers stays in the default float
    even at float32 points. The last argument is the x64 setting, and only keys the cache.
    """
    own = jnp.result_type(float, *kinds[: len(kinds) - points])
    return jnp.finfo(jnp.result_type(own, jnp.float32, *kinds[len(kinds) - points :])).dtype


def frozen_counts(model: Model) -> Model:
    """The model, with no derivative in its whole-number parameters."""
    return map_parameters(
        model, lambda x, leaf: lax.stop_gradient(x) if leaf.discrete and ranges.is_traced(x) else x
    )


def _checked_points(model: Model, points: dict[str, Numeric]) -> list:
    """The points as arrays or numbers. Raises unless they are numeric and broadcast."""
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
) -> PyTree:
    """Compute `kernel(one model, *its points, *settings)` for every element of the batch.

    Args:
        kernel: a function, or `Stages` of them. If it takes points, the first axis of each of its
            results runs over them. It keys the compilation cache, so reuse the same object.
        model: a batch of models.
        settings: hashable arguments, which are compiled in and also key the cache.
        wide: whether to compute in float64, whatever the parameters' dtype.
        fewest_points: the number of points that a small call is padded to, so that such calls
            share one program. Lower it if each point is costly.
        points: arrays that broadcast with the batch. Their names appear in errors.

    Returns:
        The kernel's results, each with the broadcast shape as its leading axes.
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
    # JAX keys its programs on these settings. Fixing them here keeps a caller's settings from
    # compiling the same program again.
    with own_rules():
        return run(plan, _Setup(len(leaves), fewest_points), ndims, arguments)


class _Nothing(Model):
    """A stand-in model, for kernels whose arguments are all points."""

    unit: Numeric = parameter()


def _without_model(_: Model, *arguments: Any) -> PyTree:
    """The kernel of `elementwise`. Its one setting holds the function and its settings."""
    *points, (function, *settings) = arguments
    return function(*points, *settings)


def elementwise(function: Callable, *settings: Any, **arrays: Numeric) -> PyTree:
    """Apply `function(*vectors, *settings)` over the broadcast of `arrays`, in float64.

    The function need only be differentiable in forward mode. The result works in every mode.
    """
    nothing = unchecked(_Nothing, unit=1.0)
    return over_batch(_without_model, nothing, (function, *settings), wide=True, **arrays)


class NotNumbers(ValueError, TypeError):
    """Text, dates or timedeltas were given where a model takes numbers."""


def _are_numbers(x: np.ndarray) -> bool:
    """Whether an array whose dtype is not one of NumPy's numeric kinds holds real numbers."""
    if x.dtype.kind == "O":
        return all(isinstance(item, numbers.Real) for item in x.flat)
    return jnp.issubdtype(x.dtype, jnp.floating)  # bfloat16 is not one of NumPy's kinds


def _as_array(x: Numeric) -> Numeric:
    if isinstance(x, Array) or type(x) in (int, float):
        return x
    return jnp.asarray(x) if ranges.is_traced(x) else np.asarray(x)


def strongly_typed(x: Numeric, dtype: np.dtype) -> Any:
    """Convert x to `dtype`, or to its complex counterpart, and drop any weak typing.

    JAX would otherwise compile one program for a Python number and another for an array.
    """
    x = _as_array(x)
    if getattr(x, "dtype", dtype).kind == "c":
        dtype = np.result_type(dtype, np.complex64)
    if not isinstance(x, Array) or not (isinstance(x, jax.core.Tracer) or x.ndim or x.committed):
        return np.asarray(x, dtype)
    return x if x.dtype == dtype and not x.weak_type else lax.convert_element_type(x, dtype)
