"""Fits to a monitor's counts: samples of the number present, or the arrivals in each interval.

Such a fit has three parts. A Poisson regression gives the load or the rate over the period
(`regression.py`). The variogram gives the service distribution, if the samples are close enough
together (`variogram.py`). The excess variance gives a random level (`excess_variance.py`).
"""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxq.core import Numeric, ranges
from jaxq.distributions import Distribution, Exponential
from jaxq.fitting import (
    ceilings,
    coverage,
    excess_variance,
    initial_values,
    inputs,
    patterns,
    periodic,
)
from jaxq.fitting.basis import Basis, Counts
from jaxq.fitting.coordinates import Coordinates, named_parameters, ranges_of
from jaxq.fitting.excess_variance import Level
from jaxq.fitting.inference.doubts import NOT_CONVERGED, barely_determined
from jaxq.fitting.patterns import Evidence
from jaxq.fitting.periodic import Periodicity
from jaxq.fitting.problem import Family, Optimizer, Settings, queue_of
from jaxq.fitting.regression import Regression, Tally, standard_errors
from jaxq.fitting.result import Fit, announced
from jaxq.fitting.spectral_lines import repeating_part
from jaxq.fitting.variogram import FEWEST_SAMPLES, ServiceEstimate, Variogram, estimate_service
from jaxq.io.clock import Clock, spoken, units_in_a_day
from jaxq.queues.load_only import BRIEF_SERVICE, LoadOnly

_LONG_HOLE = 10
"""A wait between samples of more than this many usual steps splits the record, as a gap does."""
_LEAST_STEPS_IN_A_MEAN = 1.5
"""A fitted mean service time of fewer steps than this is discarded, unless the user fixed it.

It would rest on the form of the family, and not on the counts.
"""
_LEVEL_SHOWS = 2
"""The variogram includes a random level above this z-score. A weaker one hardly moves the mean."""
_LEAST_VARIANCE = 1e-3
"""A floor on the counts' variance over their mean, so a constant count is not taken as exact."""
_TOO_REGULAR = 0.5
"""Warn if the counts' variance is below this share of their mean. Poisson counts would give 1."""
_KERNEL_PERIODS = 3
"""The periods that `_kernel` follows exactly. Any longer stay is spread evenly over the period."""
_KERNEL_TIMES = 512
"""The size of the table in `_time_left_of`: 64 times for each of its eight factors of ten."""
_INSTANT = 1e-3
"""A mean stay, in steps, that stands for any stay that is over before the next sample."""

TimeLeft = Callable[[np.ndarray], np.ndarray]
"""The function t -> E(S - t)⁺, where S is how long an arrival stays in the count.

Its value at 0 is the mean stay.
"""


def fit_counts(
    times: Any,
    counts: Numeric,
    family: Family,
    period: Any = None,
    *,
    gaps: Any = None,
    harmonics: int | None = None,
    days: int | None = None,
    unit: str = "minutes",
    optimizer: Optimizer = None,
    fixed: Iterable[str] | Mapping[str, Numeric] = (),
    overdispersion: bool = True,
) -> Fit:
    """Fit the load, and if possible the service time, to samples of the number present.

    The load and `rate_cv` come from samples at any step, and are all that a plan for overflow
    needs. The service time and the rate need a step of under about half the mean service time.
    With a longer step the fit warns, and anything that needs them raises an error, unless `fixed`
    gives the mean.

    Args:
        times: when each sample was taken. They may be uneven, but must not depend on the count.
        counts: the number present at each.
        family: a class of distributions, or a distribution to start from.
        period: as for `fit`.
        gaps: as for `fit`.
        harmonics: as for `fit`.
        days: as for `fit`.
        unit: as for `fit`.
        optimizer: as for `fit`.
        fixed: as for `fit`.
        overdispersion: whether to estimate `rate_cv` and `rate_memory`.

    Returns:
        A `Fit`.

    Examples:
        >>> random = np.random.default_rng(0)  # simulated jobs
        >>> starts = random.exponential(1, 20_000).cumsum()
        >>> ends = np.sort(starts + random.gamma(2, 10, 20_000))
        >>> t = np.arange(100, 19_000, 2)
        >>> fit = jq.fit_counts(t, starts.searchsorted(t) - ends.searchsorted(t), jq.Gamma)
        >>> print(f"{fit.queue.load:.0f} present, for {fit.service.mean:.0f} each")
        20 present, for 20 each
    """
    cycle = period, harmonics, days
    settings = inputs.settings("fit_counts", family, fixed, 0, optimizer, unit, cycle)
    record, clock = inputs.counts("fit_counts", times, counts, gaps, unit)
    clock = clock or inputs.implied_clock(settings, unit)
    return announced(fit_present(record, clock, settings._replace(overdispersed=overdispersion)))


