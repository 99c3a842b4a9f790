"""One interface to the three kinds of record: jobs, counts and busy periods.

`choice.py` searches for a model through the methods of `Record`, without knowing the kind of data.
Each subclass makes the fits and the comparisons that suit its own kind.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxq.core import Numeric
from jaxq.distributions import Deterministic
from jaxq.fitting import counts, inputs, outages, patterns, periodic
from jaxq.fitting.data import MIN_PERIODS, TIE, Sample, united
from jaxq.fitting.entry import USUAL_FAMILIES, fit, fit_jobs, if_bursty
from jaxq.fitting.harmonics import first_guess
from jaxq.fitting.inference.diagnostics import TestResult, idle_test
from jaxq.fitting.patterns import Evidence
from jaxq.fitting.problem import Family, Settings
from jaxq.fitting.regression import Tally
from jaxq.fitting.result import Fit, basis_of, only_sample, revised
from jaxq.io.clock import Clock, units_in_a_day
from jaxq.io.observations import Observations
from jaxq.io.placing import dated, placed

_OWNER = "fit_observations"
"""The function that error messages name."""
_WEEKLY_MARGIN = 3
"""The safety factor in deciding whether a weekly rate is worth fitting to busy periods.

The gain in log-likelihood is first estimated cheaply, from the idle time alone. The full fit is
made if this multiple of that gain exceeds BIC's penalty. A larger factor misses fewer patterns, and
wastes more fits.
"""
_MEAN_TOLERANCE = 0.03
"""Warn if the fitted mean differs from the log's by more than this share. It can change a plan."""
_CELLS_A_DAY = 288
"""Jobs are counted every five minutes to choose their pattern, which is ample for 6 harmonics."""


class Options(NamedTuple):
    """The keyword arguments of `fit_observations`, and two further options for internal callers."""

    use: str | None = None
    rhythm: str | None = None
    fixed: Iterable[str] | Mapping[str, Numeric] = ()
    arrival_rate: float | None = None
    capacity: int | None = None
    keep_outages: bool = False
    time_limit: float = math.inf
    explore: bool = True
    """Whether to try a pattern and a random level that were not asked for."""
    every_family: bool = False
    """Whether a periodic rate is fitted to jobs with every family, and not only with the best."""


def without_outages(data: Observations) -> tuple[Observations, np.ndarray, str]:
    """Find the outages in a record, and add them to its gaps.

    Returns the new record, the outages as rows of (from, to), and a clause that describes them for
    a message. A monitor may write 0 while it is down. So in a record of counts, each nonzero sample
    is treated as the start of a job, and a run of zeros as a silence.
    """
    if data.times is not None and data.counts is not None and np.count_nonzero(data.counts) > 1:
        own = data.times[data.counts > 0]
        times = placed(_OWNER, "times", dated(data, own), None, data.unit or "minutes")
        clock = times.clock
        gaps = np.zeros((0, 2)) if data.gaps is None else data.gaps + (times.wall[0] - own[0])
        sample = Sample(np.ones(len(own)), np.zeros(len(own), bool))
        sample = sample.placed(_OWNER, times.wall, gaps, None)
        step = float(np.median(np.diff(data.times)))
        what = "the count is 0"
    elif data.job_starts is not None:
        own = data.job_starts
        sample, clock = inputs.jobs_of(_OWNER, data)
        step = data.resolution
        what = "no job starts"
    else:
        return data, np.zeros((0, 2)), ""
    if not len(found := outages.find(sample, step, clock)):
        return data, found, ""
    clause = f"{what} {outages.described(found, clock)}"
    # The sample's times count from the Monday before its first one. Shift the outages back to the
    # record's own origin, which may differ.
    found = found + (own.min() - np.min(np.asarray(sample.starts)))
    gaps = found if data.gaps is None else united(data.gaps, found)
    return dataclasses.replace(data, gaps=gaps), found, clause


