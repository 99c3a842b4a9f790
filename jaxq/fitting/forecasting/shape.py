"""The number present over a week, and its variance hour by hour, where the record shows more of
them than the fitted queue does.

A fitted queue has one daily shape, one service time and one random level for all hours. A real
site may have late weekends, long stays at night, and a rush whose size varies. So the record's
misses are averaged by the time of the week, and each kind of average is shrunk towards 0 as far as
chance explains it. Where the fitted queue is right, it stays as it is.

Source: Efron and Morris, "Stein's estimation rule and its competitors".
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from jaxq.fitting.forecasting.weeks import Series, Weeks

CELLS_A_DAY = 96
"""The load is kept for each quarter of an hour."""
CELLS = 7 * CELLS_A_DAY
_FADING = 0.93
"""The weight of a week beside the next. The last 14 weeks then count most."""
_CLEAR = 3
"""An average that is so many standard errors from 0 is kept in part, whatever the others do."""
_FEWEST_DAYS = 2
"""An average over fewer days has no standard error, and is not used."""
_LEAST_LOAD = 1e-3
"""The least load at any time, as a share of the mean."""
_MOST_SQUARED_CV = 60
"""Not far above this, a wider lognormal level would have a lower 99% quantile."""

_DAY = np.arange(CELLS) // CELLS_A_DAY
_HALF_HOUR = np.arange(CELLS) % CELLS_A_DAY // 2
_HOUR = _HALF_HOUR // 2
_IS_WEEKEND = _DAY >= 5


def cell_of(days: np.ndarray) -> np.ndarray:
    return (days % 7 * CELLS_A_DAY).astype(int).clip(0, CELLS - 1)


def at_times(values: np.ndarray, days: np.ndarray) -> np.ndarray:
    """From values at the start of each cell."""
    return np.interp(days, np.arange(CELLS) / CELLS_A_DAY, values, period=7)


def _shrunk_ratios(
    series: Series, misses: np.ndarray, sizes: np.ndarray, noise: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each cell: Σ misses/Σ sizes over its group, shrunk towards 0, and the variance of that.

    The days of the record are taken as independent. The variance of each miss is expected to be in
    proportion to its `noise`.
    """
    day = (series.days // 1 - series.days[0] // 1).astype(int)
    count = groups.max() + 1
    index = day * count + groups[cell_of(series.days)]
    shape = day[-1] + 1, count
    misses, sizes = (np.bincount(index, x, np.prod(shape)).reshape(shape) for x in (misses, sizes))
    total = sizes.sum(0).clip(1e-300)
    ratios = misses.sum(0) / total
    days = 1 / ((sizes / total) ** 2).sum(0).clip(1e-300)
    known = (np.count_nonzero(sizes, axis=0) >= _FEWEST_DAYS) & (days > 1.2)
    if not known.any():
        return np.zeros(CELLS), np.zeros(CELLS)
    variances = (((misses - ratios * sizes) / total) ** 2).sum(0) * days / (days - 1).clip(0.2)
    # A group that by chance saw no burst also looks steady. So no group's variance is taken to be
    # below what those of all groups make of its noise.
    expected = np.bincount(index % count, noise, count)
    pooled = (known * variances) @ total**2 / (known @ expected).clip(1e-300)
    variances = np.maximum(variances, pooled * expected / total.clip(1e-150) ** 2)
    # Groups count by their size, so that empty hours neither hide a pattern nor make one.
    weights = known * total**2
    common = 1 - weights @ variances / max(weights @ ratios**2, 1e-300)
    # A variance from few days may be small by chance, so more is asked of those.
    own = 1 - _CLEAR**2 * (1 + 4 / (days - 1).clip(0.2)) * variances / (ratios**2).clip(1e-300)
    kept = known * np.maximum(common, own).clip(0)
    return (kept * ratios)[groups], (kept * variances)[groups]


def _smoothed(values: np.ndarray) -> np.ndarray:
    """From a value for each cell to one at each cell's start."""
    return (values + np.roll(values, 1)) / 2


def recency(weeks: Weeks) -> np.ndarray:
    """The weight of each observation."""
    return _FADING ** (weeks.number[-1] - weeks.number)


def weekly_load(series: Series, weeks: Weeks, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fitted `load` of each cell with the record's own shape, and its relative standard error.

    Its mean stays that of the fit.
    """
    fitted_mean = load.mean()
    levels = weeks.levels[weeks.number]
    weights = recency(weeks)

    def correction(sizes: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means = levels * at_times(load, series.days)
        misses = weights * (series.observed - means)
        return _shrunk_ratios(series, misses, weights * levels * sizes, weights**2 * means, groups)

    # First a factor for each day, then an amount for each time of a working day and of a weekend
    # day, and last an amount for each hour of the week.
    factor, variance = correction(at_times(load, series.days), _DAY)
    variance = variance * load**2
    load = load * (1 + factor)
    for groups in _HALF_HOUR + 48 * _IS_WEEKEND, _HOUR + 24 * _DAY:
        amount, more = correction(np.ones(len(levels)), groups)
        load = (load + _smoothed(amount)).clip(_LEAST_LOAD * load.mean())
        variance = variance + more
    return load * fitted_mean / load.mean(), np.sqrt(variance) / load


class Level(NamedTuple):
    """The random level of the rate, as measured around each week's own level.

    Jobs that start in groups add a variance that grows as the load, and a level that drifts adds
    one that grows as its square.
    """

    of_groups: float
    of_drift: float
    shares: np.ndarray
    """For each cell, the share by which its whole variance is above what those two give."""

    @staticmethod
    def of(series: Series, weeks: Weeks, by_the_hour: bool) -> "Level":
        means = weeks.means(series)
        excess = (series.observed - means) ** 2 - series.observed
        weights = recency(weeks)
        overall = max(weights @ excess / (weights @ means**2), 0)
        if not by_the_hour:
            return Level(0, overall, np.zeros(CELLS))
        # The excess varies about as much as the variance is large. The mean load is added to that,
        # so that nearly empty hours do not count most.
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
        """At these loads, each in its cell of the week."""
        found = self.of_groups / load + self.of_drift
        # The Poisson part of the whole variance is 1/load.
        return bounded(found + self.shares[cells] * (found + 1 / load))


def bounded(squared_cv: np.ndarray) -> np.ndarray:
    return squared_cv.clip(0, _MOST_SQUARED_CV)
