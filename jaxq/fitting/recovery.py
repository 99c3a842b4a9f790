"""Recover the service distribution from the busy period of M/G/∞, with no family assumed.

Let H be the busy period's tail, and λ the arrival rate. Solve c = λH - λH * c, where * is
convolution. Then p(t) = 1 - ∫₀ᵗ c is the probability that a system which starts empty is empty at
t, and the service tail is c/(λp). For a `Distribution` the equation is solved by Laplace inversion,
and for a sample it is solved on a grid.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Model, Numeric, own_rules, parameter, part, ranges
from jaxq.distributions import Distribution, Empirical
from jaxq.engine import over_batch
from jaxq.fitting.data import Sample
from jaxq.numerics import fourier
from jaxq.numerics.fourier import Band
from jaxq.queues.computed import tail_with_error
from jaxq.solvers.inversion import bands

_MAX_LEVEL = 8
"""The largest Fourier series that the inversion may use, in blocks of 128 terms."""
_GRID = 2048
"""The number of cells in the grid for a sample. The cost grows as the square of this."""


class RecoveredService(Model):
    """The service tail that would give M/G/∞ the busy period `distribution`.

    It is a valid tail only if `is_busy_period` is true. It is not clipped, so it may be negative.

    Examples:
        >>> busy = jq.Exponential(mean=1.0)
        >>> isinstance(jq.recover_service(busy, 1.0), jq.RecoveredService)
        True
    """

    distribution: Distribution = part(Distribution)
    arrival_rate: Numeric = parameter()

    @property
    @own_rules()
    def mean(self) -> Array:
        """The mean service time that the busy period implies."""
        return jnp.log1p(self.arrival_rate * self.distribution.mean) / self.arrival_rate

    def sf(self, t: Numeric) -> Array:
        """The recovered P(S > t)."""
        return over_batch(_tail, self, wide=True, t=t)[0]

    def cdf(self, t: Numeric) -> Array:
        """The recovered P(S <= t)."""
        return 1 - self.sf(t)

    def error_estimate(self, t: Numeric) -> Array:
        """The estimated absolute error of `sf(t)`, which grows as exp(load)."""
        return over_batch(_tail, self, wide=True, t=t)[1]

    @property
    @own_rules()
    def violation(self) -> Array:
        """How far the tail rises or goes below 0, beyond its error, on a grid of 400 times."""
        # The times run from 0.001 to 200 mean service times. Only a violation of more than four
        # times the estimated error counts.
        grid = np.geomspace(1e-3, 200, 400).reshape(-1, *(1,) * len(self.batch_shape))
        sf, error = over_batch(_tail, self, wide=True, t=self.mean * grid)
        least = sf - 4 * error
        most = sf + 4 * error
        rise = least - lax.cummin(most, 0)
        return jnp.maximum(jnp.maximum(rise, -most).max(0), 0)

    @property
    def is_busy_period(self) -> Array:
        """False if the distribution cannot be a busy period at this rate. True is not a proof."""
        return self.violation <= 1e-8


def _tail(model: RecoveredService, t: Array) -> tuple[Array, Array]:
    """The recovered service tail at the times `t`, and its estimated absolute error.

    The tail is c/(λp) = (H - H * c)/(1 - ∫c). The transform of c is λĤ/(1 + λĤ).
    """
    dist = model.distribution
    rate = model.arrival_rate
    unit = lax.stop_gradient(jnp.log1p(rate * dist._mean()) / rate)

    def expand(band: Band) -> bands.Series:
        def coefficients(block: Array) -> Array:
            z = band.arguments(shift, block)
            tail = (1 - dist._lst(z / band.top)) / z
            density = 1 - 1 / (1 + rate * band.top * tail)
            # These are the transforms of -H * c and -∫c. H itself is not inverted here, as it jumps
            # at any atoms. It is evaluated directly and added afterwards.
            return jnp.stack([-tail * density, -density / z])

        shift = jnp.array(fourier.DAMPING)
        return bands.Series(coefficients, shift, direct=1.0)

    # The inversion needs positive, finite times. The results at the others are set below.
    inside = jnp.where((t > 1e-30 * unit) & (t < jnp.inf), t, 1e-30 * unit)
    found = bands.invert(inside, unit, expand, (4e-10, 5e-10), _MAX_LEVEL)
    scale = jnp.exp(found.exponent)
    minus_convolution, minus_integral, *errors = (x * scale for x in (*found.values, *found.errors))
    own, own_error = tail_with_error(dist, inside)
    sf = (own + minus_convolution) / (1 + minus_integral)
    error = (2 * sum(errors) + own_error + 1e-11) / jnp.abs(1 + minus_integral)
    sf = jnp.where(t < 0, 1, jnp.where(t == jnp.inf, 0, jnp.where(jnp.isnan(t), jnp.nan, sf)))
    return sf, lax.stop_gradient(error)


def recover_service(
    distribution: Distribution | Numeric, arrival_rate: Numeric, *, censored: Numeric = None
) -> RecoveredService | Empirical:
    """The service distribution behind an M/G/∞ busy period at this arrival rate.

    For a `Distribution`, the result has the exact tail and the verdict `is_busy_period`. For a
    sample of lengths, some of which may be `censored`, it is an `Empirical` distribution: the
    nearest non-increasing tail, cut off so as to have the mean that the sample implies.

    Source: Ferreira, "Laplace transform effectiveness in the M|G|∞ queue busy period probabilistic
    study".

    Args:
        distribution: the distribution of the busy period, or a sample of its lengths.
        arrival_rate: arrivals per unit of time.
        censored: true where a period of the sample was cut short.

    Returns:
        The service distribution.

    Examples:
        >>> random = np.random.default_rng(0)  # simulated jobs
        >>> starts, lengths = random.exponential(1, 1000).cumsum(), random.gamma(2, 0.5, 1000)
        >>> busy, idle = jq.busy_periods(starts, starts + lengths)
        >>> print(f"{jq.recover_service(busy, 1.0).sf(1.0):.1f}")
        0.4
    """
    if isinstance(distribution, Distribution):
        mean = distribution.mean
        ranges.checked("recover_service", "the mean of distribution", mean, ranges.POSITIVE)
        return RecoveredService(distribution=distribution, arrival_rate=arrival_rate)
    rate = ranges.checked("recover_service", "arrival_rate", arrival_rate, ranges.POSITIVE)
    if rate.ndim:
        raise ValueError("recover_service: a sample takes one arrival_rate")
    return _from_sample(Sample.of("recover_service", distribution, censored), float(rate))


def _from_sample(sample: Sample, rate: float) -> Empirical:
    """Solve the equation for c on a grid, with the sample's Kaplan-Meier tail as H."""
    times, survival = sample.survival()
    steps = np.append(0, times)
    area = np.append(0, np.cumsum(np.diff(steps) * np.append(1, survival[:-1])))
    # `area` is the integral of H, so it ends at the mean busy period, (exp(λ·mean) - 1)/λ.
    mean = np.log1p(rate * area[-1]) / rate
    # The grid stops at 60 mean service times, so that very long periods do not make it coarse.
    width = min(times[-1], 60 * mean) / _GRID
    tail = np.diff(np.interp(width * np.arange(_GRID + 1), steps, area)) / width

    # `tail` is the average of H in each cell. Solve for the integral of c over each cell in turn,
    # by a midpoint rule in which half of a cell's own mass counts in the convolution.
    lagged = rate * width * np.append(tail[0] / 2, (tail[:-1] + tail[1:]) / 2)
    masses = np.zeros(_GRID)
    for i in range(_GRID):
        masses[i] = (rate * width * tail[i] - masses[:i] @ lagged[i:0:-1]) / (1 + lagged[0])
    # This is p. It should fall to exp(-load), and the floor stops noise from taking it to 0.
    empty = np.maximum(1 - np.append(0, np.cumsum(masses)), np.exp(-rate * mean) / 2)

    # -log(p)/λ is the integral of the service tail, so it must be concave and rise to the mean.
    # Take its least concave majorant. Its slopes are the tail, whose drops are the weights.
    served = np.minimum(-np.log(empty) / rate, mean)
    hull = [0]
    while served[hull[-1]] < served.max():
        rises = served[hull[-1] + 1 :] - served[hull[-1]]
        derivatives = rises / np.arange(1, _GRID + 1 - hull[-1])
        hull.append(hull[-1] + 1 + int(np.argmax(derivatives)))
    knots = width * np.array(hull)
    levels = np.minimum(np.diff(served[hull]) / np.diff(knots), 1)
    weights = np.maximum(-np.diff(np.concatenate([[1], levels, [0]])), 0)
    return Empirical(values=knots, weights=weights)
