"""Plan each of a record's last weeks from the weeks before it, and see how the plans did.

The plans are compared with a baseline, "the rule": for each hour, take a quantile of the number
present at that hour of past days.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, overload

import numpy as np

from jaxq.core import ranges
from jaxq.core.warning import warn_caller
from jaxq.fitting.choice import TIME_LIMIT
from jaxq.fitting.data import time_before
from jaxq.fitting.entry import USUAL_FAMILIES
from jaxq.fitting.forecasting.forecast import Forecast
from jaxq.fitting.problem import Family
from jaxq.fitting.progress import Progress
from jaxq.fitting.records import Options
from jaxq.fitting.result import FitWarning
from jaxq.io.observations import Observations
from jaxq.planning.backtesting import held_against
from jaxq.planning.histories import History
from jaxq.planning.schedules import overflow_by_slot, schedule
from jaxq.planning.trials import NEAR_TIE, Trial, WeeklyResults
from jaxq.planning.wait_holdouts import WaitHoldout, WaitTarget, hold_out_waits

_USUAL_OVERFLOW = 0.01
"""The default target, as in `schedule`."""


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
class Holdout(WeeklyResults):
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
        return self.mean(self.rule.score) < (1 - NEAR_TIE) * self.mean(self.plan.score)

    @property
    def verdict(self) -> str:
        """A summary of the table, in a few sentences."""
        ours, theirs = (self.mean(x.score) for x in (self.plan, self.rule))
        winner = self._winner(self.rule_did_better, ours < (1 - NEAR_TIE) * theirs)
        return (
            f"{self._opening()}, the plans "
            f"overflowed {self.overflow:.2%} of the time, for a target of {100 * self.target:g}%, "
            f"with {self.mean(self.plan.server_hours):,.0f} server-hours a week. The rule of "
            f"taking the {100 - 100 * self.target:g}% quantile of the same hour of past days "
            f"overflowed {self.mean(self.rule.overflow):.2%}, with "
            f"{self.mean(self.rule.server_hours):,.0f}. {winner}: the score, which adds the "
            f"servers and the jobs above them, is {ours:.3g} for the plans and "
            f"{theirs:.3g} for the rule."
        )

    def _columns(self) -> dict[str, tuple[np.ndarray, float, str]]:
        columns = {
            "foretold": (self.foretold, ".2%"),
            "happened": (self.plan.overflow, ".2%"),
            "server-hours": (self.plan.server_hours, ",.0f"),
            "rule: happened": (self.rule.overflow, ".2%"),
            "rule: server-hours": (self.rule.server_hours, ",.0f"),
        }
        return {name: (x, self.mean(x), form) for name, (x, form) in columns.items()}


def _quantile_rule(trial: Trial, cut: float, target: float) -> np.ndarray:
    """The rule's servers for each hour of a week.

    They are the 1 - target quantile of the number present at that hour of all days before `cut`.
    """
    t = trial.times_before(cut)
    present = trial.history.present(t)
    hours = trial.history.times.to_wall(t) // trial.hour % 24
    each = (present[hours == x] for x in range(24))
    return np.tile([np.quantile(x, 1 - target, method="higher") if len(x) else 0 for x in each], 7)


def _outcome(history: History, servers: np.ndarray, hour: float, target: float) -> list[float]:
    """The fields of an `Outcome`, for one week's history and its hourly servers."""
    found = held_against(history, servers, hour, 24 * hour)
    return [found.overflow, servers.sum(), servers.mean() + found.excess / target]


