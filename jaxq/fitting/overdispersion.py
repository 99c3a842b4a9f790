"""Fit a random level of the rate on top of a Poisson fit: from busy periods, or from the jobs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.fitting import initial_values
from jaxq.fitting.data import Sample
from jaxq.fitting.inference.summary import decode
from jaxq.fitting.likelihoods import Fine, Refined, Small
from jaxq.fitting.likelihoods.base import each_set, for_each_set, stack
from jaxq.fitting.problem import Queue
from jaxq.fitting.random_level import RandomLevel, Stretches, levels_of
from jaxq.fitting.search import Estimate, estimate
from jaxq.io.periods.merging import number_present
from jaxq.queues.varying.queue import MtGInf

_SIGMAS, _CYCLES = np.array([0, 0.1, 0.2, 0.4, 0.8]), np.array([2, 10, 50, 250.0])
"""Where the search may start. A memory counts in busy cycles."""
_LEAST_GAIN = 2
"""A level that adds less to the log-likelihood, at the Poisson fit, is taken as absent."""
_GRID, _BLOCKS = 200_000, 20


def _on_grid(level: RandomLevel, sigma: Array, terms: Array) -> Array:
    def at(cycles: Array) -> Array:
        moved = level._replace(sigma=sigma, memory=level.memory * cycles)
        return moved.over_paths(jnp.zeros(len(level.names)), terms)

    return jax.vmap(at)(jnp.asarray(_CYCLES))


def screen(poisson: Estimate) -> list[RandomLevel]:
    """For each data set, the likeliest level on a coarse grid, with all else as it was fitted.

    It takes the busy periods' terms from the Poisson program, so the dearer one is not compiled.
    """
    likelihood, fitted = poisson.likelihood, each_set(decode(poisson)[0])
    samples, settings = list(likelihood.samples), likelihood.settings._replace(overdispersed=True)
    problems, levels, length = [], [], Stretches.length_for(samples)
    for problem, sample, own in zip(each_set(likelihood.problems), samples, fitted):
        rate = own.rate if settings.cycle else None
        base: Any = initial_values.arrivals_of(sample, rate, settings)
        cycle = np.ptp(np.asarray(sample.starts)) / len(sample.busy)
        levels.append(RandomLevel(base, Stretches.of(sample, length), 0.0, cycle, own.load))
        problems.append(problem._replace(service=own.service, arrivals=base))
    kind = type(likelihood) if isinstance(likelihood, Small) else Refined
    placed, stacked = kind(settings, likelihood.coordinates, problems, samples), stack(levels)

    def terms_at(level: float) -> np.ndarray:
        u = np.zeros(poisson.optimum.u.shape)
        u[:, -1] = np.log(level)
        return placed.busy_terms(u)

    def grid_row(sigma: np.float64) -> np.ndarray:
        terms = np.stack([terms_at(x) for x in levels_of(np.asarray(sigma))], 1)
        return for_each_set(_on_grid, (), stacked, np.full(len(samples), sigma), terms)

    found, grid = [], np.nan_to_num(np.stack(list(map(grid_row, _SIGMAS)), 1), nan=-np.inf)
    for level, totals in zip(levels, grid):
        gains = totals - totals[0, 0]
        row, column = np.unravel_index(gains.argmax(), gains.shape)
        found.append(
            level._replace(
                sigma=_SIGMAS[row] * (gains.max() > _LEAST_GAIN),
                memory=level.memory * _CYCLES[column],
                least_sigma=np.interp(0.5, np.maximum.accumulate(-gains.max(1)), _SIGMAS),
                poisson=totals[0, 0],
            )
        )
    return found


def from_periods(poisson: Estimate, levels: list[RandomLevel]) -> Estimate:
    """The search from the Poisson fit and the `levels` of `screen`."""
    samples, settings = poisson.likelihood.samples, poisson.likelihood.settings
    services = each_set(decode(poisson)[0].service)
    # A mesh that was too coarse without the level is so with it too.
    kinds = (Fine, Refined) if type(poisson.likelihood) is Fine else ()
    settings = settings._replace(overdispersed=True)
    return estimate(samples, levels, settings, services=services, kinds=kinds)


def from_jobs(sample: Sample, queue: Queue) -> np.ndarray:
    """Rows of the cv and the memory, each with its standard error, from the number present.

    The cv follows from the excess of its variance over its mean, and the memory from how that
    excess fades with the lag. The errors are the jackknife's, over 20 parts of the record.
    """
    starts, lengths = np.asarray(sample.starts), np.sort(sample.busy)
    spans = sample.watch(jobs=True)[2]
    t, step = np.linspace(starts[0], starts[-1], _GRID, retstep=True)
    # Jobs from before a stretch of the record are missing at its start.
    span = (np.searchsorted(spans[:, 0], t, side="right") - 1).clip(0)
    settling = min(np.quantile(lengths, 0.99), np.median(np.diff(spans)) / 4)
    used = (t >= spans[span, 0] + settling) & (t < spans[span, 1])
    present = number_present(starts, starts + sample.busy, t)
    if isinstance(queue, MtGInf):
        phases = np.linspace(0, float(queue.arrivals.period), 1024)
        load = np.interp(t % phases[-1], phases, np.asarray(queue.offered_load(phases)))
    else:
        load = np.full(_GRID, float(queue.load))
    lags = step * np.arange(_GRID // _BLOCKS)
    passed = np.searchsorted(lengths, lags)
    still = np.append(np.cumsum(lengths[::-1])[::-1], 0)[passed] - lags * (len(lengths) - passed)

    def level(used: np.ndarray) -> tuple[float, float]:
        spectra = np.fft.rfft(used * np.stack([present - load, load]), 2 * _GRID)
        covariance, squares = np.fft.irfft(np.abs(spectra) ** 2)[:, : len(lags)]
        # With Poisson arrivals, the covariance is that of the jobs that are present at both times.
        poisson = used @ load * still / lengths.sum()
        excess = (covariance - poisson) / np.maximum(squares, 1e-3 * squares[0])
        fading = excess[np.minimum.accumulate(excess) > 0]
        if not len(fading):
            return 0, step
        return np.sqrt(fading[0]), step * (fading.sum() / fading[0] - 0.5)

    part = np.cumsum(used) * _BLOCKS // (used.sum() + 1)
    without = np.array([level(used & (part != index)) for index in range(_BLOCKS)])
    return np.stack([level(used), without.std(0) * np.sqrt(_BLOCKS - 1)], -1)
