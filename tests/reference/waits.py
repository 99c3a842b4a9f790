"""Reference values for waits: Markov chains, Franx's formula, quadrature and simulation."""

import heapq
import itertools
import math

import mpmath
import numba
import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply, spsolve

FAR_ROOM = 2500
"""The capacity that stands for unlimited room in a Markov chain."""


def phases(spec):
    """The initial vector and the generator of a service time."""
    if spec["law"] == "PhaseType":
        return np.array(spec["initial"], float), np.array(spec["generator"], float)
    if spec["law"] == "HyperExponential":
        return np.array(spec["weights"]) / sum(spec["weights"]), -np.diag(
            1 / np.array(spec["means"])
        )
    k = int(spec.get("shape", 1))
    return np.eye(k)[0], k / spec["mean"] * (np.eye(k, k=1) - np.eye(k))


def generator(size, moves):
    rows, columns, rates = zip(*moves)
    return sparse.csr_matrix((rates, (rows, columns)), (size, size))


def chain(rate, service, servers, capacity, sizes, t):
    """The Markov chain of the number present, and of the servers in each phase.

    `sizes` are P(batch = 1, 2, ...).
    """
    initial, inner = phases(service)
    exits, unit = -inner.sum(1), np.eye(len(initial), dtype=int)
    by_busy = [[] for _ in range(servers + 1)]
    for counts in itertools.product(range(servers + 1), repeat=len(initial)):
        if sum(counts) <= servers:
            by_busy[sum(counts)].append(counts)
    states = [(n, m) for n in range(capacity + 1) for m in by_busy[min(n, servers)]]
    index = {x: i for i, x in enumerate(states)}

    def at(n, m):
        return index[n, tuple(m)]

    def entered(n, m, to):
        """The states after an arrival, with their chances. A batch needs a single server."""
        return (
            [(at(to, m), 1.0)]
            if n >= servers
            else [(at(to, m + e), p) for e, p in zip(unit, initial)]
        )

    serving, coming, ahead = [], [], np.zeros(len(states))
    for i, (n, m) in enumerate(states):
        for a in np.flatnonzero(m):
            serving += [(i, at(n, m - unit[a] + e), m[a] * r) for e, r in zip(unit, inner[a])]
            after = (
                entered(0, m - unit[a], n - 1) if n > servers else [(at(n - 1, m - unit[a]), 1.0)]
            )
            serving += [(i, j, m[a] * exits[a] * p) for j, p in after]
        if n < capacity:
            coming += [(i, i, -rate)] + [
                (i, j, rate * f * p)
                for x, f in enumerate(sizes, 1)
                for j, p in entered(n, m, min(n + x, capacity))
            ]
    serving = generator(len(states), serving)
    balance = (serving + generator(len(states), coming)).T.tocsc()
    shares = np.append(1, spsolve(balance[1:, 1:], -balance[1:, 0].toarray().ravel()))
    shares /= shares.sum()
    # `ahead` is the state that the customers in front of an admitted one make up.
    for share, (n, m) in zip(shares, states):
        for place in range(min(len(sizes), capacity - n)):
            for j, p in entered(n, m, n + place) if place else [(at(n, m), 1.0)]:
                ahead[j] += share * sum(sizes[place:]) * p
    numbers = np.array([n for n, _ in states])
    waits, start = numbers >= servers, ahead / ahead.sum()
    draining = serving[waits][:, waits].T.tocsc()
    return {
        "wait_probability": start[waits].sum(),
        "mean_number": shares @ numbers,
        "mean": -spsolve(draining, start[waits]).sum(),
        "sf": [expm_multiply(draining * x, start[waits]).sum() for x in t],
    }


