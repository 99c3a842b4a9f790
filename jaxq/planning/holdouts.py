"""Plan each of a record's last weeks from the weeks before it, and see how the plans did.

The plans are compared with a baseline, "the rule": for each hour, take a quantile of the number
present at that hour of past days.
"""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxq.core import ranges
from jaxq.core.formatting import format_table, html_table
from jaxq.core.warning import warn_caller
from jaxq.fitting.choice import TIME_LIMIT, choose
from jaxq.fitting.data import time_before, within
from jaxq.fitting.entry import USUAL_FAMILIES
from jaxq.fitting.forecasting.weeks import sampling_times
from jaxq.fitting.problem import Family
from jaxq.fitting.progress import Progress
from jaxq.fitting.records import Options, without_outages
from jaxq.fitting.result import FitWarning
from jaxq.io.clock import time_shown, units_in_a_day
from jaxq.io.observations import Observations
from jaxq.planning import histories
from jaxq.planning.backtesting import held_against
from jaxq.planning.histories import History
from jaxq.planning.schedules import overflow_by_slot, schedule

USUAL_WEEKS = 6
"""The most weeks that are tried by default. At a target of 1% they hold ten hours of overflow."""
_FEWEST_PAST_WEEKS = 2
"""A plan needs each day of the week to have been seen about twice."""
_NEARLY_WHOLE = 0.9
"""A first week of which the record covers this share counts as a whole one."""
_LEAST_TRIED = 0.5
"""A week is tried only if its recorded time is at least this share of the best-covered week's."""
_HOURS = 168
"""The hours in a week."""
_SAMPLES_AN_HOUR = 12
"""The rule looks at the number present every five minutes."""
_NEAR_TIE = 0.02
"""Two scores that differ by less than this share count as a tie."""


class Outcome(NamedTuple):
    """How the plans of one method did. Each field has a value for each week.

    Attributes:
        overflow: the share of time with more jobs present than servers.
        server_hours: the server-hours of the whole week's plan.
        score: mean servers + (mean number of jobs above the servers)/target. Lower is better, and
            it is lowest for a plan that just meets the target.

    Examples:
        >>> random = np.random.default_rng(0)  # three weeks of simulated jobs
        >>> starts = np.datetime64("2025-01-06", "s") + random.integers(21 * 86_400, size=3000)
        >>> log = {"start": starts, "minutes": random.exponential(30, 3000)}
        >>> found = jq.planning.holdout(jq.read_observations(log), families=[jq.Exponential])
        >>> print(found.plan.overflow < 0.02)
        [ True]
    """

    overflow: np.ndarray
    server_hours: np.ndarray
    score: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False)
class Holdout:
    """The result of `holdout`. It prints as a table and a verdict.

    Attributes:
        weeks: the Monday on which each week began.
        target: the share of overflow that was planned for.
        foretold: the share of overflow that was predicted for each week's plan.
        plan: what happened under the plans of jaxq.
        rule: what happened under the quantile rule.
        watched: the time of each week that the record covers, by which the weeks are averaged.
        unplanned: the reason for each week that could not be planned, and is left out.
        warnings: the doubts about the fits and the forecasts of the other weeks.

    Examples:
        >>> random = np.random.default_rng(0)  # three weeks of simulated jobs
        >>> starts = np.datetime64("2025-01-06", "s") + random.integers(21 * 86_400, size=3000)
        >>> log = {"start": starts, "minutes": random.exponential(30, 3000)}
        >>> found = jq.planning.holdout(jq.read_observations(log), families=[jq.Exponential])
        >>> print(found.weeks, found.unplanned)
        ('2025-01-20',) ()
    """

    weeks: tuple[str, ...]
    target: float
    foretold: np.ndarray
    plan: Outcome
    rule: Outcome
    watched: np.ndarray
    unplanned: tuple[str, ...]
    warnings: tuple[str, ...]

    def mean(self, values: np.ndarray) -> float:
        """The mean of one value for each week, weighted by the time that the record covers."""
        return float(np.average(values, weights=self.watched))

    @property
    def overflow(self) -> float:
        """The share of all those weeks with more jobs present than the plans had servers."""
        return self.mean(self.plan.overflow)

    @property
    def rule_did_better(self) -> bool:
        """Whether the quantile rule has the clearly lower score."""
        return self.mean(self.rule.score) < (1 - _NEAR_TIE) * self.mean(self.plan.score)

    @property
    def verdict(self) -> str:
        """A summary of the table, in a few sentences."""
        ours, theirs = (self.mean(x.score) for x in (self.plan, self.rule))
        winner = "The two did about equally well"
        if self.rule_did_better:
            winner = "The rule did better"
        elif ours < (1 - _NEAR_TIE) * theirs:
            winner = "These plans did better"
        count = len(self.weeks)
        return (
            f"Over {count} week{'s' * (count > 1)}, each planned from those before it, the plans "
            f"overflowed {self.overflow:.2%} of the time, for a target of {100 * self.target:g}%, "
            f"with {self.mean(self.plan.server_hours):,.0f} server-hours a week. The rule of "
            f"taking the {100 - 100 * self.target:g}% quantile of the same hour of past days "
            f"overflowed {self.mean(self.rule.overflow):.2%}, with "
            f"{self.mean(self.rule.server_hours):,.0f}. {winner}: the score, which adds the "
            f"servers and the jobs above them, is {ours:.3g} for the plans and "
            f"{theirs:.3g} for the rule."
        )

    def table(self) -> tuple[list[str], list[list[str]]]:
        """A header, a row of texts for each week, and a last row for their mean."""
        columns = {
            "foretold": (self.foretold, ".2%"),
            "happened": (self.plan.overflow, ".2%"),
            "server-hours": (self.plan.server_hours, ",.0f"),
            "rule: happened": (self.rule.overflow, ".2%"),
            "rule: server-hours": (self.rule.server_hours, ",.0f"),
        }
        cells = [[format(x, form) for x in (*y, self.mean(y))] for y, form in columns.values()]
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


