"""Differentiate a batch through the Jacobian of each element.

Each element's Jacobian is computed in forward mode. The custom JVP rule only multiplies it by the
tangents, and JAX can transpose that product for reverse mode. So a kernel may use `while_loop`, a
NaN in a branch that `where` drops cannot reach a gradient, and `grad` stores none of the kernel's
intermediate values.

The price is one forward pass for each direction, which is one scalar among an element's parameters.
With many directions and few results, the Jacobian is therefore tried in reverse mode first.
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
from jax.flatten_util import ravel_pytree

from jaxq.core import Numeric, own_rules
from jaxq.core.types import PyTree
from jaxq.engine import footprint, loops, placement

FEW_DIRECTIONS = 16
"""A CPU computes at most this many forward directions together, since each one adds to the memory.
With more directions than this, reverse mode is worth trying."""
_WIDE_DIRECTIONS = 128
"""The most forward directions that run together on an accelerator, which favours wide arrays."""
_REVERSE_COST = 4
"""One reverse pass costs about as much as this many forward directions."""


class Checked(NamedTuple):
    """A kernel's results, and whether they meet the tolerance: one flag, or one for each point."""

    values: PyTree
    accurate: Array


def split_shape(x: Numeric, ndim: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shape of x in two parts: its batch axes, and the last `ndim` axes, of one element."""
    shape = np.shape(x)
    return shape[: len(shape) - ndim], shape[len(shape) - ndim :]


@dataclasses.dataclass(frozen=True)
class WithJacobian:
    """Wraps a kernel to return `(values, Jacobians)`, with a Jacobian for each `active` argument.

    A Jacobian has the pytree structure of the values, and a new last axis over the scalars in one
    element of its argument. Each result depends only on its own element of the batch, so one
    forward pass can perturb a parameter in all elements at once.
    """

    kernel: Callable[[list[Array]], PyTree]
    active: tuple[int, ...]
    """The positions of the arguments to differentiate with respect to."""
    ndims: tuple[int, ...]
    """For every argument, the number of trailing axes that belong to one element."""
    least_elasticity: float = 0
    """See `Stages`. If it is set, the kernel's first result must be one value at each point."""
    try_reverse: bool = False
    """Whether to try reverse mode, which needs arguments with no batch axes. A reverse-mode
    Jacobian that is not finite is marked as inaccurate, so that a later stage can replace it."""

    def __call__(self, arguments: list[Array]) -> PyTree:
        primals = [arguments[i] for i in self.active]
        events = [split_shape(arguments[i], self.ndims[i])[1] for i in self.active]

        def call(*moved: Array) -> tuple[PyTree, Array | None]:
            changed = dict(zip(self.active, moved))
            found = self.kernel([changed.get(i, x) for i, x in enumerate(arguments)])
            return found if isinstance(found, Checked) else (found, None)

        backward = self.try_reverse and _backward(call, primals, events)
        values, derivatives, accurate = backward or _forward(call, primals, events)
        # An infinite moment has no derivative, and must not spoil the gradient of a finite one.
        derivatives = [
            jax.tree.map(lambda x, dx: jnp.where(jnp.isinf(x)[..., None], 0, dx), values, x)
            for x in derivatives
        ]
        if self.least_elasticity and accurate is not None:
            # A derivative is too small to trust if |x ∂f/∂x| is below least_elasticity · |f|,
            # unless it is exactly 0. A vector parameter is judged by its largest entry.
            value, *leading = (jax.tree.leaves(x)[0] for x in (values, *derivatives))
            for i, x, derivative in zip(self.active, primals, leading):
                parameters = x.reshape((1, -1) if self.ndims[i] else (-1, 1))
                change = jnp.abs(derivative * parameters).max(-1)
                accurate &= (change == 0) | (change >= self.least_elasticity * jnp.abs(value))
        if backward:
            finite = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(derivatives)]).all()
            accurate = finite if accurate is None else accurate & finite
        found = values, derivatives
        return found if accurate is None else Checked(found, accurate)


