"""Random time-varying queues against a simulation: each tail is right, or a warning covers it."""

import re
import warnings

import numpy as np
import pytest
from helpers import simulate_steps
from scipy import stats

import jaxq as jq

MEASURED = np.random.default_rng(0).gamma(2.0, 0.5, 30)
MEASURED /= MEASURED.mean()


def continuous(frozen):
    return lambda mean, random, n: mean / frozen.mean() * frozen.rvs(n, random_state=random)


def either(first, second):
    return lambda *x: np.where(x[1].uniform(size=x[2]) < 0.5, first(*x), second(*x))


def constant(mean, _, n):
    return np.full(n, mean)


EXPONENTIAL = continuous(stats.expon())
# For a mean: the distribution, and draws that owe nothing to jaxq.
SERVICES = {
    "lognormal": (lambda m: jq.LogNormal(mean=m, sigma=1.0), continuous(stats.lognorm(1))),
    "measured": (
        lambda m: jq.Empirical(values=m * MEASURED),
        lambda m, r, n: m * r.choice(MEASURED, n),
    ),
    "exponential": (lambda m: jq.Exponential(mean=m), EXPONENTIAL),
    "gamma": (lambda m: jq.Gamma(mean=m, shape=0.5), continuous(stats.gamma(0.5))),
    "narrow gamma": (lambda m: jq.Gamma(mean=m, shape=200.0), continuous(stats.gamma(200))),
    "weibull": (lambda m: jq.Weibull(mean=m, shape=3.0), continuous(stats.weibull_min(3))),
    "lomax": (lambda m: jq.Lomax(mean=m, shape=2.5), continuous(stats.lomax(2.5))),
    "pareto": (lambda m: jq.Pareto(mean=m, shape=2.5), continuous(stats.pareto(2.5))),
    "uniform": (lambda m: jq.Uniform(low=m / 2, high=1.5 * m), continuous(stats.uniform(1, 2))),
    "deterministic": (lambda m: jq.Deterministic(mean=m), constant),
    "shifted": (
        lambda m: jq.Shifted(base=jq.Exponential(mean=m / 2), delay=m / 2),
        continuous(stats.expon(1)),
    ),
    "hyperexponential": (
        lambda m: jq.HyperExponential(weights=[1, 1], means=[0.2 * m, 1.8 * m]),
        either(*(lambda m, r, n, x=x: r.exponential(x * m, n) for x in (0.2, 1.8))),
    ),
    "with a constant": (
        lambda m: jq.Mixture(
            components=[jq.Exponential(mean=m), jq.Deterministic(mean=m)], weights=[1, 1]
        ),
        either(EXPONENTIAL, constant),
    ),
}
QUICK = 0, 1, 2, 106
"""The last has measured services that outlast the jumps which the stepping follows."""


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(x, marks=pytest.mark.slow if x in QUICK else pytest.mark.exhaustive)
        for x in range(200)
    ],
)
def test_a_tail_is_right_or_its_warning_covers_the_error(seed):
    random = np.random.default_rng(seed)
    make, draw = list(SERVICES.values())[seed // 2 % len(SERVICES)]
    mean, load = np.exp(random.uniform(np.log([1e-3, 0.05]), np.log([240, 50])))
    shape = random.uniform(0.2, 1, 4) * (random.permutation(4) >= random.integers(3))
    rates = shape / shape.max() * load / mean
    start = 6 * (shape.argmax() + random.uniform())
    runs, arrivals = 20_000, 6 * rates.sum()
    # A period picked at random takes whole days to simulate, and they must hold enough periods.
    if seed % 4 == 3 and arrivals < 3000 and (load < 5 or mean < 0.5 and not shape.all()):
        start, runs = None, int(1e6 / arrivals)
    horizon = min(mean * np.exp(load) * 3, 24 + 3 * mean, 500 / rates.max())
    t = horizon * np.array([0.071, 0.31, 0.93])
    lengths = simulate_steps(random, rates, lambda *x: draw(mean, *x), horizon, start, runs)
    queue = jq.MtGInf(arrivals=jq.StepRate(rates=rates, period=24.0), service=make(mean))
    with warnings.catch_warnings(record=True, action="always") as raised:
        sf = np.asarray(queue.busy_period(start).sf(t))
    admitted = [float(x) for w in raised for x in re.findall(r"off by ([\d.e-]+)", str(w.message))]
    chance = (4.5 * np.sqrt(sf * (1 - sf) * len(lengths)) + 3) / len(lengths)
    assert np.all(np.abs((lengths[:, None] > t).mean(0) - sf) <= chance + max(admitted, default=0))
