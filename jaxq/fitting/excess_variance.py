"""Estimate a random level of the arrival rate from the variance of the number present.

With Poisson arrivals, the number present has a variance equal to its mean m. Multiplying the rate
by a slowly changing level with the cv v adds v²m². So v follows from the excess variance, and the
level's memory from how fast the excess covariance fades with the lag.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxq.fitting import periodic
from jaxq.fitting.data import Sample
from jaxq.fitting.likelihoods.base import each_set, pick, stack
from jaxq.fitting.periodic import Periodicity
from jaxq.fitting.problem import Queue
from jaxq.fitting.regression import Tally, regress_tally, standard_errors
from jaxq.fitting.result import Fit, basis_of, periodicity_of, revised
from jaxq.io.clock import Clock
from jaxq.io.periods.merging import number_present
from jaxq.queues.varying.queue import MtGInf

GRID = 200_000
"""The most equally spaced times at which the number present is taken. It bounds the FFTs' cost."""
_POINTS_IN_A_MEAN = 10
"""Grid points in one mean service time. A finer grid would mostly repeat the same counts."""
_JACKKNIFE_PARTS = 20
"""The parts in the jackknife. With 20, a standard error is itself accurate to about a sixth."""
_MOST_BLOCKS = 40
"""The most blocks for the errors of the rate. With 40, a standard error is accurate to 11%."""
_FEWEST_BLOCKS = 8
"""The fewest such blocks. With 8, a standard error is accurate to about 25%."""
_MEMORIES_IN_A_BLOCK = 10
"""The length of a block, in memories of the level.

The blocks are treated as independent. At this length, that misses about a tenth of the variance.
"""


class Level(NamedTuple):
    """An estimate of the random level: its cv, the mean time that it lasts, and their errors."""

    cv: float
    memory: float
    cv_stderr: float
    memory_stderr: float
    z_score: float
    """The estimate of cv², divided by the standard deviation that it has under Poisson arrivals."""

    @property
    def parameters(self) -> dict[str, float]:
        return {"rate_cv": self.cv, "rate_memory": self.memory}

    @property
    def stderr(self) -> dict[str, float]:
        return {"rate_cv": self.cv_stderr, "rate_memory": self.memory_stderr}

    def is_evident(self, observations: float) -> bool:
        """Whether BIC prefers a level: its gain of about z²/2 must exceed log(n)."""
        return self.z_score > np.sqrt(2 * np.log(observations))


