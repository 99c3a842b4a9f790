"""Plans for a wait, against SciPy's Erlang formulas, a Markov chain and simulated customers."""

import pickle
import warnings

import jax
import numpy as np
import pytest
from helpers import DAY, noon_peak, simulated_jobs
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import jaxq as jq
from jaxq.planning import backtest, staff

UNIT = jq.Exponential(mean=1.0)
LOADS = np.array([0.01, 0.7, 8, 90, 4000])


def erlang_late(servers, load, within):
    """P(W > within) in M/M/c with a mean service time of 1."""
    load = np.minimum(load, servers)
    loss = stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)
    waiting = loss / (1 - load / np.maximum(servers, 1) * (1 - loss))
    return waiting * np.exp((load - servers) * within)


def over_the_level(function, load, cv, full):
    """E Z·function(Z·load) for a lognormal level Z. The function may have a kink at `full`."""
    sigma = np.sqrt(np.log1p(cv**2))

    def term(x):
        level = np.exp(sigma * x - sigma**2 / 2)
        return level * function(level * load) * stats.norm.pdf(x)

    kink = np.log(full / load) / sigma + sigma / 2
    return integrate.quad(term, -7, 7, points=[np.clip(kink, -6, 6)], epsrel=1e-6)[0]


def erlang_a(servers, load, patience):
    """The shares that wait and that leave in M/M/c+M, from its birth-death chain."""
    present = np.arange(1, 1500)
    leaving = (present - servers).clip(0) / patience
    logs = np.append(0, np.cumsum(np.log(load / (np.minimum(present, servers) + leaving))))
    shares = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    return shares[int(servers) :].sum(), shares[1:] @ leaving / load


def test_a_steady_plan_is_erlangs():
    shares = np.array([[0.3], [0.8], [0.9999]])
    plan = staff(jq.MGInf(arrival_rate=LOADS, service=UNIT), within=0.1, share=shares)
    servers = np.asarray(plan.servers)
    fewer, own = (erlang_late(x, LOADS, 0.1) for x in (servers - 1, servers))
    assert (own <= 1 - shares).all() and (fewer > 1 - shares).all()
    assert_allclose(1 - plan.service_level, own, rtol=1e-7)
    assert_allclose(
        plan.fractional_servers, servers - np.log((1 - shares) / own) / np.log(fewer / own)
    )
    assert_allclose(plan.mean_wait, erlang_late(servers, LOADS, 0) / (servers - LOADS))
    assert_allclose(plan.utilization, LOADS / servers)
    assert plan.starts is None and not plan.abandon_probability.any()
    assert_array_equal(pickle.loads(pickle.dumps(plan)).overload, plan.overload)


def test_a_share_that_is_met_exactly_needs_no_more_servers():
    queue = jq.MGC(arrival_rate=8.0, service=UNIT, servers=np.arange(9, 24).reshape(3, 5))
    assert_array_equal(
        staff(queue, within=0.1, share=queue.service_level(0.1)).servers, queue.servers
    )


def test_a_random_level_counts_by_its_customers():
    cvs = np.array([1.0, 0.3, 0.01, 0.2, 0.1])
    plan = staff(jq.MGInf(arrival_rate=LOADS, service=UNIT), within=0.1, share=0.9, rate_cv=cvs)
    for load, cv, servers, level in zip(LOADS, cvs, plan.servers.tolist(), plan.service_level):
        fewer, own = (
            over_the_level(lambda x, c=c: erlang_late(c, x, 0.1), load, cv, max(c, 1))
            for c in (servers - 1, servers)
        )
        assert own <= 0.1 < fewer
        assert_allclose(1 - level, own, rtol=1e-4)
    # Only the level of 1% is too narrow ever to overload its servers.
    assert np.isfinite(plan.mean_wait).tolist() == [False, False, True, False, False]


@pytest.mark.slow
def test_patience_agrees_with_the_markov_chain():
    queue = jq.MGC(arrival_rate=40.0, service=UNIT, servers=1, patience=jq.Exponential(mean=0.5))
    plan = staff(queue, within=0, share=[0.2, 0.9], rate_cv=[0, 0.2])
    few, many = plan.servers.tolist()
    assert few < 40 and erlang_a(few, 40, 0.5)[0] <= 0.8 < erlang_a(few - 1, 40, 0.5)[0]
    mixed = [
        over_the_level(lambda x, i=i: erlang_a(many, x, 0.5)[i], 40, 0.2, many) for i in (0, 1)
    ]
    late, leaving = np.transpose([erlang_a(few, 40, 0.5), mixed])
    assert_allclose(1 - plan.service_level, late, rtol=1e-3)
    assert_allclose(plan.abandon_probability, leaving, rtol=1e-3)
    assert_allclose(plan.mean_wait, 0.5 * leaving, rtol=1e-3)
    assert_allclose(plan.utilization, 40 * (1 - leaving) / plan.servers, rtol=1e-3)


