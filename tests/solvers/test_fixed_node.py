"""The fixed-node solvers against the adaptive ones. An estimate must never pass a wrong value."""

import functools

import jax
import numpy as np
import pytest
from helpers import central_difference
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxq as jq
from jaxq.engine import jacobians, over_batch, placement
from jaxq.solvers import auto, parameter_table

COUNT = 192


def spread(random, low, high):
    return np.exp(random.uniform(np.log(low), np.log(high), COUNT))


@pytest.fixture
def tables(monkeypatch):
    """The shape of each table in the parameters that is made, and serves most of its range."""
    made, fit = [], parameter_table._fit

    def recording(xp, table, shape, found):
        fitted = fit(xp, table, shape, found)
        # On an accelerator the table is made inside a compiled program.
        jax.debug.callback(lambda x: made.extend([shape] * int(np.mean(x) > 0.9)), fitted.accurate)
        return fitted

    monkeypatch.setattr(parameter_table, "_fit", recording)
    return made


def narrow_part(draw):
    """A rare, nearly constant service hides between the nodes of a smooth one."""
    parts = [jq.Exponential(mean=1.0), jq.LogNormal(mean=draw(0.05, 20), sigma=draw(0.01, 0.3))]
    return jq.Mixture(components=parts, weights=np.stack([np.ones(COUNT), draw(1e-7, 1)], -1))


DISTRIBUTIONS = {
    "gamma": lambda draw: jq.Gamma(mean=1.0, shape=draw(0.1, 100)),
    "lognormal": lambda draw: jq.LogNormal(mean=1.0, sigma=draw(0.05, 2.5)),
    "weibull": lambda draw: jq.Weibull(mean=1.0, shape=draw(0.3, 10)),
    "lomax": lambda draw: jq.Lomax(mean=1.0, shape=1 + draw(0.05, 30)),
    "hyperexponential": lambda draw: jq.HyperExponential.from_mean_cv(1.0, draw(1.1, 20)),
    "mixture": narrow_part,
    "uniform": lambda draw: jq.Uniform(low=draw(0.01, 0.99), high=1.0),
    "shifted": lambda draw: jq.Shifted(base=jq.Exponential(mean=1.0), delay=draw(0.01, 10)),
    "pareto": lambda draw: jq.Pareto(mean=1.0, shape=1 + draw(0.1, 10)),
    "measured": lambda draw: jq.Empirical(values=np.stack([draw(0.1, 3) for _ in range(5)], -1)),
    "with a constant": lambda draw: jq.Mixture(
        components=[jq.Exponential(mean=1.0), jq.Deterministic(mean=draw(0.05, 20))],
        weights=np.stack([np.ones(COUNT), draw(1e-7, 1)], -1),
    ),
    "exponential": lambda draw: jq.Exponential(mean=draw(1e-9, 1e9)),
    "atom at 0": lambda draw: jq.PiecewiseHazard(rates=1.0, atom=draw(1e-3, 0.9)),
    "riccati": lambda draw: jq.Riccati(arrival_rate=1.0, mean=1.0, beta=draw(0.01, 1.5) - 1),
    "phase type": lambda draw: jq.PhaseType(
        initial=[1, 0], generator=np.array([[-2, 1], [0, -1]]) * draw(0.1, 10)[:, None, None]
    ),
}


def both_stages(dist, t, route):
    first, last = (x.solve(dist._problem(), t) for x in (route[0], route[-1]))
    passed = {name: 1.0 * route[0].meets_tolerance(first, name) for name in first.values._fields}
    return first.values, passed, last.values, last.errors.sf


def assert_no_wrong_value_passes(busy, t, least_share):
    route = auto.route(busy, "sf", 1)
    assert len(route) > 1
    first, passed, last, error = jax.device_get(
        over_batch(both_stages, busy, route, fewest_points=1, t=t)
    )
    # The adaptive method's own error is absolute in a small cdf or density.
    own = {"sf": error, "cdf": error, "pdf": 1e-9 * last.sf / t}
    own["stop_loss"] = 10 * error * t
    for name, tolerance in {"sf": 1e-8, "cdf": 1e-8, "pdf": 1e-7, "stop_loss": 1e-8}.items():
        got, want = getattr(first, name), getattr(last, name)
        assert np.all((np.abs(got - want) <= tolerance * want + own[name])[passed[name] > 0]), name
    assert passed["sf"].mean() > least_share


