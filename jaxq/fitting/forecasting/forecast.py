"""Forecast the demand of a coming week or day.

`forecast` joins the steps. `weeks.py` measures the level of each past week, which is its demand
divided by what the fit expects. `trend.py` extrapolates those levels. `shape.py` corrects the load
and measures its variance by the time of the week, and `tail.py` widens that variance if the record
has too many extreme counts. A cell is a quarter of an hour of the week.
"""

import dataclasses
import functools
import numbers
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core import Numeric, ranges
from jaxq.distributions.rates import WeeklyRate
from jaxq.fitting import coverage
from jaxq.fitting.basis import Basis, Counts
from jaxq.fitting.data import Sample
from jaxq.fitting.forecasting import shape, tail, trend, weeks
from jaxq.fitting.forecasting.scenario import Profile, Scenario, scaled_queue
from jaxq.fitting.forecasting.shape import CELLS, CELLS_A_DAY
from jaxq.fitting.forecasting.weeks import Series, Weeks
from jaxq.io.clock import Clock, time_shown, unit_of_period, units_in_a_day
from jaxq.queues.infinite import MGInf
from jaxq.queues.load_only import LoadOnly, with_known_load
from jaxq.queues.varying.queue import MtGInf

_MOST_WEEKS_AHEAD = 52
"""The longest horizon is a year. The method knows nothing of seasons."""
_MIDDLE_OF_THE_NEXT_DAY = 4 / 7
"""The weeks from the middle of the record's last week to the middle of the next day."""
_LEAST_TREND = 0.05
"""The least change in the log of the level that counts as a trend. Less hardly changes a plan."""
_TREND_ERRORS = 1.5
"""A trend must also exceed this many standard errors. Fewer would give more false alarms."""

Table = np.ndarray
"""A value for the start of each cell of a week."""


class Fitted(Protocol):
    """What a forecast needs of a `Fit`, beside its `Basis`."""

    @property
    def queue(self) -> Any: ...
    @property
    def fitted_to(self) -> str: ...
    @property
    def clock(self) -> Clock | None: ...
    @property
    def rate_cv(self) -> Numeric: ...
    @property
    def load_stderr(self) -> Numeric: ...
    @property
    def warnings(self) -> list[str]: ...


@dataclasses.dataclass(frozen=True, kw_only=True)
class Outlook:
    """The level and the trend of a forecast, beside the levels of past weeks.

    Times are on the fit's clock.

    Attributes:
        first, last: the start and the end of the time that is forecast.
        level: the mean load in that time, divided by the fit's.
        error: the standard deviation of the logarithm of that level.
        weekly_change: the share by which the load was growing each week, at the record's end.
        past_levels: the load of each past week divided by the fit's, up to the record's end; NaN
            for a week of which too little was recorded.
        followed_levels: the smoothed level of each of those weeks, from the model of the trend.
        record_end: the record's last start or sample.

    Examples:
        >>> random = np.random.default_rng(0)  # five weeks of simulated jobs
        >>> starts = np.datetime64("2025-01-06", "s") + random.integers(35 * 86_400, size=5000)
        >>> log = {"start": starts, "minutes": random.exponential(30, 5000)}
        >>> fit = jq.fit_observations(jq.read_observations(log), [jq.Exponential])
        >>> print(f"{fit.forecast().outlook.level:.1f}")
        1.0
    """

    first: float
    last: float
    level: float
    error: float
    weekly_change: float
    # `jit` compares instances to decide whether to trace again. A NaN is not equal to itself, so
    # this field is left out of the comparison.
    past_levels: tuple[float, ...] = dataclasses.field(compare=False)
    followed_levels: tuple[float, ...]
    record_end: float

    @property
    def shows_trend(self) -> bool:
        """Whether the coming load surely differs from the record's mean, by enough to matter."""
        has_weeks = np.isfinite(self.past_levels).sum() >= trend.FEWEST_WEEKS
        change = abs(np.log(self.level / np.nanmean(self.past_levels)))
        return bool(has_weeks and change > max(_LEAST_TREND, _TREND_ERRORS * self.error))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Forecast(Scenario):
    """The demand of a coming week or day. Planning takes it as it takes a `Fit`.

    Its `rate_cv` includes the forecast's own error. Its week counts from Monday's midnight.

    Attributes:
        outlook: the time that it is for, and how its level compares with the past weeks.

    Examples:
        >>> random = np.random.default_rng(0)  # five weeks of simulated jobs
        >>> starts = np.datetime64("2025-01-06", "s") + random.integers(35 * 86_400, size=5000)
        >>> log = {"start": starts, "minutes": random.exponential(30, 5000)}
        >>> fit = jq.fit_observations(jq.read_observations(log), [jq.Exponential])
        >>> print(f"{fit.forecast().queue.load:.0f}")
        3
    """

    outlook: Outlook = dataclasses.field(metadata={"static": True})

    def __repr__(self) -> str:
        outlook = self.outlook
        first, last = (time_shown(t, self.clock) for t in (outlook.first, outlook.last))
        load = np.array2string(np.asarray(self.queue.load), precision=3)
        lines = [
            f"Forecast for {first} to {last}: a mean load of {load}, uncertain by "
            f"{outlook.error:.0%}, and changing by {outlook.weekly_change:+.1%} a week"
        ]
        return "\n".join(lines + [f"warning: {text}" for text in self.warnings])


