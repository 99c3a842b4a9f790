"""The waits of M^X/G/1/n and M^X/G/1, against closed forms, Markov chains and a simulation.

Compiling takes nearly all the time, so each quick test reuses one program for several queues.
"""

import math
import pickle

import ciw
import jax
import mpmath
import numpy as np
import pytest
from helpers import assert_mean_matches, central_difference
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import jaxq as jq

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def erlang_chain(rate, phases, capacity, sizes=(1.0,)):
    """The pmf of the phases ahead of an admitted customer, and the share that is admitted.

    The service is Erlang with a mean of 1, and the chain's state is the number of phases left.
    """
    left = np.arange(capacity * phases + 1)
    room = capacity + (-left // phases)
    moves = phases * np.eye(len(left), k=-1)
    for size, chance in enumerate(sizes, 1):
        moves[left, left + phases * np.minimum(size, room)] += rate * chance
    (shares,) = linalg.null_space((moves - np.diag(moves.sum(1))).T).T
    ahead = np.zeros(len(left))
    for place in range(len(sizes)):
        fits = place < room
        ahead[left[fits] + phases * place] += shares[fits] * sum(sizes[place:]) / shares.sum()
    return ahead / ahead.sum(), ahead.sum() / np.dot(sizes, np.arange(1, len(sizes) + 1))


def tail_of_phases(ahead, phases, t):
    return stats.poisson.cdf(np.arange(len(ahead)) - 1, phases * np.asarray(t)[:, None]) @ ahead


def constant_service_tail(rate, t):
    """Erlang's formula for the wait in M/D/1 with a service time of 1."""
    with mpmath.workdps(80):
        x = [mpmath.mpf(rate) * (k - mpmath.mpf(t)) for k in range(int(t) + 1)]
        terms = (mpmath.exp(-x) * x**k / math.factorial(k) for k, x in enumerate(x))
        return float(1 - (1 - mpmath.mpf(rate)) * sum(terms))


def ciw_customers(rate, service, sizes, capacity, until):
    """The simulated waits and services of those who were served, and the number who were lost."""
    ciw.seed(0)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(rate)],
        service_distributions=[service],
        batching_distributions=[ciw.dists.Pmf(list(range(1, len(sizes) + 1)), sizes)],
        number_of_servers=[1],
        queue_capacities=[capacity - 1],
    )
    run = ciw.Simulation(network)
    run.simulate_until_max_time(until)
    records = sorted(run.get_all_records(), key=lambda x: x.arrival_date)
    served = np.array([x.record_type == "service" for x in records])
    return np.array([(x.waiting_time, x.service_time) for x in records], float), served


def test_finite_queues_with_batches_against_their_markov_chain():
    sizes = [0.5, 0.2, 0.3]
    rates = np.array([0.1, 0.55, 1.5, 0.4])
    capacities = np.array([5, 16, 9, 1])
    t = np.array([0.0, 0.3, 2.0, 11.0])
    queue = jq.MXG1N(
        arrival_rate=rates[:, None],
        service=jq.Gamma(mean=1.0, shape=2.0),
        batch=jq.DiscreteBatch(probs=sizes),
        capacity=capacities[:, None],
    )
    ahead, admitted = zip(*(erlang_chain(x, 2, n, sizes) for x, n in zip(rates, capacities)))
    tails = np.array([tail_of_phases(x, 2, t) for x in ahead])
    assert_allclose(queue.service_level(t), np.c_[list(admitted)] * (1 - tails), atol=1e-9)
    assert_allclose(queue.waiting_time().sf(t), tails, rtol=1e-8, atol=1e-14)
    assert_allclose(queue.wait_probability[:, 0], tails[:, 0], rtol=1e-10, atol=1e-14)
    # The sum of n phases of rate 2 has the moments n(n + 1)...(n + k - 1)/2ᵏ.
    rising = [np.cumprod((np.arange(len(x))[:, None] + np.arange(4)) / 2, 1) for x in ahead]
    moments = [x @ y for x, y in zip(ahead, rising)]
    assert_allclose(queue.waiting_time().moments(4)[:, 0], moments, rtol=1e-9, atol=1e-11)


