"""Power series in logarithms, and moments, against NumPy, SciPy and exact fractions."""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from as_kernel import compiled
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import gammaln

from jaxq.numerics import series


def test_the_series_of_an_exponential_time_is_geometric():
    k = np.arange(1, 9)
    log_moments = gammaln(k + 1) + 300 * k  # the mean is exp(300)
    assert_allclose(compiled(series.from_log_moments)(log_moments), 300 * np.arange(9), rtol=1e-15)
    assert_allclose(compiled(series.to_log_moments)(300.0 * np.arange(9)), log_moments, rtol=1e-15)


def test_an_absent_term_stays_absent():
    a = np.array([-np.inf, np.inf, np.inf, 1])
    b = np.array([np.inf, -np.inf, 1, 2])
    assert_array_equal(compiled(series.times)(a, b), [-np.inf, -np.inf, np.inf, 3])


def test_product_is_a_convolution_even_where_that_overflows():
    a, b = np.random.default_rng(0).uniform(size=(2, 7))
    growth = np.outer([0, 500], np.arange(7))
    found = compiled(series.product)(np.log(a) + growth, np.log(b) + growth)
    assert_allclose(found, np.log(np.convolve(a, b)[:7]) + growth, rtol=1e-14)


def test_compose_gives_the_bell_numbers():
    # exp(exp(x) - 1) = Σ Bell(n)·xⁿ/n!
    log_factorials = gammaln(np.arange(9) + 1)
    inner = np.append(-np.inf, -log_factorials[1:])
    found = compiled(series.compose)(inner[1:], inner)
    assert_allclose(np.exp(found + log_factorials), [0, 1, 2, 5, 15, 52, 203, 877, 4140], 1e-14)


@pytest.mark.parametrize("count", [1, 4, 5, 12])
def test_renewal_solves_its_triangular_system(count):
    source, kernel = np.random.default_rng(count).uniform(size=(2, count))
    lag = np.subtract.outer(np.arange(count), np.arange(count))
    expected = np.linalg.solve(np.eye(count) - np.where(lag > 0, kernel[lag], 0), source)
    growth = 200.0 * np.arange(count)
    logs = list(np.log(source) + growth), list((np.log(kernel) + growth)[1:])
    assert_allclose(compiled(series.renewal)(*logs), np.log(expected) + growth, rtol=1e-14)


def test_tail_sums_keep_the_digits_of_small_tails():
    x = 0.5 ** np.arange(0, 900, 30)
    expected = [math.fsum(x[i:]) for i in range(len(x))]
    assert_allclose(compiled(series.tail_sums)(x), expected, rtol=1e-15)
    assert_allclose(compiled(series.tail_sums, 0)(x[:, None])[:, 0], expected, rtol=1e-15)


def test_central_moments_of_an_exponential_time_are_the_derangement_numbers():
    central = compiled(series.central)
    assert_array_equal(central(np.array([1.0, 2, 6, 24, 120]) - 1), [1, 2, 9, 44])
    assert_array_equal(central(np.array([0, 1, np.inf, np.inf, np.inf])), [1] + [np.inf] * 3)


def test_about_the_mean_keeps_the_digits_of_a_narrow_mixture():
    offsets = np.array([-1e-9, 2e-9, 7e-9, 1e300])
    weights = np.array([3.0, 2, 1, 0])
    parts = [(5 + Fraction(x), Fraction(w) / 6) for x, w in zip(offsets, weights)]
    mean = sum(x * share for x, share in parts)
    expected = [float(sum((x / mean - 1) ** k * share for x, share in parts)) for k in (2, 3, 4)]
    assert_allclose(compiled(series.about_the_mean, 4, 5.0)(offsets, weights), expected, 1e-14)


def test_about_the_mean_adds_the_spread_of_each_part():
    means = np.array([1.0, 4])
    weights = np.array([0.7, 0.3])
    own = means[:, None] ** np.arange(2, 5) * [1, 2, 9]  # each part is exponential
    mixture = compiled(lambda weights, own: series.about_the_mean(means - 2, weights, 4, 2.0, own))
    mean = weights @ means
    parts = [stats.expon(-1, x / mean) for x in means]
    expected = [weights @ [part.moment(k) for part in parts] for k in (2, 3, 4)]
    assert_allclose(mixture(weights, own), expected, rtol=1e-13)

    own[1, 1:] = np.inf
    assert_allclose(mixture(weights, own), [expected[0], np.inf, np.inf], rtol=1e-13)
    assert_allclose(mixture(np.array([1.0, 0]), own), [1, 2, 9], rtol=1e-13)


def test_a_part_of_weight_zero_still_has_a_derivative():
    def square_cv(weight):
        weights = jnp.stack([1 - weight, weight])
        return series.about_the_mean(np.array([0.0, 3]), weights, 2, 1.0)[0]

    # cv² = 9w(1 - w)/(1 + 3w)²
    assert_allclose(compiled(jax.grad(square_cv))(0.0), 9, rtol=1e-15)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_every_cumulant_of_a_poisson_count_is_its_mean(count):
    central = np.array([2.5, 2.5, 2.5 + 3 * 2.5**2])[:count]
    assert_array_equal(compiled(series.to_cumulants)(central), [2.5] * count)
    assert_array_equal(compiled(series.to_cumulants, 1)(np.full(count, 2.5)), central)
