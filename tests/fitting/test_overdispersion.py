"""A random level of the rate, fitted to simulated jobs and to a real log."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import above
from numpy.testing import assert_allclose

import jaxq as jq

pytestmark = pytest.mark.slow
BICYCLES = Path(__file__).parents[3] / "shared" / "data" / "edinburgh_bikes_2019_02.csv"


def jobs(cv, load=1.0, end=8000, memory=30):
    random, sigma = np.random.default_rng(0), np.sqrt(np.log1p(cv**2))
    spells = random.exponential(memory, end // memory)
    counts = random.poisson(load * spells * random.lognormal(-(sigma**2) / 2, sigma, len(spells)))
    starts = np.cumsum(spells).repeat(counts) - random.uniform(0, spells.repeat(counts))
    return np.sort(starts), random.gamma(2, 0.5, len(starts))


def test_from_busy_periods(tmp_path):
    starts, busy = above(*jobs(0.5))
    fit = jq.fit(busy, jq.Gamma, starts=starts, overdispersion=True)
    assert abs(fit.rate_cv - 0.5) < 0.1 and 0 < fit.stderr["rate_cv"] < 0.1
    assert 15 < fit.rate_memory < 60 and abs(fit.service.mean - 1) < 0.06
    jq.save(fit, tmp_path / "fit.json")
    for stored in jq.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        assert (stored.rate_cv, stored.rate_memory) == (fit.rate_cv, fit.rate_memory)
    least = jq.planning.overflow_probability(fit.queue, 4, rate_cv=fit.rate_cv)
    assert least < jq.planning.overflow_probability(fit, 4) < 1.1 * least


def test_poisson_arrivals_leave_the_estimates_where_they_were():
    starts, busy = above(*jobs(0.0))
    plain, fit = (jq.fit(busy, jq.Gamma, starts=starts, overdispersion=x) for x in (False, True))
    assert plain.rate_cv == 0 and fit.rate_cv < 0.1
    assert abs(fit.service.mean - plain.service.mean) < 0.2 * plain.stderr["mean"]


def test_from_jobs():
    fit = jq.fit_jobs(*jobs(0.3, load=10), jq.Gamma, overdispersion=True)
    assert_allclose(fit.rate_cv, 0.3, atol=3 * fit.stderr["rate_cv"])
    assert fit.stderr["rate_cv"] < 0.05 and 15 < fit.rate_memory < 60


@pytest.mark.skipif(not BICYCLES.exists(), reason="the real logs are not part of the project")
@pytest.mark.filterwarnings("ignore:skipped")
def test_a_plan_for_real_bicycles_holds():
    log = jq.read_observations(BICYCLES, job_lengths=(0, 60))
    trips = log.job_starts, log.job_lengths
    fit = jq.fit_jobs(*trips, jq.Gamma, "day", overdispersion=True)
    assert 0.002 < jq.planning.backtest(jq.planning.schedule(fit), *trips).overflow <= 0.01


def test_a_constant_service_ends_the_search():
    starts = np.round(np.cumsum(np.random.default_rng(0).exponential(400, 21_500)))
    starts, busy = above(starts, np.full(len(starts), 200.0))
    with pytest.warns(jq.FitWarning, match="constant"):
        fit = jq.fit(busy, jq.Gamma, starts=starts, resolution=1)
    assert_allclose(fit.service.mean, 200, atol=0.6)
