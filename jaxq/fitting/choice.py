"""The choice of a model for a whole record: its data, its family, its pattern and its bursts."""

import dataclasses
import functools
import math
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxq.core import Numeric
from jaxq.fitting.entry import USUAL_FAMILIES, ranked
from jaxq.fitting.inference.diagnostics import TestResult
from jaxq.fitting.progress import OutOfTime, Progress
from jaxq.fitting.records import Options, PeriodRecord, Record, record_of
from jaxq.fitting.result import Comparison, Fit, FitWarning, announced, basis_of, revised
from jaxq.io.observations import Observations

TEST_LEVEL = 0.02
"""A test with a p-value up to this rejects a model. Two tests then share about 4%."""
TIME_LIMIT = 180
"""In seconds. Three minutes is a choice of how long a user will wait, not a measured figure."""
_PATTERNS = {"day": "daily", "week": "weekly"}


@dataclasses.dataclass
class Analysis:
    """The fits of one model of the arrivals, and the tests of the best."""

    fits: Comparison
    record: Record
    goodness_of_fit: TestResult | None = None

    @property
    def best(self) -> Fit:
        return self.fits[0]

    @functools.cached_property
    def idle_test(self) -> TestResult | None:
        """Whether the arrivals are Poisson. It is None for a fit with a random level."""
        return None if self.best.rate_memory is not None else self.record.idle_test(self.best)

    def bootstrap(self, replicates: int, progress: Progress) -> None:
        """Test the lengths against the best fit, if that can be done and has not been."""
        best = self.best
        has_lengths = best.fitted_to in ("periods", "jobs") and not basis_of(best).constant_service
        if replicates and has_lengths and np.isfinite(best.aic) and not self.goodness_of_fit:
            with progress.stage("testing the fit"):
                self.goodness_of_fit = best.goodness_of_fit(replicates)


def rejects(test: TestResult | None) -> bool:
    return test is not None and not test.p_value > TEST_LEVEL


@dataclasses.dataclass
class Choice:
    """Every model that was fitted to a record."""

    steady: Analysis
    rhythm: Analysis | None = None
    """With a periodic rate. It may be there, and yet not have been chosen."""
    bursty: Analysis | None = None
    """With a random level of the rate, if that was chosen."""
    pattern: str = "steady"
    """The one that was chosen: "steady", "daily" or "weekly"."""
    bic: dict[str, float] = dataclasses.field(default_factory=dict)
    """That of each pattern that was tried."""
    notes: list[str] = dataclasses.field(default_factory=list)
    """What was left out of the data, or of the search."""

    @property
    def poisson(self) -> Analysis:
        """That of the chosen pattern, before any random level was tried."""
        return self.rhythm if self.rhythm and self.pattern != "steady" else self.steady

    @property
    def chosen(self) -> Analysis:
        return self.bursty or self.poisson

    @property
    def fit(self) -> Fit:
        """The chosen fit, with the notes among its warnings."""
        best = self.chosen.best
        doubts = best.warnings + self.notes
        # A plan from jobs rests on their own load and variance, whatever their arrivals are.
        if best.fitted_to == "periods" and rejects(self.chosen.idle_test):
            doubts.append("the idle periods show that the arrivals are not those of the model")
        return revised(best, warnings=doubts)


class _Search:
    """One record on its way through the models, from the plainest on."""

    def __init__(self, record: Record, families: Sequence[Any], progress: Progress) -> None:
        self.record = record
        self.families = record.worth_fitting(families)
        self.progress = progress
        self.deadline = math.inf

    def analysis(self, period: str | None, done: Fit | None = None) -> Analysis:
        """Each family with this period. One of them may have been `done` already."""
        doing = f"fitting a {_PATTERNS[period]} rate" if period else "fitting a steady rate"
        origins: dict[Fit, Any] = {}

        def fit(family: Any) -> Fit:
            with self.progress.stage(doing, self.deadline):
                is_done = done is not None and type(done.service) is family
                found = done if done and is_done else self.record.fit(family, period)
            origins[found] = family
            return found

        fits = ranked(fit, self.families, progress=False)
        # The lengths of jobs rank the families alike, whatever the arrivals are.
        if fits[0].fitted_to == "jobs" and not self.record.options.every_family:
            self.families = [origins[fits[0]]]
        return Analysis(fits, self.record)

    def try_patterns(self, choice: Choice) -> None:
        with self.progress.stage("looking for a daily or weekly pattern", self.deadline):
            bic, fits = self.record.compare_patterns(choice.steady.best)
        pattern = min(bic, key=bic.__getitem__)
        # Idle periods that are not exponential may still be explained by a faint pattern.
        unexplained = isinstance(self.record, PeriodRecord) and rejects(choice.steady.idle_test)
        if pattern != "steady" or unexplained:
            choice.rhythm = self.analysis(
                "week" if pattern == "weekly" else "day", fits.get(pattern)
            )
        choice.pattern = pattern
        choice.bic = bic

    def try_bursts(self, choice: Choice) -> None:
        with self.progress.stage("looking for bursts", self.deadline):
            if bursty := self.record.if_bursty(choice.poisson.best):
                choice.bursty = Analysis(Comparison([bursty]), self.record)

    def attempt(self, name: str, step: Callable[[Choice], None], choice: Choice) -> None:
        """A richer model that cannot be fitted leaves the plainer one, with a note."""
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
    data: Observations, families: Sequence[Any], options: Options, progress: Progress
) -> Analysis:
    """The busy periods of a record as it was read, outages and all, with steady arrivals."""
    record = PeriodRecord(data, options._replace(keep_outages=True))
    return _Search(record, families, progress).analysis(None)


def choose(
    data: Observations, families: Sequence[Any], options: Options, progress: Progress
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
    families: Sequence[Any] = USUAL_FAMILIES,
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
        fixed: as for `fit`. Counts of arrivals need `{"mean": ...}`, and so do counts that are too
            far apart, for anything but a plan for overflow. Only the first family is then used.
        arrival_rate: as for `fit`.
        capacity: as for `fit`.
        keep_outages: whether a stretch with no jobs, or with counts of 0, that is far longer than
            those hours explain counts as quiet time. By default it is left out as a gap.
        time_limit: the seconds after which the search for a pattern and for bursts is given up,
            with a warning.
        progress: whether a long search says on the error stream what it is doing.

    Returns:
        A `Fit`. Its doubts are also raised as `FitWarning`.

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
