"""Correct the fitted load, and measure the variance around it, by the time of the week.

A fitted queue has one daily shape, one service time and one random level for all hours. A real site
may have late weekends, long stays at night, and a rush whose size varies. So the residuals of the
number present are averaged by the time of the week, and each kind of average is shrunk towards 0 as
far as chance explains it. Where the fitted queue is right, it stays as it is.

Source: Efron and Morris, "Stein's estimation rule and its competitors".
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from jaxq.fitting.forecasting.weeks import Series, Weeks

CELLS_A_DAY = 96
"""The load is tabulated in cells of a quarter of an hour."""
CELLS = 7 * CELLS_A_DAY
"""The cells of a week, counted from Monday's midnight."""
_FADING = 0.93
"""A week's weight is this factor times the next week's, so the last 14 or so count most."""
_CLEAR = 3
"""An average this many standard errors from 0 is partly kept, even if the others are noise."""
_FEWEST_DAYS = 2
"""An average over fewer days than this has no standard error, and is not used."""
_FEWEST_EFFECTIVE_DAYS = 1.2
"""An average also needs more effective days than this, so that no single day dominates it."""
_LEAST_LOAD = 1e-3
"""The least load at any time, as a share of the mean. It keeps a corrected load positive."""
_MOST_SQUARED_CV = 60
"""The cap on the squared cv of a random level.

The 99% quantile of a lognormal level with mean 1 is exp(2.33·σ - σ²/2), which falls beyond
σ = 2.33. A wider level would then get fewer servers. This cap is at σ = 2.03.
"""

# For each cell: its day of the week, its half-hour and hour of the day, and whether it is in a
# weekend.
_DAY = np.arange(CELLS) // CELLS_A_DAY
_HALF_HOUR = np.arange(CELLS) % CELLS_A_DAY // 2
_HOUR = _HALF_HOUR // 2
_IS_WEEKEND = _DAY >= 5


def cell_of(days: np.ndarray) -> np.ndarray:
    """The cell of the week for each time, which is given in days from a Monday's midnight."""
    return (days % 7 * CELLS_A_DAY).astype(int).clip(0, CELLS - 1)


