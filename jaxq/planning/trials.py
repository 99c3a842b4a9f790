"""What the two kinds of holdout share: the weeks to try, and the forecast for each of them."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxq.core import ranges
from jaxq.core.formatting import format_table, html_table
from jaxq.fitting.choice import choose
from jaxq.fitting.data import time_before, within
from jaxq.fitting.forecasting.forecast import Forecast
from jaxq.fitting.forecasting.weeks import sampling_times
from jaxq.fitting.problem import Family
from jaxq.fitting.progress import Progress
from jaxq.fitting.records import Options, without_outages
from jaxq.fitting.result import FitWarning
from jaxq.io.clock import time_shown, units_in_a_day
from jaxq.io.observations import Observations
from jaxq.planning import histories
from jaxq.planning.histories import History

USUAL_WEEKS = 6
"""The most weeks that are tried by default. At a target of 1% they hold ten hours of overflow."""
HOURS = 168
"""The hours in a week."""
NEAR_TIE = 0.02
"""Two scores that differ by less than this share count as a tie."""
_FEWEST_PAST_WEEKS = 2
"""A plan needs each day of the week to have been seen about twice."""
_NEARLY_WHOLE = 0.9
"""A first week of which the record covers this share counts as a whole one."""
_LEAST_TRIED = 0.5
"""A week is tried only if its recorded time is at least this share of the best-covered week's."""
SAMPLES_AN_HOUR = 12
"""A rule looks at the past every five minutes."""


class WeeklyResults:
    """A holdout's result, which prints as a table with a row for each week, and a verdict."""

    weeks: tuple[str, ...]
    unplanned: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def verdict(self) -> str:
        raise NotImplementedError

    def _columns(self) -> dict[str, tuple[np.ndarray, float, str]]:
        """For each heading, the value of each week, their mean, and the format of both."""
        raise NotImplementedError

    def _opening(self) -> str:
        """The first words of the verdict."""
        count = len(self.weeks)
        return f"Over {count} week{'s' * (count > 1)}, each planned from those before it"

    @staticmethod
    def _winner(rule_did_better: bool, plans_did_better: bool) -> str:
        """The words of the verdict that say which did better."""
        if rule_did_better:
            return "The rule did better"
        return "These plans did better" if plans_did_better else "The two did about equally well"

    def table(self) -> tuple[list[str], list[list[str]]]:
        """A header, a row of texts for each week, and a last row for their mean."""
        columns = self._columns()
        cells = [[format(x, form) for x in (*each, mean)] for each, mean, form in columns.values()]
        return ["week of", *columns], [list(row) for row in zip([*self.weeks, "mean"], *cells)]

    def _notes(self) -> list[str]:
        return [self.verdict, *(f"warning: {x}" for x in (*self.unplanned, *self.warnings))]

    def __repr__(self) -> str:
        return "\n".join([format_table(*self.table()), *self._notes()])

    def _repr_html_(self) -> str:
        return html_table(*self.table(), notes=self._notes())


def _before(data: Observations, cut: float) -> Observations:
    """The record as it stood at the time `cut`. A job that was still running then is censored."""
    if data.times is not None and data.counts is not None:
        kept = data.times < cut
        changes: dict[str, Any] = {"times": data.times[kept], "counts": data.counts[kept]}
    else:
        assert data.job_starts is not None and data.job_lengths is not None
        kept = data.job_starts < cut
        so_far = cut - data.job_starts[kept]
        running = data.job_lengths[kept] > so_far
        changes = {
            "job_starts": data.job_starts[kept],
            "job_lengths": np.minimum(data.job_lengths[kept], so_far),
            "job_censored": running | (data.job_censored is not None and data.job_censored[kept]),
        }
    offsets = None if data.utc_offsets is None else data.utc_offsets[kept]
    return dataclasses.replace(data, utc_offsets=offsets, **changes)