MARKS = {"lognormal": ()} | dict.fromkeys(
    ["gamma", "lomax", "mixture", "pareto", "measured", "with a constant"], pytest.mark.slow
)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=MARKS.get(x, pytest.mark.exhaustive)) for x in DISTRIBUTIONS]
)
def test_infinite_servers(name, seed=0):
    draw = functools.partial(spread, np.random.default_rng(seed))
    dist = DISTRIBUTIONS[name](draw)
    busy = jq.MGInf(arrival_rate=draw(1e-3, 50) / dist.mean, service=dist).busy_period()
    assert_no_wrong_value_passes(
        busy, np.append(draw(1e-3, 1e3)[32:], draw(1e3, 1e25)[:32]) * dist.mean, 0.25
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["lognormal", pytest.param("shifted", marks=pytest.mark.exhaustive)]
)
def test_a_busy_cycle(name, seed=0):
    draw = functools.partial(spread, np.random.default_rng(seed))
    dist = DISTRIBUTIONS[name](draw)
    cycle = jq.MGInf(arrival_rate=draw(1e-3, 30) / dist.mean, service=dist).busy_cycle()
    assert_no_wrong_value_passes(cycle, draw(1e-3, 1e3) * dist.mean, 0.4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gamma", "lognormal"])
def test_a_finite_queue(name, seed=0):
    draw = functools.partial(spread, np.random.default_rng(seed))
    queue = jq.MXG1N(
        arrival_rate=draw(1e-3, 50), service=DISTRIBUTIONS[name](draw), capacity=draw(1, 12).round()
    )
    assert_no_wrong_value_passes(queue.batch_busy_period(), draw(1e-3, 1e3), 0.3)


@pytest.mark.slow
def test_regular_service_in_a_finite_queue_needs_no_adaptive_stage():
    # The Markov chain counts the phases of Erlang service that are left to do.
    rate, phases, capacity, t = 0.6, 8, 12, np.array([12.0, 15, 17, 21])
    generator = rate * np.eye(phases * capacity, k=phases)
    generator += phases * np.eye(phases * capacity, k=-1) - np.diag(phases + generator.sum(1))
    service = jq.Gamma(mean=1.0, shape=phases)
    busy = jq.MXG1N(arrival_rate=rate, service=service, capacity=capacity).busy_period()
    sf, *_, method = busy.solve(t)
    assert np.all(method == jq.Method.FIXED_NODE)
    assert_allclose(sf, [linalg.expm(generator * x)[phases - 1].sum() for x in t], rtol=1e-8)


@pytest.mark.slow
def test_the_derivative_in_a_kink_that_lies_on_an_edge_of_the_panels():
    def tail(low):
        queue = jq.MGInf(arrival_rate=2.0, service=jq.Uniform(low=low, high=1.1))
        return queue.busy_period().solve(5.0)

    assert tail(1.0).method == jq.Method.FIXED_NODE
    wanted = central_difference(lambda h: tail(1 + h).sf)
    assert_allclose(jax.grad(lambda low: tail(low).sf)(1.0), wanted, rtol=1e-6)


@pytest.mark.parametrize("load", [25.0, 33.8, 40.0])
def test_a_service_that_lies_before_the_first_node_is_not_taken_for_none(load):
    # With this service time the busy period is 0, or else exactly exponential.
    service = jq.Mixture(components=[jq.Riccati(arrival_rate=load, mean=1, beta=-9)], weights=[1])
    busy = jq.MGInf(arrival_rate=load, service=service).busy_period()
    x = np.geomspace(0.01, 10, 30)
    found = busy.solve(x * np.exp(load) / (load - 9), method=jq.FixedNode())
    assert not np.any(np.abs(found.sf - (1 - 9 / load) * np.exp(-x)) > found.error + 1e-10)


@pytest.mark.slow
def test_the_stop_loss_asymptote_of_a_heavy_tail():
    # So far out, a busy period is one long service, and its tail exp(load) times that service's.
    service, t = jq.Lomax(mean=1.0, shape=1.5), np.array([1e30, 1e45])
    busy = jq.MGInf(arrival_rate=2.0, service=service).busy_period()
    assert_allclose(busy.stop_loss(t), np.exp(2) * service.stop_loss(t), rtol=1e-6)


def test_a_tiny_cdf_has_its_digits():
    # One service, or two of which the second ends first or last.
    t, rate, dist = np.geomspace(1e-7, 1e-5, 3), 2.0, stats.gamma(5, scale=0.2)
    busy = jq.MGInf(arrival_rate=rate, service=jq.Gamma(mean=1.0, shape=5.0)).busy_period()
    assert_allclose(busy.cdf(t), dist.cdf(t) * (1 - rate * t * 5 / 6), rtol=1e-8)


@pytest.mark.slow
def test_misses_go_on_in_plain_calls_and_under_jit_vmap_and_grad():
    # The Riccati distribution has an exponential busy period. The later times are too far out for
    # one pass.
    rate, t = np.linspace(0.01, 0.5, 40), np.geomspace(0.1, 600, 40)

    def tail(rate, t):
        dist = jq.Riccati(arrival_rate=rate, mean=1 / rate * rate, beta=0.5)
        return (
            jq.MGInf(arrival_rate=rate, service=jq.Mixture(components=[dist], weights=[1.0]))
            .busy_period()
            .sf(t)
        )

    decay = (rate + 0.5) * np.exp(-rate)
    want = -np.expm1(-rate) * (rate + 0.5) / rate * np.exp(-decay * t)
    assert_allclose(tail(rate, t), want, rtol=1e-8)
    values, derivatives = jax.jit(jax.vmap(jax.value_and_grad(tail, 1)))(rate, t)
    assert_allclose([values, derivatives], [want, -decay * want], rtol=1e-6)


@pytest.mark.slow
def test_many_times_and_many_loads_are_read_from_tables():
    t, rates = np.append([-1, 0, np.inf], np.geomspace(1e-2, 50, 1000)), np.geomspace(0.1, 5, 2000)
    busy = jq.MGInf(arrival_rate=1.5, service=jq.Weibull(mean=1.0, shape=1.5)).busy_period()
    assert_allclose(busy.sf(t)[::20], busy.sf(t[::20]), rtol=2e-8)
    assert np.mean(busy.solve(t).method == jq.Method.TIME_TABLE) > 0.9
    assert list(busy.cdf(t)[:3]) == [0, 0, 1]

    def queues(rates):
        return jq.MGInf(arrival_rate=rates, service=busy.service).busy_period()

    whole, few = queues(rates).solve(2.0), queues(rates[::200]).solve(2.0)
    assert np.mean(whole.method_name == "parameter_table") > 0.9
    assert set(few.method_name) == {"fixed_node"}
    assert np.all(np.abs(whole.sf[::200] - few.sf) <= whole.error[::200] + few.error)
    assert_allclose(
        queues(rates).quantile(0.9)[::200], queues(rates[::200]).quantile(0.9), rtol=2e-8
    )


@pytest.mark.slow
def test_a_table_in_two_parameters_and_its_gradient(tables):
    random = np.random.default_rng(0)
    rate, shape = random.uniform(0.1, 6, 14_000), random.uniform(0.4, 8, 14_000)
    rate[0] = -1

    def logs(rate, shape):
        found = (
            jq.MGInf(arrival_rate=rate, service=jq.Weibull(mean=2.0, shape=shape))
            .busy_period()
            .log_moments(2)
        )
        return found.sum(), found

    whole, few = (jax.grad(logs, (0, 1), has_aux=True)(rate[:n], shape[:n]) for n in (None, 16))
    assert np.isnan(whole[1][0]).all() and np.isfinite(whole[1][1:]).all()
    jax.tree.map(lambda a, b: assert_allclose(a[1:16], b[1:], rtol=1e-9, atol=1e-9), whole, few)
    jax.effects_barrier()
    assert tables == [(12, 14, 26)]


@pytest.mark.slow
def test_a_table_as_an_accelerator_lays_it_out(tables):
    load = np.linspace(0.1, 0.9, 3000)
    queue = jq.MXG1N(arrival_rate=load, service=jq.Exponential(mean=1.0), capacity=7)
    with placement.target("gpu"):
        assert_allclose(queue.busy_period().mean, (load**7 - 1) / (load - 1), rtol=1e-9)
    jax.effects_barrier()
    assert tables == [(64, 10, 1)]


def test_a_long_buffer_is_banded_only_where_that_is_exact():
    load = np.array([0.5, 0.99, 1.01, 30])
    busy = jq.MXG1N(arrival_rate=load, service=jq.Exponential(mean=1.0), capacity=200).busy_period()
    assert_allclose(busy.mean, (load**200 - 1) / (load - 1), rtol=1e-10)


FINITE = functools.partial(jq.MXG1N, capacity=5)


@pytest.mark.parametrize(
    ("queue", "question"),
    [
        (jq.MGInf, lambda busy, _: busy.variance),
        pytest.param(FINITE, lambda busy, _: busy.variance, marks=pytest.mark.slow),
        pytest.param(
            jq.MGInf, lambda busy, t: busy.sf(t * np.array([1, 9])).sum(), marks=pytest.mark.slow
        ),
    ],
)
def test_a_gradient_in_many_values_takes_a_reverse_pass(queue, question, monkeypatch):
    values = np.random.default_rng(0).uniform(0.1, 3, 100)
    values[:2] = 0, values[2]

    def answer(values):
        busy = queue(arrival_rate=1.0, service=jq.Empirical(values=values)).busy_period()
        return question(busy, values[3])

    move = np.append([0, 0, 0], np.linspace(-1, 1, 97))
    derivative = (answer(values + 1e-6 * move) - answer(values - 1e-6 * move)) / 2e-6
    forward = jacobians._forward

    def in_few(call, primals, events):
        assert sum(x.size for x in primals) < len(values)
        return forward(call, primals, events)

    monkeypatch.setattr(jacobians, "_forward", in_few)
    assert_allclose(np.asarray(jax.grad(answer)(values)) @ move, derivative, rtol=1e-5)
