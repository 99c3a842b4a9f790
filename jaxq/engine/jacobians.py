"""Differentiate a batch through the Jacobian of each element.

The Jacobians come from forward mode alone, and every mode of differentiation contracts them. So a
kernel may loop until it converges, a branch that `where` drops cannot poison a gradient, and
reverse mode stores no intermediate value. The price is one pass for each parameter of an element.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxq.core import own_rules

DIRECTIONS_AT_ONCE = 16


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

    def __call__(self, arguments: list[Array]) -> Any:
        primals = [arguments[i] for i in self.active]
        sizes = [int(np.prod(split_shape(arguments[i], self.ndims[i])[1])) for i in self.active]
        starts = np.cumsum([0, *sizes])

        def call(*moved: Array) -> Any:
            return self.kernel(
                [*(dict(enumerate(arguments)) | dict(zip(self.active, moved))).values()]
            )

        def along(direction: Array) -> Any:
            tangents = []
            for i, x, size, start in zip(self.active, primals, sizes, starts):
                chosen = (
                    start + np.arange(size).reshape(split_shape(x, self.ndims[i])[1]) == direction
                )
                tangents.append(jnp.broadcast_to(chosen, x.shape).astype(x.dtype))
            return jax.jvp(call, primals, tangents)

        if starts[-1] <= DIRECTIONS_AT_ONCE:
            values, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.arange(starts[-1]))
        else:
            groups = np.arange(starts[-1] + -starts[-1] % DIRECTIONS_AT_ONCE)
            values, slopes = lax.map(
                jax.vmap(along, out_axes=(None, 0)), groups.reshape(-1, DIRECTIONS_AT_ONCE)
            )
            values = jax.tree.map(lambda x: x[0], values)
            slopes = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), slopes)

        def columns(start: int, size: int) -> Any:
            # An infinite moment has no slope, and must not spoil the gradient of a finite one.
            def cut(x: Array, dx: Array) -> Array:
                return jnp.moveaxis(
                    jnp.where(jnp.isinf(x)[None], 0, dx[start : start + size]), 0, -1
                )

            return jax.tree.map(cut, values, slopes)

        return values, [columns(start, size) for start, size in zip(starts, sizes)]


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


def differentiable(run: Callable) -> Callable:
    """Give derivatives of every order to `run(kernel, setup, ndims, arguments)`.

    `run` must apply the kernel to pieces of the arguments, and put the batch axes first.
    """
    wrapped = jax.custom_jvp(run, nondiff_argnums=(0, 1, 2))

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(kernel: Callable, setup: Any, ndims: tuple, primals: tuple, tangents: tuple) -> tuple:
        (arguments,), (moves,) = primals, tangents
        active = tuple(i for i, move in enumerate(moves) if not isinstance(move, SymbolicZero))
        rank = max(np.ndim(x) - ndim for x, ndim in zip(arguments, ndims))
        values, jacobians = wrapped(WithJacobian(kernel, active, ndims), setup, ndims, arguments)
        own_ndims = tuple(ndims[i] for i in active)
        return values, _contract(rank, own_ndims, jacobians, [moves[i] for i in active])

    return wrapped
