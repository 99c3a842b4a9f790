"""M^X/G/1/n and M^X/G/1, against Markov chains, closed forms and simulation."""

import math
import warnings

import jax
import numpy as np
import pytest
from helpers import assert_gradient, assert_tail_matches, chain_generator, simulate_single
from numpy.testing import assert_allclose
from scipy import integrate, linalg, special, stats

import jaxq as jq

PROBS = np.array([0.5, 0.2, 0.3])
UNIT = jq.Exponential(mean=1.0)
T = np.array([0.5, 1.0, 2.0, 2.6, 5.0, 12.0])


def link(rate, capacity, service=UNIT):
    return jq.MXG1N(
        arrival_rate=rate, service=service, capacity=capacity, batch=jq.DiscreteBatch(probs=PROBS)
    )


def test_every_capacity_and_start_against_the_markov_chain():
    rates, capacities = np.array([0.2, 1 / 1.8, 1.1]), np.array([4, 9, 12])
    moments = (
        link(rates[:, None, None], capacities[:, None]).busy_period(initial=[1, 3, 4]).moments(6)
    )
    for i, j in np.ndindex(3, 3):
        holding = np.linalg.inv(-chain_generator(rates[i], 1, capacities[j], PROBS)[1:, 1:])
        want = [math.factorial(k) * np.linalg.matrix_power(holding, k).sum(1) for k in range(1, 7)]
        assert_allclose(moments[i, j], np.transpose(want)[[0, 2, 3]], rtol=1e-10)


@pytest.mark.parametrize(
    ("rate", "capacity", "initial"), [(0.15, 12, 1), (0.55, 9, 4), (1.2, 12, 2), (0.4, 1, 1)]
)
def test_distribution_against_the_matrix_exponential(rate, capacity, initial):
    generator = chain_generator(rate, 1, capacity, PROBS)[1:, 1:]
    busy = link(rate, capacity).busy_period(initial=initial)
    t = np.array([0.01, 0.5, 3, 9, 18, 27]) / -np.linalg.eigvals(generator).real.max()
    rows = np.array([linalg.expm(generator * x)[initial - 1] for x in t])
    assert_allclose(busy.sf(t), rows.sum(1), rtol=1e-7)
    assert_allclose(busy.pdf(t), rows[:, 0], rtol=1e-6)
    assert_allclose(busy.stop_loss(t), rows @ np.linalg.inv(-generator).sum(1), rtol=1e-6)
    s = np.array([0, 0.3, 1 + 2j, 50j])
    want = [np.linalg.inv(x * np.eye(capacity) - generator)[initial - 1, 0] for x in s]
    assert_allclose(busy.lst(s), want, atol=1e-9)


@pytest.mark.parametrize("rate", [0.2, 1.5])
def test_long_run_measures_against_the_markov_chain(rate):
    queue, generator = link(rate, 7), chain_generator(rate, 1, 7, PROBS)
    shares = linalg.null_space(generator.T)[:, 0]
    shares /= shares.sum()
    assert_allclose(queue.stationary_distribution(), shares, rtol=1e-10)
    assert_allclose(queue.mean_number, shares @ np.arange(8))
    assert_allclose([queue.throughput, queue.utilization], 1 - shares[0])
    assert_allclose(queue.loss_probability, 1 - (1 - shares[0]) / queue.load)
    assert_allclose(queue.batch_busy_period().mean, (1 / shares[0] - 1) / rate)


def test_overload_leaves_float64_but_its_logarithms_do_not():
    busy = jq.MXG1N(arrival_rate=20.0, service=UNIT, capacity=400).busy_period()
    assert_allclose(busy.log_moments(4)[0], 400 * math.log(20) - math.log(19))
    assert_allclose(
        busy.kurtosis, (24 / 0.95**3 - 24 / 0.95**2 + 12 / 0.95 - 3) / (2 / 0.95 - 1) ** 2
    )


def test_phase_type_weights_match_those_of_the_same_gamma_distribution():
    erlang = jq.PhaseType(initial=[1, 0], generator=[[-2, 2], [0, -2]])
    first, second = (
        jq.MXG1N(arrival_rate=[0.05, 3], service=dist, capacity=9)
        for dist in (erlang, jq.Gamma(mean=1, shape=2))
    )
    assert_allclose(first.busy_period().moments(4), second.busy_period().moments(4), rtol=1e-11)


