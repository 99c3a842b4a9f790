"""M/G/c against reference values, closed forms, Ciw and finite differences."""

import pickle
import warnings

import ciw
import jax
import mpmath
import numpy as np
import pytest
from helpers import central_difference, compilations
from numpy.testing import assert_allclose
from reference_cases import build, load
from scipy import integrate, stats

import jaxq as jq

EXPONENTIAL = jq.Exponential(mean=1.0)
TWO_PHASES = jq.HyperExponential(weights=[0.9, 0.1], means=[0.5, 5.5])


def queue_of(case):
    names = "arrival_rate", "service", "servers", "capacity", "batch", "patience"
    given = {name: build(case[name]) for name in names if case.get(name)}
    return (jq.MGC if "servers" in given else jq.MXG1N if "capacity" in given else jq.MXG1)(**given)


def cases(is_simulated):
    """Each kind of service compiles for many seconds, so few of them run in every test run."""
    marks = {1: [], 3: [], 9: [], 14: [], 26: [pytest.mark.slow], 27: [pytest.mark.slow]}
    found = [
        pytest.param(
            case,
            id=f"{line}-{case['kind']}-{case['service']['law']}",
            marks=marks.get(line, [pytest.mark.exhaustive]),
        )
        for line, case in enumerate(load("waiting"), 1)
        if (case["kind"] == "general") == is_simulated
    ]
    return pytest.mark.parametrize("case", found)


@cases(is_simulated=False)
def test_exact_waits(case):
    queue = queue_of(case)
    wait = queue.waiting_time()
    assert_allclose(wait.sf(np.array(case["t"])), case["sf"], rtol=1e-7, atol=1e-11)
    for name in {"wait_probability", "abandon_probability", "mean_number"} & case.keys():
        assert_allclose(getattr(queue, name), case[name], rtol=1e-7, err_msg=name)
    assert_allclose(wait.mean, case["mean"], rtol=1e-7)
    if "service_level" in case:
        assert_allclose(queue.service_level(np.array(case["t"])), case["service_level"], rtol=1e-7)


@cases(is_simulated=True)
def test_approximate_waits_are_within_the_promise_and_their_estimate(case):
    queue = queue_of(case)
    wait = queue.waiting_time()
    square_cv = float(queue.service.cv) ** 2
    if square_cv > 9:
        with pytest.warns(RuntimeWarning, match="the wait is approximate"):
            wait.quantile(0.99)
        return
    simulated, stderr = np.array(case["simulated"]), np.array(case["stderr"])
    with warnings.catch_warnings(action="ignore"):
        found = wait.solve(np.array([0, *simulated[2:]]))
    values = [found.sf[0], wait.mean, *wait.quantile(np.array([0.95, 0.99]))]
    allowed = (0.03 if square_cv <= 2.5 else 0.1) * simulated + 3 * stderr
    assert (np.abs(np.array(values) - simulated) <= allowed).all()
    noise = 3 * np.append(stderr[0], stderr[2:] * found.pdf[1:])
    assert (np.abs(found.sf - np.array([simulated[0], 0.05, 0.01])) <= found.error + noise).all()


def erlang_c(load, servers):
    with mpmath.workdps(40):
        loss = mpmath.mpf(1)
        for busy in range(1, servers + 1):
            loss = load * loss / (busy + load * loss)
        return loss / (1 - mpmath.mpf(load) / servers * (1 - loss))


def test_erlangs_formula_up_to_ten_thousand_servers_with_one_program():
    servers = np.array([1, 7, 300, 10_000, 10_000, 10_000])
    loads = np.array([0.999, 0.01, 280, 9999.5, 9700, 5000])
    wait = jq.MGC(arrival_rate=loads, service=EXPONENTIAL, servers=servers).waiting_time()
    want = [float(mpmath.log(erlang_c(x, int(c)))) for x, c in zip(loads, servers)]
    assert_allclose(wait.logsf(0.5), want - (servers - loads) / 2, rtol=1e-9)
    with compilations() as compiled:
        jq.MGC(
            arrival_rate=loads, service=EXPONENTIAL, servers=servers.clip(2)
        ).waiting_time().logsf(0.5)
    assert not compiled


def test_two_equal_phases_are_exponential_with_any_number_of_servers():
    servers = np.array([1, 2, 50, 10_000])
    loads = np.array([0.2, 1.999, 20, 9900])
    service = jq.HyperExponential(weights=[0.3, 0.7], means=[1.0, 1.0])
    found = jq.MGC(arrival_rate=loads, service=service, servers=servers).wait_probability
    assert_allclose(found, [float(erlang_c(x, int(c))) for x, c in zip(loads, servers)], rtol=1e-8)


