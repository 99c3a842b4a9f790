"""Stretches of a log of jobs in which nothing was logged, and hours that its clock showed twice."""

import numpy as np

from jaxq.fitting.data import Sample, time_before, united, within
from jaxq.io.clock import Clock, microseconds_of, spoken, time_shown, units_in_a_day
from jaxq.io.times import DAY

_LEAST_AT_THE_MEAN_RATE = 3
"""A silence in which the mean rate would bring fewer jobs is not looked at."""
_MOST_SILENCES = 5000
"""Only so many of the longest silences are looked at."""
_NEIGHBOURS = np.array([-4, -3, -2, -1, 1, 2, 3, 4, -6, -5, 5, 6])
"""The weeks, or the days, in which the same hours are counted."""
_TYPICAL_RANK = 40
"""The silence of this rank by missing jobs is taken as an ordinary one of the log."""
_LEAST_ORDINARY = 10
"""Among 20,000 Poisson waits, about one is long enough to miss so many jobs."""
_MARGIN = 15
"""An outage exceeds the ordinary by so many mean excesses, which chance does once in 100,000."""
_NIGHT = 0.9, 0.25
"""From about 22:00 to 06:00, in shares of a day."""
_MOST_NAMED = 3


def _missing_at_other_times(
    sample: Sample, silences: np.ndarray, day: float, mean_rate: float
) -> np.ndarray:
    """The jobs that the same hours of nearby weeks, or else days, have for each silence."""
    starts = np.asarray(sample.starts)
    watched = sample.watch(jobs=True)[0]
    # Each silence is cut at midnights and at known gaps, and is compared piece by piece.
    midnights = day * np.arange(silences[0, 0] // day, silences[-1, 1] // day + 1)
    cuts = np.unique(np.concatenate([silences.ravel(), watched.ravel(), midnights]))
    middles = (cuts[1:] + cuts[:-1]) / 2
    is_piece = within(silences, middles) & within(watched, middles)
    owner = np.searchsorted(silences[:, 0], middles[is_piece]) - 1
    days = middles[is_piece] // day
    opens = cuts[:-1][is_piece, None]
    closes = cuts[1:][is_piece, None]

    def usual(shifts: np.ndarray) -> np.ndarray:
        begins = opens + shifts
        ends = closes + shifts
        covered = time_before(watched, ends) - time_before(watched, begins)
        elsewhere = (ends <= silences[owner, :1]) | (begins >= silences[owner, 1:])
        seen = elsewhere & (covered > 0.99 * (closes - opens))
        counts = np.searchsorted(starts, ends) - np.searchsorted(starts, begins, side="right")
        # The busiest third is left out, as a site may open on the odd weekend.
        ranked = np.sort(np.where(seen, counts.clip(0), np.inf))
        kept = np.arange(len(_NEIGHBOURS)) < np.ceil(2 / 3 * seen.sum(1, keepdims=True))
        with np.errstate(invalid="ignore"):
            return np.where(kept, ranked, 0).sum(1) / kept.sum(1)

    # Where the record has no such hours, a weekend or a night may be a closure.
    weekend = days % 7 >= 5
    daytime = np.minimum(closes[:, 0], (days + _NIGHT[0]) * day)
    daytime -= np.maximum(opens[:, 0], (days + _NIGHT[1]) * day)
    overnight = np.bincount(owner, closes[:, 0] - opens[:, 0] - daytime.clip(0))[owner] > day / 6
    missing = usual(7 * day * _NEIGHBOURS)
    missing = np.where(np.isnan(missing) & ~weekend, usual(day * _NEIGHBOURS), missing)
    at_the_mean_rate = mean_rate * (closes - opens)[:, 0]
    short_closure = overnight & (np.diff(silences)[owner, 0] < day)
    closure = (weekend & (np.bincount(owner)[owner] > 1)) | short_closure
    missing = np.where(np.isnan(missing), at_the_mean_rate * ~closure, missing)
    return np.bincount(owner, missing, len(silences))


def _missing_at_the_mean_rate(lengths: np.ndarray, mean_rate: float) -> np.ndarray:
    """With no clock to go by, silences that recur at about one length are taken as closures."""
    in_order = np.sort(lengths)
    alike = np.searchsorted(in_order, 1.5 * lengths) - np.searchsorted(in_order, lengths / 1.5)
    missing = mean_rate * lengths
    return np.where(alike > 2, np.minimum(missing, _LEAST_ORDINARY), missing)


def find(sample: Sample, resolution: float, clock: Clock | None) -> np.ndarray:
    """Rows of (from, to) with no start, far longer than the rate at those hours explains."""
    step = max(resolution, sample.start_step(clock))
    found = np.zeros((0, 2))
    # One outage lowers the rate that another is held against, so the search is repeated.
    while len(more := _evident(sample, step, clock)):
        found = united(found, more)
        sample = sample._replace(gaps=united(np.asarray(sample.gaps), more))
    return found


def _evident(sample: Sample, step: float, clock: Clock | None) -> np.ndarray:
    """The outages among starts that were rounded to `step`.

    Bursts and groups make long silences too, so each is also held against the other long ones.
    """
    watched, arrived, _ = sample.watch(jobs=True)
    if len(arrived) < _LEAST_ORDINARY:
        return np.zeros((0, 2))
    times = np.unique(np.append(watched[0, 0], arrived))
    # The start before a silence was seen, so the silence opens just after it.
    silences = np.stack([times[:-1] + np.maximum(step, 1e-6 * np.diff(times)), times[1:]], -1)
    lengths = np.diff(time_before(watched, silences))[:, 0].clip(0)
    # The longest silence is left out of the mean rate, of whose time it may hold the most.
    mean_rate = len(arrived) / max(np.diff(watched).sum() - lengths.max(), step, 1e-300)
    longest = np.argsort(-lengths)[:_MOST_SILENCES]
    longest = np.sort(longest[mean_rate * lengths[longest] > _LEAST_AT_THE_MEAN_RATE])
    if not len(longest):
        return np.zeros((0, 2))
    silences = silences[longest]
    if clock is None:
        missing = _missing_at_the_mean_rate(lengths[longest], mean_rate)
    else:
        missing = _missing_at_other_times(sample, silences, units_in_a_day(clock.unit), mean_rate)
    ranked = np.sort(np.append(missing, np.zeros(_TYPICAL_RANK)))[::-1][:_TYPICAL_RANK]
    # The excesses over a high threshold are about exponential, so their median gives their mean.
    mean_excess = max(np.median(ranked - ranked[-1]) / np.log(2), 1)
    return silences[missing > max(ranked[-1], _LEAST_ORDINARY) + _MARGIN * mean_excess]


def described(spans: np.ndarray, clock: Clock | None) -> str:
    """Such as "for 21 days from 2025-01-20 00:00", for the longest few of these rows."""
    longest = spans[np.sort(np.argsort(-np.diff(spans)[:, 0])[:_MOST_NAMED])]
    unit = clock.unit if clock else None
    each = [f"for {spoken(b - a, unit)} from {time_shown(a, clock)}" for a, b in longest]
    others = len(spans) - len(longest)
    return ", and ".join(each + [f"at {others:,} other time{'s' * (others > 1)}"] * (others > 0))


def hours_shown_twice(starts: np.ndarray, clock: Clock | None) -> np.ndarray:
    """Rows of (from, to) in which the clocks seem to have gone back, in a log with no zone.

    That is an early hour of a Sunday in spring or autumn, with twice the starts of those beside it.
    """
    if clock is None or clock.origin is None or clock.utc_offsets:
        return np.zeros((0, 2))
    day = units_in_a_day(clock.unit)
    sundays = np.arange(6, starts[-1] / day, 7)
    dates = (microseconds_of(clock.origin) + sundays * DAY).astype("M8[us]")
    sundays = sundays[np.isin(dates.astype("M8[M]").astype(int) % 12 + 1, (3, 4, 10, 11))]
    edges = day * (sundays[:, None] + np.arange(-1, 6) / 24)
    counts = np.diff(np.searchsorted(starts, edges))
    beside = np.maximum(counts[:, :-2], counts[:, 2:])
    # It must stand out by five standard deviations, and not be a burst of some other size.
    excess = counts[:, 1:-1] - beside
    twice = (excess > np.maximum(beside / 2, 5 * np.sqrt(beside))) & (excess < 1.5 * beside)
    return np.stack([edges[:, 1:-2][twice], edges[:, 2:-1][twice]], -1)
