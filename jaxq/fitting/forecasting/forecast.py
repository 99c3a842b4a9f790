"""The demand of a coming week or day."""

import dataclasses
import numbers
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core import Numeric, ranges
from jaxq.distributions.rates import WeeklyRate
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
_MIDDLE_OF_THE_NEXT_DAY = 4 / 7
"""In weeks from the middle of the record's last week."""
_LEAST_TREND = 0.05
"""A coming week that differs less from the record's mean hardly changes a plan."""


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
    """How a forecast stands to its record. Times are on the fit's clock.

    Attributes:
        first, last: the time that is foretold.
        level: its mean load, over that of the fit.
        error: the standard deviation of the logarithm of that level.
        weekly_change: the share by which the load was growing each week, at the record's end.
        past_levels: the load of each past week over that of the fit, up to the record's end; NaN
            for one that was hardly seen.
        followed_levels: the same, as the trend followed them.
        record_end: the record's last start or sample.
    """

    first: float
    last: float
    level: float
    error: float
    weekly_change: float
    past_levels: tuple[float, ...]
    followed_levels: tuple[float, ...]
    record_end: float

    @property
    def shows_trend(self) -> bool:
        """Whether the coming load surely differs from the record's mean, by enough to matter."""
        has_weeks = np.isfinite(self.past_levels).sum() >= trend.FEWEST_WEEKS
        change = abs(np.log(self.level / np.nanmean(self.past_levels)))
        return bool(has_weeks and change > max(_LEAST_TREND, 1.5 * self.error))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Forecast(Scenario):
    """The demand of a coming week or day. Planning takes it as it takes a `Fit`.

    Its `rate_cv` has the forecast's own error in it. Its week counts from Monday's midnight.

    Attributes:
        outlook: the time that it is for, and how its level stands to the past weeks.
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
    if isinstance(horizon, str) and horizon in ("day", "week"):
        return _MIDDLE_OF_THE_NEXT_DAY if horizon == "day" else 1
    if not isinstance(horizon, numbers.Real) or isinstance(horizon, bool):
        raise ValueError(
            f'forecast: horizon must be "day", "week" or a number of weeks, got {horizon!r:.40}'
        )
    return ranges.count("forecast", "the number of weeks", horizon, 1, _MOST_WEEKS_AHEAD)


def _over_a_week(queue: Any, day: float) -> Any:
    """The same queue. A daily rate becomes one whose period is a week."""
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
    """The queue with the rate of that day of the week on every day, if it has such a rate."""
    if not isinstance(rate := getattr(queue, "arrivals", None), WeeklyRate):
        return queue
    return scaled_queue(dataclasses.replace(queue, arrivals=rate.daily), rate.factors[weekday], 1)


def _record(basis: Basis) -> Counts | Sample:
    """The data of a fit to one data set, with their times."""
    if basis.batched:
        raise ValueError("forecast takes the fit of one data set, not of a batch")
    record = basis.samples[0]
    if isinstance(record, Counts) or record.starts is not None:
        return record
    if (starts := record.starts_from_idle()) is None:
        raise ValueError("forecast: the fit does not know when its periods began: give it starts")
    return record._replace(starts=starts, gaps=np.zeros((0, 2)))


def _series(
    fit: Fitted, record: Counts | Sample, day: float, load: np.ndarray, rate: np.ndarray
) -> Series:
    if isinstance(record, Counts) and fit.fitted_to == "arrivals":
        step = record.step
        return weeks.sampled(record, day, lambda x: step * shape.at_times(rate, x + step / day / 2))
    if isinstance(record, Counts):
        return weeks.sampled(record, day, lambda days: shape.at_times(load, days))
    if fit.fitted_to == "jobs":
        return weeks.present_in_log(record, day, lambda days: shape.at_times(load, days))
    return weeks.starts_of_periods(record, day, lambda days: shape.at_times(rate, days))


def _clock(fit: Fitted, queue: Any) -> tuple[Clock, list[str]]:
    """The fit's own, or one that its period implies, or else a guess with a doubt."""
    if fit.clock:
        return fit.clock, []
    if isinstance(queue, MtGInf) and (unit := unit_of_period(float(queue.arrivals.period))):
        return Clock(unit), []
    return Clock("minutes"), [
        "the record has no clock, so its numbers are taken as minutes from a Monday's midnight"
    ]


