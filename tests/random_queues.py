"""Random Mt/G/∞ queues of every kind, and a simulation of them that owes nothing to jaxq.

Compiling takes minutes for each pair of a class of rate and a class of service, and running takes
a fraction of a second. So `AnyRate` and `AnyService` choose among the classes by a parameter, and
pass each hook on to the class that is chosen. All their queues then share one program.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from helpers import above
from scipy import stats

import jaxq as jq
from jaxq.core import ranges, static


class Service(NamedTuple):
    """A family with one shape, in (0, 1). Its times are multiplied by `scale`."""

    make: Callable
    """(scale, shape) -> the distribution."""
    draw: Callable
    """(random, shape, count) -> draws at a scale of 1."""
    is_heavy: bool = False
    """Whether a sample says too little about the second moment."""


def with_mean_one(frozen):
    return lambda random, x, count: frozen(x).rvs(count, random_state=random) / frozen(x).mean()


def two_hazards(random, x, count):
    hazard = random.exponential(1, count)
    time = np.where(hazard < x, hazard / 2, x / 2 + (hazard - x) / 0.7)
    return time * (random.uniform(size=count) > 0.1)


def two_phases(random, x, count):
    goes_on = random.uniform(size=count) < x
    return random.exponential(0.5, count) + goes_on * random.exponential(1, count)


def riccati(random, x, count):
    """With β = 0 the cdf is logistic, and starts from an atom of exp(-load) at 0."""
    rate = 1 + 2 * x
    return np.maximum(random.logistic(np.log(np.expm1(rate)), 1, count), 0) / rate


MEASURED = np.array([0.23, 0.61, 0.83, 1.19, 2.14])
SMOOTH = {
    "exponential": Service(
        lambda m, x: jq.Exponential(mean=m), with_mean_one(lambda x: stats.expon())
    ),
    "gamma": Service(
        lambda m, x: jq.Gamma(mean=m, shape=0.4 * 100**x),
        with_mean_one(lambda x: stats.gamma(0.4 * 100**x)),
    ),
    "lognormal": Service(
        lambda m, x: jq.LogNormal(mean=m, sigma=0.1 + x),
        with_mean_one(lambda x: stats.lognorm(0.1 + x)),
        is_heavy=True,
    ),
    "weibull": Service(
        lambda m, x: jq.Weibull(mean=m, shape=0.7 + 3 * x),
        with_mean_one(lambda x: stats.weibull_min(0.7 + 3 * x)),
    ),
    "lomax": Service(
        lambda m, x: jq.Lomax(mean=m, shape=3 + 3 * x),
        with_mean_one(lambda x: stats.lomax(3 + 3 * x)),
        is_heavy=True,
    ),
    "hyperexponential": Service(
        lambda m, x: jq.HyperExponential(weights=[1, 1], means=[m * x / 2, m * 1.7]),
        lambda random, x, count: random.exponential(random.choice([x / 2, 1.7], count)),
    ),
}
ROUGH = {
    "pareto": Service(
        lambda m, x: jq.Pareto(mean=m, shape=3 + 3 * x),
        with_mean_one(lambda x: stats.pareto(3 + 3 * x)),
        is_heavy=True,
    ),
    "uniform": Service(
        lambda m, x: jq.Uniform(low=m * (1 - x), high=m * (1 + x)),
        lambda random, x, count: random.uniform(1 - x, 1 + x, count),
    ),
    "shifted": Service(
        lambda m, x: jq.Shifted(base=jq.Exponential(mean=m * x), delay=m * (1 - x)),
        lambda random, x, count: 1 - x + random.exponential(x, count),
    ),
    "mixture": Service(
        lambda m, x: jq.Mixture(
            components=[jq.Exponential(mean=m), jq.Deterministic(mean=m)], weights=[x, 1 - x]
        ),
        lambda random, x, count: random.exponential(1, count) ** (random.uniform(size=count) < x),
    ),
    "piecewise hazard": Service(
        lambda m, x: jq.PiecewiseHazard(rates=[2 / m, 0.7 / m], knots=[m * x / 2], atom=0.1),
        two_hazards,
    ),
    "riccati": Service(
        lambda m, x: jq.Riccati(arrival_rate=(1 + 2 * x) / m, mean=m, beta=0.0), riccati
    ),
}
OTHERS = {
    "deterministic": Service(
        lambda m, x: jq.Deterministic(mean=m), lambda random, x, count: np.ones(count)
    ),
    "empirical": Service(
        lambda m, x: jq.Empirical(values=m * MEASURED ** (0.5 + x)),
        lambda random, x, count: random.choice(MEASURED ** (0.5 + x), count),
    ),
    "phase type": Service(
        lambda m, x: jq.PhaseType(initial=[1, 0], generator=jnp.array([[-2, 2 * x], [0, -1]]) / m),
        two_phases,
    ),
}
SERVICES = SMOOTH | ROUGH | OTHERS


def padded(x, size, filler):
    return jnp.append(x, jnp.full(size - len(x), filler))


class AnyService(jq.Distribution):
    """The family `names[kind]`."""

    kind: float = jq.parameter(ranges.whole(0), discrete=True)
    scale: float = jq.parameter()
    shape: float = jq.parameter()
    names: tuple = static()

    def _families(self):
        return [SERVICES[name].make(self.scale, self.shape) for name in self.names]

    def _chosen(self, function):
        branches = [lambda dist=dist: function(dist) for dist in self._families()]
        return jax.lax.switch(self.kind.astype(int), branches)

    def _of_one_length(self, function, filler):
        """The branches of a switch must agree in shape, so the shorter vectors are padded."""
        size = max(jax.eval_shape(function, dist).size for dist in self._families())
        return self._chosen(lambda dist: padded(function(dist), size, filler))

    def _sf(self, t):
        return self._chosen(lambda dist: dist._sf(t))

    def _tails(self, t):
        return self._chosen(lambda dist: dist._tails(t))

    def _logpdf(self, t):
        return self._chosen(lambda dist: dist._logpdf(t))

    def _mean(self):
        return self._chosen(lambda dist: dist._mean())

    def _log_relative_moments(self, order):
        return self._chosen(lambda dist: dist._log_relative_moments(order))

    def _support(self):
        return tuple(self._chosen(lambda dist: jnp.array(dist._support(), float)))

    def _atoms(self):
        places = self._of_one_length(lambda dist: dist._atoms()[0], 0.0)
        return places, self._of_one_length(lambda dist: dist._atoms()[1], 0.0)

    def _breakpoints(self):
        return self._of_one_length(lambda dist: dist._breakpoints(), 0.0)

    def _landmarks(self):
        return self._of_one_length(lambda dist: dist._landmarks(), 0.0)


class Wave(jq.Rate):
    """A rate of a user's own."""

    level: float = jq.parameter()
    swing: float = jq.parameter(ranges.FINITE)
    period: float = jq.parameter()

    def _rate(self, t):
        return self.level * (1 + self.swing * jnp.sin(2 * np.pi * t / self.period))


