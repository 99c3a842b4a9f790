"""Absorbing Markov chains, with relative accuracy in every probability."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.numerics.special import safe_log

_ATOMS = 128
_EMPTY = -1e30


class Occupancy(NamedTuple):
    """A row for each start. The transient states hold shares·exp(log_scale): no underflow."""

    shares: Array
    log_scale: Array
    absorbed: Array

    def then(self, step: "Occupancy") -> "Occupancy":
        logs = self.log_scale[:, None] + step.log_scale
        top = lax.stop_gradient(safe_log(self.shares) + logs).max(-1)
        top = jnp.where(jnp.isfinite(top), top, _EMPTY)
        limit = 0.99 * math.log(jnp.finfo(top.dtype).max)
        shares = (self.shares * jnp.exp(jnp.minimum(logs - top[:, None], limit))) @ step.shares
        absorbed = self.absorbed + jnp.exp(self.log_scale) * (self.shares @ step.absorbed)
        # A row is put back to a sum of 1, so an absorption far below the rounding has its effect.
        total = jnp.exp(top) * shares.sum(-1) + absorbed
        return Occupancy(shares / total[:, None], top, absorbed / total)


def run_chain(step: Array, start: Array, steps: Array) -> Occupancy:
    """Each row of `start` after its own number of `steps`, by repeated squaring.

    `step` is a stochastic matrix whose last state absorbs. Nothing is subtracted.
    """

    def square(state: tuple[Occupancy, Occupancy, Array]) -> tuple[Occupancy, Occupancy, Array]:
        power, rows, left = state
        half = jnp.floor(left / 2)
        odd = left > 2 * half
        rows = jax.tree.map(lambda new, old: jnp.where(odd, new.T, old.T).T, rows.then(power), rows)
        return power.then(power), rows, half

    both = step[:-1], start
    power, rows = (Occupancy(x[:, :-1], jnp.zeros_like(x[:, -1]), x[:, -1]) for x in both)
    left = jnp.where(jnp.isfinite(steps), lax.stop_gradient(steps), 0)
    return lax.while_loop(lambda state: (state[2] > 0).any(), square, (power, rows, left))[1]


def can_leave(moves: Array, exits: Array) -> Array:
    """Whether each state has a path along the true `moves` to a state in `exits`."""
    states = moves.shape[-1]
    reach = (moves | jnp.eye(states, dtype=bool)).astype(jnp.float32)
    for _ in range(states.bit_length()):
        reach = jnp.minimum(reach @ reach, 1)
    return ((reach > 0) & exits[..., None, :]).any(-1)


def at_least_zero(x: Array) -> Array:
    """Clear a rounding error below 0, and keep the derivative."""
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
