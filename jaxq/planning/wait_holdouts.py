"""Staff each of a record's last weeks from the weeks before it, and replay the jobs that came.

The plans are compared with a baseline, "the rule": Erlang's C formula for each hour, at the mean
arrival rate in that hour of past weeks.
"""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxq.core import ranges
from jaxq.distributions import Exponential
from jaxq.fitting.forecasting.forecast import Forecast
from jaxq.fitting.problem import Family
from jaxq.fitting.progress import Progress
from jaxq.fitting.records import Options
from jaxq.io.clock import spoken
from jaxq.io.observations import Observations
from jaxq.planning.histories import History
from jaxq.planning.replays import replayed, require_jobs
from jaxq.planning.staffing import staff
from jaxq.planning.trials import HOURS, NEAR_TIE, SAMPLES_AN_HOUR, Trial, WeeklyResults
from jaxq.queues.infinite import MGInf

_IDLE_LOAD = 1e-9
"""The rule's load for an hour in which no job has come. A queue needs some arrivals."""


class WaitTarget(NamedTuple):
    """At least `share` of the jobs are to start `within` this time."""

    within: float
    share: float


class WaitOutcome(NamedTuple):
    """How the plans of one method did for the waits. Each field has a value for each week.

    Attributes:
        service_level: the share of the jobs that started in time.
        mean_wait: their mean wait, in the record's unit.
        server_hours: the server-hours of the whole week's plan.

    Examples:
        >>> outcome = jq.planning.WaitOutcome(np.array([0.93]), np.array([0.4]), np.array([900]))
        >>> print(outcome.service_level >= 0.9)
        [ True]
    """

    service_level: np.ndarray
    mean_wait: np.ndarray
    server_hours: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False)
class WaitHoldout(WeeklyResults):
    """The result of `holdout` with `within` and `share`. It prints as a table and a verdict.

    Attributes:
        weeks: the Monday on which each week began.
        within, share: the target that was planned for.
        unit: the unit of `within` and of the waits.
        foretold: the share in time that was predicted for each week's plan.
        plan: what happened under the plans of jaxq.
        rule: what happened under Erlang's C formula at the rates of past weeks.
        jobs: how many arrived in each week, by which shares and waits are averaged.
        unplanned: the reason for each week that could not be planned, and is left out.
        warnings: the doubts about the fits and the forecasts of the other weeks.

    Examples:
        >>> random = np.random.default_rng(0)  # three weeks of simulated jobs
        >>> starts = np.datetime64("2025-01-06", "s") + random.integers(21 * 86_400, size=3000)
        >>> data = jq.read_observations({"start": starts, "minutes": random.exponential(30, 3000)})
        >>> found = jq.planning.holdout(data, within=3, share=0.9, families=[jq.Exponential])
        >>> print(found.weeks, found.service_level > 0.9)
        ('2025-01-20',) True
    """

    weeks: tuple[str, ...]
    within: float
    share: float
    unit: str
    foretold: np.ndarray
    plan: WaitOutcome
    rule: WaitOutcome
    jobs: np.ndarray
    unplanned: tuple[str, ...]
    warnings: tuple[str, ...]

    def mean(self, values: np.ndarray) -> float:
        """The mean of one value for each week, weighted by the week's jobs."""
        return float(np.average(values, weights=self.jobs))

    @property
    def service_level(self) -> float:
        """The share of all those weeks' jobs that started in time under the plans."""
        return self.mean(self.plan.service_level)

    def _is_better(self, one: WaitOutcome, other: WaitOutcome) -> bool:
        """Whether `one` is nearer to the target, or both meet it and `one` is clearly cheaper."""
        own, others = (min(self.mean(x.service_level), self.share) for x in (one, other))
        is_cheaper = one.server_hours.sum() < (1 - NEAR_TIE) * other.server_hours.sum()
        return bool(own > others or (own == others and is_cheaper))

    @property
    def rule_did_better(self) -> bool:
        """Whether the rule came nearer to the target, or met it too with clearly fewer servers."""
        return self._is_better(self.rule, self.plan)

    @property
    def verdict(self) -> str:
        """A summary of the table, in a few sentences."""
        winner = self._winner(self.rule_did_better, self._is_better(self.plan, self.rule))
        return (
            f"{self._opening()}, {self.service_level:.1%} of the jobs started within "
            f"{spoken(self.within, self.unit, 3)}, for a target of {100 * self.share:g}%, with "
            f"{self.plan.server_hours.mean():,.0f} server-hours a week. The mean wait was "
            f"{spoken(self.mean(self.plan.mean_wait), self.unit)}. The rule of taking Erlang's C "
            f"formula at the rate of the same hour of past weeks had "
            f"{self.mean(self.rule.service_level):.1%} in time, with "
            f"{self.rule.server_hours.mean():,.0f}. {winner}, judged first by the target and then "
            "by the servers."
        )

    def _columns(self) -> dict[str, tuple[np.ndarray, float, str]]:
        columns = {"foretold": (self.foretold, self.mean(self.foretold), ".1%")}
        for prefix, (level, _, hours) in ("", self.plan), ("rule: ", self.rule):
            columns[f"{prefix}happened"] = level, self.mean(level), ".1%"
            columns[f"{prefix}server-hours"] = hours, hours.mean(), ",.0f"
        return columns


def _erlang_rule(trial: Trial, cut: float, within: float, share: float) -> np.ndarray:
    """The rule's servers for each hour of a week, from the jobs that arrived before `cut`."""
    times = trial.history.times
    past = times.elapsed < cut
    mean = require_jobs("holdout", trial.history)[past].mean()
    watched = trial.times_before(cut)
    arrivals, samples = (
        np.bincount((wall // trial.hour).astype(int) % HOURS, minlength=HOURS)
        for wall in (times.wall[past], times.to_wall(watched))
    )
    rates = arrivals / (samples.clip(1) * trial.hour / SAMPLES_AN_HOUR)
    queue = MGInf(arrival_rate=rates.clip(_IDLE_LOAD / mean), service=Exponential(mean=mean))
    return np.asarray(staff(queue, within=within, share=share).servers)


def hold_out_waits(
    data: Observations,
    families: Sequence[Family],
    options: Options,
    target: WaitTarget,
    weeks: int | None,
    progress: Progress,
) -> WaitHoldout:
    """`hold_out` for a target on the wait."""
    within = ranges.one_number("holdout", "within", target.within, ranges.NONNEGATIVE)
    share = ranges.one_number("holdout", "share", target.share, ranges.OPEN_UNIT)
    trial = Trial(data, options)
    require_jobs("holdout", trial.history)

    def judge(forecast: Forecast, week: History) -> list[float]:
        # A plan from rough waits asks to be checked, and the replay does that.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            plan = staff(forecast, within=within, share=share)
        figures = []
        for servers in np.asarray(plan.servers), _erlang_rule(trial, week.first, within, share):
            found = replayed(week, servers, trial.hour, 24 * trial.hour, within)
            figures += [found.service_level, found.mean_wait, servers.sum()]
        return [float(plan.overall_service_level), len(found.waits), *figures]

    tried = trial.run(judge, families, weeks, progress)
    foretold, jobs, *columns = tried.columns
    return WaitHoldout(
        weeks=tried.weeks,
        within=within,
        share=share,
        unit=trial.unit,
        foretold=foretold,
        plan=WaitOutcome(*columns[:3]),
        rule=WaitOutcome(*columns[3:]),
        jobs=jobs,
        unplanned=tried.unplanned,
        warnings=tried.warnings,
    )
