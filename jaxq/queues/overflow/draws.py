"""Exact draws of the overflow period, for any service distribution.

A period starts with c stays that are partly over, and one fresh one. It ends at the first j-th
departure that comes before the j-th new arrival. Each draw gets a few arrivals, and the draws that
have not ended by then get several times as many, so little work is wasted.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.distributions import Distribution, integrals
from jaxq.distributions.abstract import prepared
from jaxq.numerics import quadrature

ARRIVALS = (4, 16, 64, 256, 768, 2304, 16_384, 524_288)
"""How many a draw has in each round. One that outlasts the last is NaN."""
_GROUP_SHARE = 8


class _Events(NamedTuple):
    """A row for each draw."""

    arrivals: Array
    departures: Array
    """Of the fresh customer, and then of each who arrived."""
    remaining: Array
    """The first departures of those who were there."""
    hazard: Array
    """-log of the equilibrium tail at the last of these."""


def _or_inf(needed: Array, times: Callable[[], Any]) -> Any:
    """A branch also keeps XLA from fusing `times` into rows too short for a CPU to vectorise."""
    times = jax.jit(times)  # traced once, for its shapes and for the branch
    never = jax.tree.map(lambda x: jnp.full(x.shape, jnp.inf, x.dtype), times.eval_shape())
    return lax.cond(needed, times, lambda: never)


def _remaining_time(dist: Distribution) -> Callable[[Array], Array]:
    """The inverse of the equilibrium distribution's hazard, by cubics through exact values."""
    steps = integrals.ladder(dist, fine=True)
    edges = quadrature.halved(integrals.edges(dist, 0, steps[-1], steps))
    inner = quadrature.gauss(edges, integrals.points(dist)).nodes
    x = jnp.append(jnp.column_stack([edges[:-1], inner]), edges[-1])
    _, sf, stop_loss = dist._tails(x)
    passed = lax.cummax(1 - stop_loss / dist._mean())
    rise = jnp.diff(passed)
    width = jnp.diff(x)
    at_ends = sf[:-1], dist._sf(x[1:] * (1 - 1e-12))
    bends = (jnp.minimum(rise * dist._mean() / (tail * width + 1e-300), 3) - 1 for tail in at_ends)
    cubics = jnp.column_stack([passed[:-1], rise, x[:-1], width, *bends])

    def inverse(hazard: Array) -> Array:
        share = -jnp.expm1(-hazard)
        cell = (jnp.searchsorted(passed[:-1], share, side="right") - 1).clip(0)
        own = (column.at[cell].get(mode="promise_in_bounds") for column in cubics.T)
        before, rise, start, width, first, last = own
        u = jnp.where(rise > 0, (share - before) / rise, 0)
        time = start + width * (u + u * (1 - u) * ((1 - u) * first - u * last))
        return jnp.where(hazard < jnp.inf, time, jnp.inf)

    return inverse


def draw(key: Array, count: int, rate: Array, service: Distribution, servers: Array) -> Array:
    dist = prepared(service)
    remaining_time = _remaining_time(dist)

    def extended(key: Array, events: _Events, size: int) -> _Events:
        rows, known = events.arrivals.shape
        wait, serve, stay = jax.random.split(key, 3)
        new = rows * (size - known)
        fresh = 0 if known else 1

        def first_to_leave() -> tuple[Array, Array]:
            left = servers - jnp.arange(known, size)
            spacings = jax.random.exponential(stay, (new,)).reshape(rows, -1) / left
            hazards = events.hazard + jnp.cumsum(jnp.where(left > 0, spacings, jnp.inf), 1)
            return remaining_time(hazards.ravel()), hazards[:, -1:]

        def newcomers() -> tuple[Array, Array]:
            gaps = jax.random.exponential(wait, (new,)) / rate
            return gaps, dist._draw(serve, new + rows * fresh)

        remaining, hazard = _or_inf(servers > known, first_to_leave)
        # The rate is always positive, but XLA cannot know that.
        gaps, stays = (x.reshape(rows, -1) for x in _or_inf(rate > 0, newcomers))
        arrivals = (events.arrivals[:, -1:] if known else 0) + jnp.cumsum(gaps, 1)
        departures = jnp.pad(arrivals, ((0, 0), (fresh, 0))) + stays
        added = arrivals, departures, remaining.reshape(rows, -1)
        arrivals, departures, remaining = map(jnp.hstack, zip(events, added))
        return _Events(arrivals, departures, remaining, hazard)

    def finish(key: Array, events: _Events, rounds: tuple[int, ...]) -> Array:
        own, later = jax.random.split(key)
        events = extended(own, events, rounds[0])
        # Those who outlast the arrivals do not count, and without them little is out of order.
        early = jnp.where(events.departures < events.arrivals[:, -1:], events.departures, jnp.inf)
        times = jnp.hstack([events.remaining, early])
        # Times are not negative, so their bits sort as they do, and much sooner.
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
            # A row that only fills the group ends at once.
            few = jax.tree.map(lambda x: x.at[at].get(mode="fill", fill_value=0), events)
            few = few._replace(arrivals=few.arrivals + (at == len(ends))[:, None])
            found = finish(jax.random.fold_in(later, state[0]), few, rounds[1:])
            return state[0] + 1, state[1].at[at].set(found, mode="drop")

        def is_open(state: tuple[Array, Array]) -> Array:
            # One draw that never ends spoils them all, so the others need not be tried.
            return (state[0] * size < going.sum()) & ~jnp.isnan(state[1]).any()

        # XLA moves work out of a loop that never runs, but not out of a branch.
        start = jnp.array(0), ends
        go_on = functools.partial(lax.while_loop, is_open, group)
        _, ends = lax.cond(going.any(), go_on, lambda same: same, start)
        return jnp.where(jnp.isnan(ends).any(), jnp.nan, ends)

    key = jax.random.key(jax.random.bits(key), dtype="philox4x32")  # half the time of Threefry
    none = jnp.zeros((count, 0))
    return finish(key, _Events(none, none, none, jnp.zeros((count, 1))), ARRIVALS)