def _exponential(mean: float) -> TimeLeft:
    """The `TimeLeft` of an exponential stay with this mean."""
    return lambda t: mean * np.exp(-t / mean)


def _time_left_of(service: Distribution) -> TimeLeft:
    """The `TimeLeft` of a distribution, interpolated so that new times compile nothing more."""
    mean = float(service.mean)
    grid = np.append(0, mean * np.geomspace(1e-4, 1e4, _KERNEL_TIMES - 1))
    table = np.asarray(service.stop_loss(grid))
    return lambda t: np.interp(t, grid, table)


def _kernel(time_left: TimeLeft, cycle: Periodicity) -> np.ndarray:
    """What a rate of 1 in one bin adds to the mean count, at each lag around the period.

    That is the integral of P(S > t) over the bin centred on the lag, which is a difference of
    `time_left`. Lags that are a whole number of periods apart are added together.
    """
    middles = np.arange(_KERNEL_PERIODS * cycle.bins + 1) - 0.5
    left = time_left(middles.clip(0) * cycle.period / cycle.bins)
    return -np.diff(left).reshape(-1, cycle.bins).sum(0) + left[-1] / cycle.bins


def _stretches(record: Counts) -> np.ndarray:
    """A label for each sample, which changes at every gap and at every long hole in the record."""
    waits = np.diff(record.times)
    # The longest 5% of the waits are left out, so that the holes do not inflate the usual step.
    usual = waits[waits <= np.quantile(waits, 0.95)].mean()
    holes = np.append(0, np.cumsum(waits > _LONG_HOLE * usual))
    return holes + np.searchsorted(record.gaps[:, 0], record.times, side="right")


def _variogram(record: Counts, load: np.ndarray) -> Variogram | None:
    """The variogram around `load`, or None if the samples are too few or too far apart."""
    stretch = _stretches(record)
    if np.count_nonzero(np.diff(stretch) == 0) < FEWEST_SAMPLES:
        return None
    given = record.times, record.counts, load, stretch
    # A first pass over the shortest lags gives a rough mean, which sets the lags of the second.
    first_lags = Variogram.of(*given, mean=0)
    return Variogram.of(*given, first_lags.rough_mean) if first_lags.shows_service else None


def _evidence(tally: Tally, step: float, time_left: TimeLeft) -> Evidence:
    """The `Evidence` of these counts, allowing for each job being counted several times."""
    # A job is counted at each sample during its stay, so mean stay/step times. But a variance below
    # the mean shows that only the share `varying` of the count comes and goes. The jobs that never
    # leave add no variance, and they inflate the apparent mean stay by 1/`varying`.
    varying = np.clip(tally.counts.var() / tally.counts.mean(), _LEAST_VARIANCE, 1)
    dispersion = varying * max(varying * float(time_left(np.zeros(1))[0]) / step, 1)
    size = max(len(tally.times) / dispersion, FEWEST_SAMPLES)
    return Evidence(tally, size, dispersion, step, functools.partial(_kernel, time_left))


def _steady_variogram(record: Counts) -> Variogram | None:
    """The variogram around the overall mean count, for use before any pattern is known."""
    return _variogram(record, np.full(len(record.times), record.counts.mean()))


def may_show_service(record: Counts) -> bool:
    """Whether there are enough samples, close enough together, to try to fit the service time."""
    return _steady_variogram(record) is not None


def _rough_time_left(record: Counts) -> TimeLeft:
    """An exponential guess at the stay, for finding the pattern before the service is fitted."""
    variogram = _steady_variogram(record)
    return _exponential(variogram.rough_mean if variogram else _INSTANT * record.step)