def _weeks_to_try(history: History, week: float, count: int | None) -> np.ndarray:
    """Rows of (from, to) for the last `count` weeks that have enough of the record before them."""
    wall = history.times.to_wall(np.array([history.first, history.last]))
    numbers = np.arange(wall[0] // week, wall[1] // week + 2)
    edges = history.times.to_elapsed(week * numbers).clip(history.first, history.last)
    lost = np.diff(time_before(history.gaps, edges)) if len(history.gaps) else 0
    watched = np.diff(edges) - lost
    has_past = edges[:-1] - history.first >= (_FEWEST_PAST_WEEKS - 1 + _NEARLY_WHOLE) * week
    usable = np.flatnonzero(has_past & (watched >= _LEAST_TRIED * watched.max()))
    if not len(usable):
        raise ValueError(
            f"holdout needs {_FEWEST_PAST_WEEKS} weeks before a Monday to plan from, and half a "
            "week after it to try the plan on, but the record has no such Monday in its "
            f"{(history.last - history.first) / week:.1f} weeks"
        )
    # By default, try half of the record's weeks, but at least 1 and at most USUAL_WEEKS.
    count = count or int(np.clip(round(watched.sum() / watched.max()) // 2, 1, USUAL_WEEKS))
    return np.stack([edges[:-1], edges[1:]], -1)[usable[-count:]]


class Tried(NamedTuple):
    """The weeks that were tried. The last two fields are as in `Holdout`."""

    weeks: tuple[str, ...]
    columns: np.ndarray
    """The figures, with the axes (figure, week)."""
    unplanned: tuple[str, ...]
    warnings: tuple[str, ...]


class Trial:
    """A record whose last weeks are each to be planned from those before it."""

    def __init__(self, data: Observations, options: Options) -> None:
        if not isinstance(data, Observations):
            raise ValueError(
                f"holdout: data must be what read_observations gives, got {data!r:.80}"
            )
        self.data = data
        self.options = options
        self.unit = data.unit or "minutes"
        self.hour = units_in_a_day(self.unit) / 24
        logged = data if options.keep_outages else without_outages(data)[0]
        self.history = histories.of_record(logged, self.unit, None)

    def times_before(self, cut: float) -> np.ndarray:
        """Times in the recorded part of the history before `cut`, `SAMPLES_AN_HOUR` to the hour."""
        t = sampling_times(self.history.first, cut, self.hour / SAMPLES_AN_HOUR)
        return t[~within(self.history.gaps, t)]

    def run(
        self,
        judge: Callable[[Forecast, History], list[float]],
        families: Sequence[Family],
        weeks: int | None,
        progress: Progress,
    ) -> Tried:
        """The figures that `judge` gives for each week, from its forecast and its history."""
        count = None if weeks is None else ranges.count("holdout", "weeks", weeks, 1)
        data = self.data
        history = self.history
        week = HOURS * self.hour
        # The history counts time from the Monday before its first time, but the record may have
        # another origin. `shift` converts the history's local times to the record's.
        own_times = data.times if data.job_starts is None else data.job_starts
        shift = np.min(np.asarray(own_times)) - history.times.wall.min()
        rows = {}
        unplanned = []
        doubts: dict[str, None] = {}
        for first, last in _weeks_to_try(history, week, count):
            monday = week * np.round(history.times.to_wall(np.array(first)) / week)
            label = time_shown(monday, history.times.clock).removesuffix(" 00:00")
            try:
                choice = choose(_before(data, monday + shift), families, self.options, progress)
                with warnings.catch_warnings(action="ignore", category=FitWarning):
                    forecast = choice.fit.forecast("week")
                    figures = judge(forecast, history._replace(first=first, last=last))
            except ValueError as error:
                unplanned.append(f"the week of {label} could not be planned: {error}")
                continue
            doubts |= dict.fromkeys(forecast.warnings)
            rows[label] = figures
        if not rows:
            raise ValueError(f"holdout: {unplanned[0]}")
        columns = np.array(list(rows.values()), float).T
        return Tried(tuple(rows), columns, tuple(unplanned), tuple(doubts))
