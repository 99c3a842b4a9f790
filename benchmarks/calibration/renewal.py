"""Random M/G/∞ queues for the solvers of the renewal equation.

Three kinds of service have a truth that owes nothing to jaxq: `Riccati` service has a closed form,
constant service a finite series that mpmath sums, and exponential service a Markov chain. For the
other kinds the truth is the adaptive solver at a tolerance of 1e-12, which those three hold to
account. It shares no quadrature, contour or filter with the fixed-node solvers.
"""

import functools

import jax
import mpmath
import numpy as np
from scipy import linalg

import jaxq as jq
from calibration.trials import Trial, log_uniform, run, trials
from jaxq.engine import over_batch
from jaxq.solvers.kernels import DERIVATIVE_MARGIN
from jaxq.solvers.renewal.adaptive import AdaptiveRenewal
from jaxq.solvers.renewal.coarse import CoarseRenewal
from jaxq.solvers.renewal.constant_service import ConstantService
from jaxq.solvers.renewal.fixed_node import FixedNodeRenewal
from jaxq.solvers.renewal.heavy_traffic import HeavyTraffic
from jaxq.solvers.renewal.time_table import TimeTable

QUEUES = 1024
"""The number of queues of each kind of service, at a size of 1."""
FUNCTIONS = "sf", "cdf", "pdf", "stop_loss"
FIXED = FixedNodeRenewal()
COARSE = CoarseRenewal().with_tolerance(None, 1e-4)
TRUTH = AdaptiveRenewal(least_level=4).with_tolerance(1e-12, 0)


def hidden_step(draw):
    """A rare, nearly constant service, which may hide between the nodes of a smooth one."""
    parts = [jq.Exponential(mean=1.0), jq.LogNormal(mean=draw(0.05, 20), sigma=draw(0.01, 0.3))]
    share = draw(1e-7, 1)
    return jq.Mixture(components=parts, weights=np.stack([np.ones_like(share), share], -1))


SMOOTH = {
    "gamma": lambda draw: jq.Gamma(mean=1.0, shape=draw(0.1, 100)),
    "lognormal": lambda draw: jq.LogNormal(mean=1.0, sigma=draw(0.05, 2.5)),
    "weibull": lambda draw: jq.Weibull(mean=1.0, shape=draw(0.3, 10)),
    "lomax": lambda draw: jq.Lomax(mean=1.0, shape=1 + draw(0.05, 30)),
    "hidden step": hidden_step,
}
KINKED = {
    "uniform": lambda draw: jq.Uniform(low=draw(0.01, 0.99), high=1.0),
    "pareto": lambda draw: jq.Pareto(mean=1.0, shape=1 + draw(0.1, 10)),
    "measured": lambda draw: jq.Empirical(values=np.stack([draw(0.1, 3) for _ in range(5)], -1)),
}


def by_adaptive_solver(dist, t):
    """That solver estimates only its tail's error, so the others are generous multiples of it."""
    found = run(TRUTH, dist, t, FUNCTIONS)
    sf, error, *_ = found["sf"]
    own = {"sf": error, "cdf": error, "pdf": 1e3 * error / t}
    own["stop_loss"] = 10 * error * t + 1e-10 * found["stop_loss"][0]
    return {name: (found[name][0], own[name]) for name in FUNCTIONS}


def coarse_part(truths):
    """The coarse solver is not used for the stop-loss function."""
    return {name: x for name, x in truths.items() if name != "stop_loss"}


def random_queues(draw, make, cycle=False):
    """Loads from 0.001 to 50, and times from 0.001 to 1,000 mean services, or to 10 mean
    periods."""
    service = make(draw)
    queue = jq.MGInf(arrival_rate=draw(1e-3, 50) / np.asarray(service.mean), service=service)
    dist = queue.busy_cycle() if cycle else queue.busy_period()
    t = draw(1e-3, 1e3) * np.asarray(service.mean)
    t[::4] = (draw(0.01, 10) * np.asarray(dist.mean))[::4]
    return dist, t


def riccati(draw):
    """Queues whose busy period is 0 or else exponential, with times at up to 300 of its means."""
    load = draw(1e-2, 60)
    speed = load * draw(0.02, 1)
    # Inside a mixture the service is not recognised, so no solver can use its formula.
    parts = [jq.Riccati(arrival_rate=load, mean=1.0, beta=speed - load)]
    queue = jq.MGInf(arrival_rate=load, service=jq.Mixture(components=parts, weights=[1.0]))
    weight = -np.expm1(-load) * speed / load
    decay = speed * np.exp(-load)
    x = draw(1e-3, 300)
    sf = weight * np.exp(-x)
    exact = {"sf": sf, "cdf": 1 - sf, "pdf": decay * sf, "stop_loss": sf / decay}
    return queue.busy_period(), x / decay, {k: (y, 1e-13 * y) for k, y in exact.items()}


def constant_tail(load, t):
    """The tail for a service time of 1, from the finite alternating series at 150 digits."""
    with mpmath.workdps(150):
        load = mpmath.mpf(load)
        cdf = mpmath.mpf(0)
        for k in range(int(t)):
            y = load * (mpmath.mpf(t) - k - 1)
            power = y**k / mpmath.factorial(k) * mpmath.exp(-(k + 1) * load)
            cdf += (-1) ** k * power * (1 + y / (k + 1))
        return float(1 - cdf)