def test_the_response_time_of_one_exponential_server_is_exponential():
    response = jq.MGC(arrival_rate=0.75, service=EXPONENTIAL, servers=1).response_time()
    t = np.array([0.1, 4.0, 100.0])
    assert_allclose(response.sf(t), np.exp(-t / 4), rtol=1e-10)
    assert_allclose(response.moments(3), [4, 32, 384], rtol=1e-10)


@pytest.mark.slow
def test_the_response_time_of_one_server_with_a_capacity_is_a_mixture_of_erlangs():
    rates = np.array([[0.3], [1.0], [4.0]])
    t = np.array([0.5, 20.0, 45.0, 150.0])
    ahead = np.arange(40)
    shares = rates ** ahead[None] / (rates ** ahead[None]).sum(1, keepdims=True)
    queue = jq.MGC(arrival_rate=rates, service=EXPONENTIAL, servers=1, capacity=40)
    want = shares @ stats.gamma.sf(t, ahead[:, None] + 1)
    assert_allclose(queue.response_time().sf(t), want, rtol=1e-8)


def test_an_overloaded_queue_waits_for_ever():
    queue = jq.MGC(arrival_rate=np.array([3.0, 9.0]), service=EXPONENTIAL, servers=3)
    wait = queue.waiting_time()
    assert np.isposinf([wait.mean, wait.quantile(0.01), queue.mean_number]).all()
    assert_allclose(wait.sf(1e9), 1)
    assert_allclose(queue.service_level(5.0), 0)


def test_those_turned_away_are_late():
    """With no place to wait in, the service level is one less Erlang's loss formula."""
    queue = jq.MGC(arrival_rate=2.0, service=EXPONENTIAL, servers=2, capacity=2)
    assert_allclose([queue.service_level(1.0), queue.loss_probability], [0.6, 0.4], rtol=1e-9)
    assert queue.wait_probability == 0


@pytest.mark.parametrize(
    "given, message",
    [
        ({"service": TWO_PHASES, "patience": EXPONENTIAL}, "patience needs an Exponential"),
        ({"service": TWO_PHASES, "capacity": 9}, "a capacity needs an Exponential"),
        ({"capacity": 2}, "at least servers"),
        ({"servers": 2.5}, "servers"),
        ({"servers": 10_001}, "servers"),
    ],
)
def test_what_is_not_covered_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        jq.MGC(**{"arrival_rate": 1.0, "service": EXPONENTIAL, "servers": 3} | given)


def test_the_response_time_is_refused_with_patience():
    queue = jq.MGC(arrival_rate=1.0, service=EXPONENTIAL, servers=3, patience=EXPONENTIAL)
    with pytest.raises(ValueError, match="leave unserved"):
        queue.response_time()


def ciw_records(rate, service, servers, **more):
    ciw.seed(0)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(rate)],
        service_distributions=[service],
        number_of_servers=[servers],
        **more,
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(40_000 / rate)
    return sorted(simulation.get_all_records(), key=lambda x: x.arrival_date)


def assert_mean_matches(found, values):
    """Within four standard errors, which come from twenty stretches of the run."""
    means = [x.mean() for x in np.array_split(np.asarray(values, float), 20)]
    assert abs(found - np.mean(means)) < 4 * np.std(means, ddof=1) / 20**0.5


@pytest.mark.slow
def test_patience_with_a_capacity_against_ciw():
    records = ciw_records(
        6.0,
        ciw.dists.Exponential(1.0),
        5,
        queue_capacities=[4],
        reneging_time_distributions=[ciw.dists.Uniform(0.2, 1.5)],
    )
    patience = jq.Uniform(low=0.2, high=1.5)
    queue = jq.MGC(arrival_rate=6.0, service=EXPONENTIAL, servers=5, capacity=9, patience=patience)
    kinds = np.array([x.record_type for x in records])
    waits = np.array([x.waiting_time for x in records], float)
    assert_mean_matches(queue.abandon_probability, kinds == "renege")
    assert_mean_matches(queue.loss_probability, kinds == "rejection")
    assert_mean_matches(queue.service_level(0.4), (kinds == "service") & (waits <= 0.4))
    assert_mean_matches(queue.waiting_time().mean, waits[kinds != "rejection"])