def test_the_unlimited_queue_has_an_exponential_response_time_until_it_is_overloaded():
    queue = jq.MXG1(arrival_rate=[[0.001], [0.999], [1.0], [2.0]], service=jq.Exponential(mean=1.0))
    response = queue.response_time()
    t = np.array([0.0, 0.5, 200.0])
    decay = np.array([[0.999], [0.001], [0], [0]])
    assert_allclose(response.sf(t), np.exp(-decay * t), rtol=1e-8)
    assert_allclose(response.mean[:, 0], [1 / 0.999, 1000, np.inf, np.inf], rtol=1e-10)
    assert_allclose(queue.wait_probability[:, 0], [0.001, 0.999, 1, 1], rtol=1e-12)


@pytest.mark.slow
def test_constant_service_is_exact_at_its_kinks():
    t = np.array([0.0, 0.4, 1.0, 2.0, 2.001, 7.5, 30.0])
    wait = jq.MXG1(arrival_rate=0.7, service=jq.Deterministic(mean=1.0)).waiting_time()
    found = wait.solve(t)
    errors = np.abs(found.sf - np.array([constant_service_tail(0.7, x) for x in t]))
    assert (errors <= found.error).all()
    assert (found.error < 1e-8 * found.sf).all()


@pytest.mark.parametrize(
    "queue",
    [
        jq.MXG1(arrival_rate=0.5, service=jq.Exponential(mean=1.0)),
        jq.MXG1N(arrival_rate=0.5, service=jq.Exponential(mean=1.0), capacity=3),
        jq.MGC(arrival_rate=0.5, service=jq.Exponential(mean=1.0), servers=2),
    ],
    ids=lambda x: type(x).__name__,
)
def test_queues_and_their_waits_can_be_pickled_and_saved(queue, tmp_path):
    for thing in queue, queue.waiting_time(), queue.response_time().with_method(jq.Auto(atol=1e-4)):
        pickled = pickle.dumps(thing)
        assert b"jaxq.queues" not in pickled
        jq.save(thing, tmp_path / "saved.json")
        for back in pickle.loads(pickled), jq.load(tmp_path / "saved.json"):
            assert jax.tree.structure(back) == jax.tree.structure(thing)
            assert jax.tree.leaves(back) == jax.tree.leaves(thing)


def test_a_target_for_the_wait_needs_both_its_time_and_its_share():
    queue = jq.MXG1N(arrival_rate=1.0, service=jq.Exponential(mean=1.0), capacity=4)
    with pytest.raises(ValueError, match="within and share go together"):
        jq.planning.size_buffer(queue, loss=0.1, within=1.0)
    with pytest.raises(ValueError, match="share"):
        jq.planning.size_buffer(queue, loss=0.1, within=1.0, share=1.0)


@pytest.mark.exhaustive
def test_size_buffer_meets_a_target_for_the_wait():
    def excess(speed, capacity):
        ahead, admitted = erlang_chain(1 / speed, 1, capacity)
        late = 1 - admitted * (1 - tail_of_phases(ahead, 1, [0.5 * speed])[0])
        return max((1 - admitted) / 0.02, late / 0.1) - 1

    speeds = np.array([optimize.brentq(excess, 0.5, 100, (n,), xtol=1e-12) for n in range(1, 6)])
    queue = jq.MXG1N(arrival_rate=1.0, service=jq.Exponential(mean=1.0), capacity=5)
    # At a speed of 1, only 4 places or more lose under 21%, and only 2 or fewer start 30% at once.
    plan = jq.planning.size_buffer(
        queue,
        loss=[0.02, 0.21, 0.21],
        within=[0.5, 0.0, 0.0],
        share=[0.9, 0.3, 0.6],
        place_cost=0.1,
        max_speed=[1e3, 1.0, 1.0],
    )
    assert_allclose(plan.speeds[0], speeds, rtol=1e-7)
    assert plan.capacity[0] == np.argmin(speeds + 0.1 * np.arange(1, 6)) + 1
    assert np.isnan(plan.speed[1:]).all()
    assert list(plan.message) == [
        "converged",
        "infeasible: cannot meet the targets together, though each can be met alone",
        "infeasible: cannot meet wait",
    ]


@pytest.mark.exhaustive
def test_the_speed_follows_an_atom_that_carries_the_share_past_its_target():
    # The second of a pair waits one whole service, so 60% in time needs a service within the limit.
    def speed(mean, within):
        service = jq.Deterministic(mean=mean)
        queue = jq.MXG1N(
            arrival_rate=0.05, service=service, batch=jq.FixedBatch(size=2), capacity=3
        )
        return jq.planning.size_buffer(queue, loss=0.3, within=within, share=0.6).speed

    assert_allclose(jax.jvp(speed, (3.0, 2.0), (1.0, 1.0)), [1.5, 0.5 - 0.75], rtol=1e-8)


