"""Plans for a wait on the command line, from a simulated log."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import WEEK, as_log, noon_peak, simulated_jobs
from numpy.testing import assert_allclose

import jaxq as jq
from jaxq_cli import main
from jaxq_cli.arguments import parse


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command, capsys):
    assert main(command.split()) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize("command", ["plan --model x", "report x --output y"])
def test_the_new_flags_leave_the_old_ones_alone(command):
    found = parse(f"{command} --wi 09:00-18:00 --sh first".split())
    assert (found.window, found.sheet, found.overflow) == (("09:00", "18:00"), "first", 0.01)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--within 1", "needs --share"),
        ("--share 0.8", "needs --within"),
        ("--within 1 --share 80", "between 0 and 1"),
        ("--within 1 --share 0.8 --overflow 0.01", "not both"),
    ],
)
def test_half_a_target_or_two_are_refused(flags, message, capsys):
    with pytest.raises(SystemExit):
        parse(f"plan --model x {flags}".split())
    assert message in capsys.readouterr().err


def test_one_server_and_the_fewest(capsys):
    queue = "plan --arrival-rate 0.5 --mean 1 --within 2 --csv out.csv"
    run(f"{queue} --servers 1", capsys)
    in_time = 1 - 0.5 * np.exp(-0.5 * 2)  # This is M/M/1.
    assert_allclose(pd.read_csv("out.csv")[["service_level", "mean_wait"]], [[in_time, 1]])
    run(f"{queue} --share {in_time + 0.001}", capsys)
    assert pd.read_csv("out.csv")["servers"].tolist() == [2]


@pytest.mark.slow
def test_from_a_log_to_a_plan_and_its_evidence(capsys):
    starts, lengths = simulated_jobs(0.3, 3 * WEEK, 20, noon_peak)
    as_log(starts, lengths).to_csv("log.csv", index=False)
    data = jq.read_observations("log.csv")
    jq.save(fit := jq.fit_observations(data, [jq.Exponential], rhythm="day"), "fit.json")
    target = "--within 2 --share 0.9"
    with pytest.warns(jq.FitWarning, match="too few weeks"):
        plan = jq.planning.staff(fit.forecast(), within=2, share=0.9)
    found = jq.planning.backtest(plan, data, within=2)
    assert 0.9 < found.service_level < 0.99
    flags = f"--ahead week {target} --backtest log.csv --csv plan.csv --plot plan.png"
    out = run(f"plan --model fit.json {flags}", capsys)
    assert_allclose(pd.read_csv("plan.csv")["servers"], plan.servers)
    assert (
        f"{found.service_level:.1%} started within 2 minutes" in out and Path("plan.png").exists()
    )

    run(f"plan --holdout log.csv --service exponential {target} --csv weeks.csv", capsys)
    (week,) = pd.read_csv("weeks.csv").itertuples()
    # The arrivals are Poisson and have no trend, so the rule needs about as many servers.
    assert week.service_level > 0.9 and abs(week.rule_server_hours / week.server_hours - 1) < 0.1
    assert abs(week.service_level - week.foretold) < 0.05
    run(f"report log.csv --family exponential {target} --output plan.html", capsys)
    page = Path("plan.html").read_text(encoding="utf-8")
    assert f"{week.service_level:.1%} of the jobs started within 2 minutes" in page
    assert f"{plan.servers.sum():,.0f} server-hours in all" in page and "99% in time" in page
    assert "overflow" not in page.lower().partition("<body>")[2]
