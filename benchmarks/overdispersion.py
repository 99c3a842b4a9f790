"""The bias of a fit with a random level of the rate, on simulated records of busy periods."""

import sys
import warnings

import numpy as np
from timing import describe_machine

import jaxq as jq

FITS = int(sys.argv[1]) if sys.argv[1:] else 12
DURATION = 8000
CASES = [(0.0, 30), (0.5, 100), (0.5, 30), (0.5, 5)]
"""The level's cv, and its memory in mean service times. The load is 1."""


def record(seed, cv, memory):
    random, sigma = np.random.default_rng(seed), np.sqrt(np.log1p(cv**2))
    spells = random.exponential(memory, DURATION // memory)
    counts = random.poisson(spells * random.lognormal(-(sigma**2) / 2, sigma, len(spells)))
    starts = np.cumsum(spells).repeat(counts) - random.uniform(0, spells.repeat(counts))
    return jq.busy_periods(starts, starts + random.gamma(2, 0.5, len(starts)))


describe_machine()
warnings.simplefilter("ignore", jq.FitWarning)
for cv, memory in CASES:
    rows = []
    for busy, idle in (record(seed, cv, memory) for seed in range(FITS)):
        plain, fit = (jq.fit(busy, jq.Gamma, idle=idle, overdispersion=x) for x in (False, True))
        rows.append([plain.service.mean - 1, fit.service.mean - 1, fit.rate_cv, fit.rate_memory])
    (without, bias, *level), errors = np.mean(rows, 0), np.std(rows, 0) / np.sqrt(FITS)
    print(
        f"cv {cv}, memory {memory}: the mean is off by {bias:+.1%} ± {errors[1]:.1%}, and by "
        f"{without:+.1%} without the level; cv {level[0]:.2f}, memory {level[1]:.0f}",
        flush=True,
    )