def evidence_of_present(record: Counts) -> Evidence:
    """The `Evidence` from samples of the number present."""
    tally = Tally(record.times, record.counts, np.ones(len(record.times)))
    return _evidence(tally, record.step, _rough_time_left(record))


def evidence_of_arrivals(record: Counts) -> Evidence:
    """The `Evidence` from counts of arrivals.

    If every job stayed for exactly one interval, the arrivals in an interval would be the number
    present at its end. So they are treated as such samples, with that constant stay.
    """
    step = record.step
    # An interval lasts until the next one or the next gap. The last one has the usual length.
    gaps = np.append(record.gaps[:, 0], np.inf)
    next_gap = gaps[np.searchsorted(gaps, record.times, side="right")]
    ends = np.minimum(np.append(record.times[1:], record.times[-1] + step), next_gap)
    tally = Tally((record.times + ends + step) / 2, record.counts, (ends - record.times) / step)
    return _evidence(tally, step, lambda t: np.maximum(step - t, 0))


def _cycle(evidence: Evidence, settings: Settings) -> Periodicity:
    """The cycle to fit. A steady rate is one with no harmonics, and an arbitrary period."""
    if settings.cycle is None:
        return Periodicity(float(np.ptp(evidence.tally.times)), 1, 0)
    return patterns.with_harmonics(evidence, settings.cycle)


def _level(record: Counts, load: np.ndarray, time_left: TimeLeft) -> Level:
    """Estimate the random level, after moving each sample to the nearest point of an even grid."""
    elapsed = record.times - record.times[0]
    step = record.step * np.ceil(elapsed[-1] / record.step / excess_variance.GRID)
    at = np.round(elapsed / step).astype(int)
    present, mean, used = np.zeros((3, at[-1] + 1))
    present[at] = record.counts
    mean[at] = load
    used[at] = 1
    whole = time_left(np.zeros(1))
    return excess_variance.level_of(present, mean, used > 0, step, lambda t: time_left(t) / whole)


def _given_service(settings: Settings, mean: float) -> ServiceEstimate | None:
    """The service distribution that `settings.fixed` gives, or None if it leaves the mean open.

    Parameters that are not fixed keep their initial values, and get infinite standard errors.
    `mean` is a placeholder from which to build the initial distribution, if no mean is fixed.
    """
    if settings.fixed.get("mean") is not None:
        mean = float(ranges.known("fixed", "mean", settings.fixed["mean"], ranges.POSITIVE))
    first = initial_values.usual_starts(settings.family, mean, mean / 2, 1 / mean, False)[0]
    service = initial_values.with_fixed(first, settings.fixed)
    # A name with no value is known only if the user gave a distribution to take the value from.
    is_instance = isinstance(settings.family, Distribution)
    known = {name for name, value in settings.fixed.items() if is_instance or value is not None}
    if "mean" not in known and not known >= named_parameters(service).keys():
        return None
    errors = {
        name: np.full(np.shape(value), 0 if name in known else np.inf)[()]
        for name, value in named_parameters(service).items()
    }
    stderr = jax.tree.unflatten(jax.tree.structure(service), errors.values())
    coordinates = Coordinates.of(service, known, (), rounded=True)
    return ServiceEstimate(coordinates, service, stderr, np.float64(0), np.float64(0), True)


class _Findings(NamedTuple):
    """The intermediate results of a fit to counts, from which `_summary` builds the `Fit`."""

    evidence: Evidence
    model: Regression
    level: Level
    service: ServiceEstimate | None
    """None if the service time is unknown. `model.rate` is then the load, not the arrival rate."""
    doubts: list[str]


