"""Forecast a week's level from the levels of past weeks, by exponential smoothing with a trend.

Let e be the error in the forecast of a week's log level. After each week, the update is

    level = level + trend + a·e    and    trend = 0.9·trend + a·b·e.

Several gains a and b are tried on the past weeks, and their forecasts are averaged with weights by
how well each did. Steady growth is followed best without the damping factor of 0.9, so that is
tried on the past weeks too. The extrapolation into the future is always damped.

Source: Gardner and McKenzie, "Forecasting trends in time series".
"""

import itertools
from typing import NamedTuple

import numpy as np

FEWEST_WEEKS = 4
"""The fewest weeks for a trend: two to estimate it, and two more to test it."""
_DAMPING = 0.9
"""The share of a trend that is left after a week, so that no growth goes on for ever."""
_LEVEL_GAINS = 0, 0.25, 0.5, 0.75, 1
"""The gains of the level that are tried: the whole range from 0 to 1, in quarters."""
_TREND_GAINS = 0.1, 0.4
"""A slow and a quick gain of the trend. Each is tried both damped and undamped."""
_FADING = 0.9
"""An error's weight is this factor times the next week's, so the last ten or so count most."""
_LARGEST_ERROR = 0.7
"""Errors in the log level are clipped to this, about log 2, so that no odd week dominates."""
_STEEPEST_TREND = 0.25
"""The cap on the trend of the log level per week.

A steeper trend is taken to come from a site's opening, or from one odd week.
"""
_DIP = 0.5
"""A week below this share of the usual ones before it is taken for a holiday or a closure."""
_USUAL_WEEKS = 4
"""A dip is measured against the median of this many of the latest usual weeks."""
_LONGEST_DIP = 2
"""More low weeks in a row than this are a new level, and not a dip."""
_PRIOR_ERROR = 0.1
"""Before any forecast has been tried, a week's level is taken to be uncertain by this share."""
_PRIOR_WEEKS = 0.5
"""The weight of that prior error, counted in weeks of observed errors."""


class Prospect(NamedTuple):
    """The forecast of the logarithm of a coming week's level."""

    mean: float
    variance: float
    weekly_change: float
    """The trend in that logarithm, at the end of the record."""
    followed: np.ndarray
    """The smoothed log level after each past week."""


class _Run(NamedTuple):
    """The state of the smoothing after the last week, for one choice of gains and damping."""

    level_gain: float
    trend_gain: float
    level: float
    trend: float
    errors: np.ndarray
    """Each week's forecast error. It is NaN for the first week, and for one that was not seen."""
    levels: np.ndarray

    def ahead(self, weeks: float) -> float:
        """The forecast of the log level this many weeks ahead, with the trend damped."""
        return self.level + self.trend * (1 - _DAMPING**weeks) / (1 - _DAMPING)

    def growth_of_variance(self, weeks: float) -> float:
        """The variance of the forecast this many weeks ahead, divided by that for one week."""
        if weeks < 1:
            # Half of a week's variance is taken as the error in today's level, and the other half
            # as the change that builds up over the week.
            return (1 + weeks) / 2
        # Each week in between adds its own error, which carries on through the level and through
        # the damped trend.
        trends = np.cumsum(_DAMPING ** np.arange(round(weeks) - 1))
        return 1 + np.sum((self.level_gain + self.trend_gain * trends) ** 2)


def _run(logs: np.ndarray, level_gain: float, trend_gain: float | None, damping: float) -> _Run:
    """Smooth the log levels with these gains. A `trend_gain` of None means no trend."""
    level = logs[0]
    trend = 0.0
    seen = 1
    errors = np.full(len(logs), np.nan)
    levels = np.full(len(logs), level)
    for week in range(1, len(logs)):
        error = 0.0
        gains = 0.0, 0.0
        if not np.isnan(logs[week]):
            seen += 1
            error = errors[week] = logs[week] - level - trend
            # While few weeks have been seen, the gains are raised to those that give the plain mean
            # of the weeks so far or, with a trend, their least-squares line.
            gains = max(level_gain, 1 / seen), 0.0
            if trend_gain is not None:
                line = 2 * (2 * seen - 1) / (seen * (seen + 1)), 6 / (seen * (seen + 1))
                gains = max(level_gain, line[0]), max(level_gain * trend_gain, line[1])
        level += trend + gains[0] * error
        trend = np.clip(damping * trend + gains[1] * error, -_STEEPEST_TREND, _STEEPEST_TREND)
        levels[week] = level
    return _Run(level_gain, level_gain * (trend_gain or 0), level, trend, errors, levels)


def dips(logs: np.ndarray) -> np.ndarray:
    """A mask of the weeks that fell far below those before them, but only for a week or two."""
    found = np.zeros(len(logs), bool)
    usual: list[int] = []
    low: list[int] = []
    for week in np.flatnonzero(~np.isnan(logs)).tolist():
        if usual and logs[week] < np.median(logs[usual[-_USUAL_WEEKS:]]) + np.log(_DIP):
            low.append(week)
        else:
            found[low] = True
            usual.append(week)
            low = []
        if len(low) > _LONGEST_DIP:
            usual = low
            low = []
    found[low] = True
    return found


def prospect(logs: np.ndarray, noise: np.ndarray, weeks: float) -> Prospect:
    """Forecast the log level `weeks` ahead, from the log levels of the past weeks.

    The first of `logs` must be known, and others may be NaN. `noise` is the variance of each that
    is due to chance within its week. A plan allows for that chance already, so it is left out of
    the forecast's own error.
    """
    seen = ~np.isnan(logs)
    has_trend = seen.sum() >= FEWEST_WEEKS
    trends: list[tuple[float | None, float]] = [(None, 0)]  # The first is a level with no trend.
    if has_trend:
        trends += itertools.product(_TREND_GAINS, (_DAMPING, 1))
    runs = [_run(logs, gain, *trend) for gain in _LEVEL_GAINS for trend in trends]
    # The first errors are skipped. A line through two or three weeks is erratic, and its errors say
    # nothing about the gains.
    skipped = np.clip(seen.sum() // 2, 2, 3) if has_trend else 1
    tried = np.flatnonzero(seen)[skipped:]
    # Weeks in which the site was smaller count less, as their relative errors say less about
    # today's.
    sizes = np.exp(logs[tried] - logs[seen][-1]).clip(max=1)
    weights = sizes * _FADING ** (len(logs) - 1 - tried)
    errors = np.array([run.errors[tried] for run in runs]).clip(-_LARGEST_ERROR, _LARGEST_ERROR)
    squares = errors**2 @ weights
    evidence = weights.sum() + _PRIOR_WEEKS
    squares = (squares + _PRIOR_WEEKS * _PRIOR_ERROR**2) / evidence
    # Weight each run by its likelihood, for normal errors of unknown variance.
    shares = (squares / squares.min()) ** (-evidence / 2)
    shares /= shares.sum()
    means = np.array([run.ahead(weeks) for run in runs])
    chance = noise[tried] @ weights / evidence
    # However steady the demand is, its level is known only as well as the past weeks show it.
    own = np.maximum(squares - chance, noise[seen].mean() / seen.sum())
    variances = own * [run.growth_of_variance(weeks) for run in runs]
    # The result has the mean and the variance of the mixture of the runs.
    mean = shares @ means
    variance = shares @ (variances + (means - mean) ** 2)
    change = shares @ [run.trend for run in runs]
    return Prospect(float(mean), float(variance), float(change), shares @ [x.levels for x in runs])