@pytest.mark.exhaustive
def test_every_function_of_the_wait_in_m_m_1():
    rate = 0.8
    wait = jq.MXG1(arrival_rate=rate, service=jq.Exponential(mean=1.0)).waiting_time()
    t = np.array([0.0, 1e-3, 4.0, 900.0])
    tail = rate * np.exp(-0.2 * t)
    assert_allclose(wait.pdf(t), 0.2 * tail, rtol=1e-6)
    assert_allclose(wait.stop_loss(t[:3]), 5 * tail[:3], rtol=1e-8)
    assert_allclose(wait.logsf(t), np.log(tail), atol=1e-8)
    assert_allclose(wait.isf([1, 0.9, *tail[1:], 0]), [0, 0, *t[1:], np.inf], rtol=1e-6)
    s = np.array([0, 1e-9, 0.3 + 2j, 1e4])
    assert_allclose(wait.lst(s), 0.2 + rate * 0.2 / (0.2 + s), rtol=1e-11)
    assert_allclose(wait.moments(8), [rate * math.factorial(k) * 5**k for k in range(1, 9)])
    assert_allclose(wait.variance, 24, rtol=1e-11)
    draws = np.asarray(wait.sample(jax.random.key(0), 4000))
    assert_mean_matches(0.2, draws == 0)
    assert_mean_matches(4.0, draws)
    endless = jq.MXG1(arrival_rate=1.0, service=jq.Exponential(mean=1.0)).waiting_time()
    assert np.isposinf([endless.quantile(0.1), endless.variance, endless.stop_loss(2.0)]).all()
    assert endless.cdf(np.inf) == endless.pdf(0.0) == endless.lst(1.0) == 0


@pytest.mark.exhaustive
def test_a_heavy_tail_against_talbots_inversion():
    def tail_transform(s):
        service = 1.5 * mpmath.exp(s / 2) * mpmath.expint(2.5, s / 2)
        return (1 - s / (2 * s - 1 + service)) / s

    t = np.array([0.1, 30.0, 1e6])
    queue = jq.MXG1(arrival_rate=0.5, service=jq.Lomax(mean=1.0, shape=1.5))
    with mpmath.workdps(40):
        tails = [float(mpmath.invertlaplace(tail_transform, x)) for x in t]
    assert_allclose(queue.waiting_time().sf(t), tails, rtol=1e-8)
    assert queue.waiting_time().mean == np.inf
    # A finite room leaves the wait as many moments as the service has, and Little's law holds.
    finite = jq.MXG1N(**vars(queue), capacity=40)
    moments = finite.response_time().moments(2)
    assert_allclose(moments, [finite.mean_number / finite.throughput, np.inf], rtol=1e-9)


@pytest.mark.exhaustive
def test_a_full_queue_keeps_the_digits_of_its_central_moments():
    # The number ahead is 999 less a geometric count, and each of them takes an exponential time.
    queue = jq.MXG1N(arrival_rate=2.0, service=jq.Exponential(mean=1.0), capacity=1000)
    ahead = np.arange(1, 1000)
    weights = 0.5 ** (1000 - ahead)
    gaps = ahead - weights @ ahead
    variance = weights @ (ahead + gaps**2)
    fourth = weights @ (3 * ahead * (ahead + 2) + 8 * ahead * gaps + 6 * ahead * gaps**2 + gaps**4)
    wait = queue.waiting_time()
    assert_allclose([wait.variance, wait.kurtosis], [variance, fourth / variance**2], rtol=1e-10)
    t = np.array([900.0, 1000.0, 1100.0])
    assert_allclose(wait.sf(t), stats.gamma.sf(t[:, None], ahead) @ weights, rtol=1e-8)