def constant(rate, mean, servers, t, most=900):
    """Franx, "A simple solution for the M/D/c waiting time distribution" (2001)."""
    n = np.arange(most)
    moves = stats.poisson.pmf(n - np.maximum(n - servers, 0)[:, None], rate * mean)
    balance = moves.T - np.eye(most)
    balance[0] = 1
    shares = np.linalg.solve(balance, np.eye(most)[0])
    beyond = np.cumsum(shares[::-1])[::-1]

    def sf(x):
        k = int(x // mean) + 1
        j = np.arange(k * servers)
        return stats.poisson.sf(j[-1], rate * (k * mean - x)) + beyond[
            k * servers - j + servers
        ] @ stats.poisson.pmf(j, rate * (k * mean - x))

    return {
        "wait_probability": beyond[servers],
        "mean_number": shares @ n,
        "mean": shares @ np.maximum(n - servers, 0) / rate,
        "sf": [sf(x) for x in t],
    }


def impatient(rate, mean, servers, patience, t):
    """Zeltyn and Mandelbaum, "Call centers with impatient customers" (2005)."""
    mp, p = mpmath, patience.get("mean")
    stays, limited = {
        "Exponential": (lambda x: mp.exp(-x / p), lambda x: -p * mp.expm1(-x / p)),
        "Deterministic": (lambda x: int(x < p), lambda x: min(x, p)),
        "Lomax": (lambda x: (1 + x / (2 * p)) ** -3, lambda x: p * (1 - (1 + x / (2 * p)) ** -2)),
    }[patience["law"]]
    with mp.workdps(30):
        cuts = sorted({p, *np.geomspace(1e-3, 200, 60) * mean})
        load = mp.mpf(rate) * mean

        def beyond(f, x):
            def integrand(v):
                return f(v) * mp.exp(rate * limited(v) - servers * v / mean)

            return rate * mp.quad(integrand, [x, *(v for v in cuts if v > x)])

        def one(v):
            return 1

        total = sum(
            load ** (k - servers + 1) * mp.factorial(servers - 1) / mp.factorial(k)
            for k in range(servers)
        ) + beyond(one, 0)
        started = [
            float(1 - (beyond(one, 0) - beyond(stays, 0) + beyond(stays, x)) / total) for x in t
        ]
        return {
            "service_level": started,
            "wait_probability": float(beyond(one, 0) / total),
            "abandon_probability": float(beyond(lambda v: 1 - stays(v), 0) / total),
            "mean": float(beyond(limited, 0) / total),
            "sf": [float(stays(x) * beyond(one, x) / total) for x in t],
        }


def draws(spec, random, n):
    mean, shape = spec.get("mean"), spec.get("shape")
    return {
        "LogNormal": lambda: mean * random.lognormal(-(spec["sigma"] ** 2) / 2, spec["sigma"], n),
        "Gamma": lambda: random.gamma(shape, mean / shape, n),
        "Weibull": lambda: mean / math.gamma(1 + 1 / shape) * random.weibull(shape, n),
        "Lomax": lambda: mean * (shape - 1) * random.pareto(shape, n),
        "Uniform": lambda: random.uniform(spec["low"], spec["high"], n),
        "Shifted": lambda: spec["delay"] + draws(spec["base"], random, n),
        "Empirical": lambda: random.choice(spec["values"], n),
    }[spec["law"]]()


@numba.njit
def first_come_first_served(gaps, lengths, servers):
    free, waits, now = [0.0] * servers, np.empty(len(gaps)), 0.0
    for i in range(len(gaps)):
        now += gaps[i]
        waits[i] = max(free[0] - now, 0)
        heapq.heapreplace(free, now + waits[i] + lengths[i])
    return waits


def simulated(rate, service, servers, random, jobs=2_000_000, runs=25):
    """P(W > 0), the mean, and the 95% and 99% quantiles, with their standard errors."""
    found = []
    for _ in range(runs):
        waits = first_come_first_served(
            random.exponential(1 / rate, jobs), draws(service, random, jobs), servers
        )[jobs // 100 :]
        found.append([(waits > 0).mean(), waits.mean(), *np.quantile(waits, [0.95, 0.99])])
    return {
        "simulated": np.mean(found, 0).tolist(),
        "stderr": (np.std(found, 0, ddof=1) / runs**0.5).tolist(),
    }


def waiting_case(case):
    """The values of one line. A simulated line has none that a second run would repeat."""
    rate, service, servers = case["arrival_rate"], case["service"], case.get("servers", 1)
    if case["kind"] == "general":
        return {}
    if case["kind"] == "constant":
        return constant(rate, service["mean"], servers, case["t"])
    if case["kind"] == "patience":
        return impatient(rate, service["mean"], servers, case["patience"], case["t"])
    sizes = case["batch"]["probs"] if case.get("batch") else [1]
    return chain(rate, service, servers, case.get("capacity") or FAR_ROOM, sizes, case["t"])
