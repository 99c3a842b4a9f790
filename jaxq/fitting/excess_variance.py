"""A random level of the rate, from the number present.

With Poisson arrivals that number has a variance equal to its mean m. A level with the cv v adds
v²m², so v follows from the excess, and the level's memory from how the excess fades with the lag.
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
"""The number present is taken at so many equally spaced times at most."""
_POINTS_IN_A_MEAN = 10
"""Within a mean service time. A finer grid would only repeat the same numbers."""
_JACKKNIFE_PARTS = 20
"""The standard errors of the level are then themselves right to about a sixth."""
_MOST_BLOCKS = 40
_FEWEST_BLOCKS = 8
"""With 8 to 40 blocks, a standard error is itself right to 25 to 11%."""
_MEMORIES_IN_A_BLOCK = 10
"""Blocks of this length leave a tenth of the variance between neighbours, where it is missed."""


class Level(NamedTuple):
    cv: float
    memory: float
    cv_stderr: float
    memory_stderr: float
    z_score: float
    """The squared cv, in the standard deviations that Poisson arrivals would give it."""

    @property
    def parameters(self) -> dict[str, float]:
        return {"rate_cv": self.cv, "rate_memory": self.memory}

    @property
    def stderr(self) -> dict[str, float]:
        return {"rate_cv": self.cv_stderr, "rate_memory": self.memory_stderr}

    def is_evident(self, observations: float) -> bool:
        """Whether it pays BIC's price for two parameters, by a score test."""
        return self.z_score > np.sqrt(2 * np.log(observations))


def level_of(
    present: np.ndarray,
    load: np.ndarray,
    used: np.ndarray,
    step: float,
    correlation: Callable[[np.ndarray], np.ndarray],
) -> Level:
    """From the number present and its mean at equal steps, of which only the `used` count.

    `correlation` gives, for some lags, the share of those present that are still there after each.
    The errors are the jackknife's.
    """
    still_there = correlation(step * np.arange(max(len(present) // _JACKKNIFE_PARTS, 1)))
    padded = 1 << int(np.ceil(np.log2(len(present) + len(still_there))))

    def level(used: np.ndarray) -> tuple[float, float]:
        spectra = np.fft.rfft(used * np.stack([present - load, load]), padded)
        covariance, squares = np.fft.irfft(np.abs(spectra) ** 2)[:, : len(still_there)]
        # With Poisson arrivals, the covariance is that of the jobs that are present at both times.
        poisson = used @ load * still_there
        excess = (covariance - poisson) / np.maximum(squares, 1e-3 * squares[0])
        fading = excess[np.minimum.accumulate(excess) > 0]
        if not len(fading):
            return 0.0, step
        return np.sqrt(fading[0]), step * (fading.sum() / fading[0] - 0.5)

    part = np.cumsum(used) * _JACKKNIFE_PARTS // (used.sum() + 1)
    without = np.array([level(used & (part != index)) for index in range(_JACKKNIFE_PARTS)])
    cv, memory = level(used)
    # For a Poisson number, (N - m)² has the variance 2m² + m, and neighbours in time share it.
    squares = used @ load**2
    sharing = 2 * still_there @ still_there - 1
    by_chance = np.sqrt(sharing * (2 * squares + used @ load)) / squares
    cv_stderr, memory_stderr = without.std(0) * np.sqrt(_JACKKNIFE_PARTS - 1)
    return Level(np.float64(cv), np.float64(memory), cv_stderr, memory_stderr, cv**2 / by_chance)


def independent_blocks(tally: Tally, memory: float) -> np.ndarray:
    """The number of the block of each count, for blocks that are long beside this memory."""
    affordable = np.ptp(tally.times) / (_MEMORIES_IN_A_BLOCK * memory)
    count = min(int(np.clip(affordable, _FEWEST_BLOCKS, _MOST_BLOCKS)), len(tally.times))
    before = np.cumsum(tally.exposure) - tally.exposure
    return (before / tally.exposure.sum() * count).astype(int)


def _level_of_jobs(sample: Sample, queue: Queue, clock: Clock | None) -> Level:
    assert sample.starts is not None
    wanted = _POINTS_IN_A_MEAN * np.ptp(sample.starts) / sample.busy.mean()
    t = np.linspace(sample.starts[0], sample.starts[-1], int(np.clip(wanted, GRID // 10, GRID)))
    used = sample.is_settled(t)
    # Starts that were rounded would pass for groups, so each is spread over its step again.
    jitter = np.random.default_rng(0).uniform(-0.5, 0.5, len(sample.starts))
    starts = sample.starts + sample.start_step(clock) * jitter
    present = number_present(starts, starts + sample.busy, t)
    if isinstance(queue, MtGInf):
        phases = np.linspace(0, float(queue.arrivals.period), 1024)
        load = np.interp(t % phases[-1], phases, np.asarray(queue.offered_load(phases)))
    else:
        load = np.full(len(t), float(queue.load))
    # A fitted mean that is not the log's own must not pass for a random level.
    load = load * sample.restricted_mean() / float(queue.service.mean)
    lengths = np.sort(sample.busy)
    time_of_longer = np.append(np.cumsum(lengths[::-1])[::-1], 0)

    def correlation(lags: np.ndarray) -> np.ndarray:
        ended = np.searchsorted(lengths, lags)
        return (time_of_longer[ended] - lags * (len(lengths) - ended)) / lengths.sum()

    return level_of(present, load, used, t[1] - t[0], correlation)


def _errors_of_the_rate(sample: Sample, cycle: Periodicity | None, level: Level) -> dict:
    """From blocks of the log, so that they allow for its bursts and its groups."""
    span = np.ptp(np.asarray(sample.starts))
    cycle = cycle or Periodicity(span, 1, 0)
    tally = Tally.of_jobs(sample, min(cycle.period / cycle.bins, span / periodic.BINS_A_DAY))
    model = regress_tally(tally, cycle)
    return standard_errors(model, tally, independent_blocks(tally, level.memory))


def with_level_of_jobs(poisson: Fit) -> tuple[Fit, Level]:
    """A fit to jobs, with a random level of its rate and with errors that allow for that."""
    basis = basis_of(poisson)
    samples = [sample for sample in basis.samples if isinstance(sample, Sample)]
    queues: list[Any] = each_set(poisson.queue) if basis.batched else [poisson.queue]
    levels = [_level_of_jobs(*each, poisson.clock) for each in zip(samples, queues)]
    cycle = periodicity_of(poisson)
    each = [_errors_of_the_rate(x, cycle, level) for x, level in zip(samples, levels)]
    level, bursty = pick(stack(list(zip(levels, each))), slice(None) if basis.batched else 0)
    # Blocks may also differ less than Poisson counts do, by chance or by booking.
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