def fit_present(record: Counts, clock: Clock | None, settings: Settings) -> Fit:
    """Do the work of `fit_counts`, on arguments that have already been checked."""
    evidence = evidence_of_present(record)
    cycle = _cycle(evidence, settings)
    load = evidence.regress(cycle).expected(evidence.tally)
    doubts = ceilings.among_counts(record.counts, record.counts.mean())
    doubts = doubts or _too_regular(record, load)
    given = _given_service(settings, record.step)
    service = None
    if variogram := _variogram(record, load):
        # The variogram must allow for a level, even if the caller wants none in the result.
        has_level = _level(record, load, _exponential(variogram.rough_mean)).z_score > _LEVEL_SHOWS
        if has_level:
            # A sharp daily rise that the harmonics miss would look like many short jobs, so remove
            # whatever still repeats in the residuals.
            missed = repeating_part(record.times, record.counts - load, record.step)
            variogram = _variogram(record, load + missed) or variogram
        service = estimate_service(variogram, settings, has_level)
        if not given and not service.service.mean > _LEAST_STEPS_IN_A_MEAN * record.step:
            service = None
    if service:
        doubts += [] if service.converged else [NOT_CONVERGED]
        doubts += barely_determined(service.coordinates, service.service, service.stderr, 0)
    elif service := given:
        doubts += _unknown_shape(service)
    else:
        doubts.append(_too_far_apart(record, clock))
    # Fit the rate and the level again, now with the final service distribution.
    time_left = _time_left_of(service.service) if service else _exponential(_INSTANT * record.step)
    kernel = functools.partial(_kernel, time_left) if service else lambda _: None
    evidence = evidence._replace(kernel=kernel)  # type: ignore[arg-type]
    model = evidence.regress(cycle)
    level = _level(record, model.expected(evidence.tally), time_left)
    return _summary(_Findings(evidence, model, level, service, doubts), record, clock, settings)


def fit_arrivals(record: Counts, clock: Clock | None, settings: Settings) -> Fit:
    """Fit the rate to the arrivals in each interval. `settings.fixed` must give the service."""
    if not (service := _given_service(settings, record.step)):
        raise ValueError(
            "counts of arrivals say nothing of the service time: give its mean as "
            "fixed={'mean': ...}, or as --mean on the command line"
        )
    evidence = evidence_of_arrivals(record)
    model = evidence.regress(_cycle(evidence, settings))
    level = _level(record, model.expected(evidence.tally), _exponential(_INSTANT * record.step))
    findings = _Findings(evidence, model, level, service, _unknown_shape(service))
    return _summary(findings, record, clock, settings, "arrivals")


def _too_regular(record: Counts, load: np.ndarray) -> list[str]:
    """A warning, in a list, if the counts vary far less around `load` than Poisson counts would."""
    share = np.mean((record.counts - load) ** 2) / record.counts.mean()
    if share >= _TOO_REGULAR or len(load) < FEWEST_SAMPLES:
        return []
    return [
        f"the counts have only {share:.0%} of the variance that random arrivals would give, as if "
        "some jobs never leave or were booked, so a plan may have more servers than it needs"
    ]


def _too_far_apart(record: Counts, clock: Clock | None) -> str:
    """The warning that the counts do not show the service time, with the reason."""
    step = spoken(record.step, clock.unit if clock else None)
    reason = f"the samples, at a step of {step}, are too far apart"
    if len(record.times) <= FEWEST_SAMPLES:
        reason = "the samples are too few"
    elif not np.diff(record.counts).any():
        reason = "the count changes too seldom"
    return (
        f"{reason} to show the service time or the rate. The load serves a plan for overflow; "
        "for anything else give the mean, as fixed={'mean': ...} or --mean"
    )


def _unknown_shape(given: ServiceEstimate) -> list[str]:
    """A warning, in a list, that names any parameters which were left at their initial values."""
    values = named_parameters(given.service)
    taken = [f"{block.name} is taken as {values[block.name]}" for block in given.coordinates.blocks]
    return [f"the counts do not show the service time, so {' and '.join(taken)}"] if taken else []


def _unseen_hours(
    record: Counts, clock: Clock | None, cycle: Periodicity, step: float
) -> list[str]:
    """A warning, in a list, if part of the day, or of a weekly cycle, was never observed."""
    if clock is None:
        return []
    is_weekly = np.isclose(cycle.period, 7 * units_in_a_day(clock.unit))
    of_a_day = coverage.unseen_hours(record.times, step, clock.unit)
    return of_a_day or (
        coverage.unseen_hours(record.times, step, clock.unit, 7) if is_weekly else []
    )