def test_an_atom_at_zero_is_a_service_that_takes_no_time():
    dist, random = jq.PiecewiseHazard(rates=1.0, atom=0.3), np.random.default_rng(0)
    lengths = simulate_single(
        random, 1.0, lambda n: random.exponential(1, n) * (random.random(n) > 0.3), 4, 2, 50_000
    )
    mean = jq.MXG1N(arrival_rate=1.0, service=dist, capacity=4).busy_period(initial=2).mean
    assert abs(mean - lengths.mean()) < 4 * stats.sem(lengths)


@pytest.mark.parametrize(
    ("dist", "draw"),
    [
        (jq.Deterministic(mean=1.0), lambda random, n: np.ones(n)),
        (jq.Uniform(low=0.5, high=2.0), lambda random, n: random.uniform(0.5, 2, n)),
        (jq.Empirical(values=[0.5, 2.0]), lambda random, n: random.choice([0.5, 2], n)),
    ],
)
@pytest.mark.slow
def test_against_simulation(dist, draw):
    random = np.random.default_rng(1)
    lengths = simulate_single(random, 0.7, lambda n: draw(random, n), 6, 1, 200_000)
    busy = jq.MXG1N(arrival_rate=0.7, service=dist, capacity=6).busy_period()
    assert_tail_matches(busy.sf(T), lengths, T)
    assert_allclose(
        busy.stop_loss(T), np.maximum(lengths[:, None] - T, 0).mean(0), atol=4 * stats.sem(lengths)
    )


@pytest.mark.slow
def test_the_lattice_is_exact_and_draws_land_on_it():
    service, served = jq.Deterministic(mean=0.1), np.arange(1, 4000)
    borel = stats.poisson.pmf(served - 1, 0.6 * served) / served
    steps = np.array([0, 1, 3, 7, 30, 200])
    want = [borel[k:].sum() for k in steps]
    for queue in (
        jq.MXG1(arrival_rate=6, service=service),
        jq.MXG1N(arrival_rate=6, service=service, capacity=128),
    ):
        assert_allclose(queue.busy_period().sf(0.1 * steps), want, rtol=1e-8)
        assert_allclose(
            queue.busy_period().stop_loss(0.1 * steps),
            [0.1 * borel[k:] @ (served[k:] - k) for k in steps],
            rtol=1e-7,
        )
    busy = jq.MXG1N(arrival_rate=12, service=service, capacity=10).busy_period(initial=2)
    draws, t = np.asarray(busy.sample(jax.random.key(0), 3000)), T * 4
    assert_allclose(draws * 10, np.round(draws * 10), atol=1e-9)
    assert_tail_matches(busy.sf(t), draws, t)
    median = float(busy.quantile(0.5))
    assert busy.cdf(median - 0.01) < 0.5 <= busy.cdf(median)


@pytest.mark.parametrize("rate", [0.5, 1.0, 1.25])
def test_mm1_against_its_bessel_density(rate):
    def density(t):
        return (
            special.ive(1, 2 * t * rate**0.5) * np.exp(-t * (1 - rate**0.5) ** 2) / (t * rate**0.5)
        )

    busy, t = jq.MXG1(arrival_rate=rate, service=UNIT).busy_period(), np.array([0.1, 2, 30, 200])
    assert_allclose(busy.pdf(t), density(t), rtol=1e-6)
    assert_allclose(
        busy.cdf(t), [integrate.quad(density, 0, x, epsabs=1e-12)[0] for x in t], atol=1e-9
    )
    left = [
        integrate.quad(lambda x, a=a: (x - a) * density(x), a, np.inf, epsabs=0)[0]
        if rate < 1
        else np.inf
        for a in t
    ]
    assert_allclose(busy.stop_loss(t), left, rtol=1e-6)
    assert_allclose(busy.cdf(np.full(4, np.inf)), min(1, 1 / rate))
    s = np.array([0.2, 1 + 3j])
    assert_allclose(busy.lst(s), 2 / (1 + rate + s + np.sqrt((1 + rate + s) ** 2 - 4 * rate)))


