"""Converts a user's times to numbers on a `Clock`, either a new one or that of a fit or plan.

"Wall" time is local time, which jumps when the clocks change. "Elapsed" time never jumps.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxq.core.warning import warn_caller
from jaxq.io import zones
from jaxq.io.account import shown
from jaxq.io.clock import Clock, microseconds_of
from jaxq.io.observations import Observations
from jaxq.io.times import MICRO, SECONDS, Times, microseconds_in, monday_before

_MINUTE = 60 * MICRO
_LONE_CHANGE = 24
"""A jump in the UTC offset is a real change of the clocks only if no other jump lies within this
many times its size: a day, for a jump of an hour. A log that mixes zones jumps far more often."""


def _last_value(t: np.ndarray, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A step function at t: the value at the latest of `times` <= t, or else at the earliest."""
    if not t.size or not values.any():
        return np.zeros(t.shape)
    order = np.argsort(times, kind="stable")
    return values[order][(np.searchsorted(times[order], t, side="right") - 1).clip(0)]


class Placed(NamedTuple):
    """A record's times and gaps as numbers in one unit. `clock` is None for plain numbers."""

    wall: np.ndarray
    """The local times since the origin. They step back when the clocks go back."""
    offsets: np.ndarray
    """How far local time was ahead of UTC at each time, or 0 if that is not known."""
    gaps: np.ndarray
    """Rows of (from, to), in local time."""
    clock: Clock | None

    @property
    def elapsed(self) -> np.ndarray:
        """The times on a clock that is never changed, and equals `wall` at the earliest time."""
        return self.wall - self.moved

    @property
    def moved(self) -> np.ndarray:
        """How far the clocks had been moved at each time, since the first."""
        return self.offsets - self.offsets[np.argmin(self.wall)] if self.wall.size else self.offsets

    def to_elapsed(self, wall: np.ndarray) -> np.ndarray:
        """Convert any local times to the scale of `elapsed`."""
        return wall - _last_value(wall, self.wall, self.moved)

    def to_wall(self, elapsed: np.ndarray) -> np.ndarray:
        """The inverse of `to_elapsed`."""
        return elapsed + _last_value(elapsed, self.elapsed, self.moved)

    def clock_changes(self) -> np.ndarray:
        """Rows of (from, to) around each stretch of local time that was skipped or repeated."""
        order = np.argsort(self.elapsed, kind="stable")
        moves = np.diff(self.offsets[order])
        at = np.flatnonzero(moves)
        moves = moves[at]
        before = self.wall[order[at]]
        after = self.wall[order[at + 1]]
        apart = np.diff(before, prepend=-np.inf, append=np.inf)
        is_lone = np.minimum(apart[1:], apart[:-1]) > _LONE_CHANGE * np.abs(moves)
        # If the rows on either side are further apart than the size of the jump, the moment of the
        # change is too uncertain to report.
        is_close = after - moves - before <= np.abs(moves)
        spans = np.stack([before + moves.clip(max=0), after - moves.clip(max=0)], -1)
        return spans[is_lone & is_close]


def placed(
    owner: str, name: str, times: Any, gaps: Any, unit: str, clock: Clock | None = None
) -> Placed:
    """The times of a record and its gaps, as numbers in `unit`.

    Datetimes use the zone and the origin of `clock`, where it has them. Otherwise they keep their
    own local time, counted from the Monday's midnight before the earliest. `owner` and `name` are
    the function and the argument that error messages name.
    """
    given = Times.of(owner, name, times)
    gap_times = Times.of(owner, "gaps", [] if gaps is None else gaps)
    if gap_times.local.size and gap_times.kind != given.kind:
        raise ValueError(f"{owner}: {name} and gaps must be times of one kind")
    if gap_times.local.size and (
        gap_times.local.shape[1:] != (2,) or (np.diff(gap_times.absolute) < 0).any()
    ):
        raise ValueError(f"{owner}: gaps must be rows of (from, to), with from <= to")
    if given.absolute.ndim != 1:
        raise ValueError(f"{owner}: {name} must be a list of times, got shape {given.local.shape}")
    scale = microseconds_in(owner, unit)
    gap_rows = gap_times.local.reshape(-1, 2)
    if given.kind == "number" or not given.local.size:
        return Placed(given.local, np.zeros(given.local.shape), gap_rows, None)
    if given.kind == "span":
        return Placed(
            given.local / scale, np.zeros(given.local.shape), gap_rows / scale, Clock(unit)
        )
    wall = _on_the_wall_of(owner, given, clock)
    offsets = wall - given.absolute
    # If the times were moved to another zone, move each gap as far as the time before it.
    gap_rows = gap_rows + _last_value(gap_rows, given.local, wall - given.local)
    origin = microseconds_of(clock.origin) if clock and clock.origin else monday_before(wall)
    minutes = np.unique(np.round(offsets / _MINUTE)).astype(int) if given.zoned else ()
    monday, first, last = (str(shown(x, True)) for x in (origin, wall.min(), wall.max()))
    found = Clock(unit, monday, first, last, given.zone, tuple(map(int, minutes)))
    return Placed((wall - origin) / scale, offsets / scale, (gap_rows - origin) / scale, found)


def _on_the_wall_of(owner: str, times: Times, clock: Clock | None) -> np.ndarray:
    """The local times in the zone of `clock`. Times with no zone are taken to be in it already."""
    if clock is None or not times.zoned or not clock.utc_offsets:
        return times.local
    if clock.zone:
        return zones.on_the_wall(times.absolute, clock.zone)
    # The clock knows only its offsets from UTC, and not on which dates each of them applies.
    offsets = set(np.unique(np.round((times.local - times.absolute) / _MINUTE)).astype(int))
    if offsets <= set(clock.utc_offsets):
        return times.local
    advice = "give timezone when the record is read, or datetimes in a named zone"
    if len(clock.utc_offsets) > 1:
        raise ValueError(
            f"{owner}: these times have other offsets from UTC than those of the fit, whose zone "
            f"has no name: {advice}"
        )
    (offset,) = clock.utc_offsets
    if any(abs(other - offset) == 60 for other in offsets):
        warn_caller(
            f"{owner}: the times are moved to the fit's offset from UTC, of {offset / 60:+g} "
            f"hours. If the difference is summer time, {advice}",
        )
    return times.absolute + offset * _MINUTE


def dated(
    data: Observations, t: np.ndarray, offsets: np.ndarray | None = None
) -> Times | np.ndarray:
    """A record's times t with their dates and zone restored, in a form that `placed` accepts."""
    if not data.unit or data.reading is None or data.reading.origin is None:
        return t
    scale = SECONDS[data.unit] * MICRO
    wall = microseconds_of(data.reading.origin) + np.round(t * scale)
    if offsets is None:
        return Times(wall, wall, "timestamp")
    return Times(wall - np.round(offsets * scale), wall, "timestamp", True, data.zone)
