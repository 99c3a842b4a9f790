"""From a simulated log to next week's servers, on the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import WEEK, as_log, count_present, dated, noon_peak, simulated_jobs
from numpy.testing import assert_allclose
from scipy import stats

import jaxq as jq
from jaxq_cli import main
from jaxq_cli.arguments import parse

QUICK = "--family exponential --replicates 0"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command, capsys):
    assert main(command.split()) == 0
    return capsys.readouterr()


def growing_weekdays(t):
    return noon_peak(t) * np.exp(0.1 * (t / WEEK - 6)) * np.where(t % WEEK < 7200, 1, 0.3)


def test_abbreviations_keep_their_meaning():
    fit = parse("fit x.csv --arrival 2 --m --ca 3".split())
    assert (fit.arrival_rate, fit.dayfirst, fit.capacity) == (2, False, 3)
    plan = parse("plan --arr=1 --me 1 --serv gamma --con 0.9 --hold 2 --arrivals n".split())
    assert (plan.arrival_rate, plan.service, plan.holding, plan.arrivals) == ([1], "gamma", 2, "n")


@pytest.mark.slow
def test_a_growing_site(capsys):
    as_log(*simulated_jobs(0.5, 6 * WEEK, 20, growing_weekdays)).to_csv("log.csv", index=False)
    assert "weekly pattern" in run(f"fit log.csv {QUICK} --save fit.json", capsys).out
    out, err = run("plan --model fit.json --rate-cv 0.01", capsys)
    assert len(out.splitlines()) == 25
    for said in "shows a trend", "With --slots 168", "replaces the fit's own":
        assert said in err
    out, err = run("plan --model fit.json --ahead week --growth 30% --plot plan.png", capsys)
    grid = [line.split()[1:] for line in out.splitlines()[-7:]]
    right = jq.planning.schedule(jq.load("fit.json").forecast().scaled(1.3)).servers
    assert_allclose(np.array(grid, float).ravel(), right)
    assert not err and Path("plan.png").exists()
    out = run("plan --model fit.json --ahead week --servers 12 --backtest log.csv", capsys).out
    assert "With 12 servers all the time" in out and "Against the" in out
    out = run("plan --holdout log.csv --service exponential --weeks 1 --csv weeks.csv", capsys).out
    assert pd.read_csv("weeks.csv")["week"].tolist() == ["2025-02-10"]


@pytest.mark.slow
def test_the_json_keeps_the_busy_periods_beside_the_jobs(capsys):
    starts, lengths = simulated_jobs(0.02, 3 * WEEK, 20)
    as_log(starts, lengths).to_csv("log.csv", index=False)
    jobs, periods = (
        json.loads(run(f"fit log.csv {QUICK} --json --rhythm none{flag}", capsys).out)
        for flag in ("", " --use periods")
    )
    assert (jobs["fitted_to"], periods["fitted_to"]) == ("jobs", "periods")
    assert jobs["fits"] == periods["fits"] and periods["job_fit"] is None
    assert_allclose(jobs["job_fit"]["fits"][0]["parameters"]["mean"], lengths.mean())


@pytest.mark.slow
def test_counts_far_apart_and_arrivals(capsys):
    t = np.arange(0, 3 * WEEK, 120)
    counts = count_present(*simulated_jobs(1, 3 * WEEK, 20), t)
    pd.DataFrame({"time": dated(t), "n": counts}).to_csv("counts.csv", index=False)
    out = run("fit counts.csv --save fit.json --plot fit.png", capsys).out
    assert "too far apart" in out and "--arrivals" in out
    out, err = run("plan --model fit.json", capsys)
    assert out.split()[:3] == ["load", "servers", "fractional_servers"] and "too far apart" in err
    assert main("eval --model fit.json".split()) == 2
    run("fit counts.csv --arrivals n --mean 60 --cv 0.5 --save fit.json", capsys)
    fit = jq.load("fit.json")
    assert_allclose([fit.queue.load, fit.service.cv], [counts.mean() / 2, 0.5], rtol=1e-4)


@pytest.mark.slow
def test_each_site_is_saved_and_planned(capsys):
    loads = {"=north": 2, "south": 9}
    logs = (as_log(*simulated_jobs(x / 20, 2 * WEEK, 20)).assign(site=y) for y, x in loads.items())
    pd.concat(logs).to_csv("log.csv", index=False)
    run(f"fit log.csv {QUICK} --by site --save fits.json", capsys)
    assert list(jq.load("fits.json")) == list(loads)
    out = run("plan --model fits.json --backtest log.csv --by site --csv plans.csv", capsys).out
    plans = pd.read_csv("plans.csv")
    assert plans["group"].tolist() == ["'=north", "south"] and out.count("Against the") == 2
    assert_allclose(plans["servers"], stats.poisson.isf(0.01, [2, 9]))


@pytest.mark.slow
def test_a_backtest_of_a_saved_queue_in_hours(capsys):
    day = jq.StepRate(rates=[6.0, 30.0], period=24.0)
    queue = jq.MtGInf(arrivals=day, service=jq.Exponential(mean=1 / 3))
    jq.save(queue, "queue.json")
    starts, lengths = simulated_jobs(0.5, WEEK, 20, lambda t: np.where(t % 1440 < 720, 0.2, 1))
    as_log(starts, lengths).to_csv("log.csv", index=False)
    right = jq.planning.backtest(jq.planning.schedule(queue), starts / 60, lengths / 60).overflow
    assert f"plan {right:.3%} of" in run("plan --model queue.json --backtest log.csv", capsys).out


def test_how_a_number_of_servers_would_do(capsys):
    run("plan --arrival-rate 4 --mean 1 --growth 1.5 --servers 9 --csv out.csv", capsys)
    assert_allclose(pd.read_csv("out.csv")["overflow"], stats.poisson.sf(9, 6))