def _weeks_ahead(horizon: Any) -> float:
    """The horizon in weeks, from the middle of the last week to the middle of the forecast."""
    if isinstance(horizon, str) and horizon in ("day", "week"):
        return _MIDDLE_OF_THE_NEXT_DAY if horizon == "day" else 1
    if not isinstance(horizon, numbers.Real) or isinstance(horizon, bool):
        raise ValueError(
            f'forecast: horizon must be "day", "week" or a number of weeks, got {horizon!r:.40}'
        )
    return ranges.count("forecast", "the number of weeks", horizon, 1, _MOST_WEEKS_AHEAD)


def _over_a_week(queue: Any, day: float) -> Any:
    """The queue with a daily rate rewritten as a weekly one. A steady or weekly one is kept."""
    if isinstance(queue, MGInf) and queue.batch is None:
        return queue
    if not isinstance(queue, MtGInf):
        raise ValueError("forecast: the fit must have no capacity and no batch")
    days = float(queue.arrivals.period) / day
    if np.isclose(days, 7):
        return queue
    if not np.isclose(days, 1):
        raise ValueError(
            f"forecast: the fit's period must be a day or a week, and it is {days:g} days; "
            "fit it with such a period or none, and with the unit of its times"
        )
    return dataclasses.replace(queue, arrivals=WeeklyRate(daily=queue.arrivals, factors=np.ones(7)))


def _of_one_day(queue: Any, weekday: int) -> Any:
    """The queue with the rate of `weekday` on every day. Without a `WeeklyRate` it is unchanged."""
    if not isinstance(rate := getattr(queue, "arrivals", None), WeeklyRate):
        return queue
    return scaled_queue(dataclasses.replace(queue, arrivals=rate.daily), rate.factors[weekday], 1)


def _record(basis: Basis) -> Counts | Sample:
    """The data that were fitted, with their times. A batch of data sets is refused."""
    if basis.batched:
        raise ValueError("forecast takes the fit of one data set, not of a batch")
    record = basis.samples[0]
    if isinstance(record, Counts) or record.starts is not None:
        return record
    if (starts := record.starts_from_idle()) is None:
        raise ValueError("forecast: the fit does not know when its periods began: give it starts")
    return record._replace(starts=starts, gaps=np.zeros((0, 2)))


