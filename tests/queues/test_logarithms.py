"""The log-density of a busy period where the density underflows, or drowns in rounding."""

import jax
import numpy as np
import pytest
from helpers import central_difference
from numpy.testing import assert_allclose
from scipy import sparse, stats

import jaxq as jq

slow = pytest.mark.slow
exhaustive = pytest.mark.exhaustive

NARROW = jq.LogNormal(mean=1.0, sigma=0.1)
SCIPY_NARROW = stats.lognorm(0.1, scale=np.exp(-0.005))
EARLY = np.array([1e-5, 0.01, 0.022, 0.05, 0.3])
"""The density underflows at the first two. So short a period is one service, with no arrival."""


@slow
def test_a_short_busy_period_past_an_underflow():
    busy = jq.MGInf(arrival_rate=2.0, service=NARROW).busy_period()
    assert_allclose(busy.logpdf(EARLY), SCIPY_NARROW.logpdf(EARLY) - 2 * EARLY, rtol=1e-9)


@exhaustive
def test_a_short_cycle_and_the_cdf_past_an_underflow():
    queue = jq.MGInf(arrival_rate=2.0, service=NARROW)
    t = EARLY[:2]
    assert_allclose(queue.busy_period().logcdf(t), SCIPY_NARROW.logcdf(t) - 2 * t, rtol=1e-6)
    cycle = np.log(2) + SCIPY_NARROW.logcdf(EARLY) - 2 * EARLY
    assert_allclose(queue.busy_cycle().logpdf(EARLY), cycle, rtol=1e-7)


@exhaustive
def test_a_short_period_of_a_varying_rate_past_an_underflow():
    queue = jq.MtGInf(arrivals=jq.StepRate(rates=[1.0, 3.0], period=24.0), service=NARROW)
    arrivals = np.minimum(EARLY, 0.005) + 3 * (EARLY - 0.005).clip(0)
    want = SCIPY_NARROW.logpdf(EARLY) - arrivals
    assert_allclose(queue.busy_period(11.995).logpdf(EARLY), want, rtol=1e-8)


def by_markov_chain(rate, phases, t, is_cycle=False):
    """The log-density for Erlang service of mean 1 and one or two phases, by uniformization.

    Every term is positive, so the result keeps its relative digits however small it is.
    """
    size = int(2 * rate / phases + 40)
    up = sparse.eye(size, k=1)
    down = sparse.diags(phases * np.arange(1.0, size), -1)
    same = sparse.eye(size)
    moves = rate * up + down
    if phases == 2:
        moves = rate * sparse.kron(up, same) + sparse.kron(down, up) + sparse.kron(same, down)
    moves = moves.tolil()
    moves[0, :] = 0
    leaving = np.asarray(moves.sum(1)).ravel()
    leaving[0] = rate  # the arrival that ends the cycle
    speed = leaving.max()
    step = (moves / speed + sparse.diags(1 - leaving / speed)).T.tocsr()
    state = np.zeros(len(leaving))
    state[size ** (phases - 1)] = 1
    densities = []
    for _ in range(int(1.2 * speed * t.max() + 300)):
        densities.append(rate * state[0] if is_cycle else phases * state[1])
        state = step @ state
    return np.log(stats.poisson.pmf(np.arange(len(densities)), speed * t[:, None]) @ densities)


@pytest.mark.parametrize(
    "is_cycle", [pytest.param(False, marks=slow), pytest.param(True, marks=exhaustive)]
)
def test_the_log_density_and_its_gradient_at_high_load(is_cycle):
    t = np.array([0.02, 0.1, 0.3, 1, 3, 8])

    def logpdf(rate, phases):
        queue = jq.MGInf(arrival_rate=rate, service=jq.Gamma(mean=1.0, shape=phases))
        return (queue.busy_cycle() if is_cycle else queue.busy_period()).logpdf(t)

    for rate, phases in (20.0, 1), (30.0, 2), (100.0, 2), (400.0, 1):
        value, derivative = jax.jvp(lambda x, phases=phases: logpdf(x, phases), (rate,), (1.0,))
        assert_allclose(value, by_markov_chain(rate, phases, t, is_cycle), rtol=0, atol=1e-5)
        want = central_difference(
            lambda h, rate=rate, phases=phases: by_markov_chain(rate + h, phases, t, is_cycle)
        )
        assert_allclose(derivative, want, rtol=0, atol=1e-5)


@exhaustive
def test_the_log_density_of_uniform_service_at_high_load():
    """Before twice the shortest service, the density is (g + λG²)·p, which has a closed form."""
    t = np.array([0.55, 0.7, 0.95])

    def exact(low):
        cdf = (t - low) / (1.5 - low)
        return np.log(1 / (1.5 - low) + 80 * cdf**2) - 80 * (t - cdf * (t - low) / 2)

    def logpdf(low):
        service = jq.Uniform(low=low, high=1.5)
        return jq.MGInf(arrival_rate=80.0, service=service).busy_period().logpdf(t)

    value, derivative = jax.jvp(logpdf, (0.5,), (1.0,))
    assert_allclose(value, exact(0.5), rtol=1e-8)
    assert_allclose(derivative, central_difference(lambda h: exact(0.5 + h)), rtol=1e-5)


def varying(rates, start):
    arrivals = jq.StepRate(rates=rates, period=24.0)
    return jq.MtGInf(arrivals=arrivals, service=jq.Exponential(mean=1.0)).busy_period(start)


def across_a_jump(before, after, at, t):
    """The log-density for exponential service of mean 1, when the rate jumps at the time `at`."""
    present = np.arange(1, 400)
    state = (present == 1).astype(float)
    for rate, span in (before, min(at, t)), (after, max(t - at, 0)):
        speed = rate + present[-1]
        stays = 1 - (rate + present) / speed
        step = sparse.diags(
            [stays, present[1:] / speed, 0 * present[1:] + rate / speed], [0, 1, -1]
        )
        total = 0
        for chance in stats.poisson.pmf(np.arange(int(1.2 * speed * span + 300)), speed * span):
            total += chance * state
            state = step @ state
        state = total
    return np.log(state[0])


@exhaustive
def test_a_varying_rate_at_high_load_and_far_in_the_tail():
    t = np.array([0.05, 0.3, 1.0, 1.1, 2, 6])
    want = [across_a_jump(100, 60, 1.02, x) for x in t]
    assert_allclose(varying([100.0, 60], 10.98).logpdf(t), want, rtol=0, atol=1e-4)
    t = np.array([10, 60, 100, 300, 3000, 1e5])
    steady = jq.MGInf(arrival_rate=0.5, service=jq.Exponential(mean=1.0)).busy_period()
    assert_allclose(varying([0.5, 0.5], 3.0).logpdf(t), steady.logpdf(t), rtol=1e-6)
    with pytest.warns(RuntimeWarning, match="logpdf is NaN"):
        assert np.isnan(varying([100.0, 60], 3.0).logpdf(np.full(6, 50.0))).all()
