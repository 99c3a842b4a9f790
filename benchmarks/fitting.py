"""The time of a large fit, and how often 95% intervals hold the truth, on simulated data."""

import numpy as np
from timing import describe_machine, once, timed

import jaxq as jq

TRUTH = {"mean": 1.0, "shape": 2.0, "arrival_rate": 1.0}


def simulate(random, count):
    starts = np.cumsum(random.exponential(1, 4 * count))
    busy, idle = jq.busy_periods(starts, starts + random.gamma(2, 0.5, len(starts)))
    return busy[:count], idle[:count]


describe_machine()
random = np.random.default_rng(0)
busy, _ = simulate(random, 1_000_000)
print(
    f"first fit, with compilation: "
    f"{once(lambda: jq.fit(busy[:1000], jq.Gamma, arrival_rate=1).aic)[0]:.1f} s"
)
for count in (100_000, 1_000_000):
    seconds, _ = timed(lambda count=count: jq.fit(busy[:count], jq.Gamma, arrival_rate=1).aic, 2)
    print(f"{count:,} periods: {seconds:.2f} s", flush=True)

busy, idle = map(np.array, zip(*(simulate(random, 400) for _ in range(500))))
cut = {"busy": np.round(np.minimum(busy, 4) * 4) / 4, "censored": busy > 4, "resolution": 0.25}
for label, data in {
    "exact lengths, rate given": {"busy": busy, "arrival_rate": 1.0},
    "censored at 4, rounded to 0.25, rate estimated": cut | {"idle": np.round(idle * 4) / 4},
}.items():
    fit = jq.fit(family=jq.Gamma, **data)
    held = [
        f"{name} {np.mean((low < TRUTH[name]) & (TRUTH[name] < high)):.1%}"
        for name, (low, high) in fit.intervals().items()
    ]
    print(
        f"500 fits of 400 periods, {label}: {', '.join(held)}; {fit.converged.sum()} converged",
        flush=True,
    )
