"""The models that `jaxq fit` tries, and which of them it chooses."""

import dataclasses
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxq as jq
from jaxq.fitting import periodic
from jaxq.fitting.data import MIN_PERIODS
from jaxq.fitting.entry import if_bursty, ranked
from jaxq.fitting.inference.diagnostics import TestResult
from jaxq.fitting.result import Comparison, Fit, is_constant, only_sample, state_of
from jaxq.io.observations import Observations
from jaxq.io.times import SECONDS

LEVEL = 0.02
_FEW_PERIODS = 30
"""Below this many, the jobs of a log are fitted too."""
_WEEKLY_MARGIN = 3
"""A weekly rate is fitted if this many times its gain on the idle time alone would pay by BIC."""


@dataclasses.dataclass
class Analysis:
    """The fits of one model of the arrivals, and the tests of the best."""

    fits: Comparison
    idle_test: TestResult | None = None
    goodness_of_fit: TestResult | None = None

    @property
    def best(self) -> Fit:
        return self.fits[0]


@dataclasses.dataclass
class Choice:
    analyses: dict[str, Analysis] = dataclasses.field(default_factory=dict)
    """By their keys in the JSON output: steady, job_fit, rhythm and bursty."""
    arrivals: str = "steady"
    """The pattern that was chosen: steady, daily or weekly."""
    poisson: str = "steady"
    """The key of the best model with Poisson arrivals."""
    bic: dict[str, float] = dataclasses.field(default_factory=dict)
    """Of each pattern that was fitted, with one family."""

    @property
    def chosen(self) -> Analysis:
        return self.analyses.get("bursty", self.analyses[self.poisson])


def rejects(test: TestResult | None) -> bool:
    return test is not None and not test.p_value > LEVEL


def why_not_periodic(arguments: Namespace, data: Observations) -> str | None:
    if data.starts is None or not data.unit:
        return "needs a log or a record with clock times; for plain numbers, see --clock"
    if arguments.arrival_rate is not None or arguments.capacity is not None:
        return "takes no --arrival-rate or --capacity"
    return None


def _steady(arguments: Namespace, data: Observations, families: list) -> Analysis:
    fits = jq.compare_fits(
        data.busy,
        families,
        progress=sys.stderr.isatty(),
        arrival_rate=arguments.arrival_rate,
        idle=data.idle if arguments.arrival_rate is None else None,
        censored=data.censored,
        resolution=data.resolution,
        capacity=arguments.capacity,
    )
    if data.idle is None or len(data.idle) < 5:
        return Analysis(fits)
    return Analysis(fits, jq.idle_test(data.idle, resolution=data.resolution))


def _fitter(data: Observations, of_jobs: bool) -> Callable[..., Fit]:
    """`fit(family, **options)` for the periods or the jobs, with their starts."""
    unit = data.unit or "minutes"

    def fit(family: Any, **options: Any) -> Fit:
        options |= {"resolution": data.resolution, "gaps": data.gaps, "unit": unit}
        if of_jobs:
            jobs = data.job_starts, data.job_lengths
            return jq.fit_jobs(*jobs, family, censored=data.job_censored, **options)
        return jq.fit(data.busy, family, starts=data.starts, censored=data.censored, **options)

    return fit


def _weekly_may_pay(daily: Fit, day: float) -> bool:
    sample, jobs = only_sample(daily, "jaxq fit"), state_of(daily)["of_jobs"]
    if np.ptp(np.asarray(sample.starts)) < 13.5 * day:
        return False
    cycles = (periodic.Periodicity(days * day, days, daily.harmonics) for days in (1, 7))
    plain, weekly = (
        periodic.first_guess(periodic.Exposure.of(sample, x, jobs), x, daily.harmonics)[1]
        for x in cycles
    )
    return _WEEKLY_MARGIN * (weekly - plain) > 3 * np.log(len(sample.busy))


def _patterns(fit: Callable[..., Fit], family: Any, day: float) -> dict[str, Fit]:
    """One likelihood serves for all of them, so that their BICs compare."""
    daily = fit(family, period="day")
    found = {"steady": daily}
    if daily.harmonics:
        found = {"steady": fit(family, period="day", harmonics=0), "daily": daily}
    return found | {"weekly": fit(family, period="week")} if _weekly_may_pay(daily, day) else found


def _periodic(choice: Choice, arguments: Namespace, data: Observations, families: list) -> None:
    steady, fit = choice.chosen, _fitter(data, choice.poisson == "job_fit")
    done: dict[Any, Fit] = {}
    if arguments.rhythm:
        choice.arrivals = {"day": "daily", "week": "weekly"}[arguments.rhythm]
    else:
        family = type(steady.best.service)
        patterns = _patterns(fit, family, SECONDS["days"] / SECONDS[data.unit or "minutes"])
        choice.bic = {name: float(np.nan_to_num(x.bic, nan=np.inf)) for name, x in patterns.items()}
        choice.arrivals = min(choice.bic, key=choice.bic.__getitem__)
        if choice.arrivals == "steady" and not rejects(steady.idle_test):
            return
        done[family] = patterns[choice.arrivals]
    period = "week" if choice.arrivals == "weekly" else "day"
    fits = ranked(lambda x: done.get(x) or fit(x, period=period), families, sys.stderr.isatty())
    choice.analyses["rhythm"] = Analysis(fits, fits[0].idle_test())
    choice.poisson = choice.poisson if choice.arrivals == "steady" else "rhythm"


def _bursty(choice: Choice, data: Observations) -> None:
    best = choice.chosen.best
    poisson = _fitter(data, of_jobs=False)(best.service) if choice.poisson == "steady" else best
    if bursty := if_bursty(poisson):
        choice.analyses["bursty"] = Analysis(Comparison([bursty]))


def choose(arguments: Namespace, data: Observations, families: list) -> Choice:
    """Fit the plainest model, then try a periodic rate and a random level of the rate."""
    whole = len(data.busy) - (0 if data.censored is None else data.censored.sum())
    free = arguments.capacity is None and arguments.arrival_rate is None
    count, choice = 0 if data.job_lengths is None else len(data.job_lengths), Choice()
    jobs = bool(free and whole < min(_FEW_PERIODS, count / 2))
    if not jobs or whole >= MIN_PERIODS:
        choice.analyses["steady"] = _steady(arguments, data, families)
    if jobs:
        fits = ranked(_fitter(data, of_jobs=True), families, sys.stderr.isatty())
        choice.analyses["job_fit"], choice.poisson = Analysis(fits, fits[0].idle_test()), "job_fit"
    best = choice.chosen.best
    has_atoms = is_constant(best) or isinstance(best.service, jq.Deterministic)
    if data.starts is None or not free or (has_atoms and not jobs and not arguments.rhythm):
        return choice
    steps: dict[str, Callable[[], None]] = {"random level": lambda: _bursty(choice, data)}
    if arguments.rhythm != "none" and not why_not_periodic(arguments, data):
        steps = {"periodic rate": lambda: _periodic(choice, arguments, data, families)} | steps
    for name, step in steps.items():
        if sys.stderr.isatty():
            print(f"trying a {name}".ljust(40), end="\r", file=sys.stderr)
        try:
            with warnings.catch_warnings(action="ignore", category=jq.FitWarning):
                step()
        except ValueError as error:
            if name == "periodic rate" and arguments.rhythm:
                raise
            print(f"jaxq: warning: no {name} was fitted: {error}", file=sys.stderr)
    return choice
