"""A backtest places a record on the clock of its plan."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import DAY, WEEK, count_present, dated, simulated_jobs
from numpy.testing import assert_allclose

import jaxq as jq
from jaxq.io.clock import Clock
from jaxq.planning import backtest
from jaxq.planning.schedules import Schedule

STARTS, LENGTHS = simulated_jobs(0.5, 4 * WEEK, 10)
MONDAY = "2025-01-06 00:00:00"


def plan(period, clock):
    """Few servers in the first half of the period, and more in the second."""
    return Schedule(np.array([4, 8]), None, np.array([0, period / 2]), None, clock=clock)


def test_a_change_of_the_clocks_moves_the_slots_and_not_the_jobs():
    times = dated(STARTS, "2025-10-13", "UTC").tz_convert("Europe/Berlin")
    assert_allclose(backtest(8, times, LENGTHS)[2:4], backtest(8, STARTS, LENGTHS)[2:4])
    t = np.arange(STARTS[0], STARTS[-1], 0.05)
    afternoon = dated(t, "2025-10-13", "UTC").tz_convert("Europe/Berlin").hour >= 12
    right = np.mean(count_present(STARTS, LENGTHS, t) > np.where(afternoon, 8, 4))
    assert_allclose(backtest(plan(DAY, None), times, LENGTHS).overflow, right, rtol=1e-3)


def test_a_fortnight_counts_from_the_origin_of_its_fit():
    later = STARTS > WEEK
    right = backtest(plan(2 * WEEK, None), STARTS[later], LENGTHS[later]).by_slot
    log = dated(STARTS[later]), LENGTHS[later]
    assert_allclose(backtest(plan(2 * WEEK, Clock("minutes", MONDAY)), *log).by_slot, right)
    with pytest.warns(UserWarning, match="does not divide a week"):
        backtest(plan(2 * WEEK, None), *log)


def test_a_zone_with_no_name():
    right = backtest(plan(DAY, None), STARTS, LENGTHS).overflow
    in_utc = dated(STARTS - 540, zone="UTC")
    tokyo = Clock("minutes", MONDAY, utc_offsets=(540,))
    assert_allclose(backtest(plan(DAY, tokyo), in_utc, LENGTHS).overflow, right)
    with pytest.raises(ValueError, match="give timezone"):
        backtest(plan(DAY, Clock("minutes", MONDAY, utc_offsets=(60, 120))), in_utc, LENGTHS)
    with pytest.raises(ValueError, match="the plan is in minutes"):
        backtest(plan(DAY, tokyo), in_utc, LENGTHS, unit="hours")


def test_schedules_with_different_clocks_can_be_combined():
    clock = Clock("minutes", MONDAY)
    both = jax.tree.map(np.add, plan(DAY, clock), plan(DAY, None))
    assert both.servers.tolist() == [8, 16] and both.clock == clock


def test_jobs_end_to_end_never_overlap():
    starts = pd.date_range("2025-01-01", periods=2500, freq="7s")
    assert backtest(1, starts, pd.to_timedelta(np.full(2500, 7), unit="s")).overflows == 0


@pytest.mark.filterwarnings("ignore:25% of the time")
def test_counts():
    t = np.arange(0, 4 * WEEK, 5)
    counts = count_present(STARTS, LENGTHS, t)
    seen = (t < WEEK) | (t >= 2 * WEEK)
    data = jq.read_observations({"time": dated(t[seen]), "n": counts[seen]}, unit="hours")
    found = backtest(plan(DAY, None), data)
    above = (counts - np.where(t % DAY < 720, 4, 8))[seen]
    assert_allclose([found.overflow, found.excess], [np.mean(above > 0), above.clip(0).mean()])
    with pytest.raises(ValueError, match="number present"):
        backtest(5, jq.read_observations({"time": dated(t), "n": counts}, arrivals="n"))
