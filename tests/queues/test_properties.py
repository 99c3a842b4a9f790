"""Identities that need no oracle, for every service in every queue, at extreme scales.

JAXQ_EXAMPLES=N runs every pair of a distribution and a queue, with N cases for the costly ones and
more for the others.
"""

import os
import re
import warnings
from itertools import product

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxq as jq

EXAMPLES = int(os.environ.get("JAXQ_EXAMPLES", 0))


def two_point(mean, cv):
    return jq.Empirical(
        values=mean * np.array([1 / (1 + cv), 1 + cv], type(cv)),
        weights=np.array([1 + cv, 1], type(cv)),
    )


def pair(first, second):
    return np.array([first, second], type(second))


# name: (distribution from a scale and a spread, the range of the spread)
DISTRIBUTIONS = {
    "deterministic": (lambda mean, _: jq.Deterministic(mean=mean), 1, 1),
    "exponential": (lambda mean, _: jq.Exponential(mean=mean), 1, 1),
    "gamma": (jq.Gamma.from_mean_cv, 1e-4, 30),
    "lognormal": (jq.LogNormal.from_mean_cv, 1e-4, 30),
    "weibull": (jq.Weibull.from_mean_cv, 1e-4, 30),
    "pareto": (jq.Pareto.from_mean_cv, 1e-4, 30),
    "lomax": (jq.Lomax.from_mean_cv, 1.01, 30),
    "uniform": (jq.Uniform.from_mean_cv, 1e-4, 0.577),
    "hyperexponential": (jq.HyperExponential.from_mean_cv, 1.01, 30),
    "empirical": (two_point, 1e-4, 30),
    "shifted": (
        lambda mean, cv: jq.Shifted(base=jq.Exponential(mean=mean * cv), delay=mean),
        1e-4,
        30,
    ),
    "mixture": (
        lambda mean, cv: jq.Mixture(
            components=[jq.Deterministic(mean=mean), jq.LogNormal.from_mean_cv(mean, cv)],
            weights=pair(1, cv),
        ),
        1e-4,
        30,
    ),
    "phase type": (
        lambda mean, cv: jq.PhaseType(
            initial=pair(1, 0 * cv),
            generator=np.stack([pair(-cv - 1, cv), pair(0, -1 / cv)]) / mean,
        ),
        1e-2,
        30,
    ),
    "hazard": (
        lambda mean, cv: jq.PiecewiseHazard(
            rates=pair(cv / 9, 1 / cv) / mean, knots=np.array([mean]), atom=0 * cv
        ),
        1e-4,
        30,
    ),
    "riccati": (
        lambda mean, cv: jq.Riccati(arrival_rate=1 / mean, mean=mean, beta=(1 / cv - 1) / mean),
        0.7,
        30,
    ),
}
QUEUES = {
    "itself": lambda dist, rate: dist,
    "infinite": lambda dist, rate: jq.MGInf(arrival_rate=rate, service=dist).busy_period(),
    "cycle": lambda dist, rate: jq.MGInf(arrival_rate=rate, service=dist).busy_cycle(),
    "finite": lambda dist, rate: jq.MXG1N(arrival_rate=rate, service=dist, capacity=4).busy_period(
        2
    ),
    "unlimited": lambda dist, rate: jq.MXG1(arrival_rate=rate / 11, service=dist).busy_period(),
    "network": lambda dist, rate: jq.Network(
        arrival_rates=np.reshape(rate, 1), routing=np.float32([[0.25]]), services=[dist]
    ).sojourn(),
}
CHEAPER = {"itself": 270, "infinite": 65}
QUICK = [("gamma", "itself"), ("pareto", "itself")]
SLOW = [
    ("weibull", "itself"),
    ("empirical", "itself"),
    ("lognormal", "infinite"),
    ("gamma", "unlimited"),
    ("hyperexponential", "network"),
]
EXHAUSTIVE = [
    *((dist, "itself") for dist in DISTRIBUTIONS if (dist, "itself") not in QUICK + SLOW),
    ("uniform", "infinite"),
    ("gamma", "cycle"),
    ("lomax", "finite"),
]
PAIRS = [
    *QUICK,
    *(pytest.param(*x, marks=pytest.mark.slow) for x in SLOW),
    *(pytest.param(*x, marks=pytest.mark.exhaustive) for x in EXHAUSTIVE),
]


