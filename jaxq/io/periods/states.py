"""Busy periods from a record of when something was on: changes of state, samples or readings."""

import re
from typing import Any

import numpy as np

from jaxq.core import ranges
from jaxq.io.observations import Observations
from jaxq.io.periods.timeline import Timeline, rounding_step
from jaxq.io.times import Times, microseconds_in

ON = frozenset("on true 1 open busy yes occupied active running detected present high".split())
OFF = frozenset(
    "off false 0 closed idle no vacant free unoccupied inactive stopped clear absent low".split()
)
_UNKNOWN = frozenset(["", "unavailable", "unknown", "nan", "na", "n/a", "<na>", "none", "null"])
_LONG_HOLE = 5
"""Among regular samples, a hole of more steps than this is a gap."""
_JITTER = 0.25


def word(value: Any) -> str:
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", str(value).strip().casefold())


def listed(values: Any) -> set[str]:
    return set(map(word, values if np.ndim(values) or isinstance(values, set) else [values]))


def meanings(values: Any, on: Any, off: Any) -> list[float]:
    """For each distinct value: 1 if it says on, 0 if off, and NaN if neither."""
    words = list(map(word, values))
    lit, dark = (None if x is None else listed(x) for x in (on, off))

    def rest(given: set[str], usual: frozenset[str], name: str) -> set[str]:
        others = set(words) - given - _UNKNOWN
        usual = (ON | OFF) - usual if given & usual else usual
        if len(others) > 1 and not others & usual:
            raise ValueError(f"the state may also be {', '.join(sorted(others)[:6])}: give {name}")
        return others & usual or others

    if lit is None:
        lit = set(ON) if dark is None else rest(dark, ON, "on")
    if not lit & set(words):
        raise ValueError(
            f"the state is never on, and its values include {', '.join(words[:6])}: give on and off"
        )
    if dark is None:
        dark = set(OFF) if on is None else rest(lit, OFF, "off")
    if lit & dark:
        raise ValueError(f"on and off both hold {', '.join(sorted(lit & dark))}")
    return [1.0 if x in lit else 0.0 if x in dark else np.nan for x in words]


def over(levels: np.ndarray, above: Any) -> np.ndarray:
    if np.ndim(above) or above is None:
        raise ValueError("readings need one threshold: give above")
    threshold = ranges.known("readings", "above", above, ranges.FINITE)
    return np.where(np.isfinite(levels), levels > threshold, np.nan)


def _sampling_step(times: np.ndarray, states: np.ndarray) -> float:
    """0 for a record of changes, whose times are uneven or whose rows seldom repeat a state."""
    waits = np.diff(times)
    waits = waits[waits > 0]
    step = np.median(waits) if len(waits) else 0
    even = np.abs(waits - step) <= _JITTER * step
    sampled = step and even.mean() >= 0.7 and (np.diff(states) == 0).mean() > 0.25
    return float(step) if sampled else 0


def timeline(times: Times, states: np.ndarray, ends: np.ndarray | None = None) -> Timeline:
    """A state of 1, 0 or NaN holds until the next time, or with `ends` until its own end."""
    order = np.arange(len(states))
    moves = np.diff(times.absolute)
    order = order[::-1] if (moves < 0).sum() > (moves > 0).sum() else order
    order = order[np.argsort(times.absolute[order], kind="stable")]
    t, offsets, states = times.absolute[order], (times.local - times.absolute)[order], states[order]
    if ends is None:
        step = _sampling_step(t, states)
        until, holes = t, np.append(np.diff(t) > (_LONG_HOLE * step or np.inf), True)
    else:
        step, until = float(np.median(ends - times.absolute)), ends[order]
        holes = np.append(t[1:] - until[:-1] > _JITTER * step, True)
    at = np.flatnonzero(holes)
    t, offsets = np.insert(t, at + 1, until[at]), np.insert(offsets, at + 1, offsets[at])
    states = np.insert(np.nan_to_num(states, nan=-1), at + 1, -1)

    changes = np.flatnonzero(np.diff(states, prepend=-1))
    kinds, lengths, begins = states[changes], np.diff(t[changes]), (t + offsets)[changes]
    now, before, following = kinds[:-1], np.append(-1, kinds)[: len(lengths)], kinds[1:]
    kept = (now == 1) & (before == 0) & ((following == 0) | (lengths > 0))
    spans = np.stack([begins[:-1], lengths], -1)
    step = step or rounding_step(t, lengths[kept], times.kind != "number")
    gaps = np.cumsum(spans[(now != 0) & ~kept], -1)
    busy = begins[:-1][kept], lengths[kept], following[kept] < 0
    return Timeline(*busy, spans[now == 0], np.cumsum(now == 0)[kept], gaps, step)


def state_periods(
    times: Any,
    states: Any,
    *,
    on: Any = None,
    off: Any = None,
    above: float | None = None,
    unit: str = "minutes",
) -> Observations:
    """The busy periods of a record that is already in memory, as `read_observations` finds them.

    Args:
        times: numbers, or datetimes of NumPy or pandas, in any order.
        states: the state from each time on, or with `above` a reading. Any value that is neither on
            nor off, or is masked or missing, is a gap.
        on, off: the value or values that mean each, if they are not the usual words.
        above: the system is busy while the reading is above this.
        unit: the unit in which datetimes are returned.
    """
    microseconds_in("state_periods", unit)
    given = Times.of("state_periods", "times", times)
    hidden = np.ma.getmaskarray(states) if np.ma.isMaskedArray(states) else False
    values = np.asarray(states)
    if given.absolute.ndim != 1 or values.shape != given.absolute.shape or not values.size:
        shapes = f"{given.absolute.shape} and {values.shape}"
        raise ValueError(
            f"state_periods: times and states must be lists of one length, got {shapes}"
        )
    if above is None:
        comparable = values if values.dtype.kind in "biuf" else values.astype(str)
        distinct, index = np.unique(comparable, return_inverse=True)
        coded = np.array(meanings(distinct, on, off))[index]
    else:
        levels = states.astype(float) if hasattr(states, "isna") else values
        coded = over(np.asarray(levels, float), above)
    found = timeline(given, np.where(hidden, np.nan, coded))
    return found.observations(None if given.kind == "number" else unit, len(values), [])
