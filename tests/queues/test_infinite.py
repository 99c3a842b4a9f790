"""M/G/∞: properties, closed forms, simulation and derivatives."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from helpers import (
    assert_gradient,
    assert_tail_matches,
    central_difference,
    compilations,
    simulate_infinite,
)
from numpy.testing import assert_allclose
from scipy import integrate

import jaxq as jq

T = np.array([0.3, 0.9, 1.0, 1.7, 2.0, 4.0, 6.0, 9.0])


def busy(rate, service):
    return jq.MGInf(arrival_rate=rate, service=service).busy_period()


def gamma_busy(rate=1.5, mean=1.0, shape=2.0):
    return busy(rate, jq.Gamma(mean=mean, shape=shape))


def in_eights(function, t):
    """Every call has the shape of T, and so one compiled program."""
    return np.concatenate([function(row) for row in np.reshape(t, (-1, len(T)))])


@pytest.mark.parametrize("seed", range(8))
def test_properties_of_the_distribution(seed):
    random = np.random.default_rng(seed)
    rate, shape = np.exp(random.uniform([-5, -2.5], [2.5, 4]))
    period = gamma_busy(rate, 1.0, shape)
    t = np.geomspace(1e-6, 60 * float(period.std + period.mean), 128)
    cdf = in_eights(period.cdf, t)
    service = np.asarray(jq.Gamma(mean=1, shape=shape).cdf(t))
    assert np.all(np.diff(cdf, prepend=0, append=1) >= -1e-11)
    assert np.all((np.exp(-rate) * service <= cdf + 1e-11) & (cdf <= service + 1e-11))
    for unit in (1e-9, 1e9):
        assert_allclose(gamma_busy(rate / unit, unit, shape).sf(T * unit), period.sf(T), rtol=1e-9)
    assert_allclose(period.sf(T[::-1])[::-1], period.sf(T), rtol=1e-12)


def test_the_tail_integrates_to_the_stop_loss_and_the_mean():
    period, y = gamma_busy(), np.arange(-25, 5.4, 0.1)
    assert_allclose(0.1 * np.exp(y) @ in_eights(period.sf, np.exp(y)), period.mean, rtol=1e-8)
    t = np.resize([0, 2, 60], 8)
    want = [0.1 * np.exp(y) @ in_eights(period.sf, x + np.exp(y)) for x in t[:3]]
    assert_allclose(period.stop_loss(t)[:3], want, rtol=1e-7)


@pytest.mark.slow
def test_an_element_is_the_same_alone_as_in_a_batch():
    rates, shapes = np.array([0.2, 3.0])[:, None, None], np.array([0.5, 2, 40])[:, None]
    together = gamma_busy(rates, 1.0, shapes).sf(T)
    for i, j in np.ndindex(2, 3):
        assert_allclose(
            together[i, j], gamma_busy(rates[i, 0, 0], 1.0, shapes[j, 0]).sf(T), rtol=1e-10
        )


@pytest.mark.parametrize("sigma", [0.05, 0.8, 2.5])
def test_a_large_batch_has_the_moments_of_a_small_one(sigma):
    rates, dist = np.geomspace(1e-3, 2000, 1 << 15), jq.LogNormal(mean=1.0, sigma=sigma)
    assert_allclose(
        busy(rates, dist).log_moments(4)[::128],
        busy(rates[::128], dist).log_moments(4),
        rtol=1e-13,
        atol=1e-11,
    )


def test_new_values_do_not_compile_anew():
    gamma_busy().sf(T), gamma_busy().moments(4)
    five = jnp.array(5.0)
    with compilations() as compiled:
        gamma_busy(np.float64(0.3), 2, five).sf(T + 1), gamma_busy(0.3, 2.0, 5.0).moments(4)
        assert not compiled
        jax.jit(lambda x: x * 1.2345)(1.0)
        assert compiled


@pytest.mark.slow
def test_against_simulation_and_its_own_draws():
    random = np.random.default_rng(1)
    lengths, idle = simulate_infinite(random, 1.5, lambda n: random.gamma(2, 0.5, n), 300_000)
    queue = jq.MGInf(arrival_rate=1.5, service=jq.Gamma(mean=1.0, shape=2.0))
    assert_tail_matches(queue.busy_period().sf(T), lengths, T)
    assert_tail_matches(queue.idle_period().sf(T), idle, T)
    assert_tail_matches(queue.busy_cycle().sf(T), lengths + idle, T)
    assert_allclose(queue.busy_period().variance, lengths.var(), rtol=0.05)
    assert_allclose(queue.busy_cycle().variance, queue.busy_period().variance + 1 / 1.5**2)
    derivative = central_difference(lambda h: queue.busy_cycle().cdf(T + h))
    assert_allclose(queue.busy_cycle().pdf(T), derivative, rtol=1e-6)
    for rate in (1.5, 5.0, 40.0):
        period = gamma_busy(rate)
        t = T * float(period.mean) / 3
        assert_tail_matches(period.sf(t), period.sample(jax.random.key(0), 2000), t)


@pytest.mark.slow
def test_quantiles_reach_far_into_the_tail():
    p = np.array([1e-6, 0.01, 0.5, 0.9, 1 - 1e-4, 1 - 1e-9, 0, 1])
    for rate in (0.01, 1.5, 30.0):
        t = gamma_busy(rate).quantile(p)
        assert_allclose(gamma_busy(rate).sf(t), 1 - p, rtol=1e-7)
    assert np.all(gamma_busy(2000.0).quantile(p)[2:6] == np.inf)


@pytest.mark.slow
def test_a_riccati_distribution_gives_an_exponential_busy_period_with_an_atom():
    dist = jq.Riccati(arrival_rate=2.0, mean=1.0, beta=-0.5)
    weight, speed = -math.expm1(-2) * 0.75, 1.5 * math.exp(-2)
    t = np.array([0, 0.1, 3, 40, 150, 1000])
    # A rate that differs in the last digit takes the general path.
    for period in (busy(2.0, dist), busy(2.0 + 4e-16, dist)):
        assert_allclose(period.sf(t), weight * np.exp(-speed * t), rtol=1e-8)
        assert_allclose(period.logpdf(t), np.log(weight * speed) - speed * t, atol=1e-7)
        assert_allclose(
            period.log_moments(32),
            [math.log(weight * math.factorial(k) / speed**k) for k in range(1, 33)],
            atol=1e-9,
        )


def test_a_power_tail_keeps_its_digits():
    t = np.array([1e5, 1e7, 1e12, 1e40])
    period, dist = busy(1.0, jq.Lomax(mean=1.0, shape=2.5)), jq.Lomax(mean=1.0, shape=2.5)
    # One long service, with a busy period's worth of others on either side of it.
    assert np.all(np.abs(period.sf(t) / (np.e * dist.sf(t)) - 1) < 30 / t + 1e-7)
    assert np.all(np.abs(period.logpdf(t) - 1 - dist.logpdf(t)) < 40 / t + 1e-6)


@pytest.mark.slow
def test_the_log_density_stays_finite_and_smooth_far_out():
    t = np.array([1e-9, 1e-3, 50, 1e3, 2e3, 3e3, 1e6, 1e12])
    for rate in (1e-3, 1.5, 60.0, 2000.0):
        assert np.isfinite(gamma_busy(rate).logpdf(t)).all()
        derivatives = jax.grad(lambda x: x.logpdf(t).sum())(gamma_busy(rate))
        assert np.isfinite(jax.tree.leaves(derivatives)).all()
    derivatives = np.diff(gamma_busy().logpdf(t))[2:] / np.diff(t)[2:]
    assert_allclose(derivatives, derivatives[0], rtol=1e-6)


def constant_tail(load, t):
    with mpmath.workdps(400):
        load = mpmath.mpf(load)
        x = [load * (t - mpmath.mpf(k + 1)) for k in range(int(t))]
        return float(
            1
            - sum(
                (-y) ** k / mpmath.factorial(k) * mpmath.exp(-(k + 1) * load) * (1 + y / (k + 1))
                for k, y in enumerate(x)
            )
        )


@pytest.mark.parametrize("load", [1e-3, 0.4, 1.0, 1 + 1e-9, 2.0, 2.1, 8.0])
def test_constant_service_is_exact(load):
    period = busy(load, jq.Deterministic(mean=1.0))
    t = np.array([0.99, 1, 1.5, 2, 7.3, 15.99, 16.01, 40.5])
    assert_allclose(period.sf(t), [constant_tail(load, x) for x in t], rtol=1e-10)
    assert_allclose(period.stop_loss(T)[0], period.mean - T[0], rtol=1e-11)
    atom = math.exp(-load)
    assert_allclose(
        period.quantile([atom / 2, atom, atom * (1 + load / 2)]), [1, 1, 1.5], rtol=1e-8
    )


@pytest.mark.slow
def test_a_steep_distribution_and_a_large_sample():
    random = np.random.default_rng(2)
    lengths, _ = simulate_infinite(random, 1.0, lambda n: random.gamma(1000, 1e-3, n), 300_000)
    assert_tail_matches(gamma_busy(1.0, 1.0, 1000.0).sf(T), lengths, T)
    assert np.all(gamma_busy(1.0, 1.0, 1000.0).error_estimate(T) < 1e-8)
    few, many = (busy(1.5, jq.Empirical(values=np.repeat([0.9, 1.25], n))) for n in (1, 5000))
    assert_allclose(many.sf(T), few.sf(T), atol=1e-7)
    assert_allclose(many.moments(4), few.moments(4), rtol=1e-9)


def test_functions_of_time():
    queue = jq.MGInf(arrival_rate=2.0, service=jq.Exponential(mean=0.5))
    t = np.array([0, 1e-12, 1, 5, np.inf])
    assert_allclose(queue.empty_probability(t), np.exp(np.expm1(-2 * t)))
    assert_allclose(queue.mean_occupancy(t), -np.expm1(-2 * t))
    assert_allclose(queue.mean_occupancy(t, initial=3), 1 + 2 * np.exp(-2 * t))
    area = integrate.quad(lambda x: float(queue.renewal_density(x)), 0, 30)[0]
    assert_allclose([queue.renewal_function(30.0), queue.renewal_asymptote(30.0)], 1 + area)


@pytest.mark.slow
def test_gradients_of_the_distribution():
    queue = jq.MGInf(arrival_rate=1.5, service=jq.Gamma(mean=1.0, shape=2.0))
    # A density has rounding noise of 1e-9, which a shorter step would raise to the tolerance.
    for name in ("sf", "logpdf", "stop_loss"):
        assert_gradient(lambda q, name=name: getattr(q.busy_period(), name)(T).sum(), queue, 1e-2)
    assert_gradient(lambda q: q.busy_period().lst(0.4 + 1j).imag, queue)


def test_implicit_derivative_of_a_quantile():
    queue = jq.MGInf(arrival_rate=1.5, service=jq.Deterministic(mean=1.0))
    assert_gradient(lambda q: q.busy_period().quantile([0.1, 0.99]).sum(), queue)


@pytest.mark.slow
def test_gradients_with_atoms_that_tie():
    queue = jq.MGInf(arrival_rate=1.5, service=jq.Empirical(values=[0.5, 0.5, 1.25]))
    assert_gradient(lambda q: q.busy_period().variance, queue, step=1e-7)
    assert_gradient(lambda q: q.busy_period().sf(2.1), queue, step=1e-5, skip=("values",))


@pytest.mark.slow
def test_hessian_sensitivities_and_vmap():
    def variance(x):
        return gamma_busy(*x).variance

    x = jnp.array([1.5, 1.0, 2.0])
    differences = [
        central_difference(lambda h, e=e: jax.grad(variance)(x + h * e)) for e in np.eye(3)
    ]
    assert_allclose(jax.hessian(variance)(x), differences, rtol=1e-6)

    rates, means = np.array([[0.5], [2.0]]), np.array([1.0, 2, 3])
    queue = jq.MGInf(arrival_rate=rates, service=jq.Gamma(mean=means, shape=2.0))
    derivatives = jq.sensitivities(lambda q: q.busy_period().mean, queue)
    load = rates * means
    assert_allclose(derivatives.service.mean, np.exp(load))
    assert_allclose(derivatives.service.shape, np.zeros((2, 3)))
    assert_allclose(
        jq.elasticities(lambda q: q.busy_period().mean, queue).arrival_rate,
        load / -np.expm1(-load) - 1,
    )
    assert_allclose(
        jax.vmap(lambda rate: gamma_busy(rate, means).mean)(rates[:, 0]), np.expm1(load) / rates
    )


def test_the_waves_of_a_nearly_constant_service_at_a_low_load():
    t, dists = np.array([17.2, 20.3]), (jq.Gamma(mean=1.0, shape=1e12), jq.Deterministic(mean=1.0))
    near, exact = (jq.MGInf(arrival_rate=1e-3, service=x).busy_period().sf(t) for x in dists)
    assert_allclose(near, exact, rtol=1e-7)
