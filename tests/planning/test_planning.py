import heapq

import jax
import numpy as np
import optax
import pytest
from helpers import central_difference, simulate_infinite
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxq as jq
from jaxq import planning


def pools(load):
    return jq.MGInf(arrival_rate=load, service=jq.Deterministic(mean=1.0))


def test_measures_at_whole_numbers():
    load = np.array([[0.01], [3], [143], [1e6]])
    servers = np.floor(load + np.sqrt(load) * np.array([-3, 0, 2, 8])).clip(0)
    queue, count = pools(load), stats.poisson(load)
    assert_allclose(planning.overflow_probability(queue, servers), count.sf(servers), rtol=1e-7)
    assert_allclose(
        planning.blocking_probability(queue, servers),
        count.pmf(servers) / count.cdf(servers),
        rtol=1e-7,
    )
    excess = count.sf(servers + np.arange(20_000)[:, None, None]).sum(0)
    assert_allclose(planning.expected_overflow(queue, servers), excess, rtol=1e-6)
    assert_allclose(planning.expected_crossings(pools(3.0), [0, 1, 4]), [1, 3, 81 / 24])
    derivative = jax.grad(lambda rate: planning.expected_overflow(pools(rate), 4.0))(3.0)
    assert_allclose(derivative, stats.poisson.sf(3, 3))


def test_reserve():
    load, target = np.array([1e-4, 0.7, 143, 1e6]), np.array([[0.3], [1e-2], [1e-9]])
    plan = planning.reserve(pools(load), overflow=target, confidence=0.9)
    assert np.array_equal(plan.servers, stats.poisson.isf(target, load))
    assert np.array_equal(np.ceil(plan.fractional_servers), plan.servers)
    assert_allclose(pools(load).busy_period().cdf(plan.duration)[:, 1:3], 0.9)
    assert np.all(plan.duration[:, 3] == np.inf)
    cautious = planning.reserve_from_cv(load, 1.0, 0.0, overflow=target, confidence=0.9)
    assert np.all(cautious.duration >= plan.duration * (1 - 1e-12))
    assert np.array_equal(cautious.servers, plan.servers)


PRICES = {"call_up": 2.0, "holding": 1.0, "overtime": 5.0, "overflow": 30.0}


@pytest.mark.slow
def test_the_cheapest_reserve_against_a_grid_a_search_and_a_simulation():
    queue = pools(2.0)
    best = planning.optimize_reserve(queue, **PRICES)
    assert best.converged
    grid = planning.reserve_cost(
        queue, np.arange(12)[:, None], np.linspace(0, 12, 600), **PRICES
    ).total
    assert best.cost.total <= grid.min() <= best.cost.total * (1 + 1e-4)
    search = optimize.minimize_scalar(
        lambda d: planning.reserve_cost(queue, best.servers, d, **PRICES).total, bounds=(0, 12)
    )
    assert_allclose(best.duration, search.x, rtol=1e-5)

    random, servers, duration = np.random.default_rng(0), float(best.servers), float(best.duration)
    busy, idle = simulate_infinite(random, 2.0, np.ones, 1_000_000)
    calls = (
        servers * (2 + duration + 5 * np.maximum(busy - duration, 0)).sum() / (busy + idle).sum()
    )
    arrivals = np.cumsum(random.exponential(0.5, 1_000_000))
    found = np.arange(len(arrivals)) - np.searchsorted(arrivals, arrivals - 1)
    assert_allclose(best.cost.total, calls + 30 * np.maximum(found - servers, 0).mean(), rtol=0.01)

    risky = planning.reserve_cost(queue, 3, 1.0, risk=0.5)
    assert_allclose(risky.total, 1.5 * queue.busy_period().std / queue.busy_cycle().mean)


@pytest.mark.slow
def test_fractional_servers_are_the_optimum_of_the_smooth_cost():
    def servers(load, **options):
        return planning.optimize_reserve(pools(load), **PRICES, **options).fractional_servers

    best = planning.optimize_reserve(pools(2.0), **PRICES)
    search = optimize.minimize_scalar(
        lambda c: planning.reserve_cost(pools(2.0), c, best.duration, **PRICES).total,
        bounds=(0, 12),
        options={"xatol": 1e-9},
    )
    assert_allclose([servers(2.0), servers(2.0, optimizer=optax.sgd(0.3))], search.x, rtol=1e-5)
    slope = central_difference(lambda h: servers(2 + h))
    assert_allclose(jax.grad(servers)(2.0), slope, rtol=1e-5)


