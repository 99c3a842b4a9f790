"""Plans with a random level of the rate, and backtests."""

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from helpers import above, central_difference
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxq as jq
from jaxq import planning


def pool(load):
    return jq.MGInf(arrival_rate=load, service=jq.Exponential(mean=1.0))


def mixed(measure, load, servers, cv):
    """The mean over the level, by adaptive quadrature with edges where load = servers."""
    sigma = np.sqrt(np.log1p(cv**2))
    crossing = (np.log((servers + 1) / load) + sigma**2 / 2) / sigma
    marks = crossing + np.array([-30, -8, -3, -1, 0, 1, 3, 8, 30]) / sigma / np.sqrt(servers + 1)

    def integrand(z):
        return stats.norm.pdf(z) * measure(servers, load * np.exp(sigma * z - sigma**2 / 2))

    marks = [0, *marks[np.abs(marks) < 20]]
    return integrate.quad(integrand, -20, 20, points=marks, epsabs=0, epsrel=1e-10, limit=400)[0]


@mpmath.workdps(25)
def poisson_pmf(count, mean):
    """SciPy's loses 8 digits at a count of 1e7."""
    return float(mpmath.exp(count * mpmath.log(mean) - mean - mpmath.loggamma(count + 1)))


MEASURES = {
    planning.overflow_probability: special.pdtrc,
    planning.expected_overflow: lambda c, m: m * special.gammainc(c, m) - c * special.pdtrc(c, m),
    planning.overflow_rate: lambda c, m: m * poisson_pmf(c, m),
}


@pytest.mark.parametrize("function", MEASURES, ids=lambda x: x.__name__)
def test_measures_against_adaptive_quadrature(function):
    grid = np.meshgrid([0.01, 1, 30, 1e3, 1e6], [0.01, 0.3, 3], [0, 4])
    load, cv, score = (x.ravel() for x in grid)
    servers = np.ceil(load + score * np.sqrt(load + (cv * load) ** 2))
    want = [mixed(MEASURES[function], *x) for x in zip(load, servers, cv)]
    assert_allclose(function(pool(load), servers, rate_cv=cv), want, rtol=1e-8)


@pytest.mark.slow
def test_a_reserve_is_the_least_that_holds_and_is_differentiable():
    plan, poisson = planning.reserve(pool(20.0), rate_cv=[0, 0.4]), planning.reserve(pool(20.0))
    assert plan.servers[0] == poisson.servers and plan.duration[1] == poisson.duration
    fewer, enough = (mixed(special.pdtrc, 20, float(plan.servers[1]) - x, 0.4) for x in (1, 0))
    assert fewer > 0.01 >= enough

    def servers(cv):
        return planning.reserve(pool(20.0), rate_cv=cv).fractional_servers

    assert_allclose(jax.grad(servers)(0.4), central_difference(lambda h: servers(0.4 + h)), 1e-6)


@pytest.mark.slow
def test_the_cheapest_pool_against_enumeration():
    load, server, start, cv = np.random.default_rng(0).uniform(0.02, [60, 1.2, 5, 1], (40, 4)).T
    sizes = np.arange(600.0)[:, None]
    costs = server * sizes + np.asarray(planning.expected_overflow(pool(load), sizes, rate_cv=cv))
    costs += start * np.asarray(planning.overflow_rate(pool(load), sizes, rate_cv=cv))
    found = planning.size_pool(
        pool(load), server_cost=server, overflow_cost=1, start_cost=start, rate_cv=cv
    )
    assert_allclose(found.servers, costs.argmin(0))


def test_a_backtest_against_a_count_of_the_jobs():
    random = np.random.default_rng(0)
    starts, lengths = np.sort(random.uniform(0, 24 * 200, 10_000)), random.exponential(1, 10_000)
    lengths = np.minimum(lengths, starts[-1] - starts)
    found = planning.backtest(4, starts, lengths, unit="hours")
    _, spells = above(starts, lengths, 4)
    spells = spells[spells > 0]
    assert_allclose(found.overflow, spells.sum() / np.ptp(starts))
    assert_allclose([found.overflows, found.overflow_length], [len(spells), spells.mean()])
    assert found.low < stats.poisson.sf(4, 10_000 / 4800) < found.high < 1.5 * found.low


def test_a_backtest_of_a_schedule_goes_by_the_clock():
    plan = planning.schedules.Schedule(np.array([0, 1]), None, np.array([0, 720]), None)
    starts = pd.Timestamp("2025-06-04 11:00") + pd.to_timedelta(np.arange(5), "D")
    found = planning.backtest(plan, starts, pd.to_timedelta([2] * 5, "h"))
    assert_allclose(found.by_slot, [1 / 12, 0])
    assert (found.overflows, found.overflow_length) == (4, 60)
