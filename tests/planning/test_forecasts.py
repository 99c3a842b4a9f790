"""Forecasts, what-ifs and holdouts, against the rates that their simulated records had."""

import pickle

import jax
import numpy as np
import pytest
from helpers import DAY, WEEK, as_log, count_present, dated, noon_peak, simulated_jobs
from numpy.testing import assert_allclose
from scipy import stats

import jaxq as jq
from jaxq import planning
from jaxq.fitting.forecasting import tail, trend
from jaxq.fitting.forecasting.scenario import scaled_queue

pytestmark = pytest.mark.filterwarnings("ignore::jaxq.FitWarning")
GROWTH = 0.08


def growing(t):
    """A share of at most 1 up to the end of the ninth week."""
    return noon_peak(t) * np.exp(GROWTH * (t / WEEK - 9))


@pytest.fixture(scope="module")
def jobs():
    return simulated_jobs(0.8, 9 * WEEK, 20, growing)


def first_weeks(jobs, count):
    starts, lengths = jobs
    return as_log(starts[starts < count * WEEK], lengths[starts < count * WEEK])


@pytest.fixture(scope="module")
def fit(jobs):
    return jq.fit_observations(jq.read_observations(first_weeks(jobs, 8)), [jq.Exponential])


@pytest.fixture(scope="module")
def steady():
    return jq.fit_jobs(*simulated_jobs(0.5, 6 * WEEK, 20), jq.Exponential)


def ninth_week(plan, jobs):
    starts, lengths = jobs
    return planning.backtest(plan, starts[starts > 8 * WEEK], lengths[starts > 8 * WEEK]).overflow


TRUE_LOAD = 0.8 * 20 * growing(np.arange(8 * WEEK, 9 * WEEK)).mean()


@pytest.mark.slow
def test_a_growing_site(fit, jobs, tmp_path):
    jq.save(fit, tmp_path / "fit.json")
    forecast = pickle.loads(pickle.dumps(jq.load(tmp_path / "fit.json").forecast("week")))
    assert_allclose(forecast.queue.load, TRUE_LOAD, rtol=0.07)
    assert forecast.outlook.shows_trend and not forecast.warnings
    plan = planning.schedule(forecast)
    assert_allclose(plan.starts, 60 * np.arange(168))
    assert ninth_week(plan, jobs) < 0.01 < ninth_week(planning.schedule(fit.queue, slots=24), jobs)
    # At every time the plan meets its target, and one server less would not.
    t = np.arange(168) * 60 + np.linspace(0, 59.9, 9)[:, None]
    enough, fewer = (planning.overflow_probability(forecast, plan.servers - x, t=t) for x in (0, 1))
    assert enough.max() <= 0.01 and (fewer.max(0) > 0.0098).all()
    over_time = planning.overflow_probability(forecast, 20, t=np.arange(0, WEEK, 5.0)).mean()
    assert_allclose(planning.overflow_probability(forecast, 20), over_time, rtol=0.01)


@pytest.mark.slow
def test_the_error_widens_further_out(fit):
    errors = [fit.forecast(x).outlook.error for x in ("day", "week", 2, 8)]
    assert (np.diff(errors) > 0).all()
    day, week = (planning.schedule(fit.forecast(x)).servers for x in ("day", "week"))
    assert_allclose(day, week[:24], atol=2)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["counts", "counts far apart", "periods"])
def test_other_records_of_a_growing_site(source, jobs):
    if source == "periods":
        # A lighter load than that of `jobs` leaves idle periods at every hour.
        data = jq.read_observations(as_log(*simulated_jobs(0.8 / 6, 8 * WEEK, 20, growing)))
        fit = jq.fit(data.busy, jq.Gamma, starts=data.starts, period="day", harmonics=1)
        assert_allclose(fit.forecast().queue.load / fit.queue.load, np.exp(4.5 * GROWTH), rtol=0.12)
        return
    t = np.arange(0, 8 * WEEK, 5 if source == "counts" else 60)
    data = jq.read_observations({"time": dated(t), "present": count_present(*jobs, t)})
    forecast = jq.fit_observations(data, [jq.Exponential]).forecast()
    assert_allclose(forecast.queue.load, TRUE_LOAD, rtol=0.08)
    assert ninth_week(planning.schedule(forecast), jobs) < 0.012


def test_a_steady_site_needs_what_it_did(steady):
    forecast = steady.forecast()
    right = stats.poisson.isf(0.01, 10)
    assert not forecast.outlook.shows_trend
    assert right <= planning.reserve(forecast, confidence=None).servers <= right + 1
    assert set(planning.schedule(forecast).servers.tolist()) <= {right, right + 1}


def test_too_few_weeks_are_said_and_the_plan_repeats_it():
    starts, lengths = simulated_jobs(0.5, 2 * WEEK, 20)
    fit = jq.fit_jobs(dated(starts), lengths, jq.Exponential)
    with pytest.warns(jq.FitWarning, match="too few weeks to show a trend"):
        forecast = fit.forecast()
    assert forecast.outlook.weekly_change == 0
    with pytest.warns(jq.FitWarning, match="too few weeks to show a trend"):
        planning.reserve(forecast, confidence=None)


