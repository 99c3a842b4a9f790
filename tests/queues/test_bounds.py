"""Seeded property tests: every bound holds against the computed value."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxq as jq
from jaxq import bounds

RANDOM = np.random.default_rng(0)
LOADS = np.append(1e-4, np.exp(RANDOM.uniform(-6, 4, 23)))
SHAPES = np.exp(RANDOM.uniform(0.01, 2.5, 24))


def gamma_queue(shapes):
    return jq.MGInf(arrival_rate=LOADS / 2, service=jq.Gamma(mean=2.0, shape=shapes))


def assert_ordered(*values):
    for low, high in zip(values, values[1:]):
        assert np.all(low <= high + 1e-10 * np.abs(high))


@pytest.mark.parametrize("shapes", [SHAPES, 1 / SHAPES], ids=["rising hazard", "falling hazard"])
@pytest.mark.slow
def test_variance_bounds(shapes):
    queue = gamma_queue(shapes)
    variance = queue.busy_period().variance
    wide = bounds.variance(queue)
    narrow = bounds.variance_series(queue, 3)
    assert_ordered(wide.lower, narrow.lower, variance, narrow.upper, wide.upper)
    assert_allclose(bounds.variance_series(queue, 150).lower, variance, rtol=1e-8)
    assert_allclose(bounds.variance_from_cv(LOADS / 2, 2.0, shapes**-0.5), wide)
    assert_ordered((2 / (1 + 1 / shapes))[:, None], bounds.series_coefficients(queue, 3), 2)
    if shapes[0] > 1:
        assert_ordered(variance, bounds.nbue(queue), bounds.exponential_truncated(queue, 4))
    else:
        assert_ordered(bounds.dfr(queue), bounds.nwue(queue), variance)
        assert_ordered(bounds.imrl(queue), variance)


def test_every_class_bound_is_exact_for_exponential_service():
    queue = gamma_queue(np.ones(24))
    for bound in (bounds.exponential_variance, bounds.dfr, bounds.imrl):
        assert_allclose(bound(queue), queue.busy_period().variance, rtol=1e-9)


def test_digits_at_low_load_and_an_infinite_variance():
    with mpmath.workdps(50):
        load = mpmath.mpf(1e-4)
        exact = float((mpmath.exp(2 * load) - 2 * load * mpmath.exp(load) - 1) / load**2)
    assert_allclose(
        bounds.variance(jq.MGInf(arrival_rate=1e-4, service=jq.Deterministic(mean=1))),
        exact,
        rtol=1e-13,
    )
    assert bounds.variance(jq.MGInf(arrival_rate=1, service=jq.Lomax(mean=1, shape=2))) == (
        np.inf,
        np.inf,
    )


def test_variability_order():
    first = jq.Gamma(mean=[1, 1, 1, 0.9], shape=[3, 1, 0.5, 3])
    assert list(bounds.less_variable(first, jq.Exponential(mean=1))) == [True, True, False, False]


def test_bounds_on_the_distribution_and_the_renewal_function():
    queue = jq.MGInf(arrival_rate=LOADS[:, None] / 2, service=jq.Deterministic(mean=2.0))
    t = queue.busy_period().mean * np.array([[0.1, 0.9, 1.5, 4, 12]])
    cdf = queue.busy_period().cdf(t)
    assert_ordered(bounds.cdf(queue, t).lower, cdf, bounds.cdf(queue, t).upper)
    assert_ordered(bounds.chebyshev(queue, t), cdf)
    one = jq.MGInf(arrival_rate=1, service=jq.Deterministic(mean=1))
    assert_allclose(bounds.chebyshev(one, 3.5), 1 - (np.e**2 - 2 * np.e - 1) / (4.5 - np.e) ** 2)
    wide, narrow = bounds.renewal_linear(queue, t), bounds.renewal(queue, t)
    assert_ordered(wide.lower, narrow.lower, queue.renewal_function(t), narrow.upper, wide.upper)


@pytest.mark.slow
def test_the_riccati_renewal_bound_is_met_at_the_largest_beta():
    dist = jq.Riccati(arrival_rate=1, mean=1, beta=np.array([[1 / (np.e - 1)], [-0.3]]))
    queue, t = jq.MGInf(arrival_rate=1, service=dist), np.array([0, 0.5, 2, 9])
    assert_allclose(bounds.riccati_renewal(queue, t)[0], queue.renewal_function(t)[0])
    assert_ordered(bounds.riccati_renewal(queue, t), queue.renewal_function(t))


def test_the_heavy_traffic_distance_is_the_gap_below_the_atom():
    load = np.array([3.0, 5.0, 10.0])
    queue = jq.MGInf(arrival_rate=load, service=jq.Deterministic(mean=1.0))
    assert_allclose(
        bounds.heavy_traffic_distance(queue), -np.expm1(-load * np.exp(-load)), rtol=1e-6
    )
    assert_allclose(bounds.heavy_traffic(queue).mean, np.exp(load) / load)