@pytest.mark.slow
def test_lognormal_service_against_ciw():
    records = ciw_records(4.5, ciw.dists.Lognormal(-0.32, 0.8), 6)
    queue = jq.MGC(arrival_rate=4.5, service=jq.LogNormal(mean=1.0, sigma=0.8), servers=6)
    waits = np.array([x.waiting_time for x in records])
    assert_mean_matches(queue.waiting_time().mean, waits)
    assert_mean_matches(queue.service_level(0.5), waits <= 0.5)


@pytest.mark.slow
def test_a_simulation_agrees_with_the_exact_response_time_within_its_standard_errors():
    response = jq.MGC(arrival_rate=4.0, service=TWO_PHASES, servers=5).response_time()
    drawn = response.simulated(jax.random.key(0), 50_000)
    t = np.array([0.5, 3.0, 12.0])
    assert abs(drawn.mean - response.mean) < 4 * drawn.stderr["mean"] < 0.1 * response.mean
    assert (np.abs(drawn.sf(t) - response.sf(t)) < 4 * drawn.error_estimate(t)).all()
    assert pickle.loads(pickle.dumps(drawn)).stderr["mean"] == drawn.stderr["mean"]


SERVICES = [
    pytest.param(lambda x: jq.Exponential(mean=x), marks=pytest.mark.slow),
    pytest.param(lambda x: jq.Deterministic(mean=x), marks=pytest.mark.exhaustive),
    pytest.param(
        lambda x: jq.HyperExponential(weights=[0.9, 0.1], means=x * np.array([0.5, 5.5]) ** x),
        marks=pytest.mark.exhaustive,
    ),
    pytest.param(lambda x: jq.LogNormal(mean=x, sigma=0.8 * x), marks=pytest.mark.slow),
]


@pytest.mark.parametrize("service", SERVICES)
def test_gradients_agree_with_differences(service):
    def quantile(step):
        queue = jq.MGC(arrival_rate=4.5 + step, service=service(1 + step / 3), servers=6)
        return queue.waiting_time().quantile(0.9)

    assert_allclose(jax.grad(quantile)(0.0), central_difference(quantile, 1e-4), rtol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*the wait is approximate")
@pytest.mark.parametrize("service", [x.values[0] for x in SERVICES])
@pytest.mark.parametrize("name", ["waiting_time", "response_time"])
def test_the_functions_of_a_time_agree_with_each_other(service, name):
    time = getattr(jq.MGC(arrival_rate=4.5, service=service(1.0), servers=6), name)()
    # With constant service, the response time's tail jumps at 1, so the grid closes in on that.
    t = np.union1d(np.linspace(0, 1, 601) ** 3 * 200, [1 - 1e-9, 1 + 1e-9])
    sf = np.asarray(time.sf(t))
    assert_allclose(integrate.trapezoid(sf, t), time.mean, rtol=2e-3)
    assert_allclose(integrate.trapezoid(2 * t * sf, t), time.moment(2), rtol=2e-3)
    assert_allclose(1 - integrate.trapezoid(np.exp(-t) * sf, t), time.lst(1.0), rtol=2e-3)
    assert_allclose(time.sf(time.quantile(0.95)), 0.05, rtol=1e-8)
    assert_allclose(time.pdf(1.3), -central_difference(lambda h: time.sf(1.3 + h)), rtol=1e-6)
    draws = np.asarray(time.sample(jax.random.key(0), 1000))
    assert abs(draws.mean() - time.mean) < 4 * draws.std() / 1000**0.5


@pytest.mark.exhaustive
def test_a_power_tail_makes_the_mean_infinite_only_with_little_to_spare():
    """With a shape of 1.7, one long service overloads the first queue. The second needs five."""
    service = jq.Lomax(mean=1.0, shape=1.7)
    wait = jq.MGC(arrival_rate=np.array([5.5, 1.5]), service=service, servers=6).waiting_time()
    with pytest.warns(RuntimeWarning, match="approximate"):
        assert np.isfinite(wait.mean).tolist() == [False, True]


@pytest.mark.exhaustive
def test_a_moment_that_barely_exists_warns():
    """Pollaczek and Khinchine's formula puts this third moment a quarter above the stand-in's."""
    wait = jq.MGC(arrival_rate=0.6, service=jq.Lomax(mean=1.0, shape=4.5), servers=1).waiting_time()
    with pytest.warns(RuntimeWarning, match=r"a moment may be off by [3-9]\d%"):
        wait.moment(3)
