"""Mt/G/∞ against the steady queue, quadrature, and a simulation of many days."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    above,
    assert_mean_matches,
    assert_tail_matches,
    central_difference,
    varying_arrivals,
)
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxq as jq
from jaxq.core import own_rules
from jaxq.solvers.solver import Method
from jaxq.solvers.volterra.time_stepping import TimeStepping

SERVICE = jq.Gamma(mean=1.0, shape=2.0)
SHOP = np.array([0, 0, 2.5, 1.0])
slow = pytest.mark.slow


def shop(rates=SHOP, service=SERVICE):
    return jq.MtGInf(arrivals=jq.StepRate(rates=rates, period=24.0), service=service)


@pytest.fixture(scope="module")
def jobs():
    random = np.random.default_rng(0)
    starts = varying_arrivals(random, lambda t: SHOP[(t % 24 // 6).astype(int)], 2.5, 24 * 20_000)
    return starts, random.gamma(2, 0.5, len(starts))


def test_a_constant_rate_is_the_steady_queue():
    busy = shop(np.full(4, 1.5)).busy_period(np.array([[0.0], [7.3]]))
    steady, t = jq.MGInf(arrival_rate=1.5, service=SERVICE).busy_period(), np.array([0.3, 2, 40])
    assert_allclose(busy.sf(t), np.tile(steady.sf(t), (2, 1)), rtol=0, atol=1e-7)
    assert np.all(np.abs(busy.sf(t) - steady.sf(t)[None]) <= 10 * busy.error_estimate(t) + 1e-12)


@slow
def test_every_member_for_a_constant_rate():
    busy, t = shop(np.full(4, 1.5)).busy_period(3.0), np.array([0.3, 2, 40])
    steady = jq.MGInf(arrival_rate=1.5, service=SERVICE).busy_period()
    assert_allclose(busy.moments(3), steady.moments(3), rtol=1e-6)
    for name in ("pdf", "stop_loss", "lst"):
        assert_allclose(getattr(busy, name)(t), getattr(steady, name)(t), atol=1e-6, err_msg=name)
    assert_allclose(busy.quantile([0.1, 0.999]), steady.quantile([0.1, 0.999]), rtol=1e-5)
    assert_tail_matches(steady.sf(t[:2]), busy.sample(jax.random.key(0), 4000), t[:2])


@slow
def test_a_period_picked_at_random_when_closed_at_night(jobs):
    busy, (_, lengths), t = shop().busy_period(), above(*jobs), np.array([0.5, 2, 6, 12])
    assert_tail_matches(busy.sf(t), lengths, t)
    assert_mean_matches(busy.mean, lengths)


@pytest.mark.slow
def test_overflows_against_a_simulation(jobs):
    _, lengths = above(*jobs, servers=3)
    assert_mean_matches(shop().overflow_period(3).mean, lengths)
    assert_allclose(jq.planning.overflow_rate(shop(), 3), len(lengths) / 480_000, rtol=0.02)
    assert_allclose(jq.planning.overflow_probability(shop(), 3), lengths.sum() / 480_000, rtol=0.02)


def test_services_of_seconds_see_the_rate_of_the_moment():
    brief, t = jq.Gamma(mean=1e-3, shape=2.0), np.array([3e-4, 2e-3, 4e-2])
    steady = jq.MGInf(arrival_rate=2500.0, service=brief).busy_period()
    assert_allclose(shop(1000 * SHOP, brief).busy_period(14.0).sf(t), steady.sf(t), atol=1e-6)


def test_a_tiny_tail_keeps_its_digits():
    t = np.array([8.0, 16, 24])
    steady = jq.MGInf(arrival_rate=0.2, service=SERVICE).busy_period().sf(t)
    assert steady[-1] < 1e-12
    assert_allclose(shop(np.full(4, 0.2)).busy_period(1.0).sf(t), steady, rtol=1e-6, atol=1e-18)


@slow
def test_measured_service_is_stepped_through_to_the_end():
    measured = jq.Empirical(values=np.random.default_rng(0).gamma(2, 0.5, 30))
    t = np.linspace(0.3, 12, 40)
    busy = shop(np.full(4, 0.25), measured).busy_period(0.1)
    steady = jq.MGInf(arrival_rate=0.25, service=measured).busy_period().sf(t)
    assert np.all(np.abs(busy.sf(t) - steady) <= np.minimum(busy.error_estimate(t), 1e-6))


@slow
def test_gradient_of_the_tail():
    def tail(scale, mean):
        return shop(scale * (SHOP + 0.1), jq.Gamma(mean=mean, shape=2.0)).busy_period(17.0).sf(3.0)

    want = [
        central_difference(f, 1e-2)
        for f in (lambda h: tail(1 + h, 1.0), lambda h: tail(1.0, 1 + h))
    ]
    assert_allclose(jax.grad(tail, (0, 1))(1.0, 1.0), want, rtol=1e-4)


@pytest.mark.parametrize("function", ["rate", "arrivals", "offered_load"])
def test_gradient_in_the_period_at_a_time_that_rounds_to_whole_periods(function):
    def at_ten_periods(period):
        rate = jq.HarmonicRate(level=2.0, cosines=[-1.0], sines=[0.5], period=period)
        queue = jq.MtGInf(arrivals=rate, service=jq.Exponential(mean=0.05))
        return getattr(queue if function == "offered_load" else rate, function)(1.0)

    difference = (at_ten_periods(0.1 + 1e-7) - at_ten_periods(0.1 - 1e-7)) / 2e-7
    assert_allclose(jax.grad(at_ten_periods)(0.1), difference, rtol=1e-6)


def test_a_rate_of_ones_own():
    class Wave(jq.Rate):
        level: float = jq.parameter()
        period: float = jq.parameter()

        def _rate(self, t):
            return self.level * (1 + jnp.sin(2 * np.pi * t / self.period))

    pool = jq.MtGInf(arrivals=Wave(level=2.0, period=10.0), service=SERVICE)
    tail = stats.gamma(2, scale=0.5).sf
    want, _ = integrate.quad(lambda u: 2 * (1 + np.sin(np.pi * (3 - u) / 5)) * tail(u), 0, 40)
    assert_allclose([pool.offered_load(3.0), pool.arrivals.mean], [want, 2], rtol=1e-8)


@pytest.mark.slow
def test_a_schedule_is_the_least_that_holds_all_through_each_slot():
    pool, t = shop(10 * SHOP), np.linspace(0, 24, 24 * 200 + 1)
    loads = np.lib.stride_tricks.sliding_window_view(pool.offered_load(t), 201)[::200].max(1)
    plan = jq.planning.schedule(pool, overflow=0.01)
    assert_allclose(plan.servers, stats.poisson.isf(0.01, loads + 1e-12))
    assert_allclose(np.ceil(plan.fractional_servers), plan.servers)
    assert_allclose(
        jq.planning.overflow_probability(pool, 20, t=t[::400]),
        stats.poisson.sf(20, pool.offered_load(t[::400])),
        rtol=1e-9,
    )


@slow
def test_gradient_of_a_schedule():
    def hours(scale):
        return jq.planning.schedule(shop(scale * (SHOP + 1))).fractional_servers.sum()

    assert_allclose(jax.grad(hours)(5.0), central_difference(lambda h: hours(5 + h)), rtol=1e-5)


def daily_pool(level, shape):
    rate = jq.HarmonicRate(level=level, cosines=[-0.8, 0.1], sines=[-0.3, 0.2], period=24.0)
    return jq.MtGInf(arrivals=rate, service=jq.Gamma(mean=1.0, shape=shape))


@slow
def test_a_tail_that_ends_within_two_periods_has_its_moments():
    level, shape = np.array([0.13, 0.18, 0.43]), np.array([3.61, 2.68, 3.36])
    busy = daily_pool(level, shape).busy_period(9.0)
    x, weights = np.polynomial.legendre.leggauss(100)
    area = 16 * weights @ busy.sf(18 + 16 * x[:, None])
    assert_allclose(busy.stop_loss(2.0), area, rtol=1e-5)


@slow
def test_an_hourly_rate_is_answered_on_the_mesh():
    rate = jq.StepRate(rates=np.exp(-0.8 * np.cos(np.arange(24) * np.pi / 12)), period=24.0)
    busy = jq.MtGInf(arrivals=rate, service=jq.Gamma(mean=1.0, shape=2.0)).busy_period(9.0)
    t = np.array([2.5, 11.3, 20.7])
    with own_rules():
        stepped = TimeStepping(with_stop_loss=False).solve(busy._problem(), jnp.array(t))
    found = busy.solve(t)
    assert (found.method == Method.FIXED_MESH).all()
    assert_allclose(found.sf, stepped.values.sf, rtol=1e-6)
    assert_allclose(found.pdf, stepped.values.pdf, rtol=1e-5)


@slow
def test_a_heavy_tail_keeps_its_digits_for_hundreds_of_periods():
    heavy, t = jq.Lomax(mean=1.0, shape=2.5), np.array([100.0, 3000, 10_000])
    busy = shop(np.ones(4), heavy).busy_period(9.0)
    steady = jq.MGInf(arrival_rate=1.0, service=heavy).busy_period()
    assert_allclose(busy.sf(t), steady.sf(t), rtol=1e-4)
    assert_allclose(busy.variance, steady.variance, rtol=1e-4)


@slow
def test_the_stop_loss_function_of_lognormal_service():
    service, t = jq.LogNormal(mean=1.0, sigma=np.array([0.8, 1.0])), np.array([[1.0], [15]])
    steady = jq.MGInf(arrival_rate=1.0, service=service).busy_period()
    found = shop(np.ones(4), service).busy_period(9.0).stop_loss(t)
    assert_allclose(found, steady.stop_loss(t), rtol=1e-6)


@slow
def test_the_stop_loss_function_of_constant_service():
    constant, t = jq.Deterministic(mean=1.0), np.array([0.5, 2.5])
    steady = jq.MGInf(arrival_rate=1.0, service=constant).busy_period()
    found = shop(np.ones(4), constant).busy_period(9.0).stop_loss(t)
    assert_allclose(found, steady.stop_loss(t), rtol=1e-6)


@slow
def test_a_heavy_stop_loss_value_keeps_its_digits_though_the_steps_end_early():
    heavy, t = jq.Pareto(mean=1.0, shape=np.array([2.6, 4.5])), np.array([[0.0], [25]])
    steady = jq.MGInf(arrival_rate=1.0, service=heavy).busy_period()
    assert_allclose(
        shop(np.ones(4), heavy).busy_period(9.0).stop_loss(t), steady.stop_loss(t), 1e-6
    )
    busy = shop(SHOP, heavy).busy_period(13.0)  # the mean takes every step
    assert_allclose(busy.stop_loss(0 * t)[0], busy.mean, rtol=1e-6)


@slow
def test_moments_that_cannot_be_found_come_with_a_warning():
    busy = shop(np.full(4, 0.1), jq.LogNormal(mean=1.0, sigma=2.5)).busy_period(9.0)
    with pytest.warns(RuntimeWarning, match="too heavy"):
        assert np.isnan(busy.moments(2)).all()
