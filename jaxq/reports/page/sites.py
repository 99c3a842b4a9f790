"""Compute what the page says about one site: its plan for next week, and the evidence for it."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np

from jaxq.distributions import Exponential
from jaxq.fitting.forecasting.forecast import Forecast
from jaxq.fitting.progress import Progress
from jaxq.fitting.records import Options
from jaxq.fitting.result import Fit, FitWarning
from jaxq.io.clock import label, spoken, time_shown, units_in_a_day
from jaxq.io.observations import Observations
from jaxq.planning.demand import knows_service
from jaxq.planning.holdouts import Holdout, hold_out
from jaxq.planning.schedules import schedule
from jaxq.planning.staffing import staff
from jaxq.planning.wait_holdouts import WaitHoldout, WaitTarget

_DEMANDS = 0.8, 1.2, 1.5
"""The what-if scenarios multiply the arrivals by these factors."""
_STRICTER = 10
"""One what-if scenario divides the share of overflow, or of late jobs, by this."""
_MISSED = 1.5
"""The page warns if plans for past weeks overflowed, or left jobs late, by more than this multiple
of the target. A lower value would warn more often of misses that are only chance."""


class WhatIf(NamedTuple):
    """A scenario, with the most servers that it needs in any hour, and its total for the week."""

    case: str
    peak: float
    server_hours: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class Site:
    """One site's data, fit, forecast and plan, as the page's template reads them."""

    name: str
    data: Observations
    fit: Fit
    forecast: Forecast
    target: float | WaitTarget
    """A target on the wait, or the share of the time for which the jobs may exceed the servers."""
    servers: np.ndarray
    """The servers for each hour of the week, from 00:00 on Monday."""
    what_ifs: list[WhatIf]
    """The scenarios, of which the first is the plan itself."""
    plan_doubts: list[str]
    """The warnings that came with the plan and its scenarios."""
    holdout: Holdout | WaitHoldout | None
    why_untried: str
    """The explanation that the page shows if `holdout` is None."""

    @property
    def day(self) -> float:
        """The length of a day in the fit's unit of time."""
        assert self.forecast.clock is not None
        return units_in_a_day(self.forecast.clock.unit)

    @property
    def dates(self) -> str:
        """The first and the last time of the planned week, as text."""
        outlook = self.forecast.outlook
        return " to ".join(
            time_shown(t, self.forecast.clock) for t in (outlook.first, outlook.last)
        )

    @property
    def headline(self) -> str:
        most = f"{self.servers.max():,.0f} server{'s' * bool(self.servers.max() != 1)}"
        busiest = label(self.servers.argmax() * self.day / 24, 7 * self.day, self.day)
        when = f"up to {most}, first at {busiest}" if np.ptp(self.servers) else f"{most} all week"
        return f"Next week takes {when}: {self.servers.sum():,.0f} server-hours in all."

    @property
    def is_for_waits(self) -> bool:
        return isinstance(self.target, WaitTarget)

    @property
    def promise(self) -> str:
        """The target, as a sentence about the plan."""
        if not isinstance(self.target, WaitTarget):
            return (
                "It keeps the chance that more jobs are present than servers within "
                f"{100 * self.target:g}%, all through each hour."
            )
        assert self.forecast.clock is not None
        within = spoken(self.target.within, self.forecast.clock.unit, 3)
        return (
            f"It lets {100 * self.target.share:g}% of each hour's jobs start within {within}, if "
            "they wait in one line and none leaves."
        )

    @property
    def doubts(self) -> list[str]:
        """The reasons to distrust the plan, from the forecast and from the trial on past weeks."""
        doubts = [*self.forecast.warnings, *self.plan_doubts]
        tried = self.holdout
        if tried is None:
            return doubts
        doubts += tried.unplanned
        if isinstance(tried, Holdout) and tried.overflow > _MISSED * tried.target:
            doubts.append(
                f"such plans overflowed {tried.overflow:.1%} of the time in the last weeks, "
                f"where {100 * tried.target:g}% was the target"
            )
        if isinstance(tried, WaitHoldout) and 1 - tried.service_level > _MISSED * (1 - tried.share):
            doubts.append(
                f"under such plans {tried.service_level:.1%} of the jobs started in time in the "
                f"last weeks, where {100 * tried.share:g}% was the target"
            )
        if tried.rule_did_better:
            rule = "Erlang's C formula" if self.is_for_waits else "the plain quantile rule"
            doubts.append(f"{rule} did better than such plans in the last weeks")
        return doubts


def _plans(forecast: Forecast, target: float | WaitTarget) -> tuple[np.ndarray, list[WhatIf]]:
    """The servers for each hour, and the needs of other demands and of a stricter target."""
    missed = 1 - target.share if isinstance(target, WaitTarget) else target
    cases = {"This plan": (1.0, missed)}
    for factor in _DEMANDS:
        cases[f"{abs(factor - 1):.0%} {'more' if factor > 1 else 'less'} demand"] = factor, missed
    fewer = missed / _STRICTER
    stricter = f"Overflow of {100 * fewer:g}% at most"
    if isinstance(target, WaitTarget):
        stricter = f"{100 * (1 - fewer):g}% in time"
    cases[stricter] = 1.0, fewer
    factors, misses = np.transpose(list(cases.values()))
    demands = forecast.scaled(arrivals=factors)
    if isinstance(target, WaitTarget):
        servers = np.asarray(staff(demands, within=target.within, share=1 - misses).servers)
    else:
        servers = np.asarray(schedule(demands, overflow=misses).servers)
    return servers[0], [WhatIf(case, x.max(), x.sum()) for case, x in zip(cases, servers)]


def plan_site(
    name: str,
    data: Observations,
    fit: Fit,
    options: Options,
    target: float | WaitTarget,
    progress: Progress,
) -> Site:
    """Plan next week for one site, and try the same method on the last weeks of its record.

    The trial uses only the service family of `fit`, since a plan hardly depends on the family.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        warnings.simplefilter("ignore", FitWarning)  # The forecast holds these.
        forecast = fit.forecast("week")
        servers, what_ifs = _plans(forecast, target)
    holdout = None
    takes_counts = not isinstance(target, WaitTarget)
    why_untried = (
        "Such plans could not be tried on the last weeks, as that needs a fit to a log of jobs"
        f"{' or to counts of the number present' * takes_counts}."
    )
    if fit.fitted_to == "jobs" or (fit.fitted_to == "counts" and takes_counts):
        family = type(fit.service) if knows_service(fit) else Exponential
        try:
            holdout = hold_out(data, [family], options, target, None, progress)
        except ValueError as error:
            why_untried = f"Such plans could not be tried on the last weeks: {error}."
    return Site(
        name=name,
        data=data,
        fit=fit,
        forecast=forecast,
        target=target,
        servers=servers,
        what_ifs=what_ifs,
        plan_doubts=[str(x.message) for x in caught if x.category is RuntimeWarning],
        holdout=holdout,
        why_untried=why_untried,
    )
