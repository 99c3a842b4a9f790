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
from typing import Any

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
from jaxq.engine import loops, on_device, placement, stages
from jaxq.engine.compiling import compiled
from jaxq.engine.jacobians import FEW_DIRECTIONS, Checked, WithJacobian, differentiable, split_shape
from jaxq.engine.layout import Layout, Setup
from jaxq.engine.sharding import Split, sharded_alike
from jaxq.engine.stages import Stages

_FEW_DIRECTIONS_WITH_POINTS = 64
"""Replaces `FEW_DIRECTIONS` for a kernel that takes points. Such a kernel is slow to compile in
reverse mode, so that mode pays off only with more parameters."""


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


@compiled(static=3)
def _run_whole(kernel: Stages, setup: Setup, ndims: tuple, arguments: list[Array]) -> PyTree:
    """Lay out and run all the rows inside one compiled program."""
    layout = Layout(setup, ndims, arguments, is_padded=False)
    results = stages.run(kernel, *layout.fitted_columns(kernel.kernels[0]))
    return jax.tree.map(layout.restore, results)


@compiled(static=4)
def _run_split(kernel: Stages, setup: Setup, ndims: tuple, split: Split, arguments: list) -> PyTree:
    """Run sharded arguments, with each device computing its own part of the batch."""
    return split.run(functools.partial(_run_whole, kernel, setup, ndims), arguments)


def _run(kernel: Stages, setup: Setup, ndims: tuple[int, ...], arguments: list) -> PyTree:
    """Run the batch in the way that suits its arguments.

    Known values on one device run in blocks of a few padded sizes, so a new shape seldom compiles.
    A CPU lays them out with NumPy, and an accelerator does so itself. Anything else runs as one
    program that is compiled for its shapes.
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
    placed = jax.default_device(device) if device else contextlib.nullcontext()
    with placement.target(placement.platform(arguments)), placed:
        if not placement.on_cpu() and all(x.size for x in arguments):
            return on_device.run(kernel, setup, ndims, arguments)
        layout = Layout(setup, ndims, list(map(np.asarray, arguments)), is_padded=True)
        results = stages.run(kernel, *layout.fitted_columns(kernel.kernels[0]))
    return jax.tree.map(lambda x: ranges.to_device(layout.restore(x), device), results)


def _run_folding_vmap(kernel: Stages, setup: Setup, ndims: tuple, arguments: list[Array]) -> PyTree:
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
    kernel: Stages, setup: Setup, active: tuple, ndims: tuple, arguments: list
) -> Stages:
    """The stages that also compute the Jacobian with respect to each `active` argument."""
    kernels = [WithJacobian(x, active, ndims, kernel.least_elasticity) for x in kernel.kernels]
    directions = sum(math.prod(split_shape(arguments[i], ndims[i])[1]) for i in active)
    if directions > (
        FEW_DIRECTIONS if len(arguments) == setup.leaves else _FEW_DIRECTIONS_WITH_POINTS
    ):
        # Try only the first and the last stage in reverse mode. The last stage follows again in
        # forward mode, for the rows whose reverse-mode Jacobian is not finite.
        kernels = kernels[kernel.rough :]
        ends = kernels[:1] + kernels[1:][-1:]
        kernels = [*(dataclasses.replace(x, try_reverse=True) for x in ends), kernels[-1]]
        return Stages(tuple(kernels), kernel.shortcut)
    return Stages(tuple(kernels), kernel.shortcut, rough=kernel.rough)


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
        return run(plan, Setup(len(leaves), fewest_points), ndims, arguments)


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
