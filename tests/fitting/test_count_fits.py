"""Fits to counts that were sampled from simulated jobs."""

import pickle

import numpy as np
import pytest
from helpers import DAY, WEEK, count_present, dated, noon_peak, simulated_jobs
from numpy.testing import assert_allclose
from scipy import stats

import jaxq as jq
from jaxq import planning
from jaxq.fitting.spectral_lines import repeating_part

pytestmark = pytest.mark.filterwarnings("ignore::jaxq.FitWarning")


def sampled(step, share=np.ones_like, seed=0):
    """Jobs of 20 minutes, at up to one a minute, for four weeks."""
    t = np.arange(200, 4 * WEEK, step)
    return t, count_present(*simulated_jobs(1, 4 * WEEK, 20, share, seed), t)


def assert_within_errors(fit, **truth):
    for name, value in truth.items():
        assert np.all(np.abs(fit.parameters[name] - value) < 4 * fit.stderr[name]), name


@pytest.mark.slow
def test_the_intervals_hold_the_truth_as_often_as_they_say():
    fits = [jq.fit_counts(*sampled(2, seed=seed), jq.Gamma) for seed in range(40)]
    for name, truth in {"mean": 20, "shape": 2, "arrival_rate": 1}.items():
        scores = [(fit.parameters[name] - truth) / fit.stderr[name] for fit in fits]
        assert abs(np.mean(scores)) < 0.5 and 0.65 < np.std(scores) < 1.35, name
    assert not any(fit.warnings for fit in fits)


@pytest.mark.slow
def test_a_daily_rate_at_uneven_times_with_a_gap():
    t, counts = sampled(0.5, noon_peak)
    kept = np.random.default_rng(0).random(len(t)) < 0.25
    counts[(t >= WEEK) & (t < 2 * WEEK)] = 0
    fit = jq.fit_counts(t[kept], counts[kept], jq.Gamma, "day", gaps=[[WEEK, 2 * WEEK]])
    assert fit.harmonics == 1 and fit.rate_cv < 0.05
    assert_within_errors(fit, mean=20, shape=2, cosines=-1.2, sines=0, level=np.exp(-1.2))
    assert [axes.get_title() for axes in jq.plot_fit(fit).axes][::2] == [
        "Number present",
        "Arrival rate",
    ]


@pytest.mark.slow
def test_a_random_level():
    sigma = np.sqrt(np.log1p(0.3**2))
    levels = np.random.default_rng(1).lognormal(-(sigma**2) / 2, sigma, 4 * WEEK // 400 + 1)
    fit = jq.fit_counts(*sampled(2, lambda t: levels[(t // 400).astype(int)] / 3), jq.Gamma)
    assert_within_errors(fit, mean=20, rate_cv=0.3)
    assert fit.stderr["mean"] < 1 and 100 < fit.rate_memory < 400


def test_samples_too_far_apart_give_the_load_alone(tmp_path):
    jq.save(jq.fit_counts(*sampled(120), jq.Gamma), tmp_path / "fit.json")
    fit = pickle.loads(pickle.dumps(jq.load(tmp_path / "fit.json")))
    assert "too far apart" in fit.warnings[0] and "Unknown service" in repr(fit)
    assert_within_errors(fit, load=20)
    plan = planning.reserve(fit, confidence=None)
    assert abs(plan.servers - stats.poisson.isf(0.01, 20)) <= 1 and plan.overflow_rate is None
    for needs_service in (
        lambda: fit.service,
        lambda: fit.busy_period,
        lambda: fit.queue.arrival_rate,
        lambda: planning.reserve(fit),
        lambda: planning.overflow_rate(fit, 25),
        lambda: planning.size_pool(fit, server_cost=1, overflow_cost=9, start_cost=1),
    ):
        with pytest.raises(ValueError, match="needs the service time"):
            needs_service()


def test_a_given_mean_gives_the_rest():
    fit = jq.fit_counts(*sampled(120), jq.Exponential, fixed={"mean": 20})
    assert_within_errors(fit, arrival_rate=1)
    assert not fit.warnings and fit.stderr["mean"] == 0


@pytest.mark.slow
def test_a_schedule_from_samples_far_apart():
    fit = jq.fit_counts(*sampled(97, noon_peak), jq.Gamma, "day")
    rate = jq.HarmonicRate(level=np.exp(-1.2), cosines=[-1.2], sines=[0.0], period=1440.0)
    right = planning.schedule(jq.MtGInf(arrivals=rate, service=jq.Gamma(mean=20.0, shape=2.0)))
    assert_allclose(planning.schedule(fit).fractional_servers, right.fractional_servers, rtol=0.1)


def test_a_ceiling():
    t, counts = sampled(120)
    assert "ceiling of 23," in jq.fit_counts(t, counts.clip(max=23), jq.Gamma).warnings[0]


def test_arrivals_in_each_half_hour():
    calls = {"time": dated(30 * np.arange(1344)), "n": np.random.default_rng(0).poisson(60, 1344)}
    data = jq.read_observations(calls, arrivals="n")
    fit = jq.fit_observations(data, fixed={"mean": 3})
    assert (fit.fitted_to, fit.family, fit.jobs) == ("arrivals", "Exponential", calls["n"].sum())
    assert_allclose([fit.queue.load, fit.load_stderr], [6, np.sqrt(60 / 1344) / 10], rtol=0.3)
    assert_within_errors(fit, arrival_rate=2)
    with pytest.raises(ValueError, match="--mean"):
        jq.fit_observations(data)


def test_a_monitor_that_writes_zeros_while_it_is_down():
    t, counts = sampled(60)
    data = jq.read_observations({"time": dated(t), "n": counts * (np.abs(t - 3.5 * WEEK) > DAY)})
    fit = jq.fit_observations(data)
    assert "the count is 0 for 48 hours" in fit.warnings[-1]
    assert_allclose([fit.queue.load, fit.forecast().queue.load], 20, rtol=0.04)


@pytest.mark.parametrize("kind", ["count", "arrivals"])
def test_one_number_a_day_does_not_show_the_hours(kind):
    days = {"time": dated(DAY * np.arange(56)), "n": np.random.default_rng(0).poisson(60, 56)}
    fit = jq.fit_observations(jq.read_observations(days, **{kind: "n"}), fixed={"mean": 5})
    assert "24 hours" in fit.warnings[0] and "a rush" in fit.warnings[0]


def test_what_repeats_is_told_from_noise():
    t = np.arange(0, 4 * WEEK, 5.0)
    square = 2.0 * (t % DAY < 500)
    noise = np.random.default_rng(0).normal(size=len(t))
    assert np.std(repeating_part(t, square + noise, 5) - square) < 0.25
    assert np.std(repeating_part(t, noise, 5)) < 0.1


@pytest.mark.parametrize(
    ("times", "counts", "cause"),
    [
        (range(9), [1] * 8, "one length"),
        (range(9), [1] * 8 + [-1], "at least 0"),
        (range(9), [0] * 9, "every count is 0"),
        ([1] * 9, [1] * 9, "too few"),
    ],
)
def test_bad_counts(times, counts, cause):
    with pytest.raises(ValueError, match=cause):
        jq.fit_counts(list(times), counts, jq.Gamma)