def at_times(values: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Interpolate a weekly table, with a value at the start of each cell, at times in days."""
    return np.interp(days, np.arange(CELLS) / CELLS_A_DAY, values, period=7)


def _shrunk_ratios(
    series: Series, misses: np.ndarray, sizes: np.ndarray, noise: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, Σ misses/Σ sizes over its group, shrunk towards 0, and its variance.

    `misses` (the residuals), `sizes` and `noise` have an entry for each observation, and `groups`
    gives the group of each cell. The days of the record are taken as independent. The variance of
    each miss is expected to be in proportion to its `noise`.

    A ratio that is shrunk by the factor k gets k times its raw variance, as the posterior of a
    normal prior does. A group with too few days is not corrected, and so adds no variance.
    """
    # Sum the misses and the sizes into tables with a row for each day and a column for each group.
    day = (series.days // 1 - series.days[0] // 1).astype(int)
    count = groups.max() + 1
    index = day * count + groups[cell_of(series.days)]
    shape = day[-1] + 1, count
    misses, sizes = (np.bincount(index, x, np.prod(shape)).reshape(shape) for x in (misses, sizes))
    total = sizes.sum(0).clip(1e-300)
    ratios = misses.sum(0) / total
    # The effective number of days in each group is (Σ sizes)²/Σ sizes².
    days = 1 / ((sizes / total) ** 2).sum(0).clip(1e-300)
    known = (np.count_nonzero(sizes, axis=0) >= _FEWEST_DAYS) & (days > _FEWEST_EFFECTIVE_DAYS)
    if not known.any():
        return np.zeros(CELLS), np.zeros(CELLS)
    # This is the variance of a ratio estimator, with the correction n/(n - 1) for n days.
    variances = (((misses - ratios * sizes) / total) ** 2).sum(0) * days / (days - 1).clip(0.2)
    # A group that by chance saw no burst has too small a variance. So each variance is raised to at
    # least what the group's `noise` implies, at the variance per unit of noise of all groups.
    expected = np.bincount(index % count, noise, count)
    pooled = (known * variances) @ total**2 / (known @ expected).clip(1e-300)
    variances = np.maximum(variances, pooled * expected / total.clip(1e-150) ** 2)
    # `common` is a James-Stein factor for all groups: the share of the squared ratios that chance
    # does not explain. Groups count by their size, so that empty hours neither hide a pattern nor
    # make one.
    weights = known * total**2
    common = 1 - weights @ variances / max(weights @ ratios**2, 1e-300)
    # `own` is a factor for each group, which keeps a ratio that stands out by itself. A variance
    # from few days may be small by chance, so the threshold is higher for those, roughly as
    # Student's t would make it. The 4 is a judgement. The clip matters only where `known` is false.
    own = 1 - _CLEAR**2 * (1 + 4 / (days - 1).clip(0.2)) * variances / (ratios**2).clip(1e-300)
    kept = known * np.maximum(common, own).clip(0)
    return (kept * ratios)[groups], (kept * variances)[groups]


def _smoothed(values: np.ndarray) -> np.ndarray:
    """The value at the start of each cell: the mean of the two cells that meet there."""
    return (values + np.roll(values, 1)) / 2


def recency(weeks: Weeks) -> np.ndarray:
    """The weight of each observation: 1 in the last week, and less for each week before it."""
    return _FADING ** (weeks.number[-1] - weeks.number)


def weekly_load(series: Series, weeks: Weeks, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's fitted `load`, corrected to the record's shape, and its relative standard error.

    The mean over the week stays that of the fit.
    """
    fitted_mean = load.mean()
    levels = weeks.levels[weeks.number]  # This is each observation's factor for its own week.
    weights = recency(weeks)

    def correction(sizes: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's correction to the current `load`, per unit of `sizes`, and its variance."""
        means = levels * at_times(load, series.days)
        misses = weights * (series.observed - means)
        return _shrunk_ratios(series, misses, weights * levels * sizes, weights**2 * means, groups)

    # First a factor for each day, then an amount for each time of a working day and of a weekend
    # day, and last an amount for each hour of the week. Only the amounts are smoothed, so a day's
    # factor starts and ends at midnight.
    factor, variance = correction(at_times(load, series.days), _DAY)
    variance = variance * load**2
    load = load * (1 + factor)
    for groups in _HALF_HOUR + 48 * _IS_WEEKEND, _HOUR + 24 * _DAY:
        amount, more = correction(np.ones(len(levels)), groups)
        load = (load + _smoothed(amount)).clip(_LEAST_LOAD * load.mean())
        variance = variance + more
    return load * fitted_mean / load.mean(), np.sqrt(variance) / load


class Level(NamedTuple):
    """The variance that the rate's random level adds, measured around each week's own level.

    At a load m, the number present has the variance m + of_groups·m + of_drift·m². The first term
    is the Poisson variance, the second comes from jobs that start in groups, and the third from a
    rate that drifts.
    """

    of_groups: float
    of_drift: float
    shares: np.ndarray
    """For each cell, the share by which the whole variance is above that formula's."""

    @staticmethod
    def of(series: Series, weeks: Weeks, by_the_hour: bool) -> "Level":
        """Estimate the variance from the record. Without `by_the_hour`, only `of_drift` is used."""
        means = weeks.means(series)
        # A Poisson count's variance equals its mean, which the count itself estimates without the
        # bias of a fitted mean. So this estimates the variance beyond Poisson's.
        excess = (series.observed - means) ** 2 - series.observed
        weights = recency(weeks)
        overall = max(weights @ excess / (weights @ means**2), 0)
        if not by_the_hour:
            return Level(0, overall, np.zeros(CELLS))
        # Fit the two coefficients by weighted, non-negative least squares. The standard deviation
        # of `excess` is about the count's variance, so each row is divided by that. The mean load
        # is added to the divisor, so that nearly empty hours do not dominate.
        scale = np.sqrt(weights) / (means + overall * means**2 + means.mean())
        (of_groups, of_drift), _ = nnls(
            np.stack([means, means**2], -1) * scale[:, None], excess * scale
        )
        fitted = of_groups * means + of_drift * means**2
        misses = weights * (excess - fitted)
        sizes = weights * (means + fitted)
        shares, _ = _shrunk_ratios(series, misses, sizes, sizes**2, _HOUR + 24 * _IS_WEEKEND)
        return Level(of_groups, of_drift, _smoothed(shares))

    def squared_cv(self, load: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The squared cv of the random level at these loads, each in its cell of the week."""
        found = self.of_groups / load + self.of_drift
        # `shares` scales the whole variance, whose Poisson part is 1/load in these units.
        return bounded(found + self.shares[cells] * (found + 1 / load))


def bounded(squared_cv: np.ndarray) -> np.ndarray:
    """Clip a squared cv to the range in which a wider level has a higher 99% quantile."""
    return squared_cv.clip(0, _MOST_SQUARED_CV)
