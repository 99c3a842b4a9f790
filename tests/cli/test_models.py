"""From a log to a plan with no Python."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import varying_arrivals
from numpy.testing import assert_allclose
from scipy import stats

import jaxq as jq
from jaxq_cli import main


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(command):
    assert main([*command.split(), "--csv", "out.csv"]) == 0
    return pd.read_csv("out.csv")


def write_log(level, days):
    random = np.random.default_rng(0)
    starts = varying_arrivals(
        random, lambda t: level * np.exp(-np.cos(np.pi * t / 720)), 3 * level, 1440 * days
    )
    lengths = random.gamma(3, 10, len(starts))
    times = {"start": starts, "end": starts + lengths}
    clock = {x: pd.Timestamp("2025-01-06") + pd.to_timedelta(t, "min") for x, t in times.items()}
    pd.DataFrame(clock).to_csv("log.csv", index=False, date_format="%Y-%m-%d %H:%M:%S")
    return lengths


@pytest.mark.slow
def test_a_rhythm_is_found_saved_and_planned(capsys):
    lengths = write_log(0.02, 100)
    assert main("fit log.csv --family gamma --replicates 0 --json --save fit.json".split()) == 0
    report = json.loads(capsys.readouterr().out)
    assert "not steady" in report["verdict"] and "No test rejects" in report["rhythm"]["verdict"]
    assert_allclose(report["rhythm"]["jobs"], report["job_log"]["count"], rtol=0.06)
    assert_allclose(report["job_log"]["mean"], lengths.mean(), rtol=1e-3)
    plan = table("plan --model fit.json")
    # The uncertainty of the load may cost a server.
    assert set(plan["servers"] - stats.poisson.isf(0.01, plan["peak_load"])) <= {0, 1}
    assert len(plan) == 24 and plan["peak_load"].idxmax() == 12


@pytest.mark.slow
def test_a_pool_that_is_never_empty_is_fitted_by_its_jobs(capsys):
    lengths = write_log(3.0, 3)
    assert main("fit log.csv --family gamma --replicates 0 --json".split()) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["fits"] == [] and report["rhythm"]["harmonics"] == 1
    assert_allclose(report["job_fit"]["fits"][0]["parameters"]["mean"], lengths.mean(), rtol=1e-3)


@pytest.mark.slow
def test_a_saved_queue_and_what_if(capsys):
    jq.save(jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=2.0)), "queue.json")
    assert_allclose(table("eval --model queue.json")["busy_mean"], np.expm1(2))
    plan = table("plan --model queue.json --arrival-rate 1,100")
    assert_allclose(plan["overflow_rate"], [1, 100] * stats.poisson.pmf(plan["servers"], [2, 200]))
    assert "practically never empty" in capsys.readouterr().err
    assert main("eval --model queue.json --mean 3".split()) == 2


def test_batches_without_a_capacity():
    # The longest of a geometric number of exponential times has mean m·log(m)/(m - 1).
    found = table("eval --arrival-rate 1 --mean 1 --batch-mean 2")
    assert_allclose(found["busy_mean"], np.expm1(2 * np.log(2)))
