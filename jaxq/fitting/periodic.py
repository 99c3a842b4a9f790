"""What a record shows of a periodic rate: the starts seen, and the time spent watching."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric, replaced, unchecked
from jaxq.distributions.rates import HarmonicRate, Rate, WeeklyRate
from jaxq.fitting.data import Sample

MOST_HARMONICS = 6
"""The most that BIC may choose. Every choice up to it shares one compiled program."""
BINS_A_DAY = 1440
_RARELY_IDLE = 0.01


class Periodicity(NamedTuple):
    period: float
    days: int
    """With more than 1, the harmonics are those of a day, and each day has a factor."""
    harmonics: int | None
    unit: str | None = None
    """That of the clock, if the period was given as a day or a week."""

    @property
    def size(self) -> int:
        return max(self.harmonics or 0, MOST_HARMONICS)


def _time_in_bins(spans: np.ndarray, period: float, bins: int) -> np.ndarray:
    """How much of the rows of (from, to) falls in each equal bin of the period."""

    def before(t: np.ndarray) -> np.ndarray:
        whole, within = np.divmod(t * (bins / period), bins)
        index = within.astype(int).clip(0, bins - 1)
        passed = len(t) - np.cumsum(np.bincount(index, minlength=bins))
        return whole.sum() + passed + np.bincount(index, within - index, bins)

    return (before(spans[:, 1]) - before(spans[:, 0])).clip(0) * period / bins


class Exposure(NamedTuple):
    """Totals for each narrow bin of the period."""

    starts: Numeric
    waiting: Numeric
    """The time in which an arrival would have been seen."""
    watched: Numeric
    """The time that the record covers."""

    @staticmethod
    def of(sample: Sample, cycle: Periodicity, jobs: bool) -> "Exposure":
        bins, (waits, arrived, watched) = BINS_A_DAY * cycle.days, sample.watch(jobs)
        index = (arrived % cycle.period * (bins / cycle.period)).astype(int).clip(0, bins - 1)
        times = (_time_in_bins(x, cycle.period, bins) for x in (waits, watched))
        return Exposure(np.bincount(index, minlength=bins) * 1.0, *times)

    def never_idle_share(self) -> float:
        """Of the hours of the day, those in which the system is hardly ever idle."""
        both = self.waiting, self.watched
        waiting, watched = (x.reshape(-1, 24, BINS_A_DAY // 24).sum((0, 2)) for x in both)
        return float(np.mean(waiting < _RARELY_IDLE * watched))


@functools.cache
def waves(harmonics: int) -> np.ndarray:
    """The cosines and then the sines, with a row for each bin of a day."""
    middles = (np.arange(BINS_A_DAY) + 0.5) / BINS_A_DAY
    angles = 2 * np.pi * np.outer(middles, range(1, harmonics + 1))
    return np.hstack([np.cos(angles), np.sin(angles)])


def first_guess(seen: Exposure, cycle: Periodicity, harmonics: int) -> tuple[Rate, float]:
    """The likeliest rate by the idle time alone, and its log-likelihood: a Poisson regression."""
    starts, waiting = (x.reshape(cycle.days, -1) for x in (seen.starts, seen.waiting))
    design, terms = waves(harmonics), np.zeros(2 * harmonics)
    for _ in range(60):
        shape = np.exp(design @ terms)
        levels = (starts.sum(1) + 0.1) / (waiting @ shape + 0.1 * waiting.sum() / starts.sum())
        expected = levels @ waiting * shape
        centred = design - expected @ design / expected.sum()
        # A slight pull to 0 keeps the hours with no start at all from running off.
        derivative = (starts.sum(0) - expected) @ design - 0.01 * terms
        information = centred.T * expected @ centred + 0.01 * np.eye(len(terms))
        step = np.linalg.solve(information, derivative)
        if (size := np.abs(step).max(initial=0)) < 1e-3:
            break
        terms += step / max(size, 1)
    cosines, sines = np.pad(terms.reshape(2, -1), ((0, 0), (0, cycle.size - harmonics)))
    day = np.float64(cycle.period / cycle.days)
    level = levels.mean()
    rate: Rate = unchecked(HarmonicRate, level=level, cosines=cosines, sines=sines, period=day)
    if cycle.days > 1:
        rate = unchecked(WeeklyRate, daily=rate, factors=levels / levels.mean())
    return rate, float((starts * np.log(levels[:, None] * shape)).sum() - expected.sum())


def daily(rate: Any) -> HarmonicRate:
    return getattr(rate, "daily", rate)


def with_daily(rate: Any, **values: Any) -> Rate:
    own = replaced(daily(rate), **values)
    return replaced(rate, daily=own) if isinstance(rate, WeeklyRate) else own


def cut_to(rate: Any, harmonics: int, size: int) -> Rate:
    """With so many harmonics, and zeros after them up to `size`."""

    def cut(x: np.ndarray) -> np.ndarray:
        return np.pad(x[..., :harmonics], [(0, 0)] * (x.ndim - 1) + [(0, size - harmonics)])

    return with_daily(rate, cosines=cut(daily(rate).cosines), sines=cut(daily(rate).sines))


def moved(rate: Any, u: Array) -> Rate:
    """By steps in its cosines, its sines, the logs of its factors but the first, and its level."""
    own, size = daily(rate), len(daily(rate).cosines)
    if isinstance(rate, WeeklyRate):
        factors = rate.factors * jnp.exp(jnp.append(0, u[2 * size : -1]))
        rate = replaced(rate, factors=factors / factors.mean())
        own = replaced(own, level=own.level * factors.mean())
    cosines, sines = own.cosines + u[:size], own.sines + u[size : 2 * size]
    return with_daily(rate, level=own.level * jnp.exp(u[-1]), cosines=cosines, sines=sines)
