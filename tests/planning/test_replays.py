"""The replay of a log, against waits worked out by hand and by Kiefer and Wolfowitz's recursion."""

import numpy as np
import pandas as pd
import pytest
from helpers import DAY, as_log, dated, simulated_jobs
from numpy.testing import assert_allclose

import jaxq as jq
from jaxq.planning import Schedule, backtest, holdout


def schedule_of(servers, slot):
    servers = np.array(servers, float)
    return Schedule(servers, servers, slot * np.arange(len(servers)), servers)


def test_constant_servers_follow_the_recursion_in_any_order_of_rows():
    starts, lengths = simulated_jobs(0.12, 10 * DAY, 20)
    free = np.zeros(3)
    waits = []
    for start, length in zip(starts, lengths):
        waits.append(max(free.min() - start, 0))
        free[free.argmin()] = start + waits[-1] + length
    order = np.random.default_rng(0).permutation(len(starts))
    found = backtest(3.5, starts[order], lengths[order], within=5)
    assert_allclose(found.waits, np.array(waits)[order], atol=1e-9)
    assert_allclose(
        [found.service_level, found.mean_wait], [np.mean(np.less(waits, 5)), np.mean(waits)]
    )
    assert found.low < found.service_level < found.high


def test_jobs_go_on_when_servers_fall_and_start_when_they_rise():
    # The third job finds two in service. The first ends at 12, but by then there is one server, so
    # it waits for the second. The fourth is behind it, and is then shut out until the next period.
    plan = schedule_of([2, 1, 0], 10)
    found = backtest(plan, [0, 1, 2, 14, 25], [12, 14, 6, 1, 1], within=5)
    assert_allclose(found.waits, [0, 0, 13, 16, 5])
    assert_allclose(found.by_slot, [2 / 3, 0, 1])


def test_slots_follow_the_clock_when_it_changes():
    days = ["2025-03-29", "2025-03-30", "2025-03-31"]
    starts = pd.to_datetime([f"{x} 08:30" for x in days]).tz_localize("Europe/Berlin")
    opens_at_nine = schedule_of(np.arange(24) >= 9, 60)
    assert_allclose(backtest(opens_at_nine, starts, [5, 5, 5], within=0).waits, 30)


def test_what_cannot_be_replayed_is_refused():
    counts = pd.DataFrame({"time": dated(np.arange(50) * 5), "n": np.arange(50) * 3 % 7})
    counts = jq.read_observations(counts, count="n")
    jobs = jq.read_observations(as_log(*simulated_jobs(0.1, DAY, 20)))
    for call, message in [
        (lambda: backtest(3, counts, within=1), "needs a log of jobs"),
        (lambda: holdout(counts, within=1, share=0.8), "needs a log of jobs"),
        (lambda: backtest(0, jobs, within=1), "no job would start"),
        (lambda: backtest(3, jobs, within=-1), "within must be"),
        (lambda: holdout(jobs, within=1), "both within and share"),
        (lambda: holdout(jobs, within=1, share=0.8, overflow=0.05), "not both"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
