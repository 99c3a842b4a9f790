"""Which solver answers, and what a `Solution` says."""

import jax
import numpy as np
import pytest
from helpers import chain_generator
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

import jaxq as jq
from jaxq.solvers import auto
from jaxq.solvers.solver import Tolerance

UNIT = jq.Exponential(mean=1.0)
CONSTANT = jq.Deterministic(mean=1.0)
RICCATI = jq.Riccati(arrival_rate=1.0, mean=1.0, beta=0.0)


def pool(service):
    return jq.MGInf(arrival_rate=1.0, service=service)


def link(service, rate=0.5):
    return jq.MXG1N(arrival_rate=rate, service=service, capacity=4).busy_period()


@pytest.mark.parametrize(
    ("busy", "times", "names"),
    [
        (pool(UNIT).busy_period(), 256, "FixedNodeRenewal AdaptiveRenewal"),
        (
            pool(jq.Exponential(mean=20.0)).busy_period(),
            1,
            "FixedNodeRenewal HeavyTraffic AdaptiveRenewal",
        ),
        (pool(UNIT).busy_period(), 257, "TimeTable AdaptiveRenewal"),
        (pool(UNIT).busy_cycle(), 1, "FixedNodeRenewal AdaptiveRenewal"),
        (pool(jq.Uniform(low=0.0, high=1.0)).busy_period(), 5, "AdaptiveRenewal"),
        (pool(CONSTANT).busy_period(), 1, "ConstantService"),
        (
            pool(RICCATI).busy_period(),
            1,
            "RiccatiFormula FixedNodeRenewal HeavyTraffic AdaptiveRenewal",
        ),
        (pool(UNIT).overflow_period(2), 1, "TalbotContour"),
        (link(UNIT), 4, "FixedNodeSum OneService"),
        (link(UNIT), 5, "OneService"),
        (link(CONSTANT), 1, "EmbeddedChain"),
        (jq.MXG1(arrival_rate=0.5, service=CONSTANT).busy_period(), 1, "DiscreteFourier"),
    ],
)
def test_the_route_follows_from_kinds_and_shapes(busy, times, names):
    assert [type(x).__name__ for x in auto.route(busy, "sf", times)] == names.split()


@pytest.mark.slow
@pytest.mark.parametrize("queues", [1, 20])
def test_a_plain_call_and_a_compiled_one_take_one_route(queues):
    rates, t = np.linspace(0.5, 0.6, queues)[:, None], np.array([1.0, 200.0])
    plain = link(UNIT, rates).solve(t)
    compiled = jax.jit(lambda rates: link(UNIT, rates).solve(t))(rates)
    assert_array_equal(plain.method_name, [["fixed_node", "adaptive"]] * queues)
    assert_array_equal(compiled.method, plain.method)
    want = [linalg.expm(chain_generator(0.5, 1.0, 4)[1:, 1:] * x)[0].sum() for x in t]
    assert_allclose([plain.sf[0], compiled.sf[0]], [want, want], rtol=1e-8)


@pytest.mark.parametrize("method", [jq.Auto(), jq.Euler(), jq.DeHoog(), jq.Platzman(0.02, 1e-3)])
def test_a_solution_is_within_its_error(method):
    t, decay = np.array([0.5, 3.0]), np.exp(-1)
    # This class has its transform in closed form, which the many terms of Platzman's sum need.
    sf, cdf, pdf, error, code = jq.RiccatiBusyPeriod(service=RICCATI).solve(t, method)
    want = (1 - decay) * np.exp(-decay * t)
    assert np.all(np.abs(sf - want) <= 3 * error + 1e-15) and np.all(error < 0.01)
    assert_allclose([cdf, pdf], [1 - sf, decay * want], atol=1e-3)
    name = {"Auto": "CLOSED_FORM", "DeHoog": "DE_HOOG"}.get(type(method).__name__)
    assert np.all(code == jq.Method[name or type(method).__name__.upper()])


def test_an_invalid_element_has_no_method():
    def solve(mean):
        return pool(jq.Deterministic(mean=mean)).busy_period().solve(2.0)

    assert list(jax.jit(solve)(np.array([1.0, -1])).method_name) == ["closed_form", "invalid"]


def test_a_high_load_is_answered_by_the_limit():
    # With this service time the busy period is 0, or else exactly exponential.
    load, beta = 60.0, -20.0
    service = jq.Mixture(
        components=[jq.Riccati(arrival_rate=load, mean=1.0, beta=beta)], weights=[1.0]
    )
    busy = jq.MGInf(arrival_rate=load, service=service).busy_period()
    decay, share, x = (load + beta) * np.exp(-load), 1 + beta / load, np.array([0.1, 3])
    found = busy.solve(x / decay)
    assert set(found.method_name) == {"heavy_traffic"}
    assert_allclose(found.sf, share * np.exp(-x), rtol=1e-8)
    assert_allclose(busy.quantile(1 - share * np.exp(-x)), x / decay, rtol=1e-8)


@pytest.mark.parametrize("name, power", [("sf", 0), ("pdf", -1), ("stop_loss", 1)])
def test_an_absolute_tolerance_follows_the_unit_of_time(name, power):
    in_hours, in_seconds = (Tolerance(1e-6, 1e-7).allowed(name, 0, x, 1e-8) for x in (1, 3600))
    assert in_seconds == pytest.approx(in_hours * 3600.0**power, rel=1e-12, abs=0)
