"""jaxq against high-precision values, at the accuracy that the README claims.

reference/README.md says how they were made.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_cases import build, finite, infinite, load

import jaxq as jq


def regime(case):
    """What decides which code a case runs, and how hard it is."""
    service, batch = case["service"], case.get("batch") or {}
    found = {("kind", case.get("kind")), ("batch", batch.get("law"))}
    if "arrivals" in case:
        return found | {("arrivals", case["arrivals"]["law"])}
    load = case["arrival_rate"] * build(service).mean * (build(batch).mean if batch else 1)
    size = int(np.digitize(case.get("capacity", 1), [2, 20, 100]))
    heavy = service["law"] in ("Lomax", "Pareto")
    return found | {("load", int(np.digitize(load, [0.2, 1, 5]))), ("size", size), ("heavy", heavy)}


def cases(name, all_quick=False):
    """The quick cases cover every regime, and with the slow ones every service distribution."""
    every = load(name)
    regimes, quick = list(map(regime, every)), set()
    while uncovered := set().union(*regimes).difference(*(regimes[i] for i in quick)):
        quick.add(max(range(len(every)), key=lambda i: len(regimes[i] & uncovered)))
    marked, services = [], {every[i]["service"]["law"] for i in quick}
    for index, case in enumerate(every):
        service = case["service"]["law"]
        mark = pytest.mark.exhaustive if service in services else pytest.mark.slow
        marks = [] if all_quick or index in quick else [mark]
        marked.append(pytest.param(case, id=f"{index + 1}-{service}", marks=marks))
        services.add(service)
    return pytest.mark.parametrize("case", marked)


def assert_statistics(busy, want):
    assert_allclose(busy.log_moments(4), np.array(want["log_moments"], float), rtol=0, atol=1e-10)
    for name in {"cv", "skewness", "kurtosis"} & want.keys():
        assert_allclose(getattr(busy, name), float(want[name]), rtol=1e-6, atol=1e-7)


@cases("moments", all_quick=True)
def test_moments(case):
    assert_statistics(infinite(case).busy_period(), case)


@cases("transforms", all_quick=True)
def test_transform_and_renewal_function(case):
    queue = infinite(case)
    s, lst = (np.array(case[name]) @ [1, 1j] for name in ("s", "lst"))
    assert_allclose(queue.busy_period().lst(s), lst, rtol=0, atol=1e-9)
    assert_allclose(queue.renewal_function(case["t"]), case["renewal_function"], rtol=1e-9)


@cases("distribution")
def test_distribution(case):
    # One length for every case, so that a distribution is compiled once.
    t, cdf, sf = (np.resize(case[name], 16) for name in ("t", "cdf", "sf"))
    busy = infinite(case).busy_period()
    tolerance = {"smooth": 1e-9, "constant": 1e-13, "kinked": 1e-8}[case["kind"]]
    assert_allclose(busy.cdf(t), cdf, rtol=0, atol=tolerance)
    assert_allclose(busy.sf(t), sf, rtol=0, atol=tolerance)
    if case["kind"] != "kinked":
        assert_allclose(np.asarray(busy.sf(t))[sf >= 1e-13], sf[sf >= 1e-13], rtol=1e-8)
    if "pdf" in case:
        assert_allclose(t * busy.pdf(t), t * np.resize(case["pdf"], 16), rtol=0, atol=1e-6)
    assert np.all(10 * busy.error_estimate(t) + 1e-14 >= np.abs(busy.cdf(t) - cdf))


@cases("finite")
def test_finite_queue(case):
    queue = finite(case)
    for want in case["busy_periods"]:
        assert_statistics(queue.busy_period(initial=want["initial"]), want)
    assert_allclose(queue.loss_probability, case["loss_probability"], rtol=1e-11, atol=1e-280)
    assert_allclose(queue.utilization, case["utilization"], rtol=0, atol=1e-9)


def assert_period(dist, case):
    assert_allclose(dist.moments(3), case["moments"], rtol=1e-8)
    assert_allclose(dist.sf(np.array(case["t"])), case["sf"], rtol=1e-6, atol=1e-13)


@pytest.mark.slow
@cases("varying")
def test_varying_arrivals(case):
    pool = jq.MtGInf(arrivals=build(case["arrivals"]), service=build(case["service"]))
    assert_allclose(pool.offered_load(case["t"]), case["offered_load"], rtol=1e-8)
    assert_allclose(pool.busy_period(case["start"]).sf(case["t"]), case["sf"], rtol=0, atol=1e-6)


@cases("overflow", all_quick=True)
def test_overflow_period(case):
    pool = infinite(case)
    assert_allclose(jq.planning.overflow_rate(pool, case["servers"]), case["rate"], rtol=1e-9)
    assert_period(pool.overflow_period(case["servers"]), case)


@pytest.mark.slow
@cases("batches", all_quick=True)
def test_batches(case):
    pool = infinite(case)
    for name in ("overflow_probability", "expected_overflow"):
        assert_allclose(getattr(jq.planning, name)(pool, case["servers"]), case[name], rtol=1e-8)
    assert_allclose(pool.overflow_period(case["servers"]).mean, case["overflow_mean"], rtol=1e-8)
    assert_period(pool.busy_period(), case)
