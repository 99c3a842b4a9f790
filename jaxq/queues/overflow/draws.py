"""Exact draws of the overflow period, for any service distribution.

A period above c servers starts with one new customer, and c others whose remaining times have the
equilibrium density P(S > x)/E S. It ends when departures first outnumber the later arrivals: at the
j-th departure, for the least j for which that comes before the j-th arrival.

The simulation runs in rounds. Each draw first gets a few arrivals, and the draws that have not
ended by then get several times as many, so little work is wasted.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core.types import PyTree
from jaxq.distributions import Distribution, integrals
from jaxq.distributions.abstract import prepared
from jaxq.numerics import quadrature

ARRIVALS = (4, 16, 64, 256, 768, 2304, 16_384, 524_288)
"""How many arrivals a draw has in all by each round. A draw that outlasts the last is NaN. Closer
steps would waste fewer arrivals, but each round is compiled separately."""
_GROUP_SHARE = 8
"""The draws that go on to the next round run in groups of 1/8 of this round's size. Shapes are
fixed, so smaller groups waste less on padding, but need more steps."""


class _Events(NamedTuple):
    """The times of the events that have been drawn so far, with a row for each draw."""

    arrivals: Array
    departures: Array
    """The departure of the customer who opened the period, and then that of each later arrival."""
    remaining: Array
    """The earliest departures of the c customers who were already present, in order."""
    hazard: Array
    """-log of the equilibrium tail at the last time in `remaining`."""


def _or_inf(needed: Array, times: Callable[[], PyTree]) -> PyTree:
    """The result of `times()` if it is `needed`, and otherwise infinite arrays of the same shapes.

    The branch also keeps XLA from fusing `times` into rows too short for a CPU to vectorise.
    """
    times = jax.jit(times)  # traced once, for its shapes and for the branch
    never = jax.tree.map(lambda x: jnp.full(x.shape, jnp.inf, x.dtype), times.eval_shape())
    return lax.cond(needed, times, lambda: never)


def _remaining_time(dist: Distribution) -> Callable[[Array], Array]:
    """A function that maps a cumulative hazard of the equilibrium distribution to its time.

    It interpolates the inverse of the equilibrium cdf by cubic Hermite polynomials, through exact
    values and slopes.
    """
    steps = integrals.ladder(dist, fine=True)
    edges = quadrature.halved(integrals.edges(dist, 0, steps[-1], steps))
    inner = quadrature.gauss(edges, integrals.points(dist)).nodes
    x = jnp.append(jnp.column_stack([edges[:-1], inner]), edges[-1])
    _, sf, stop_loss = dist._tails(x)
    cdf = lax.cummax(1 - stop_loss / dist._mean())
    rise = jnp.diff(cdf)
    width = jnp.diff(x)
    at_ends = sf[:-1], dist._sf(x[1:] * (1 - 1e-12))
    # `bends` holds the slope at each end of a cell, relative to the chord's, less 1. Capping the
    # relative slope at 3 keeps the cubic monotone.
    bends = (jnp.minimum(rise * dist._mean() / (tail * width + 1e-300), 3) - 1 for tail in at_ends)
    cubics = jnp.column_stack([cdf[:-1], rise, x[:-1], width, *bends])

    def inverse(hazard: Array) -> Array:
        share = -jnp.expm1(-hazard)
        cell = (jnp.searchsorted(cdf[:-1], share, side="right") - 1).clip(0)
        own = (column.at[cell].get(mode="promise_in_bounds") for column in cubics.T)
        before, rise, start, width, first, last = own
        u = jnp.where(rise > 0, (share - before) / rise, 0)
        time = start + width * (u + u * (1 - u) * ((1 - u) * first - u * last))
        return jnp.where(hazard < jnp.inf, time, jnp.inf)

    return inverse


def draw(key: Array, count: int, rate: Array, service: Distribution, servers: Array) -> Array:
    """`count` independent overflow periods above a whole number of `servers`.

    If any of them outlasts the last round, all are NaN.
    """
    dist = prepared(service)
    remaining_time = _remaining_time(dist)

    def extended(key: Array, events: _Events, size: int) -> _Events:
        """The events, with more drawn so that each row has `size` arrivals."""
        rows, known = events.arrivals.shape
        wait, serve, stay = jax.random.split(key, 3)
        new = rows * (size - known)
        fresh = 0 if known else 1

        def first_to_leave() -> tuple[Array, Array]:
            # Cumulative hazards are exponential, so the gap to the next smallest of `left` is
            # exponential with rate `left`. Only the earliest of the c departures need be drawn.
            left = servers - jnp.arange(known, size)
            spacings = jax.random.exponential(stay, (new,)).reshape(rows, -1) / left
            hazards = events.hazard + jnp.cumsum(jnp.where(left > 0, spacings, jnp.inf), 1)
            return remaining_time(hazards.ravel()), hazards[:, -1:]

        def newcomers() -> tuple[Array, Array]:
            gaps = jax.random.exponential(wait, (new,)) / rate
            return gaps, dist._draw(serve, new + rows * fresh)

        remaining, hazard = _or_inf(servers > known, first_to_leave)
        # The rate is always positive, but XLA cannot know that, and so keeps the branch.
        gaps, stays = (x.reshape(rows, -1) for x in _or_inf(rate > 0, newcomers))
        arrivals = (events.arrivals[:, -1:] if known else 0) + jnp.cumsum(gaps, 1)
        departures = jnp.pad(arrivals, ((0, 0), (fresh, 0))) + stays
        added = arrivals, departures, remaining.reshape(rows, -1)
        arrivals, departures, remaining = map(jnp.hstack, zip(events, added))
        return _Events(arrivals, departures, remaining, hazard)

    def finish(key: Array, events: _Events, rounds: tuple[int, ...]) -> Array:
        """The length of each period, from this round or, if that is too short, the later ones."""
        own, later = jax.random.split(key)
        events = extended(own, events, rounds[0])
        # A departure after the last arrival cannot end the period in this round. Setting those to
        # infinity leaves the row nearly in order for the sort.
        early = jnp.where(events.departures < events.arrivals[:, -1:], events.departures, jnp.inf)
        times = jnp.hstack([events.remaining, early])
        # Floats that are not negative are in the same order as their bits, and integers sort much
        # faster.
        bits = lax.sort(lax.bitcast_convert_type(times, jnp.int64), is_stable=False)
        times = lax.bitcast_convert_type(bits[:, : rounds[0]], float)
        ends = jnp.where(times < events.arrivals, times, jnp.inf).min(1)
        if not rounds[1:]:
            return jnp.where(ends < jnp.inf, ends, jnp.nan)
        going = ends == jnp.inf
        size = max(len(ends) // _GROUP_SHARE, 1)
        (order,) = jnp.nonzero(going, size=len(ends) + size, fill_value=len(ends))

        def group(state: tuple[Array, Array]) -> tuple[Array, Array]:
            at = lax.dynamic_slice(order, (state[0] * size,), (size,))
            # A row that only pads the group has departures at 0 and arrivals at 1, so it ends at
            # once.
            few = jax.tree.map(lambda x: x.at[at].get(mode="fill", fill_value=0), events)
            few = few._replace(arrivals=few.arrivals + (at == len(ends))[:, None])
            found = finish(jax.random.fold_in(later, state[0]), few, rounds[1:])
            return state[0] + 1, state[1].at[at].set(found, mode="drop")

        def is_open(state: tuple[Array, Array]) -> Array:
            # One draw that never ends spoils them all, so the others need not be tried.
            return (state[0] * size < going.sum()) & ~jnp.isnan(state[1]).any()

        # XLA would hoist work out of the loop even if that never ran. The branch prevents it.
        start = jnp.array(0), ends
        go_on = functools.partial(lax.while_loop, is_open, group)
        _, ends = lax.cond(going.any(), go_on, lambda same: same, start)
        return jnp.where(jnp.isnan(ends).any(), jnp.nan, ends)

    key = jax.random.key(jax.random.bits(key), dtype="philox4x32")  # half the time of Threefry
    none = jnp.zeros((count, 0))
    return finish(key, _Events(none, none, none, jnp.zeros((count, 1))), ARRIVALS)
