"""Choose a model for a whole record. This is the work behind `fit_observations` and `jaxq fit`.

The search starts with steady Poisson arrivals, and ranks the families of service distributions by
AIC. It then tries a daily or weekly pattern in the rate, and last a random level of the rate
(bursts). BIC decides whether each is kept. `records.py` makes the fits for each kind of data.
"""

import dataclasses
import functools
import math
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from jaxq.core import Numeric
from jaxq.fitting.entry import USUAL_FAMILIES, ranked
from jaxq.fitting.inference.diagnostics import TestResult
from jaxq.fitting.problem import Family
from jaxq.fitting.progress import OutOfTime, Progress
from jaxq.fitting.records import Options, PeriodRecord, Record, record_of
from jaxq.fitting.result import Comparison, Fit, FitWarning, announced, basis_of, revised
from jaxq.io.observations import Observations

TEST_LEVEL = 0.02
"""A test rejects a model if its p-value is at most this.

A fit gets two tests, so together they reject a true model about 4% of the time.
"""
TIME_LIMIT = 180
"""The default limit, in seconds, on the search for a pattern and for bursts.

Three minutes is a choice of how long a user will wait, not a measured figure.
"""
_PATTERNS = {"day": "daily", "week": "weekly"}
"""The name of the pattern that has each period."""


@dataclasses.dataclass
class Analysis:
    """The fit of each family under one model of the arrivals, and the tests of the best fit."""

    fits: Comparison
    record: Record
    goodness_of_fit: TestResult | None = None

    @property
    def best(self) -> Fit:
        return self.fits[0]

    @functools.cached_property
    def idle_test(self) -> TestResult | None:
        """The test of whether the arrivals are Poisson, or None if it does not apply to the fit."""
        return None if self.best.rate_memory is not None else self.record.idle_test(self.best)

    def bootstrap(self, replicates: int, progress: Progress) -> None:
        """Set `goodness_of_fit` by a bootstrap test of the best fit.

        This does nothing if the test has already run, or if the fit cannot be tested: one to
        counts, one that found a constant service time, or one with no finite likelihood.
        """
        best = self.best
        has_lengths = best.fitted_to in ("periods", "jobs") and not basis_of(best).constant_service
        if replicates and has_lengths and np.isfinite(best.aic) and not self.goodness_of_fit:
            with progress.stage("testing the fit"):
                self.goodness_of_fit = best.goodness_of_fit(replicates)


def rejects(test: TestResult | None) -> bool:
    """Whether the test was run and rejects the model. A p-value of NaN counts as a rejection."""
    return test is not None and not test.p_value > TEST_LEVEL


@dataclasses.dataclass
class Choice:
    """Every model that was fitted to a record, and which of them was chosen."""

    steady: Analysis
    rhythm: Analysis | None = None
    """The fits with a periodic rate, if any were made. `pattern` says whether they were chosen."""
    bursty: Analysis | None = None
    """The fit with a random level of the rate. It is set only if it was chosen."""
    pattern: str = "steady"
    """The chosen pattern: "steady", "daily" or "weekly"."""
    bic: dict[str, float] = dataclasses.field(default_factory=dict)
    """The BIC of each pattern that was tried."""
    notes: list[str] = dataclasses.field(default_factory=list)
    """Messages for the user about data that were left out, and models that were not fitted."""

    @property
    def poisson(self) -> Analysis:
        """The analysis of the chosen pattern with Poisson arrivals, with no random level."""
        return self.rhythm if self.rhythm and self.pattern != "steady" else self.steady

    @property
    def chosen(self) -> Analysis:
        return self.bursty or self.poisson

    @property
    def fit(self) -> Fit:
        """The chosen fit, with the notes among its warnings."""
        best = self.chosen.best
        doubts = best.warnings + self.notes
        # Only a fit to busy periods depends on the model of the arrivals being right. A plan from
        # jobs uses the load and the variance that the log itself shows.
        if best.fitted_to == "periods" and rejects(self.chosen.idle_test):
            doubts.append("the idle periods show that the arrivals are not those of the model")
        return revised(best, warnings=doubts)


class _Search:
    """The steps of the search for one record. The `try_` methods update a `Choice` in place."""

    def __init__(self, record: Record, families: Sequence[Family], progress: Progress) -> None:
        self.record = record
        self.families = record.worth_fitting(families)
        self.progress = progress
        self.deadline = math.inf

    def analysis(self, period: str | None, done: Fit | None = None) -> Analysis:
        """Fit every family with a rate of this period, or with a steady rate if it is None.

        `done` is an existing fit with the same period. It is reused for its own family.
        """
        doing = f"fitting a {_PATTERNS[period]} rate" if period else "fitting a steady rate"
        family_of: dict[Fit, Family] = {}

        def fit(family: Family) -> Fit:
            with self.progress.stage(doing, self.deadline):
                is_done = done is not None and type(done.service) is family
                found = done if done and is_done else self.record.fit(family, period)
            family_of[found] = family
            return found

        fits = ranked(fit, self.families, progress=False)
        # The lengths of jobs do not depend on the arrivals, so the families would rank the same
        # under any later model. Only the best one needs to be fitted again.
        if fits[0].fitted_to == "jobs" and not self.record.options.every_family:
            self.families = [family_of[fits[0]]]
        return Analysis(fits, self.record)

    def try_patterns(self, choice: Choice) -> None:
        """Compare steady, daily and weekly arrivals by BIC, and fit the families to the winner."""
        with self.progress.stage("looking for a daily or weekly pattern", self.deadline):
            bic, fits = self.record.compare_patterns(choice.steady.best)
        pattern = min(bic, key=bic.__getitem__)
        # If the idle periods are not exponential, a pattern too faint for BIC may be the cause. The
        # daily model is then fitted as well, although it is not chosen.
        unexplained = isinstance(self.record, PeriodRecord) and rejects(choice.steady.idle_test)
        if pattern != "steady" or unexplained:
            choice.rhythm = self.analysis(
                "week" if pattern == "weekly" else "day", fits.get(pattern)
            )
        choice.pattern = pattern
        choice.bic = bic

    def try_bursts(self, choice: Choice) -> None:
        """Add a random level of the rate to the best fit so far, if the data call for one."""
        with self.progress.stage("looking for bursts", self.deadline):
            if bursty := self.record.if_bursty(choice.poisson.best):
                choice.bursty = Analysis(Comparison([bursty]), self.record)

    def attempt(self, name: str, step: Callable[[Choice], None], choice: Choice) -> None:
        """Run one step. If it fails or runs out of time, keep the simpler model and add a note."""
        try:
            step(choice)
        except ValueError as error:
            choice.notes.append(f"no {name} was fitted: {error}")
        except OutOfTime:
            choice.notes.append(
                f"no {name} was fitted, as the search ran out of time: give a longer time_limit "
                "(--time-limit), or fewer families"
            )


