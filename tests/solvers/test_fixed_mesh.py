"""The solvers of Mt/G/∞ against each other, a Markov chain, and the steady queue."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import central_difference
from numpy.testing import assert_allclose
from scipy.linalg import expm

import jaxq as jq
from jaxq.core import own_rules
from jaxq.engine import over_batch, placement
from jaxq.numerics import quadrature
from jaxq.solvers import auto
from jaxq.solvers.volterra.mesh import Mesh
from jaxq.solvers.volterra.problem import RandomStart
from jaxq.solvers.volterra.start_mixture import tail_and_density


def first_stage(busy, t, name):
    """Its values, and whether they pass."""
    first = auto.route(busy, name, 1)[0]
    found = first.solve(busy._problem(), t)
    return getattr(found.values, name), 1.0 * first.meets_tolerance(found, name)


def two_stages(busy, t, name):
    last = auto.route(busy, name, 1)[-1].solve(busy._problem(), t)
    return *first_stage(busy, t, name), getattr(last.values, name)


def assert_no_wrong_value_passes(busy, t, name, least):
    found, passed, wanted = over_batch(two_stages, busy, name, wide=True, fewest_points=1, t=t)
    chosen = (passed > 0) & (wanted > 1e-11)
    assert chosen.sum() >= least
    assert_allclose(found[chosen], wanted[chosen], rtol=1e-6)


def random_days(random, load, count):
    mean = np.exp(random.uniform(-3, 1, count))
    cosines, sines = random.normal(0, 0.6, (2, count, 2))
    level = random.uniform(*load, count) / mean
    rate = jq.HarmonicRate(level=level, cosines=cosines, sines=sines, period=24.0)
    service = jq.Gamma(mean=mean, shape=np.exp(random.uniform(-1, 2.5, count)))
    return jq.MtGInf(arrivals=rate, service=service).busy_period(random.uniform(0, 24, count))


def constant_rate(level, service, start=9.0):
    rate = jq.HarmonicRate(level=level, cosines=[0.0], sines=[0.0], period=24.0)
    return jq.MtGInf(arrivals=rate, service=service).busy_period(start)


@pytest.mark.parametrize(
    "service",
    [
        lambda mean, share: jq.Deterministic(mean=mean),
        lambda mean, share: jq.Uniform(low=share * mean, high=(2 - share) * mean),
        lambda mean, share: jq.Weibull(mean=mean, shape=0.5 + 8 * share**3),
    ],
    ids=["constant", "uniform", "weibull"],
)
@pytest.mark.slow
def test_tails_with_steps_in_the_rate(service):
    draw = functools.partial(np.random.default_rng(2).uniform, size=32)
    mean = np.exp(draw(-2, 1.5))
    rates = draw(0.1, 3) / mean * draw(0, 1.3, size=(4, 32))
    rate = jq.StepRate(rates=rates.T, period=24.0)
    busy = jq.MtGInf(arrivals=rate, service=service(mean, draw(0.2, 0.9))).busy_period(draw(0, 24))
    assert_no_wrong_value_passes(busy, np.minimum(mean * np.exp(draw(0, 3.5)), 30), "sf", 8)


@pytest.mark.slow
def test_tails_with_many_arrivals_in_each_panel():
    random = np.random.default_rng(0)
    busy = random_days(random, (2, 5), 128)
    t = np.minimum(random.uniform(1, 50, 128), 60 * busy.service.mean)
    assert_no_wrong_value_passes(busy, t, "sf", 16)


@pytest.mark.parametrize("stage", [0, -1], ids=["mesh", "steps"])
@pytest.mark.slow
def test_short_periods_keep_their_digits_beside_a_long_one(stage):
    def values(busy, t):
        return auto.route(busy, "pdf", 1)[stage].solve(busy._problem(), t).values

    t, service = np.array([1e-6, 1e-4, 1e-2, 0.03, 20]), jq.LogNormal(mean=1.0, sigma=0.5)
    found = over_batch(values, constant_rate(1.5, service), wide=True, t=t)
    steady = jq.MGInf(arrival_rate=1.5, service=service).busy_period()
    assert_allclose(found.logpdf, steady.logpdf(t), rtol=0, atol=1e-5)
    assert (np.abs(found.cdf / steady.cdf(t) - 1) <= 2 * 1.5 * t).all()


@pytest.mark.slow
def test_stop_loss_values_down_to_tiny_ones():
    random = np.random.default_rng(1)
    busy = random_days(random, (0.02, 2), 48)
    t = busy.service.mean * random.uniform(0, 15, 48)
    assert_no_wrong_value_passes(busy, t, "stop_loss", 24)


@pytest.mark.slow
def test_stop_loss_counts_a_rare_service_that_outlasts_the_mesh():
    parts = [jq.Exponential(mean=0.5), jq.Gamma(mean=300.0, shape=20.0)]
    service = jq.Mixture(components=parts, weights=[[1, 1e-14], [1, 1e-7]])
    found, passed = over_batch(first_stage, constant_rate(1.0, service), "stop_loss", t=2.0)
    steady = jq.MGInf(arrival_rate=1.0, service=service).busy_period()
    assert list(passed) == [1, 0]
    assert_allclose(found[0], steady.stop_loss(2.0)[0], rtol=1e-6)


@pytest.mark.slow
def test_stop_loss_from_any_start():
    service, t = jq.Gamma(mean=1.0, shape=2.0), np.array([0, 2.0, 9])
    found, passed = over_batch(first_stage, constant_rate(1.0, service, None), "stop_loss", t=t)
    assert passed.all()
    steady = jq.MGInf(arrival_rate=1.0, service=service).busy_period()
    assert_allclose(found, steady.stop_loss(t), rtol=1e-6)


@pytest.mark.slow
def test_the_gradient_of_a_stop_loss_value():
    def left(busy, rate, mean):
        return busy(rate, jq.Gamma(mean=mean, shape=2.0)).stop_loss(3.0)

    def steady(rate, service):
        return jq.MGInf(arrival_rate=rate, service=service).busy_period()

    found, wanted = (jax.grad(left, (1, 2))(x, 1.5, 0.8) for x in (constant_rate, steady))
    assert_allclose(found, wanted, rtol=1e-5)


def quantile_on_the_mesh(busy, p):
    return auto.route(busy, "quantile", 1)[0].quantile(busy._problem(), p, 1 - p)


@pytest.mark.slow
def test_levels_share_a_mesh_and_one_out_of_range_spoils_no_other():
    busy = random_days(np.random.default_rng(3), (0.2, 1), 8)
    p = np.array([[0.2], [0.5], [0.95], [1], [np.nan]])
    t, error = over_batch(quantile_on_the_mesh, busy, wide=True, p=p)
    assert (error[:3] < 1e-6).all() and (error[3:] == np.inf).all()
    assert_allclose(busy.sf(t[:3]), 1 - p[:3] + 0 * t[:3], rtol=1e-6)


@pytest.mark.slow
def test_the_derivative_of_a_quantile():
    def median(level):
        rate = jq.HarmonicRate(level=level, cosines=[-0.8], sines=[0.3], period=24.0)
        busy = jq.MtGInf(arrivals=rate, service=jq.Gamma(mean=1.0, shape=2.0)).busy_period(9.0)
        return busy.quantile(0.5)

    wanted = central_difference(lambda h: median(1 + h), 1e-2)
    assert_allclose(jax.grad(median)(1.0), wanted, rtol=1e-4)


def chain_tail(rates, spans):
    """The tail for exponential service of mean 1, after each rate has held for its span."""
    deaths = np.arange(1.0, 101)
    state = np.eye(len(deaths))[0]
    for rate, span in zip(rates, spans):
        births = np.full(len(deaths) - 1, rate)
        leaving = np.diag(np.append(births, 0) + deaths)
        state = state @ expm(span * (np.diag(births, 1) + np.diag(deaths[1:], -1) - leaving))
    return state.sum()


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_the_linear_system_of_each_platform_against_a_markov_chain(platform, monkeypatch):
    if platform == "gpu":
        monkeypatch.delattr(Mesh, "_panel_by_panel")  # so that the CPU's branch cannot run
    rates = np.array([0.3, 2.0])

    @jax.jit
    def solve(edges):
        mesh = Mesh(edges, jnp.array([0.5, 2.0]), 8, 8)
        sf = jnp.exp(-mesh.t)[None]
        return mesh.t, mesh.solve(rates[:, None, None] * jnp.exp(-mesh.lags)[None], 1 - sf, sf)

    with placement.target(platform), own_rules():
        t, (cdf, sf, _, _) = solve(np.array([0, 0.3, 0.7, 1.2, 2, 3, 4]))
    wanted = np.array([[chain_tail([rate], [x]) for x in np.array(t[::5])] for rate in rates])
    assert_allclose(sf[:, ::5], wanted, rtol=1e-6)
    assert_allclose(cdf[:, ::5], 1 - wanted, rtol=1e-6)


@pytest.mark.slow
def test_the_steps_see_the_load_follow_a_jump_in_a_long_busy_period():
    def stepped(busy, t):
        found = auto.route(busy, "sf", 1)[-1].solve(busy._problem(), t)
        return found.values.sf, found.errors.sf

    rates = [14.57, 19.908, 16.349, 11.621]
    queue = jq.MtGInf(
        arrivals=jq.StepRate(rates=rates, period=496.0), service=jq.Exponential(mean=1.0)
    )
    found, error = over_batch(stepped, queue.busy_period(431.0), fewest_points=1, t=400.0)
    assert abs(found - chain_tail(rates[3:] + rates, [65, 124, 124, 87])) <= error < 1e-6


@pytest.mark.slow
def test_a_rate_that_varies_before_the_shortest_service_is_resolved():
    rate = jq.HarmonicRate(level=0.017, cosines=[-0.03, 0.06], sines=[-0.35, 0.71], period=16.0)
    queue = jq.MtGInf(arrivals=rate, service=jq.Pareto(mean=27.8, shape=1.88))
    assert_no_wrong_value_passes(queue.busy_period(np.arange(16.0)), 33.5, "sf", 12)


@pytest.mark.slow
def test_a_tiny_tail_that_comes_from_one_steep_piece_of_the_lags():
    rate = jq.StepRate(rates=[0, 3, 0, 0.304], period=64.0)
    queue = jq.MtGInf(arrivals=rate, service=jq.LogNormal(mean=1.63, sigma=0.326))
    assert_no_wrong_value_passes(queue.busy_period(16.0), np.array([1.5, 16.5, 29.5]), "sf", 2)


class EvenStarts(RandomStart):
    def start_rule(self):
        return lambda low, high: quadrature.between(low, high, 12)


def test_the_starts_are_refined_for_a_density_that_bends_where_the_tail_does_not():
    def function(start):
        return jnp.stack([jnp.ones(1), jnp.abs(start - 0.3)[None]]), jnp.zeros((2, 1))

    rate = jq.StepRate(rates=[1.0, 1.0], period=1.0)
    problem = EvenStarts(None, jq.Exponential(mean=1.0), rate, jnp.zeros(()))
    with own_rules():
        mean = jax.jit(lambda t: tail_and_density(problem, function, t, 48, True))(jnp.ones(1))
    assert_allclose(mean.values[1, 0], (0.3**2 + 0.7**2) / 2, rtol=1e-5, atol=1e-6)