class Record:
    """One record, and the fits that suit its kind."""

    def __init__(self, data: Observations, options: Options) -> None:
        self.data = data
        self.options = options
        self.unit = data.unit or "minutes"
        self.notes: list[str] = []

    def fit(self, family: Family, period: str | None) -> Fit:
        """Fit one family. `period` is "day", "week", or None for a steady rate."""
        raise NotImplementedError

    def compare_patterns(self, steady: Fit) -> tuple[dict[str, float], dict[str, Fit]]:
        """The BIC of each plausible pattern, and any fits that were made to compute them."""
        raise NotImplementedError

    def if_bursty(self, poisson: Fit) -> Fit | None:
        """The fit with a random level of the rate, or None if the data do not call for one."""
        return if_bursty(poisson)

    def idle_test(self, best: Fit) -> TestResult | None:
        """The test of whether the arrivals are Poisson, or None if the data do not allow one."""
        return best.idle_test()

    def worth_fitting(self, families: Sequence[Family]) -> Sequence[Family]:
        """The families to fit, given those that were asked for."""
        return families

    def allows_richer_models(self, best: Fit) -> bool:
        """Whether a periodic rate or a random level can be added to the fit `best`."""
        return True

    def why_not_periodic(self) -> str | None:
        """Why no periodic rate can be fitted, as the end of a sentence, or None if one can."""
        if not self.data.unit or self.data.reading is None or self.data.reading.origin is None:
            return "needs a log or a record with clock times; for plain numbers, see --clock"
        return None

    def _settings(self, family: Family, period: str | None, harmonics: int | None) -> Settings:
        cycle = period, harmonics, None
        return inputs.settings(_OWNER, family, self.options.fixed, 0, None, self.unit, cycle)

    def _leave_out_outages(self) -> np.ndarray:
        """Turn the outages into gaps, unless the options say to keep them, and return them."""
        if self.options.keep_outages:
            return np.zeros((0, 2))
        self.data, found, where = without_outages(self.data)
        if len(found):
            self.notes.append(
                f"{where}, which looks like an outage and is left out as a gap; "
                "keep_outages (--keep-outages) counts it as quiet time"
            )
        return found


class _TalliedRecord(Record):
    """A record whose pattern is chosen by a regression on counts, with no fit of the service."""

    def _evidence(self) -> Evidence:
        raise NotImplementedError

    @functools.cached_property
    def evidence(self) -> Evidence:
        return self._evidence()

    def compare_patterns(self, steady: Fit) -> tuple[dict[str, float], dict[str, Fit]]:
        found = patterns.compare_patterns(self.evidence, units_in_a_day(self.unit))
        return {name: pattern.bic for name, pattern in found.items()}, {}

    @functools.cached_property
    def harmonics(self) -> int | None:
        """The number of harmonics of a day that suits the counts best."""
        day = periodic.Periodicity(units_in_a_day(self.unit), 1, None)
        return patterns.with_harmonics(self.evidence, day).harmonics


class JobRecord(_TalliedRecord):
    """A log with the start and the length of every job."""

    def __init__(self, data: Observations, options: Options) -> None:
        super().__init__(data, options)
        self._leave_out_outages()
        self._sample, _ = inputs.jobs_of(_OWNER, self.data)
        self._resolution = data.resolution or _step_of_lengths(self._sample)

    def _evidence(self) -> Evidence:
        tally = Tally.of_jobs(self._sample, units_in_a_day(self.unit) / _CELLS_A_DAY)
        return Evidence(tally, len(self._sample.busy), step=self._resolution)

    def worth_fitting(self, families: Sequence[Family]) -> Sequence[Family]:
        """Replace the default families by `Deterministic` if all the jobs have one length.

        None of them contains a constant, so their searches could not converge.
        """
        lengths = self._sample.busy
        is_constant = np.ptp(lengths) <= TIE * lengths.max()
        return [Deterministic] if is_constant and tuple(families) == USUAL_FAMILIES else families

    def fit(self, family: Family, period: str | None) -> Fit:
        data = self.data
        assert data.job_starts is not None
        settings = self._settings(family, None, None)
        is_usual = any(family is usual for usual in USUAL_FAMILIES)
        keeps_mean = is_usual and "mean" not in settings.fixed
        # The maximum-likelihood mean of a family can differ from the mean of the log, and the load
        # would then be wrong. So the default families have their mean held at the log's.
        own_mean = {"mean": self._sample.restricted_mean()} if keeps_mean else {}
        found = fit_jobs(
            dated(data, data.job_starts, data.utc_offsets),
            data.job_lengths,
            family,
            period,
            censored=data.job_censored,
            resolution=self._resolution,
            gaps=None if data.gaps is None else dated(data, data.gaps),
            harmonics=self.harmonics if period else None,
            unit=self.unit,
            fixed={**settings.fixed, **own_mean},
        )
        return self._with_error_of_the_mean(found) if keeps_mean else self._with_mean_checked(found)

    def _with_error_of_the_mean(self, found: Fit) -> Fit:
        """Add the standard error of the log's mean, and count that mean as a free parameter.

        The fit treated the mean as known, but it is an estimate like any other.
        """
        sample = self._sample
        error = sample.busy.std() / np.sqrt(len(sample.complete))
        load_stderr = np.hypot(found.load_stderr, error * found.parameters["arrival_rate"])
        basis = {"mean_stderr": error, "free_parameters": basis_of(found).free_parameters + 1}
        return revised(found, basis, stderr=found.stderr | {"mean": error}, load_stderr=load_stderr)

    def _with_mean_checked(self, found: Fit) -> Fit:
        """Add a warning if the fitted mean is far from the mean length of the jobs."""
        ratio = float(found.service.mean) / self._sample.restricted_mean()
        if abs(ratio - 1) <= _MEAN_TOLERANCE:
            return found
        doubt = f"the mean is {ratio:.3g} times that of the log's own jobs, and so is the load"
        return revised(found, warnings=[*found.warnings, doubt])