def exponential_tails(load, t, states=80):
    """The tail for a mean service time of 1, from the chain of the number present."""
    present = np.arange(1.0, states + 1)
    generator = load * np.eye(states, k=1) + np.diag(present[1:], -1) - np.diag(load + present)
    return np.array([linalg.expm(generator * x)[0].sum() for x in t])


def with_a_truth_of_their_own(random, count):
    draw = functools.partial(log_uniform, random, count=count)
    dist, t, truths = riccati(draw)
    yield from trials("`FIXED_NODE`", FIXED, dist, t, truths)
    yield from trials("`COARSE_FIXED_NODE`", COARSE, dist, t, coarse_part(truths))
    yield from trials("`HEAVY_TRAFFIC`", HeavyTraffic(), dist, t, {"sf": truths["sf"]})
    yield from trials("`ADAPTIVE`", AdaptiveRenewal(), dist, t, {"sf": truths["sf"]})

    load = draw(1e-2, 30)
    t = draw(0.5, 30)
    sf = np.array([constant_tail(*x) for x in zip(load, t)])
    dist = jq.MGInf(arrival_rate=load, service=jq.Deterministic(mean=1.0)).busy_period()
    truths = {"sf": (np.where(sf > 1e-100, sf, np.nan), 2e-16 * sf)}
    yield from trials("`CLOSED_FORM`, constant service", ConstantService(), dist, t, truths)
    yield from trials("`ADAPTIVE`, with kinks", AdaptiveRenewal(), dist, t, truths)

    load = draw(0.05, 8)[: count // 128 + 1, None]
    t = draw(1e-3, 30)[:300] * np.exp(load / 2)
    sf = np.array([exponential_tails(x, times) for x, times in zip(load[:, 0], t)])
    dist = jq.MGInf(arrival_rate=load, service=jq.Exponential(mean=1.0)).busy_period()
    yield from trials("`TIME_TABLE`", TimeTable(FIXED), dist, t, {"sf": (sf, 1e-11 * sf)})


def parameter_tables(random, count):
    """A table is not a solver of one queue, so this takes the values that a plain call reads."""
    for t in 0.5, 5.0, 40.0:
        load = log_uniform(random, 0.05, 8, max(2 * count, 2048))
        found = jq.MGInf(arrival_rate=load, service=jq.Exponential(mean=1.0)).busy_period().solve(t)
        chosen = np.flatnonzero(found.method == jq.Method.PARAMETER_TABLE)[: count // 4]
        sf = np.array([exponential_tails(x, [t])[0] for x in load[chosen]])
        error = np.maximum(np.abs(found.sf[chosen] - sf) - 1e-12 * sf, 0)
        yield Trial("`PARAMETER_TABLE`", "sf", error, found.error[chosen], 1e-8 * sf, sf > 0)


def derivatives(random, count):
    """x times the coarse tail's derivative in x, which is held to a multiple of the tail's
    estimate."""
    draw = functools.partial(log_uniform, random, count=count)
    arguments = draw(0.01, 20), draw(0.1, 2.5), draw(0.01, 100)

    def tail(dist, t, solver):
        answer = solver.solve(dist._problem(), t)
        return answer.values.sf, answer.errors.sf

    def total(solver, load, sigma, t):
        queue = jq.MGInf(arrival_rate=load, service=jq.LogNormal(mean=1.0, sigma=sigma))
        sf, error = over_batch(tail, queue.busy_period(), solver, wide=True, fewest_points=1, t=t)
        return sf.sum(), error

    gradient = jax.grad(total, (1, 2, 3), has_aux=True)
    found, error = gradient(COARSE, *arguments)
    truth, own_error = gradient(FIXED, *arguments)
    estimate = DERIVATIVE_MARGIN * np.asarray(error)
    allowed = np.full(count, COARSE.tolerance.atol)
    for x, value, wanted in zip(arguments, found, truth):
        distance = np.where(own_error < 1e-8, x * np.abs(value - wanted), np.nan)
        label = "`COARSE_FIXED_NODE`, derivatives"
        yield Trial(label, "sf", distance, estimate, allowed, estimate <= allowed)


def draw_trials(random, size):
    count = round(QUEUES * size)
    yield from with_a_truth_of_their_own(random, count)
    for name, make in (SMOOTH | KINKED).items():
        draw = functools.partial(log_uniform, random, count=count // (1 if name in SMOOTH else 2))
        detail = "" if name in SMOOTH else ", with kinks"
        dist, t = random_queues(draw, make)
        truths = by_adaptive_solver(dist, t)
        yield from trials(f"`FIXED_NODE`{detail}", FIXED, dist, t, truths)
        if name in SMOOTH:
            yield from trials("`COARSE_FIXED_NODE`", COARSE, dist, t, coarse_part(truths))
        if name in ("lognormal", "uniform"):
            tails = {"sf": truths["sf"]}
            yield from trials(f"`ADAPTIVE`{detail}", AdaptiveRenewal(), dist, t, tails)
        if name in ("lognormal", "lomax"):
            yield from trials("`HEAVY_TRAFFIC`", HeavyTraffic(), dist, t, {"sf": truths["sf"]})
    dist, t = random_queues(
        functools.partial(log_uniform, random, count=count), SMOOTH["lognormal"], cycle=True
    )
    truths = by_adaptive_solver(dist, t)
    yield from trials("`FIXED_NODE`, cycle", FIXED, dist, t, truths)
    yield from trials("`COARSE_FIXED_NODE`, cycle", COARSE, dist, t, coarse_part(truths))
    yield from parameter_tables(random, count)
    yield from derivatives(random, count)
