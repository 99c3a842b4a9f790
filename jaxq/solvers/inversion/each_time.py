"""What the fixed-node solvers share: from an estimate at one positive time to an `Answer`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric
from jaxq.core.types import PyTree
from jaxq.distributions import Values
from jaxq.engine import loops, map_in_chunks, on_cpu
from jaxq.numerics.euler import Sum
from jaxq.numerics.special import safe_log
from jaxq.solvers.solver import Answer, Method

_AT_ONCE = 4
"""A CPU takes this many times together. More would vectorise better, but waste more on padding."""


class Sums(NamedTuple):
    """Each function of time at one time, with its error."""

    cdf: Sum
    sf: Sum
    stop_loss: Sum
    pdf: Sum


def better(first: Sum, second: Sum) -> Sum:
    """Whichever of two results for one value has the smaller error."""
    return Sum(*(jnp.where(first.error < second.error, *pair) for pair in zip(first, second)))


def not_found(like: Array) -> Sum:
    """A result with an infinite error, for a function that a solver does not compute."""
    return Sum(jnp.zeros_like(like), jnp.full_like(like, jnp.inf))


def at_each_time(function: Callable[[Array], PyTree], t: Array) -> PyTree:
    """`vmap(function)(t)`, for a function that gives a pytree of numbers.

    The engine pads a small call by repeating its last time. A CPU goes through the times in small
    groups, stops after the first of those copies, and gives its result to the others.
    """
    if len(t) <= _AT_ONCE or len(t) % _AT_ONCE or not on_cpu():
        return map_in_chunks(function, t)
    index = jnp.arange(len(t))
    groups = t.reshape(-1, _AT_ONCE)
    last = jnp.where(t != t[-1], index + 1, 0).max()
    function = jax.jit(jax.vmap(function))  # One trace then serves the shapes and the loop.
    shapes = jax.eval_shape(function, groups[0])
    blank = jax.tree.map(lambda x: jnp.zeros(groups.shape, x.dtype), shapes)

    def fill(turn: Array, found: PyTree) -> PyTree:
        return jax.tree.map(lambda x, new: x.at[turn].set(new), found, function(groups[turn]))

    found = loops.repeat(last // _AT_ONCE + 1, fill, blank, len(groups))
    return jax.tree.map(lambda x: x.ravel()[jnp.minimum(index, last)], found)


def with_zero(
    start: tuple[Numeric, Numeric, Numeric], t: Array, method: Method, sums: Callable[[Array], Sums]
) -> Answer:
    """An answer at times t >= 0, from a function `sums` that takes only positive times.

    `start` is what `Problem.at_zero` gives. Where it is NaN, a time of 0 misses the tolerance.
    """
    positive = t > 0
    # A positive time of the same call stands in for 0. It keeps its derivative, as `at_each_time`
    # may copy the stand-in's results to that time itself.
    found = sums(jnp.where(positive, t, jnp.where(positive.any(), t[jnp.argmax(positive)], 1)))
    atom, left, density = start
    at_zero = atom, 1 - atom, left, density
    # Each function is at least 0, which an error within an absolute tolerance might cross.
    clipped = (jnp.where(x.value < 0, 0, x.value) for x in found)
    values = [jnp.where(positive, x, y) for x, y in zip(clipped, at_zero)]
    errors_at_zero = (jnp.where(y >= 0, 0, jnp.inf) for y in at_zero)
    errors = [jnp.where(positive, x.error, y) for x, y in zip(found, errors_at_zero)]
    errors.append(errors[-1] / values[-1])
    values.append(safe_log(values[-1]))
    return Answer(Values(*values), lax.stop_gradient(Values(*errors)), jnp.full_like(t, method))
