"""Fits to simulated data, from a generator that is not jaxq's."""

from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from helpers import simulate_infinite, simulate_single
from numpy.testing import assert_allclose
from scipy import optimize

import jaxq as jq
from jaxq.fitting.data import condense

PERTH = Path(__file__).parents[3] / "shared" / "data" / "perth_rapid_busy_periods.csv"


def gamma_periods(seed, jobs, rate=1.0):
    random = np.random.default_rng(seed)
    return simulate_infinite(random, rate, lambda n: random.gamma(2, 0.5, n), jobs)


def assert_recovers(fit, **truth):
    assert fit.converged
    for name, value in truth.items():
        name = name.replace("__", ".")
        assert np.all(np.abs(fit.parameters[name] - value) < 4 * fit.stderr[name]), fit
        assert np.all(fit.stderr[name] < 0.25 * np.asarray(value)), fit


@pytest.mark.slow
def test_intervals_cover_with_censoring_rounding_and_an_estimated_rate():
    sets = [gamma_periods(seed, 700 + 5 * seed) for seed in range(24)]
    fit = jq.fit(
        [np.round(np.minimum(busy, 4) * 4) / 4 for busy, _ in sets],
        jq.Gamma,
        idle=[np.round(idle * 4) / 4 for _, idle in sets],
        censored=[busy > 4 for busy, _ in sets],
        resolution=0.25,
    )
    assert fit.converged.all()
    for name, truth in {"mean": 1, "shape": 2, "arrival_rate": 1}.items():
        low, high = fit.intervals()[name]
        assert np.mean((low < truth) & (truth < high)) >= 20 / 24
        assert 0.6 < fit.parameters[name].std() / fit.stderr[name].mean() < 1.5


def test_a_fit_and_what_it_reports():
    busy, _ = gamma_periods(0, 20_000)
    fit = jq.fit(busy, jq.Gamma, arrival_rate=1.0)
    assert_recovers(fit, mean=1, shape=2)
    assert_allclose(fit.log_likelihood, fit.queue.busy_period().logpdf(busy).sum(), atol=1e-3)
    assert_allclose(fit.aic, 4 - 2 * fit.log_likelihood)
    assert "shape" in str(fit) and not fit.warnings
    assert_allclose(jq.planning.overflow_probability(fit.queue, 0), 1 - np.exp(-fit.service.mean))


@pytest.mark.slow
def test_another_optimiser_and_the_method_of_moments():
    busy, _ = gamma_periods(0, 20_000)
    again = jq.fit(
        busy[:300], jq.Gamma(mean=3.0, shape=0.5), arrival_rate=1.0, optimizer=optax.adam(0.1)
    )
    assert_allclose(
        again.service.shape, jq.fit(busy[:300], jq.Gamma, arrival_rate=1.0).service.shape, rtol=1e-3
    )
    by_moments = jq.fit(busy, jq.Gamma, arrival_rate=1.0, method="moments")
    assert_recovers(by_moments, mean=1, shape=2)
    assert_allclose(
        by_moments.queue.busy_period().moments(2), [busy.mean(), (busy**2).mean()], rtol=1e-6
    )


@pytest.mark.slow
def test_an_optimiser_sees_the_parameters_by_name():
    busy, idle = gamma_periods(0, 800)
    frozen = optax.masked(
        optax.set_to_zero(), {"mean": False, "shape": True, "arrival_rate": False}
    )
    start = jq.Gamma(mean=1.5, shape=3.0)
    fit = jq.fit(busy, start, idle=idle, optimizer=optax.chain(optax.adam(0.1), frozen))
    held = jq.fit(busy, start, idle=idle, fixed=["shape"])
    assert fit.converged and fit.parameters["shape"] == 3 and fit.stderr["shape"] == 0
    assert_allclose(
        [fit.service.mean, fit.stderr["mean"], fit.aic],
        [held.service.mean, held.stderr["mean"], held.aic],
        rtol=1e-3,
    )