SERVICES = {
    "lattice": (
        jq.Empirical(values=[0.0, 0.5, 2.0], weights=[1, 2, 2]),
        lambda: ciw.dists.Pmf([0.0, 0.5, 2.0], [0.2, 0.4, 0.4]),
    ),
    "atom": (
        jq.Mixture(
            components=(jq.Deterministic(mean=0.5), jq.Exponential(mean=1.5)), weights=[1, 1]
        ),
        lambda: ciw.dists.MixtureDistribution(
            [ciw.dists.Deterministic(0.5), ciw.dists.Exponential(1 / 1.5)], [0.5, 0.5]
        ),
    ),
    "uniform": (jq.Uniform(low=0.2, high=1.5), lambda: ciw.dists.Uniform(0.2, 1.5)),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", SERVICES)
def test_atoms_and_kinks_against_a_simulation_by_ciw(name):
    service, simulated = SERVICES[name]
    sizes = [0.5, 0.25, 0.25]
    batch = jq.DiscreteBatch(probs=sizes)
    queue = jq.MXG1N(arrival_rate=0.4, service=service, batch=batch, capacity=6)
    times, served = ciw_customers(0.4, simulated(), sizes, 6, until=60_000)
    t = np.array([0.0, 0.5, 1.0, 2.3, 4.0])
    # The simulated clock rounds, so a time at an atom may be a little above it.
    for x, level, tail in zip(t + 1e-8, queue.service_level(t), queue.response_time().sf(t)):
        assert_mean_matches(level, served & (times[:, 0] <= x))
        assert_mean_matches(tail, times[served].sum(1) > x)


@pytest.mark.exhaustive
def test_a_plain_call_warns_of_atoms_that_are_smoothed_over():
    # With 20 atoms on no common step, the sums of two are not listed. One of them is large.
    values = np.append(1.0, np.random.default_rng(0).uniform(0.2, 0.4, 19))
    service = jq.Empirical(values=values, weights=np.append(19, np.ones(19)))
    queue = jq.MXG1(arrival_rate=0.01, service=service, batch=jq.FixedBatch(size=2))
    response = queue.response_time()
    with pytest.warns(RuntimeWarning, match="a probability may be off"):
        response.sf(2.0)
    assert response.error_estimate(2.0) > (1 - queue.load) / 2 / 4 / 2


@pytest.mark.exhaustive
def test_a_plain_call_warns_of_a_tail_that_has_lost_its_digits():
    wait = jq.MXG1(arrival_rate=0.5, service=jq.Lomax(mean=1.0, shape=4.0)).waiting_time()
    with pytest.warns(RuntimeWarning, match="a small tail may be off"):
        wait.sf(1e12)
    with pytest.warns(RuntimeWarning, match="the tail behind isf may be off"):
        wait.isf(1e-36)
    short = jq.MXG1N(arrival_rate=0.5, service=jq.Exponential(mean=1.0), capacity=5)
    with pytest.warns(RuntimeWarning, match="a tail underflows"):
        short.waiting_time().logsf(2000.0)


QUEUES = {
    "smooth": jq.MXG1N(
        arrival_rate=0.5,
        service=jq.LogNormal(mean=1.0, sigma=0.8),
        batch=jq.GeometricBatch(mean=1.5),
        capacity=7,
    ),
    "kinked": jq.MXG1(arrival_rate=0.6, service=jq.Uniform(low=0.3, high=1.6)),
    "constant": jq.MXG1N(arrival_rate=1.3, service=jq.Deterministic(mean=1.0), capacity=5),
    "lattice": jq.MXG1(
        arrival_rate=0.3,
        service=jq.Empirical(values=[0.5, 1.5], weights=[1.0, 2.0]),
        batch=jq.GeometricBatch(mean=1.5),
    ),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", QUEUES)
def test_derivatives_agree_with_differences(name):
    # Every parameter but the capacity moves, each by its own share.
    random = np.random.default_rng(0)
    queue = QUEUES[name]
    moves = jax.tree.map_with_path(
        lambda path, x: x * random.uniform(-1, 1, np.shape(x)) * (path[-1].name != "capacity"),
        queue,
    )

    def results(h):
        moved = jax.tree.map(lambda x, move: x + h * move, queue, moves)
        return jax.numpy.append(
            moved.waiting_time().sf(np.array([0.0, 2.27])), moved.response_time().std
        )

    _, derivatives = jax.jvp(results, (0.0,), (1.0,))
    assert_allclose(derivatives, central_difference(results), rtol=1e-6)


@pytest.mark.exhaustive
def test_the_gradient_of_a_quantile_under_jit():
    # In M/M/1 the quantile is log(rate/0.25)/(1 - rate), and 0 at a rate below 0.25.
    def quantile(rate):
        queue = jq.MXG1(arrival_rate=rate, service=jq.Exponential(mean=1.0))
        return queue.waiting_time().quantile(0.75).sum()

    gradient = jax.jit(jax.grad(quantile))(np.array([0.1, 0.5]))
    assert_allclose(gradient, [0, 4 + 4 * np.log(2)], rtol=1e-7)
