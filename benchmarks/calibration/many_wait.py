"""Trials for the solvers of the wait in M/G/c.

No true value comes from jaxq: the Markov chains, the quadrature and the simulation are those of
tests/reference/waits.py. The mean service time is 1 throughout.
"""

import sys
from pathlib import Path

import numpy as np

import jaxq as jq
from calibration.trials import log_uniform, trials
from jaxq.solvers import auto

sys.path.insert(0, str(Path(__file__).parents[2] / "tests/reference"))
import waits

CHAIN_ERROR = 1e-10
"""The relative error of a truth from a sparse linear system and a matrix exponential."""
LEVELS = np.array([1, 0.2, 0.05, 0.01, 0.002])
"""The times of a simulated queue are where its tail is about these shares of P(W > 0)."""
JOBS, RUNS = 2_000_000, 20
"""The customers in each run of a simulation, and the runs."""


def draw_pool(random, most):
    """The servers, a load at which from about 1% to 80% wait, and times that span the wait."""
    servers = int(log_uniform(random, 1, most + 1, 1)[0])
    load = servers * np.exp(-random.uniform(0.2, 2) / servers**0.5)
    return servers, load, np.append(0, log_uniform(random, 0.05, 8, 3)) / (servers - load)


def along_route(label, queue, t, truth, own_error):
    """A trial of the tail for each solver on the route of this queue's wait."""
    wait = queue.waiting_time()
    route = auto.route(wait, "solve", 1)
    for stage, solver in enumerate(route, 1):
        name = f"{solver.name.name} {stage}" if route[1:] else solver.name.name
        yield from trials(f"{name}, {label}", solver, wait, t, {"sf": (truth, own_error)})


def impatient(random):
    servers, load, t = draw_pool(random, 2000)
    load *= random.uniform(1, 1.3)
    name = random.choice(["Exponential", "Deterministic", "Lomax"])
    spec = {"mean": log_uniform(random, 0.05, 5, 1)[0]} | (
        {"shape": 3.0} if name == "Lomax" else {}
    )
    truth = np.array(waits.impatient(load, 1.0, servers, {"law": name} | spec, t)["sf"])
    patience = getattr(jq, name)(**spec)
    service = jq.Exponential(mean=1.0)
    queue = jq.MGC(arrival_rate=load, service=service, servers=servers, patience=patience)
    yield from along_route("patience", queue, t, truth, CHAIN_ERROR * truth)


def constant(random):
    servers, load, t = draw_pool(random, 150)
    truth = np.array(waits.constant(load, 1.0, servers, t / 2, most=2000)["sf"])
    queue = jq.MGC(arrival_rate=load, service=jq.Deterministic(mean=1.0), servers=servers)
    # The dense linear system leaves an absolute error in its probabilities.
    yield from along_route("M/D/c", queue, t / 2, truth, 1e-12 + CHAIN_ERROR * truth)


def nearly_constant(random):
    """This is the hardest service for a stand-in, and Franx's formula gives its truth."""
    servers, load, t = draw_pool(random, 150)
    truth = np.array(waits.constant(load, 1.0, servers, t / 3, most=2000)["sf"])
    service = jq.Uniform(low=1 - 1e-6, high=1 + 1e-6)
    queue = jq.MGC(arrival_rate=load, service=service, servers=servers)
    yield from along_route("nearly constant", queue, t / 3, truth, 1e-12 + 1e-4 * truth)


def phases(random, count, most):
    servers, load, t = draw_pool(random, most)
    weights = random.dirichlet(np.ones(count))
    means = log_uniform(random, 1, 30, count)
    spec = {"weights": weights, "means": means / (weights @ means)}
    found = waits.chain(load, {"law": "HyperExponential"} | spec, servers, waits.FAR_ROOM, [1], t)
    truth = np.array(found["sf"])
    queue = jq.MGC(arrival_rate=load, service=jq.HyperExponential(**spec), servers=servers)
    yield from along_route(f"{count} phases", queue, t, truth, CHAIN_ERROR * truth)


def draw_service(random):
    """A service time with a squared cv of up to 9."""
    measured = random.lognormal(0, random.uniform(0.3, 1.2), 50)
    half_width = random.uniform(0.1, 1)
    choices = [
        {"law": "LogNormal", "mean": 1.0, "sigma": random.uniform(0.1, 1.5)},
        {"law": "Gamma", "mean": 1.0, "shape": log_uniform(random, 0.12, 20, 1)[0]},
        {"law": "Lomax", "mean": 1.0, "shape": random.uniform(2.5, 6)},
        {"law": "Uniform", "low": 1 - half_width, "high": 1 + half_width},
        {"law": "Empirical", "values": measured / measured.mean()},
    ]
    return choices[random.integers(len(choices))]


def general(random):
    """The truth is a simulation, which is taken to be right to three standard errors."""
    servers, load, _ = draw_pool(random, 500)
    spec = draw_service(random)
    shares = []
    t = None
    for _ in range(RUNS + 1):
        gaps = random.exponential(1 / load, JOBS)
        found = waits.first_come_first_served(gaps, waits.draws(spec, random, JOBS), servers)
        found = found[JOBS // 100 :]
        if t is None:
            t = np.append(0, np.quantile(found[found > 0], 1 - LEVELS[1:]))
        else:
            shares.append([(found > x).mean() for x in t])
    service = getattr(jq, spec.pop("law"))(**spec)
    queue = jq.MGC(arrival_rate=load, service=service, servers=servers)
    stderr = np.std(shares, 0, ddof=1) / RUNS**0.5
    yield from along_route("simulated", queue, t, np.mean(shares, 0), 3 * stderr)


QUEUES = {
    impatient: 12,
    constant: 16,
    lambda random: phases(random, 2, 40): 12,
    lambda random: phases(random, 3, 10): 8,
    general: 60,
    nearly_constant: 60,
}
"""How many queues of each family are drawn."""


def draw_trials(random, size):
    for (family, count), own in zip(QUEUES.items(), random.spawn(len(QUEUES))):
        for _ in range(max(round(count * size), 1)):
            yield from family(own)
