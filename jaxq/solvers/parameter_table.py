"""A large batch in which only one or two parameters vary, by interpolation in those parameters.

The kernel of the first stage runs only at the nodes of a Chebyshev table in the logarithms of the
parameters. Every element of the batch is then read from the table. Jacobians are results like any
other, so they are interpolated too, and never found by differentiating the polynomials.

Cost: 640 elements of the first stage for one parameter, or 4,368 for two, and then some tens of
operations for each element.

Where it fails: in a panel with a jump or a kink, or with a node at which the first stage misses its
tolerance. The elements in such a panel go to the first stage itself.

The error estimate is the size of the panel's last two coefficients in each parameter, plus twice
the first stage's largest estimate at the panel's nodes.
"""

import dataclasses
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxq.core import Numeric, own_rules
from jaxq.core.types import PyTree
from jaxq.engine import footprint, placement
from jaxq.engine.grid import Grid, Task, one_row
from jaxq.engine.jacobians import Checked
from jaxq.engine.stages import every_row
from jaxq.numerics.chebyshev import Panels, horner, in_powers, polynomials
from jaxq.solvers.solver import Method, Origin

_SHAPES = {1: (64, 10, 1), 2: (12, 14, 26)}
"""The table's shape for one and for two parameters: the panels in the first parameter, the nodes in
each, and the nodes of the second parameter's single panel. Larger tables would serve wider ranges,
but would pay only for larger batches."""
_NOISE_GAIN = 2
"""Interpolation is taken to magnify the errors at the nodes by this. It is a typical factor and not
the worst case. `benchmarks/calibrate.py` checks it."""
_ROUNDINGS = 64
"""A difference of up to this many machine epsilons, relative to the values, counts as rounding."""
_EXTRA_WIDTH = 1e-3
"""This is added to the table's width, which is then positive even if all the values are equal."""
_LEAST_LOG_SCALE = 1e-3
"""A logarithm nearer to 0 than this is held to the tolerance times this, and no closer."""


@dataclasses.dataclass(frozen=True)
class ParameterTable:
    """A `shortcut` for `Stages` whose kernel is a smooth function of its positive parameters."""

    saving: float
    """A table is made if the batch has this many times as many rows as the table has nodes."""
    tolerance: float
    """The error that interpolation may add, relative to the largest result in a panel."""
    logarithms: bool = False
    """Whether the results are logarithms. The tolerance is then absolute for those beyond ±1."""
    sharpness: float = 0
    """If above 0, the results change fast where the kernel's first argument is within about
    1/sharpness of 1, as those of a long finite queue do at full load. The nodes crowd there."""

    def pays(self, task: Task, rival_speed: float) -> bool:
        """Whether a table can serve the task, and is quicker than running every row.

        Without a table, the rows would run `rival_speed` times as fast as the task's kernel.
        """
        varying = [x for x, own in zip(task.columns, task.grid.owns) if own is not None]
        shape = _SHAPES.get(len(varying))
        if not shape or any(x.ndim > 1 for x in varying):
            return False
        return task.size >= rival_speed * self.saving * math.prod(shape)

    def task_for(self, task: Task) -> Task:
        """Make the table, and return a task that reads the rows from it."""
        kernel, grid, columns = task
        varying = [i for i, own in enumerate(grid.owns) if own is not None]
        shape = _SHAPES[len(varying)]
        xp: Any = np if isinstance(columns[varying[0]], np.ndarray) else jnp
        sharpness = tuple(self.sharpness * (i == 0) for i in varying)
        spans = [_span(xp, columns[i], sharp) for i, sharp in zip(varying, sharpness)]

        # Run the kernel at the nodes. On a CPU a row is a whole panel, whose nodes share the work
        # that does not depend on the first parameter. On an accelerator that would cost more
        # launches than it saves work, so a row is one node.
        panels = Panels.nodes(*shape[:2]).reshape(-1, shape[1] if placement.on_cpu() else 1)
        fractions = (panels, Panels.nodes(1, shape[2]).ravel())
        counts = (len(panels), shape[2])
        at_nodes = list(columns)
        owns = list(grid.owns)
        for axis, (i, span, sharp) in enumerate(zip(varying, spans, sharpness)):
            place = span[0] + span[1] * fractions[axis].astype(span.dtype)
            at_nodes[i] = _unwarp(xp, place, sharp)
            owns[i] = (1, counts[1]) if axis else (counts[0], 1)
        found = every_row([Task(_Panel(kernel, varying[0]), Grid(counts, tuple(owns)), at_nodes)])

        # The new task's arguments are the varying parameters, their spans, and the table's arrays.
        table, structure = jax.tree.flatten(_fit(xp, self, shape, found))
        arguments = [*(columns[i] for i in varying), *spans, *table]
        owns = [grid.owns[i] for i in varying] + [None] * (len(arguments) - len(varying))
        return Task(_Read(sharpness, structure), Grid(grid.shape, tuple(owns)), arguments)


def _warp(xp: ModuleType, x: Numeric, sharpness: float) -> Array:
    """The coordinate of a parameter x in which the panels are even. `xp` is NumPy or JAX's."""
    return xp.arcsinh(sharpness * xp.log(x)) if sharpness else xp.log(x)


def _unwarp(xp: ModuleType, place: Array, sharpness: float) -> Array:
    """The parameter that has this coordinate: the inverse of `_warp`."""
    return xp.exp(xp.sinh(place) / sharpness if sharpness else place)


