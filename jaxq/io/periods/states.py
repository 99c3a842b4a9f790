"""Busy periods from a record of when something was on: changes of state, samples or readings."""

import dataclasses
from typing import Any

import numpy as np

from jaxq.core import ranges
from jaxq.io import zones
from jaxq.io.account import Reading, shown
from jaxq.io.observations import Observations
from jaxq.io.periods import coding, polling, signals
from jaxq.io.periods.signals import GAP, Rules
from jaxq.io.periods.timeline import Timeline, rounding_step
from jaxq.io.times import Times, microseconds_in, spans

_TRACED_BINS = 20_000
"""The number of bins to which readings are thinned for a plot. It is far more than a plot has
pixels across, and bounds the size of the result."""


def pause(bridge: Any, scale: float) -> float:
    """`bridge` converted to the unit of the record's times. `scale` of those make a result's
    unit."""
    length = spans("reading", "bridge", bridge or 0, scale)
    if np.ndim(length):
        raise ValueError("bridge must be one length of time")
    return scale * float(ranges.known("reading", "bridge", length, ranges.NONNEGATIVE))


def check_silence(silence: str | None) -> None:
    if silence not in (None, "gap", "same", "off"):
        raise ValueError(f"silence must be one of 'gap', 'same', 'off', got {silence!r}")


def rules(
    of_levels: bool, above: Any, silence: str | None, cumulative: bool | None, bridge: float
) -> Rules:
    """The validated `Rules`. `of_levels` says that the record holds readings, and not states."""
    check_silence(silence)
    if of_levels:
        above = 0 if cumulative and above is None else above
        if np.ndim(above) or above is None:
            raise ValueError("readings need one threshold: give above")
        above = float(ranges.known("readings", "above", above, ranges.FINITE))
    return Rules(above, silence, cumulative, bridge)


def _thinned(trace: np.ndarray | None) -> np.ndarray | None:
    """The trace in order of time. A long one keeps only each bin's least and greatest reading."""
    if trace is None:
        return None
    t, values = trace[:, np.argsort(trace[0], kind="stable")]
    if len(t) <= 2 * _TRACED_BINS:
        return np.stack([t, values])
    at = np.linspace(0, len(t), _TRACED_BINS, endpoint=False).astype(int)
    extremes = np.stack([x.reduceat(values, at) for x in (np.fmin, np.fmax)], -1)
    return np.stack([t[at].repeat(2), extremes.ravel()])


def timeline(
    times: Times,
    values: np.ndarray,
    given: Rules,
    ends: np.ndarray | None = None,
    sources: np.ndarray | None = None,
) -> Timeline:
    """The busy and idle periods in a record of readings or of state codes.

    `ends` has the end of each row's interval, if there are any. `sources` has a number for each
    row's source, if several are to be combined as for `any_of`.
    """
    rows = np.flatnonzero((values != coding.OTHER_EVENT) | (given.above is not None))
    groups = [rows]
    if sources is not None:
        rows = rows[np.argsort(sources[rows], kind="stable")]
        groups = np.split(rows, np.flatnonzero(np.diff(sources[rows])) + 1)

    def of_rows(at: np.ndarray) -> signals.Signal:
        own = times._replace(absolute=times.absolute[at], local=times.local[at])
        return signals.of_source(own, values[at], None if ends is None else ends[at], given)

    signal = signals.any_of(list(map(of_rows, groups)))
    runs = signal.bridged(given.bridge)
    clock = times.kind != "number"
    kinds = runs.states
    lengths = np.diff(runs.t)
    begins = runs.t + runs.offsets
    now = kinds[:-1]
    before = np.append(GAP, kinds)[: len(lengths)]
    following = kinds[1:]
    # A busy period is kept only if its start was seen, that is, if it follows an idle run. One that
    # ends in a gap is censored, and is kept only if it has some length.
    kept = (now == 1) & (before == 0) & ((following == 0) | (lengths > 0))
    stretches = np.stack([begins[:-1], lengths], -1)
    step = signal.step or rounding_step(signal.t, lengths[kept], clock)
    # Unknown runs and dropped busy runs are gaps. The sum turns (from, length) into (from, to).
    gaps = np.cumsum(stretches[(now != 0) & ~kept], -1)
    wall = signal.t + signal.offsets if len(signal.t) else times.local
    whole = (np.ptp(signal.t) if len(signal.t) else 0) or np.inf
    reading = Reading(
        "states" if given.above is None else "readings",
        above=given.above,
        cumulative=bool(given.cumulative),
        silence=signal.silence,
        first=shown(wall[0], clock),
        last=shown(wall[-1], clock),
        busy_share=float(lengths[now == 1].sum() / whole),
        gap_share=float(np.clip(1 - lengths[now != GAP].sum() / whole, 0, 1)),
        trace=_thinned(signal.trace),
        step=signal.step or polling.step_of_changes(signal.t[:-1]) or None,
    )
    busy = begins[:-1][kept], lengths[kept], following[kept] < 0
    found = Timeline(*busy, stretches[now == 0], np.cumsum(now == 0)[kept], gaps, step, reading)
    return found._replace(offsets=runs.offsets[:-1][kept])


