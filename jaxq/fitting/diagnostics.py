"""Tests of whether the model suits the data."""

from typing import NamedTuple

import jax
import numpy as np

from jaxq.core import Numeric, ranges
from jaxq.derived.computed import Computed
from jaxq.fitting.observations import Sample, lengths

MOST_SIMULATED = 5000
"""The scaled distance has the same law for any larger sample, so none larger is simulated."""
_COMPARED = 512


class TestResult(NamedTuple):
    """A small `p_value` speaks against the model. It is never below 1/(replicates + 1)."""

    statistic: float
    """Kolmogorov's distance: the largest gap between the observed and the fitted tail."""
    p_value: float


def rank(observed: float, size: int, replicates: np.ndarray, simulated_size: int) -> TestResult:
    beyond = ~(replicates * np.sqrt(simulated_size) < observed * np.sqrt(size))
    p_value = (1 + beyond.sum()) / (1 + len(replicates)) if np.isfinite(observed) else np.nan
    return TestResult(float(observed), float(p_value))


def rounded(values: np.ndarray, resolution: float) -> np.ndarray:
    return np.round(values / resolution) * resolution if resolution else values


def distances(samples: list[Sample], periods: Computed, resolution: float) -> np.ndarray:
    """Each sample from its own law, at up to 512 of the observed lengths, on both sides of each."""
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


def idle_test(
    idle: Numeric, *, resolution: float = 0, replicates: int = 999, seed: int = 0
) -> TestResult:
    """Whether idle periods look exponential, as they do when arrivals are Poisson.

    This is Lilliefors's test. With a `resolution`, periods of 0 are left out, as a log cannot show
    them, and the others are compared with a geometric law.
    """
    idle = lengths("idle_test", "idle", idle, 2)
    ranges.known("idle_test", "resolution", resolution, ranges.NONNEGATIVE)
    replicates = ranges.count("idle_test", "replicates", replicates, 1)
    values = np.ceil(idle[idle > 0] / resolution - 0.5).clip(1) if resolution else idle

    def gap(values: np.ndarray) -> float:
        points, counts = np.unique(values, return_counts=True)
        after = 1 - np.cumsum(counts) / len(values)
        stay = 1 - 1 / values.mean() if resolution else np.exp(-1.0)
        steps = points if resolution else points / values.mean()
        fitted = stay**steps, stay ** (steps - bool(resolution))
        return np.abs(np.subtract(fitted, (after, after + counts / len(values)))).max()

    size, random = min(len(values), MOST_SIMULATED), np.random.default_rng(seed)
    draws = (
        random.geometric(1 / values.mean(), size) if resolution else random.exponential(1, size)
        for _ in range(replicates)
    )
    return rank(gap(values), len(values), np.array([gap(x) for x in draws]), size)
