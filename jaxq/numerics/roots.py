"""Roots of increasing functions and places in sorted arrays, many at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.engine import on_cpu


class _Search(NamedTuple):
    """The state of `first_crossing`. The root lies in the bracket [low, high]."""

    x: Array
    low: Array
    high: Array
    last_step: Array
    """The size of the last step, in log x."""
    done: Array
    steps: Array


def first_crossing(
    function: Callable[[Array], tuple[Array, Array]], start: Array, tolerance: float = 1e-12
) -> Array:
    """The least x > 0 at which an increasing function is at least 0, for each element of `start`.

    The function may have jumps and flat stretches. `function(x)` returns its value, and its
    derivative with respect to log x. The search takes Newton steps in log x, keeps them inside a
    bracket, and bisects when they stall. `tolerance` is relative.

    The result is 0 or inf if the crossing lies outside the range of floats. It is NaN if the
    function gives NaN, or if the search does not end. It is not differentiable.
    """
    info = jnp.finfo(start.dtype)
    # The search stays a little inside the range of normal floats.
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
        # Until there is a bracket, the longest step in log x doubles each time, up to 2⁹ = 512.
        reach = jnp.exp2(jnp.minimum(state.steps, 9).astype(start.dtype))
        # Take Newton's step if it stays in the bracket and is at most half of the last step, or,
        # before there is a bracket, at most `reach`. Otherwise bisect, or step outwards.
        trusted = (newton >= low) & (newton <= high) & (derivative < jnp.inf)
        trusted &= jnp.abs(move) <= jnp.where(bracketed, state.last_step / 2, reach)
        # Steps that creep towards the root from one side would never make a bracket.
        trusted &= bracketed | (state.steps < 50)
        outward = state.x * jnp.exp(jnp.where(reached, -reach, reach))
        safe = jnp.where(bracketed, jnp.sqrt(low) * jnp.sqrt(high), outward)
        x = jnp.where(trusted, newton, safe)
        x = jnp.clip(x, smallest, largest)
        # At a jump or a flat stretch, only a narrow bracket ends the search. At a smooth crossing a
        # small Newton step does: it leaves an error of about its square, far below the tolerance.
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
    # Bisection alone needs about 60 steps over the whole range of floats. The limit of 200 leaves
    # room for Newton's steps between those.
    end = lax.while_loop(lambda state: ~state.done.all() & (state.steps < 200), step, initial)
    return jnp.where(end.done, end.x, jnp.nan)


def rank(places: Array, x: Array) -> Array:
    """How many of the sorted `places` are at most each x.

    This is `searchsorted(places, x, side="right")`, in fewer steps than JAX's own takes.
    """
    places, x = lax.stop_gradient((places, x))
    # With few places, compare x with all of them. On a GPU that pays for longer, as each step of a
    # bisection is a kernel launch, but a still longer sum takes minutes to compile there.
    if len(places) <= (32 if on_cpu() else 64):
        # XLA may fail to compile this sum for a GPU if it fuses a concatenation into it.
        x = x if on_cpu() else lax.optimization_barrier(x)
        return (x[..., None] >= places).sum(-1, dtype=np.int32)
    # Bisect by finding the bits of the count from the highest down. The padding is NaN, which is
    # never at most x, so no step needs to check its bounds.
    steps: Any = 2 ** np.arange(len(places).bit_length(), dtype=np.int32)
    padded = jnp.pad(places, (1, 2 * steps[-1] - 1 - len(places)), constant_values=np.nan)

    def advance(count: Array, step: Array) -> tuple[Array, None]:
        place = padded.at[count + step].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.where(place <= x, count + step, count), None

    # On a CPU the loop is not unrolled, or XLA would repeat all earlier comparisons in each step.
    none = jnp.zeros(x.shape, np.int32)
    return lax.scan(advance, none, steps, reverse=True, unroll=not on_cpu())[0]


def nearest(places: Array, t: Array) -> tuple[Array, Array]:
    """Whether each t is one of `places`, within the tolerance of `first_crossing`, and which.

    The second result is the matching place. It has no meaning where the first is false.
    """
    if not places.size:
        return jnp.zeros(t.shape, bool), t
    # This is four times the default tolerance of `first_crossing`.
    tolerance = max(4e-12, 32 * float(jnp.finfo(t.dtype).eps))
    places = jnp.sort(places)
    place = places[jnp.maximum(rank(places, t * (1 + tolerance)) - 1, 0)]
    return jnp.abs(place - t) <= tolerance * place, place
