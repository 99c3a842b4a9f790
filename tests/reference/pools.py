"""Varying arrivals, overflow periods and batches in M/G/∞, computed independently of jaxq.

Markov chains give the values for overflow periods and batches, which have exponential service. For
varying arrivals the trapezoid rule with Richardson extrapolation gives them, and a chain checks it
wherever the service is exponential. All of it is in float64. Each function named `..._case` takes
one line of a reference file, and returns the values that belong on it.
"""

import itertools
import math

import numpy as np
from scipy import integrate, linalg, stats

QUARTER = 0.25
"""Every start, length, step of a rate and kink of a service time is a multiple of this."""


def rate_at(spec, t):
    """The arrival rate of a `StepRate` or a `HarmonicRate`."""
    if spec["law"] == "StepRate":
        rates = np.array(spec["rates"])
        return rates[np.floor(np.asarray(t) / spec["period"] * len(rates)).astype(int) % len(rates)]
    harmonics = np.arange(1, len(spec["cosines"]) + 1)
    angles = 2 * np.pi * np.multiply.outer(t, harmonics) / spec["period"]
    return spec["level"] * np.exp(np.cos(angles) @ spec["cosines"] + np.sin(angles) @ spec["sines"])


def service_tail(spec, t):
    """P(S > t) for a uniform, lognormal, gamma or exponential service time."""
    if spec["law"] == "Uniform":
        return stats.uniform.sf(t, spec["low"], spec["high"] - spec["low"])
    if spec["law"] == "LogNormal":
        median = spec["mean"] * math.exp(-(spec["sigma"] ** 2) / 2)
        return stats.lognorm.sf(t, spec["sigma"], scale=median)
    shape = spec.get("shape", 1)
    return stats.gamma.sf(t, shape, scale=spec["mean"] / shape)


def offered_load(arrivals, service, t):
    """∫ λ(t - x)·P(S > x) dx up to x = 1500, on Gauss panels that end at every jump and kink."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    near_zero = QUARTER * 0.5 ** np.arange(12, 0, -1)
    edges = np.concatenate([[0], near_zero, np.arange(QUARTER, 1500, QUARTER)])
    half_widths = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + half_widths * (1 + nodes)
    return float(
        (half_widths * weights * rate_at(arrivals, t - x) * service_tail(service, x)).sum()
    )


def trapezoid_tail(arrivals, service, start, length, step):
    """The tail H of the busy period that begins at `start`, on a grid of lengths from 0.

    Let F(s, t) be the probability that a customer who came at s is present at t, and that no later
    one is. The newest customer present either opened the period or came while it was on, so

        H(t) = F(start, t) + ∫ H(s)·λ(s)·F(s, t) ds.
    """
    grid = step * np.arange(round(length / step) + 1)
    # The rate may jump at a time of the grid, so each cell uses the limits from its own side.
    before, after = (rate_at(arrivals, start + grid + side * 1e-11) for side in (-1, 1))
    sf = service_tail(service, grid)
    tail = np.ones(len(grid))
    for n in range(1, len(grid)):
        present = sf[n::-1]
        cell_loads = step / 2 * (after[:n] * present[:-1] + before[1 : n + 1] * present[1:])
        # newest[i] is F from the i-th time of the grid to the n-th.
        newest = present * np.exp(-np.append(np.cumsum(cell_loads[::-1])[::-1], 0))
        known = after[:n] @ (tail[:n] * newest[:n]) + before[1:n] @ (tail[1:n] * newest[1:n])
        tail[n] = (newest[0] + step / 2 * known) / (1 - step / 2 * before[n] * newest[n])
    return tail


def extrapolated_tail(arrivals, service, start, lengths):
    """The tail at `lengths`, from four grids and two rounds of Richardson extrapolation."""
    rows = []
    for steps in (64, 128, 256, 512):
        tail = trapezoid_tail(arrivals, service, start, max(lengths), 1 / steps)
        rows.append(tail[np.rint(np.array(lengths) * steps).astype(int)])
    for factor in (4, 16):
        rows = [
            (factor * fine - coarse) / (factor - 1) for coarse, fine in itertools.pairwise(rows)
        ]
    coarse, fine = rows
    assert np.abs(fine - coarse).max() < 1e-8, "the extrapolation has not converged"
    return fine


def chain_tail(arrivals, mean, start, lengths):
    """The tail at `lengths` for exponential service, from the chain of 1 to 79 customers."""
    present = np.arange(1, 80)

    def forward_equation(t, chances, low):
        # The clip keeps the rate on this quarter's side of a jump.
        up = rate_at(arrivals, start + np.clip(t, low + 1e-12, low + QUARTER - 1e-12)) * chances
        down = present / mean * chances
        return np.append(0, up[:-1]) + np.append(down[1:], 0) - up - down

    chances = np.eye(len(present))[0]
    tails = {}
    for low in np.arange(0, max(lengths), QUARTER):
        span = low, low + QUARTER
        solution = integrate.solve_ivp(
            forward_equation, span, chances, "DOP853", args=(low,), rtol=1e-12, atol=1e-16
        )
        chances = solution.y[:, -1]
        tails[low + QUARTER] = chances.sum()
    return np.array([tails[t] for t in lengths])


def absorption_time(generator, start, times):
    """The first three moments of a chain's time to absorption, and its tail at `times`."""
    moments = []
    by_state = np.ones(len(generator))
    for k in (1, 2, 3):
        by_state = k * np.linalg.solve(-generator, by_state)
        moments.append(float(start @ by_state))
    sf = [float((start @ linalg.expm(generator * t)).sum()) for t in times]
    return {"moments": moments, "sf": sf}


