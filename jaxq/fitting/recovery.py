"""From busy periods back to the service distribution, with no family assumed.

With H the busy period's tail, c = λH - λH * c. Then p = 1 - ∫c, and the service tail is c/(λp).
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
_GRID = 2048


class RecoveredService(Model):
    """The service tail that would give M/G/∞ the busy period `distribution`.

    It is a proper tail only if `is_busy_period`, so it is reported as it comes, even below 0.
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
    dist = model.distribution
    rate = model.arrival_rate
    unit = lax.stop_gradient(jnp.log1p(rate * dist._mean()) / rate)

    def expand(band: Band) -> bands.Series:
        def coefficients(block: Array) -> Array:
            z = band.arguments(shift, block)
            tail = (1 - dist._lst(z / band.top)) / z
            density = 1 - 1 / (1 + rate * band.top * tail)
            # H itself holds the atoms, and is taken directly.
            return jnp.stack([-tail * density, -density / z])

        shift = jnp.array(fourier.DAMPING)
        return bands.Series(coefficients, shift, direct=1.0)

    inside = jnp.where((t > 1e-30 * unit) & (t < jnp.inf), t, 1e-30 * unit)
    found = bands.invert(inside, unit, expand, (4e-10, 5e-10), _MAX_LEVEL)
    later, fall, *errors = (x * jnp.exp(found.exponent) for x in (*found.values, *found.errors))
    own, own_error = tail_with_error(dist, inside)
    sf = (own + later) / (1 + fall)
    error = (2 * sum(errors) + own_error + 1e-11) / jnp.abs(1 + fall)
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
        distribution: that of the busy period, or a sample of its lengths.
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
    times, survival = sample.survival()
    steps = np.append(0, times)
    area = np.append(0, np.cumsum(np.diff(steps) * np.append(1, survival[:-1])))
    mean = np.log1p(rate * area[-1]) / rate
    width = min(times[-1], 60 * mean) / _GRID
    tail = np.diff(np.interp(width * np.arange(_GRID + 1), steps, area)) / width

    # Each cell's mass of c, by a midpoint rule in which half of a cell's own mass counts.
    lagged = rate * width * np.append(tail[0] / 2, (tail[:-1] + tail[1:]) / 2)
    masses = np.zeros(_GRID)
    for i in range(_GRID):
        masses[i] = (rate * width * tail[i] - masses[:i] @ lagged[i:0:-1]) / (1 + lagged[0])
    empty = np.maximum(1 - np.append(0, np.cumsum(masses)), np.exp(-rate * mean) / 2)

    # The integrated tail -log(p)/λ must be concave: take its concave hull, up to the mean.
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