def _summary(
    findings: _Findings,
    record: Counts,
    clock: Clock | None,
    settings: Settings,
    fitted_to: str = "counts",
) -> Fit:
    """Build the `Fit`, with standard errors from blocks of the record."""
    evidence, model, level, estimate, doubts = findings
    cycle = model.cycle
    mean = float(estimate.service.mean) if estimate else BRIEF_SERVICE * cycle.period
    blocks = excess_variance.independent_blocks(evidence.tally, max(level.memory, mean))
    errors = standard_errors(model, evidence.tally, blocks)
    mean_rate = model.rate.mean()
    parameters: dict[str, Numeric] = {"load": mean_rate}
    stderr: dict[str, Numeric] = {"load": errors["arrival_rate"]}
    load_stderr = errors["arrival_rate"] * (mean if estimate else 1)
    ranges_by_name = {}
    jobs = None
    if estimate:
        # The rate is the load over the mean, so the mean's relative error adds to the rate's.
        relative = estimate.mean_stderr / mean
        for name, value in {"arrival_rate": mean_rate, "in_bins": model.rate}.items():
            errors[name] = np.hypot(errors[name], relative * value)
        parameters = named_parameters(estimate.service) | {"arrival_rate": mean_rate}
        stderr = named_parameters(estimate.stderr) | {"arrival_rate": errors["arrival_rate"]}
        ranges_by_name = ranges_of(estimate.coordinates)
        jobs, stderr["jobs"] = _jobs(record, model, relative, fitted_to)
    else:
        # The model's rate is really the load. Divide it by the tiny `mean`, to get a stand-in queue
        # that has the same load from many very short jobs.
        levels = np.log(mean) * (np.arange(len(model.coefficients)) < cycle.days)
        model = model._replace(coefficients=model.coefficients - levels, rate=model.rate / mean)
    rate = model.as_rate(max(cycle.harmonics or 0, 1)) if settings.cycle else model.rate.mean()
    doubts = doubts + _unseen_hours(record, clock, cycle, record.step * (fitted_to == "arrivals"))
    if settings.cycle and estimate:
        parameters |= periodic.named(rate)
        stderr |= {name: errors[name] for name in periodic.named(rate)}
        stderr["level"] = np.hypot(stderr["level"], relative * parameters["level"])
        ranges_by_name |= {"cosines": "real", "sines": "real"}
    if settings.overdispersed:
        parameters |= level.parameters
        stderr |= level.stderr
    service = estimate.service if estimate else Exponential(mean=mean)
    queue: Any = queue_of(jax.device_put(service), jax.device_put(rate), None)
    basis = Basis(
        samples=[record],
        method="quasi-likelihood",
        fixed=settings.fixed_values,
        ranges=ranges_by_name,
        free_parameters=estimate.coordinates.of_service if estimate else 0,
        # With no service time there is no likelihood. NaN ranks the fit after any that has one.
        log_likelihood=estimate.log_likelihood if estimate else np.float64(np.nan),
        mean_stderr=estimate.mean_stderr if estimate else np.float64(np.inf),
        rate_stderr=periodic.each_quarter_hour(errors["in_bins"]) if settings.cycle else None,
    )
    return Fit(
        queue=queue if estimate else LoadOnly(stand_in=queue),
        parameters=parameters,
        stderr=stderr,
        load_stderr=load_stderr,
        converged=estimate.converged if estimate else True,
        warnings=doubts,
        fitted_to=fitted_to,
        jobs=jobs,
        harmonics=cycle.harmonics if settings.cycle else None,
        clock=clock,
        _basis=basis,
    )


def _jobs(
    record: Counts, model: Regression, relative: float, fitted_to: str
) -> tuple[Numeric, Numeric]:
    """The number of jobs that arrived during the record, outside its gaps, and its standard error.

    `relative` is the relative standard error of the mean service time.
    """
    if fitted_to == "arrivals":
        return record.counts.sum(), np.float64(0)
    waits = np.diff(record.times) * (np.diff(_stretches(record)) == 0)
    jobs = waits @ model.rate[model.cycle.bin_of(record.times[:-1] + waits / 2)]
    return jobs, jobs * relative
