"""The test of a fit against data sets that are simulated from it, and fitted in turn."""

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
_MOST_JOBS = 20_000_000
_AT_ONCE = 20
"""On a CPU, so many replicates are refitted between two steps of the progress bar."""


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
    """Whole records, as long as the observed one or as MOST_SIMULATED periods."""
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
    expected = np.append(0, rates.cumsum()) * period / len(rates)
    if (count := int(span * fitted.mean_rate)) > _MOST_JOBS:
        raise ValueError(
            f"goodness_of_fit: each replicate would hold more than the limit of {_MOST_JOBS:,} jobs"
        )
    for index in range(replicates):
        clock = random.exponential(1, count).cumsum()
        if fitted.rate_cv:
            sigma = np.sqrt(np.log1p(fitted.rate_cv**2))
            enough = int(3 * span / fitted.rate_memory) + 99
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
        # The start from an empty queue is not typical.
        kept = begins >= min(period, begins[-1] / 10)
        record = Sample.of("goodness_of_fit", (finishes - begins)[kept])
        record = record.placed("goodness_of_fit", begins[kept], np.zeros((0, 2)), None)
        yield record._replace(idle=record.waits(jobs=False))


def _refitted(
    found: Estimate, fitted: Fitted, samples: list[Sample]
) -> tuple[Likelihood, np.ndarray]:
    """By one Newton step from the fit, if that lies at a regular optimum, and else by a search."""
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
    return others, (-gradients @ optimum.covariance[0] * likelihood.counts[0]).clip(-1, 1)


def _distances(likelihood: Likelihood, u: np.ndarray, seed: int) -> np.ndarray:
    """Kolmogorov's, of each data set from its own fit."""
    samples = likelihood.samples
    step = likelihood.settings.resolution
    if likelihood.settings.is_placed:
        # Each length as the cdf of its own distribution there should be uniform.
        jitter = np.random.default_rng(seed).uniform(-0.5, 0.5, max(len(x.busy) for x in samples))
        lengths = [(x.busy + step * jitter[: len(x.busy)]).clip(0) for x in samples]
        tails = likelihood.tails(u, lengths, [x.starts for x in samples])
        curves = (Sample(1 - sf, x.censored).survival() for sf, x in zip(tails, samples))
        gaps = (np.stack([sf, np.append(1, sf[:-1])]) - (1 - x) for x, sf in curves)
        return np.array([np.abs(x).max() for x in gaps])
    places = []
    observed = []
    for sample in samples:  # on both sides of up to 512 of the observed lengths
        times, after = sample.survival()
        index = np.linspace(0, len(times) - 1, _COMPARED).round().astype(int)
        half = step / 2 if step else 1e-9 * times[index] + 1e-300
        places.append(np.concatenate([times[index] - half, times[index] + half]))
        observed.append(np.append(np.append(1, after)[index], after[index]))
    return np.abs(np.subtract(likelihood.tails(u, places, places), observed)).max(1)


def test(found: Estimate, replicates: int, seed: int, progress: bool) -> TestResult:
    """Of the fit to one data set."""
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
