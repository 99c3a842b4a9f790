"""The first stage of Mt/G/∞ against the time stepping, and against the steady queue."""

import functools

import jax
import numpy as np
import pytest
from helpers import central_difference
from numpy.testing import assert_allclose

import jaxq as jq
from jaxq.engine import over_batch
from jaxq.solvers import auto

pytestmark = pytest.mark.slow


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
def test_tails_with_steps_in_the_rate(service):
    draw = functools.partial(np.random.default_rng(2).uniform, size=32)
    mean = np.exp(draw(-2, 1.5))
    rates = draw(0.1, 3) / mean * draw(0, 1.3, size=(4, 32))
    rate = jq.StepRate(rates=rates.T, period=24.0)
    busy = jq.MtGInf(arrivals=rate, service=service(mean, draw(0.2, 0.9))).busy_period(draw(0, 24))
    assert_no_wrong_value_passes(busy, np.minimum(mean * np.exp(draw(0, 3.5)), 30), "sf", 8)


def test_tails_with_many_arrivals_in_each_panel():
    random = np.random.default_rng(0)
    busy = random_days(random, (2, 5), 128)
    t = np.minimum(random.uniform(1, 50, 128), 60 * busy.service.mean)
    assert_no_wrong_value_passes(busy, t, "sf", 16)


@pytest.mark.parametrize("stage", [0, -1], ids=["mesh", "steps"])
def test_short_periods_keep_their_digits_beside_a_long_one(stage):
    def values(busy, t):
        return auto.route(busy, "pdf", 1)[stage].solve(busy._problem(), t).values

    t, service = np.array([1e-6, 1e-4, 1e-2, 0.03, 20]), jq.LogNormal(mean=1.0, sigma=0.5)
    found = over_batch(values, constant_rate(1.5, service), wide=True, t=t)
    steady = jq.MGInf(arrival_rate=1.5, service=service).busy_period()
    assert_allclose(found.logpdf, steady.logpdf(t), rtol=0, atol=1e-5)
    assert (np.abs(found.cdf / steady.cdf(t) - 1) <= 2 * 1.5 * t).all()


def test_stop_loss_values_down_to_tiny_ones():
    random = np.random.default_rng(1)
    busy = random_days(random, (0.02, 2), 48)
    t = busy.service.mean * random.uniform(0, 15, 48)
    assert_no_wrong_value_passes(busy, t, "stop_loss", 24)


def test_stop_loss_counts_a_rare_service_that_outlasts_the_mesh():
    parts = [jq.Exponential(mean=0.5), jq.Gamma(mean=300.0, shape=20.0)]
    service = jq.Mixture(components=parts, weights=[[1, 1e-14], [1, 1e-7]])
    found, passed = over_batch(first_stage, constant_rate(1.0, service), "stop_loss", t=2.0)
    steady = jq.MGInf(arrival_rate=1.0, service=service).busy_period()
    assert list(passed) == [1, 0]
    assert_allclose(found[0], steady.stop_loss(2.0)[0], rtol=1e-6)


def test_stop_loss_from_any_start():
    service, t = jq.Gamma(mean=1.0, shape=2.0), np.array([0, 2.0, 9])
    found, passed = over_batch(first_stage, constant_rate(1.0, service, None), "stop_loss", t=t)
    assert passed.all()
    steady = jq.MGInf(arrival_rate=1.0, service=service).busy_period()
    assert_allclose(found, steady.stop_loss(t), rtol=1e-6)


def test_the_gradient_of_a_stop_loss_value():
    def left(busy, rate, mean):
        return busy(rate, jq.Gamma(mean=mean, shape=2.0)).stop_loss(3.0)

    def steady(rate, service):
        return jq.MGInf(arrival_rate=rate, service=service).busy_period()

    found, wanted = (jax.grad(left, (1, 2))(x, 1.5, 0.8) for x in (constant_rate, steady))
    assert_allclose(found, wanted, rtol=1e-5)


def quantile_on_the_mesh(busy, p):
    return auto.route(busy, "quantile", 1)[0].quantile(busy._problem(), p, 1 - p)


def test_levels_share_a_mesh_and_one_out_of_range_spoils_no_other():
    busy = random_days(np.random.default_rng(3), (0.2, 1), 8)
    p = np.array([[0.2], [0.5], [0.95], [1], [np.nan]])
    t, error = over_batch(quantile_on_the_mesh, busy, wide=True, p=p)
    assert (error[:3] < 1e-6).all() and (error[3:] == np.inf).all()
    assert_allclose(busy.sf(t[:3]), 1 - p[:3] + 0 * t[:3], rtol=3e-6)


def test_the_derivative_of_a_quantile():
    def median(level):
        rate = jq.HarmonicRate(level=level, cosines=[-0.8], sines=[0.3], period=24.0)
        busy = jq.MtGInf(arrivals=rate, service=jq.Gamma(mean=1.0, shape=2.0)).busy_period(9.0)
        return busy.quantile(0.5)

    wanted = central_difference(lambda h: median(1 + h), 1e-2)
    assert_allclose(jax.grad(median)(1.0), wanted, rtol=1e-4)
