"""jaxq against high-precision values. reference/README.md says how they were made."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_cases import build, finite, infinite, load

import jaxq as jq


def cases(name, quick=1):
    """One case in `quick` is not marked as exhaustive."""
    marked = [
        pytest.param(
            case,
            id=f"{line}-{case['service']['law']}",
            marks=[pytest.mark.exhaustive] if line % quick else [],
        )
        for line, case in enumerate(load(name), 1)
    ]
    return pytest.mark.parametrize("case", marked)


def assert_statistics(busy, want):
    assert_allclose(busy.log_moments(4), np.array(want["log_moments"], float), rtol=0, atol=1e-8)
    for name in {"cv", "skewness", "kurtosis"} & want.keys():
        assert_allclose(getattr(busy, name), float(want[name]), rtol=1e-6, atol=1e-7)


@cases("moments")
def test_moments(case):
    assert_statistics(infinite(case).busy_period(), case)


@cases("transforms")
def test_transform_and_renewal_function(case):
    queue = infinite(case)
    s, lst = (np.array(case[name]) @ [1, 1j] for name in ("s", "lst"))
    assert_allclose(queue.busy_period().lst(s), lst, rtol=0, atol=1e-9)
    assert_allclose(queue.renewal_function(case["t"]), case["renewal_function"], rtol=1e-9)


@cases("distribution", quick=5)
def test_distribution(case):
    # One length for every case, so that a law is compiled once.
    t, cdf, sf = (np.resize(case[name], 16) for name in ("t", "cdf", "sf"))
    busy = infinite(case).busy_period()
    tolerance = {"smooth": 1e-8, "constant": 1e-12, "kinked": 1e-6}[case["kind"]]
    assert_allclose(busy.cdf(t), cdf, rtol=0, atol=tolerance)
    assert_allclose(busy.sf(t), sf, rtol=0, atol=tolerance)
    if case["kind"] != "kinked":
        assert_allclose(np.asarray(busy.sf(t))[sf >= 1e-13], sf[sf >= 1e-13], rtol=1e-6)
    if "pdf" in case:
        assert_allclose(t * busy.pdf(t), t * np.resize(case["pdf"], 16), rtol=0, atol=1e-6)
    assert np.all(10 * busy.error_estimate(t) + 1e-14 >= np.abs(busy.cdf(t) - cdf))


@cases("finite", quick=20)
def test_finite_queue(case):
    queue = finite(case)
    for want in case["busy_periods"]:
        assert_statistics(queue.busy_period(initial=want["initial"]), want)
    assert_allclose(queue.loss_probability, case["loss_probability"], rtol=1e-6, atol=1e-280)
    assert_allclose(queue.utilization, case["utilization"], rtol=0, atol=1e-9)


def assert_period(law, case):
    assert_allclose(law.moments(3), case["moments"], rtol=1e-8)
    assert_allclose(law.sf(np.array(case["t"])), case["sf"], rtol=1e-6, atol=1e-13)


@pytest.mark.slow
@cases("varying", quick=3)
def test_varying_arrivals(case):
    pool = jq.MtGInf(arrivals=build(case["arrivals"]), service=build(case["service"]))
    assert_allclose(pool.offered_load(case["t"]), case["offered_load"], rtol=1e-8)
    assert_allclose(pool.busy_period(case["start"]).sf(case["t"]), case["sf"], rtol=0, atol=1e-6)


@cases("overflow")
def test_overflow_period(case):
    pool = infinite(case)
    assert_allclose(jq.planning.overflow_rate(pool, case["servers"]), case["rate"], rtol=1e-9)
    assert_period(pool.overflow_period(case["servers"]), case)


@pytest.mark.slow
@cases("batches")
def test_batches(case):
    pool = infinite(case)
    for name in ("overflow_probability", "expected_overflow"):
        assert_allclose(getattr(jq.planning, name)(pool, case["servers"]), case[name], rtol=1e-8)
    assert_allclose(pool.overflow_period(case["servers"]).mean, case["overflow_mean"], rtol=1e-8)
    assert_period(pool.busy_period(), case)
