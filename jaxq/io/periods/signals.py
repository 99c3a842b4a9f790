"""Turns a record's rows into a step function of time that is on, off or unknown.

The main question is what a silence, a long time without a row, means: lost data ("gap"), no change
("same") or an idle system ("off"). The signals of several sources can then be combined.
"""

from typing import NamedTuple

import numpy as np

from jaxq.core.warning import warn_caller
from jaxq.io.periods import coding
from jaxq.io.periods.spacing import JITTER, even_step, typical
from jaxq.io.periods.timeline import rounding_step
from jaxq.io.times import Times

GAP = -1
"""The state of a signal while it is not known."""
_LONG_HOLE = 5
"""A silence of more than this many steps is a gap. It is a judgement: fewer would censor a period
for a few lost readings, and more would hide real outages."""
_MISSED_READING = 1.5
"""With silence="off", a wait of more than this many steps means off. It is halfway between one step
and two."""
_MANY_HOLES = 0.2
"""Long silences get a warning if they number this share of the busy periods, and take this share of
the busy time. It is a judgement, meant to let occasional outages pass."""
_MANY_REPEATS = 0.25
"""Rows are regular samples only if more than this share repeat the state before them. It is a
judgement that tells samples from a list of changes that happen to be evenly spaced."""

_Silences = tuple[np.ndarray, np.ndarray, float, str]
"""Whether a silence follows each row but the last, when it would begin after each row, the step
between rows or 0, and what a silence means."""


class Rules(NamedTuple):
    """The options that turn a record's rows into states. `bridge` is in the unit of the times."""

    above: float | None
    silence: str | None
    cumulative: bool | None
    bridge: float


class Signal(NamedTuple):
    """A step function: from each time `t` on, the state is 1, 0 or GAP. The last state is GAP."""

    t: np.ndarray
    offsets: np.ndarray
    """How far local time is ahead of UTC at each time."""
    states: np.ndarray
    step: float
    """The time between regular readings, or 0 if they are uneven."""
    silence: str
    trace: np.ndarray | None = None
    """Two rows for a plot: the local times, and the readings or their rises."""

    def changes(self) -> "Signal":
        """The signal with only the times at which its state changes."""
        at = np.flatnonzero(np.diff(self.states, prepend=GAP))
        return self._replace(t=self.t[at], offsets=self.offsets[at], states=self.states[at])

    def bridged(self, longest: float) -> "Signal":
        """The changes of the signal, with each pause of up to `longest` taken as on."""
        runs = self.changes()
        between = (runs.states[:-2] == 1) & (runs.states[1:-1] == 0) & (runs.states[2:] == 1)
        runs.states[1:-1][between & (np.diff(runs.t)[1:] <= longest) & (longest > 0)] = 1
        return runs.changes()


def _warn_of_silence(waits: np.ndarray, states: np.ndarray, taken: str) -> None:
    """Warn if readings are frequent while the state is on, yet many periods hold a long silence.

    The meaning of a silence then matters, and the default that was `taken` may be wrong.
    """
    is_on = states[:-1] == 1
    within = is_on & (states[1:] == 1)
    holes = is_on & (waits > _LONG_HOLE * typical(waits[within]))
    periods = is_on.sum() - within.sum()
    many = holes.sum() >= max(2, _MANY_HOLES * periods) and within.sum() >= periods
    if many and waits[holes].sum() > _MANY_HOLES * waits[is_on].sum():
        warn_caller(
            f"the record falls silent {holes.sum():,} times within or at the end of busy periods, "
            f"which is taken as {'a gap' if taken == 'gap' else 'no change'}; to say what that "
            "means, give silence as 'same' (it reports on change), 'off' or 'gap'"
        )


def _silences_of_points(t: np.ndarray, states: np.ndarray, silence: str | None) -> _Silences:
    """The silences of a record whose rows each have one time."""
    waits = np.diff(t)
    step = even_step(waits) if (np.diff(states) == 0).sum() > _MANY_REPEATS * len(waits) else 0
    if silence is None:
        silence = "gap" if step else "same"
        _warn_of_silence(waits, states, silence)
    if silence == "off":
        is_on = states == 1
        step = typical(waits[is_on[:-1] & is_on[1:]]) or typical(waits)
        return waits > _MISSED_READING * step, t + step, step, silence
    longest = _LONG_HOLE * (step or typical(waits)) if silence == "gap" else np.inf
    return waits > longest, t, step, silence