def _series(
    fitted_to: str, record: Counts | Sample, day: float, last: float, load: Table, rate: Table
) -> Series:
    """The record's observations up to the day `last`, with what `load` and `rate` predict."""
    load_at = functools.partial(shape.at_times, load)
    rate_at = functools.partial(shape.at_times, rate)
    if isinstance(record, Counts) and fitted_to == "arrivals":
        # A count of arrivals covers one step, so it is compared with the rate at the step's middle.
        step = record.step
        return weeks.sampled(record, day, last, lambda x: step * rate_at(x + step / day / 2))
    if isinstance(record, Counts):
        return weeks.sampled(record, day, last, load_at)
    if fitted_to == "jobs":
        return weeks.present_in_log(record, day, last, load_at)
    return weeks.starts_of_periods(record, day, last, rate_at)


def _clock(fit: Fitted, queue: Any) -> tuple[Clock, list[str]]:
    """The fit's clock, else one that its period implies, else a guess; and any warnings."""
    if fit.clock:
        return fit.clock, []
    if isinstance(queue, MtGInf) and (unit := unit_of_period(float(queue.arrivals.period))):
        return Clock(unit), []
    return Clock("minutes"), [
        "the record has no clock, so its numbers are taken as minutes from a Monday's midnight"
    ]


def _doubts(logs: np.ndarray, dips: np.ndarray) -> list[str]:
    """Warnings about the trend, from the weeks' log levels and from which weeks were dips."""
    doubts = []
    if (seen := np.isfinite(logs).sum()) < trend.FEWEST_WEEKS:
        doubts.append(
            f"the record has too few weeks to show a trend ({seen}, where {trend.FEWEST_WEEKS} "
            "are needed), so the forecast has none"
        )
    if dips[-1]:
        doubts.append(
            "the last week had under half the usual demand, and is taken for a holiday: if demand "
            "has fallen for good, the forecast is too high"
        )
    return doubts


def _in_cells(queue: MGInf | MtGInf, day: float) -> tuple[np.ndarray, np.ndarray]:
    """The fitted load and rate at the start of each cell of a week."""
    if isinstance(queue, MGInf):
        return np.full(CELLS, float(queue.load)), np.full(CELLS, float(queue.arrival_rate))
    t = day * np.arange(CELLS) / CELLS_A_DAY
    return np.asarray(queue.offered_load(t)), np.asarray(queue.arrivals.rate(t))


def _level_variance_from_counts(
    series: Series, past: Weeks, load: np.ndarray, load_cv: np.ndarray, by_the_hour: bool
) -> np.ndarray:
    """The variance of the log of the rate's random level, in each cell of a week with this load.

    It is measured from a series of the number present. `load_cv` is the relative standard error of
    the load in each cell.
    """
    level = shape.Level.of(series, past, by_the_hour)
    means = past.means(series)
    seen = level.squared_cv(means, shape.cell_of(series.days))
    factor = tail.widening(series.observed, means, seen, shape.recency(past))
    # The load's error counts twice. The shape was fitted to the record, so the past counts vary
    # less around it than around the true load, by the variance of that error. Next week's counts
    # will vary more around it, by the same amount.
    squared_cv = factor * level.squared_cv(load, np.arange(CELLS)) + 2 * load_cv**2
    return np.log1p(shape.bounded(squared_cv))


