"""The mean of a function of the start over the starts of all busy periods, on adaptive panels.

On each panel the function is a polynomial through 9 starts, which is integrated against the exact
density of the starts. So only the function has to be resolved, and not that density, which after a
closure is a narrow spike. The panels with the largest errors are halved, a few at a time.

A panel's error is the size of the function's last two Chebyshev coefficients, which stand in for
those that are left out, times a factor. The factor is the size of the next two Chebyshev
polynomials' integrals against the density, plus a share of the panel's mass for all later ones.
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
"""The starts in each panel. Each one costs a whole solution of the equation."""
_AT_ONCE = 4
"""The panels that are halved in one round. The first round halves the quarters of a period."""
_MASS_SHARE = 0.03
"""The share of a panel's mass that is added to the factor of its error, for a smooth rate. It is a
judgement. With it, `benchmarks/calibrate.py` finds no estimate too small for such a rate."""
_BENT_MASS_SHARE = 0.3
"""That share for a rate with jumps. The function then bends at each start whose times meet a jump,
so its coefficients fall slowly. With 0.03, a fifth of the estimates for such rates in
`benchmarks/calibrate.py` were too small, and wrong tails passed. With 0.1, nearly as many were too
small."""
_NEGLIGIBLE = 1e-17
"""A panel with a smaller share of all the starts is left out."""
_TAIL_ERROR = 5e-7
"""The panels are halved until the rule's error in a tail is below this."""
_SMALL_TAIL = 1e-3
"""Below this tail, that error shrinks in proportion, so it is 5e-4 of the tail."""
_MOST_SHRINKING = 1e-6
"""It shrinks by this factor at most, to 5e-13, which bounds the work for a tiny tail."""
_DENSITY_ERROR = 5e-6
"""If the density is asked for, its error is brought below this share of it, plus `_TAIL_ERROR` over
the mean service time. A density may have ten times the error of a tail."""
_WHOLE_TAIL_ERROR = 1e-6
"""The relative error that is aimed for in a moment, a transform or a stop-loss value."""
_LEAST_ERROR = 1e-12
"""The absolute error that is allowed beside it, so that a value of 0 can pass."""
_MOST_URGENT = 1e300
"""The urgency of a panel that has no values yet, which puts it before all others."""
_LAST_TERMS = Panels.through(np.eye(_NODES)).coefficients[:, -2:]
"""The matrix that takes a panel's values to its last two Chebyshev coefficients."""

OfStart = Callable[[Array], tuple[Array, Array]]
"""A function that takes a start, and gives an array of values and their errors."""


class Mean(NamedTuple):
    """A mean over the starts, with the two parts of its error."""

    values: Array
    errors: Array
    """The mean of the function's own errors."""
    rule_errors: Array
    """The error of taking the function for a polynomial on each panel."""


def panel_rule(
    starts: Callable[[Array, Array], Rule], low: Array, high: Array, nodes: int
) -> tuple[Rule, Array]:
    """The starts of one panel with their weights, and what its next two polynomials integrate to.

    The fine rule `starts` gives the integral of each Chebyshev polynomial against the density of
    the starts. The weights are those that reproduce the first `nodes` of these moments.
    """
    x, shares = starts(low, high)
    place = lax.stop_gradient(jnp.nan_to_num((2 * x - low - high) / (high - low))).clip(-1, 1)
    moments = jnp.cos(np.arange(nodes + 2)[:, None] * jnp.arccos(place)) @ shares
    weights = Panels.through(np.eye(nodes)).coefficients @ moments[:nodes]
    left_out = jnp.abs(moments[nodes:]).sum()
    return Rule(low + (high - low) * Panels.nodes(1, nodes)[0], weights), left_out


def _over_starts(
    problem: Volterra,
    function: OfStart,
    allowed: Callable[[Array], Array],
    rounds: int,
    horizon: Numeric = np.inf,
) -> Mean:
    """The mean of `function` over the starts, or just its value if the start is given.

    `allowed(values)` gives the errors to aim for, in at most `rounds` rounds of halving. The
    function depends on the rate only up to `horizon` past the start.
    """
    if not isinstance(problem, RandomStart):
        values, errors = function(problem.start)
        return Mean(values, errors, 0 * errors)
    starts = problem.start_rule()
    rate = problem.arrivals
    # The first panels end at the rate's jumps, and if those are few, at each quarter period too.
    even = rate.period * (np.arange(5) / 4 if rate._breakpoints().size < _AT_ONCE else np.arange(2))
    edges = jnp.sort(jnp.append(even, rate._breakpoints()))
    first = len(edges) - 1
    mass_share = _BENT_MASS_SHARE if rate._breakpoints().size else _MASS_SHARE
    function = jax.jit(function)  # traced once, for its shapes and the loop
    rounds += -(-first // _AT_ONCE)
    slots = first + _AT_ONCE * rounds
    shape = jax.eval_shape(function, edges[0])[0].shape

    def on_panels(ends: Array) -> Mean:
        """What each panel adds to the mean. `ends` has a row (low, high) for each."""
        rules, left_out = jax.vmap(lambda x: panel_rule(starts, x[0], x[1], _NODES))(ends)
        nodes, weights = rules
        factor = mass_share * weights.sum(-1) + left_out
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
        """How much each panel needs halving. It is 0 for all once the mean is good enough.

        It is good enough when the rule's error is within what is allowed, or below the function's
        own error, which no halving would lower. The panels that are `waiting` have no values yet.
        """
        limit = jnp.maximum(
            allowed(found.values.sum(0).reshape(shape)).ravel(), found.errors.sum(0)
        )
        ratios = jnp.nan_to_num(lax.stop_gradient(found.rule_errors / limit), posinf=0)
        return jnp.where(waiting, _MOST_URGENT, jnp.where(ratios.sum(0) > 1, ratios, 0).max(-1))

    def halve(state: tuple) -> tuple:
        """Cut the most urgent panels in two. One part keeps the slot, and one gets a new slot."""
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


def tail_and_density(
    problem: Volterra, function: OfStart, t: Array, rounds: int, for_density: bool = False
) -> Mean:
    """The mean of a function that gives a row of tails and a row of densities.

    The panels are refined for the tails at the times `t`, and not for any further columns. With
    `for_density`, they are refined for the densities there too.
    """

    def allowed(values: Array) -> Array:
        of_tail = _TAIL_ERROR * (1 / _SMALL_TAIL * values[0, : len(t)]).clip(_MOST_SHRINKING, 1)
        limits = jnp.full_like(values, jnp.inf).at[0, : len(t)].set(of_tail)
        if not for_density:
            return limits
        of_density = _DENSITY_ERROR * values[1, : len(t)] + _TAIL_ERROR / problem.service._mean()
        return limits.at[1, : len(t)].set(of_density)

    return _over_starts(problem, function, allowed, rounds, lax.stop_gradient(t.max()))


def of_whole_tail(problem: Volterra, function: OfStart, rounds: int) -> Mean:
    """The mean of what follows from the whole tail, such as its moments, to a relative 1e-6."""

    def allowed(values: Array) -> Array:
        return _WHOLE_TAIL_ERROR * jnp.abs(values) + _LEAST_ERROR

    return _over_starts(problem, function, allowed, rounds)
