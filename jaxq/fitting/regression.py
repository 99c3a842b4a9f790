"""Fit a periodic rate to counts, by Poisson regression in NumPy.

The rate is a level for each day times a daily shape, whose logarithm is a sum of harmonics. The
counts are either of the arrivals themselves, or of the jobs present, whose mean is the rate
convolved with a kernel. The estimates stay consistent even if the counts are far from independent
and Poisson. So the standard errors assume neither: they come from the variation between blocks of
the record, by the sandwich formula.
"""

from typing import NamedTuple

import numpy as np

from jaxq.core import unchecked
from jaxq.distributions.rates import HarmonicRate, Rate, WeeklyRate
from jaxq.fitting import periodic
from jaxq.fitting.data import Sample, time_before
from jaxq.fitting.periodic import BINS_A_DAY, PRIOR_COUNT, RIDGE, Periodicity

_MOST_STEPS = 100
"""A bound on the iterations, in case the steps never become short."""
_SHORTEST_STEP = 1e-3
"""The search ends with a step this short, which leaves an error of about its square."""
_MOST_CELLS = 500_000
"""A longer log of jobs is counted in wider cells, to bound the memory."""


class Tally(NamedTuple):
    """Counts at some times. The mean of each is its exposure times the smoothed rate then."""

    times: np.ndarray
    counts: np.ndarray
    exposure: np.ndarray

    @staticmethod
    def of_jobs(sample: Sample, width: float) -> "Tally":
        """Count the starts of jobs in cells of about this width.

        The exposure of a cell is the time in it that the log covers.
        """
        watched, arrived, _ = sample.watch(jobs=True)
        first, last = watched[0, 0], watched[-1, 1]
        width *= np.ceil((last - first) / width / _MOST_CELLS) or 1
        edges = width * np.arange(first // width, last // width + 2)
        counts = np.diff(np.searchsorted(arrived, edges)).astype(float)
        exposure = np.diff(time_before(watched, edges))
        seen = exposure > 0
        return Tally(edges[:-1][seen] + width / 2, counts[seen], exposure[seen])

    def by_bin(self, cycle: Periodicity) -> tuple[np.ndarray, np.ndarray]:
        """The total count and exposure in each narrow bin of the period."""
        bins = cycle.bin_of(self.times)
        counts = np.bincount(bins, self.counts, cycle.bins)
        return counts, np.bincount(bins, self.exposure, cycle.bins)


class Regression(NamedTuple):
    """A periodic rate, and the mean counts that it implies."""

    cycle: Periodicity
    coefficients: np.ndarray
    """The logarithm of each day's level, then the cosines, then the sines."""
    rate: np.ndarray
    """The rate in each bin of the period."""
    smoothed: np.ndarray
    """The mean count in each bin, for an exposure of 1."""
    gradient: np.ndarray
    """The Jacobian of log(`smoothed`) in the coefficients, with a row for each bin."""

    @staticmethod
    def at(cycle: Periodicity, coefficients: np.ndarray, kernel: np.ndarray | None) -> "Regression":
        """The model with these coefficients. `kernel` is as for `regress`."""
        design = _design(cycle)
        rate = np.exp(design @ coefficients)
        if kernel is None:
            return Regression(cycle, coefficients, rate, rate, design)
        # Convolve the rate's derivative in each coefficient with the kernel, around the period.
        spectra = np.fft.rfft(rate * design.T) * np.fft.rfft(kernel)
        slopes = np.fft.irfft(spectra, cycle.bins).T
        # The derivatives in the days' levels add up to the smoothed rate itself. The clip stops the
        # FFT's rounding error from taking a nearly empty hour below 0.
        smoothed = slopes[:, : cycle.days].sum(1).clip(1e-12 * rate.mean() * kernel.sum())
        return Regression(cycle, coefficients, rate, smoothed, slopes / smoothed[:, None])

    def expected(self, tally: Tally) -> np.ndarray:
        """The mean of each count in `tally`."""
        return tally.exposure * self.smoothed[self.cycle.bin_of(tally.times)]

    def log_likelihood(self, counts: np.ndarray, exposure: np.ndarray) -> float:
        """The Poisson log-likelihood of the totals in each bin, up to a constant."""
        return float(counts @ np.log(self.smoothed) - exposure @ self.smoothed)

    def information(self, exposure: np.ndarray) -> np.ndarray:
        """The Fisher information for the total exposure in each bin, plus a small ridge."""
        weighted = self.gradient.T * (exposure * self.smoothed)
        return weighted @ self.gradient + RIDGE * np.eye(len(self.coefficients))

    def block_scores(self, tally: Tally, blocks: np.ndarray) -> np.ndarray:
        """The gradient of each block's log-likelihood, with a row for each block.

        `blocks` holds the index of the block of each count.
        """
        residuals = tally.counts - self.expected(tally)
        bins = self.cycle.bin_of(tally.times)
        return np.stack([np.bincount(blocks, residuals * x[bins]) for x in self.gradient.T], -1)

    def as_rate(self, size: int) -> Rate:
        """The rate as a `Rate` with `size` harmonics. Those that were not fitted are 0."""
        days = self.cycle.days
        levels = np.exp(self.coefficients[:days])
        terms = self.coefficients[days:].reshape(2, -1)
        cosines, sines = np.pad(terms, ((0, 0), (0, size - terms.shape[1])))
        day = np.float64(self.cycle.period / days)
        rate = unchecked(
            HarmonicRate, level=levels.mean(), cosines=cosines, sines=sines, period=day
        )
        if days == 1:
            return rate
        return unchecked(WeeklyRate, daily=rate, factors=levels / levels.mean())


def _design(cycle: Periodicity) -> np.ndarray:
    """The design matrix, with a row for each bin: an indicator of each day, then the harmonics."""
    days = np.eye(cycle.days).repeat(BINS_A_DAY, 0)
    return np.hstack([days, np.tile(periodic.waves(cycle.harmonics or 0), (cycle.days, 1))])


def regress(
    counts: np.ndarray, exposure: np.ndarray, cycle: Periodicity, kernel: np.ndarray | None = None
) -> Regression:
    """Fit the rate to the total counts and exposures in each bin, by Fisher scoring.

    `kernel[k]` is what a rate of 1 in one bin adds to the mean count k bins later. It is None if
    the arrivals themselves are counted. Weak priors (`PRIOR_COUNT` and `RIDGE`) keep the
    coefficients finite when some days or hours have no counts.
    """
    days = cycle.days
    mean_rate = counts.sum() / exposure.sum() / (1 if kernel is None else kernel.sum())
    is_level = np.arange(days + 2 * (cycle.harmonics or 0)) < days

    def log_posterior(model: Regression) -> float:
        levels, terms = np.split(model.coefficients, [days])
        prior = PRIOR_COUNT * (levels - np.exp(levels) / mean_rate).sum()
        return model.log_likelihood(counts, exposure) + prior - RIDGE * terms @ terms / 2

    model = Regression.at(cycle, is_level * np.log(mean_rate), kernel)
    for _ in range(_MOST_STEPS):
        prior_mean = is_level * PRIOR_COUNT * np.exp(is_level * model.coefficients) / mean_rate
        prior_score = np.where(is_level, PRIOR_COUNT - prior_mean, -RIDGE * model.coefficients)
        score = (counts - exposure * model.smoothed) @ model.gradient + prior_score
        step = np.linalg.solve(model.information(exposure) + np.diag(prior_mean), score)
        # Move no coefficient by more than 1, and then halve the step until it is no worse.
        step /= max(np.abs(step).max(), 1)
        trial = Regression.at(cycle, model.coefficients + step, kernel)
        while log_posterior(trial) < log_posterior(model) and np.abs(step).max() > _SHORTEST_STEP:
            step /= 2
            trial = Regression.at(cycle, model.coefficients + step, kernel)
        model = trial
        if np.abs(step).max() <= _SHORTEST_STEP:
            break
    return model


def regress_tally(tally: Tally, cycle: Periodicity, kernel: np.ndarray | None = None) -> Regression:
    """Like `regress`, for a `Tally`. Hours that were never observed are tied to the mean rate."""
    counts, exposure = periodic.with_unseen_hours_filled(*tally.by_bin(cycle))
    return regress(counts, exposure, cycle, kernel)


def standard_errors(model: Regression, tally: Tally, blocks: np.ndarray) -> dict[str, np.ndarray]:
    """The sandwich standard errors of the rate's parameters, by name.

    The key "arrival_rate" is for the mean rate, and "in_bins" for the rate in each bin. `blocks`
    holds the index of each count's block. The blocks must be long enough to be nearly independent.
    """
    cycle = model.cycle
    scores = model.block_scores(tally, blocks)
    scores -= scores.mean(0)
    exposure = periodic.with_unseen_hours_filled(*tally.by_bin(cycle))[1]
    # Each fitted level uses up about one degree of freedom. A column of `moves` is one block's
    # influence on the coefficients, so their covariance is `moves @ moves.T`.
    freedom = max(len(scores) - cycle.days, len(scores) / 2)
    moves = np.linalg.solve(model.information(exposure), scores.T) * np.sqrt(len(scores) / freedom)

    def error(derivatives: np.ndarray) -> np.ndarray:
        return np.linalg.norm(derivatives @ moves, axis=-1)

    # The rest is the delta method. Each `of_` array holds derivatives in the coefficients.
    slopes = model.rate[:, None] * _design(cycle)
    levels = np.exp(model.coefficients[: cycle.days])
    of_days, of_terms = np.split(np.eye(len(moves)), [cycle.days])
    of_level = levels @ of_days / cycle.days
    cosines, sines = error(of_terms).reshape(2, -1) if len(of_terms) else np.zeros((2, 1))
    factors = (levels / levels.mean())[:, None] * (of_days - of_level / levels.mean())
    return {
        "arrival_rate": error(slopes.mean(0)),
        "level": error(of_level),
        "cosines": cosines,
        "sines": sines,
        "factors": error(factors),
        "in_bins": error(slopes),
    }