@pytest.mark.slow
def test_gradients_under_jit_and_a_bad_element():
    def servers(rate, cv):
        queue = jq.MGInf(arrival_rate=rate, service=UNIT)
        return staff(queue, within=0.1, share=0.9, rate_cv=cv).fractional_servers

    rates = np.array([0.01, 0.7, 8, 90, -1])
    slopes = jax.jit(jax.vmap(jax.grad(servers, (0, 1)), (0, None)))(rates, 0.2)
    step = 1e-6
    by_rate = (servers(LOADS * (1 + step), 0.2) - servers(LOADS * (1 - step), 0.2)) / LOADS
    by_cv = servers(LOADS, 0.2 + step) - servers(LOADS, 0.2 - step)
    assert_allclose(
        np.array(slopes)[:, :4], np.array([by_rate, by_cv])[:, :4] / 2 / step, rtol=1e-5
    )
    assert np.isnan(np.array(slopes)[:, 4]).all()


@pytest.mark.exhaustive
def test_another_service_time_follows_the_queue_with_many_servers():
    """A constant rate in slots is read from the table, and a steady one is not."""
    service = jq.Deterministic(mean=1.0)
    loads = np.array([0.7, 5, 14])
    target = {"within": 0.3, "share": 0.95}
    steady = staff(jq.MGInf(arrival_rate=loads, service=service), **target)
    queues = jq.MGC(
        arrival_rate=loads, service=service, servers=np.add.outer([-1, 0], steady.servers)
    )
    fewer, own = queues.service_level(0.3)
    assert (fewer < 0.95).all() and (own >= 0.95).all()
    assert_allclose(steady.service_level, own)
    constant = jq.StepRate(rates=loads[:, None], period=24.0)
    in_slots = staff(jq.MtGInf(arrivals=constant, service=service), slots=1, **target)
    assert_allclose(1 - in_slots.service_level[:, 0], 1 - own, rtol=0.05)
    assert_allclose(in_slots.mean_wait[:, 0], steady.mean_wait, rtol=0.05)
    assert (erlang_late(steady.servers, loads, 0.3) > 1.2 * (1 - own)).all()


@pytest.mark.exhaustive
def test_each_hour_of_a_simulated_day_meets_the_target():
    rates = 2 * noon_peak(60 * np.arange(24) + 30)
    day = jq.StepRate(rates=rates, period=DAY)
    plan = staff(jq.MtGInf(arrivals=day, service=jq.Exponential(mean=20.0)), within=2, share=0.8)
    assert_allclose(plan.starts, 60 * np.arange(24))
    assert_allclose(plan.arrival_share, rates / rates.sum())
    assert (plan.service_level >= 0.8).all() and (plan.servers > plan.peak_load).all()
    assert_array_equal(np.ceil(plan.fractional_servers), plan.servers)

    starts, _ = simulated_jobs(2, 300 * DAY, 20, lambda t: noon_peak(t // 60 * 60 + 30))
    lengths = np.random.default_rng(1).exponential(20, len(starts))
    found = backtest(plan, starts, lengths, within=2)
    assert found.by_slot.min() > 0.77
    assert abs(found.service_level - plan.overall_service_level) < 0.04
    assert backtest(plan._replace(servers=plan.servers - 2), starts, lengths, within=2).high < 0.8


@pytest.mark.exhaustive
def test_a_heavy_tail_warns_once_and_only_if_the_servers_are_in_doubt():
    queue = jq.MGInf(arrival_rate=20.0, service=jq.LogNormal(mean=1.0, sigma=2.2))
    with pytest.warns(RuntimeWarning, match="could change the servers") as caught:
        staff(queue, within=5, share=0.99)
    assert len(caught) == 1
    # One server is enough for this light load, even if the late share is off by half.
    light = jq.MGInf(arrival_rate=0.01, service=queue.service)
    with warnings.catch_warnings(action="error"):
        assert staff(light, within=5, share=0.5).servers == 1


STEADY = jq.MGInf(arrival_rate=1.0, service=UNIT)


@pytest.mark.parametrize(
    ("queue", "changes", "message"),
    [
        (STEADY, {"share": 80}, r"share must be in \(0, 1\)"),
        (STEADY, {"within": -1}, "within must be finite and at least 0"),
        (STEADY, {"within": [1, 2], "share": [0.1, 0.2, 0.3]}, "do not broadcast"),
        (STEADY, {"slots": 24}, "the rate is steady"),
        (STEADY, {"patience": 60}, "patience must be a distribution"),
        (
            jq.MGInf(arrival_rate=1, service=jq.Deterministic(mean=1)),
            {"patience": UNIT},
            "needs an Exp",
        ),
        (jq.MGInf(arrival_rate=1, service=UNIT, batch=jq.FixedBatch(size=2)), {}, "has a batch"),
        (jq.MGC(arrival_rate=1, service=UNIT, servers=2, capacity=5), {}, "no capacity"),
        (jq.MGInf(arrival_rate=[1e4, 1, 1, 1, 1], service=UNIT), {}, "more than 10,000 servers"),
        (UNIT, {}, "queue must be an MGC"),
    ],
)
def test_what_is_not_covered_is_refused(queue, changes, message):
    with pytest.raises(ValueError, match=message):
        staff(queue, **{"within": 0.1, "share": 0.8} | changes)