def _forward(call: Callable, primals: list[Array], events: list[tuple[int, ...]]) -> tuple:
    """The values, the Jacobians and the accuracy flags, by forward mode.

    `events` has the shape of one element of each of the `primals`.
    """
    # Number the scalars of all the arguments in one sequence. Direction k has a tangent of 1 in
    # scalar k of every element, and 0 elsewhere.
    starts = np.cumsum([0, *map(math.prod, events)])
    numbers = [np.arange(a, b).reshape(event) for event, a, b in zip(events, starts, starts[1:])]

    def along(direction: Array) -> PyTree:
        tangents = [jnp.full_like(x, own == direction) for own, x in zip(numbers, primals)]
        return jax.jvp(call, primals, tangents, has_aux=True)

    at_once = FEW_DIRECTIONS if placement.on_cpu() else _WIDE_DIRECTIONS
    in_group = jax.vmap(along, out_axes=(None, 0, None))
    if starts[-1] <= at_once:
        values, derivatives, accurate = in_group(jnp.arange(starts[-1]))
    else:
        # Loop over groups of directions. Every group gives the same values, so keep the first's.
        groups = np.arange(starts[-1] + -starts[-1] % at_once).reshape(-1, at_once)
        values, derivatives, accurate = lax.map(in_group, groups)
        values, accurate = jax.tree.map(lambda x: x[0], (values, accurate))
        derivatives = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), derivatives)

    def columns(start: int, end: int) -> PyTree:
        return jax.tree.map(lambda dx: jnp.moveaxis(dx[start:end], 0, -1), derivatives)

    return values, list(map(columns, starts, starts[1:])), accurate


def _backward(call: Callable, primals: list[Array], events: list[tuple[int, ...]]) -> tuple | None:
    """The values, the Jacobians and the accuracy flags, by reverse mode.

    Returns None if reverse mode does not suit the kernel: it has too many results, a loop of
    unbounded length, or more intermediate values than the memory budget can store.
    """
    call = jax.jit(call)  # Under `jit`, the checks below and the final call reuse their traces.
    sizes = list(map(math.prod, events))

    @jax.jit
    def values_and_jacobians(*primals: Array) -> tuple:
        values, pull_back, accurate = jax.vjp(call, *primals, has_aux=True)
        flat, unravel = ravel_pytree(values)
        rows = jax.vmap(lambda x: pull_back(unravel(x)))(jnp.eye(flat.size, dtype=flat.dtype))
        # If the argument is a vector of points, a result depends on just one of them. Summing over
        # the points picks out that derivative.
        rows = [x.reshape(flat.size, -1, size).sum(1) for x, size in zip(rows, sizes)]
        return values, list(map(jax.vmap(unravel, -1, -1), rows)), accurate

    with loops.reversing(True):
        results = sum(x.size for x in jax.tree.leaves(jax.eval_shape(call, *primals)[0]))
        if _REVERSE_COST * results > sum(sizes):
            return None
        try:
            need = footprint.peak_bytes(jax.make_jaxpr(values_and_jacobians)(*primals).jaxpr)
        except Exception:  # If the fault is not peculiar to reverse mode, forward mode raises it.
            return None
        return values_and_jacobians(*primals) if need <= footprint.room() else None


@functools.partial(jax.jit, static_argnums=(0, 1))
@own_rules()
def _contract(
    rank: int, ndims: tuple[int, ...], jacobians: list, input_tangents: list[Array]
) -> PyTree:
    """The tangent of each result: the sum over the arguments of Jacobian times tangent.

    `rank` is the number of batch axes. A result's own axes lie between those and the Jacobian's
    last axis, so each tangent gets axes of length 1 there.
    """

    def tangent(*blocks: Array) -> Array:
        terms = []
        for block, move, ndim in zip(blocks, input_tangents, ndims):
            own, _ = split_shape(move, ndim)
            move = move.reshape(*own, *(1,) * (block.ndim - 1 - rank), block.shape[-1])
            terms.append((block * move).sum(-1).astype(block.dtype))
        return functools.reduce(jnp.add, terms)

    return jax.tree.map(tangent, *jacobians)


def differentiable(run: Callable, with_jacobian: Callable) -> Callable:
    """Give derivatives of every order to `run(kernel, setup, ndims, arguments)`.

    `run` must apply the kernel to pieces of the arguments, and put the batch axes first.
    `with_jacobian(kernel, setup, active, ndims, arguments)` must return a kernel that acts like
    `WithJacobian`. The JVP rule runs that kernel through the same wrapper, so the rule can itself
    be differentiated.
    """
    wrapped = jax.custom_jvp(run, nondiff_argnums=(0, 1, 2))

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(kernel: Any, setup: Any, ndims: tuple, primals: tuple, tangents: tuple) -> tuple:
        (arguments,) = primals
        (input_tangents,) = tangents
        active = tuple(
            i for i, move in enumerate(input_tangents) if not isinstance(move, SymbolicZero)
        )
        rank = max(np.ndim(x) - ndim for x, ndim in zip(arguments, ndims))
        jacobian_kernel = with_jacobian(kernel, setup, active, ndims, arguments)
        values, jacobians = wrapped(jacobian_kernel, setup, ndims, arguments)
        own_ndims = tuple(ndims[i] for i in active)
        return values, _contract(rank, own_ndims, jacobians, [input_tangents[i] for i in active])

    return wrapped