class Shape(NamedTuple):
    """A periodic rate. It is `level` throughout if `swing` is 0, and `swing` is at most 1."""

    make: Callable
    """(level, swing, period) -> the rate."""
    at: Callable
    """(swing, share of the period) -> the rate at a level of 1."""


STEPS = np.array([-0.2, 0.5, -0.6, 0.1])
CLOSED_AT_NIGHT = np.array([-1, 0.5, 0.2, -0.5])


def steps(pattern):
    return Shape(
        lambda level, x, period: jq.StepRate(rates=level * (1 + x * pattern), period=period),
        lambda x, share: 1 + x * pattern[(4 * share).astype(int)],
    )


def harmonic(level, x, period):
    cosines = x * np.array([-0.5, 0.1])
    return jq.HarmonicRate(
        level=level, cosines=cosines, sines=x * np.array([0.2, 0]), period=period
    )


def harmonic_at(x, share):
    angle = 2 * np.pi * share
    return np.exp(x * (0.2 * np.sin(angle) - 0.5 * np.cos(angle) + 0.1 * np.cos(2 * angle)))


RATES = {
    "steps": steps(STEPS),
    "closed at night": steps(CLOSED_AT_NIGHT),
    "harmonic": Shape(harmonic, harmonic_at),
    "weekly": Shape(
        lambda level, x, period: jq.WeeklyRate(
            daily=harmonic(level, x / 2, period / 4), factors=1 + x * STEPS
        ),
        lambda x, share: harmonic_at(x / 2, 4 * share) * RATES["steps"].at(x, share),
    ),
    "wave": Shape(
        lambda level, x, period: Wave(level=level, swing=x, period=period),
        lambda x, share: 1 + x * np.sin(2 * np.pi * share),
    ),
}


class AnyRate(jq.Rate):
    """The rate with the index `kind` in `RATES`."""

    kind: float = jq.parameter(ranges.whole(0), discrete=True)
    level: float = jq.parameter()
    swing: float = jq.parameter(ranges.FINITE)
    period: float = jq.parameter()

    def _rate(self, t):
        rates = [x.make(self.level, self.swing, self.period) for x in RATES.values()]
        return jax.lax.switch(self.kind.astype(int), [x._rate for x in rates], t)

    def _breakpoints(self):
        return self.period * np.arange(4) / 4


class Numbers(NamedTuple):
    """All that a queue's derivatives are taken in."""

    level: float
    swing: float
    period: float
    scale: float
    shape: float
    start: float


def simulate(random, rate, service, numbers, runs, from_start):
    """So many busy periods from `numbers.start`, or else about so many in one long history."""
    cells = 4096  # a multiple of the 4 steps, so that only a smooth rate is approximated
    times = numbers.period * np.arange(cells + 1) / cells
    rates = numbers.level * RATES[rate].at(numbers.swing, (np.arange(cells) + 0.5) / cells)
    expected = np.append(0, np.cumsum(rates)) * times[1]

    def time_of(count):
        periods, rest = np.divmod(count, expected[-1])
        return numbers.period * periods + np.interp(rest, expected, times)

    def draw(count):
        return numbers.scale * SERVICES[service].draw(random, numbers.shape, count)

    if not from_start:
        arrivals = int(runs * np.exp(numbers.level * numbers.scale))
        starts = time_of(np.cumsum(random.exponential(1, arrivals)))
        return above(starts, draw(arrivals))[1][1:-1]
    counts = np.full(runs, np.interp(numbers.start, times, expected))
    lengths = draw(runs)
    going = np.arange(runs)
    while going.size:
        counts[going] += random.exponential(1, going.size)
        came = time_of(counts[going]) - numbers.start
        is_in_time = came < lengths[going]
        going = going[is_in_time]
        lengths[going] = np.maximum(lengths[going], came[is_in_time] + draw(going.size))
    return lengths