def _level_variance_from_fit(rate_cv: float, logs: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The variance of the log of the rate's random level in each cell, from the fit's `rate_cv`.

    The variance between weeks is subtracted, because the error of the trend already covers it.
    """
    between = max(np.nanvar(logs) - np.nanmean(noise), 0)
    return np.full(CELLS, max(np.log1p(rate_cv**2) - between, 0))


def _cells_of_next_day(end: float) -> np.ndarray:
    """The cells of the 24 hours after `end`, which is in days, sorted by their time of day."""
    following = shape.cell_of(np.array(end)) + 1 + np.arange(CELLS_A_DAY)
    return following[np.argsort(following % CELLS_A_DAY)] % CELLS


def forecast(fit: Fitted, basis: Basis, horizon: str | int) -> Forecast:
    """The forecast for a fit. `Fit.forecast` documents it."""
    ahead = _weeks_ahead(horizon)
    record = _record(basis)
    clock, doubts = _clock(fit, with_known_load(fit.queue))
    day = units_in_a_day(clock.unit)
    queue = _over_a_week(with_known_load(fit.queue), day)
    is_periodic = isinstance(queue, MtGInf)
    shows_present = fit.fitted_to in ("jobs", "counts")

    times = record.times if isinstance(record, Counts) else np.asarray(record.starts)
    end = day * (last_day := weeks.last_in_earnest(times / day))
    if times[-1] / day > last_day:
        doubts.append(
            f"the few rows after {time_shown(end, clock)} follow a long hole, and may be mistyped, "
            "so the forecast counts from that time"
        )

    # Start from the fit's load over a week. For a log of jobs, `as_logged` scales it to the mean
    # length in the log, which may differ from that of the fitted distribution.
    load, rate = _in_cells(queue, day)
    as_logged = 1.0
    if isinstance(record, Sample) and shows_present:
        as_logged = record.restricted_mean() / float(queue.service.mean)
    load = load * as_logged
    series = _series(fit.fitted_to, record, day, last_day, load, rate)
    if isinstance(record, Sample) and len(series.days):
        doubts += coverage.unseen_hours(day * series.days, basis.resolution, clock.unit)
    load_cv = np.zeros(CELLS)
    # A record that shows the number present can correct the shape of that load.
    if shows_present and is_periodic:
        load, load_cv = shape.weekly_load(series, Weeks.of(series), load)
        series = series._replace(expected=shape.at_times(load, series.days))

    # Forecast the level of the coming week, without the holidays, and find the variance around it.
    # The level is lognormal, so its mean is exp(mean + variance/2).
    past = Weeks.of(series)
    logs, noise = past.logs()
    dips = trend.dips(logs)
    usual = np.where(dips, np.nan, logs)
    coming = trend.prospect(usual, noise, ahead)
    level = np.exp(coming.mean + coming.variance / 2)
    if shows_present:
        variance = _level_variance_from_counts(series, past, level * load, load_cv, is_periodic)
    else:
        variance = _level_variance_from_fit(fit.rate_cv, usual, noise)
    rate_cv = np.sqrt(np.expm1(variance + coming.variance))
    # A fit to busy periods leaves the mean service time uncertain. The weeks' levels measure only
    # the arrivals, so that error is kept separately.
    load_error = float(fit.load_stderr / queue.load) if fit.fitted_to == "periods" else 0.0

    if "mean" in basis.fixed:
        # The user fixed the mean service time, so plan for it and not for the log's own.
        load = load / as_logged
    cells = np.arange(CELLS)
    if horizon == "day":
        cells = _cells_of_next_day(end / day)
        # Use the weekday in which the middle of the next 24 hours falls.
        queue = _of_one_day(queue, int(end / day + 0.5) % 7)
    queue = scaled_queue(queue, level * load[cells].mean() / float(queue.load), 1)
    profile = Profile(
        load=jnp.asarray(level * load[cells]),
        rate=jnp.asarray(level * rate[cells]),
        rate_cv=jnp.asarray(rate_cv[cells]),
        period=day * len(cells) / CELLS_A_DAY,
    )
    first = end + 7 * day * max(ahead - 1, 0)
    outlook = Outlook(
        first=first,
        last=first + profile.period,
        level=float(level),
        error=float(np.sqrt(coming.variance)),
        weekly_change=float(np.expm1(coming.weekly_change)),
        past_levels=tuple(np.exp(logs).tolist()),
        followed_levels=tuple(np.exp(coming.followed).tolist()),
        record_end=end,
    )
    return Forecast(
        queue=LoadOnly(stand_in=queue) if isinstance(fit.queue, LoadOnly) else queue,
        rate_cv=jnp.sqrt(np.average(rate_cv[cells] ** 2, weights=load[cells] ** 2)),
        load_error=load_error,
        profile=profile,
        clock=clock,
        warnings=(*fit.warnings, *doubts, *_doubts(usual, dips)),
        outlook=outlook,
    )
