"""Idle pools, least numbers of servers, random levels and fits in `allocate`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxq as jq
from jaxq import planning

UNIT = jq.Exponential(mean=1.0)
GRID = np.indices((31, 31, 31)).reshape(3, -1).T


def pools(load):
    return jq.MGInf(arrival_rate=load, service=UNIT)


def excess_table(loads, cvs):
    """E(N - c)⁺ with a row for each c, by Gauss-Hermite quadrature over the level."""
    score, weights = np.polynomial.hermite_e.hermegauss(120)
    sigma = np.sqrt(np.log1p(np.square(cvs)))
    means = loads * np.exp(sigma * score[:, None] - sigma**2 / 2)
    c = np.arange(31)[:, None, None]
    given_level = means * stats.poisson.sf(c - 1, means) - c * stats.poisson.sf(c, means)
    return weights @ given_level / weights.sum()


def test_an_idle_pool_gets_only_its_least_servers():
    @jax.jit
    def plan(rates, least):
        return planning.allocate(pools(rates), budget=5, min_servers=least)

    rates = jnp.array([0.0, 1, 2])
    found = plan(rates, jnp.zeros(3))
    assert_allclose(found.servers, [0, 2, 3])
    assert_allclose(found.expected_overflow, excess_table([1, 2], [0, 0])[[2, 3], [0, 1]].sum())
    assert_allclose(plan(rates, jnp.array([2.0, 0, 0])).servers, [2, 1, 2])
    assert_allclose(plan(0 * rates, jnp.zeros(3)).servers, 0)
    # A negative rate, or a budget that is too small, leaves no allocation.
    assert np.isnan(plan(rates - 0.5, jnp.zeros(3)).servers).all()
    assert np.isnan(plan(rates, jnp.full(3, 2.0)).servers).all()


@pytest.mark.slow
def test_the_gradient_with_an_idle_pool_and_an_idle_network():
    gradient = jax.grad(lambda x: planning.allocate(pools(x), budget=5).expected_overflow)
    assert_allclose(gradient(jnp.array([0.0, 1, 2])), [1, *stats.poisson.sf([1, 2], [1, 2])])

    def servers(rates):
        network = jq.Network(arrival_rates=rates, routing=np.zeros((2, 2)), services=[UNIT, UNIT])
        return planning.allocate(network, budget=5).servers

    assert_allclose(jax.jit(servers)(jnp.array([[0.0, 0], [0, 1], [1, 1]])), [0, 2, 3])


@pytest.mark.slow
@pytest.mark.parametrize("prices", [[1, 1, 1], [2, 3, 5], [2.1, 2.9, 4.7]], ids=str)
def test_least_servers_and_random_levels_against_enumeration(prices):
    random = np.random.default_rng(0)
    for _ in range(10):
        loads = random.uniform(0.5, 6, 3)
        cvs = random.uniform(0, 0.6, 3) * random.permutation([0, 1, 1])
        weights = random.uniform(0.5, 2, 3)
        least = random.integers(0, 4, 3) * [2, 1, 0]
        budget = random.uniform(16, 30) * prices[0]
        totals = excess_table(loads, cvs)[GRID, np.arange(3)] @ weights
        best = totals[(GRID @ prices <= budget) & (least <= GRID).all(1)].min()
        terms = {"weights": weights, "prices": prices, "min_servers": least, "rate_cv": cvs}
        found = planning.allocate(pools(loads), budget=budget, **terms)
        assert found.spent <= budget and (found.servers >= least).all()
        assert best - 1e-7 <= found.expected_overflow <= best + found.gap + 1e-7
        assert found.gap == 0 or prices[0] % 1


@pytest.mark.slow
def test_a_list_of_fits_and_queues():
    random = np.random.default_rng(0)
    fit = jq.fit_jobs(np.sort(random.uniform(0, 10, 40)), random.exponential(1, 40), jq.Exponential)
    other = jq.MGInf(arrival_rate=1.0, service=jq.Deterministic(mean=2.0))
    sources = [fit, other, fit.queue]
    cvs = [0, 0.4, 0]
    sizes = np.arange(31.0)
    table = np.stack(
        [planning.expected_overflow(x, sizes, rate_cv=cv) for x, cv in zip(sources, cvs)], -1
    )
    totals = np.where(GRID.sum(1) <= 28, table[GRID, np.arange(3)].sum(1), np.inf)
    found = planning.allocate(sources, budget=28, rate_cv=cvs)
    assert_allclose(found.servers, GRID[totals.argmin()])
    assert_allclose(found.expected_overflow, totals.min())
    # The fit's load is uncertain, and that of its queue is not.
    assert (table[1:, 0] > table[1:, 2]).all()
    assert_allclose(planning.allocate(fit, budget=7).expected_overflow, table[7, 0])


@pytest.mark.parametrize(
    ("message", "queues", "options"),
    [
        ("min_servers must be a whole number", pools([1, 2]), {"min_servers": 0.5}),
        ("one for each of the 2 pools", [pools(1), pools(2)], {"rate_cv": [0.1] * 3}),
        (
            "single arrivals only",
            jq.MGInf(arrival_rate=1, service=UNIT, batch=jq.FixedBatch(size=2)),
            {},
        ),
    ],
)
def test_refusals(message, queues, options):
    with pytest.raises(ValueError, match=message):
        planning.allocate(queues, budget=5, **options)