def test_a_mistyped_date_does_not_move_next_week():
    starts, lengths = simulated_jobs(0.1, 6 * WEEK, 20)
    data = jq.read_observations(as_log(np.append(starts, 1400 * WEEK), np.append(lengths, 20)))
    forecast = jq.fit_observations(data, [jq.Exponential]).forecast()
    assert "may be mistyped" in forecast.warnings[-1]
    assert_allclose([forecast.outlook.first, forecast.queue.load], [starts[-1], 2], rtol=0.06)


def test_a_mean_that_was_given_stays():
    jobs = simulated_jobs(0.1, 6 * WEEK, 20)
    fit = jq.fit_jobs(*jobs, jq.Exponential, fixed={"mean": 40}, overdispersion=True)
    assert fit.rate_cv < 0.15
    queue = fit.forecast().queue
    assert_allclose([queue.arrival_rate, queue.load], [0.1, 4], rtol=0.06)


def test_a_holiday_is_no_new_level_and_a_lasting_fall_is():
    logs = np.log([1, 1.1, 0.05, 1, 1.05, 0.3, 0.3, 0.32, 0.3, 0.1])
    assert np.flatnonzero(trend.dips(logs)).tolist() == [2, 9]


def test_the_noise_of_a_light_load_is_not_taken_for_drift():
    logs = np.random.default_rng(0).normal(0, 0.3, (30, 20))
    errors = [trend.prospect(x, np.full(20, 0.3**2), 1).variance ** 0.5 for x in logs]
    assert np.median(errors) < 0.2


def test_a_level_is_widened_only_where_its_tail_is_too_light():
    random = np.random.default_rng(0)
    ones = np.ones(20_000)
    lognormal = random.poisson(3 * random.lognormal(-np.log(2) / 2, np.sqrt(np.log(2)), 20_000))
    assert tail.widening(lognormal, 3 * ones, ones, ones) == 1
    groups = random.integers(1, 33, 20_000) * (random.random(20_000) < 0.06)
    squared_cv = (groups.var() - groups.mean()) / groups.mean() ** 2
    assert tail.widening(groups, groups.mean() * ones, squared_cv * ones, ones) > 1


def test_what_if(steady):
    more = np.array([[1.0], [1.3]])
    scenario = steady.scaled(arrivals=more, service=[0.9, 2])
    assert_allclose(scenario.queue.load, steady.queue.load * (more * [0.9, 2]))

    def servers(factor):
        return planning.reserve(steady.scaled(service=factor), confidence=None).fractional_servers

    assert_allclose(
        jax.jit(jax.grad(servers))(1.0), (servers(1.001) - servers(0.999)) / 0.002, rtol=1e-5
    )


@pytest.mark.parametrize(
    "service",
    [
        jq.Shifted(base=jq.Uniform(low=1.0, high=2.0), delay=1.0),
        jq.PhaseType(initial=[1, 0], generator=[[-2, 1], [0, -3]]),
        jq.PiecewiseHazard(rates=[1, 2], knots=[1]),
        jq.HyperExponential(weights=[1, 2], means=[1, 5]),
    ],
    ids=lambda x: type(x).__name__,
)
def test_every_time_of_a_service_is_scaled(service):
    scaled = scaled_queue(jq.MGInf(arrival_rate=1.0, service=service), 1, np.array([2.0, 3]))
    assert_allclose(scaled.service.sf(2.4 * np.array([2, 3])), service.sf(2.4), rtol=1e-9)


def test_more_doubt_never_gives_fewer_servers(fit):
    chances = [planning.overflow_probability(fit, 25, t=720, rate_cv=x) for x in (0, 1e-9, 0.2)]
    variance = np.log1p(fit.rate_cv**2) + np.log1p(0.2**2) + (fit.load_stderr / fit.queue.load) ** 2
    right = planning.overflow_probability(fit.queue, 25, t=720, rate_cv=np.sqrt(np.expm1(variance)))
    assert_allclose(chances[1:], [chances[0], right], rtol=1e-9)


@pytest.mark.slow
def test_a_holdout_against_a_count_of_the_jobs(jobs):
    found = planning.holdout(
        jq.read_observations(as_log(*jobs)), weeks=2, families=[jq.Exponential]
    )
    assert found.weeks == ("2025-02-24", "2025-03-03") and not found.rule_did_better
    present = count_present(*jobs, np.arange(0.5, 9 * WEEK, 5)).reshape(-1, 24, 12)
    rule = np.quantile(present[:56].swapaxes(0, 1).reshape(24, -1), 0.99, 1, method="higher")
    assert_allclose(found.rule.server_hours[1], 7 * rule.sum(), rtol=0.02)
    assert_allclose(found.rule.overflow[1], np.mean(present[56:] > rule[:, None]), rtol=0.2)
    assert found.overflow < 0.015 and "These plans did better" in str(found)


def test_a_holdout_needs_weeks():
    with pytest.raises(ValueError, match="needs 2 weeks"):
        planning.holdout(jq.read_observations(as_log(*simulated_jobs(0.1, 12 * DAY, 20))))


@pytest.mark.parametrize("horizon", ["month", 0, 1.5, None])
def test_a_bad_horizon(steady, horizon):
    with pytest.raises(ValueError, match="weeks"):
        steady.forecast(horizon)
