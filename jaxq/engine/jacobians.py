"""Differentiate a batch through the Jacobian of each element.

The Jacobians come from forward mode, and every mode of differentiation contracts them. So a kernel
may loop until it converges, a branch that `where` drops cannot poison a gradient, and reverse mode
stores no intermediate value. The price is one pass for each parameter of an element, so with many
parameters and few results reverse mode is tried first.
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

from jaxq.core import own_rules
from jaxq.engine import footprint, loops, placement

FEW_DIRECTIONS = 16
_WIDE_DIRECTIONS = 128
_REVERSE_COST = 4
"""One reverse pass costs about as much as this many forward directions."""


class Checked(NamedTuple):
    """A kernel's results, and whether they are accurate: for the model, or at each point."""

    values: Any
    accurate: Array


def split_shape(x: Any, ndim: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The batch axes of an array, and the `ndim` axes of one element."""
    shape = np.shape(x)
    return shape[: len(shape) - ndim], shape[len(shape) - ndim :]


@dataclasses.dataclass(frozen=True)
class WithJacobian:
    """A kernel that also returns its Jacobian in each `active` argument, on a new last axis.

    Each result depends on its own element alone, so one direction serves a whole batch.
    """

    kernel: Callable[[list[Array]], Any]
    active: tuple[int, ...]
    ndims: tuple[int, ...]
    least_elasticity: float = 0
    """For a kernel whose first result is one value at each point: see `Stages`."""
    try_reverse: bool = False
    """Only for arguments with no batch axes. An element whose Jacobian is not finite misses."""

    def __call__(self, arguments: list[Array]) -> Any:
        primals = [arguments[i] for i in self.active]
        events = [split_shape(arguments[i], self.ndims[i])[1] for i in self.active]

        def call(*moved: Array) -> tuple[Any, Any]:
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
    starts = np.cumsum([0, *map(math.prod, events)])
    numbers = [np.arange(a, b).reshape(event) for event, a, b in zip(events, starts, starts[1:])]

    def along(direction: Array) -> Any:
        tangents = [jnp.full_like(x, own == direction) for own, x in zip(numbers, primals)]
        return jax.jvp(call, primals, tangents, has_aux=True)

    at_once = FEW_DIRECTIONS if placement.on_cpu() else _WIDE_DIRECTIONS
    in_group = jax.vmap(along, out_axes=(None, 0, None))
    if starts[-1] <= at_once:
        values, derivatives, accurate = in_group(jnp.arange(starts[-1]))
    else:
        groups = np.arange(starts[-1] + -starts[-1] % at_once).reshape(-1, at_once)
        values, derivatives, accurate = lax.map(in_group, groups)
        values, accurate = jax.tree.map(lambda x: x[0], (values, accurate))
        derivatives = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), derivatives)

    def columns(start: int, end: int) -> Any:
        return jax.tree.map(lambda dx: jnp.moveaxis(dx[start:end], 0, -1), derivatives)

    return values, list(map(columns, starts, starts[1:])), accurate


def _backward(call: Callable, primals: list[Array], events: list[tuple[int, ...]]) -> tuple | None:
    """None if the kernel has many results, a loop of unbounded length, or too much to store."""
    call = jax.jit(call)
    sizes = list(map(math.prod, events))  # each is traced once

    @jax.jit
    def pulled(*primals: Array) -> tuple:
        values, pull_back, accurate = jax.vjp(call, *primals, has_aux=True)
        flat, unravel = ravel_pytree(values)
        rows = jax.vmap(lambda x: pull_back(unravel(x)))(jnp.eye(flat.size, dtype=flat.dtype))
        # A result depends on its own point alone, so the sum over points is its derivative.
        rows = [x.reshape(flat.size, -1, size).sum(1) for x, size in zip(rows, sizes)]
        return values, list(map(jax.vmap(unravel, -1, -1), rows)), accurate

    with loops.reversing(True):
        results = sum(x.size for x in jax.tree.leaves(jax.eval_shape(call, *primals)[0]))
        if _REVERSE_COST * results > sum(sizes):
            return None
        try:
            need = footprint.peak_bytes(jax.make_jaxpr(pulled)(*primals).jaxpr)
        except Exception:  # what is wrong in any mode, forward mode will raise
            return None
        return pulled(*primals) if need <= footprint.room() else None


@functools.partial(jax.jit, static_argnums=(0, 1))
@own_rules()
def _contract(rank: int, ndims: tuple[int, ...], jacobians: list, moves: list[Array]) -> Any:
    def tangent(*blocks: Array) -> Array:
        terms = []
        for block, move, ndim in zip(blocks, moves, ndims):
            own, _ = split_shape(move, ndim)
            move = move.reshape(*own, *(1,) * (block.ndim - 1 - rank), block.shape[-1])
            terms.append((block * move).sum(-1).astype(block.dtype))
        return functools.reduce(jnp.add, terms)

    return jax.tree.map(tangent, *jacobians)


def differentiable(run: Callable, with_jacobian: Callable) -> Callable:
    """Give derivatives of every order to `run(kernel, setup, ndims, arguments)`.

    `run` must apply the kernel to pieces of the arguments, and put the batch axes first.
    """
    wrapped = jax.custom_jvp(run, nondiff_argnums=(0, 1, 2))

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(kernel: Any, setup: Any, ndims: tuple, primals: tuple, tangents: tuple) -> tuple:
        (arguments,) = primals
        (moves,) = tangents
        active = tuple(i for i, move in enumerate(moves) if not isinstance(move, SymbolicZero))
        rank = max(np.ndim(x) - ndim for x, ndim in zip(arguments, ndims))
        sloped = with_jacobian(kernel, setup, active, ndims, arguments)
        values, jacobians = wrapped(sloped, setup, ndims, arguments)
        own_ndims = tuple(ndims[i] for i in active)
        return values, _contract(rank, own_ndims, jacobians, [moves[i] for i in active])

    return wrapped