def level_of(
    present: np.ndarray,
    load: np.ndarray,
    used: np.ndarray,
    step: float,
    correlation: Callable[[np.ndarray], np.ndarray],
) -> Level:
    """Estimate the level from the number `present` and its mean `load`, at times `step` apart.

    Only the times in the mask `used` count. `correlation(lags)` is the probability that a job which
    is present is still there after each lag. The standard errors come from a jackknife.
    """
    still_there = correlation(step * np.arange(max(len(present) // _JACKKNIFE_PARTS, 1)))
    padded = 1 << int(np.ceil(np.log2(len(present) + len(still_there))))

    def level(used: np.ndarray) -> tuple[float, float]:
        # For each lag, sum the products of the residuals, and of the loads, over pairs of times.
        spectra = np.fft.rfft(used * np.stack([present - load, load]), padded)
        covariance, squares = np.fft.irfft(np.abs(spectra) ** 2)[:, : len(still_there)]
        # With Poisson arrivals, the covariance is that of the jobs that are present at both times.
        poisson = used @ load * still_there
        # This estimates the level's autocovariance, which is cv² at lag 0. The floor guards the
        # lags that have almost no pairs.
        excess = (covariance - poisson) / np.maximum(squares, 1e-3 * squares[0])
        # The memory is the integral of the autocorrelation, by the trapezoid rule, up to the first
        # lag at which it is not positive.
        fading = excess[np.minimum.accumulate(excess) > 0]
        if not len(fading):
            return 0.0, step
        return np.sqrt(fading[0]), step * (fading.sum() / fading[0] - 0.5)

    part = np.cumsum(used) * _JACKKNIFE_PARTS // (used.sum() + 1)
    without = np.array([level(used & (part != index)) for index in range(_JACKKNIFE_PARTS)])
    cv, memory = level(used)
    # For a Poisson N, (N - m)² has the variance 2m² + m. Neighbouring times are correlated, which
    # multiplies the variance of the sum by the sum of the squared correlations over all lags.
    squares = used @ load**2
    inflation = 2 * still_there @ still_there - 1
    by_chance = np.sqrt(inflation * (2 * squares + used @ load)) / squares
    cv_stderr, memory_stderr = without.std(0) * np.sqrt(_JACKKNIFE_PARTS - 1)
    return Level(np.float64(cv), np.float64(memory), cv_stderr, memory_stderr, cv**2 / by_chance)


def independent_blocks(tally: Tally, memory: float) -> np.ndarray:
    """The index of each count's block, for blocks of equal exposure that far outlast `memory`.

    A short record still gets `_FEWEST_BLOCKS`, which are then less independent.
    """
    affordable = np.ptp(tally.times) / (_MEMORIES_IN_A_BLOCK * memory)
    count = min(int(np.clip(affordable, _FEWEST_BLOCKS, _MOST_BLOCKS)), len(tally.times))
    before = np.cumsum(tally.exposure) - tally.exposure
    return (before / tally.exposure.sum() * count).astype(int)


def _level_of_jobs(sample: Sample, queue: Queue, clock: Clock | None) -> Level:
    """Estimate the level from a log of jobs, given the queue that was fitted to it."""
    assert sample.starts is not None
    wanted = _POINTS_IN_A_MEAN * np.ptp(sample.starts) / sample.busy.mean()
    t = np.linspace(sample.starts[0], sample.starts[-1], int(np.clip(wanted, GRID // 10, GRID)))
    used = sample.is_settled(t)
    # Rounded starts would look like groups of arrivals, so spread each at random over its step.
    jitter = np.random.default_rng(0).uniform(-0.5, 0.5, len(sample.starts))
    starts = sample.starts + sample.start_step(clock) * jitter
    present = number_present(starts, starts + sample.busy, t)
    if isinstance(queue, MtGInf):
        phases = np.linspace(0, float(queue.arrivals.period), 1024)
        load = np.interp(t % phases[-1], phases, np.asarray(queue.offered_load(phases)))
    else:
        load = np.full(len(t), float(queue.load))
    # Rescale to the log's own mean length, or an error in the fitted mean would look like a level.
    load = load * sample.restricted_mean() / float(queue.service.mean)
    lengths = np.sort(sample.busy)
    time_of_longer = np.append(np.cumsum(lengths[::-1])[::-1], 0)

    def correlation(lags: np.ndarray) -> np.ndarray:
        # This is E(S - lag)⁺/E(S), over the observed lengths S.
        ended = np.searchsorted(lengths, lags)
        return (time_of_longer[ended] - lags * (len(lengths) - ended)) / lengths.sum()

    return level_of(present, load, used, t[1] - t[0], correlation)


def _errors_of_the_rate(
    sample: Sample, cycle: Periodicity | None, level: Level
) -> dict[str, np.ndarray]:
    """Standard errors of the rate from blocks of the log, which allow for bursts and groups."""
    span = np.ptp(np.asarray(sample.starts))
    cycle = cycle or Periodicity(span, 1, 0)
    tally = Tally.of_jobs(sample, min(cycle.period / cycle.bins, span / periodic.BINS_A_DAY))
    model = regress_tally(tally, cycle)
    return standard_errors(model, tally, independent_blocks(tally, level.memory))


def with_level_of_jobs(poisson: Fit) -> tuple[Fit, Level]:
    """Add a random level to a Poisson fit to jobs, and widen its standard errors to match.

    Returns the new fit, and the level.
    """
    basis = basis_of(poisson)
    samples = [sample for sample in basis.samples if isinstance(sample, Sample)]
    queues: list[Any] = each_set(poisson.queue) if basis.batched else [poisson.queue]
    levels = [_level_of_jobs(*each, poisson.clock) for each in zip(samples, queues)]
    cycle = periodicity_of(poisson)
    each = [_errors_of_the_rate(x, cycle, level) for x, level in zip(samples, levels)]
    level, bursty = pick(stack(list(zip(levels, each))), slice(None) if basis.batched else 0)
    # Never go below the Poisson errors. Blocks can vary less by chance, or if jobs are booked.
    stderr = {name: np.maximum(x, bursty.get(name, 0)) for name, x in poisson.stderr.items()}
    more_variance = stderr["arrival_rate"] ** 2 - poisson.stderr["arrival_rate"] ** 2
    load_variance = poisson.load_stderr**2 + more_variance * np.asarray(poisson.service.mean) ** 2
    rate_stderr = basis.rate_stderr
    if cycle:
        rate_stderr = np.maximum(rate_stderr, periodic.each_quarter_hour(bursty["in_bins"]))
    fit = revised(
        poisson,
        {"rate_stderr": rate_stderr},
        parameters=poisson.parameters | level.parameters,
        stderr=stderr | level.stderr,
        load_stderr=np.sqrt(load_variance),
    )
    return fit, level
