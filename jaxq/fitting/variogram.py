"""Estimate the service distribution from how fast the number of jobs present changes.

Let D be the number present minus its mean, the load. With Poisson arrivals, the mean of (D(t + h) -
D(t))² is twice the load times P(R <= h), where R is the remaining service time of a job that is
present. That function of the lag h is the variogram. Its slope at 0 gives the arrival rate, and so
the mean service time. Its curvature gives the shape of the distribution. A random level of the rate
adds a second, slower rise.

`Variogram` measures the curve from samples, and `estimate_service` fits a family to it by weighted
least squares.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric, is_valid
from jaxq.distributions import Distribution
from jaxq.fitting import initial_values
from jaxq.fitting.coordinates import Block, Coordinates, Kind, with_parameters
from jaxq.fitting.likelihoods.base import for_each_set, pick, stack
from jaxq.fitting.likelihoods.exact import with_derivatives
from jaxq.fitting.problem import Settings
from jaxq.fitting.progress import count_step
from jaxq.fitting.search import NEGLIGIBLE_GAIN
from jaxq.fitting.steps import choose_descent, descend
from jaxq.optimization.descent import Status

FEWEST_SAMPLES = 30
"""The fewest samples from which a variogram is measured. Fewer say too little about changes."""
_LAGS = 24
"""The most lags at which the variogram is measured. They are spaced geometrically."""
_FEWEST_LAGS = 4
"""The longest lag is at least this many steps, if the record is long enough.

That gives one lag for each of the mean, the shape, and the random level's size and memory.
"""
_REACH = 6
"""The longest lag, in mean service times. Few jobs last longer."""
_NODES = 8
"""The number of values that represent the time between two samples a given number of places apart.

That time varies if the samples are unevenly spaced, and the model is averaged over these values.
"""
_BLOCKS = 50
"""The most blocks in the jackknife.

With this many, a normal confidence interval covers nearly as often as one from Student's t.
"""
_MOST_CHANGE = 0.5
"""If the variogram passes this share of its plateau in one step, the samples are too far apart."""
_CELLS = 1024
"""The number of cells in the grid on which the random level's part of the variogram is computed."""
_CELLS_IN_A_MEAN = 32
"""The cells in one mean service time, so the grid spans 32 means.

More cells in a mean would resolve short jobs better, and cut off long ones sooner.
"""
_LEAST_MEMORY = 1
"""The shortest memory of the random level, in mean service times.

A level that changed faster could not be told apart from shorter jobs.
"""
_FIRST_MEMORY = 3
"""The search starts with a memory this many mean service times above `_LEAST_MEMORY`."""
_PRIOR = 3
"""The standard deviation of a weak normal prior on each coordinate, which stops it diverging."""
_TOLERANCE = 1e-3
"""The relative gradient at which the search ends, well within a standard error of the optimum."""
_POOR_FIT = 4
"""A family fits poorly if its mean squared whitened error exceeds this. A true model gives 1."""
_FIRST_LAGS = 3
"""The number of lags that give the mean when no family is assumed.

The estimate fits a straight line, and over more lags the curve would bend too much.
"""


