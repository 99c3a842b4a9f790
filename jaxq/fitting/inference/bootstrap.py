"""The parametric bootstrap behind `Fit.goodness_of_fit`.

Data sets are simulated from the fit, and each is fitted in turn. The p-value says how the
Kolmogorov distance of the real data from their fit ranks among those of the simulated data.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from jaxq.engine import on_cpu
from jaxq.fitting import initial_values
from jaxq.fitting.coordinates import Kind
from jaxq.fitting.data import Sample
from jaxq.fitting.inference.decoding import Fitted, decode
from jaxq.fitting.inference.diagnostics import MOST_SIMULATED, TestResult, rank
from jaxq.fitting.likelihoods import Likelihood, Small
from jaxq.fitting.likelihoods.base import pick
from jaxq.fitting.random_level import RandomLevel, Stretches
from jaxq.fitting.search import Estimate, estimate
from jaxq.io.periods.merging import merge_jobs

_COMPARED = 512
"""The number of observed lengths at which the tails are compared, spread evenly by rank.

A fixed number bounds the cost, and lets every data set share a compiled program.
"""
_MOST_JOBS = 20_000_000
"""The most jobs that one simulated record may hold, which bounds the memory."""
_AT_ONCE = 20
"""On a CPU, this many replicates are refitted between updates of the progress bar."""


def _rounded(values: np.ndarray, resolution: float) -> np.ndarray:
    return np.round(values / resolution) * resolution if resolution else values


def _simulated_lengths(
    found: Estimate, fitted: Fitted, replicates: int, seed: int
) -> Iterator[Sample]:
    """Independent lengths, censored and rounded as the observed ones were."""
    (sample,) = found.likelihood.samples
    step = found.likelihood.settings.resolution
    size = min(len(sample.busy), MOST_SIMULATED)
    random = np.random.default_rng([seed, 1])
    # Swapping the flags gives the Kaplan-Meier tail of the censoring times, to draw limits from.
    limits, watched = Sample(sample.busy, ~sample.censored).survival()
    drawn = found.likelihood.draws(found.optimum.u, (replicates, size), seed)
    for busy, unfinished in zip(drawn.busy, drawn.censored):
        limit = np.append(limits, np.inf)[np.searchsorted(-watched, -random.random(size))]
        idle = None
        if sample.idle is not None:
            count = max(2, len(sample.idle) * size // len(sample.busy))
            idle = _rounded(random.exponential(1 / fitted.mean_rate, count), step)
        yield Sample(_rounded(np.minimum(busy, limit), step), unfinished | (busy > limit), idle)


def _simulated_records(
    found: Estimate, fitted: Fitted, replicates: int, seed: int
) -> Iterator[Sample]:
    """Simulate whole records of jobs, and merge them into busy periods with their start times.

    This is needed when the rate varies. Each record is about as long as the observed one, but is
    cut to about `MOST_SIMULATED` busy periods.
    """
    (sample,) = found.likelihood.samples
    settings = found.likelihood.settings
    assert isinstance(found.likelihood, Small)
    services = found.likelihood.service_sampler(found.optimum.u)
    random = np.random.default_rng([seed, 1])
    rates = fitted.in_bins
    period = settings.cycle.period if settings.cycle else 10 / fitted.mean_rate
    watched = np.diff(sample.watch(jobs=False)[2]).sum()
    span = watched * min(1, MOST_SIMULATED / len(sample.busy)) + period
    grid = np.linspace(0, period, len(rates) + 1)
    # The expected number of arrivals from the start of the period to each point of `grid`.
    expected = np.append(0, rates.cumsum()) * period / len(rates)
    if (count := int(span * fitted.mean_rate)) > _MOST_JOBS:
        raise ValueError(
            f"goodness_of_fit: each replicate would hold more than the limit of {_MOST_JOBS:,} jobs"
        )
    for index in range(replicates):
        # Draw a Poisson process of rate 1, and map it through the inverse of the cumulative rate:
        # first that of the random level, if there is one, and then that of the periodic rate.
        clock = random.exponential(1, count).cumsum()
        if fitted.rate_cv:
            sigma = np.sqrt(np.log1p(fitted.rate_cv**2))
            enough = int(3 * span / fitted.rate_memory) + 99  # far more changes than are expected
            changes = random.exponential(fitted.rate_memory, enough)
            turns, within = np.divmod(np.append(0, changes.cumsum()), period)
            steady = turns * expected[-1] + np.interp(within, grid, expected)
            levels = random.lognormal(-(sigma**2) / 2, sigma, len(changes))
            clock = np.interp(clock, np.append(0, np.cumsum(levels * np.diff(steady))), steady)
        turns, within = np.divmod(clock, expected[-1])
        starts = turns * period + np.interp(within, expected, grid)
        ends = starts + services(seed * replicates + index, count)
        step = settings.resolution
        begins, finishes = merge_jobs(_rounded(starts, step), _rounded(ends, step))
        # Drop the first periods, as a queue that has just started empty is not typical.
        kept = begins >= min(period, begins[-1] / 10)
        record = Sample.of("goodness_of_fit", (finishes - begins)[kept])
        record = record.placed("goodness_of_fit", begins[kept], np.zeros((0, 2)), None)
        yield record._replace(idle=record.waits(jobs=False))


def _refitted(
    found: Estimate, fitted: Fitted, samples: list[Sample]
) -> tuple[Likelihood, np.ndarray]:
    """Fit the simulated data sets. Returns their likelihood, and their estimates `u`.

    One Newton step from the original fit is enough if that is a smooth maximum of the likelihood.
    Otherwise a full search is run.
    """
    likelihood, optimum = found
    settings = likelihood.settings
    coordinates = likelihood.coordinates
    problem = pick(optimum.problems, 0)
    rate = None if coordinates.of_arrivals and not settings.cycle else fitted.rate
    arrivals: list[Any] = [initial_values.arrivals_of(x, rate, settings) for x in samples]
    if isinstance(problem.arrivals, RandomLevel):
        level = np.sqrt(np.log1p(fitted.rate_cv**2)), fitted.rate_memory, fitted.load
        stretches = (Stretches.of(x, Stretches.length_for(samples)) for x in samples)
        arrivals = [RandomLevel(base, own, *level) for base, own in zip(arrivals, stretches)]
    if (
        Kind.THRESHOLD in coordinates.kinds
        or settings.method == "moments"
        or not optimum.converged[0]
    ):
        own = settings._replace(family=fitted.service)
        refits = estimate(samples, arrivals, own, errors=False, kinds=[type(likelihood)])
        return refits.likelihood, refits.optimum.u
    problems = [problem._replace(service=fitted.service, arrivals=x) for x in arrivals]
    others = likelihood.of_other_data(problems, samples)
    _, gradients = others(np.zeros((len(samples), len(coordinates.kinds))))
    # The objective is per observation, so its inverse Hessian is the covariance times the count.
    # The clip stops a poorly determined coordinate from taking a wild step.
    return others, (-gradients @ optimum.covariance[0] * likelihood.counts[0]).clip(-1, 1)


def _distances(likelihood: Likelihood, u: np.ndarray, seed: int) -> np.ndarray:
    """The Kolmogorov distance of each data set from its own fit."""
    samples = likelihood.samples
    step = likelihood.settings.resolution
    if likelihood.settings.is_placed:
        # Each period has its own distribution, which depends on when it starts. Its cdf at the
        # observed length should be uniform, once rounded lengths are spread over their step.
        jitter = np.random.default_rng(seed).uniform(-0.5, 0.5, max(len(x.busy) for x in samples))
        lengths = [(x.busy + step * jitter[: len(x.busy)]).clip(0) for x in samples]
        tails = likelihood.tails(u, lengths, [x.starts for x in samples])
        curves = (Sample(1 - sf, x.censored).survival() for sf, x in zip(tails, samples))
        gaps = (np.stack([sf, np.append(1, sf[:-1])]) - (1 - x) for x, sf in curves)
        return np.array([np.abs(x).max() for x in gaps])
    # The observed tail jumps at each length, so compare just before and just after it.
    places = []
    observed = []
    for sample in samples:
        times, after = sample.survival()
        index = np.linspace(0, len(times) - 1, _COMPARED).round().astype(int)
        half = step / 2 if step else 1e-9 * times[index] + 1e-300
        places.append(np.concatenate([times[index] - half, times[index] + half]))
        observed.append(np.append(np.append(1, after)[index], after[index]))
    return np.abs(np.subtract(likelihood.tails(u, places, places), observed)).max(1)


def test(found: Estimate, replicates: int, seed: int, progress: bool) -> TestResult:
    """Run the bootstrap test on the fit to one data set."""
    likelihood = found.likelihood
    fitted = pick(decode(found)[0], 0)
    simulated = _simulated_records if likelihood.settings.is_placed else _simulated_lengths
    samples = list(simulated(found, fitted, replicates, seed))
    at_once = _AT_ONCE if on_cpu() else replicates
    distances = [
        _distances(*_refitted(found, fitted, samples[first : first + at_once]), seed)
        for first in tqdm(
            range(0, replicates, at_once), "testing", disable=not progress, leave=False
        )
    ]
    (observed,) = _distances(likelihood, found.optimum.u, seed)
    size = int(np.mean([len(x.busy) for x in samples]))
    return rank(observed, int(likelihood.counts[0]), np.concatenate(distances), size)