def _quantile_rule(history: History, cut: float, hour: float, target: float) -> np.ndarray:
    """The rule's servers for each hour of a week.

    They are the 1 - target quantile of the number present at that hour of all days before `cut`.
    """
    t = sampling_times(history.first, cut, hour / _SAMPLES_AN_HOUR)
    t = t[~within(history.gaps, t)]
    present = history.present(t)
    hours = history.times.to_wall(t) // hour % 24
    each = (present[hours == x] for x in range(24))
    return np.tile([np.quantile(x, 1 - target, method="higher") if len(x) else 0 for x in each], 7)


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


def _outcome(history: History, servers: np.ndarray, hour: float, target: float) -> list[float]:
    """The fields of an `Outcome`, for one week's history and its hourly servers."""
    found = held_against(history, servers, hour, 24 * hour)
    return [found.overflow, servers.sum(), servers.mean() + found.excess / target]


def hold_out(
    data: Observations,
    families: Sequence[Family],
    options: Options,
    overflow: float,
    weeks: int | None,
    progress: Progress,
) -> Holdout:
    """The work of `holdout`, for callers that have their own `Options` and progress display."""
    if not isinstance(data, Observations):
        raise ValueError(f"holdout: data must be what read_observations gives, got {data!r:.80}")
    target = float(ranges.known("holdout", "overflow", overflow, ranges.OPEN_UNIT))
    count = None if weeks is None else ranges.count("holdout", "weeks", weeks, 1)
    unit = data.unit or "minutes"
    hour = units_in_a_day(unit) / 24
    logged = data if options.keep_outages else without_outages(data)[0]
    history = histories.of_record(logged, unit, None)
    # The history counts time from the Monday before its first time, but the record may have another
    # origin. `shift` converts the history's local times to the record's.
    own_times = data.times if data.job_starts is None else data.job_starts
    shift = np.min(np.asarray(own_times)) - history.times.wall.min()
    labels = []
    rows = []
    unplanned = []
    doubts: dict[str, None] = {}
    for first, last in _weeks_to_try(history, _HOURS * hour, count):
        monday = _HOURS * hour * np.round(history.times.to_wall(np.array(first)) / (_HOURS * hour))
        label = time_shown(monday, history.times.clock).removesuffix(" 00:00")
        try:
            choice = choose(_before(data, monday + shift), families, options, progress)
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                forecast = choice.fit.forecast("week")
                plan = schedule(forecast, overflow=target)
                foretold = overflow_by_slot(forecast, plan.servers).mean()
        except ValueError as error:
            unplanned.append(f"the week of {label} could not be planned: {error}")
            continue
        doubts |= dict.fromkeys(forecast.warnings)
        week = history._replace(first=first, last=last)
        lost = np.ptp(time_before(week.gaps, np.array([first, last]))) if len(week.gaps) else 0
        both = np.asarray(plan.servers), _quantile_rule(history, first, hour, target)
        outcomes = [x for servers in both for x in _outcome(week, servers, hour, target)]
        labels.append(label)
        rows.append([foretold, last - first - lost, *outcomes])
    if not rows:
        raise ValueError(f"holdout: {unplanned[0]}")
    foretold, watched, *columns = np.array(rows, float).T
    ours = Outcome(*columns[:3])
    rule = Outcome(*columns[3:])
    return Holdout(
        tuple(labels), target, foretold, ours, rule, watched, tuple(unplanned), tuple(doubts)
    )


def holdout(
    data: Observations,
    *,
    overflow: float = 0.01,
    weeks: int | None = None,
    families: Sequence[Family] = USUAL_FAMILIES,
    rhythm: str | None = None,
    keep_outages: bool = False,
    progress: bool = True,
) -> Holdout:
    """Plan each of the last weeks from those before it, and compare with what happened.

    Each plan is the hourly schedule for `fit_observations(...).forecast("week")`. It is compared
    with what a planner would do without jaxq: take the 1 - `overflow` quantile of the number
    present at the same hour of all past days.

    Args:
        data: `Observations` of jobs, or of counts of the number present.
        overflow: the share of time with too few servers that each plan is made for.
        weeks: how many to try. By default half of the record's, and at most 6. They run from Monday
            to Monday, and each needs two weeks before it.
        families: as for `fit_observations`.
        rhythm: as for `fit_observations`.
        keep_outages: as for `fit_observations`.
        progress: as for `fit_observations`.

    Returns:
        What was foretold, what happened and the server-hours, for each week and both methods.

    Examples:
        >>> random = np.random.default_rng(0)  # three weeks of simulated jobs
        >>> starts = np.datetime64("2025-01-06", "s") + random.integers(21 * 86_400, size=3000)
        >>> log = {"start": starts, "minutes": random.exponential(30, 3000)}
        >>> found = jq.planning.holdout(jq.read_observations(log), families=[jq.Exponential])
        >>> print(found.weeks, found.overflow < 0.02)
        ('2025-01-20',) True
    """
    options = Options(rhythm=rhythm, keep_outages=keep_outages, time_limit=TIME_LIMIT)
    with Progress(progress) as shown:
        found = hold_out(data, list(families), options, overflow, weeks, shown)
    for text in (*found.unplanned, *found.warnings):
        warn_caller(f"holdout: {text}", FitWarning)
    return found
