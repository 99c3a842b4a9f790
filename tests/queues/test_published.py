"""The tables of the papers, and inputs that other queueing packages get wrong."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxq as jq

TABLES = json.loads((Path(__file__).parents[1] / "reference" / "published_tables.json").read_text())
UNIT = jq.Exponential(mean=1.0)


@pytest.mark.parametrize("entry", TABLES["constant_shape"], ids=str)
def test_tables_1_to_3_of_the_constant_service_paper(entry):
    busy = jq.MGInf(arrival_rate=entry["rho"], service=jq.Deterministic(mean=1)).busy_period()
    value = {
        "coefficient_of_variation": busy.cv,
        "beta1_squared_skewness": busy.skewness**2,
        "beta2_kurtosis": busy.kurtosis,
    }[entry["quantity"]]
    assert_allclose(value, entry["true"], rtol=1e-11)
    assert_allclose(value, entry["printed"], rtol=1e-6)


@pytest.mark.parametrize("mean", [0.1, 1.0, 3.0])
def test_table_4_of_the_constant_service_paper(mean):
    rows = [row for row in TABLES["platzman"] if row["alpha"] == mean]
    method = jq.Platzman(accuracy=rows[0]["delta_t"], precision=rows[0]["delta_p"])
    busy = jq.MGInf(arrival_rate=1, service=jq.Deterministic(mean=mean)).busy_period()
    cdf = busy.cdf([row["t"] for row in rows], method=method)
    low, high = np.transpose([row["band"] for row in rows])
    assert_allclose(cdf, [row["sum"] for row in rows], rtol=0, atol=1e-9)
    assert np.all((low <= cdf) & (cdf <= high))


@pytest.mark.parametrize("entry", TABLES["variance"], ids=str)
def test_table_1_of_the_variance_paper(entry):
    queue = jq.MGInf(arrival_rate=entry["lam"], service=jq.Exponential(mean=entry["rho"]))
    if entry["quantity"] == "upper_bound_1.7":
        value = jq.bounds.exponential_truncated(queue, entry["M"])
    else:
        value = jq.bounds.variance(queue)[entry["quantity"].startswith("upper")]
    assert_allclose(value, entry["true"], rtol=1e-11)


def test_mm1_moments_are_finite_only_below_a_load_of_1():
    moments = jq.MXG1(arrival_rate=[0.5, 1, 1.2], service=UNIT).busy_period().moments(5)
    assert_allclose(moments, [[2, 16, 288, 8448, 345600], [np.inf] * 5, [np.inf] * 5], rtol=1e-12)


def test_known_losses():
    queue = jq.MXG1N(arrival_rate=[0.5, 20, 1, 0.8], service=UNIT, capacity=[60, 10, 10, 1])
    assert_allclose(queue.loss_probability, [2.0**-61, 0.95, 1 / 11, 4 / 9], rtol=1e-11)
    constant = jq.MXG1N(arrival_rate=0.8, service=jq.Deterministic(mean=1), capacity=10)
    assert_allclose(constant.loss_probability, 0.00363923114025, rtol=1e-11)


def test_known_mean_and_transform():
    assert_allclose(
        jq.MGInf(arrival_rate=16, service=UNIT).busy_period().mean, 555381.845, atol=1e-3
    )
    assert_allclose(jq.LogNormal(mean=np.exp(2), sigma=2).lst(1), 0.412156, atol=1e-6)