def steady_periods(
    data: Observations, families: Sequence[Family], options: Options, progress: Progress
) -> Analysis:
    """Fit steady arrivals to the busy periods of a record, without removing its outages."""
    record = PeriodRecord(data, options._replace(keep_outages=True))
    return _Search(record, families, progress).analysis(None)


def choose(
    data: Observations, families: Sequence[Family], options: Options, progress: Progress
) -> Choice:
    """Fit the plainest model, then try a periodic rate and a random level of the rate."""
    if not isinstance(data, Observations):
        raise ValueError(
            f"fit_observations: data must be what read_observations gives, got {data!r:.80}"
        )
    if not families:
        raise ValueError("fit_observations: families is empty")
    if options.rhythm not in (None, "none", *_PATTERNS):
        raise ValueError(f'rhythm must be "day", "week" or "none", got {options.rhythm!r}')
    if not options.time_limit > 0:
        raise ValueError(f"the time limit must be above 0, got {options.time_limit}")
    record = record_of(data, options)
    if options.rhythm in _PATTERNS and (reason := record.why_not_periodic()):
        raise ValueError(f"a daily or weekly rhythm {reason}")
    search = _Search(record, families, progress)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        choice = Choice(search.analysis(None), notes=list(record.notes))
        if options.rhythm in _PATTERNS:
            choice.rhythm = search.analysis(options.rhythm)
            choice.pattern = _PATTERNS[options.rhythm]
        if not (options.explore and record.allows_richer_models(choice.poisson.best)):
            return choice
        search.deadline = time.monotonic() + options.time_limit
        if options.rhythm is None and not record.why_not_periodic():
            search.attempt("periodic rate", search.try_patterns, choice)
        search.attempt("random level", search.try_bursts, choice)
    return choice


def fit_observations(
    data: Observations,
    families: Sequence[Family] = USUAL_FAMILIES,
    use: str | None = None,
    *,
    rhythm: str | None = None,
    fixed: Iterable[str] | Mapping[str, Numeric] = (),
    arrival_rate: float | None = None,
    capacity: int | None = None,
    keep_outages: bool = False,
    time_limit: float = TIME_LIMIT,
    progress: bool = True,
) -> Fit:
    """Choose and fit a model for a whole record. This is the fit that `jaxq fit` saves.

    AIC chooses the family. BIC chooses among steady, daily and weekly arrivals, and whether the
    rate has a random level. A fit to jobs keeps their own mean, so that its load is the log's.

    Args:
        data: what `read_observations` or `state_periods` gives.
        families: by default exponential, gamma, lognormal, Weibull and Lomax.
        use: "jobs", "periods" or "counts". By default, the jobs or the counts if the record has
            them. An `arrival_rate` or a `capacity` implies "periods".
        rhythm: "day", "week" or "none", to choose the pattern yourself.
        fixed: as for `fit`. Counts of arrivals need `{"mean": ...}`. So do counts that are too far
            apart to show the service time, unless you only want a plan for overflow. In both
            cases only the first family is used.
        arrival_rate: as for `fit`.
        capacity: as for `fit`.
        keep_outages: whether to treat an apparent outage as real quiet time. An outage is a stretch
            with no jobs, or with counts of 0, that is far longer than is usual at those hours. By
            default it is left out as a gap.
        time_limit: the seconds after which the search for a pattern and for bursts is given up,
            with a warning.
        progress: whether a long search reports its progress on stderr.

    Returns:
        A `Fit`. Each of its `warnings` is also raised as a `FitWarning`.

    Examples:
        >>> random = np.random.default_rng(0)  # simulated jobs
        >>> log = {"start": random.uniform(0, 1000, 2000), "duration": random.gamma(2, 5, 2000)}
        >>> fit = jq.fit_observations(jq.read_observations(log), [jq.Exponential, jq.Gamma])
        >>> print(fit.family, fit.fitted_to, f"{fit.queue.load:.0f}")
        Gamma jobs 20
    """
    options = Options(use, rhythm, fixed, arrival_rate, capacity, keep_outages, time_limit)
    with Progress(progress) as shown:
        return announced(choose(data, list(families), options, shown).fit)
