"""First and second derivatives of each planning result, in each parameter, against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxq as jq
from jaxq import planning

slow = pytest.mark.slow
exhaustive = pytest.mark.exhaustive

STEPS = np.array([2.0, 10, 40, 5, 20, 1])


def assert_derivatives(function, point, step=1e-4):
    """The Jacobian against differences of the values, and the Hessian against those of that.

    Each parameter moves by a share of itself. One program gives all three at any point.
    """
    point = np.asarray(point, float)

    def with_jacobian(shares):
        def twice(shares):
            values = jnp.hstack(jax.tree.leaves(function(*(point * (1 + shares)))))
            return values, values

        jacobian, values = jax.jacfwd(twice, has_aux=True)(shares)
        return jacobian, (values, jacobian)

    def derivatives(shares):
        hessian, (values, jacobian) = jax.jacfwd(with_jacobian, has_aux=True)(jnp.asarray(shares))
        return np.asarray(values), np.asarray(jacobian), np.asarray(hessian)

    values, jacobian, hessian = derivatives(0 * point)
    assert np.isfinite(hessian).all()
    size = np.abs(values) + np.abs(jacobian).max(1) + np.abs(hessian).max((1, 2)) + 1e-12
    for index, move in enumerate(step * np.eye(len(point))):
        above, below = derivatives(move), derivatives(-move)
        for order, found in enumerate([jacobian, hessian]):
            want = (above[order] - below[order]) / (2 * step)
            message = f"derivative {order + 1} in parameter {index}"
            assert_allclose(found[..., index].T / size, want.T / size, 0, 2e-5, False, message)


def steps(period, second=10.0):
    return jq.StepRate(rates=jnp.asarray(STEPS).at[1].set(second), period=period)


def wave(period, sine=0.5):
    return jq.HarmonicRate(level=10.0, cosines=[-0.8], sines=jnp.reshape(sine, 1), period=period)


def week(period, sine):
    return jq.WeeklyRate(daily=wave(period / 2, sine), factors=[1, 0.4])


def constant(mean):
    return jq.Deterministic(mean=mean)


def exponential(mean):
    return jq.Exponential(mean=mean)


def gamma(mean):
    return jq.Gamma(mean=mean, shape=0.3 * mean)


def uniform(mean):
    return jq.Uniform(low=0.57 * mean, high=1.43 * mean)


def measured(mean):
    return jq.Empirical(values=mean * np.random.default_rng(0).uniform(0.7, 1.3, 20))


def with_a_constant(mean):
    return jq.Mixture(components=[exponential(2.0), constant(mean)], weights=[1, 3])


@pytest.mark.parametrize(
    ("rate", "swing", "service", "mean"),
    [
        pytest.param(steps, 10.0, constant, 9.1, marks=exhaustive),
        pytest.param(wave, 0.5, exponential, 2.0, marks=slow),
        pytest.param(steps, 10.0, exponential, 0.05, marks=exhaustive),
        pytest.param(steps, 10.0, gamma, 9.1, marks=exhaustive),
        pytest.param(steps, 10.0, uniform, 9.1, marks=exhaustive),
        pytest.param(steps, 10.0, measured, 9.1, marks=exhaustive),
        pytest.param(week, 0.5, with_a_constant, 3.3, marks=exhaustive),
    ],
)
def test_a_schedule(rate, swing, service, mean):
    def plan(period, swing, mean):
        queue = jq.MtGInf(arrivals=rate(period, swing), service=service(mean))
        return planning.schedule(queue, slots=4)[1:]

    assert_derivatives(plan, [24.0, swing, mean])


@slow
def test_the_peaks_of_a_schedule_against_a_formula():
    """The third slot peaks when the first of those who came at the rate of 10 leaves, at 4 + d.

    Those present then came in the steps of 10 and of 40, and for d - 8 in that of 5.
    """

    def peak(mean):
        queue = jq.MtGInf(arrivals=steps(24.0), service=constant(mean))
        return planning.schedule(queue, slots=4).peak_load[2]

    assert_allclose(jax.value_and_grad(peak)(9.1), [4 * 10 + 4 * 40 + 1.1 * 5, 5], rtol=1e-10)


MEASURES = (
    planning.log_overflow_probability,
    planning.expected_overflow,
    planning.overflow_rate,
    planning.blocking_probability,
    planning.expected_crossings,
)


@exhaustive
@pytest.mark.parametrize("measure", MEASURES, ids=lambda x: x.__name__)
@pytest.mark.parametrize(
    ("rate", "service"), [(steps, constant), (wave, exponential)], ids=["steps", "wave"]
)
def test_an_average_over_the_period(measure, rate, service):
    def average(period, swing, mean, servers):
        return measure(jq.MtGInf(arrivals=rate(period, swing), service=service(mean)), servers)

    assert_derivatives(average, [24.0, 0.5, 0.7, 14.3])


def pool(rate, mean, batch=None):
    return jq.MGInf(arrival_rate=rate, service=exponential(mean), batch=batch)


def at_a_time(period, mean, servers, t, cv):
    queue = jq.MtGInf(arrivals=steps(period), service=exponential(mean))
    return planning.overflow_rate(queue, servers, t=t, rate_cv=cv)


def bursty_schedule(period, target, cv):
    queue = jq.MtGInf(arrivals=wave(period), service=exponential(1.0))
    return planning.schedule(queue, overflow=target, slots=3, rate_cv=cv)[1:]


def measures(rate, mean, servers, cv):
    every = planning.overflow_probability, *MEASURES
    return [measure(pool(rate, mean), servers, rate_cv=cv) for measure in every]


def measures_with_batches(rate, mean, size, servers):
    batches = jq.GeometricBatch(mean=size), jq.FixedBatch(size=3)
    return [measure(pool(rate, mean, x), servers) for measure in MEASURES[:2] for x in batches]


def after_a_closure(period, rate, mean, servers):
    arrivals = jq.StepRate(rates=jnp.stack([0, rate]), period=period)
    queue = jq.MtGInf(arrivals=arrivals, service=exponential(mean))
    return planning.overflow_probability(queue, servers)


def reserve(rate, mean, target, confidence, cv):
    return planning.reserve(pool(rate, mean), overflow=target, confidence=confidence, rate_cv=cv)


def reserve_with_batches(rate, size, target):
    queue = jq.MGInf(arrival_rate=rate, service=constant(1.0), batch=jq.GeometricBatch(mean=size))
    return planning.reserve(queue, overflow=target)


def reserve_from_cv(rate, mean, cv, target, confidence):
    return planning.reserve_from_cv(rate, mean, cv, overflow=target, confidence=confidence)


def prices(*values):
    return dict(zip(("call_up", "holding", "overtime", "overflow_cost", "risk"), values))


def reserve_cost(rate, mean, servers, duration, *values):
    queue = jq.MGInf(arrival_rate=rate, service=constant(mean))
    return planning.reserve_cost(queue, servers, duration, **prices(*values))


def optimize_reserve(rate, mean, *values):
    queue = jq.MGInf(arrival_rate=rate, service=constant(mean))
    return planning.optimize_reserve(queue, **prices(*values))[:4]


def size_pool(rate, mean, server, overflow, start, cv):
    costs = {"server_cost": server, "overflow_cost": overflow, "start_cost": start}
    return planning.size_pool(pool(rate, mean), rate_cv=cv, **costs)


def allocate(rate, mean, weight, price, cv):
    queues = pool(jnp.stack([rate, 3.0]), mean)
    return planning.allocate(queues, budget=9.5, weights=weight, prices=price, rate_cv=cv)[:4]


def size_buffer(rate, mean, loss, busy, speed_cost, place_cost):
    link = jq.MXG1N(arrival_rate=rate, service=exponential(mean), capacity=6)
    costs = {"speed_cost": speed_cost, "place_cost": place_cost}
    plan = planning.size_buffer(link, loss=loss, busy=busy, **costs)
    return plan.speed, plan.cost, plan.speeds


def minimize(centre, limit):
    def objective(x, centre):
        return jnp.exp(x).sum() - centre * x[0] - x[1]

    constraints = {"sum": lambda x, _: (x**2).sum() - limit}
    found = planning.minimize(objective, jnp.zeros(2), args=(centre,), constraints=constraints)
    return found.x, found.value


OTHERS = {
    at_a_time: [24.0, 0.7, 14.3, 33.1, 0.2],
    after_a_closure: [24.0, 200.0, 0.02, 6.3],
    bursty_schedule: [24.0, 0.01, 0.2],
    measures: [2.0, 1.5, 5.3, 0.2],
    measures_with_batches: [2.0, 1.5, 1.7, 9.3],
    reserve: [2.0, 0.8, 0.01, 0.9, 0.2],
    reserve_with_batches: [1.0, 1.7, 0.01],
    reserve_from_cv: [2.0, 0.8, 0.7, 0.01, 0.9],
    reserve_cost: [2.0, 0.8, 3.3, 2.1, 2.0, 1.0, 5.0, 30.0, 0.3],
    optimize_reserve: [2.0, 0.8, 2.0, 1.0, 5.0, 30.0, 0.3],
    size_pool: [2.0, 1.5, 1.0, 9.0, 2.0, 0.2],
    allocate: [2.0, 1.5, 1.3, 1.0, 0.2],
    size_buffer: [1.0, 0.9, 0.01, 0.6, 1.0, 0.1],
    minimize: [4.0, 0.8],
}


@exhaustive
@pytest.mark.parametrize("function", OTHERS, ids=lambda x: x.__name__)
def test_another_result(function):
    assert_derivatives(function, OTHERS[function])
