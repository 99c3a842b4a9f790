"""A large batch in which only one or two parameters vary, read from Chebyshev panels in those.

The first stage runs at the table's nodes alone. Jacobians are results like any other, so they are
interpolated, and never taken from the polynomials.

Cost: 640 or 4,368 elements of the first stage, and then some tens of operations for each element.

Where it fails: in a panel with a jump or a kink, or a node that the first stage misses. Its
elements go to the first stage itself.

The error estimate is each panel's last two coefficients, plus twice the largest at its nodes.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import own_rules
from jaxq.engine import footprint, placement
from jaxq.engine.grid import Grid, Task, one_row
from jaxq.engine.jacobians import Checked
from jaxq.engine.stages import every_row
from jaxq.numerics.chebyshev import Panels, horner, in_powers, polynomials
from jaxq.solvers.solver import Method, Origin

_SHAPES = {1: (64, 10, 1), 2: (12, 14, 26)}
"""Panels and their nodes in the first parameter, and nodes in the second."""


@dataclasses.dataclass(frozen=True)
class ParameterTable:
    """The `shortcut` of stages whose kernel is a smooth function of its positive parameters."""

    saving: float
    """A table is made if the batch has this many times as many rows as the table has nodes."""
    tolerance: float
    """Relative to the results; or with `logarithms` absolute, where they are above 1."""
    logarithms: bool = False
    sharpness: float = 0
    """If above 0, the results turn within about 1/sharpness of a first argument of 1."""

    def __call__(self, task: Task) -> Task | None:
        kernel, grid, columns = task
        varying = [i for i, own in enumerate(grid.owns) if own is not None]
        shape = _SHAPES.get(len(varying))
        vectors = any(columns[i].ndim > 1 for i in varying)
        if vectors or not shape or task.size < self.saving * math.prod(shape):
            return None
        xp: Any = np if isinstance(columns[varying[0]], np.ndarray) else jnp
        sharpness = tuple(self.sharpness * (i == 0) for i in varying)
        spans = [_span(xp, columns[i], sharp) for i, sharp in zip(varying, sharpness)]
        # On an accelerator, sharing within a panel would cost more launches than it saves work.
        panels = Panels.nodes(*shape[:2]).reshape(-1, shape[1] if placement.on_cpu() else 1)
        fractions = (panels, Panels.nodes(1, shape[2]).ravel())
        counts = (len(panels), shape[2])
        at_nodes = list(columns)
        owns = list(grid.owns)
        for axis, (i, span, sharp) in enumerate(zip(varying, spans, sharpness)):
            place = span[0] + span[1] * fractions[axis].astype(span.dtype)
            at_nodes[i] = xp.exp(xp.sinh(place) / sharp if sharp else place)
            owns[i] = (1, counts[1]) if axis else (counts[0], 1)
        found = every_row([Task(_Panel(kernel, varying[0]), Grid(counts, tuple(owns)), at_nodes)])
        table, structure = jax.tree.flatten(_fit(xp, self, shape, found))
        arguments = [*(columns[i] for i in varying), *spans, *table]
        owns = [grid.owns[i] for i in varying] + [None] * (len(arguments) - len(varying))
        return Task(_Read(sharpness, structure), Grid(grid.shape, tuple(owns)), arguments)


def _warp(xp: Any, x: Any, sharpness: float) -> Any:
    return xp.arcsinh(sharpness * xp.log(x)) if sharpness else xp.log(x)


def _span(xp: Any, x: Any, sharpness: float) -> Any:
    """Where the table starts, and its width. Invalid values are left to the kernel."""
    low, high = x.min(), x.max()
    if xp is jnp or not 0 < low <= high < np.inf:
        usable = (x > 0) & (x < np.inf)
        low, high = x.min(where=usable, initial=np.inf), x.max(where=usable, initial=0)
    low, high = (_warp(xp, xp.where(high > 0, end, 1), sharpness) for end in (low, high))
    low -= 64 * jnp.finfo(x.dtype).eps * (1 + abs(low))  # so that rounding leaves no value outside
    return xp.stack([low, high - low + 1e-3]).astype(x.dtype)


@dataclasses.dataclass(frozen=True)
class _Panel:
    """A kernel at several values of one argument, which share what follows from the others."""

    kernel: Callable
    index: int

    def __call__(self, arguments: list[Array]) -> Any:
        before = arguments[: self.index]
        after = arguments[self.index + 1 :]
        return footprint.map_in_chunks(
            lambda x: one_row(self.kernel, [*before, x, *after]), arguments[self.index]
        )


def _is_origin(x: Any) -> bool:
    return isinstance(x, Origin)


@own_rules()
@np.errstate(all="ignore")
def _fit(xp: Any, table: ParameterTable, shape: tuple[int, int, int], found: Any) -> Checked:
    """Each result's coefficients, by power, panel and term across; and which panels are good."""

    def on_nodes(x: Array) -> Array:
        return x.reshape(-1, shape[2], *x.shape[1:]).swapaxes(1, 2).reshape(*shape, *x.shape[2:])

    found = jax.tree.map(on_nodes, found)
    values, accurate = found if isinstance(found, Checked) else (found, xp.ones(shape, bool))
    accurate = accurate.all((1, 2))
    errors = list[Array]()
    leaves, structure = jax.tree.flatten(values, _is_origin)
    constant = np.arange(shape[1] * shape[2]).reshape(shape[1], 1, shape[2]) == 0
    for index, x in enumerate(leaves):
        if isinstance(x, Origin):
            error = errors[-1] + 2 * x.error.max((1, 2))
            leaves[index] = Origin(error, xp.full_like(error, Method.PARAMETER_TABLE))
            continue
        # Less one of its values, a panel has only the rounding of its variation, and may be inf.
        base = x[:, :1, :1]
        along = Panels.through(xp.where(x == base, 0, x - base)).coefficients
        across = Panels.through(along.swapaxes(1, 2))
        series = across.coefficients.swapaxes(1, 2)
        errors.append(Panels(series).error.sum(1) + (shape[2] > 1) * across.error.sum(1))
        size = abs(x).max((1, 2))
        eps = jnp.finfo(x.dtype).eps
        scale = size.clip(1e-3, 1) if table.logarithms else size
        allowed = max(table.tolerance, 64 * float(eps)) * scale
        good = (errors[-1] <= allowed + 64 * eps * size) & (errors[-1] < np.inf)
        accurate = accurate & good.all(tuple(range(accurate.ndim, good.ndim)))
        powers = in_powers(series.swapaxes(0, 1))
        first = constant.reshape(constant.shape + (1,) * (x.ndim - 3))
        leaves[index] = xp.where(first, powers + base.swapaxes(0, 1), powers)
    return Checked(jax.tree.unflatten(structure, leaves), accurate)


@dataclasses.dataclass(frozen=True)
class _Read:
    sharpness: tuple[float, ...]
    structure: Any

    @own_rules()
    def __call__(self, arguments: list[Array]) -> Checked:
        count = len(self.sharpness)
        table, accurate = self.structure.unflatten(arguments[2 * count :])
        spans = zip(arguments, arguments[count:], self.sharpness)
        first, *second = ((_warp(jnp, x, sharp) - span[0]) / span[1] for x, span, sharp in spans)
        panel, place = Panels(accurate).locate(first)

        def read(entry: Origin | Array) -> Any:
            if isinstance(entry, Origin):
                return Origin(*(x[panel] for x in entry))
            across = horner(entry, place, panel)
            if not second:
                return across[0]
            return sum(x * y for x, y in zip(across, polynomials(2 * second[0] - 1, len(across))))

        valid = jnp.isfinite(sum(second, first))
        return Checked(jax.tree.map(read, table, is_leaf=_is_origin), accurate[panel] & valid)
