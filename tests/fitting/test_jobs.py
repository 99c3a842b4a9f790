"""Logs of simulated jobs, with what real logs have: rounding, groups, holes and clock changes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DAY, WEEK, as_log, dated, noon_peak, simulated_jobs
from numpy.testing import assert_allclose
from scipy import stats

import jaxq as jq
from jaxq.core import ranges
from jaxq.fitting import ceilings, outages
from jaxq.fitting.data import Sample
from jaxq.fitting.declared import Interval
from jaxq.io.clock import Clock, spoken

pytestmark = pytest.mark.filterwarnings("ignore::jaxq.FitWarning")


def chosen(log, families=(jq.Exponential,), **options):
    return jq.fit_observations(jq.read_observations(log), families, **options)


def test_the_load_is_that_of_the_log_whatever_the_family():
    starts, lengths = simulated_jobs(0.2, 2 * WEEK, 20)
    lengths = lengths**2 / 30
    fit = chosen(as_log(starts, lengths), [jq.LogNormal])
    assert (fit.fitted_to, fit.jobs, fit.arrivals, fit.rate_cv) == ("jobs", len(starts), None, 0)
    assert_allclose(fit.service.mean, lengths.mean(), rtol=1e-6)
    assert_allclose(fit.stderr["mean"], stats.sem(lengths), rtol=1e-3)
    logs = np.log(lengths)
    assert np.exp(logs.mean() + logs.var() / 2) > 1.1 * lengths.mean()  # the likeliest mean


@pytest.mark.parametrize(("mean", "ends_too"), [(20, True), (2, False)])
def test_whole_minutes_are_no_bursts(mean, ends_too):
    starts, lengths = simulated_jobs(10, 2 * DAY, mean)
    if ends_too:
        lengths = np.floor(starts + lengths) - np.floor(starts)
    fit = chosen(as_log(np.floor(starts), lengths))
    assert_allclose(fit.queue.arrival_rate, len(starts) / (2 * DAY), rtol=2e-3)
    assert fit.rate_cv == 0 and fit.idle_test().p_value > 0.01


@pytest.mark.parametrize("has_zone", [True, False])
@pytest.mark.parametrize("first", ["2025-10-24", "2025-03-28"])
def test_a_change_of_the_clocks_is_no_burst(first, has_zone):
    starts, lengths = simulated_jobs(5, 5 * DAY, 10)
    times = dated(starts, first, "Europe/Berlin")
    fit = chosen({"start": times if has_zone else times.tz_localize(None), "minutes": lengths})
    assert_allclose(fit.queue.arrival_rate, len(starts) / (5 * DAY), rtol=3e-3)
    assert (fit.rate_cv, fit.jobs) == (0, len(starts))


def test_groups_leave_the_rate_and_show_in_the_plan():
    starts = simulated_jobs(0.01, 2 * WEEK, 20)[0].repeat(10)
    lengths = np.random.default_rng(1).gamma(2, 10, len(starts))
    fit = chosen(as_log(starts, lengths))
    assert_allclose(fit.queue.arrival_rate, len(starts) / (2 * WEEK), rtol=0.02)
    # The count of the groups is Poisson, and ten times that is the count of the jobs.
    assert_allclose(fit.stderr["arrival_rate"], 10 * np.sqrt(0.01 / (2 * WEEK)), rtol=0.3)
    plan = jq.planning.reserve(fit, confidence=None)
    assert plan.duration is None and jq.planning.backtest(plan, starts, lengths).overflow < 0.02


def test_the_error_of_a_bursty_rate():
    random = np.random.default_rng(0)
    sigma = np.sqrt(np.log1p(0.4**2))
    spells = random.exponential(200, 400)
    counts = random.poisson(spells * random.lognormal(-(sigma**2) / 2, sigma, 400))
    starts = spells.cumsum().repeat(counts) - random.uniform(0, spells.repeat(counts))
    fit = jq.fit_jobs(
        starts, random.exponential(8, len(starts)), jq.Exponential, overdispersion=True
    )
    right = np.sqrt((1 + 2 * 200 * 0.4**2) / spells.sum())
    assert_allclose([fit.stderr["arrival_rate"], fit.load_stderr / 8], right, rtol=0.3)


def open_on_workdays(minutes):
    return (minutes % WEEK < 5 * DAY) & (np.abs(minutes % DAY - 800) < 250)


def outages_in(starts, clock):
    sample = Sample.of("test", np.ones(len(starts))).placed("test", starts, np.zeros((0, 2)), None)
    return outages.find(sample, 0, clock)


@pytest.mark.parametrize("days", [2, 9, 70])
def test_a_site_that_closes_has_no_outage(days):
    starts, _ = simulated_jobs(2, days * DAY, 1, open_on_workdays)
    assert not len(outages_in(starts, Clock("minutes")))
    assert days < 70 or not len(outages_in(starts, None))


@pytest.mark.parametrize("hole", [(8 * DAY + 700, 8 * DAY + 800), (15 * DAY + 700, 52 * DAY + 800)])
def test_a_hole_at_such_a_site_is_one(hole):
    starts, _ = simulated_jobs(2, 70 * DAY, 1, open_on_workdays)
    starts = starts[(starts < hole[0]) | (starts > hole[1])]
    assert_allclose(outages_in(starts, Clock("minutes")), [hole], atol=5)


@pytest.mark.slow
def test_the_fit_to_such_a_site_converges():
    starts, lengths = simulated_jobs(1, 3 * WEEK, 20, open_on_workdays)
    fit = chosen(as_log(starts, lengths))
    assert fit.converged and not fit.warnings and fit.arrivals.period == WEEK
    assert_allclose(fit.queue.load, lengths.sum() / (3 * WEEK), rtol=0.01)
    assert_allclose(fit.stderr["arrival_rate"], np.sqrt(len(starts)) / (3 * WEEK), rtol=0.2)


def test_an_outage_is_left_out_unless_it_is_kept():
    starts, lengths = simulated_jobs(
        0.1, 7 * WEEK, 30, lambda t: np.abs(t - 3.5 * WEEK) > 1.5 * WEEK
    )
    fit, kept = (chosen(as_log(starts, lengths), keep_outages=x) for x in (False, True))
    assert_allclose(fit.queue.load, 3, rtol=0.04)
    assert fit.rate_cv == 0 and "21 days from 2025-01-19" in fit.warnings[0]
    assert_allclose(kept.queue.load, 3 * 4 / 7, rtol=0.04)


def test_an_outage_across_the_nights_of_a_window():
    starts, lengths = simulated_jobs(0.03, 70 * DAY, 60, lambda t: np.abs(t - 5 * WEEK) > WEEK)
    data = jq.read_observations(as_log(starts, lengths), window=("09:00", "18:00"))
    fit = jq.fit_observations(data, [jq.Exponential])
    assert "outage" in fit.warnings[0]
    # The log was kept for 9 hours on each of 56 days.
    assert_allclose(fit.queue.load, data.job_lengths.sum() / (56 * 9 * 60), rtol=0.02)


def served_by(servers, starts, lengths):
    """The jobs that find one of so many servers free."""
    free = np.zeros(servers)
    kept = np.zeros(len(starts), bool)
    for index, (start, length) in enumerate(zip(starts, lengths)):
        if free.min() <= start:
            free[free.argmin()] = start + length
            kept[index] = True
    return starts[kept], lengths[kept]


@pytest.mark.parametrize(("load", "servers"), [(0.2, 1), (1, 2), (20, 24)])
def test_a_ceiling_is_found_where_there_is_one(load, servers):
    def doubts(starts, lengths):
        return ceilings.among_jobs(Sample(lengths, np.zeros(len(starts), bool), None, starts))

    for seed in range(20):
        assert not doubts(*simulated_jobs(load, 3000, 1, seed=seed))
    assert (
        f"ceiling of {servers}," in doubts(*served_by(servers, *simulated_jobs(load, 3000, 1)))[0]
    )


@pytest.mark.slow
def test_a_fit_keeps_its_clock(tmp_path):
    starts, lengths = simulated_jobs(0.5, 3 * WEEK, 20, noon_peak)
    log = as_log(starts, lengths, zone="America/New_York")
    fit = jq.fit_observations(jq.read_observations(log, unit="days"), [jq.Exponential])
    assert (fit.clock.unit, fit.clock.zone) == ("days", "America/New_York")
    assert fit.clock.origin == "2025-01-06 00:00:00" and fit.clock.last.startswith("2025-01-26")
    jq.save(fit, tmp_path / "fit.json")
    assert '"version": 3' in (tmp_path / "fit.json").read_text()
    right = jq.planning.backtest(jq.planning.schedule(fit), starts / DAY, lengths / DAY).overflow
    in_utc = jq.read_observations(log.apply(lambda x: x.dt.tz_convert("UTC")))
    for stored in jq.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        assert stored.clock == fit.clock
        plan = jq.planning.schedule(stored)
        assert_allclose(jq.planning.backtest(plan, in_utc).overflow, right, rtol=1e-5)
    with pytest.raises(AttributeError):
        fit.clock = None


@pytest.mark.slow
def test_a_search_is_given_up_at_its_time_limit():
    starts, lengths = simulated_jobs(0.05, 3 * WEEK, 20, noon_peak)
    fit = chosen(as_log(starts, lengths), use="periods", time_limit=1e-3)
    assert fit.fitted_to == "periods" and fit.arrivals is None
    assert "no periodic rate was fitted, as the search ran out of time" in " ".join(fit.warnings)


@pytest.mark.slow
def test_periods_that_rounding_joins_are_doubted():
    starts, lengths = simulated_jobs(0.2, 50_000, 5)
    data = jq.read_observations({"start": np.floor(starts), "end": np.floor(starts + lengths)})
    fit = jq.fit(data.busy, jq.Gamma, idle=data.idle, resolution=data.resolution)
    assert "joins busy periods" in fit.warnings[0] and fit.service.mean > 5.1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"use": "counts"}, "--count"),
        ({"use": "rows"}, "use must be"),
        ({"use": "jobs", "capacity": 3}, "for busy periods"),
        ({"rhythm": "day"}, "clock times"),
        ({"time_limit": 0}, "above 0"),
    ],
)
def test_what_a_record_cannot_give_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        chosen({"start": np.arange(9.0), "duration": np.full(9, 0.5)}, **options)


class LogOfTime(jq.Distribution):
    mu: float
    sigma: float = jq.parameter(ranges.NONNEGATIVE)

    def _sf(self, t):
        return jax.scipy.stats.norm.sf((jnp.log(jnp.maximum(t, 1e-300)) - self.mu) / self.sigma)

    def _mean(self):
        return jnp.exp(self.mu + self.sigma**2 / 2)


@pytest.mark.slow
@pytest.mark.parametrize(("start", "truth"), [(-0.5, 0.4), (0.0, -1.0), (2.0, -0.3)])
def test_a_parameter_of_ones_own_may_have_either_sign(start, truth):
    logs = np.random.default_rng(0).normal(truth, 0.6, 500)
    fit = jq.fit_jobs(np.arange(500.0), np.exp(logs), LogOfTime(mu=start, sigma=1.0))
    assert_allclose([fit.service.mu, fit.service.sigma], [logs.mean(), logs.std()], rtol=1e-4)
    assert_allclose(
        fit.intervals()["mu"], stats.norm.interval(0.95, logs.mean(), stats.sem(logs)), 0.01
    )


@pytest.mark.parametrize(
    ("allowed", "start", "ends"),
    [
        (ranges.FINITE, -3, (-np.inf, np.inf)),
        (ranges.NONNEGATIVE, 0, (0, np.inf)),
        (ranges.above(2.5), 7, (2.5, np.inf)),
        (ranges.PROBABILITY, 1, (0, 1)),
        (ranges.Range("negative", lambda x: x < 0), -2, (-np.inf, 0)),
    ],
)
def test_a_declared_range_is_never_left(allowed, start, ends):
    assert (interval := Interval.of(allowed, start)) == ends
    values = np.asarray(interval.moved(jnp.float64(start), jnp.linspace(-9, 9, 19)))
    assert allowed.contains(values).all() and (np.diff(values) > 0).all()


def test_lengths_as_people_say_them():
    said = [spoken(x, "minutes") for x in (2330, 0.5, 60, 30_240, 1 / 60)]
    assert said == ["39 hours", "30 seconds", "60 minutes", "21 days", "1 second"]
