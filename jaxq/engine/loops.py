"""Loops of unknown length that also work in reverse mode.

JAX cannot differentiate a `while_loop` in reverse mode. When a kernel is traced for that mode,
these loops become a `scan` of fixed length that skips the steps after the end.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core.types import PyTree

reversing = jax.make_user_context(False)
"""True while a kernel is traced for reverse mode. JAX keys its cached traces on this context."""


def until(
    going: Callable[[PyTree], Array], step: Callable[[PyTree], PyTree], start: PyTree, most: int
) -> PyTree:
    """`lax.while_loop(going, step, start)`, for a loop that ends within `most` steps."""
    if not reversing.value:
        return lax.while_loop(going, step, start)

    # Without the checkpoint, even a skipped step would store a full step's intermediate values.
    @jax.checkpoint
    def step_if_going(state: PyTree, _: None) -> tuple[PyTree, None]:
        return lax.cond(going(state), step, lambda same: same, state), None

    return lax.scan(step_if_going, start, length=most)[0]


def repeat(
    count: Array, step: Callable[[Array, PyTree], PyTree], start: PyTree, most: int
) -> PyTree:
    """`lax.fori_loop(0, count, step, start)`, for a traced `count` of at most `most`."""
    if not reversing.value:
        return lax.fori_loop(0, count, step, start)
    state = jnp.zeros_like(count), start
    return until(lambda x: x[0] < count, lambda x: (x[0] + 1, step(*x)), state, most)[1]