def _silences_of_intervals(
    t: np.ndarray, ends: np.ndarray, clock: bool, silence: str | None
) -> _Silences:
    """The silences of a record whose rows each have a start and an end."""
    step = even_step(ends - t)
    # Intervals count as touching if they are apart by no more than jitter, the rounding of the
    # times or, failing those, floating-point error.
    slack = JITTER * step or rounding_step(np.append(t, ends), ends - t, clock)
    slack = slack or 1e-6 * typical(ends - t)
    return (t[1:] - ends[:-1] > slack) & (silence != "same"), ends, step, silence or "gap"


def _silences_of_total(
    t: np.ndarray, states: np.ndarray, silence: str | None
) -> tuple[np.ndarray, _Silences]:
    """The time at which each state begins, and the silences, for a running total.

    Each state applies between two readings. If the total did not rise, the system was idle
    throughout, however long the wait.
    """
    waits = np.diff(t)
    rose = states == 1
    step = even_step(waits)
    if silence is None:
        silence = "gap" if step else "same"
        _warn_of_silence(waits, np.append(states, states[-1]), silence)
    usual = step or typical(waits[rose])
    longest = {"same": np.inf, "gap": _LONG_HOLE * usual, "off": _MISSED_READING * usual}[silence]
    # If the total rose over a long wait, only the last step of the wait is taken as busy.
    starts = np.where(rose & (waits > longest), t[1:] - usual, t[:-1])
    return starts, (starts[1:] > t[1:-1], t[1:], step, silence)


def of_source(times: Times, values: np.ndarray, ends: np.ndarray | None, rules: Rules) -> Signal:
    """The signal of one source. Each value holds until the next time, or until its own end.

    The values are readings if the rules have a threshold, and else the codes of states.
    """
    order = np.arange(len(values))
    moves = np.diff(times.absolute)
    # Reverse a file that runs backwards, so that among equal times the newest row comes last.
    order = order[::-1] if (moves < 0).sum() > (moves > 0).sum() else order
    order = order[np.argsort(times.absolute[order], kind="stable")]
    t = times.absolute[order]
    offsets = (times.local - times.absolute)[order]
    values = values[order]
    states = values
    trace = None
    if rules.above is not None:
        if rules.cumulative is None and coding.is_running_total(values):
            raise ValueError(
                "the readings are a running total, as they only rise but for resets: "
                "give cumulative=True to take their rise, or cumulative=False if they are not"
            )
        values = coding.rises(values) if rules.cumulative else values
        states = coding.over(values, rules.above)
        trace = np.stack([(t + offsets)[: len(values)], values])
    if not len(states):
        return Signal(t, offsets, np.full(len(t), GAP), 0, "gap")
    if rules.cumulative:
        t, found = _silences_of_total(t if ends is None else ends[order], states, rules.silence)
    elif ends is None:
        found = _silences_of_points(t, states, rules.silence)
    else:
        found = _silences_of_intervals(t, ends[order], times.kind != "number", rules.silence)
    holes, until, step, silence = found
    # Insert a point where each silence begins, and a final GAP after the last row.
    at = np.flatnonzero(np.append(holes, True))
    offsets = offsets[: len(t)]
    silent = np.where((silence == "off") & (at < len(t) - 1), 0, GAP)
    return Signal(
        np.insert(t, at + 1, until[at]),
        np.insert(offsets, at + 1, offsets[at]),
        np.insert(np.nan_to_num(states, nan=GAP), at + 1, silent),
        step,
        silence,
        trace,
    )


def any_of(signals: list[Signal]) -> Signal:
    """Combine the signals of several sources into one that is on while any of them is.

    It is off while every active source is off, and otherwise a gap. A source is active from its
    first row until one step after its last or, if silence means no change, until the record ends.
    """
    if len(signals) == 1:
        return signals[0]
    end = max(x.t[-1] for x in signals)
    # Each change of a source adds or removes 1 from the number of sources that are on, unknown or
    # off. Running sums over all the changes, in order of time, then give those three numbers.
    events = []
    for x in signals:
        t = np.append(x.t[:-1], end if x.silence == "same" else min(x.t[-1] + x.step, end))
        held = np.stack([x.states == 1, x.states == GAP, x.states == 0]).astype(float)
        held[:, -1] = 0
        events.append(np.vstack([t, x.offsets, np.diff(held, prepend=0)]))
    joined = np.hstack(events)
    t, offsets, *moves = joined[:, np.argsort(joined[0], kind="stable")]
    last = np.append(np.diff(t) > 0, True)
    any_on, any_unknown, any_off = np.cumsum(moves, 1)[:, last] > 0
    states = np.where(any_on, 1, np.where(any_off & ~any_unknown, 0, GAP))
    traces = [x.trace for x in signals if x.trace is not None]
    step = min(x.step for x in signals)
    silence = signals[0].silence
    return Signal(
        t[last], offsets[last], states, step, silence, np.hstack(traces) if traces else None
    )
