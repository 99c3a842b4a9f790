import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxq as jq
from jaxq import planning

UNIT = jq.Exponential(mean=1.0)
POOL = jq.MGInf(arrival_rate=1.0, service=UNIT)
LINK = jq.MXG1N(arrival_rate=1.0, service=UNIT, capacity=5)
LENGTHS = [1.0, 2, 3, 4, 5, 6]


def network(routing):
    return jq.Network(arrival_rates=[1, 0], routing=routing, services=[UNIT, UNIT])


REFUSED = {
    "MGInf: arrival_rate must be .* greater than 0, got -1": lambda: jq.MGInf(
        arrival_rate=-1, service=UNIT
    ),
    r"arrival_rate .* got nan at index \[1\]": lambda: jq.MGInf(
        arrival_rate=[1, np.nan], service=UNIT
    ),
    "Gamma: mean .* got inf": lambda: jq.Gamma(mean=np.inf, shape=1),
    "mean must be an array of real numbers": lambda: jq.Exponential(mean="1"),
    "service must be a Distribution": lambda: jq.MGInf(arrival_rate=1, service=2.0),
    "Pareto: shape must be .* greater than 1": lambda: jq.Pareto(mean=1, shape=1),
    "high must be greater than low": lambda: jq.Uniform(low=2, high=1),
    "weights must be .* at least 0": lambda: jq.HyperExponential(weights=[-1, 2], means=[1, 2]),
    "weights must not all be 0": lambda: jq.Mixture(components=[UNIT], weights=[0]),
    "values gives 2, weights gives 1": lambda: jq.Empirical(values=[1, 2], weights=[1]),
    "values must be a non-empty vector": lambda: jq.Empirical(values=[]),
    r"broadcast: mean \(2,\), shape \(3,\)": lambda: jq.Gamma(mean=[1, 2], shape=[1, 2, 3]),
    r"broadcast: .* t \(3,\)": lambda: jq.Exponential(mean=[1, 2]).sf([1, 2, 3]),
    "a way out: phase 0": lambda: jq.PhaseType(initial=[1, 0], generator=[[-1, 1], [1, -1]]),
    "beta is too large": lambda: jq.Riccati(arrival_rate=1, mean=1, beta=0.6),
    "beta": lambda: jq.Riccati(arrival_rate=1, mean=1, beta=[0.5, -2, 0], knots=[1, 1.5]),
    "cdf falls: piece 1": lambda: jq.Riccati(
        arrival_rate=1, mean=1, beta=[0.5, -0.9, 0], knots=[1, 1.5]
    ),
    "rates must be greater than 0": lambda: jq.PiecewiseHazard(rates=[1, 0], knots=[1]),
    "capacity must be a whole number": lambda: jq.MXG1N(arrival_rate=1, service=UNIT, capacity=2.5),
    "capacity .* limit of 10,000": lambda: jq.MXG1N(arrival_rate=1, service=UNIT, capacity=10_001),
    "give its upper limit as max_capacity": lambda: jax.jit(
        lambda n: jq.MXG1N(arrival_rate=1, service=UNIT, capacity=n)
    )(3),
    "initial must be at most capacity": lambda: LINK.busy_period(initial=6),
    "order .* limit of 32": lambda: POOL.busy_period().moments(33),
    r"p must be in \[0, 1\]": lambda: UNIT.quantile(1.5),
    "sum to at most 1: node 1": lambda: network([[0, 1], [0.7, 0.7]]),
    "leave from every node: node 1": lambda: network([[0, 0.5], [0, 1]]),
    r"needs [\d,]+ terms": lambda: POOL.busy_period().sf(1, method=jq.Platzman(1e-9, 1e-3)),
    "Talbot needs": lambda: POOL.busy_period().sf(1, method=jq.Talbot()),
    r"overflow must be in \(0, 1\)": lambda: planning.reserve(POOL, overflow=1),
    r"confidence must be in \(0, 1\)": lambda: planning.reserve(POOL, confidence=0),
    r"loss must be in \(0, 1\)": lambda: planning.size_buffer(LINK, loss=2),
    "overtime must be .* at least 0": lambda: planning.optimize_reserve(
        POOL, holding=1, overtime=-1, overflow=1
    ),
    "budget must be .* at least 0": lambda: planning.allocate(POOL, budget=-1),
    "MGInf or a Network": lambda: planning.overflow_probability(LINK, 1),
    "give arrival_rate, or the idle periods": lambda: jq.fit(LENGTHS, jq.Gamma),
    "busy is empty": lambda: jq.fit([], jq.Gamma, arrival_rate=1),
    "too few periods": lambda: jq.fit([1, 2], jq.Gamma, arrival_rate=1),
    "busy must be finite and at least 0, got -1": lambda: jq.fit(
        [-1, *LENGTHS], jq.Gamma, arrival_rate=1
    ),
    "give the resolution": lambda: jq.fit([0, *LENGTHS], jq.Gamma, arrival_rate=1),
    "fixed names 'sigma'": lambda: jq.fit(LENGTHS, jq.Gamma, arrival_rate=1, fixed={"sigma": 1}),
    "Gamma: shape": lambda: jq.fit(LENGTHS, jq.Gamma, arrival_rate=1, fixed={"shape": -1}),
    "ends - starts": lambda: jq.busy_periods([1, 2], [3, 1]),
    "take sums and means outside": lambda: jq.sweep(
        lambda x: x.std.sum(), jq.Exponential(mean=LENGTHS)
    ),
    "use jax.grad": lambda: jq.sensitivities(lambda x: x.std.sum(), jq.Exponential(mean=LENGTHS)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused_with_the_cause(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_a_traced_bad_element_is_nan_and_its_neighbours_are_right():
    @jax.jit
    def evaluate(rate, mean, capacity):
        service = jq.Exponential(mean=mean)
        link = jq.MXG1N(arrival_rate=rate, service=service, capacity=capacity, max_capacity=4)
        busy = jq.MGInf(arrival_rate=rate, service=service).busy_period()
        return link.busy_period().mean, busy.mean, busy.sf(0.0)

    rate, mean = jnp.array([1, -1, -1, jnp.nan, 1, 1]), jnp.array([1, 1, -1, 1, 1, 1.0])
    finite, infinite, tail = evaluate(rate, mean, jnp.array([3, 3, 3, 3, 2.5, 5]))
    assert_allclose(finite, [3] + [np.nan] * 5)
    assert_allclose(infinite, np.array([1, np.nan, np.nan, np.nan, 1, 1]) * (np.e - 1))
    assert_allclose(tail, [1, np.nan, np.nan, np.nan, 1, 1])


def test_empty_arrays():
    none = jq.MGInf(
        arrival_rate=np.zeros((0, 1)), service=jq.Exponential(mean=[1, 2])
    ).busy_period()
    assert none.moments(2).shape == (0, 2, 2)
    assert POOL.busy_period().sf([]).shape == (0,)
    assert jq.MXG1N(arrival_rate=1, service=UNIT, capacity=[]).loss_probability.shape == (0,)


def test_inversion_says_when_float64_is_off():
    program = """
import jaxq as jq
busy = jq.MGInf(arrival_rate=1, service=jq.Exponential(mean=1)).busy_period()
print(busy.mean.dtype)
busy.sf(1)
"""
    run = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | {"JAX_ENABLE_X64": "0"},
        capture_output=True,
        text=True,
    )
    assert run.stdout == "float32\n"
    assert "needs float64" in run.stderr
