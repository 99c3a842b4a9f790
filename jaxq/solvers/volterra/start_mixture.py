"""The mean of a function of the start over the starts of all busy periods, on adaptive panels.

On each panel the function is a polynomial through 9 starts, which is integrated against the exact
density of the starts. So only the function has to be resolved, and not that density, which after a
closure is a narrow spike. The panels with the largest errors are halved, a few at a time.

A panel's error is the size of the last two coefficients, times what the density makes of the next
two polynomials, and at least 3% of its mass.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric
from jaxq.engine import map_in_chunks
from jaxq.numerics.chebyshev import Panels
from jaxq.numerics.quadrature import Rule
from jaxq.solvers.volterra.problem import RandomStart, Volterra

_NODES = 9
_AT_ONCE = 4
_NEGLIGIBLE = 1e-17
_LAST_TERMS = Panels.through(np.eye(_NODES)).coefficients[:, -2:]

OfStart = Callable[[Array], tuple[Array, Array]]
"""From a start to an array of values, and their errors."""


class Mean(NamedTuple):
    values: Array
    errors: Array
    """Those of the function itself, on average."""
    rule_errors: Array


def panel_rule(
    starts: Callable[[Array, Array], Rule], low: Array, high: Array, nodes: int
) -> tuple[Rule, Array]:
    """The starts of one panel with their weights, and the factor of its error."""
    x, shares = starts(low, high)
    place = lax.stop_gradient(jnp.nan_to_num((2 * x - low - high) / (high - low))).clip(-1, 1)
    moments = jnp.cos(np.arange(nodes + 2)[:, None] * jnp.arccos(place)) @ shares
    weights = Panels.through(np.eye(nodes)).coefficients @ moments[:nodes]
    factor = 0.03 * moments[0] + jnp.abs(moments[nodes:]).sum()
    return Rule(low + (high - low) * Panels.nodes(1, nodes)[0], weights), factor


def _over_starts(
    problem: Volterra,
    function: OfStart,
    allowed: Callable[[Array], Array],
    rounds: int,
    horizon: Numeric = np.inf,
) -> Mean:
    """`allowed(values)` gives the errors to aim for.

    The function looks no further than `horizon` past the start. A given start is the only one.
    """
    if not isinstance(problem, RandomStart):
        values, errors = function(problem.start)
        return Mean(values, errors, 0 * errors)
    starts = problem.start_rule()
    rate = problem.arrivals
    even = rate.period * (np.arange(5) / 4 if rate._breakpoints().size < _AT_ONCE else np.arange(2))
    edges = jnp.sort(jnp.append(even, rate._breakpoints()))
    first = len(edges) - 1
    function = jax.jit(function)  # traced once, for its shapes and the loop
    rounds += -(-first // _AT_ONCE)
    slots = first + _AT_ONCE * rounds
    shape = jax.eval_shape(function, edges[0])[0].shape

    def on_panels(ends: Array) -> Mean:
        (nodes, weights), factor = jax.vmap(lambda x: panel_rule(starts, x[0], x[1], _NODES))(ends)
        found = map_in_chunks(function, nodes.ravel())
        values, errors = (x.reshape(*nodes.shape, -1) for x in found)
        # A start that never happens must not spoil the mean, whatever its own value.
        happens = (jnp.abs(weights).sum(-1) > _NEGLIGIBLE)[:, None, None]
        values = jnp.where(happens, values, 0)
        errors = jnp.where(happens, errors, 0)
        # As a matrix product, XLA fails to compile this for a GPU.
        last_terms = (_LAST_TERMS[..., None] * values[:, :, None]).sum(1)
        own = (jnp.abs(weights)[..., None] * errors).sum(1)
        of_rule = factor[:, None] * jnp.abs(last_terms).sum(1)
        return Mean((weights[..., None] * values).sum(1), *lax.stop_gradient((own, of_rule)))

    def urgency(found: Mean, waiting: Array) -> Array:
        """Above 1 in sum, while the rule's error is the larger one, and is too large."""
        limit = jnp.maximum(
            allowed(found.values.sum(0).reshape(shape)).ravel(), found.errors.sum(0)
        )
        ratios = jnp.nan_to_num(lax.stop_gradient(found.rule_errors / limit), posinf=0)
        return jnp.where(waiting, 1e300, jnp.where(ratios.sum(0) > 1, ratios, 0).max(-1))

    def halve(state: tuple) -> tuple:
        turn, ends, found, waiting = state
        _, chosen = lax.top_k(urgency(found, waiting), _AT_ONCE)
        low, high = ends[chosen].T
        at = jnp.append(chosen, first + _AT_ONCE * turn + np.arange(_AT_ONCE))
        # Only the last starts before a jump see it, so the first cut sets those apart.
        before_jump = waiting[chosen] & bool(rate._breakpoints().size)
        cut = jnp.maximum((low + high) / 2, high - jnp.where(before_jump, horizon, np.inf))
        halves = jnp.stack([jnp.append(low, cut), jnp.append(cut, high)], -1)
        found = jax.tree.map(lambda x, new: x.at[at].set(new), found, on_panels(halves))
        return turn + 1, ends.at[at].set(halves), found, waiting.at[at].set(False)

    ends = jnp.pad(jnp.stack([edges[:-1], edges[1:]], -1), ((0, slots - first), (0, 0)))
    waiting = jax.vmap(lambda x: starts(*x).weights.sum())(ends[:first]) > _NEGLIGIBLE
    blank = jnp.zeros((slots, math.prod(shape)))
    state = 0, ends, Mean(blank, blank, blank), jnp.pad(waiting, (0, slots - first))
    _, _, found, _ = lax.while_loop(lambda x: (x[0] < rounds) & urgency(*x[2:]).any(), halve, state)
    return Mean(*(x.sum(0).reshape(shape) for x in found))


def tail_and_density(problem: Volterra, function: OfStart, t: Array, rounds: int) -> Mean:
    """The mean of these two rows. Any columns past those of the times `t` are not refined."""

    def allowed(values: Array) -> Array:
        """The tails to 5e-7, and a small one to 5e-4 of itself. The density follows."""
        of_tail = 5e-7 * (1e3 * values[0, : len(t)]).clip(1e-6, 1)
        return jnp.full_like(values, jnp.inf).at[0, : len(t)].set(of_tail)

    return _over_starts(problem, function, allowed, rounds, lax.stop_gradient(t.max()))


def of_whole_tail(problem: Volterra, function: OfStart, rounds: int) -> Mean:
    """The mean of what follows from the whole tail, such as its moments, to a relative 1e-6."""
    return _over_starts(problem, function, lambda x: 1e-6 * jnp.abs(x) + 1e-12, rounds)
