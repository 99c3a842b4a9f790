"""Averages over a period, and the logarithm of the overflow probability."""

import heapq

import jax
import numpy as np
import pytest
from helpers import central_difference, varying_arrivals
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxq as jq
from jaxq import planning

UNIT = jq.Exponential(mean=1.0)
SHOP = jq.MtGInf(
    arrivals=jq.StepRate(rates=[0, 60.0, 0], period=24.0), service=jq.Exponential(mean=0.1)
)


def gauss(edges, points=20):
    x, weights = np.polynomial.legendre.leggauss(points)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + x)).ravel(), (half * weights).ravel()


def shop_load(t):
    """From opening time, at 8, for one period."""
    return 6 * -np.expm1(-10 * np.minimum(t - 8, 8)) * np.exp(-10 * (t - 16).clip(0))


def log_poisson_tail(servers, load):
    """By the sum of its terms, for servers above the load."""
    counts = servers + np.arange(1, 3000).reshape(-1, *[1] * np.broadcast(servers, load).ndim)
    return special.logsumexp(stats.poisson.logpmf(counts, load), 0)


@pytest.mark.slow
def test_the_share_lost_is_that_of_the_customers():
    random = np.random.default_rng(0)
    arrivals = varying_arrivals(random, lambda t: 60 * (t % 24 // 8 == 1), 60, 24 * 500)
    free_at = [0.0] * 10
    lost = 0
    for time, length in zip(arrivals, random.exponential(0.1, len(arrivals))):
        if free_at[0] > time:
            lost += 1
        else:
            heapq.heapreplace(free_at, time + length)
    assert_allclose(planning.blocking_probability(SHOP, 10), lost / len(arrivals), rtol=0.05)

    t, shares = gauss(np.linspace(8, 16, 41))
    score, weights = gauss(np.linspace(-7, 7, 15))
    sigma = np.sqrt(np.log1p(0.3**2))
    level = np.exp(sigma * score - sigma**2 / 2)
    count = stats.poisson(level[:, None] * shop_load(t))
    want = (weights * stats.norm.pdf(score) * level) @ (count.pmf(10) / count.cdf(10)) @ shares / 8
    assert_allclose(planning.blocking_probability(SHOP, 10, rate_cv=0.3), want, rtol=1e-7)


def test_the_log_of_a_poisson_tail():
    load = np.array([1e-30, 1, 1, 200, 1e6])
    servers = np.array([20, 2, 500, 2000, 1.1e6])
    found = planning.log_overflow_probability(jq.MGInf(arrival_rate=load, service=UNIT), servers)
    assert_allclose(found, log_poisson_tail(servers, load), rtol=1e-11)

    def log_tail(rate):
        return planning.log_overflow_probability(jq.MGInf(arrival_rate=rate, service=UNIT), 500)

    want = np.exp(stats.poisson.logpmf(500, 1) - log_poisson_tail(500, 1))
    assert_allclose(jax.grad(log_tail)(1.0), want, rtol=1e-9)
    assert_allclose(log_tail(1000.0), -stats.poisson.cdf(500, 1000), rtol=1e-9)


@pytest.mark.slow
def test_the_log_of_the_tail_with_a_random_level():
    def exact(load, servers, cv):
        """N > c if the level brings the load above the time of arrival c + 1 at a rate of 1."""
        sigma = np.sqrt(np.log1p(cv**2))
        y = np.linspace(np.log(load) - 3, np.log(servers + 1) + 3, 400_001)
        log_density = (servers + 1) * y - np.exp(y) - special.gammaln(servers + 1)
        log_above = stats.norm.logsf((y - np.log(load)) / sigma + sigma / 2)
        return special.logsumexp(log_density + log_above) + np.log(y[1] - y[0])

    load, servers, cv = np.array([[1, 500, 0.01], [1, 1e4, 0.1], [100, 1e6, 0.2], [5, 30, 0.3]]).T
    queue = jq.MGInf(arrival_rate=load, service=UNIT)
    found = planning.log_overflow_probability(queue, servers, rate_cv=cv)
    assert_allclose(found, list(map(exact, load, servers, cv)), rtol=1e-9)
    assert (found[:3] < -800).all()


@pytest.mark.slow
def test_the_log_of_the_tail_with_a_varying_rate():
    t, weights = gauss(np.linspace(8, 32, 193))
    for servers in 12, 400:
        want = special.logsumexp(log_poisson_tail(servers, shop_load(t)), b=weights / 24)
        assert_allclose(planning.log_overflow_probability(SHOP, servers), want, rtol=1e-8)
    t = np.array([8.01, 12, 17, 23, 31])
    found = planning.log_overflow_probability(SHOP, 400, t=t)
    assert_allclose(found, log_poisson_tail(400, shop_load(t)), rtol=1e-8)
    closed = jq.MtGInf(arrivals=SHOP.arrivals, service=jq.Deterministic(mean=1.0))
    assert planning.log_overflow_probability(closed, 3, t=20.0) == -np.inf


@pytest.mark.slow
def test_the_log_of_the_tail_with_geometric_batches():
    """With exponential service, the number present is then negative binomial."""
    servers = np.array([0, 8, 300, 800])

    def exact(mean):
        logs = stats.nbinom.logpmf(
            servers + np.arange(1, 500)[:, None], 0.8 * mean / (mean - 1), 1 / mean
        )
        return special.logsumexp(logs, 0)

    def log_tail(mean):
        queue = jq.MGInf(arrival_rate=0.8, service=UNIT, batch=jq.GeometricBatch(mean=mean))
        return planning.log_overflow_probability(queue, servers)

    value, derivative = jax.jvp(log_tail, (1.4,), (1.0,))
    assert value[-1] < -900
    assert_allclose(value, exact(1.4), rtol=1e-10)
    assert_allclose(derivative, central_difference(lambda h: exact(1.4 + h)), rtol=1e-7)


@pytest.mark.parametrize(
    "batch", [jq.FixedBatch(size=3), jq.DiscreteBatch(probs=[0, 0, 1])], ids=["fixed", "discrete"]
)
@pytest.mark.slow
def test_the_log_of_the_tail_with_batches_that_leave_together(batch):
    queue = jq.MGInf(arrival_rate=0.5, service=jq.Deterministic(mean=1.0), batch=batch)
    servers = np.array([2, 10, 700])
    found = planning.log_overflow_probability(queue, servers)
    assert_allclose(found, log_poisson_tail(servers // 3, 0.5), rtol=1e-10)
