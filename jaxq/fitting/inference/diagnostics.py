"""The test that idle periods are exponential, and the p-values of tests by simulation."""

import numpy as np

from jaxq.core import Numeric, ranges
from jaxq.core.results import Result
from jaxq.distributions.rates import Rate
from jaxq.fitting.data import Sample, lengths

MOST_SIMULATED = 5000
"""The largest sample that is simulated.

Kolmogorov's distance times √n has nearly the same distribution in any larger sample.
"""


class TestResult(Result):
    """The result of a test. A small `p_value` is evidence against the model.

    The p-value comes from a simulation, so it is never below 1/(replicates + 1).

    Examples:
        >>> statistic, p_value = jq.idle_test(np.linspace(1, 2, 50))
        >>> print(p_value < 0.01)
        True
    """

    statistic: float
    """Kolmogorov's distance: the largest gap between the observed and the fitted tail."""
    p_value: float


def rank(observed: float, size: int, replicates: np.ndarray, simulated_size: int) -> TestResult:
    """The p-value of an `observed` distance, from its rank among the simulated `replicates`.

    Each distance is scaled by the square root of its sample's size. A replicate that is NaN counts
    as larger than the observed distance.
    """
    beyond = ~(replicates * np.sqrt(simulated_size) < observed * np.sqrt(size))
    p_value = (1 + beyond.sum()) / (1 + len(replicates)) if np.isfinite(observed) else np.nan
    return TestResult(float(observed), float(p_value))


def rescaled_waits(
    sample: Sample, rate: Rate | None, jobs: bool, step: float, seed: int
) -> np.ndarray:
    """The expected number of arrivals in each wait, which is exponential if `rate` is right.

    If `rate` is None the arrivals are steady, and the waits are not rescaled. Times that were
    rounded to `step` are first spread at random, to make the waits continuous again.
    """
    assert sample.starts is not None
    random = np.random.default_rng(seed)
    if step and jobs:
        starts = np.sort(sample.starts + step * random.uniform(-0.5, 0.5, len(sample.starts)))
        sample = sample._replace(starts=starts)
    elif step:
        # An idle period of 0 steps is never seen. One of k steps is treated as k - 1 steps plus a
        # random part of a step, which is done by lengthening the busy period before it.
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
        seed: the seed of that simulation.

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
        # Kolmogorov's distance from the geometric or exponential distribution with the sample's
        # mean. Either tail is stay**steps, and is compared on both sides of each jump.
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
