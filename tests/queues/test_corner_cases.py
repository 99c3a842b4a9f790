"""Inputs on which a method could pass a wrong value as right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_tail_matches, simulate_steps
from numpy.testing import assert_allclose
from scipy import stats

import jaxq as jq


def steps(rates, service):
    return jq.MtGInf(arrivals=jq.StepRate(rates=rates, period=24), service=service)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "service", "draw", "start", "t"),
    [
        pytest.param(
            [0, 0, 2.5, 1],
            jq.LogNormal(mean=1.0, sigma=1.0),
            lambda random, n: random.lognormal(-0.5, 1, n),
            15.0,
            [24.0, 36, 90],
            id="days ahead",
        ),
        pytest.param(
            [0.005, 0.02, 0.02, 0.005],
            jq.Deterministic(mean=72.0),
            lambda _, n: np.full(n, 72.0),
            9.0,
            [79.2, 108, 180],
            id="service of three periods",
        ),
        pytest.param(
            [0, 200.0, 200, 0],
            jq.Exponential(mean=0.05),
            lambda random, n: random.exponential(0.05, n),
            None,
            [4.0, 11],
            id="rush at opening",
        ),
    ],
)
def test_a_varying_tail_against_a_simulation(rates, service, draw, start, t):
    runs = 1500 if start is None else 400_000
    lengths = simulate_steps(np.random.default_rng(0), rates, draw, max(t), start, runs)
    assert_tail_matches(steps(rates, service).busy_period(start).sf(t), lengths, t)


def test_an_average_finds_the_time_at_which_the_load_crosses_the_servers():
    # From the exact offered load, by the midpoint rule on 960,000 times.
    queue = steps([400.0, 2000, 3000, 1200], jq.Exponential(mean=1.0))
    assert_allclose(jq.planning.overflow_rate(queue, 800.0), 0.11131311, rtol=1e-6)


def test_the_offered_load_of_a_narrow_service():
    # A sum of the stop-loss function over the steps.
    queue = steps([0] * 8 + [10] * 10 + [0] * 6, jq.LogNormal(mean=72.0, sigma=0.001))
    assert_allclose(queue.offered_load(8.0), 299.7127616, rtol=1e-8)


def test_a_time_on_an_edge_takes_the_step_that_begins_there():
    rate = jq.WeeklyRate(daily=jq.StepRate(rates=[1.0], period=24), factors=np.arange(1.0, 8))
    assert_allclose(rate.rate(24.0 * np.arange(15)), np.arange(15) % 7 + 1)


@pytest.mark.slow
def test_the_derivative_at_a_time_after_0():
    busy = jq.MGInf(arrival_rate=1.5, service=jq.Gamma(mean=1.0, shape=2.0)).busy_period()
    assert_allclose(jax.grad(lambda t: busy.cdf(t).sum())(jnp.array([0.0, 2]))[1], 0.17778983, 1e-7)


def test_a_table_sees_a_jump_at_its_end():
    queue = jq.MGInf(arrival_rate=1.0, service=jq.Deterministic(mean=np.linspace(1, 2, 2000)))
    assert_allclose(queue.busy_period().sf(1.0)[:2], [1 - np.exp(-1), 1], rtol=1e-8)


@pytest.mark.slow
def test_a_narrow_service_between_the_nodes():
    # So far out, the logarithm of the tail is a line.
    busy = jq.MGInf(arrival_rate=9.0, service=jq.LogNormal(mean=1.0, sigma=1e-3)).busy_period()
    before, at, after = np.log(busy.sf(3346.666667 + np.array([-500, 0, 500])))
    assert_allclose([at, np.exp(at)], [(before + after) / 2, 0.0242279166], rtol=1e-7)


MAPS = {
    "vmap": jax.vmap,
    "vmap of jit": lambda build: jax.vmap(jax.jit(build)),
    "jit of vmap": lambda build: jax.jit(jax.vmap(build)),
    "map": lambda build: lambda x: jax.lax.map(build, x),
    "map in batches": lambda build: lambda x: jax.lax.map(build, x, batch_size=2),
    "scan": lambda build: lambda x: jax.lax.scan(lambda _, y: (None, build(y)), None, x)[1],
}


@pytest.mark.parametrize("name", MAPS)
def test_a_mapped_model_keeps_its_axes_apart(name):
    means, shapes = jax.numpy.array([1.0, 2, 4]), np.array([1.0, 2, 3])

    def build(mean):
        service = jq.Gamma(mean=mean, shape=shapes)
        return jq.MGInf(arrival_rate=shapes[:, None], service=service)

    queues = MAPS[name](build)(means)
    assert_allclose(queues.service.variance[:, 0], np.outer(means**2, 1 / shapes))
    assert_allclose(queues.load[..., 0], np.outer(means, shapes))


def test_a_model_that_is_not_mapped_keeps_its_shapes_and_its_structure():
    def build(mean):
        return jq.Gamma(mean=mean, shape=np.array([1.0, 2, 3]))

    assert jax.jit(build)(1.0).mean.shape == ()
    assert jax.tree.structure(jax.eval_shape(build, 1.0)) == jax.tree.structure(build(1.0))
    doubled, _ = jax.lax.scan(lambda x, _: (build(2 * x.mean), None), build(np.ones(())), length=3)
    assert doubled.mean.tolist() == 8
    for jacobian in jax.jacfwd, jax.jacrev:
        derivatives = jax.jit(lambda x, of=jacobian: of(lambda y: y.variance)(build(x)))(1.0)
        assert_allclose(derivatives.mean, [2, 1, 2 / 3], strict=True)


@pytest.mark.slow
def test_large_batches():
    batch = jq.GeometricBatch(mean=100.0)
    queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0), batch=batch)
    want = stats.nbinom.sf(300, 1 / 0.99, 0.01)
    assert_allclose(jq.planning.overflow_probability(queue, 300.0), want, rtol=1e-7)
