"""How often the intervals of `fit_counts` hold the truth, on simulated counts.

python benchmarks/counts.py [RECORDS]
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np

import jaxq as jq
from jaxq.core.formatting import format_table
from jaxq.io.periods.merging import number_present

MEAN = 20.0
"""The mean service time, in minutes. The samples are a tenth of it apart."""
DAY = 1440
SPAN = 14 * DAY
MEMORY = 200
"""The mean time for which a random level lasts."""


class Case(NamedTuple):
    load: float
    shape: float
    """That of the gamma service time."""
    rate_cv: float = 0
    daily: bool = False
    uneven: bool = False


CASES = {
    "load 20": Case(20, 2),
    "load 0.5": Case(0.5, 2),
    "load 20, shape 0.7": Case(20, 0.7),
    "daily, uneven times": Case(20, 2, daily=True, uneven=True),
    "rate_cv 0.3": Case(20, 2, rate_cv=0.3),
}


def simulated(case: Case, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The times of the samples, and the counts."""
    random = np.random.default_rng(seed)
    spells = random.exponential(MEMORY, 2 * SPAN // MEMORY)
    sigma = np.sqrt(np.log1p(case.rate_cv**2))
    levels = random.lognormal(-(sigma**2) / 2, sigma, len(spells))
    # Twice too many jobs are drawn, and each is kept with a chance that may follow the day.
    jobs = random.poisson(2 * case.load / MEAN * levels * spells)
    starts = spells.cumsum().repeat(jobs) - random.uniform(0, spells.repeat(jobs))
    chance = 0.5 - 0.4 * case.daily * np.cos(2 * np.pi * starts / DAY)
    starts = starts[random.random(len(starts)) < chance]
    ends = starts + random.gamma(case.shape, MEAN / case.shape, len(starts))
    times = np.arange(20 * MEAN, SPAN, MEAN / 10)
    if case.uneven:
        times = np.sort(random.uniform(times[0], times[-1], len(times)))
    return times, number_present(starts, ends, times)


def row(case: Case, records: int) -> list[str]:
    means = []
    held = []
    for seed in range(records):
        fit = jq.fit_counts(*simulated(case, seed), jq.Gamma, "day" if case.daily else None)
        intervals = fit.intervals()
        means.append(float(fit.service.mean) / MEAN - 1)
        truths = {"mean": MEAN, "shape": case.shape, "arrival_rate": case.load / MEAN}
        held.append([intervals[x][0] <= truth <= intervals[x][1] for x, truth in truths.items()])
    shares = [f"{x:.1%}" for x in np.mean(held, 0)]
    return [f"{np.mean(means):+.1%}", f"{np.std(means):.1%}", *shares]


if __name__ == "__main__":
    warnings.simplefilter("ignore", jq.FitWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 100
    header = ["case", "bias of the mean", "its spread", "mean", "shape", "arrival rate"]
    print(format_table(header, [[name, *row(case, count)] for name, case in CASES.items()]))