@pytest.mark.slow
def test_the_cheapest_reserve_at_the_extremes():
    load = np.array([1e-3, 2, 2, 500, 1e4])
    best = planning.optimize_reserve(
        pools(load), holding=[1, 9, 1, 1, 1], overtime=4, overflow=[1e4, 50, 0, 20, 20]
    )
    assert best.converged.all()
    assert best.duration[1] == 0 == best.servers[2]
    # At high load the busy period is exponential, and a server costs holding·(1 + log 4).
    assert np.array_equal(best.servers[3:], stats.poisson.isf((1 + np.log(4)) / 20, load[3:]))


def test_allocate_against_marginal_allocation():
    random = np.random.default_rng(1)
    load, weights = np.exp(random.uniform(-2, 5, 300)), random.uniform(0.5, 2, 300)
    load[:20], weights[:20] = 3.0, 1.0
    worth = weights[:, None] * stats.poisson.sf(np.arange(400), load[:, None])
    for budget in (0, 150, 7000):
        plan = planning.allocate(pools(load), budget=budget, weights=weights)
        *bought, following = heapq.nlargest(budget + 1, worth.ravel())
        assert plan.spent == budget
        assert_allclose(plan.expected_overflow, worth.sum() - sum(bought), rtol=1e-9)
        assert_allclose(plan.marginal_value, following, rtol=1e-9)
    prices = random.uniform(1, 3, 300)
    plan = planning.allocate(pools(load), budget=12_000, weights=weights, prices=prices)
    order = np.argsort(-(worth / prices[:, None]).ravel())
    relaxed = np.interp(
        12_000, np.repeat(prices, 400)[order].cumsum(), worth.ravel()[order].cumsum()
    )
    assert plan.spent <= 12_000
    assert_allclose(plan.expected_overflow, worth.sum() - relaxed, rtol=1e-3)


def test_size_buffer_against_exhaustive_search():
    def measures(speed, capacity):
        shares = (1 / speed) ** np.arange(capacity + 1)
        return shares[-1] / shares.sum(), shares[1:].sum()

    def least_speed(capacity):
        return optimize.brentq(
            lambda v: max(np.divide(measures(v, capacity), (1e-3, 1.5))) - 1, 0.5, 1e4, xtol=1e-12
        )

    speeds = np.array([least_speed(capacity) for capacity in range(1, 15)])
    costs = speeds + 0.1 * np.arange(1, 15)
    queue = jq.MXG1N(arrival_rate=1.0, service=jq.Exponential(mean=1.0), capacity=14)
    plan = planning.size_buffer(
        queue, loss=[1e-3, 1e-90, 0.1], busy=[1.5, 1.5, 1e-9], place_cost=0.1
    )
    assert_allclose(plan.speeds[0], speeds, rtol=1e-8)
    assert_allclose([plan.capacity[0], plan.cost[0]], [costs.argmin() + 1, costs.min()], rtol=1e-8)
    assert list(plan.message) == [
        "converged",
        "infeasible: cannot meet loss",
        "infeasible: cannot meet busy",
    ]
    assert np.isnan(plan.speed[1:]).all()


def test_allocate_with_unequal_prices_against_enumeration():
    random, grid = np.random.default_rng(0), np.indices((23, 23, 23)).reshape(3, -1).T
    for _ in range(20):
        loads = random.uniform(0.5, 6, 3)
        weights = random.uniform(0.5, 2, 3)
        budget = random.uniform(64, 127)
        pools = jq.MGInf(arrival_rate=loads, service=jq.Exponential(mean=1.0))
        excess = np.cumsum(stats.poisson(loads).sf(np.arange(80)[::-1, None]), 0)[::-1]
        totals = excess[grid, np.arange(3)] @ weights
        for prices in (random.permutation([6, 10, 17]), random.uniform(6, 17, 3)):
            best = totals[grid @ prices <= budget].min()
            found = planning.allocate(pools, budget=budget, prices=prices, weights=weights)
            _, total, spent, _ = found
            assert spent <= budget and best - 1e-12 <= total <= best + found.gap + 1e-12
            assert found.gap == 0 or prices.dtype == float
    assert jax.jit(lambda x: x)(found).gap == found.gap > 0