class Variogram(NamedTuple):
    """The measured variogram, kept as sums over pairs of samples, with one column for each lag."""

    places: np.ndarray
    """For each lag, how many places apart in the record the two samples of a pair are."""
    lags: np.ndarray
    """For each of the `places`, `_NODES` equally likely values of the time between the samples."""
    squares: np.ndarray
    """The sum of the squared changes in D, with a row for each block of the jackknife."""
    totals: np.ndarray
    """The sum of both counts over the same pairs. It estimates twice the load for each pair."""
    size: int
    """The number of samples."""
    excess: float
    """The variance of D divided by the load, minus 1. It is about 0 for Poisson arrivals."""

    @staticmethod
    def of(
        times: np.ndarray, counts: np.ndarray, load: np.ndarray, stretch: np.ndarray, mean: float
    ) -> "Variogram":
        """Measure the variogram of `counts` around their expected values, `load`.

        `stretch` gives each sample the index of its unbroken stretch of the record, and no pair
        spans two stretches. `mean` is a guess at the mean service time, which sets the longest lag.
        """
        step = np.diff(times)[np.diff(stretch) == 0].mean()
        longest = np.clip(_REACH * mean / step, _FEWEST_LAGS, len(times) // 4)
        places = np.unique(np.geomspace(1, longest, _LAGS).round().astype(int))
        residuals = counts - load
        blocks = np.arange(len(times)) * min(_BLOCKS, len(times) // 4) // len(times)
        rows = []
        for apart in places:
            first = np.flatnonzero(stretch[apart:] == stretch[:-apart])
            if len(first) < _NODES:
                break
            lags = np.sort(times[first + apart] - times[first])
            change = residuals[first + apart] - residuals[first]
            both = counts[first + apart] + counts[first]
            sums = (np.bincount(blocks[first], x, blocks[-1] + 1) for x in (change**2, both))
            rows.append(([x.mean() for x in np.array_split(lags, _NODES)], *sums))
        lags, squares, totals = map(np.array, zip(*rows))
        excess = residuals @ residuals / counts.sum() - 1
        return Variogram(places[: len(rows)], lags, squares.T, totals.T, len(times), excess)

    @property
    def values(self) -> np.ndarray:
        """The variogram divided by twice the load. For Poisson arrivals it estimates P(R <= h)."""
        return self.squares.sum(0) / self.totals.sum(0).clip(1e-300)

    @property
    def jackknife(self) -> np.ndarray:
        """How far `values` moves when each block is left out, with a row for each block.

        The rows are scaled so that their squares add up to the variance of `values`.
        """
        squares, totals = (x.sum(0) - x for x in (self.squares, self.totals))
        without = squares / totals.clip(1e-300)
        return (without - without.mean(0)) * np.sqrt(1 - 1 / len(without))

    def mean_of_any_family(self) -> tuple[float, float]:
        """The mean service time from the variogram's slope at 0, and its standard error.

        Near 0 the variogram is h/mean. The shape of the service distribution, a varying rate and a
        random level only add terms of order h². So a straight line fitted to `values`/h at the
        first few lags has the intercept 1/mean.
        """
        lags = self.lags[:_FIRST_LAGS].mean(1)
        # The least-squares intercept is a weighted sum of the values, with these weights.
        weights = np.linalg.pinv(np.vander(lags, 2))[1] / lags
        slope = weights @ self.values[:_FIRST_LAGS]
        return 1 / slope, np.linalg.norm(self.jackknife[:, :_FIRST_LAGS] @ weights) / slope**2

    @property
    def rough_mean(self) -> float:
        """The mean service time from the first lag alone, assuming an exponential distribution.

        The variogram is then 1 - exp(-h/mean). The clip keeps the result finite and positive.
        """
        return float(self.lags[0].mean() / -np.log1p(-np.clip(self.values[0], 1e-9, _MOST_CHANGE)))

    @property
    def shows_service(self) -> bool:
        """Whether the samples can show the service time.

        The count must change, but still be strongly correlated from one sample to the next.
        """
        return bool(0 < self.values[0] < _MOST_CHANGE * min(1, 1 + self.excess))

    @property
    def whitening(self) -> np.ndarray:
        """A matrix that makes the errors of `values` nearly independent, and of variance 1.

        The errors at different lags are strongly correlated. But successive changes in the count
        are nearly independent, and so are their sample autocovariances. The matrix converts to
        those: they are the variogram's first slope, and the differences between its successive
        slopes.
        """
        size = len(self.places)
        differences = np.eye(size) - np.eye(size, k=-1)
        widths = np.diff(self.places, prepend=0)
        covariances = differences @ (differences / widths[:, None])
        # For n independent normal changes, the first slope v has the variance 2v²/n, and a second
        # difference has 4v²/n. A difference of slopes across wider intervals is a triangular sum of
        # second differences, whose squared weights add up to about `lags_spanned`.
        lags_spanned = np.maximum((widths[1:] + widths[:-1]) / 3, 1)
        variances = np.append(2, 4 * lags_spanned) * self.values[0] ** 2 / self.size
        return covariances / np.sqrt(variances)[:, None]


class _Start(NamedTuple):
    """The initial values of the search, and the lags at which the model is evaluated."""

    service: Distribution
    mean: Numeric
    excess: Numeric
    """A guess at how much the random level adds to the variogram's plateau, or 0 for no level."""
    lags: Numeric


def _level_variogram(ages: Array, memory: Array, lags: Array, cell: Array) -> Array:
    """The variogram of the random level's part of the count, scaled to rise from 0 to 1.

    That part is the level averaged over the ages of the jobs present. So its covariance at the lag
    h is proportional to E exp(-|h + X - Y|/memory), for two independent ages X and Y. `ages` is
    proportional to the probability of an age in each cell of width `cell`.
    """
    # The expectation is a convolution, done by FFT on a grid padded to limit wrap-around. `power`
    # is the transform of the distribution of X - Y, and `lost` is 1 minus the expectation at each
    # lag.
    distances = cell * np.abs(np.fft.fftfreq(4 * _CELLS, 1 / (4 * _CELLS)))
    spectrum = jnp.fft.rfft(ages / ages.sum(), 4 * _CELLS)
    power = spectrum.real**2 + spectrum.imag**2
    lost = jnp.fft.irfft(power * jnp.fft.rfft(-jnp.expm1(-distances / memory)))[: _CELLS + 1]
    # Near 0 the variogram grows as the square of the lag, so its square root interpolates better.
    root = jnp.sqrt(((lost[1:] - lost[0]) / (1 - lost[0])).clip(1e-30))
    return jnp.interp(lags / cell, np.arange(_CELLS + 1), jnp.append(0, root)) ** 2


def _curve(coordinates: Coordinates, u: Array, start: _Start) -> tuple:
    """The model's variogram, service distribution and mean at `u`, and their derivatives in `u`.

    The last two coordinates are the logarithmic steps in the random level's size and memory.
    """

    def curve(u: Array) -> tuple[Array, Distribution, Array]:
        service = coordinates.decode(u, start.service, start.mean, jnp.ones(()))
        mean = service._mean()
        lags = start.lags.ravel()
        memory = start.mean * (_LEAST_MEMORY + _FIRST_MEMORY * jnp.exp(u[-1]))
        cell = start.mean / _CELLS_IN_A_MEAN
        # P(R > t) = E(S - t)⁺/mean, at the lags and then at the edges of the cells. The age of a
        # job that is present has the same distribution as R.
        left = service._stop_loss(jnp.append(lags, cell * np.arange(_CELLS + 1))) / mean
        level = _level_variogram(-jnp.diff(left[len(lags) :]), memory, lags, cell)
        values = 1 - left[: len(lags)] + start.excess * jnp.exp(u[-2]) * level
        values = jnp.where(is_valid(service), values, jnp.nan)
        return values.reshape(start.lags.shape).mean(-1), service, mean

    return with_derivatives(curve, u)


class _Misfit:
    """The `Objective` of the search: half the sum of the squared, whitened errors of the model."""

    def __init__(self, variogram: Variogram, coordinates: Coordinates, start: _Start) -> None:
        self.coordinates = coordinates
        self._variogram = variogram
        self._whitening = variogram.whitening
        self._start = stack([start])

    def curve(self, u: np.ndarray) -> tuple:
        return pick(for_each_set(_curve, (self.coordinates,), u[None], self._start), 0)

    def residuals(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whitened errors, followed by the prior's terms, and their Jacobian in `u`."""
        count_step()
        (values, *_), (slopes, *_) = self.curve(u)
        size = len(self._whitening)
        errors = self._whitening @ (values[:size] - self._variogram.values)
        slopes = np.vstack([self._whitening @ slopes[:size], np.eye(len(u)) / _PRIOR])
        return np.append(errors, u / _PRIOR), slopes

    def __call__(self, u: np.ndarray, wanted: Numeric = True) -> tuple[np.ndarray, np.ndarray]:
        errors, slopes = self.residuals(u[0])
        # The 1 keeps the search's relative tolerance within reach where the fit is nearly exact.
        return np.array([1 + errors @ errors / 2]), (errors @ slopes)[None]


class ServiceEstimate(NamedTuple):
    """A service distribution that was fitted to a variogram, or given by the user."""

    coordinates: Coordinates
    service: Distribution
    stderr: Distribution
    """A pytree like `service`, with each parameter replaced by its standard error."""
    mean_stderr: float
    log_likelihood: float
    converged: bool


def estimate_service(variogram: Variogram, settings: Settings, has_level: bool) -> ServiceEstimate:
    """Fit the family to the variogram, with standard errors from the jackknife.

    A family that fits poorly would misjudge how many jobs are too short to be sampled. In that case
    it supplies only the shape, and the mean comes from the first lags alone.
    """
    nearest = _least_squares(variogram, settings, has_level)
    fits_poorly = -2 * nearest.log_likelihood > _POOR_FIT * len(variogram.places)
    if not fits_poorly or Block("mean", Kind.SCALE, (0,)) not in nearest.coordinates.blocks:
        return nearest
    mean, error = variogram.mean_of_any_family()
    # Keep the family's mean if the other estimate is negative, or too noisy to be of use.
    if not 0 < error < mean / 2:
        return nearest
    return nearest._replace(
        service=with_parameters(nearest.service, {"mean": mean}),
        stderr=with_parameters(nearest.stderr, {"mean": error}),
        mean_stderr=error,
    )


def _least_squares(variogram: Variogram, settings: Settings, has_level: bool) -> ServiceEstimate:
    """The member of the family that minimises `_Misfit`, with a random level if `has_level`."""
    mean = variogram.rough_mean
    first = initial_values.usual_starts(settings.family, mean, mean / 2, 1 / mean, False)[0]
    service = initial_values.with_fixed(first, settings.fixed)
    coordinates = Coordinates.of(service, settings.fixed, ("rate_cv", "rate_memory"), rounded=True)
    # Pad the lags to a fixed shape, so that every record shares one compiled program.
    lags = np.pad(variogram.lags, ((0, _LAGS - len(variogram.lags)), (0, 0)), "edge")
    excess = np.float64(max(variogram.excess, 0) * has_level)
    misfit = _Misfit(variogram, coordinates, _Start(service, np.float64(mean), excess, lags))
    size = len(coordinates.kinds)
    descent = choose_descent(settings.optimizer, coordinates, _TOLERANCE)
    held = (np.arange(size) >= coordinates.of_service) & (excess == 0)
    held |= np.asarray(descent.held(jnp.zeros(size))) if descent.optimizer else False
    unbounded = np.full((2, 1, size), np.inf) * np.reshape([-1, 1], (2, 1, 1))
    (u,), (status,) = descend(misfit, descent, unbounded, held[None], np.zeros((1, size)))

    # The jackknife does not search again. It takes one Gauss-Newton step for each block that is
    # left out, and the columns of `moves` are those steps in `u`.
    errors, slopes = misfit.residuals(u)
    inverse = np.linalg.pinv(np.nan_to_num(slopes * ~held))
    moves = inverse[:, :-size] @ variogram.whitening @ variogram.jackknife.T
    (_, service, _), (_, of_service, of_mean) = misfit.curve(u)
    stderr, mean_stderr = jax.tree.map(
        lambda slopes: np.linalg.norm(slopes @ moves, axis=-1), (of_service, of_mean)
    )
    # A search that stalls has converged too, if a Gauss-Newton step would gain almost nothing.
    left_to_gain = np.sum((slopes @ (inverse @ errors)) ** 2) / 2
    converged = bool(status == Status.CONVERGED or left_to_gain < NEGLIGIBLE_GAIN)
    return ServiceEstimate(
        coordinates, service, stderr, mean_stderr, -errors @ errors / 2, converged
    )
