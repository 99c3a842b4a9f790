import jax
import numpy as np
import pytest
from helpers import assert_gradient, assert_tail_matches, simulate_infinite
from numpy.testing import assert_allclose
from scipy import linalg

import jaxq as jq

RATES, ROUTING = np.array([1, 0.5, 0]), np.array([[0, 0.5, 0.3], [0.2, 0, 0.4], [0, 0.1, 0.2]])
MEANS = np.array([0.3, 0.5, 0.2])
T = np.array([0.1, 0.5, 1.0, 2.0, 6.0, 25.0])


def network(services):
    return jq.Network(arrival_rates=RATES, routing=ROUTING, services=services)


def stays(random, draw, count):
    node, total = random.choice(3, count, p=RATES / RATES.sum()), np.zeros(count)
    while (inside := node < 3).any():
        total[inside] += draw(node[inside])
        node[inside] = (random.random((inside.sum(), 1)) >= ROUTING.cumsum(1)[node[inside]]).sum(1)
    return total


@pytest.mark.slow
def test_exponential_nodes_are_a_phase_type_distribution():
    net = network(jq.Exponential(mean=MEANS))
    dist = jq.PhaseType(initial=RATES / 1.5, generator=(ROUTING - np.eye(3)) / MEANS[:, None])
    twin = jq.MGInf(arrival_rate=1.5, service=dist).busy_period()
    assert_allclose(net.node_rates, RATES + net.node_rates @ ROUTING)
    assert_allclose(net.load, net.node_loads.sum())
    assert_allclose(net.sojourn().moments(8), dist.moments(8), rtol=1e-11)
    assert_allclose(net.sojourn().lst([0.5, 2j]), dist.lst([0.5, 2j]))
    assert_allclose(net.busy_period().moments(4), twin.moments(4), rtol=1e-8)
    assert_allclose(net.busy_period().sf(T), twin.sf(T), rtol=1e-7)


@pytest.mark.parametrize("onward", [0.0, 0.4, 1.0])
def test_a_network_without_feedback(onward):
    routing = np.diag([onward, onward], 1)
    net = jq.Network(arrival_rates=RATES, routing=routing, services=jq.Exponential(mean=MEANS))
    rows = [RATES / 1.5 @ linalg.expm((routing - np.eye(3)) / MEANS[:, None] * t) for t in T]
    assert_allclose(net.sojourn().sf(T), np.sum(rows, 1), rtol=1e-7)


@pytest.mark.slow
def test_lognormal_nodes_with_feedback_against_simulation():
    net = network([jq.LogNormal(mean=mean, sigma=0.8) for mean in MEANS])
    random = np.random.default_rng(0)

    def draw(node):
        return MEANS[node] * random.lognormal(-0.32, 0.8, len(node))

    assert_tail_matches(net.sojourn().sf(T), stays(random, draw, 100_000), T)
    lengths, _ = simulate_infinite(random, 1.5, lambda n: stays(random, draw, n), 400_000)
    assert_allclose(net.busy_period().moments(2), [lengths.mean(), (lengths**2).mean()], rtol=0.03)


def test_constant_nodes_give_atoms():
    net, random = network(jq.Deterministic(mean=MEANS)), np.random.default_rng(1)
    t = np.array([0.29, 0.3, 0.5, 0.8, 1.0, 2.0])
    assert_tail_matches(net.sojourn().sf(t), stays(random, lambda node: MEANS[node], 200_000), t)
    assert_allclose(net.sojourn().cdf(t)[1], 0.2 / 1.5, atol=1e-9)
    assert np.all(net.sojourn().error_estimate(t) < 1e-7)


def test_batches_and_gradients():
    rates = RATES * np.array([[1.0], [2.0]])
    net = jq.Network(arrival_rates=rates, routing=ROUTING, services=jq.Gamma(mean=MEANS, shape=2.0))
    assert_allclose(net.load, np.array([1, 2]) * network(jq.Exponential(mean=MEANS)).load)
    assert_gradient(lambda net: (net.sojourn().variance + net.busy_period().mean).sum(), net)
    assert isinstance(jax.grad(lambda net: net.load.sum())(net), jq.Network)
