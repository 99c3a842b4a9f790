"""Absorbing Markov chains, with relative accuracy in every probability."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.numerics.special import safe_log

_ATOMS = 128
"""How many arrival times `earliest_atoms` follows. More would find later atoms, at more cost."""
_EMPTY = -1e30
"""The log scale of a row with no transient mass. It is finite, as -inf would give NaN in a
difference."""


class Occupancy(NamedTuple):
    """The distribution of a chain's state, with a row for each way of starting.

    The transient states have the probabilities shares·exp(log_scale), a form that does not
    underflow. `absorbed` is the probability of the absorbing state.
    """

    shares: Array
    log_scale: Array
    absorbed: Array

    def then(self, step: "Occupancy") -> "Occupancy":
        """The distribution after a further `step`, which has a row for each transient state.

        This is a matrix product, in which each row is rescaled by its largest term.
        """
        logs = self.log_scale[:, None] + step.log_scale
        top = lax.stop_gradient(safe_log(self.shares) + logs).max(-1)
        top = jnp.where(jnp.isfinite(top), top, _EMPTY)
        # The cap keeps exp finite for a state whose share is 0, as 0·inf would be NaN.
        limit = 0.99 * math.log(jnp.finfo(top.dtype).max)
        shares = (self.shares * jnp.exp(jnp.minimum(logs - top[:, None], limit))) @ step.shares
        absorbed = self.absorbed + jnp.exp(self.log_scale) * (self.shares @ step.absorbed)
        # Rescale each row to a sum of 1. Otherwise rounding in the transient mass would build up,
        # and hide a chance of absorption that is far below the machine epsilon.
        total = jnp.exp(top) * shares.sum(-1) + absorbed
        return Occupancy(shares / total[:, None], top, absorbed / total)


def run_chain(step: Array, start: Array, steps: Array) -> Occupancy:
    """The distribution of each row of `start` after its own number of `steps`.

    `step` is a stochastic matrix whose last state absorbs. Its powers come from repeated squaring.
    Nothing is subtracted, so small probabilities keep their digits. A number of steps that is not
    finite counts as 0.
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
    """Whether each state has a path to a state that `exits` marks.

    `moves[i, j]` says whether the chain can go from state i straight to state j.
    """
    states = moves.shape[-1]
    reach = (moves | jnp.eye(states, dtype=bool)).astype(jnp.float32)
    # Each squaring doubles the length of the paths that `reach` covers.
    for _ in range(states.bit_length()):
        reach = jnp.minimum(reach @ reach, 1)
    return ((reach > 0) & exits[..., None, :]).any(-1)


def at_least_zero(x: Array) -> Array:
    """x, or 0 where rounding has made it negative. The derivative stays that of x."""
    return x - lax.stop_gradient(jnp.minimum(x, 0))


def earliest_atoms(
    start: Array, durations: Array, advance: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The earliest atoms of the time to absorption, for a chain whose steps take fixed times.

    The chain starts at time 0 with the probabilities `start`. `advance(masses)` takes masses on the
    transient states, and has a row for each of `durations`: the mass that reaches each state by a
    step of that length, with the absorbed mass last.

    Returns the first `_ATOMS` times at which the chain can arrive in any state, and the probability
    of being absorbed at each. If there are fewer such times, zeros fill the rest of both arrays.
    """
    # This is an event simulation. Pending arrivals wait in a pool of fixed size, sorted by time.
    pool = 2 * _ATOMS

    def visit(state: tuple[Array, Array], _: None) -> tuple[tuple, tuple]:
        times, masses = state
        # Times that agree to 1e-13 are one time, reached by sums that were rounded differently.
        due = (times <= times[0] * (1 + 1e-13)) & (times < jnp.inf)
        weights = lax.stop_gradient(jnp.where(due, masses.sum(-1), 0))
        now = jnp.where(due[0], weights @ jnp.where(due, times, 0) / weights.sum(), 0)
        arrived = due @ masses
        moved = advance(arrived[:-1])
        # An arrival with a negligible mass is dropped, so that it takes no place in the pool.
        later = jnp.where(moved.sum(-1) > 1e-18, now + durations, jnp.inf)
        times = jnp.concatenate([jnp.where(due, jnp.inf, times), later])
        kept = jnp.argsort(times)[:pool]
        return (times[kept], jnp.concatenate([masses, moved])[kept]), (now, arrived[-1])

    times = jnp.full(pool, jnp.inf, start.dtype).at[0].set(0)
    masses = jnp.zeros((pool, len(start) + 1), start.dtype).at[0, :-1].set(start)
    return lax.scan(visit, (times, masses), length=_ATOMS)[1]
