"""Roots of increasing functions and places in sorted arrays, many at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.engine import on_cpu


class _Search(NamedTuple):
    x: Array
    low: Array
    high: Array
    last_step: Array
    done: Array
    steps: Array


def first_crossing(
    function: Callable[[Array], tuple[Array, Array]], start: Array, tolerance: float = 1e-12
) -> Array:
    """The least x > 0 at which an increasing function is at least 0; it may have jumps and flats.

    `function(x)` gives the value and its derivative in log x. Newton steps in log x are kept inside
    a bracket, and give way to bisection when they stall. The result is 0 or inf when the crossing
    lies outside the range of floats, and is not differentiable.
    """
    info = jnp.finfo(start.dtype)
    smallest = float(info.tiny) * 16
    largest = float(info.max) / 64
    tolerance = max(tolerance, 8 * float(info.eps))

    def step(state: _Search) -> _Search:
        value, derivative = function(state.x)
        reached = value >= 0
        low = jnp.where(reached, state.low, state.x)
        high = jnp.where(reached, state.x, state.high)
        move = -value / derivative
        newton = state.x * jnp.exp(move)
        bracketed = (low > 0) & (high < jnp.inf)
        reach = jnp.exp2(jnp.minimum(state.steps, 9).astype(start.dtype))
        trusted = (newton >= low) & (newton <= high) & (derivative < jnp.inf)
        trusted &= jnp.abs(move) <= jnp.where(bracketed, state.last_step / 2, reach)
        outward = state.x * jnp.exp(jnp.where(reached, -reach, reach))
        safe = jnp.where(bracketed, jnp.sqrt(low) * jnp.sqrt(high), outward)
        x = jnp.where(trusted, newton, safe)
        x = jnp.clip(x, smallest, largest)
        # A jump or a flat is settled by the bracket alone; a smooth crossing by the step.
        closed = high - low <= tolerance * low
        settled = trusted & (jnp.abs(move) <= tolerance**0.75)
        x = jnp.where(closed, high, x)
        x = jnp.where(high <= smallest, 0, jnp.where(low >= largest, jnp.inf, x))
        x = jnp.where(jnp.isnan(value), jnp.nan, x)
        done = closed | settled | (x == 0) | ~jnp.isfinite(x)
        length = jnp.abs(jnp.log(x / state.x))
        x = jnp.where(state.done, state.x, x)
        return _Search(x, low, high, length, state.done | done, state.steps + 1)

    start = jnp.clip(lax.stop_gradient(start), smallest, largest)
    endless = jnp.full_like(start, jnp.inf)
    initial = _Search(start, 0 * start, endless, endless, jnp.isnan(start), jnp.array(0))
    end = lax.while_loop(lambda state: ~state.done.all() & (state.steps < 200), step, initial)
    return jnp.where(end.done, end.x, jnp.nan)


def rank(places: Array, x: Array) -> Array:
    """How many of the sorted `places` are at most each x. `searchsorted` takes more steps."""
    places, x = lax.stop_gradient((places, x))
    # Each step of a bisection is a launch, but a longer sum takes minutes to compile for a GPU.
    if len(places) <= (32 if on_cpu() else 64):
        # XLA may fail to compile this sum for a GPU if it fuses a concatenation into it.
        x = x if on_cpu() else lax.optimization_barrier(x)
        return (x[..., None] >= places).sum(-1, dtype=np.int32)
    steps: Any = 2 ** np.arange(len(places).bit_length(), dtype=np.int32)
    padded = jnp.pad(places, (1, 2 * steps[-1] - 1 - len(places)), constant_values=np.nan)

    def advance(count: Array, step: Array) -> tuple[Array, None]:
        place = padded.at[count + step].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.where(place <= x, count + step, count), None

    # Unrolled, each step on a CPU would repeat the comparisons of all those before it.
    none = jnp.zeros(x.shape, np.int32)
    return lax.scan(advance, none, steps, reverse=True, unroll=not on_cpu())[0]


def nearest(places: Array, t: Array) -> tuple[Array, Array]:
    """Whether each t is one of `places`, up to the search's tolerance, and that place."""
    if not places.size:
        return jnp.zeros(t.shape, bool), t
    tolerance = max(4e-12, 32 * float(jnp.finfo(t.dtype).eps))
    places = jnp.sort(places)
    place = places[jnp.maximum(rank(places, t * (1 + tolerance)) - 1, 0)]
    return jnp.abs(place - t) <= tolerance * place, place
