"""The time, bias and coverage of fits with a daily arrival rate, on simulated records."""

import sys
from pathlib import Path

import numpy as np
from timing import describe_machine, once, timed

import jaxq as jq

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from helpers import above, varying_arrivals

FITS, DAYS, MEAN = 200, 210, 0.7


def record(seed):
    """The starts and lengths of about 2,000 busy periods, in hours, and the number of jobs."""

    def rate(t):
        return 0.8 * np.exp(-0.9 * np.cos(np.pi * t / 12) + 0.4 * np.sin(np.pi * t / 6))

    random = np.random.default_rng(seed)
    jobs = varying_arrivals(random, rate, 3, 24 * DAYS)
    return *above(jobs, random.gamma(3, MEAN / 3, len(jobs))), len(jobs)


def fit(starts, busy):
    return jq.fit(busy, jq.Gamma, starts=starts, period=24)


describe_machine()
starts, busy, _ = record(0)
first, _ = once(lambda: fit(starts, busy).aic)
warm, _ = timed(lambda: fit(starts, busy).aic)
steady, _ = timed(lambda: jq.fit(busy, jq.Gamma, starts=starts).aic)
print(
    f"{len(busy):,} periods: {warm:.2f} s, {warm / steady:.1f} x a steady fit; first {first:.0f} s",
    flush=True,
)

found = {"mean": [], "jobs": []}
for seed in range(FITS):
    starts, busy, jobs = record(seed)
    result = fit(starts, busy)
    for name, value, truth in [("mean", result.service.mean, MEAN), ("jobs", result.jobs, jobs)]:
        low, high = result.intervals()[name]
        found[name].append([value / truth - 1, low < truth < high])
for name, rows in found.items():
    bias, held = np.mean(rows, 0)
    print(f"{name}, in {FITS} fits: bias {bias:+.2%}; 95% intervals held the truth in {held:.1%}")
