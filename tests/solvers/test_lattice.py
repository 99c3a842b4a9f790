"""Services with nothing but atoms, against chains that follow the time and against formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import jaxq as jq
from jaxq.core import own_rules
from jaxq.solvers.sums import discrete_fourier

ERROR = 3e-10
"""The absolute error of a tabled tail, as the manual states it."""


def chain_cdf(rate, step, pmf, capacity, last, dtype=float):
    """P(B <= 0..last steps). `pmf[k]` is the chance of a service of k steps, for k >= 1.

    The arrivals during a service follow its length as `dtype` rounds it.
    """
    chance = np.zeros((last + len(pmf), capacity))
    chance[0, 1] = 1
    moves = np.zeros((len(pmf), capacity, capacity))
    lengths = (step * np.arange(1, len(pmf))).astype(dtype).astype(float)
    for present in range(1, capacity):
        arrive = stats.poisson(rate * lengths[:, None])
        room = capacity - present
        moves[1:, present, present - 1 :] = np.hstack(
            [arrive.pmf(np.arange(room)), arrive.sf(room - 1)]
        )
    moves *= pmf[:, None, None]
    for now in range(last):
        chance[now : now + len(pmf)] += chance[now] @ moves
    return np.cumsum(chance[: last + 1, 0])


TENTHS = jq.Empirical(values=np.arange(1, 21) / 10)


@pytest.mark.parametrize("capacity", [10, pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_twenty_values(capacity):
    common = {"arrival_rate": 0.6, "service": TENTHS}
    busy = (jq.MXG1N(**common, capacity=capacity) if capacity else jq.MXG1(**common)).busy_period()
    want = chain_cdf(0.6, 0.1, np.append(0, np.full(20, 0.05)), capacity or 60, 100)
    steps = np.array([0, 5, 10, 20, 30, 77, 100])
    assert_allclose(busy.cdf(steps / 10), want[steps], rtol=0, atol=ERROR)
    assert_allclose(busy.cdf(steps / 10 + 0.0999), want[steps], rtol=0, atol=ERROR)
    left = busy.mean - 0.1 * (1 - want[:30]).sum()
    assert_allclose(busy.stop_loss(3.0), left, rtol=0, atol=3 * ERROR)
    assert not busy.pdf(steps / 10).any()
    if capacity:
        assert_allclose(busy.quantile([0.3, 0.9]), np.searchsorted(want, [0.3, 0.9]) / 10)


@pytest.mark.slow
def test_ten_thousand_rounded_values_in_float32():
    counts = np.random.default_rng(0).gamma(2, 150, 10_000).round().astype(int) + 1
    dist = jq.Empirical(values=np.float32(counts / 100))
    want = chain_cdf(0.25, 0.01, np.bincount(counts) / 10_000, 4, 5000, np.float32)
    steps = np.array([7, 300, 2047, 5000])
    busy = jq.MXG1N(arrival_rate=0.25, service=dist, capacity=4).busy_period()
    assert_allclose(busy.cdf(steps / 100), want[steps], rtol=0, atol=ERROR)


@pytest.mark.slow
def test_a_sojourn_with_feedback():
    pmf = np.append(0, np.full(100, 0.01))
    dist = jq.Empirical(values=np.arange(1, 101) / 4)
    stay = jq.Network(arrival_rates=[1], routing=[[0.5]], services=[dist]).sojourn()
    want = np.cumsum(signal.lfilter(pmf / 2, np.append(1, -pmf[1:] / 2), np.eye(400)[0]))
    assert_allclose(stay.cdf(np.arange(0, 400, 9) / 4), want[::9], rtol=0, atol=ERROR)


@pytest.mark.slow
def test_atoms_off_a_step_are_close_or_warn():
    values = np.sqrt(np.arange(2, 42))
    queue = jq.MXG1N(arrival_rate=1e-3, service=jq.Empirical(values=values), capacity=3)
    # Two services are rarer than 7e-3, and none end this early.
    assert_allclose(
        queue.busy_period().cdf(values[:5]), np.cumsum(np.exp(-1e-3 * values[:5])) / 40, atol=2e-4
    )
    heavy = jq.Empirical(values=values, weights=np.append(1000, np.ones(39)))
    with pytest.warns(RuntimeWarning, match="smoothed over"):
        jq.MXG1N(arrival_rate=0.5, service=heavy, capacity=3).busy_period().cdf(2 * values[0])


@pytest.mark.slow
def test_past_the_table_the_stop_loss_function_falls_between_two_atoms():
    service = jq.Empirical(values=[0.001, 1.0])
    busy = jq.MXG1N(arrival_rate=1.9, service=service, capacity=10).busy_period()
    t = np.array([40.5001, 40.5009])
    assert busy.solve(t).method_name[0] == "adaptive"
    assert_allclose(-np.diff(busy.stop_loss(t)) / np.diff(t), busy.sf(t)[0], rtol=1e-6)


def two_atoms_tail(rate, long, share, t):
    """Takács's formula for M/G/1, whose service takes 1, or `long` with the probability `share`."""
    k, others = (x.ravel()[1:] for x in np.mgrid[: int(t / long) + 1, : int(t) + 1])
    n, places = k + others, k * long + others
    masses = stats.binom.pmf(k, n, share) * stats.poisson.pmf(n - 1, rate * places) / n
    return 1 - masses[places <= t].sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "long", "share", "t"),
    [(0.58, 660, 3e-4, 1386.5), (0.405, 2 * np.pi - 0.1, 0.135, 120.41)],
    ids=["hundreds arrive in one service", "dense atoms off a step"],
)
def test_the_estimate_covers_what_the_table_cannot_hold(rate, long, share, t):
    service = jq.Empirical(values=[1.0, long], weights=[1 - share, share])
    found = jq.MXG1(arrival_rate=rate, service=service).busy_period().solve(t)
    assert abs(found.sf - two_atoms_tail(rate, long, share, t)) <= found.error < 0.02 * found.sf


def constant_service_tail(rate, batch, initial, t):
    """M^X/D/1 serves n = initial + batch·j with the chance initial/n · P(j batches arrive in n)."""
    j = np.arange((t - initial) // batch + 1)
    n = initial + batch * j
    return 1 - (initial / n * stats.poisson.pmf(j, rate * n)).sum()


def constant_service_period(rate, batch, initial):
    service = jq.Deterministic(mean=1.0)
    queue = jq.MXG1(arrival_rate=rate, service=service, batch=jq.FixedBatch(size=batch))
    return queue.busy_period(initial)


@pytest.mark.parametrize("initial", [1, 1000, 5000])
def test_constant_service_from_a_long_line(initial):
    t = round(1.013 * initial) + 0.5
    want = constant_service_tail(0.01, 1, initial, t)
    assert_allclose(constant_service_period(0.01, 1, initial).sf(t), want, rtol=1e-8)


def test_the_estimate_shows_the_steps_that_a_filtered_sum_smooths_over(monkeypatch):
    """The filter is made to start early, as a sum of its real length takes seconds."""
    monkeypatch.setattr(discrete_fourier, "_MOST_TERMS", 512)
    t = np.arange(3001.0, 3006.0)
    solver = discrete_fourier.DiscreteFourier()
    solve = jax.jit(lambda busy: solver.solve(busy._problem(), jnp.asarray(t)))
    with own_rules():
        found = solve(constant_service_period(0.2, 5.0, 1.0))
    error = abs(found.values.sf - np.array([constant_service_tail(0.2, 5, 1, x) for x in t]))
    assert np.all(error <= found.errors.sf)
    assert found.errors.sf.max() < 10 * error.max()
