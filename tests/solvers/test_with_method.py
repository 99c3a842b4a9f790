"""A distribution that uses one method alone, in every function and under every transformation."""

import pickle

import jax
import numpy as np
import pytest
from helpers import central_difference, chain_generator
from numpy.testing import assert_allclose
from scipy import linalg

import jaxq as jq
from jaxq.solvers.renewal.adaptive import AdaptiveRenewal
from jaxq.solvers.sums.adaptive import AdaptiveSum

UNIT = jq.Exponential(mean=1.0)
TIMES = np.array([0, 0.3, 2.0, 7.0])


def pool(rate=1.5):
    return jq.MGInf(arrival_rate=rate, service=UNIT).busy_period()


def link(rate=0.8):
    return jq.MXG1N(arrival_rate=rate, service=UNIT, capacity=4).busy_period()


def pool_generator(rate=1.5, size=40):
    """That of M/M/∞ while it is busy, on 1 to `size` customers."""
    present = np.arange(1.0, size + 1)
    moves = rate * np.eye(size, k=1) + np.diag(present[1:], -1)
    return moves - np.diag(rate + present)


def link_generator(rate=0.8):
    return chain_generator(rate, 1.0, 4)[1:, 1:]


def exact(generator, t):
    """The tail, the density and the stop-loss function of the time to leave a Markov chain."""
    rows = np.array([linalg.expm(generator * x)[0] for x in np.atleast_1d(t)])
    return rows.sum(1), -(rows @ generator).sum(1), -(rows @ np.linalg.inv(generator)).sum(1)


@pytest.fixture
def no_adaptive_solver(monkeypatch):
    def refuse(*_):
        raise AssertionError("an adaptive solver was traced")

    monkeypatch.setattr(AdaptiveRenewal, "solve", refuse)
    monkeypatch.setattr(AdaptiveSum, "solve", refuse)


QUEUES = pytest.mark.parametrize(
    ("make", "generator"), [(pool, pool_generator), (link, link_generator)], ids=["pool", "link"]
)


@pytest.mark.slow
@QUEUES
def test_every_function_uses_the_fixed_nodes_alone(make, generator, no_adaptive_solver):
    busy = make().with_method(jq.FixedNode())
    sf, pdf, stop_loss = exact(generator(), TIMES)
    found = busy.solve(TIMES)
    assert set(found.method_name) == {"fixed_node"}
    assert_allclose([found.sf, found.pdf], [sf, pdf], rtol=1e-7)
    assert_allclose(busy.stop_loss(TIMES), stop_loss, rtol=1e-7)
    assert_allclose(busy.hazard(TIMES), pdf / sf, rtol=1e-7)
    assert_allclose(busy.quantile(1 - sf), TIMES, rtol=1e-7, atol=1e-12)


@QUEUES
def test_the_method_holds_under_jit_vmap_and_grad(make, generator, no_adaptive_solver):
    def log_density(rate):
        return make(rate).with_method(jq.FixedNode()).logpdf(2.0)

    def wanted(rate):
        return np.log(exact(generator(rate), 2.0)[1][0])

    rates = np.array([0.5, 1.2])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_density)))(rates)
    assert_allclose(values, [wanted(x) for x in rates], rtol=1e-7)
    differences = [central_difference(lambda h, x=x: wanted(x + h)) for x in rates]
    assert_allclose(slopes, differences, rtol=1e-5)


def test_a_miss_shows_in_the_error_and_goes_on_to_no_other_solver():
    t = np.array([1.0, 150.0])
    found = link().solve(t, method=jq.FixedNode())
    sf = exact(link_generator(), t)[0]
    assert list(found.method_name) == ["fixed_node"] * 2
    assert list(found.error <= 1e-8 * sf) == [True, False]
    assert np.all(np.abs(found.sf - sf) <= found.error)


@pytest.mark.slow
def test_a_classical_method_serves_every_function():
    busy = pool().with_method(jq.Euler())
    sf, pdf, stop_loss = exact(pool_generator(), TIMES)
    assert_allclose([busy.sf(TIMES), busy.pdf(TIMES)], [sf, pdf], atol=1e-8)
    assert_allclose(busy.stop_loss(TIMES), stop_loss, atol=1e-7)
    assert_allclose(busy.quantile(1 - sf[1:]), TIMES[1:], rtol=1e-6)


DAILY = jq.StepRate(rates=[1.0, 2.0], period=24.0)


@pytest.mark.parametrize(
    "dist",
    [
        jq.MtGInf(arrivals=DAILY, service=UNIT).busy_period(0.0),
        jq.MXG1(arrival_rate=0.5, service=UNIT).busy_period(),
        jq.MXG1N(arrival_rate=0.5, service=jq.Deterministic(mean=1.0), capacity=3).busy_period(),
        jq.MGInf(arrival_rate=1.0, service=UNIT).overflow_period(2),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_solver_that_cannot_serve_a_queue_says_so(dist):
    with pytest.raises(ValueError, match=r"FixedNode\(\) cannot serve"):
        dist.with_method(jq.FixedNode())
    with pytest.raises(ValueError, match=r"FixedNode\(\) cannot serve"):
        dist.sf(1.0, method=jq.FixedNode())


def test_what_is_no_method_is_refused():
    for method in jq.Talbot(), jq.FixedNode, "fixed_node":
        with pytest.raises(ValueError, match="method must be"):
            pool().with_method(method)
    with pytest.raises(ValueError, match="gives no stop_loss"):
        pool().with_method(jq.Platzman(0.1, 0.01)).stop_loss(1.0)


def test_the_method_stays_with_the_distribution(tmp_path):
    busy = pool(np.array([1.0, 2.0])).with_method(jq.FixedNode())
    jq.save(busy, tmp_path / "busy.json")
    copies = busy[0], pickle.loads(pickle.dumps(busy)), jq.load(tmp_path / "busy.json")
    assert [x.method for x in copies] == [jq.FixedNode()] * 3
    assert jax.tree.structure(busy.with_method(jq.Auto())) == jax.tree.structure(pool())


@pytest.mark.slow
def test_riccati_service_takes_one_route_however_it_is_called():
    def busy(rate, beta=0.2):
        service = jq.Riccati(arrival_rate=1.0, mean=1.0, beta=beta)
        return jq.MGInf(arrival_rate=rate, service=service).busy_period()

    rates = np.array([1.0, 1.1])
    for found in busy(rates).solve(2.0), jax.jit(lambda x: busy(x).solve(2.0))(rates):
        assert list(found.method_name) == ["closed_form", "fixed_node"]
    # The formula knows nothing of a queue's rate that moves away from the service's own.
    wanted = central_difference(lambda h: busy(1 + h).sf(2.0))
    assert_allclose(jax.grad(lambda x: busy(x).sf(2.0))(1.0), wanted, rtol=1e-6)
