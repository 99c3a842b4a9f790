"""Trials of the solvers of the time-varying busy period, from a given start and from a random one.

There are two truths. Neither shares any code with jaxq, as both use only NumPy and SciPy.

- A grid. The Volterra equation is solved by a second-order rule on five uniform grids, and the
  results are extrapolated to a step of 0. Its own error is the gap between the last two values.
  This needs every kink, jump and start to lie on the grids, so those are whole numbers, and the
  unit of time is called a cell. The times are the middles of cells, where the tail does not bend.
- A Markov chain. With exponential service and a rate in steps, the number present is a
  birth-and-death chain, which matrix exponentials solve. It reaches the high loads and long times
  that the grid cannot, and gives the stop-loss function.

Time stepping is the last solver of its route, so its answer always stands. Here it is held to the
tolerance of the meshes, and "passed" means that its estimate claims that accuracy.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

import jaxq as jq
from calibration.trials import log_uniform, trials
from jaxq.solvers import auto

REFINEMENTS = 2, 4, 8, 16, 32
"""The steps in one cell, for each grid."""
TIMES = 6
"""The times that are asked of each queue. They share its mesh."""
ROUNDING = 1e-12
"""The relative error that each truth is granted for rounding."""
STATES = 100
"""The chain counts up to so many customers, where the load is at most 20."""


class Rates(NamedTuple):
    """A batch of arrival rates, and a function that gives the rate of element i at times t."""

    model: jq.Rate
    at: Callable


class Services(NamedTuple):
    """A batch of service times, and a function that gives the tail of element i at times t."""

    model: jq.Distribution
    sf: Callable
    power: np.ndarray | None = None
    """The cdf rises from 0 as this power of t, if that is not a whole number."""


def waves(random, peak, period):
    """Smooth rates of two harmonics, from nearly flat to a ratio of some hundreds."""
    cosines, sines = random.normal(size=(2, len(peak), 2)) * random.uniform(0, 1, (len(peak), 1))

    def shape(i, t):
        angles = 2 * np.pi * np.outer(t, [1, 2]) / period[i]
        return np.exp(np.cos(angles) @ cosines[i] + np.sin(angles) @ sines[i])

    level = peak / [shape(i, np.linspace(0, x, 64)).max() for i, x in enumerate(period)]
    model = jq.HarmonicRate(level=level, cosines=cosines, sines=sines, period=period)
    return Rates(model, lambda i, t: level[i] * shape(i, t))


def shifts(random, peak, period, count=4):
    """Rates in `count` steps. One step in five is closed."""
    rates = random.uniform(0.05, 1, (len(peak), count))
    rates *= (random.uniform(size=rates.shape) > 0.2) | (rates == rates.max(-1, keepdims=True))
    rates *= (peak / rates.max(-1))[:, None]
    model = jq.StepRate(rates=rates, period=period)
    return Rates(model, lambda i, t: rates[i, (t * count // period[i]).astype(int) % count])


def gamma(random, mean):
    shape = log_uniform(random, 0.3, 50, len(mean))
    model = jq.Gamma(mean=mean, shape=shape)
    return Services(model, lambda i, t: stats.gamma.sf(t * shape[i] / mean[i], shape[i]), shape)


def lognormal(random, mean):
    sigma = log_uniform(random, 0.1, 2, len(mean))
    median = mean * np.exp(-(sigma**2) / 2)
    model = jq.LogNormal(mean=mean, sigma=sigma)
    return Services(model, lambda i, t: stats.lognorm.sf(t / median[i], sigma[i]))


def pareto(random, mean):
    shape = 1 + log_uniform(random, 0.2, 5, len(mean))
    least = np.ceil(mean * (shape - 1) / shape)
    model = jq.Pareto(mean=least * shape / (shape - 1), shape=shape)
    return Services(model, lambda i, t: stats.pareto.sf(t / least[i], shape[i]))


def uniform(random, mean):
    low = np.floor(mean * random.uniform(size=len(mean)))
    high = np.ceil(2 * mean - low)
    model = jq.Uniform(low=low, high=high)
    return Services(model, lambda i, t: stats.uniform.sf(t, low[i], high[i] - low[i]))


def constant(_, mean):
    length = np.ceil(mean)
    return Services(jq.Deterministic(mean=length), lambda i, t: 1.0 * (t < length[i]))


def measured(random, mean):
    values = np.ceil(mean[:, None] * random.exponential(size=(len(mean), 20)))
    return Services(jq.Empirical(values=values), lambda i, t: (t[..., None] < values[i]).mean(-1))


def step_integrals(sf, step, count):
    """The integral of the service's tail over each of the first `count` steps of a grid."""
    # Gauss's rule in the cube root of the place also resolves a tail that is steep at 0.
    x, weights = np.polynomial.legendre.leggauss(16)
    x = (x + 1) / 2
    return step * sf(step * (np.arange(count)[:, None] + x**3)) @ (1.5 * x**2 * weights)


