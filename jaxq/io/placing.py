"""From the times that a user gives to numbers on a `Clock`: a new one, or that of a plan."""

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
"""A change of the clocks has no other within so many times its size. Mixed zones have many."""


def _last_value(t: np.ndarray, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The value at the last of `times` that is not after each t, or else at the first."""
    if not t.size or not values.any():
        return np.zeros(t.shape)
    order = np.argsort(times, kind="stable")
    return values[order][(np.searchsorted(times[order], t, side="right") - 1).clip(0)]


class Placed(NamedTuple):
    """Times in one unit. Plain numbers stay as they are, and have no clock."""

    wall: np.ndarray
    """By the clock on the wall, from the origin. They step back when the clocks go back."""
    offsets: np.ndarray
    """How far the wall was ahead of UTC at each, or 0 if that is not known."""
    gaps: np.ndarray
    """Rows of (from, to), on the wall."""
    clock: Clock | None

    @property
    def elapsed(self) -> np.ndarray:
        """The same times on a clock that is never changed, and agrees with the wall at first."""
        return self.wall - self.moved

    @property
    def moved(self) -> np.ndarray:
        """How far the clocks had been moved at each time, since the first."""
        return self.offsets - self.offsets[np.argmin(self.wall)] if self.wall.size else self.offsets

    def to_elapsed(self, wall: np.ndarray) -> np.ndarray:
        """Other times on the wall, on the scale of `elapsed`."""
        return wall - _last_value(wall, self.wall, self.moved)

    def to_wall(self, elapsed: np.ndarray) -> np.ndarray:
        """The inverse of `to_elapsed`."""
        return elapsed + _last_value(elapsed, self.elapsed, self.moved)

    def clock_changes(self) -> np.ndarray:
        """Rows of (from, to) around each stretch of the wall that was skipped or shown twice."""
        order = np.argsort(self.elapsed, kind="stable")
        moves = np.diff(self.offsets[order])
        at = np.flatnonzero(moves)
        moves = moves[at]
        before = self.wall[order[at]]
        after = self.wall[order[at + 1]]
        apart = np.diff(before, prepend=-np.inf, append=np.inf)
        is_lone = np.minimum(apart[1:], apart[:-1]) > _LONE_CHANGE * np.abs(moves)
        # Where the record waits longer than the change, it is not known when that came.
        is_close = after - moves - before <= np.abs(moves)
        spans = np.stack([before + moves.clip(max=0), after - moves.clip(max=0)], -1)
        return spans[is_lone & is_close]


def placed(
    owner: str, name: str, times: Any, gaps: Any, unit: str, clock: Clock | None = None
) -> Placed:
    """The times of a record and its gaps, in `unit`.

    Datetimes go by the zone and the origin of `clock`, as far as it has them. Otherwise they go by
    their own wall, from the Monday's midnight before the first.
    """
    given = Times.of(owner, name, times)
    holes = Times.of(owner, "gaps", [] if gaps is None else gaps)
    if holes.local.size and holes.kind != given.kind:
        raise ValueError(f"{owner}: {name} and gaps must be times of one kind")
    if holes.local.size and (holes.local.shape[1:] != (2,) or (np.diff(holes.absolute) < 0).any()):
        raise ValueError(f"{owner}: gaps must be rows of (from, to), with from <= to")
    if given.absolute.ndim != 1:
        raise ValueError(f"{owner}: {name} must be a list of times, got shape {given.local.shape}")
    scale = microseconds_in(owner, unit)
    unseen = holes.local.reshape(-1, 2)
    if given.kind == "number" or not given.local.size:
        return Placed(given.local, np.zeros(given.local.shape), unseen, None)
    if given.kind == "span":
        return Placed(given.local / scale, np.zeros(given.local.shape), unseen / scale, Clock(unit))
    wall = _on_the_wall_of(owner, given, clock)
    offsets = wall - given.absolute
    # The gaps move with the times around them.
    unseen = unseen + _last_value(unseen, given.local, wall - given.local)
    origin = microseconds_of(clock.origin) if clock and clock.origin else monday_before(wall)
    minutes = np.unique(np.round(offsets / _MINUTE)).astype(int) if given.zoned else ()
    monday, first, last = (str(shown(x, True)) for x in (origin, wall.min(), wall.max()))
    found = Clock(unit, monday, first, last, given.zone, tuple(map(int, minutes)))
    return Placed((wall - origin) / scale, offsets / scale, (unseen - origin) / scale, found)


def _on_the_wall_of(owner: str, times: Times, clock: Clock | None) -> np.ndarray:
    """What the wall of `clock` showed at these times. Times with no zone are taken to be on it."""
    if clock is None or not times.zoned or not clock.utc_offsets:
        return times.local
    if clock.zone:
        return zones.on_the_wall(times.absolute, clock.zone)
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


def dated(data: Observations, t: np.ndarray, offsets: np.ndarray | None = None) -> Any:
    """Times of a record, in a form that `placed` takes and that keeps their dates and zone."""
    if not data.unit or data.reading is None or data.reading.origin is None:
        return t
    scale = SECONDS[data.unit] * MICRO
    wall = microseconds_of(data.reading.origin) + np.round(t * scale)
    if offsets is None:
        return Times(wall, wall, "timestamp")
    return Times(wall - np.round(offsets * scale), wall, "timestamp", True, data.zone)
