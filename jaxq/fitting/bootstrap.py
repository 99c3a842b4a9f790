"""The test of a fit against data sets that are simulated from it, and fitted in turn."""

import operator
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxq.core import own_rules
from jaxq.engine import compiled
from jaxq.fitting import objectives, phased
from jaxq.fitting import rhythm as rhythms
from jaxq.fitting.data import Sample
from jaxq.fitting.diagnostics import MOST_SIMULATED, TestResult, rank
from jaxq.fitting.estimation import Settings, estimate
from jaxq.fitting.summary import decode
from jaxq.io.periods.merging import merge_jobs
from jaxq.queues.computed import Computed

_COMPARED = 512
_MOST_JOBS = 20_000_000


def rounded(values: np.ndarray, resolution: float) -> np.ndarray:
    return np.round(values / resolution) * resolution if resolution else values


def distances(samples: list[Sample], periods: Computed, resolution: float) -> np.ndarray:
    """Each sample from its own distribution, at up to 512 of the observed lengths, on both sides of each."""
    places, observed = [], []
    for sample in samples:
        times, after = sample.survival()
        index = np.linspace(0, len(times) - 1, _COMPARED).round().astype(int)
        half = resolution / 2 if resolution else 1e-9 * times[index] + 1e-300
        places.append(np.concatenate([times[index] - half, times[index] + half]))
        observed.append(np.append(np.append(1, after)[index], after[index]))
    return np.abs(np.asarray(periods.sf(np.stack(places, 1))).T - observed).max(1)


def simulate_like(
    sample: Sample,
    period: Computed,
    rate: float,
    resolution: float,
    replicates: int,
    seed: int,
) -> list[Sample]:
    """Data sets from the fitted model, censored and rounded as the observed one was."""
    size, random = min(len(sample.busy), MOST_SIMULATED), np.random.default_rng(seed)
    limits, watched = Sample(sample.busy, ~sample.censored).survival()
    made = []
    for busy in np.asarray(period.sample(jax.random.key(seed), (replicates, size))):
        limit = np.append(limits, np.inf)[np.searchsorted(-watched, -random.random(size))]
        idle = None
        if sample.idle is not None:
            count = max(2, len(sample.idle) * size // len(sample.busy))
            idle = rounded(random.exponential(1 / rate, count), resolution)
        made.append(Sample(rounded(np.minimum(busy, limit), resolution), busy > limit, idle))
    return made


def _simulate_records(
    sample: Sample, dist: Any, rate: Any, resolution: float, replicates: int, seed: int
) -> list[Sample]:
    """Whole records under a varying rate, as long as the observed one or as
    MOST_SIMULATED periods."""
    assert sample.starts is not None
    random, period = np.random.default_rng(seed), float(rate.period)
    span = sample.watch(False)[2]
    span = np.diff(span).sum() * min(1, MOST_SIMULATED / len(sample.busy)) + period
    grid = np.linspace(0, period, 1 << 14)
    expected = np.asarray(rate.arrivals(grid))
    count = int(span / period * expected[-1])
    if count > _MOST_JOBS:
        raise ValueError(
            f"goodness_of_fit: each replicate would hold more than the limit of {_MOST_JOBS:,} jobs"
        )
    made = []
    for index in range(replicates):
        whole, within = np.divmod(random.exponential(1, count).cumsum(), expected[-1])
        starts = whole * period + np.interp(within, expected, grid)
        ends = starts + np.asarray(dist.sample(jax.random.key(seed * replicates + index), count))
        begins, finishes = merge_jobs(rounded(starts, resolution), rounded(ends, resolution))
        kept = begins >= min(
            period, begins[-1] / 10
        )  # the start from an empty queue is not typical
        record = Sample.of("goodness_of_fit", (finishes - begins)[kept])
        made.append(record.placed("goodness_of_fit", begins[kept], None, np.inf))
    return made


_phased_values = compiled(static=0)(own_rules()(phased.values))


def levels(sample: Sample, dist: Any, rate: Any, resolution: float, seed: int = 0) -> Sample:
    """Each length as the cdf of its own distribution there, so that they should be uniform."""
    jitter = np.random.default_rng(seed).uniform(-0.5, 0.5, len(sample.busy))
    times = (sample.busy + resolution * jitter).clip(0)
    length = 1024 << (len(times) // 1024).bit_length()
    rows = objectives.Rows.placed(sample._replace(busy=times), 0).padded(length)
    found = _phased_values(*jax.tree.map(np.asarray, (rate, dist)), rows.mesh, rows.times)["cdf"]
    return Sample(np.asarray(found)[: len(times)], sample.censored)


def _uniform_distance(uniform: Sample) -> float:
    places, after = uniform.survival()
    return np.abs(np.stack([after, np.append(1, after[:-1])]) - (1 - places)).max()


def test(
    sample: Sample,
    settings: Settings,
    rate: Any,
    estimated: bool,
    replicates: int,
    seed: int,
    progress: bool,
) -> TestResult:
    dist, step = settings.family, settings.resolution
    if settings.of_jobs and settings.rhythm:  # the lengths of jobs do not depend on the arrivals
        settings, rate, estimated = settings._replace(rhythm=None), 1.0, False
    if rhythm := settings.rhythm:
        made = _simulate_records(sample, dist, rate, step, replicates, seed)
        rate = rhythms.cut_to(jax.device_get(rate), rhythm.harmonics or 0, rhythm.size)
    else:
        period = objectives.observed_dist(dist, rate, settings.server)
        made = simulate_like(sample, period, rate, step, replicates, seed)
    rates = [None if estimated and not rhythm else rate] * replicates
    with tqdm(desc="refitting", unit=" steps", disable=not progress, leave=False) as bar:
        refits = estimate(made, rates, settings, errors=False, scored=False, on_step=bar.update)
    refitted = decode(refits)[0][:2]
    dists, rates = jax.tree.map(lambda x, y: np.concatenate([[x], y]), (dist, rate), refitted)
    if rhythm:
        each = (jax.tree.map(operator.itemgetter(i), (dists, rates)) for i in range(replicates + 1))
        uniform = (
            levels(x, dist, rate, step, seed) for x, (dist, rate) in zip([sample, *made], each)
        )
        found = np.array(list(map(_uniform_distance, uniform)))
    else:
        periods = objectives.observed_dist(dists, rates, settings.server)
        found = distances([sample, *made], periods, step)
    return rank(found[0], len(sample.busy), found[1:], int(np.mean([len(x.busy) for x in made])))
