"""`Auto(rtol, atol)`: a tolerance is met or warned of, and a looser one takes a cheaper route."""

import pickle
import warnings

import jax
import numpy as np
import pytest
from helpers import chain_generator
from numpy.testing import assert_allclose
from scipy import linalg

import jaxq as jq

FOUR_DECIMALS = jq.Auto(atol=1e-4)


def riccati(load, speed):
    """Inside a mixture the service is not recognised, so the solvers do not use its formula."""
    parts = [jq.Riccati(arrival_rate=load, mean=1.0, beta=speed - load)]
    return jq.MGInf(arrival_rate=load, service=jq.Mixture(components=parts, weights=[1.0]))


def exact_tail(load, speed, t):
    return -jax.numpy.expm1(-load) * speed / load * jax.numpy.exp(-speed * jax.numpy.exp(-load) * t)


def random_queues(count=300):
    random = np.random.default_rng(0)
    load = random.uniform(0.1, 5, count)
    return load, load * random.uniform(0.3, 1, count), random.uniform(0.1, 30, count)


def test_four_decimals_come_from_the_coarse_solver():
    load, speed, t = random_queues()
    found = riccati(load, speed).busy_period().with_method(FOUR_DECIMALS).solve(t)
    sf = exact_tail(load, speed, t)
    # `solve` needs the density too, which misses more often than the tail.
    assert np.mean(found.method == jq.Method.COARSE_FIXED_NODE) > 0.5
    assert np.all(np.abs(found.sf - sf) <= found.error) and found.error.max() <= 1e-4
    assert_allclose(found.pdf, speed * np.exp(-load) * sf, rtol=0, atol=1e-4)
    assert found.sf.dtype == np.float64


@pytest.mark.slow
def test_the_cycle_to_four_decimals():
    load, speed, t = random_queues()
    found = riccati(load, speed).busy_cycle().solve(t, FOUR_DECIMALS)
    decay, idle = speed * np.exp(-load), np.exp(-load * t)
    busy = exact_tail(load, speed, t) - exact_tail(load, speed, 0) * idle
    assert np.mean(found.method == jq.Method.COARSE_FIXED_NODE) > 0.5
    assert_allclose(found.sf, idle + busy * load / (load - decay), rtol=0, atol=1e-4)


@pytest.mark.slow
def test_a_gradient_to_four_decimals():
    arguments = random_queues()

    def tails(load, speed, t):
        return riccati(load, speed).busy_period().sf(t, method=FOUR_DECIMALS).sum()

    found = jax.grad(tails, (0, 1, 2))(*arguments)
    wanted = jax.grad(lambda *x: exact_tail(*x).sum(), (0, 1, 2))(*arguments)
    assert_allclose(np.multiply(found, arguments), np.multiply(wanted, arguments), atol=1e-4)


def test_what_float32_cannot_hold_goes_on():
    unit = np.array([100, 1e-40, 1e40])
    busy = jq.MGInf(arrival_rate=1 / unit, service=jq.Exponential(mean=unit)).busy_period()
    found = busy.solve(2 * unit, FOUR_DECIMALS)
    assert list(found.method_name) == ["coarse_fixed_node", "fixed_node", "fixed_node"]
    assert_allclose(found.sf, found.sf[1], atol=1e-4)


def link():
    return jq.MXG1N(arrival_rate=0.5, service=jq.Exponential(mean=1.0), capacity=4).busy_period()


def link_tail(t):
    return np.array([linalg.expm(chain_generator(0.5, 1.0, 4)[1:, 1:] * x)[0].sum() for x in t])


@pytest.mark.slow
def test_a_looser_tolerance_sends_fewer_elements_on():
    t = np.array([1.0, 30, 45])
    assert "adaptive" in link().solve(t).method_name
    found = link().solve(t, jq.Auto(rtol=1e-3))
    assert set(found.method_name) == {"fixed_node"}
    assert_allclose(found.sf, link_tail(t), rtol=1e-3)
    loose = link().with_method(jq.Auto(rtol=1e-3))
    assert_allclose(loose.quantile(1 - link_tail(t)), t, rtol=1e-3)


EXHAUSTIVE = [pytest.param(x, marks=pytest.mark.exhaustive) for x in ("logsf", "isf")]


@pytest.mark.slow
@pytest.mark.parametrize("function", ["sf", "pdf", *EXHAUSTIVE])
def test_a_tight_tolerance_is_met_or_warned_of(function):
    load, speed, t = random_queues(20)
    sf = np.asarray(exact_tail(load, speed, t))
    wanted = {"sf": sf, "pdf": speed * np.exp(-load) * sf, "logsf": np.log(sf), "isf": t}[function]
    busy = riccati(load, speed).busy_period()
    for rtol, must_warn in (1e-9, function == "pdf"), (1e-14, True):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = getattr(busy.with_method(jq.Auto(rtol)), function)(
                sf if function == "isf" else t
            )
        warned = [x for x in caught if "may miss the tolerance" in str(x.message)]
        assert all(x.filename == __file__ for x in warned)
        if rtol < 1e-11:
            assert warned
        elif not warned:
            assert_allclose(found, wanted, rtol=rtol, atol=rtol * (function == "logsf"))
        else:
            assert must_warn or function == "isf"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": -1}, r"rtol must be in \[0, 1\)"),
        ({"atol": np.nan}, "atol must be finite"),
        ({"atol": [1e-3, 1e-4]}, "atol must be one number"),
        ({"rtol": 0}, "both 0"),
    ],
)
def test_a_bad_tolerance_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jq.Auto(**options)


def test_a_tolerance_is_kept_in_a_file(tmp_path):
    for method, version in (jq.Auto(), 2), (FOUR_DECIMALS, 3):
        jq.save(method, tmp_path / "method.json")
        assert f'"version": {version}' in (tmp_path / "method.json").read_text()
        assert jq.load(tmp_path / "method.json") == pickle.loads(pickle.dumps(method)) == method
