"""A large batch in which only one or two parameters vary, read from a table in those.

The kernel runs at the table's nodes alone. Jacobians are results like any other, so they are
interpolated, and never taken from the polynomials.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import own_rules
from jaxq.engine import chebyshev, footprint, placement
from jaxq.engine.jacobians import Checked
from jaxq.engine.rows import Grid, one_row

_SHAPES = {1: (64, 10, 1), 2: (12, 14, 26)}
"""Panels and their nodes in the first parameter, and nodes in the second."""
_SAVING = 3
"""A table is made if it has fewer nodes than the batch has rows, by this factor."""


class Smooth(NamedTuple):
    """Says that a kernel is a smooth function of its positive parameters."""

    tolerance: float
    """Relative to the results; or with `logarithms` absolute, where they are above 1."""
    logarithms: bool = False
    sharpness: float = 0
    """If above 0, the results turn within about 1/sharpness of a first argument of 1."""


def _warp(xp: Any, x: Any, sharpness: float) -> Any:
    return xp.arcsinh(sharpness * xp.log(x)) if sharpness else xp.log(x)


def _span(xp: Any, x: Any, sharpness: float) -> Any:
    """Where the table starts, and its width. Invalid values are left to the kernel."""
    low, high = x.min(), x.max()
    if xp is jnp or not 0 < low <= high < np.inf:
        usable = (x > 0) & (x < np.inf)
        low, high = x.min(where=usable, initial=np.inf), x.max(where=usable, initial=0)
    low, high = (_warp(xp, xp.where(high > 0, end, 1), sharpness) for end in (low, high))
    return xp.stack([low, high - low + 1e-3]).astype(x.dtype)


def reader(
    smooth: Smooth, every_row: Callable, kernel: Callable, grid: Grid, columns: list
) -> tuple[Callable, Grid, list] | None:
    """The kernel, grid and columns that read the batch from a table, if one would pay."""
    varying = [i for i, own in enumerate(grid.owns) if own is not None]
    shape = _SHAPES.get(len(varying))
    vectors = any(columns[i].ndim > 1 for i in varying)
    if vectors or not shape or math.prod(grid.shape) < _SAVING * math.prod(shape):
        return None
    xp: Any = np if isinstance(columns[varying[0]], np.ndarray) else jnp
    sharpness = tuple(smooth.sharpness * (i == 0) for i in varying)
    spans = [_span(xp, columns[i], sharp) for i, sharp in zip(varying, sharpness)]
    # On an accelerator, sharing within a panel would cost more launches than it saves work.
    panels = chebyshev.nodes(*shape[:2]).reshape(-1, shape[1] if placement.on_cpu() else 1)
    fractions, counts = (panels, chebyshev.nodes(1, shape[2]).ravel()), (len(panels), shape[2])
    at_nodes, owns = list(columns), list(grid.owns)
    for axis, (i, span, sharp) in enumerate(zip(varying, spans, sharpness)):
        place = span[0] + span[1] * fractions[axis].astype(span.dtype)
        at_nodes[i] = xp.exp(xp.sinh(place) / sharp if sharp else place)
        owns[i] = (1, counts[1]) if axis else (counts[0], 1)
    found = every_row(_Panel(kernel, varying[0]), Grid(counts, tuple(owns)), at_nodes)
    table, structure = jax.tree.flatten(_fit(xp, smooth, shape, found))
    arguments = [*(columns[i] for i in varying), *spans, *table]
    owns = [grid.owns[i] for i in varying] + [None] * (len(arguments) - len(varying))
    return _Read(sharpness, structure), Grid(grid.shape, tuple(owns)), arguments


@dataclasses.dataclass(frozen=True)
class _Panel:
    """A kernel at several values of one argument, which share what follows from the others."""

    kernel: Callable
    index: int

    def __call__(self, arguments: list[Array]) -> Any:
        before, after = arguments[: self.index], arguments[self.index + 1 :]
        return footprint.map_in_chunks(
            lambda x: one_row(self.kernel, [*before, x, *after]), arguments[self.index]
        )


@own_rules()
@np.errstate(all="ignore")
def _fit(xp: Any, smooth: Smooth, shape: tuple[int, int, int], found: Any) -> Checked:
    """The coefficients of each result, and whether each panel is accurate."""

    def on_nodes(x: Array) -> Array:
        return x.reshape(-1, shape[2], *x.shape[1:]).swapaxes(1, 2).reshape(*shape, *x.shape[2:])

    found = jax.tree.map(on_nodes, found)
    values, accurate = found if isinstance(found, Checked) else (found, xp.ones(shape, bool))
    accurate = accurate.all((1, 2))
    leaves, structure = jax.tree.flatten(values)
    constant = np.arange(shape[1] * shape[2]).reshape(1, *shape[1:]) == 0
    for index, x in enumerate(leaves):
        # Less one of its values, a panel has only the rounding of its variation, and may be inf.
        base = x[:, :1, :1]
        series = chebyshev.series(chebyshev.series(xp.where(x == base, 0, x - base), 1), 2)
        error = chebyshev.error(series, 1).sum(1)
        error += (shape[2] > 1) * chebyshev.error(series, 2).sum(1)
        size, eps = abs(x).max((1, 2)), jnp.finfo(x.dtype).eps
        scale = size.clip(1e-3, 1) if smooth.logarithms else size
        allowed = max(smooth.tolerance, 64 * float(eps)) * scale
        good = (error <= allowed + 64 * eps * size) & (error < np.inf)
        accurate = accurate & good.all(tuple(range(accurate.ndim, good.ndim)))
        leaves[index] = xp.where(
            constant.reshape(constant.shape + (1,) * (x.ndim - 3)), series + base, series
        )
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
        panel, place = chebyshev.locate(first, len(accurate))

        def read(series: Array) -> Array:
            across = chebyshev.total(jnp.moveaxis(series, 1, 0), place, panel)
            return chebyshev.total(across, 2 * second[0] - 1) if second else across[0]

        valid = jnp.isfinite(sum(second, first))
        return Checked(jax.tree.map(read, table), accurate[panel] & valid)