def _span(xp: ModuleType, x: Array, sharpness: float) -> Array:
    """The start and the width of the table for the values x, in the coordinate of `_warp`.

    Values that are not positive and finite do not count. They are left to the kernel.
    """
    low, high = x.min(), x.max()
    if xp is jnp or not 0 < low <= high < np.inf:
        usable = (x > 0) & (x < np.inf)
        low, high = x.min(where=usable, initial=np.inf), x.max(where=usable, initial=0)
    low, high = (_warp(xp, xp.where(high > 0, end, 1), sharpness) for end in (low, high))
    # The start moves down a little, so that rounding leaves no value outside.
    low -= _ROUNDINGS * jnp.finfo(x.dtype).eps * (1 + abs(low))
    return xp.stack([low, high - low + _EXTRA_WIDTH]).astype(x.dtype)


@dataclasses.dataclass(frozen=True)
class _Panel:
    """A kernel that is mapped over a vector of values of the argument at `index`.

    Whatever depends only on the other arguments is computed once for all those values.
    """

    kernel: Callable
    index: int

    def __call__(self, arguments: list[Array]) -> PyTree:
        before = arguments[: self.index]
        after = arguments[self.index + 1 :]
        return footprint.map_in_chunks(
            lambda x: one_row(self.kernel, [*before, x, *after]), arguments[self.index]
        )


def _is_origin(x: object) -> bool:
    return isinstance(x, Origin)


@own_rules()
@np.errstate(all="ignore")
def _fit(
    xp: ModuleType, table: ParameterTable, shape: tuple[int, int, int], found: PyTree
) -> Checked:
    """Fit polynomials to the kernel's results at the nodes, and say which panels are accurate.

    Each result becomes an array of coefficients. Its first three axes are the power of the first
    parameter, the panel, and the Chebyshev term of the second. Below, "along" is the direction of
    the first parameter, and "across" that of the second. An `Origin` gets one value for each panel.
    """

    def on_nodes(x: Array) -> Array:
        """Rearrange a result to the axes (panel, node along, node across, ...)."""
        return x.reshape(-1, shape[2], *x.shape[1:]).swapaxes(1, 2).reshape(*shape, *x.shape[2:])

    found = jax.tree.map(on_nodes, found)
    values, accurate = found if isinstance(found, Checked) else (found, xp.ones(shape, bool))
    accurate = accurate.all((1, 2))
    errors = list[Array]()
    leaves, structure = jax.tree.flatten(values, _is_origin)
    is_constant_term = np.arange(shape[1] * shape[2]).reshape(shape[1], 1, shape[2]) == 0
    for index, x in enumerate(leaves):
        if isinstance(x, Origin):
            # An `Origin` describes the result just before it.
            error = errors[-1] + _NOISE_GAIN * x.error.max((1, 2))
            leaves[index] = Origin(error, xp.full_like(error, Method.PARAMETER_TABLE))
            continue
        # Each panel's first value is taken out, and added back at the end. The fit then rounds only
        # the variation within the panel, and a panel that is infinite throughout stays exact.
        base = x[:, :1, :1]
        along = Panels.through(xp.where(x == base, 0, x - base)).coefficients
        across = Panels.through(along.swapaxes(1, 2))
        series = across.coefficients.swapaxes(1, 2)
        errors.append(Panels(series).error.sum(1) + (shape[2] > 1) * across.error.sum(1))
        size = abs(x).max((1, 2))
        eps = jnp.finfo(x.dtype).eps
        scale = size.clip(_LEAST_LOG_SCALE, 1) if table.logarithms else size
        allowed = max(table.tolerance, _ROUNDINGS * float(eps)) * scale
        good = (errors[-1] <= allowed + _ROUNDINGS * eps * size) & (errors[-1] < np.inf)
        accurate = accurate & good.all(tuple(range(accurate.ndim, good.ndim)))
        powers = in_powers(series.swapaxes(0, 1))
        takes_base = is_constant_term.reshape(is_constant_term.shape + (1,) * (x.ndim - 3))
        leaves[index] = xp.where(takes_base, powers + base.swapaxes(0, 1), powers)
    return Checked(jax.tree.unflatten(structure, leaves), accurate)


@dataclasses.dataclass(frozen=True)
class _Read:
    """The kernel that reads one row's results from the table, and says if they are accurate."""

    sharpness: tuple[float, ...]
    """The sharpness of `_warp` for each parameter that varies."""
    structure: PyTreeDef
    """The structure of the result of `_fit`, whose arrays are the last arguments."""

    @own_rules()
    def __call__(self, arguments: list[Array]) -> Checked:
        count = len(self.sharpness)
        table, accurate = self.structure.unflatten(arguments[2 * count :])
        spans = zip(arguments, arguments[count:], self.sharpness)
        first, *second = ((_warp(jnp, x, sharp) - span[0]) / span[1] for x, span, sharp in spans)
        panel, place = Panels(accurate).locate(first)

        def read(entry: Origin | Array) -> Origin | Numeric:
            if isinstance(entry, Origin):
                return Origin(*(x[panel] for x in entry))
            across = horner(entry, place, panel)
            if not second:
                return across[0]
            return sum(x * y for x, y in zip(across, polynomials(2 * second[0] - 1, len(across))))

        # A parameter that is not positive and finite has no finite coordinate.
        valid = jnp.isfinite(sum(second, first))
        return Checked(jax.tree.map(read, table, is_leaf=_is_origin), accurate[panel] & valid)