def varying_case(case):
    arrivals = case["arrivals"]
    service = case["service"]
    sf = extrapolated_tail(arrivals, service, case["start"], case["t"])
    if service["law"] == "Exponential":
        by_chain = chain_tail(arrivals, service["mean"], case["start"], case["t"])
        assert np.abs(sf - by_chain).max() < 1e-9, "the trapezoid rule and the chain disagree"
    loads = [offered_load(arrivals, service, t) for t in case["t"]]
    return {"sf": sf.tolist(), "offered_load": loads}


def overflow_case(case):
    rate = case["arrival_rate"]
    mean = case["service"]["mean"]
    servers = case["servers"]
    load = rate * mean
    # The chain is cut about 14 standard deviations above the servers, with more at a small load.
    present = np.arange(servers + 1, servers + 60 + 14 * round(math.sqrt(load)))
    up = rate * (present < present[-1])
    down = present / mean
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    found = absorption_time(generator, np.eye(len(present))[0], case["t"])
    starts = rate * stats.poisson.pmf(servers, load)
    exact_mean = stats.poisson.sf(servers, load) / starts
    assert abs(found["moments"][0] / exact_mean - 1) < 1e-9, "the chain misses the exact mean"
    return {"rate": float(starts), **found}


def _batch_pmf(batch, sizes):
    """P(X = size) for the sizes 1, 2, ..."""
    if batch["law"] == "FixedBatch":
        return 1.0 * (sizes == batch["size"])
    if batch["law"] == "GeometricBatch":
        return stats.geom.pmf(sizes, 1 / batch["mean"])
    return np.pad(batch["probs"], (0, len(sizes) - len(batch["probs"])))


def batches_case(case):
    # The loads in the file are small, so the chain can be cut at 159 customers.
    present = np.arange(160)
    pmf = _batch_pmf(case["batch"], present[1:])
    generator = np.triu(linalg.toeplitz(np.append(0, case["arrival_rate"] * pmf)))
    generator += np.diag(present[1:] / case["service"]["mean"], -1)
    generator -= np.diag(generator.sum(1))
    # The last balance equation gives way to the condition that the probabilities sum to 1.
    equations = np.vstack([generator.T[:-1], np.ones(len(present))])
    stationary = np.linalg.solve(equations, np.eye(len(present))[-1])
    above = present > case["servers"]
    overflow = stationary[above].sum()
    starts = stationary[~above] @ generator[np.ix_(~above, above)].sum(1)
    return {
        "overflow_probability": float(overflow),
        "expected_overflow": float(stationary @ (present - case["servers"]).clip(0)),
        "overflow_mean": float(overflow / starts),
        **absorption_time(generator[1:, 1:], pmf, case["t"]),
    }