@pytest.mark.slow
def test_unlimited_room_is_the_limit_of_a_large_one():
    common = {
        "arrival_rate": 0.1,
        "service": jq.Weibull(mean=1.0, shape=2.0),
        "batch": jq.GeometricBatch(mean=2.0),
    }
    unlimited, large = jq.MXG1(**common), jq.MXG1N(**common, capacity=100)
    assert_allclose(
        unlimited.batch_busy_period().moments(4), large.batch_busy_period().moments(4), rtol=1e-9
    )
    assert_allclose(
        unlimited.stationary_distribution(5), large.stationary_distribution()[:6], rtol=1e-9
    )
    assert_allclose(unlimited.mean_number, large.mean_number)
    random = np.random.default_rng(2)
    lengths = simulate_single(
        random,
        0.1,
        lambda n: random.weibull(2, n) / math.gamma(1.5),
        10**6,
        2,
        100_000,
        lambda n: n + random.negative_binomial(n + 1e-300, 0.5),
    )
    assert_tail_matches(unlimited.busy_period(initial=2).sf(T), lengths, T)


@pytest.mark.slow
def test_gradients():
    queue = jq.MXG1N(
        arrival_rate=0.6,
        service=jq.Gamma(mean=1.0, shape=3.0),
        capacity=8,
        batch=jq.GeometricBatch(mean=2.0),
    )
    assert_gradient(lambda q: q.busy_period(initial=2).std, queue)
    assert_gradient(lambda q: q.loss_probability, queue)
    queue = jq.MXG1N(arrival_rate=0.6, service=jq.Pareto(mean=1.0, shape=2.5), capacity=8)
    assert_gradient(lambda q: q.busy_period().moments(4)[1], queue, step=2e-4)
    assert_gradient(
        lambda q: q.busy_period().sf(3.0), jq.MXG1N(arrival_rate=0.6, service=UNIT, capacity=5)
    )


@pytest.mark.slow
def test_nearly_constant_service_against_takacs():
    rate, t, served = 0.5, np.array([2.01, 20.3, 40.0]), np.arange(1, 3000)[:, None]

    def exact(shape, stop_loss=False):
        total = served * shape + served - 1
        logs = (served - 1) * np.log(rate / (shape + rate)) - served * shape * np.log1p(
            rate / shape
        )
        logs += (
            special.gammaln(total) - special.gammaln(served * shape) - special.gammaln(served + 1)
        )
        tails, longer = (special.gammaincc(total + x, (shape + rate) * t) for x in (0, 1))
        each = total / (shape + rate) * longer - t * tails if stop_loss else tails
        return (np.exp(logs) * each).sum(0)

    def busy(shape):
        return jq.MXG1(arrival_rate=rate, service=jq.Gamma(mean=1.0, shape=shape)).busy_period()

    for shape in (100.0, 1000.0):
        assert_allclose(busy(shape).sf(t), exact(shape), rtol=1e-6)
    with pytest.warns(RuntimeWarning, match="nearly constant"):
        error = np.abs(busy(1e6).sf(t) - exact(1e6))
    assert (error <= busy(1e6).error_estimate(t)).all()

    assert_allclose(busy(1000.0).stop_loss(t), exact(1000.0, stop_loss=True), rtol=1e-6)
    with pytest.warns(RuntimeWarning, match="stop_loss may be off by") as caught:
        error = np.abs(busy(1e6).stop_loss(t) - exact(1e6, stop_loss=True))
    assert error.max() <= float(str(caught[0].message).split()[-4]) * busy(1e6).mean


@pytest.mark.exhaustive
def test_a_plain_call_warns_of_a_busy_period_whose_tail_has_lost_its_digits():
    busy = jq.MXG1(arrival_rate=0.5, service=jq.LogNormal(mean=1.0, sigma=1.3)).busy_period()
    with pytest.warns(RuntimeWarning, match="a small tail may be off"):
        busy.sf(1e6)
    with pytest.warns(RuntimeWarning, match="the tail behind quantile may be off"):
        busy.quantile(1e-12)
    with pytest.warns(RuntimeWarning, match="the tail behind logcdf may be off"):
        busy.logcdf(np.geomspace(1e-7, 1e-4, 7))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        busy.sf(1e4)
        busy.isf(1e-12)
        busy.quantile(np.array([0.0, 1e-4, 1.0]))
