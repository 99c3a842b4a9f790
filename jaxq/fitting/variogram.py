"""The service time, from how fast the number present changes.

Let D be the number present less its mean, the load. With Poisson arrivals, the mean of
(D(t + h) - D(t))² is twice the load times P(R <= h), where R is the time that a job which is
present has left. That curve is the variogram. Its first slope gives the rate, and so the mean
service time, and its bend gives the shape. A random level of the rate adds a slower rise.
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
from jaxq.fitting.steps import choose_descent, descend
from jaxq.optimization.descent import Status

FEWEST_SAMPLES = 30
"""Fewer samples say too little of how the count changes."""
_LAGS = 24
"""The variogram is taken at so many lags, spaced geometrically."""
_FEWEST_LAGS = 4
"""One for each of the mean, the shape, and the level's size and memory."""
_REACH = 6
"""The longest lag, in mean service times. Few jobs last longer."""
_NODES = 8
"""Among uneven times, the lengths of one lag are summed up by so many values."""
_BLOCKS = 50
"""The jackknife's. With so many, a normal interval holds nearly as often as Student's."""
_MOST_CHANGE = 0.5
"""Where one step takes the variogram past this share of its top, the samples are too far apart."""
_CELLS = 1024
_CELLS_IN_A_MEAN = 32
"""The level's part is a convolution, on a grid of 1,024 cells that spans 32 mean service times."""
_LEAST_MEMORY = 1
"""In mean service times. A level that changes faster could not be told from shorter jobs."""
_FIRST_MEMORY = 3
"""The search for the level's memory starts at so many mean service times above the least."""
_PRIOR = 3
"""The standard deviation of a weak prior on each coordinate, which stops it from running off."""
_TOLERANCE = 1e-3
"""The relative gradient at which the search ends, far within a standard error of the best."""
_POOR_FIT = 4
"""A mean squared error above this, where 1 is expected, shows that the model is not exact."""
_FIRST_LAGS = 3
"""The mean then comes from so many lags, with no family assumed. More would bend too much."""


class Variogram(NamedTuple):
    """Sums over pairs of samples that lie so many places apart."""

    places: np.ndarray
    lags: np.ndarray
    """For each of the `places`, equally likely values of the time between the two."""
    squares: np.ndarray
    """The squared changes of D, with a row for each block of the record."""
    totals: np.ndarray
    """Both counts of the same pairs."""
    size: int
    excess: float
    """The variance of D over the load, less the 1 of Poisson arrivals."""

    @staticmethod
    def of(
        times: np.ndarray, counts: np.ndarray, load: np.ndarray, stretch: np.ndarray, mean: float
    ) -> "Variogram":
        """`stretch` numbers the stretches between gaps. `mean` is a guess at the service time."""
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
        """The variogram over twice the load."""
        return self.squares.sum(0) / self.totals.sum(0).clip(1e-300)

    @property
    def jackknife(self) -> np.ndarray:
        """A row of errors in `values` for each block. Their squares add up to the variance."""
        squares, totals = (x.sum(0) - x for x in (self.squares, self.totals))
        without = squares / totals.clip(1e-300)
        return (without - without.mean(0)) * np.sqrt(1 - 1 / len(without))

    def mean_of_any_family(self) -> tuple[float, float]:
        """The mean service time from the variogram's slope at 0, and its standard error.

        The shape of the service time, a varying rate and a random level all add terms in h² only.
        So a straight line through the first values, each over its lag h, has 1/mean at h = 0.
        """
        lags = self.lags[:_FIRST_LAGS].mean(1)
        weights = np.linalg.pinv(np.vander(lags, 2))[1] / lags
        slope = weights @ self.values[:_FIRST_LAGS]
        return 1 / slope, np.linalg.norm(self.jackknife[:, :_FIRST_LAGS] @ weights) / slope**2

    @property
    def rough_mean(self) -> float:
        """The mean service time, were it exponential, from the first lag alone."""
        return float(self.lags[0].mean() / -np.log1p(-np.clip(self.values[0], 1e-9, _MOST_CHANGE)))

    @property
    def shows_service(self) -> bool:
        """Whether the count moves at all, and stays near its value from one sample to the next."""
        return bool(0 < self.values[0] < _MOST_CHANGE * min(1, 1 + self.excess))

    @property
    def whitening(self) -> np.ndarray:
        """A matrix that makes the errors of `values` nearly independent, and of variance 1.

        The count's changes are nearly independent, and so are their sample covariances. Those are
        the first slope of the variogram and the differences of its later slopes.
        """
        size = len(self.places)
        differences = np.eye(size) - np.eye(size, k=-1)
        widths = np.diff(self.places, prepend=0)
        covariances = differences @ (differences / widths[:, None])
        lags_spanned = np.maximum((widths[1:] + widths[:-1]) / 3, 1)
        variances = np.append(2, 4 * lags_spanned) * self.values[0] ** 2 / self.size
        return covariances / np.sqrt(variances)[:, None]


class _Start(NamedTuple):
    service: Distribution
    mean: Numeric
    excess: Numeric
    """About the level's part of the variogram's top, or 0 for no level."""
    lags: Numeric