def tails_on_grid(rates, sf, step, starts, t):
    """The tail and the density by start and time. The starts are the grid's first nodes.

    `rates` is the arrival rate in the middle of each step. The newest customer present at node i
    came in step j with the chance empty[i, j + 1] - empty[i, j], where empty[i, j] is the chance
    that nobody who came after node j is present. The tail in that step is taken to be the mean of
    its two ends. The unknown is the tail less the first customer's own term, as that has no jumps.
    """
    count = len(rates)
    staying = linalg.toeplitz(np.append(0, step_integrals(sf, step, count)), np.zeros(count))
    staying *= rates
    empty = np.ones((count + 1, count + 1))
    empty[:, :-1] = np.exp(-staying[:, ::-1].cumsum(1))[:, ::-1]
    halves = -np.expm1(-staying) * empty[:, 1:] / 2

    lags = step * np.arange(count + 1)
    just_after, just_before = (
        linalg.toeplitz(sf(np.nextafter(lags, side)), np.zeros(starts)) * empty[:, :starts]
        for side in (np.inf, 0)
    )
    np.fill_diagonal(just_before, 0)
    matrix = np.eye(count + 1)
    matrix[:, :-1] -= halves
    matrix[:, 1:] -= halves
    known = halves @ (just_after[:-1] + just_before[1:])
    rest = linalg.solve_triangular(matrix, known, lower=True, check_finite=False)

    start = np.arange(starts)[:, None]
    node = start + np.rint(t / step).astype(int)
    fall = (rest + just_after)[node - 1, start] - (rest + just_before)[node + 1, start]
    return np.stack([(rest + just_after)[node, start], fall / (2 * step)])


def start_shares(rates, sf, step):
    """The share of all busy periods that start at each node of a period, by the trapezoidal rule.

    They start at the rate λ·exp(-m). The load m counts the arrivals of all earlier periods.
    """
    turns = 1
    while sf(np.array(turns * len(rates) * step)) > 1e-16:
        turns *= 2
    folded = step_integrals(sf, step, turns * len(rates)).reshape(turns, -1).sum(0)
    loads = linalg.circulant(rates) @ folded
    shares = np.exp(-np.append(loads[-1], loads)) * (np.append(0, rates) + np.append(rates, 0))
    return shares / shares.sum()


def grid_truth(rate, sf, power, period, start, t):
    """The tail and the density of one queue, and their errors. A `start` of None is random."""
    found = []
    for steps in REFINEMENTS:
        step = 1 / steps
        in_period = round(period * steps) if start is None else 0
        middles = step * (np.arange(in_period + round(t.max() * steps) + 1) + 0.5)
        rates = rate((start or 0) + middles)
        shares = start_shares(rates[:in_period], sf, step) if start is None else np.ones(1)
        found.append(shares @ tails_on_grid(rates, sf, step, len(shares), t))
    # Richardson's extrapolation. The error has even powers of the step, and more from a rough cdf.
    orders = [2, 4, 6, 8] + ([] if power is None else [2 + power, 3 + power])
    found = np.array(found)
    for order in sorted(orders)[: len(found) - 1]:
        last = found
        found = last[1:] + np.diff(last, axis=0) / (2**order - 1)
    # The whole gap between the last two values is counted, though the finer is far the better.
    gap = np.abs(last[1] - last[0])
    return found[0], gap + ROUNDING * np.abs(found[0, 0])