def _step_of_lengths(sample: Sample) -> float:
    """Guess the rounding step of the lengths, for a log in which the reader found none.

    A length of 0 must have been rounded, and the step is then taken to be the shortest positive
    length. With no lengths of 0, the result is 0.
    """
    lengths = np.unique(sample.complete)
    return float(lengths[1]) if len(lengths) > 1 and lengths[0] == 0 else 0.0


class CountRecord(_TalliedRecord):
    """A monitor's samples of the number present, or its counts of arrivals in each interval."""

    def __init__(self, data: Observations, options: Options) -> None:
        super().__init__(data, options)
        self._leave_out_outages()
        data = self.data
        assert data.times is not None and data.reading is not None
        self._of_arrivals = data.reading.kind == "arrivals"
        times = dated(data, data.times, data.utc_offsets)
        gaps = None if data.gaps is None else dated(data, data.gaps)
        self._counts, self._clock = inputs.counts(_OWNER, times, data.counts, gaps, self.unit)

    def _evidence(self) -> Evidence:
        of_kind = counts.evidence_of_arrivals if self._of_arrivals else counts.evidence_of_present
        return of_kind(self._counts)

    def worth_fitting(self, families: Sequence[Family]) -> Sequence[Family]:
        """Keep only the first family if the counts do not show the service time."""
        shown = not self._of_arrivals and counts.may_show_service(self._counts)
        return families if shown else families[:1]

    def fit(self, family: Family, period: str | None) -> Fit:
        settings = self._settings(family, period, self.harmonics if period else None)
        of_kind = counts.fit_arrivals if self._of_arrivals else counts.fit_present
        return of_kind(self._counts, self._clock, settings._replace(overdispersed=True))

    def if_bursty(self, poisson: Fit) -> Fit | None:
        return None  # Every fit to counts has its random level already.


