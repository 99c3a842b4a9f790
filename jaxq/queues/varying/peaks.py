"""The highest offered load in each slot of the period, with derivatives of every order.

A search finds the time of each peak. That time moves with the queue's parameters, in one of three
ways, and the derivatives of the peak depend on which:

- at an end of the slot, it is a fixed share of the period;
- at a corner of the load, it is a jump of the rate plus a delay, which is 0 or a breakpoint of the
  service time;
- at a smooth maximum, it keeps the load's slope at 0, and the implicit function theorem moves it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions import Distribution
from jaxq.distributions.abstract import prepared
from jaxq.distributions.rates import Rate
from jaxq.numerics.derivatives import value_and_derivative, within_period
from jaxq.queues.varying.offered import OfferedLoad

_POINTS_IN_A_PANEL = 8
"""The first grid has at least this many times in each slot, and in each smooth piece of the rate.
"""
_MOST_CORNERS = 4096
"""About the most corners that the first grid includes, as each costs one evaluation of the load.
The others are left to the local search around the best time of the grid."""
_HALVINGS = 16
"""The steps of the local search. They narrow the grid's spacing to 1e-7 of the period or less, and
the load's error to 1e-13."""
_ROUNDING = 1e-13
"""Loads that differ by less than this share count as equal."""
_FLAT = 1e-6
"""A peak whose curvature times period² is below this share of its load is a plateau, and its time
gets no derivative."""
_NEAR = 1e-5
"""A peak counts as a smooth maximum only within this share of the period of a zero of the slope. It
is also the spacing of the parabola that refines the peak's time."""


class _Peaks(NamedTuple):
    """What the search found in each slot. None of it has a derivative."""

    loads: Array
    times: Array
    is_smooth: Array
    is_corner: Array
    jump: Array
    """For a corner, its index in `_jumps`."""
    delay: Array
    """For a corner, its index in `_delays`."""


def _jumps(rate: Rate) -> Array:
    """The times at which the rate is not smooth. A smooth rate gets 0, so that there is one."""
    jumps = rate._breakpoints()
    return jumps if jumps.size else jnp.zeros(1)


def _delays(service: Distribution) -> Array:
    """The delays after a jump of the rate at which the load has a corner."""
    return jnp.append(0, service._breakpoints())


