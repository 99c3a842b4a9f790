"""Find the outages in a log of jobs, and the hours that its clock showed twice.

A silence is the time between two successive starts. Its "missing jobs" are the number that would
usually start in that time. A silence is an outage, in which nothing was logged, if it misses far
more jobs than the log's other long silences do. Regular closures, such as nights and weekends, miss
few jobs, as the same hours are quiet on other days too.
"""

import numpy as np

from jaxq.fitting.data import Sample, time_before, united, within
from jaxq.io.clock import Clock, microseconds_of, spoken, time_shown, units_in_a_day
from jaxq.io.times import DAY

_LEAST_AT_THE_MEAN_RATE = 3
"""A silence is examined only if the mean rate would bring more than this many jobs in it."""
_MOST_SILENCES = 5000
"""At most this many of the longest silences are examined, which bounds the cost."""
_NEIGHBOURS = np.array([-4, -3, -2, -1, 1, 2, 3, 4, -6, -5, 5, 6])
"""The shifts, in weeks or in days, at which the same hours are counted for comparison."""
_TYPICAL_RANK = 40
"""With the silences ranked by their missing jobs, the one at this rank counts as ordinary."""
_LEAST_ORDINARY = 10
"""It is always ordinary to miss this many jobs. About 1 in 20,000 Poisson waits does so."""
_MARGIN = 15
"""An outage misses more jobs than an ordinary silence, by this many times the mean excess.

If the excesses are exponential, one of 40 goes that far in about 1 log in 100,000.
"""
_NIGHT = 0.9, 0.25
"""When the night begins and ends, as fractions of a day: about 22:00 and 06:00."""
_MOST_NAMED = 3
"""The most outages that a message lists one by one."""