def chain_truth(rates, period, start, t):
    """The tail, the density and the stop-loss function, for exponential service of mean 1."""
    deaths = np.arange(1.0, STATES + 1)
    width = period / len(rates)

    def through(step, span):
        """The transition matrix over a span in this step, and the mean time on from each state."""
        births = np.append(np.full(STATES - 1, rates[step % len(rates)]), 0)
        # One more state, which is never left, adds up the time.
        generator = np.diag(np.append(-births - deaths, 0)) + np.diag(births, 1)
        generator += np.diag(np.append(deaths[1:], 0), -1)
        generator[:-1, -1] = 1
        found = linalg.expm(generator * span)
        return found[:-1, :-1], found[:-1, -1]

    whole = [through(step, width) for step in range(len(rates))]

    def between(low, high):
        moves = np.eye(STATES)
        time_on = np.zeros(STATES)
        for step in range(int(low // width), int(high // width) + 1):
            begin, end = max(low, step * width), min(high, (step + 1) * width)
            is_whole = low < begin and end < high
            matrix, more = whole[step % len(rates)] if is_whole else through(step, end - begin)
            time_on += moves @ more
            moves = moves @ matrix
        return moves, time_on

    found = []
    for end in start + t:
        state = between(start, end)[0][0]
        moves, time_on = between(end, end + period)
        left = np.linalg.solve(np.eye(STATES) - moves, time_on)
        found.append([state.sum(), state[0], state @ left, left[0]])
    *values, mean = np.transpose(found)
    # Rounding acts as a small rate of leaving, so its effect grows with the time.
    spans = np.array([t, t, t + mean])
    return np.array(values), np.abs(values) * ROUNDING * (1 + spans)


def label_of(solver, busy):
    panels = f", {solver.panels} panels" if solver.name == jq.Method.FIXED_MESH else ""
    return f"`{solver.name.name}`{panels}, {'random' if busy.start is None else 'given'} start"


SMALL_MESH = "sf", 0
LARGE_MESH = "sf", 1
STEPS = "sf", -1
DENSITY_MESH = "pdf", 0
AREA_MESHES = ("stop_loss", 0), ("stop_loss", 1)
"""Each of these names a solver, by a function and a position in the route of that function."""


def route_trials(busy, t, truths, solvers):
    """The trials of these solvers, for the functions whose errors they estimate."""
    for function, position in solvers:
        solver = auto.route(busy, function, TIMES)[position]
        names = ["stop_loss"] if function == "stop_loss" else ["sf", "pdf"]
        if solver.name == jq.Method.TIME_STEPPING:
            smooth = jq.MtGInf(arrivals=busy.arrivals, service=jq.Exponential(mean=1.0))
            mesh = auto.route(smooth.busy_period(busy.start), "sf", TIMES)[0]
            solver = dataclasses.replace(solver, tolerance=mesh.tolerance)
            names = ["sf"]
        elif function == "sf" and busy.start is None:
            names = ["sf"]  # The starts are refined for the density only if it is asked for.
        yield from trials(label_of(solver, busy), solver, busy, t, {x: truths[x] for x in names})


class Family(NamedTuple):
    """Queues that share their compiled programs. Lengths are in cells."""

    rates: Callable
    services: Callable
    count: int
    solvers: tuple = (SMALL_MESH, LARGE_MESH, STEPS)
    periods: tuple[int, ...] = (16, 24, 32, 48, 64, 128, 256)
    longest: int = 48
    """The last time is at most this."""
    is_random: bool = False


FAMILIES = (
    Family(waves, gamma, 96),
    Family(shifts, lognormal, 64),
    Family(shifts, uniform, 64, (SMALL_MESH, STEPS)),
    Family(waves, pareto, 64),
    Family(waves, constant, 64, (SMALL_MESH, STEPS)),
    Family(waves, measured, 16, (STEPS,)),
    Family(waves, pareto, 24, (STEPS,), periods=(4, 8, 16), longest=110),
    Family(waves, gamma, 16, (SMALL_MESH, LARGE_MESH), (8, 16, 24), 16, is_random=True),
    Family(shifts, uniform, 6, (SMALL_MESH, DENSITY_MESH, STEPS), (8, 16, 24), 12, is_random=True),
)
"""A random start costs a hundred given ones or more, so it gets few queues."""


def draw_on_grid(random, family, size):
    """A batch of busy periods, its times, and the truths there."""
    count = max(round(family.count * size), 1)
    period = random.choice(family.periods, count).astype(float)
    mean = log_uniform(random, 1, 6 if family.is_random else 30, count)
    services = family.services(random, mean)
    # The grids could not follow many more than three arrivals in a cell.
    rates = family.rates(random, np.minimum(log_uniform(random, 0.1, 30, count) / mean, 3), period)
    start = None if family.is_random else np.floor(period * random.uniform(size=count))
    last = family.longest * random.uniform(0.2, 1, count)
    t = np.floor(last * np.vstack([random.uniform(size=(TIMES - 1, count)), np.ones(count)])) + 0.5
    found = [
        grid_truth(
            lambda x, i=i: rates.at(i, x),
            lambda x, i=i: services.sf(i, x),
            None if services.power is None else services.power[i],
            period[i],
            None if start is None else start[i],
            t[:, i],
        )
        for i in range(count)
    ]
    values, errors = np.moveaxis(found, 0, -1)
    busy = jq.MtGInf(arrivals=rates.model, service=services.model).busy_period(start)
    return busy, t, dict(zip(["sf", "pdf"], zip(values, errors)))


def with_chain_truths(random, peak, period, last):
    """A batch of busy periods with exponential service, times up to `last`, and their truths."""
    rates = shifts(random, peak, period).model
    start = period * random.uniform(size=len(peak))
    t = last * log_uniform(random, 0.01, 1, (TIMES, len(peak)))
    found = [*map(chain_truth, np.asarray(rates.rates), period, start, t.T)]
    values, errors = np.moveaxis(found, 0, -1)
    busy = jq.MtGInf(arrivals=rates, service=jq.Exponential(mean=1.0)).busy_period(start)
    return busy, t, dict(zip(["sf", "pdf", "stop_loss"], zip(values, errors)))


def draw_slow_shifts(random, size):
    """Rates whose period is longer than a service, and times of up to thousands of services."""
    count = max(round(160 * size), 1)
    period = log_uniform(random, 3, 1000, count)
    # Half of the loads are so high that a busy period lasts through the jumps of the rate.
    peak = log_uniform(random, np.where(np.arange(count) % 2, 0.05, 8), 20, count)
    return with_chain_truths(random, peak, period, period * log_uniform(random, 0.1, 6, count))


def draw_fast_shifts(random, size):
    """Rates that jump more often in one service than time stepping follows, to try its far past."""
    count = max(round(16 * size), 1)
    period = log_uniform(random, 0.1, 2, count)
    return with_chain_truths(random, log_uniform(random, 0.5, 12, count), period, 60 * period)


def draw_trials(random, size):
    for family in FAMILIES:
        yield from route_trials(*draw_on_grid(random, family, size), family.solvers)
    solvers = SMALL_MESH, LARGE_MESH, STEPS, *AREA_MESHES
    yield from route_trials(*draw_slow_shifts(random, size), solvers)
    yield from route_trials(*draw_fast_shifts(random, size), [STEPS])