def _doubts(logs: np.ndarray, dips: np.ndarray) -> list[str]:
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


def forecast(fit: Fitted, basis: Basis, horizon: Any) -> Forecast:
    """See `Fit.forecast`."""
    ahead = _weeks_ahead(horizon)
    record = _record(basis)
    clock, doubts = _clock(fit, with_known_load(fit.queue))
    day = units_in_a_day(clock.unit)
    queue = _over_a_week(with_known_load(fit.queue), day)
    cells = day * np.arange(CELLS) / CELLS_A_DAY
    if is_periodic := isinstance(queue, MtGInf):
        load = np.asarray(queue.offered_load(cells))
        rate = np.asarray(queue.arrivals.rate(cells))
    else:
        load = np.full(CELLS, float(queue.load))
        rate = np.full(CELLS, float(queue.arrival_rate))
    fitted_load = load.mean()

    series = _series(fit, record, day, load, rate)
    past = Weeks.of(series)
    shows_present = fit.fitted_to in ("jobs", "counts")
    load_variance = np.zeros(CELLS)
    if shows_present and is_periodic:
        load, load_variance = shape.weekly_load(series, past, load)
        load = load * fitted_load / load.mean()
        series = series._replace(expected=shape.at_times(load, series.days))
        past = Weeks.of(series)
    logs, noise = past.logs()
    dips = trend.dips(logs)
    usual = np.where(dips, np.nan, logs)
    coming = trend.prospect(usual, noise, ahead)
    level = np.exp(coming.mean + coming.variance / 2)

    if shows_present:
        random_level = shape.Level.of(series, past, by_the_hour=is_periodic)
        means = past.means(series)
        seen = random_level.squared_cv(means, shape.cell_of(series.days))
        factor = tail.widening(series.observed, means, seen, shape.recency(past))
        squared_cv = shape.bounded(factor * random_level.squared_cv(level * load, np.arange(CELLS)))
        # The misses of the past were too small by the estimate's variance, and those to come
        # will be too large by it.
        squared_cv = squared_cv + shape.bounded(2 * load_variance / load**2)
        variance = np.log1p(squared_cv) + coming.variance
        load_error = 0.0
    else:
        # The fit's level varies from week to week too, and that part must not count twice.
        between = max(np.nanvar(usual) - np.nanmean(noise), 0)
        variance = np.full(CELLS, max(np.log1p(fit.rate_cv**2) - between, 0) + coming.variance)
        load_error = float(fit.load_stderr / queue.load) * (fit.fitted_to == "periods")
    rate_cv = np.sqrt(np.expm1(variance))

    end = float((record.times if isinstance(record, Counts) else np.asarray(record.starts))[-1])
    first = end + 7 * day * max(ahead - 1, 0)
    last = first + (day if horizon == "day" else 7 * day)
    kept = np.arange(CELLS)
    if horizon == "day":
        # Each time of the day comes once in the next 24 hours.
        following = shape.cell_of(np.array(end / day)) + 1 + np.arange(CELLS_A_DAY)
        kept = following[np.argsort(following % CELLS_A_DAY)] % CELLS
        queue = _of_one_day(queue, int(end / day + 0.5) % 7)
    queue = scaled_queue(queue, level * load[kept].mean() / float(queue.load), 1)
    profile = Profile(
        load=jnp.asarray(level * load[kept]),
        rate=jnp.asarray(level * rate[kept]),
        rate_cv=jnp.asarray(rate_cv[kept]),
        period=day * len(kept) / CELLS_A_DAY,
    )
    past_levels = tuple(np.exp(logs).tolist())
    error = float(np.sqrt(coming.variance))
    outlook = Outlook(
        first=first,
        last=last,
        level=float(level),
        error=error,
        weekly_change=float(np.expm1(coming.weekly_change)),
        past_levels=past_levels,
        followed_levels=tuple(np.exp(coming.followed).tolist()),
        record_end=end,
    )
    return Forecast(
        queue=LoadOnly(stand_in=queue) if isinstance(fit.queue, LoadOnly) else queue,
        rate_cv=jnp.sqrt(np.average(rate_cv[kept] ** 2, weights=load[kept] ** 2)),
        load_error=load_error,
        profile=profile,
        clock=clock,
        warnings=(*fit.warnings, *doubts, *_doubts(usual, dips)),
        outlook=outlook,
    )