def _best_on_a_grid(load: OfferedLoad, bounds: Array) -> tuple[Array, Array, Array]:
    """The best time in each slot, the load there, and the spacing of the grid."""
    slots = len(bounds) - 1
    panels = len(load.rate._edges()) - 1
    steps = _POINTS_IN_A_PANEL * -(-panels // slots)
    even = jnp.linspace(bounds[:-1], bounds[1:], steps + 1, axis=-1).ravel()
    jumps = load.rate._breakpoints()
    delays = _delays(load.service)
    stride = max(-(-jumps.size * delays.size // _MOST_CORNERS), 1)
    corners = within_period((jumps[:, None] + delays[::stride]).ravel(), load.period)
    t = jnp.append(even, corners)
    slot = jnp.append(
        np.arange(slots).repeat(steps + 1), (corners * slots / load.period).astype(int)
    )
    slot = slot.clip(0, slots - 1)
    loads = load(t)
    highest = jax.ops.segment_max(loads, slot, slots)
    best = jax.ops.segment_max(jnp.where(loads == highest[slot], t, 0), slot, slots)
    return best, highest, load.period / (slots * steps)


def _nearest_corner(load: OfferedLoad, t: Array) -> tuple[Array, Array, Array]:
    """The corner of the load nearest to each time, and the indices of its jump and of its delay."""

    def of_one_time(t: Array) -> tuple[Array, Array, Array]:
        gaps = _jumps(load.rate)[:, None] + _delays(load.service) - t
        gaps -= load.period * jnp.round(gaps / load.period)
        jump, delay = jnp.unravel_index(jnp.abs(gaps).argmin(), gaps.shape)
        return t + gaps[jump, delay], jump, delay

    return lax.map(of_one_time, t)


def _search(load: OfferedLoad, slots: int) -> _Peaks:
    """Find the peak in each slot, by a grid and then by halving steps, and say what kind it is."""
    bounds = load.period * np.arange(slots + 1) / slots
    low = bounds[:-1]
    high = bounds[1:]
    best, highest, spacing = _best_on_a_grid(load, bounds)

    def halve(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        best, highest = state
        step = spacing * 0.5 ** (turn + 1)
        sides = jnp.stack([best - step, best + step]).clip(low, high)
        times = jnp.vstack([best, sides])
        loads = jnp.vstack([highest, load(sides)])
        return times[loads.argmax(0), np.arange(slots)], loads.max(0)

    best, highest = lax.fori_loop(0, _HALVINGS, halve, (best, highest))

    # The peak is at the nearest end or corner if the load there is as high.
    end = jnp.where(best - low < high - best, low, high)
    corner, jump, delay = _nearest_corner(load, best)
    near = _NEAR * load.period
    at_end, at_corner, before, after = load(jnp.stack([end, corner, best - near, best + near]))
    is_end = at_end >= highest * (1 - _ROUNDING)
    is_corner = (at_corner >= highest * (1 - _ROUNDING)) & (corner > low) & (corner < high)
    is_corner &= ~is_end & bool(load.rate._breakpoints().size)
    loads = jnp.where(is_corner, jnp.maximum(at_corner, highest), highest)
    # The derivatives need the time of a smooth maximum more exactly, which a parabola gives.
    offset = near * (after - before) / (2 * (2 * highest - before - after))
    vertex = best + jnp.where(jnp.abs(offset) < near / 10, offset, 0)
    times = jnp.select([is_end, is_corner], [end, corner], vertex)
    return _Peaks(loads, times, ~is_end & ~is_corner, is_corner, jump, delay)


def _slope(rate: Rate, service: Distribution, t: Array) -> Array:
    return value_and_derivative(OfferedLoad(rate, service), t)[1]


@jax.custom_jvp
def _smooth_times(rate: Rate, service: Distribution, peaks: _Peaks) -> Array:
    """The times of the peaks, with the derivatives of smooth maxima."""
    return peaks.times


@_smooth_times.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    rate, service, peaks = primals
    t = _smooth_times(*primals)
    _, change = jax.jvp(functools.partial(_slope, t=t), (rate, service), tangents[:2])
    slope, curvature = value_and_derivative(functools.partial(_slope, rate, service), t)
    # Where the load only levels off, the search stops in the rounding, and not at a maximum.
    is_curved = -curvature * rate.period**2 > _FLAT * peaks.loads
    moves = peaks.is_smooth & is_curved & (jnp.abs(slope) < -curvature * _NEAR * rate.period)
    return t, change * jnp.where(moves, -1 / jnp.where(moves, curvature, 1), 0)


def _fixed_times(rate: Rate, service: Distribution, peaks: _Peaks) -> Array:
    """The times of the peaks, with the derivatives of a slot's end or of a corner."""
    within = _jumps(rate)[peaks.jump] + _delays(service)[peaks.delay]
    within = jnp.where(peaks.is_corner, within, 0)
    periods = lax.stop_gradient((peaks.times - within) / rate.period)
    moving = within + periods * rate.period
    return peaks.times + (moving - lax.stop_gradient(moving))


@jax.custom_jvp
def _peak_loads(rate: Rate, service: Distribution, peaks: _Peaks) -> Array:
    """The loads that the search found, with the derivatives of the load at the moving peaks."""
    return peaks.loads


@_peak_loads.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    rate, service, peaks = primals
    # The slope is 0 at a smooth maximum, so its movement counts only from the second derivative on.
    smooth = _smooth_times(*primals)

    def loads(rate: Rate, service: Distribution) -> Array:
        t = jnp.where(peaks.is_smooth, smooth, _fixed_times(rate, service, peaks))
        return OfferedLoad(rate, service)(t)

    return _peak_loads(*primals), jax.jvp(loads, (rate, service), tangents[:2])[1]


def slot_peaks(rate: Rate, service: Distribution, slots: int) -> Array:
    """The highest load of one queue in each of `slots` equal parts of the period."""
    service = prepared(service)
    peaks = _search(OfferedLoad(*lax.stop_gradient((rate, service))), slots)
    return _peak_loads(rate, service, peaks)