def hold_out(
    data: Observations,
    families: Sequence[Family],
    options: Options,
    goal: float | WaitTarget,
    weeks: int | None,
    progress: Progress,
) -> Holdout | WaitHoldout:
    """The work of `holdout`, for callers that have their own `Options` and progress display.

    A `goal` that is a number is the share of overflow.
    """
    if isinstance(goal, WaitTarget):
        return hold_out_waits(data, families, options, goal, weeks, progress)
    target = float(ranges.known("holdout", "overflow", goal, ranges.OPEN_UNIT))
    trial = Trial(data, options)

    def judge(forecast: Forecast, week: History) -> list[float]:
        plan = schedule(forecast, overflow=target)
        foretold = overflow_by_slot(forecast, plan.servers).mean()
        ends = np.array([week.first, week.last])
        lost = np.ptp(time_before(week.gaps, ends)) if len(week.gaps) else 0
        both = np.asarray(plan.servers), _quantile_rule(trial, week.first, target)
        outcomes = [x for servers in both for x in _outcome(week, servers, trial.hour, target)]
        return [foretold, week.last - week.first - lost, *outcomes]

    tried = trial.run(judge, families, weeks, progress)
    foretold, watched, *columns = tried.columns
    ours = Outcome(*columns[:3])
    rule = Outcome(*columns[3:])
    return Holdout(
        tried.weeks, target, foretold, ours, rule, watched, tried.unplanned, tried.warnings
    )


@overload
def holdout(
    data: Observations,
    *,
    overflow: float = ...,
    weeks: int | None = ...,
    families: Sequence[Family] = ...,
    rhythm: str | None = ...,
    keep_outages: bool = ...,
    progress: bool = ...,
) -> Holdout: ...
@overload
def holdout(
    data: Observations,
    *,
    within: float,
    share: float,
    weeks: int | None = ...,
    families: Sequence[Family] = ...,
    rhythm: str | None = ...,
    keep_outages: bool = ...,
    progress: bool = ...,
) -> WaitHoldout: ...
def holdout(
    data: Observations,
    *,
    overflow: float = _USUAL_OVERFLOW,
    within: float | None = None,
    share: float | None = None,
    weeks: int | None = None,
    families: Sequence[Family] = USUAL_FAMILIES,
    rhythm: str | None = None,
    keep_outages: bool = False,
    progress: bool = True,
) -> Holdout | WaitHoldout:
    """Plan each of the last weeks from those before it, and compare with what happened.

    Each plan is the hourly schedule for `fit_observations(...).forecast("week")`. It is compared
    with what a planner would do without jaxq: take the 1 - `overflow` quantile of the number
    present at the same hour of all past days.

    With `within` and `share`, each plan is that of `staff`, and the week's jobs are replayed. The
    comparison is then with Erlang's C formula, at the rate of the same hour of past weeks.

    Args:
        data: `Observations` of jobs, or of counts of the number present.
        overflow: the share of time with too few servers that each plan is made for.
        within: for a wait, the longest that counts as in time, in the record's unit.
        share: for a wait, the share of the jobs that should start in time.
        weeks: how many to try. By default half of the record's, and at most 6. They run from Monday
            to Monday, and each needs two weeks before it.
        families: as for `fit_observations`.
        rhythm: as for `fit_observations`.
        keep_outages: as for `fit_observations`.
        progress: as for `fit_observations`.

    Returns:
        What was foretold, what happened and the server-hours, for each week and both methods: a
        `Holdout`, or for a wait a `WaitHoldout`.

    Examples:
        >>> random = np.random.default_rng(0)  # three weeks of simulated jobs
        >>> starts = np.datetime64("2025-01-06", "s") + random.integers(21 * 86_400, size=3000)
        >>> log = {"start": starts, "minutes": random.exponential(30, 3000)}
        >>> found = jq.planning.holdout(jq.read_observations(log), families=[jq.Exponential])
        >>> print(found.weeks, found.overflow < 0.02)
        ('2025-01-20',) True
    """
    if (within is None) != (share is None):
        raise ValueError("holdout: a target for the wait needs both within and share")
    if within is not None and overflow != _USUAL_OVERFLOW:
        raise ValueError("holdout: give a target for overflow or for the wait, but not both")
    options = Options(rhythm=rhythm, keep_outages=keep_outages, time_limit=TIME_LIMIT)
    goal = overflow if within is None or share is None else WaitTarget(within, share)
    with Progress(progress) as shown:
        found = hold_out(data, list(families), options, goal, weeks, shown)
    for text in (*found.unplanned, *found.warnings):
        warn_caller(f"holdout: {text}", FitWarning)
    return found