def _missing_at_other_times(
    sample: Sample, silences: np.ndarray, day: float, mean_rate: float
) -> np.ndarray:
    """The missing jobs of each silence, from the same hours of nearby weeks, or else of days."""
    starts = np.asarray(sample.starts)
    watched = sample.watch(jobs=True)[0]
    # Each silence is cut at midnights and at known gaps, and is compared piece by piece.
    midnights = day * np.arange(silences[0, 0] // day, silences[-1, 1] // day + 1)
    cuts = np.unique(np.concatenate([silences.ravel(), watched.ravel(), midnights]))
    middles = (cuts[1:] + cuts[:-1]) / 2
    is_piece = within(silences, middles) & within(watched, middles)
    silence_of = np.searchsorted(silences[:, 0], middles[is_piece]) - 1
    days = middles[is_piece] // day
    opens = cuts[:-1][is_piece, None]
    closes = cuts[1:][is_piece, None]

    def usual(shifts: np.ndarray) -> np.ndarray:
        # The mean count in each piece's hours at these shifts, or NaN if none can be used. A shift
        # is used if the log covers those hours, and they lie outside the silence itself.
        begins = opens + shifts
        ends = closes + shifts
        covered = time_before(watched, ends) - time_before(watched, begins)
        elsewhere = (ends <= silences[silence_of, :1]) | (begins >= silences[silence_of, 1:])
        seen = elsewhere & (covered > 0.99 * (closes - opens))
        counts = np.searchsorted(starts, ends) - np.searchsorted(starts, begins, side="right")
        # The busiest third is left out, as a site may open on the odd weekend.
        ranked = np.sort(np.where(seen, counts.clip(0), np.inf))
        kept = np.arange(len(_NEIGHBOURS)) < np.ceil(2 / 3 * seen.sum(1, keepdims=True))
        with np.errstate(invalid="ignore"):
            return np.where(kept, ranked, 0).sum(1) / kept.sum(1)

    # Compare with other weeks first, and for a weekday then with other days. If the log has
    # neither, use the mean rate, unless the silence may be a closure: a weekend piece of a silence
    # with several pieces, or a silence of under a day with over four hours of night.
    weekend = days % 7 >= 5
    daytime = np.minimum(closes[:, 0], (days + _NIGHT[0]) * day)
    daytime -= np.maximum(opens[:, 0], (days + _NIGHT[1]) * day)
    night = closes[:, 0] - opens[:, 0] - daytime.clip(0)
    overnight = np.bincount(silence_of, night)[silence_of] > day / 6
    missing = usual(7 * day * _NEIGHBOURS)
    missing = np.where(np.isnan(missing) & ~weekend, usual(day * _NEIGHBOURS), missing)
    at_the_mean_rate = mean_rate * (closes - opens)[:, 0]
    short_closure = overnight & (np.diff(silences)[silence_of, 0] < day)
    closure = (weekend & (np.bincount(silence_of)[silence_of] > 1)) | short_closure
    missing = np.where(np.isnan(missing), at_the_mean_rate * ~closure, missing)
    return np.bincount(silence_of, missing, len(silences))


def _missing_at_the_mean_rate(lengths: np.ndarray, mean_rate: float) -> np.ndarray:
    """The missing jobs of each silence, for a log with no clock.

    If three or more silences have a similar length, within a factor of 1.5, they are taken to be
    regular closures, and so count as ordinary.
    """
    in_order = np.sort(lengths)
    alike = np.searchsorted(in_order, 1.5 * lengths) - np.searchsorted(in_order, lengths / 1.5)
    missing = mean_rate * lengths
    return np.where(alike > 2, np.minimum(missing, _LEAST_ORDINARY), missing)


def find(sample: Sample, resolution: float, clock: Clock | None) -> np.ndarray:
    """The outages of a log of jobs, as rows of (from, to)."""
    step = max(resolution, sample.start_step(clock))
    found = np.zeros((0, 2))
    # One outage lowers the rate against which another is judged, so repeat until none is found.
    while len(more := _outages_in_one_pass(sample, step, clock)):
        found = united(found, more)
        sample = sample._replace(gaps=united(np.asarray(sample.gaps), more))
    return found


def _outages_in_one_pass(sample: Sample, step: float, clock: Clock | None) -> np.ndarray:
    """The outages that stand out among the present silences. The starts were rounded to `step`.

    Bursts and groups make long silences too, so each silence is also compared with the other long
    ones.
    """
    watched, arrived, _ = sample.watch(jobs=True)
    if len(arrived) < _LEAST_ORDINARY:
        return np.zeros((0, 2))
    times = np.unique(np.append(watched[0, 0], arrived))
    # The start before a silence was seen, so the silence opens just after it.
    silences = np.stack([times[:-1] + np.maximum(step, 1e-6 * np.diff(times)), times[1:]], -1)
    lengths = np.diff(time_before(watched, silences))[:, 0].clip(0)
    # Leave the longest silence out of the mean rate, as it may take up most of the record.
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
    """A phrase such as "for 21 days from 2025-01-20 00:00", for the longest few of the `spans`."""
    longest = spans[np.sort(np.argsort(-np.diff(spans)[:, 0])[:_MOST_NAMED])]
    unit = clock.unit if clock else None
    each = [f"for {spoken(b - a, unit)} from {time_shown(a, clock)}" for a, b in longest]
    others = len(spans) - len(longest)
    return ", and ".join(each + [f"at {others:,} other time{'s' * (others > 1)}"] * (others > 0))


def hours_shown_twice(starts: np.ndarray, clock: Clock | None) -> np.ndarray:
    """The hours that seem to repeat because the clocks went back, as rows of (from, to).

    This is for a log with no time zone. It looks for an hour between midnight and 04:00, on a
    Sunday in March, April, October or November, with about twice the starts of its neighbours.
    """
    if clock is None or clock.origin is None or clock.utc_offsets:
        return np.zeros((0, 2))
    day = units_in_a_day(clock.unit)
    # Times count from a Monday's midnight, so day 6 is the first Sunday.
    sundays = np.arange(6, starts[-1] / day, 7)
    dates = (microseconds_of(clock.origin) + sundays * DAY).astype("M8[us]")
    sundays = sundays[np.isin(dates.astype("M8[M]").astype(int) % 12 + 1, (3, 4, 10, 11))]
    edges = day * (sundays[:, None] + np.arange(-1, 6) / 24)
    counts = np.diff(np.searchsorted(starts, edges))
    beside = np.maximum(counts[:, :-2], counts[:, 2:])
    # The hour must stand out by five standard deviations, and have 1.5 to 2.5 times the starts of
    # its busier neighbour. Any other size is more likely a burst.
    excess = counts[:, 1:-1] - beside
    twice = (excess > np.maximum(beside / 2, 5 * np.sqrt(beside))) & (excess < 1.5 * beside)
    return np.stack([edges[:, 1:-2][twice], edges[:, 2:-1][twice]], -1)