class PeriodRecord(Record):
    """A record of busy periods, with or without their start times."""

    def __init__(self, data: Observations, options: Options) -> None:
        super().__init__(data, options)
        if options.arrival_rate is None and data.idle is None:
            raise ValueError(
                "busy periods alone do not determine the arrival rate: give --arrival-rate "
                "(arrival_rate in Python), or a log with start and end times"
            )
        self._is_unconstrained = options.arrival_rate is None and options.capacity is None
        self._idle = data.idle
        if len(left_out := self._leave_out_outages()):
            assert data.starts is not None and data.idle is not None
            # Drop each idle period in which an outage begins, as it was not a real wait.
            holding = np.searchsorted(data.starts, left_out[:, 0]) - 1
            self._idle = np.delete(data.idle, holding[(holding >= 0) & (holding < len(data.idle))])

    def fit(self, family: Family, period: str | None) -> Fit:
        if period:
            return self._fit_placed(family, period=period)
        options = self.options
        found = fit(
            self.data.busy,
            family,
            arrival_rate=options.arrival_rate,
            idle=self._idle if options.arrival_rate is None else None,
            censored=self.data.censored,
            resolution=self.data.resolution,
            capacity=options.capacity,
            fixed=options.fixed,
            unit=self.unit,
        )
        return self._placed_in_time(found)

    def _times(self) -> tuple[Any, Any]:
        """The starts and the gaps, with their dates, in the form that `placed` takes."""
        data = self.data
        assert data.starts is not None
        offsets = data.utc_offsets
        if offsets is not None and data.job_starts is not None:
            # There is a UTC offset for each job. A period takes that of the job that starts it.
            order = np.argsort(data.job_starts, kind="stable")
            offsets = offsets[order][np.searchsorted(data.job_starts[order], data.starts)]
        starts = dated(data, data.starts, offsets)
        gaps = None if data.gaps is None else dated(data, data.gaps)
        return starts, gaps

    def _placed_in_time(self, found: Fit) -> Fit:
        """Attach the start times and the clock to a steady fit, which was made without them.

        A forecast needs both.
        """
        if self.data.starts is None:
            return revised(found, clock=Clock(self.unit) if self.data.unit else None)
        times = placed(_OWNER, "starts", *self._times(), self.unit)
        sample = only_sample(found, _OWNER).placed(_OWNER, times.wall, times.gaps, None)
        return revised(found, {"samples": [sample]}, clock=times.clock)

    def _fit_placed(self, family: Family, **options: Any) -> Fit:
        """Call `fit` with the start times and the gaps, and with these further options."""
        starts, gaps = self._times()
        data = self.data
        return fit(
            data.busy,
            family,
            starts=starts,
            gaps=gaps,
            censored=data.censored,
            resolution=data.resolution,
            fixed=self.options.fixed,
            unit=self.unit,
            **options,
        )

    def idle_test(self, best: Fit) -> TestResult | None:
        if best.arrivals:
            return best.idle_test()
        if self._idle is None or len(self._idle) < MIN_PERIODS:
            return None
        return idle_test(self._idle, resolution=self.data.resolution)

    def allows_richer_models(self, best: Fit) -> bool:
        has_atoms = basis_of(best).constant_service or isinstance(best.service, Deterministic)
        return (
            self.data.starts is not None
            and self._is_unconstrained
            and not (has_atoms and not best.arrivals)
        )

    def why_not_periodic(self) -> str | None:
        if not self._is_unconstrained:
            return "takes no --arrival-rate or --capacity"
        return super().why_not_periodic()

    def compare_patterns(self, steady: Fit) -> tuple[dict[str, float], dict[str, Fit]]:
        """Fit each plausible pattern, and return their BICs and the fits.

        The steady pattern is fitted again, as a daily rate with no harmonics. All the patterns then
        use the same form of likelihood, so their BICs are comparable.
        """
        family = type(steady.service)
        daily = self._fit_placed(family, period="day")
        fits = {"steady": daily}
        if daily.harmonics:
            fits = {"steady": self._fit_placed(family, period="day", harmonics=0), "daily": daily}
        if self._weekly_may_pay(daily):
            fits["weekly"] = self._fit_placed(family, period="week")
        return {name: float(np.nan_to_num(x.bic, nan=np.inf)) for name, x in fits.items()}, fits

    def _weekly_may_pay(self, daily: Fit) -> bool:
        """Whether a weekly rate might beat the daily one by BIC, judging by the idle time alone."""
        sample = only_sample(daily, _OWNER)
        day = units_in_a_day(self.unit)
        if np.ptp(np.asarray(sample.starts)) < patterns.LEAST_DAYS_FOR_A_WEEK * day:
            return False
        harmonics = daily.harmonics or 0
        cycles = (periodic.Periodicity(days * day, days, harmonics) for days in (1, 7))
        plain, weekly = (
            first_guess(periodic.Exposure.of(sample, x, False), x, harmonics)[1] for x in cycles
        )
        # A week adds six free factors for its days, and BIC charges log(n)/2 for each.
        return _WEEKLY_MARGIN * (weekly - plain) > 3 * np.log(len(sample.busy))

    def if_bursty(self, poisson: Fit) -> Fit | None:
        return if_bursty(poisson if poisson.arrivals else self._fit_placed(poisson.service))


def record_of(data: Observations, options: Options) -> Record:
    """Wrap the data as the kind of `Record` that `options.use` asks for.

    By default that is the most informative kind that the data have: jobs, then counts, then
    periods.
    """
    kinds = {"jobs": JobRecord, "counts": CountRecord, "periods": PeriodRecord}
    has = {"jobs": data.job_lengths, "counts": data.counts, "periods": data.busy}
    held = [name for name, values in has.items() if values is not None and len(values)]
    needs_periods = options.arrival_rate is not None or options.capacity is not None
    use = options.use or ("periods" if needs_periods or not held else held[0])
    if use not in kinds:
        raise ValueError(f'use must be "jobs", "periods" or "counts", got {use!r}')
    if needs_periods and use != "periods":
        raise ValueError(f"a given arrival rate or capacity is for busy periods, and not for {use}")
    if use not in held:
        advice = {
            "jobs": "name its columns with --start, and --end or --duration",
            "counts": "name their column with --count or --arrivals",
            "periods": "give --above to turn counts into busy periods",
        }
        raise ValueError(f"the record was not read as one that has {use}: {advice[use]}")
    return kinds[use](data, options)
