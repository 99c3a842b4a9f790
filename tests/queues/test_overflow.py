"""Overflow periods, batches and pools, against a simulation of the whole queue."""

import jax
import numpy as np
import pytest
from helpers import above, assert_mean_matches, assert_tail_matches, central_difference
from numpy.testing import assert_allclose
from scipy import stats

import jaxq as jq

DISTRIBUTION = jq.LogNormal(mean=1.0, sigma=1.0)
KEY = jax.random.key(0)


def lognormal_jobs(rate, count, batch_mean=1):
    random = np.random.default_rng(0)
    starts = np.cumsum(random.exponential(1 / rate, count))
    starts = np.repeat(starts, random.geometric(1 / batch_mean, count))
    return starts, random.lognormal(-0.5, 1, len(starts))


@pytest.mark.slow
def test_draws_match_the_whole_queue():
    period = jq.MGInf(arrival_rate=10.0, service=DISTRIBUTION).overflow_period(np.array([9, 13]))
    found = period.simulated(KEY, 20_000)
    assert np.all(np.abs(found.mean - period.mean) < 4.5 * found.stderr["mean"])
    for index, servers in enumerate([9, 13]):
        _, lengths = above(*lognormal_jobs(10, 1_000_000), servers)
        assert_mean_matches(period.mean[index], lengths)
        assert stats.ks_2samp(found.values[index], lengths[::3]).pvalue > 1e-3


@pytest.mark.slow
def test_draws_with_services_that_take_no_time_and_periods_of_many_arrivals():
    pool = jq.MGInf(arrival_rate=200.0, service=jq.Empirical(values=[0, 0, 1, 3]))
    found = pool.overflow_period(190).simulated(KEY, 30_000)
    want = stats.poisson.sf(190, 200) / (200 * stats.poisson.pmf(190, 200))
    assert abs(found.mean - want) < 4.5 * found.stderr["mean"]


@pytest.mark.slow
def test_exponential_service_has_the_whole_distribution():
    def period(rate):
        return jq.MGInf(arrival_rate=rate, service=jq.Exponential(mean=1.0)).overflow_period(210)

    levels = np.array([0.1, 0.9, 0.99])
    t = period(200.0).quantile(levels)
    assert_tail_matches(1 - levels, period(200.0).sample(KEY, 20_000), t)
    derivative = jax.grad(lambda rate: period(rate).sf(0.1))(200.0)
    assert_allclose(
        derivative, central_difference(lambda h: period(200 + h).sf(0.1), 0.1), rtol=1e-6
    )


def test_no_servers_give_the_busy_period():
    pool = jq.MGInf(arrival_rate=1.0, service=DISTRIBUTION)
    assert_allclose(pool.overflow_period(0).variance, pool.busy_period().variance)
    assert_allclose(pool.overflow_period([0, 1]).mean[0], np.e - 1)


@pytest.mark.slow
def test_refusals():
    pool = jq.MGInf(arrival_rate=10.0, service=DISTRIBUTION)
    for member in (lambda x: x.variance, lambda x: x.sf(1.0), lambda x: x.isf(0.1)):
        with pytest.raises(ValueError, match="simulated"):
            member(pool.overflow_period(12))
    with pytest.raises(ValueError, match="practically never"):
        jq.MGInf(arrival_rate=200.0, service=DISTRIBUTION).overflow_period(50).sample(KEY, 4)
    groups = jq.MGInf(arrival_rate=1.0, service=DISTRIBUTION, batch=jq.FixedBatch(size=2))
    with pytest.raises(ValueError, match="batch"):
        jq.planning.blocking_probability(groups, 3)


@pytest.mark.slow
def test_batches_match_the_whole_queue():
    pool = jq.MGInf(arrival_rate=0.8, service=DISTRIBUTION, batch=jq.GeometricBatch(mean=3.0))
    jobs, t = lognormal_jobs(0.8, 300_000, 3), np.array([0.3, 2, 10])
    assert_tail_matches(pool.busy_period().sf(t), above(*jobs)[1], t)
    plan = jq.planning.reserve(pool, overflow=0.05)
    fewer, enough = (above(*jobs, servers)[1] for servers in plan.servers + np.array([-1, 0]))
    assert enough.sum() < 0.05 * jobs[0][-1] < fewer.sum()
    assert_mean_matches(plan.overflow_length, enough)
    assert_allclose(plan.overflow_rate, len(enough) / jobs[0][-1], rtol=0.03)

    busy = above(*jobs)[1][:5000]
    fit = jq.fit(busy, jq.LogNormal, arrival_rate=0.8, batch=pool.batch)
    assert all(abs(fit.parameters[x] - 1) < 4 * fit.stderr[x] for x in ("mean", "sigma"))


@pytest.mark.parametrize("longest", [None, 0.2])
def test_size_pool_agrees_with_enumeration(longest):
    load, server, start = np.random.default_rng(1).uniform([0.1, 0.1, 0], [300, 1.2, 5], (200, 3)).T
    c = np.arange(2000)[:, None]
    starts, over = load * stats.poisson.pmf(c, load), stats.poisson.sf(c, load)
    costs = server * c + (load - c) * over + starts + start * starts
    costs[over > (longest or 1e300) * starts] = np.inf
    pool = jq.MGInf(arrival_rate=load, service=DISTRIBUTION)
    found = jq.planning.size_pool(
        pool, server_cost=server, overflow_cost=1, start_cost=start, longest=longest
    )
    assert_allclose(found.servers, costs.argmin(0))
    assert_allclose(found.cost, costs.min(0), rtol=1e-9)


def test_the_optimal_cost_is_differentiable():
    def cost(rate):
        pool = jq.MGInf(arrival_rate=rate, service=DISTRIBUTION)
        return jq.planning.size_pool(pool, server_cost=0.6, overflow_cost=1, start_cost=0.5).cost

    assert_allclose(jax.grad(cost)(200.3), central_difference(lambda h: cost(200.3 + h)), rtol=1e-6)


@pytest.mark.slow
def test_size_pool_with_batches():
    pool = jq.MGInf(arrival_rate=5.0, service=DISTRIBUTION, batch=jq.GeometricBatch(mean=3.0))
    c = np.arange(80)
    costs = 0.3 * c + jq.planning.expected_overflow(pool, c) + jq.planning.overflow_rate(pool, c)
    found = jq.planning.size_pool(pool, server_cost=0.3, overflow_cost=1, start_cost=1)
    assert found.servers == costs.argmin()


@pytest.mark.slow
def test_a_reserve_still_unpacks_in_three():
    plan = jq.planning.reserve(jq.MGInf(arrival_rate=200.0, service=DISTRIBUTION))
    servers, _, _ = plan
    assert_allclose(plan.overflow_rate, 200 * stats.poisson.pmf(servers, 200))
    assert_allclose(plan.overflow_rate * plan.overflow_length, stats.poisson.sf(servers, 200))
    assert "<th>overflow_length</th>" in plan._repr_html_()
