"""Poisson and negative binomial probabilities, against mpmath and closed forms."""

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from as_kernel import compiled
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import roots_legendre

from jaxq.numerics.poisson_weights import log_negative_binomial, poisson_edges, poisson_table


@pytest.mark.parametrize("size", [1, 200])
def test_poisson_table(size):
    means = np.array([0, 1e-9, 0.7, 30, 199, 600])
    with mp.workdps(30):
        expected = [
            [float(mp.mpf(mean) ** j * mp.exp(-mean) / mp.factorial(j)) for j in range(size)]
            + [float(mp.gammainc(size, 0, mean, regularized=True))]
            for mean in means
        ]
    found = compiled(poisson_table, size)(means)
    assert_allclose(found.T, expected, rtol=5e-13, atol=1e-300)


def integrals_of_poisson_probabilities(least, rate, size):
    """rate·∫ P(N = j) dt from `least` on, for j up to `size`, on the panels of `poisson_edges`."""
    edges = compiled(poisson_edges, size)(least, jnp.float64(rate))
    edges = np.sort(np.append(edges, least)).clip(least)
    x, weights = roots_legendre(16)
    half = np.diff(edges)[:, None] / 2
    t = edges[:-1, None] + half * (1 + x)
    probabilities = stats.poisson.pmf(np.arange(size + 1)[:, None, None], rate * t)
    return rate * (half * weights * probabilities).sum((1, 2))


@pytest.mark.parametrize(("rate", "size"), [(1e-6, 1), (3.0, 400)])
def test_poisson_edges_resolve_every_count(rate, size):
    assert_allclose(integrals_of_poisson_probabilities(0.0, rate, size), 1, rtol=1e-12)


def test_poisson_edges_resolve_the_decay_after_a_late_start():
    found = integrals_of_poisson_probabilities(100.0, 3.0, 2)
    assert_allclose(found, stats.poisson.cdf(np.arange(3), 300), rtol=1e-12)


@pytest.mark.parametrize(
    ("shape", "odds"), [(1, 1), (0.01, 1e6), (2.5, 1e-200), (1e9, 1e-8), (300, 40)]
)
def test_log_negative_binomial(shape, odds):
    with mp.workdps(40):
        a = mp.mpf(shape)
        expected = [
            float(mp.log(mp.binomial(a + j - 1, j)) + j * mp.log(odds) - (a + j) * mp.log1p(odds))
            for j in range(60)
        ]
    found = compiled(log_negative_binomial, 60)(np.float64(shape), np.float64(odds))
    assert_allclose(found, expected, rtol=1e-14, atol=5e-13)
