"""Fits with a rhythm, to simulated records."""

import numpy as np
import pandas as pd
import pytest
from helpers import above, varying_arrivals
from numpy.testing import assert_allclose

import jaxq as jq
from jaxq.fitting.result import estimate_of

WEEK = np.array([1.2, 1.2, 1.2, 1.2, 1.2, 0.5, 0.5])


def jobs(seed, days, level=0.8, factors=(1.0,)):
    """In hours, with gamma service of mean 0.7 and shape 3."""

    def rate(t):
        daily = np.exp(-0.9 * np.cos(np.pi * t / 12) + 0.4 * np.sin(np.pi * t / 6))
        return level * daily * np.take(factors, (t // 24).astype(int), mode="wrap")

    random = np.random.default_rng(seed)
    starts = varying_arrivals(random, rate, 5 * level, 24 * days)
    return starts, random.gamma(3, 0.7 / 3, len(starts))


def assert_near(fit, **truth):
    for name, value in ({"mean": 0.7, "shape": 3, "cosines": [-0.9, 0]} | truth).items():
        found = fit.jobs if name == "jobs" else fit.parameters[name]
        assert np.all(np.abs(found - np.array(value)) < 4 * fit.stderr[name]), (name, found)


@pytest.mark.slow
def test_a_daily_rhythm():
    log = jobs(0, 200)
    starts, busy = above(*log)
    fit = jq.fit(busy, jq.Gamma, starts=starts, period=24)
    assert fit.harmonics == 2 and fit.converged
    assert_near(fit, jobs=len(log[0]))
    assert fit.idle_test().p_value > 0.01 > jq.idle_test(starts[1:] - (starts + busy)[:-1]).p_value
    assert fit.goodness_of_fit(9).p_value > 0.1
    assert jq.plot_fit(fit).axes[3].get_title() == "Arrival rate"


@pytest.mark.slow
def test_the_likelihood_has_no_jump_for_a_search_to_stall_on():
    starts, busy = above(*jobs(0, 200))
    likelihood, optimum = estimate_of(jq.fit(busy, jq.Gamma, starts=starts, period=24))
    means = np.linspace(0, 2e-3, 9)
    values, slopes = zip(*(likelihood(optimum.u + x * np.eye(1, optimum.u.size)) for x in means))
    rises = np.convolve(np.array(slopes)[:, 0, 0], [0.5, 0.5], "valid") * means[1]
    assert_allclose(np.diff(np.ravel(values)), rises, rtol=0, atol=1e-10)


@pytest.mark.slow
def test_gaps_censoring_and_rounding():
    log = jobs(1, 300)
    starts, busy = above(*log)
    gaps = 24.0 * np.arange(0, 300, 3)[:, None] + [13, 40]
    following = np.append(gaps[:, 0], np.inf)[np.searchsorted(gaps[:, 0], starts)]

    def seen(t):
        return np.searchsorted(gaps.ravel(), t) % 2 == 0

    # A period that was going on when a gap ended makes that gap longer.
    last = np.searchsorted(starts, gaps[:, 1]) - 1
    gaps[:, 1] = np.maximum(gaps[:, 1], (starts + busy)[last])
    kept, ends = seen(starts), np.minimum(starts + busy, following)
    begin, end = (np.round(12 * x[kept]) / 12 for x in (starts, ends))
    fit = jq.fit(
        end - begin,
        jq.Gamma,
        starts=begin,
        censored=(ends < starts + busy)[kept],
        gaps=gaps,
        resolution=1 / 12,
        period=24,
    )
    assert_near(fit, jobs=seen(log[0]).sum())


@pytest.mark.slow
def test_a_weekly_rhythm():
    starts, busy = above(*jobs(2, 280, factors=WEEK))
    assert_near(jq.fit(busy, jq.Gamma, starts=starts, period=168), factors=WEEK)


def test_the_jobs_of_a_pool_that_is_never_empty_with_pandas_times():
    starts, lengths = jobs(3, 20, level=40)
    clock = pd.Timestamp("2025-01-06", tz="Asia/Tokyo") + pd.to_timedelta(starts, "h")
    fit = jq.fit_jobs(clock, pd.to_timedelta(lengths, "h"), jq.Gamma, "day", unit="hours")
    assert_near(fit)
    assert_allclose([fit.service.mean, fit.jobs], [lengths.mean(), len(starts)], rtol=1e-4)


def test_a_period_needs_starts():
    with pytest.raises(ValueError, match="period needs starts"):
        jq.fit(np.ones(9), jq.Gamma, arrival_rate=1, period=24)