def logarithmic(low, high):
    return st.integers(0, 1000).map(lambda step: low * (high / low) ** (step / 1000))


def error_of(dist, t):
    return np.ravel(dist.error_estimate(t)) if hasattr(dist, "error_estimate") else 0


def stop_loss_of(dist, t):
    """The values, and the error that a warning states, over the mean."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", ".*stop_loss may be off")
        values = np.ravel(dist.stop_loss(t))
    return values, sum(float(re.search(r"off by (\S+)", str(x.message))[1]) for x in caught)


def check_moments(scaled, unit, scale, rounding):
    assert_allclose(scaled.mean / scale, unit.mean, rtol=rounding)
    assert_allclose(scaled.cv, unit.cv, rtol=30 * rounding)
    skewness, kurtosis = np.float64(scaled.skewness), np.float64(scaled.kurtosis)
    if scaled.cv > 0:  # a constant has no shape
        assert kurtosis >= (skewness**2 + 1) * (1 - rounding)


def check_distribution(scaled, unit, scale, rounding):
    mean = np.ravel(unit.mean)[0].item()
    t = mean * np.geomspace(1.03e-3, 1e3, 37)
    sf, slack = np.ravel(scaled.sf(t * scale)), 3 * error_of(scaled, t * scale) + 1e-9
    assert_allclose(sf + np.ravel(scaled.cdf(t * scale)), 1, atol=1e-8)
    assert (np.diff(sf) <= (slack + 0 * sf)[1:] + (slack + 0 * sf)[:-1]).all()
    early, late = (np.ravel(unit.sf(t * (1 + side * rounding))) for side in (-1, 1))
    wide = slack + 3 * error_of(unit, t) + rounding
    assert ((sf <= early + wide) & (sf >= late - wide)).all()

    # The tail falls, so sums from the left and from the right enclose its integral.
    left, stated = stop_loss_of(scaled, np.append(0, t * scale))
    left = left / scale
    areas, widths = -np.diff(left), np.diff(t, prepend=0)
    room = (1e-6 + rounding + 2 * stated) * mean
    assert_allclose(left[0], mean, rtol=1e-7 + rounding)
    assert (areas >= widths * (sf - slack) - room).all()
    assert (areas <= widths * np.append(1, (sf + slack)[:-1]) + room).all()

    levels = np.array([0.0137, 0.4871, 0.9913])
    found = np.ravel(scaled.quantile(levels))
    slack = 3 * error_of(scaled, found) + 1e-7
    assert (np.ravel(scaled.cdf(found * (1 + 1e-9) + 1e-290)) >= levels - slack).all()
    assert (
        (np.ravel(scaled.cdf(found * (1 - 1e-9))) <= levels + slack) | (found < 1e-30 * scale)
    ).all()


@pytest.mark.parametrize(
    ("dist", "queue"), list(product(DISTRIBUTIONS, QUEUES)) if EXAMPLES else PAIRS
)
def test_identities(dist, queue):
    make, *spreads = DISTRIBUTIONS[dist]

    def build(scale, cv, load):
        service = make(scale, cv)
        return QUEUES[queue](service, load / np.asarray(service.mean))

    @settings(
        max_examples=EXAMPLES * CHEAPER.get(queue, 1) or 12,
        derandomize=True,
        deadline=None,
        database=None,
        phases=["generate"],
    )
    @given(
        logarithmic(1e-9, 1e9),
        logarithmic(*spreads),
        logarithmic(1e-6, 10),
        st.sampled_from([np.float64, np.float32]),
    )
    def check(scale, cv, load, dtype):
        scale, cv, load = dtype(scale), dtype(cv), dtype(load)
        # Rounding the parameters moves a narrow distribution by much of its width.
        rounding = 1e-9 if dtype is np.float64 else 1e-4 + 3e-7 / min(cv, 1 / cv) ** (1 + (cv > 1))
        scaled = build(scale, cv, load)
        unit = build(np.float64(1), np.float64(cv), np.float64(load))
        check_moments(scaled, unit, float(scale), rounding * (1 if queue == "itself" else 30))
        check_distribution(scaled, unit, float(scale), rounding)
        if dtype is np.float64:
            both = jax.tree.map(lambda *x: np.stack(x), scaled, unit)
            assert_allclose(np.ravel(both.cv), np.ravel([scaled.cv, unit.cv]), rtol=1e-8)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*smoothed over")
        check()
    jax.clear_caches()
