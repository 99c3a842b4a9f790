"""Absorbing Markov chains, with relative accuracy in every probability."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

_ATOMS = 128


def run_chain(step: Array, start: Array, steps: Array) -> Array:
    """Each row of `start` after its own number of `steps`, by repeated squaring.

    `step` is a stochastic matrix whose last state absorbs. Nothing is subtracted, and the rows are
    put back to a sum of 1 after each squaring, so an absorption probability far below the
    rounding error still has its effect.
    """

    def square(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, rows, left = state
        half = jnp.floor(left / 2)
        rows = jnp.where((left > 2 * half)[:, None], rows @ power, rows)
        power = power @ power
        return power / power.sum(-1, keepdims=True), rows, half

    left = jnp.where(jnp.isfinite(steps), lax.stop_gradient(steps), 0)
    return lax.while_loop(lambda state: (state[2] > 0).any(), square, (step, start, left))[1]


def can_leave(moves: Array, exits: Array) -> Array:
    """Whether each state has a path along the true `moves` to a state in `exits`."""
    states = moves.shape[-1]
    reach = (moves | jnp.eye(states, dtype=bool)).astype(jnp.float32)
    for _ in range(states.bit_length()):
        reach = jnp.minimum(reach @ reach, 1)
    return ((reach > 0) & exits[..., None, :]).any(-1)


def at_least_zero(x: Array) -> Array:
    """Clear a rounding error below 0, and keep the slope."""
    return x - lax.stop_gradient(jnp.minimum(x, 0))


def earliest_atoms(
    start: Array, durations: Array, advance: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The first times at which a chain whose steps take fixed times can arrive anywhere.

    Gives those times, and the probability of being absorbed at each. `advance(masses)` gives, for
    each of `durations`, where the masses are after a step of that length, the absorbed mass last.
    """
    pool = 2 * _ATOMS

    def visit(state: tuple[Array, Array], _: None) -> tuple[tuple, tuple]:
        times, masses = state
        due = (times <= times[0] * (1 + 1e-13)) & (times < jnp.inf)
        weights = lax.stop_gradient(jnp.where(due, masses.sum(-1), 0))
        now = jnp.where(due[0], weights @ jnp.where(due, times, 0) / weights.sum(), 0)
        arrived = due @ masses
        moved = advance(arrived[:-1])
        later = jnp.where(moved.sum(-1) > 1e-18, now + durations, jnp.inf)
        times = jnp.concatenate([jnp.where(due, jnp.inf, times), later])
        kept = jnp.argsort(times)[:pool]
        return (times[kept], jnp.concatenate([masses, moved])[kept]), (now, arrived[-1])

    times = jnp.full(pool, jnp.inf, start.dtype).at[0].set(0)
    masses = jnp.zeros((pool, len(start) + 1), start.dtype).at[0, :-1].set(start)
    return lax.scan(visit, (times, masses), length=_ATOMS)[1]
