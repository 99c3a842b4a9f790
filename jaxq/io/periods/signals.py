"""A record as a step function of time: what its silences mean, and several sources as one."""

from typing import NamedTuple

import numpy as np

from jaxq.core.warning import warn_caller
from jaxq.io.periods import coding
from jaxq.io.periods.spacing import JITTER, even_step, typical
from jaxq.io.periods.timeline import rounding_step
from jaxq.io.times import Times

GAP = -1
_LONG_HOLE = 5
_MISSED_READING = 1.5
"""In steps between readings: the silence that is a gap, and that which may mean off."""
_MANY_HOLES = 0.2


class Rules(NamedTuple):
    """The keywords that say how a record's rows become a state. `bridge` is in its own unit."""

    above: float | None
    silence: str | None
    cumulative: bool | None
    bridge: float


class Signal(NamedTuple):
    """From each time on, the state is 1, 0 or GAP. The last one is GAP."""

    t: np.ndarray
    offsets: np.ndarray
    """Of the clock on the wall."""
    states: np.ndarray
    step: float
    """Between regular readings, or 0."""
    silence: str
    trace: np.ndarray | None = None
    """Two rows: times on the wall, and the readings or their rises."""

    def changes(self) -> "Signal":
        at = np.flatnonzero(np.diff(self.states, prepend=GAP))
        return self._replace(t=self.t[at], offsets=self.offsets[at], states=self.states[at])

    def bridged(self, longest: float) -> "Signal":
        """With each pause up to that length taken as on."""
        runs = self.changes()
        between = (runs.states[:-2] == 1) & (runs.states[1:-1] == 0) & (runs.states[2:] == 1)
        runs.states[1:-1][between & (np.diff(runs.t)[1:] <= longest) & (longest > 0)] = 1
        return runs.changes()


def _warn_of_silence(waits: np.ndarray, states: np.ndarray, taken: str) -> None:
    """If readings come often while it is on, and yet many busy periods hold a long silence."""
    lit = states[:-1] == 1
    within = lit & (states[1:] == 1)
    holes = lit & (waits > _LONG_HOLE * typical(waits[within]))
    periods = lit.sum() - within.sum()
    many = holes.sum() >= max(2, _MANY_HOLES * periods) and within.sum() >= periods
    if many and waits[holes].sum() > _MANY_HOLES * waits[lit].sum():
        warn_caller(
            f"the record falls silent {holes.sum():,} times within or at the end of busy periods, "
            f"which is taken as {'a gap' if taken == 'gap' else 'no change'}; to say what that "
            "means, give silence as 'same' (it reports on change), 'off' or 'gap'"
        )


def _of_points(t: np.ndarray, states: np.ndarray, silence: str | None) -> tuple:
    """After which rows a silence begins, when, the step, and what a silence means."""
    waits = np.diff(t)
    step = even_step(waits) if (np.diff(states) == 0).sum() > 0.25 * len(waits) else 0
    if silence is None:
        silence = "gap" if step else "same"
        _warn_of_silence(waits, states, silence)
    if silence == "off":
        lit = states == 1
        step = typical(waits[lit[:-1] & lit[1:]]) or typical(waits)
        return waits > _MISSED_READING * step, t + step, step, silence
    longest = _LONG_HOLE * (step or typical(waits)) if silence == "gap" else np.inf
    return waits > longest, t, step, silence


def _of_intervals(t: np.ndarray, ends: np.ndarray, clock: bool, silence: str | None) -> tuple:
    step = even_step(ends - t)
    slack = JITTER * step or rounding_step(np.append(t, ends), ends - t, clock)
    slack = slack or 1e-6 * typical(ends - t)
    return (t[1:] - ends[:-1] > slack) & (silence != "same"), ends, step, silence or "gap"


def _of_total(t: np.ndarray, states: np.ndarray, silence: str | None) -> tuple:
    """Each state holds between two readings. A total that stood still leaves no doubt."""
    waits = np.diff(t)
    rose = states == 1
    step = even_step(waits)
    if silence is None:
        silence = "gap" if step else "same"
        _warn_of_silence(waits, np.append(states, states[-1]), silence)
    usual = step or typical(waits[rose])
    longest = {"same": np.inf, "gap": _LONG_HOLE * usual, "off": _MISSED_READING * usual}[silence]
    # After a long wait, only its last step is known to have been busy.
    starts = np.where(rose & (waits > longest), t[1:] - usual, t[:-1])
    return starts, (starts[1:] > t[1:-1], t[1:], step, silence)


def of_source(times: Times, values: np.ndarray, ends: np.ndarray | None, rules: Rules) -> Signal:
    """Each value holds until the next time, or with `ends` until its own end.

    The values are readings if the rules have a threshold, and else the codes of states.
    """
    order = np.arange(len(values))
    moves = np.diff(times.absolute)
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
        t, found = _of_total(t if ends is None else ends[order], states, rules.silence)
    elif ends is None:
        found = _of_points(t, states, rules.silence)
    else:
        found = _of_intervals(t, ends[order], times.kind != "number", rules.silence)
    holes, until, step, silence = found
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
    """On while any is. It is off while all are off that have begun to report, and not yet ended."""
    if len(signals) == 1:
        return signals[0]
    end = max(x.t[-1] for x in signals)
    events = []
    for x in signals:
        t = np.append(x.t[:-1], end if x.silence == "same" else min(x.t[-1] + x.step, end))
        held = np.stack([x.states == 1, x.states == GAP, x.states == 0]).astype(float)
        held[:, -1] = 0
        events.append(np.vstack([t, x.offsets, np.diff(held, prepend=0)]))
    joined = np.hstack(events)
    t, offsets, *moves = joined[:, np.argsort(joined[0], kind="stable")]
    last = np.append(np.diff(t) > 0, True)
    lit, unknown, dark = np.cumsum(moves, 1)[:, last] > 0
    states = np.where(lit, 1, np.where(dark & ~unknown, 0, GAP))
    traces = [x.trace for x in signals if x.trace is not None]
    step = min(x.step for x in signals)
    silence = signals[0].silence
    return Signal(
        t[last], offsets[last], states, step, silence, np.hstack(traces) if traces else None
    )
