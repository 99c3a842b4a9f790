"""Tests of whether the model suits the data."""

import numpy as np

from jaxq.core import Numeric, ranges
from jaxq.core.results import Result
from jaxq.distributions.rates import Rate
from jaxq.fitting.data import Sample, lengths

MOST_SIMULATED = 5000
"""The scaled distance is distributed alike in any larger sample, so none is simulated."""


class TestResult(Result):
    """A small `p_value` speaks against the model. It is never below 1/(replicates + 1)."""

    statistic: float
    """Kolmogorov's distance: the largest gap between the observed and the fitted tail."""
    p_value: float


def rank(observed: float, size: int, replicates: np.ndarray, simulated_size: int) -> TestResult:
    beyond = ~(replicates * np.sqrt(simulated_size) < observed * np.sqrt(size))
    p_value = (1 + beyond.sum()) / (1 + len(replicates)) if np.isfinite(observed) else np.nan
    return TestResult(float(observed), float(p_value))


def rescaled_waits(
    sample: Sample, rate: Rate | None, jobs: bool, step: float, seed: int
) -> np.ndarray:
    """The mean number of arrivals in each wait, which is exponential if the rate is right.

    With no `rate` the arrivals are steady, and the waits stay as they are.
    """
    assert sample.starts is not None
    random = np.random.default_rng(seed)
    if step and jobs:
        starts = np.sort(sample.starts + step * random.uniform(-0.5, 0.5, len(sample.starts)))
        sample = sample._replace(starts=starts)
    elif step:
        # A wait of k steps, given that it showed at all, is as one of k - 1 and a random part.
        sample = sample._replace(busy=sample.busy + step * random.uniform(0, 1, len(sample.busy)))
    return sample.waits(jobs, rate.arrivals) if rate else sample.waits(jobs)


def idle_test(
    idle: Numeric, *, resolution: float = 0, replicates: int = 999, seed: int = 0
) -> TestResult:
    """Whether idle periods look exponential, as they do when arrivals are Poisson.

    This is Lilliefors's test. With a `resolution`, periods of 0 are left out, as a log cannot show
    them, and the others are compared with a geometric distribution.

    Source: Lilliefors, "On the Kolmogorov-Smirnov test for the exponential distribution with mean
    unknown".

    Args:
        idle: the lengths of the idle periods.
        resolution: the step that they were rounded to.
        replicates: how many samples are simulated for the p-value.
        seed: of that simulation.

    Returns:
        Kolmogorov's distance as `statistic`, and its `p_value`.

    Examples:
        >>> print(jq.idle_test(np.linspace(1, 2, 50)).p_value < 0.01)
        True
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

    size = min(len(values), MOST_SIMULATED)
    random = np.random.default_rng(seed)
    draws = (
        random.geometric(1 / values.mean(), size) if resolution else random.exponential(1, size)
        for _ in range(replicates)
    )
    return rank(gap(values), len(values), np.array([gap(x) for x in draws]), size)
