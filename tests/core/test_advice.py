"""Each error message that gives advice, and a call that follows that advice."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import central_difference
from numpy.testing import assert_allclose
from scipy import stats

import jaxq as jq
from jaxq import planning

UNIT = jq.Exponential(mean=1.0)
SIZES = jq.Exponential(mean=[1.0, 2.0])
POOL = jq.MGInf(arrival_rate=1.0, service=UNIT)
CONSTANT = jq.MGInf(arrival_rate=1.0, service=jq.Deterministic(mean=1.0))
DAILY = jq.MtGInf(arrivals=jq.StepRate(rates=[1.0, 1.0], period=24.0), service=UNIT)
LINK = jq.MXG1N(arrival_rate=1.0, service=UNIT, capacity=4)
MASKED = np.ma.array([1.0, 9.0], mask=[False, True])
MISSING = pd.Series([1.0, None], dtype="Float64")
MINUTE = np.timedelta64(60, "s")
MEAN_OVERFLOW = stats.poisson.sf(2, 1) / stats.poisson.pmf(2, 1)
"""The mean overflow period above 2 servers, at a rate and a load of 1."""


def transform(s):
    return 1 / (1 + s)


def mean_with(capacity, **options):
    return jq.MXG1N(arrival_rate=1, service=UNIT, capacity=capacity, **options).busy_period().mean


def load_with(batch):
    return jq.MGInf(arrival_rate=1.0, service=UNIT, batch=batch).load


def load_of(service):
    return jq.MGInf(arrival_rate=1.0, service=service).load


def at_noon(queue):
    return jq.MGInf(arrival_rate=queue.offered_load(12.0), service=jq.Exponential(mean=1.0))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow, id=values[0])


def quick(*values):
    return pytest.param(*values, id=values[0])


# The advice, a call that gets it, a call that follows it, and the right answer to that.
ADVICE = [
    quick(r"\.compressed", lambda: UNIT.sf(MASKED), lambda: UNIT.sf(MASKED.compressed()), 1 / np.e),
    quick(r"\.dropna", lambda: UNIT.sf(MISSING), lambda: UNIT.sf(MISSING.dropna()), 1 / np.e),
    quick(
        "divide a timedelta",
        lambda: UNIT.sf(MINUTE),
        lambda: UNIT.sf(MINUTE / np.timedelta64(1, "m")),
        1 / np.e,
    ),
    quick(
        r"DiscreteBatch\(probs=dist.pmf",
        lambda: load_with(stats.randint(1, 4)),
        lambda: load_with(jq.DiscreteBatch(probs=stats.randint(1, 4).pmf([1, 2, 3]))),
        2,
    ),
    quick(
        "with jaxq.from_scipy",
        lambda: load_of(stats.gamma(2)),
        lambda: load_of(jq.from_scipy(stats.gamma(2))),
        2,
    ),
    quick(
        r"such as scipy.stats.gamma\(2, scale=3\)",
        lambda: jq.from_scipy(stats.gamma),
        lambda: jq.from_scipy(stats.gamma(2, scale=3)).mean,
        6,
    ),
    quick(
        r"may be at most arrival_rate/\(exp\(load\) - 1\)",
        lambda: jq.Riccati(arrival_rate=1.0, mean=1.0, beta=1.0),
        lambda: jq.Riccati(arrival_rate=1.0, mean=1.0, beta=1 / np.expm1(1)).sf(0.0),
        1,
    ),
    quick(
        "take sums and means outside",
        lambda: jq.sweep(lambda x: x.std.sum(), SIZES),
        lambda: jq.sweep(lambda x: x.std, SIZES).sum(),
        3,
    ),
    quick(
        "use jax.grad",
        lambda: jq.sensitivities(lambda x: x.std.sum(), SIZES),
        lambda: jax.grad(lambda x: x.std.sum())(SIZES).mean,
        1,
    ),
    quick(
        r"call Platzman\(...\).sf",
        lambda: jq.invert(transform, 1.0, method=jq.Platzman(1e-2, 1e-6)),
        lambda: jq.Platzman(1e-2, 1e-6).sf(transform, 1.0, lower=0, upper=30),
        1 / np.e,
    ),
    quick(
        "coarser accuracy or precision, or use the default",
        lambda: CONSTANT.busy_period().sf(1.5, method=jq.Platzman(1e-9, 1e-5)),
        lambda: [CONSTANT.busy_period().sf(1.5, method=x) for x in (jq.Platzman(0.01, 1e-5), None)],
        1 - 1.5 / np.e,
    ),
    quick(
        "as max_capacity",
        lambda: jax.jit(mean_with)(3),
        lambda: jax.jit(lambda n: mean_with(n, max_capacity=4))(3),
        3,
    ),
    quick(
        "see reserve",
        lambda: planning.schedule(POOL),
        lambda: planning.reserve(CONSTANT).servers,
        4,
    ),
    slow(
        "confidence needs busy",
        lambda: planning.size_buffer(LINK, loss=0.2, confidence=0.9),
        lambda: planning.size_buffer(LINK, loss=0.2, busy=100).speed,
        1,
    ),
    slow(
        "ask for its mean",
        lambda: DAILY.overflow_period(2).sf(1.0),
        lambda: DAILY.overflow_period(2).mean,
        MEAN_OVERFLOW,
    ),
    slow(
        r"give MGInf\(arrival_rate=queue.offered_load\(t\)",
        lambda: planning.allocate(DAILY, budget=1),
        lambda: planning.allocate(at_noon(DAILY), budget=1).expected_overflow,
        1 / np.e,
    ),
    quick(
        "cost 6, .* raise the budget to that cost",
        lambda: planning.allocate([POOL, POOL], budget=5, min_servers=3),
        lambda: planning.allocate([POOL, POOL], budget=6, min_servers=3).servers,
        3,
    ),
    quick(
        "give a batch on its own",
        lambda: planning.allocate([jq.MGInf(arrival_rate=1.0, service=SIZES)], budget=5),
        lambda: planning.allocate(jq.MGInf(arrival_rate=1.0, service=SIZES), budget=5).servers,
        [2, 3],
    ),
    quick(
        "give only one",
        lambda: planning.reserve_cost(CONSTANT, 1, 1.0, overflow=2, overflow_cost=2),
        lambda: [
            planning.reserve_cost(CONSTANT, 1, 1.0, **{name: 2}).total
            for name in ("overflow", "overflow_cost")
        ],
        2 / np.e,
    ),
]


@pytest.mark.parametrize(("advice", "refused", "followed", "right"), ADVICE)
def test_the_advice_leads_to_the_answer(advice, refused, followed, right):
    with pytest.raises(ValueError, match=advice):
        refused()
    assert_allclose(followed(), right, rtol=1e-4)


def test_the_cheapest_reserve_asks_for_the_cost_of_overflow():
    with pytest.raises(TypeError, match="give overflow_cost"):
        planning.optimize_reserve(CONSTANT, holding=1, overtime=4)


@pytest.mark.slow
def test_the_advice_on_an_overflow_period_with_no_formula():
    key = jax.random.key(0)

    def period(rate):
        return jq.MGInf(arrival_rate=rate, service=jq.Deterministic(mean=1.0)).overflow_period(2)

    with pytest.raises(ValueError, match=r"use simulated\(key, draws\)"):
        period(1.0).sf(1.0)
    for transformed in lambda f: f, jax.jit:
        with pytest.raises(ValueError, match="differentiate the period's own mean"):
            jax.grad(transformed(lambda rate: period(rate).simulated(key, 4000).mean))(1.0)
    want = central_difference(
        lambda h: stats.poisson.sf(2, 1 + h) / stats.poisson.pmf(2, 1 + h) / (1 + h)
    )
    assert_allclose(jax.grad(lambda rate: period(rate).mean)(1.0), want)
    drawn = jax.grad(lambda x: x * jax.lax.stop_gradient(period(x)).simulated(key, 4000).mean)(1.0)
    assert_allclose(drawn, MEAN_OVERFLOW, rtol=0.06)


@pytest.mark.slow
def test_the_advice_of_a_search_that_fails():
    def search(start, **options):
        return planning.minimize(lambda x: x - 2 * jnp.sqrt(x), start, **options)

    assert "change the start" in search(-1.0).message
    assert "max_steps: raise it" in search(9.0, max_steps=1).message
    assert_allclose(search(9.0).x, 1, rtol=1e-5)


def test_a_hook_that_is_asked_for_is_enough():
    class Bare(jq.Distribution):
        scale: float = jq.parameter()

    class WithTail(Bare):
        def _sf(self, t):
            return jnp.exp(-t / self.scale)

    class WithMean(WithTail):
        def _mean(self):
            return self.scale

    with pytest.raises(NotImplementedError, match="`_sf`"):
        Bare(scale=1.0).sf(1.0)
    with pytest.raises(NotImplementedError, match="`_mean`"):
        WithTail(scale=1.0).stop_loss(1.0)
    assert_allclose(WithMean(scale=1.0).stop_loss(1.0), 1 / np.e)


@pytest.mark.slow
def test_float64_comes_back_as_the_message_says():
    program = "import jaxq as jq; print(f'{jq.invert(lambda s: 1 / (s + 1), 1.0):.4f}')"

    def run(setting):
        environment = os.environ | {"JAX_ENABLE_X64": setting}
        command = [sys.executable, "-c", program]
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    assert "JAX_ENABLE_X64 or set it to 1" in run("0").stderr
    assert run("1").stdout == "0.3679\n"