def _in_zone(times: Times, timezone: str | None) -> Times:
    """The times converted to `timezone` or, if they have no zone, taken as its local times."""
    if timezone is None:
        return times
    if times.kind != "timestamp":
        raise ValueError("state_periods: timezone needs datetimes")
    if times.zoned:
        return times._replace(local=zones.on_the_wall(times.absolute, timezone))
    if np.isnan(absolute := zones.in_utc(times.local, timezone)).any():
        skipped = shown(times.local[np.isnan(absolute)][0], True)
        raise ValueError(f"state_periods: the clocks of {timezone} never showed {skipped}")
    return times._replace(absolute=absolute)


def state_periods(
    times: Any,
    states: Any,
    *,
    on: Any = None,
    off: Any = None,
    above: float | None = None,
    unit: str = "minutes",
    silence: str | None = None,
    cumulative: bool | None = None,
    bridge: Any = None,
    any_of: Any = None,
    timezone: str | None = None,
) -> Observations:
    """The busy periods of a record that is already in memory, as `read_observations` finds them.

    Args:
        times: numbers, or datetimes of NumPy or pandas, in any order.
        states: the state from each time on, or with `above` a reading. A value that is masked or
            missing is a gap.
        on, off: the value or values that mean on, and that mean off, if they are not the usual
            words. If both are given, rows with other values are ignored.
        above: the system is busy while the reading is above this.
        unit: the unit in which datetimes are returned.
        silence, cumulative, bridge, timezone: as for `read_observations`.
        any_of: the source of each row. The system is busy while any source is.

    Returns:
        The `Observations`.

    Examples:
        >>> print(jq.state_periods([0, 2, 5, 9, 10], ["off", "on", "off", "on", "off"]).busy)
        [3. 1.]
    """
    scale = microseconds_in("state_periods", unit)
    given = Times.of("state_periods", "times", times)
    hidden = np.ma.getmaskarray(states) if np.ma.isMaskedArray(states) else False
    values = np.asarray(states)
    if given.absolute.ndim != 1 or values.shape != given.absolute.shape or not values.size:
        shapes = f"{given.absolute.shape} and {values.shape}"
        raise ValueError(
            f"state_periods: times and states must be lists of one length, got {shapes}"
        )
    if any_of is not None:
        if np.shape(any_of) != values.shape:
            raise ValueError("state_periods: any_of must name the source of each row")
        any_of = np.unique(np.asarray(any_of).astype(str), return_inverse=True)[1]
    clock = given.kind != "number"
    of_levels = above is not None or bool(cumulative)
    taken: dict[str, Any] = {}
    how = rules(of_levels, above, silence, cumulative, pause(bridge, scale if clock else 1))
    if of_levels:
        coded = np.asarray(states.astype(float) if hasattr(states, "isna") else values, float)
    else:
        comparable = values if values.dtype.kind in "biuf" else values.astype(str)
        distinct, index = np.unique(comparable, return_inverse=True)
        codes = coding.meanings(distinct, on, off)
        coded = np.array(codes)[index]
        taken = coding.described(distinct, codes)
    found = timeline(_in_zone(given, timezone), np.where(hidden, np.nan, coded), how, None, any_of)
    found.reading.warn_of_losses(found.censored)
    found = found._replace(reading=dataclasses.replace(found.reading, **taken))
    if timezone is not None:
        found = found.in_zone(True, str(timezone))
    else:
        found = found.in_zone(given.zoned, zones.carried_by(times) if given.zoned else None)
    data = found.observations(unit if clock else None, len(values), [])
    polling.warn_if_coarse(data)
    return data