def _rise_of_the_level(ages: Array, memory: Array, lags: Array, cell: Array) -> Array:
    """The variogram of the level's part of the count, from 0 to 1.

    That part is the level averaged over the ages of the jobs present, so its covariance at the lag
    h is E exp(-|h + X - Y|/memory), for two independent ages X and Y. `ages` are in proportion to
    their probabilities in cells of this width.
    """
    distances = cell * np.abs(np.fft.fftfreq(4 * _CELLS, 1 / (4 * _CELLS)))
    spectrum = jnp.fft.rfft(ages / ages.sum(), 4 * _CELLS)
    power = spectrum.real**2 + spectrum.imag**2
    lost = jnp.fft.irfft(power * jnp.fft.rfft(-jnp.expm1(-distances / memory)))[: _CELLS + 1]
    # The rise begins as the square of the lag, so its root is the better to interpolate.
    root = jnp.sqrt(((lost[1:] - lost[0]) / (1 - lost[0])).clip(1e-30))
    return jnp.interp(lags / cell, np.arange(_CELLS + 1), jnp.append(0, root)) ** 2


def _curve(coordinates: Coordinates, u: Array, start: _Start) -> tuple:
    """The model's variogram, the service time and its mean, and the derivatives of all in u."""

    def curve(u: Array) -> tuple[Array, Distribution, Array]:
        service = coordinates.decode(u, start.service, start.mean, jnp.ones(()))
        mean = service._mean()
        lags = start.lags.ravel()
        memory = start.mean * (_LEAST_MEMORY + _FIRST_MEMORY * jnp.exp(u[-1]))
        cell = start.mean / _CELLS_IN_A_MEAN
        left = service._stop_loss(jnp.append(lags, cell * np.arange(_CELLS + 1))) / mean
        level = _rise_of_the_level(-jnp.diff(left[len(lags) :]), memory, lags, cell)
        values = 1 - left[: len(lags)] + start.excess * jnp.exp(u[-2]) * level
        values = jnp.where(is_valid(service), values, jnp.nan)
        return values.reshape(start.lags.shape).mean(-1), service, mean

    return with_derivatives(curve, u)


class _Misfit:
    """Half the sum of the squared, whitened errors of the variogram, for `descend`."""

    def __init__(self, variogram: Variogram, coordinates: Coordinates, start: _Start) -> None:
        self.coordinates = coordinates
        self._variogram = variogram
        self._whitening = variogram.whitening
        self._start = stack([start])

    def curve(self, u: np.ndarray) -> tuple:
        return pick(for_each_set(_curve, (self.coordinates,), u[None], self._start), 0)

    def residuals(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors, with the prior's at the end, and their derivatives in u."""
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
    coordinates: Coordinates
    service: Distribution
    stderr: Distribution
    """The standard error of each parameter, in its place."""
    mean_stderr: float
    log_likelihood: float
    converged: bool


def estimate_service(variogram: Variogram, settings: Settings, has_level: bool) -> ServiceEstimate:
    """The member of the family whose variogram is nearest, with the jackknife's errors.

    A family that fits poorly would misjudge how many jobs are too short to be sampled. It then
    gives only the shape, and the mean comes from the first lags alone.
    """
    nearest = _nearest(variogram, settings, has_level)
    fits_poorly = -2 * nearest.log_likelihood > _POOR_FIT * len(variogram.places)
    if not fits_poorly or Block("mean", Kind.SCALE, (0,)) not in nearest.coordinates.blocks:
        return nearest
    mean, error = variogram.mean_of_any_family()
    if not 0 < error < mean / 2:
        return nearest
    return nearest._replace(
        service=with_parameters(nearest.service, {"mean": mean}),
        stderr=with_parameters(nearest.stderr, {"mean": error}),
        mean_stderr=error,
    )


def _nearest(variogram: Variogram, settings: Settings, has_level: bool) -> ServiceEstimate:
    mean = variogram.rough_mean
    first = initial_values.usual_starts(settings.family, mean, mean / 2, 1 / mean, False)[0]
    service = initial_values.with_fixed(first, settings.fixed)
    coordinates = Coordinates.of(service, settings.fixed, ("rate_cv", "rate_memory"), rounded=True)
    # One shape of the lags lets every record share a compiled program.
    lags = np.pad(variogram.lags, ((0, _LAGS - len(variogram.lags)), (0, 0)), "edge")
    excess = np.float64(max(variogram.excess, 0) * has_level)
    misfit = _Misfit(variogram, coordinates, _Start(service, np.float64(mean), excess, lags))
    size = len(coordinates.kinds)
    descent = choose_descent(settings.optimizer, coordinates, _TOLERANCE)
    held = (np.arange(size) >= coordinates.of_service) & (excess == 0)
    held |= np.asarray(descent.held(jnp.zeros(size))) if descent.optimizer else False
    unbounded = np.full((2, 1, size), np.inf) * np.reshape([-1, 1], (2, 1, 1))
    (u,), (status,) = descend(misfit, descent, unbounded, held[None], np.zeros((1, size)))

    # Without a block, the estimate would move by one step of Gauss and Newton.
    errors, slopes = misfit.residuals(u)
    inverse = np.linalg.pinv(np.nan_to_num(slopes * ~held))
    moves = inverse[:, :-size] @ variogram.whitening @ variogram.jackknife.T
    (_, service, _), (_, of_service, of_mean) = misfit.curve(u)
    stderr, mean_stderr = jax.tree.map(
        lambda slopes: np.linalg.norm(slopes @ moves, axis=-1), (of_service, of_mean)
    )
    # A search that stalls has converged too, if nothing is left to gain.
    left_to_gain = np.sum((slopes @ (inverse @ errors)) ** 2) / 2
    converged = bool(status == Status.CONVERGED or left_to_gain < 0.05)
    return ServiceEstimate(
        coordinates, service, stderr, mean_stderr, -errors @ errors / 2, converged
    )
