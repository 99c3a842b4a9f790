"""Loops of unknown length that reverse mode can pass through, when a kernel is traced for it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

reversing = jax.make_user_context(False)


def until(going: Callable[[Any], Array], step: Callable[[Any], Any], start: Any, most: int) -> Any:
    """`lax.while_loop`, which is known to end within `most` steps."""
    if not reversing.value:
        return lax.while_loop(going, step, start)

    @jax.checkpoint  # or a skipped step would take as much memory as any other
    def maybe(state: Any, _: None) -> tuple[Any, None]:
        return lax.cond(going(state), step, lambda same: same, state), None

    return lax.scan(maybe, start, length=most)[0]


def repeat(count: Array, step: Callable[[Array, Any], Any], start: Any, most: int) -> Any:
    """`lax.fori_loop` from 0, to a `count` of at most `most`."""
    if not reversing.value:
        return lax.fori_loop(0, count, step, start)
    state = jnp.zeros_like(count), start
    return until(lambda x: x[0] < count, lambda x: (x[0] + 1, step(*x)), state, most)[1]