@pytest.mark.slow
def test_an_accelerator_fits_the_data_sets_as_one_batch(monkeypatch):
    sets = [gamma_periods(seed, 200)[0] for seed in range(3)]
    one_by_one = jq.fit(sets, jq.Exponential, arrival_rate=1.0)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert_allclose(
        jq.fit(sets, jq.Exponential, arrival_rate=1.0).service.mean,
        one_by_one.service.mean,
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("family", "cv"),
    [
        (jq.Gamma, 1e-2),
        pytest.param(jq.Gamma, 1e-4, marks=pytest.mark.exhaustive),
        pytest.param(jq.LogNormal, 1e-3, marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.slow
def test_nearly_constant_service(family, cv):
    random = np.random.default_rng(1)
    busy, _ = simulate_infinite(random, 0.3, lambda n: random.gamma(cv**-2, cv**2, n), 800)
    fit = jq.fit(busy, family, arrival_rate=0.3)
    assert_recovers(fit, mean=1)
    assert_allclose([fit.service.cv, fit.stderr["mean"]], [cv, cv / np.sqrt(450)], rtol=0.2)


@pytest.mark.slow
def test_a_fit_that_ends_on_a_bound_says_so():
    random = np.random.default_rng(1)
    busy, _ = simulate_infinite(random, 0.002, lambda n: 1 + random.pareto(0.8, n), 100)
    with pytest.warns(jq.FitWarning) as caught:
        assert not jq.fit(busy, jq.Pareto, arrival_rate=0.002).converged
    assert "ended on a bound" in str(caught[0].message)


def test_doubts_are_raised():
    with pytest.warns(jq.FitWarning, match="barely determined"):
        jq.fit(gamma_periods(1, 200_000, rate=8.0)[0], jq.Gamma, arrival_rate=8.0)
    with pytest.warns(jq.FitWarning):
        assert not jq.fit(np.ones(20), jq.Gamma, arrival_rate=1.0, method="moments").converged
    with pytest.warns(jq.FitWarning, match="did not converge"):
        # One server with constant service has only whole multiples of it as busy periods.
        jq.fit(np.linspace(1, 2, 20), jq.Deterministic, arrival_rate=1.0, capacity=3)


@pytest.mark.slow
def test_families_are_ranked_and_a_wrong_one_is_rejected():
    busy, idle = gamma_periods(2, 1400)
    ranked = jq.compare_fits(busy, [jq.Exponential, jq.Gamma], arrival_rate=1.0)
    assert [fit.family for fit in ranked] == ["Gamma", "Exponential"]
    assert ranked[1].goodness_of_fit(19).p_value == 0.05
    random, p_values = np.random.default_rng(3), []
    for _ in range(5):
        right, _ = simulate_infinite(random, 1.0, lambda n, r=random: r.exponential(1, n), 1000)
        p_values.append(jq.fit(right, jq.Exponential, arrival_rate=1.0).goodness_of_fit(9).p_value)
    assert np.median(p_values) > 0.2
    assert jq.idle_test(idle).p_value > 0.05 < jq.idle_test(np.round(idle), resolution=1).p_value
    assert jq.idle_test(idle**1.3).p_value < 0.01


def test_a_constant_service_time_is_the_shortest_period():
    busy, idle = simulate_infinite(np.random.default_rng(4), 1.0, lambda n: np.full(n, 0.7), 2000)
    fit = jq.fit(busy, jq.Deterministic, idle=idle)
    assert_allclose(fit.service.mean, 0.7)
    assert_recovers(fit, arrival_rate=1)


@pytest.mark.slow
def test_a_shifted_distribution():
    random = np.random.default_rng(5)
    busy, _ = simulate_infinite(random, 0.5, lambda n: 0.4 + random.exponential(0.6, n), 600)
    assert_recovers(jq.fit(busy, jq.Shifted, arrival_rate=0.5), delay=0.4, base__mean=0.6)


@pytest.mark.slow
def test_a_mixture_of_exponentials_with_its_weights_fixed():
    random = np.random.default_rng(6)
    busy, _ = simulate_infinite(
        random, 0.5, lambda n: random.exponential(random.choice([0.2, 3], n, p=[0.7, 0.3])), 5000
    )
    fit = jq.fit(busy, jq.HyperExponential, arrival_rate=0.5, fixed={"weights": [0.7, 0.3]})
    assert_recovers(fit, means=[0.2, 3])
    assert_allclose([fit.service.weights, fit.stderr["weights"]], [[0.7, 0.3], [0, 0]])


@pytest.mark.slow
def test_a_finite_queue():
    random = np.random.default_rng(7)
    busy = simulate_single(random, 0.8, lambda n: random.exponential(1.2, n), 2, 1, 500)

    def deviance(mean):
        rates, vectors = np.linalg.eig([[-0.8 - 1 / mean, 0.8], [1 / mean, -1 / mean]])
        return -np.log(
            np.exp(np.outer(busy, rates)) @ (vectors[0] * np.linalg.inv(vectors)[:, 0]) / mean
        ).sum()

    best = optimize.minimize_scalar(deviance, bounds=(0.5, 3))
    fit = jq.fit(busy, jq.Exponential, arrival_rate=0.8, capacity=2)
    assert_allclose([fit.service.mean, fit.log_likelihood], [best.x, -best.fun], rtol=1e-5)


def test_condensed_lengths_sum_a_smooth_function_alike():
    values = np.random.default_rng(8).lognormal(0, 1, 100_000)
    points, weights = condense(values)
    assert len(points) <= 1024
    assert_allclose(
        weights @ (np.log(points) ** 3 - points), (np.log(values) ** 3 - values).sum(), rtol=1e-8
    )


@pytest.mark.slow
def test_recovering_the_service_distribution():
    dist, t = jq.Gamma(mean=1.0, shape=2.0), np.array([0, 0.3, 1, 2, 5])
    recovered = jq.recover_service(jq.MGInf(arrival_rate=1.5, service=dist).busy_period(), 1.5)
    assert_allclose(recovered.sf(t), dist.sf(t), atol=1e-8)
    candidates = jq.Gamma(mean=np.array([[1.0], [2.0]]), shape=np.array([[1.0], [2.0]]))
    verdicts = jq.recover_service(candidates, [0.1, 1, 4, 20]).is_busy_period
    assert verdicts[0].all() and not verdicts[1].any()
    sampled = jq.recover_service(gamma_periods(9, 100_000)[0], 1.0)
    assert_allclose(sampled.sf(t), dist.sf(t), atol=0.03)
    assert_allclose(sampled.mean, 1, rtol=0.02)


def test_merging_a_log():
    busy, idle = jq.busy_periods([10, 0, 1, 4, 20], [12, 4, 2, 5, 20])
    assert (list(busy), list(idle)) == ([5, 2, 0], [5, 8])


@pytest.mark.skipif(not PERTH.exists(), reason="the Perth data are not part of the project")
def test_real_charging_times():
    fit = jq.fit(np.loadtxt(PERTH, skiprows=1), jq.Gamma, arrival_rate=0.03851651, resolution=1)
    assert_allclose(fit.service.mean, 31.49, rtol=0.03)
    assert_allclose(fit.service.cv, 0.734, rtol=0.12)
    assert_allclose(fit.log_likelihood, -5661.3, atol=0.1)
