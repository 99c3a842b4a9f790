"""A million queues, a table of sensitivities, and a fit to simulated busy periods."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import jaxq as jq

jq.enable_cache(Path(__file__).parents[1] / ".cache" / "demo")  # a second run compiles nothing
SIGMA = 0.8


def busy_period(rate, mean):
    return jq.MGInf(arrival_rate=rate, service=jq.LogNormal(mean=mean, sigma=SIGMA)).busy_period()


random = np.random.default_rng(0)
starts = np.cumsum(random.exponential(1 / 1.2, 20_000))
periods = jq.busy_periods(starts, starts + random.lognormal(-(SIGMA**2) / 2, SIGMA, len(starts)))
# The fit compiles on another core meanwhile.
fitting = ThreadPoolExecutor().submit(jq.fit, periods.busy, jq.LogNormal, arrival_rate=1.2)

print(f"M/G/∞ queues with lognormal service of mean 1 and sigma {SIGMA}\n")
print("Sensitivities of the busy period's standard deviation")
rates = np.array([0.2, 1, 3, 10])
derivatives = jq.sensitivities(lambda busy: busy.std, busy_period(rates, 1.0))
columns = {
    "rate": rates,
    "d/d rate": derivatives.arrival_rate,
    "d/d mean": derivatives.service.mean,
    "d/d sigma": derivatives.service.sigma,
}
print("".join(f"{name:>12}" for name in columns))
for row in zip(*map(np.asarray, columns.values())):
    print("".join(f"{value:12.5g}" for value in row))

million = busy_period(np.linspace(0.1, 3, 1000)[:, None], np.linspace(0.5, 2, 1000))
means = np.asarray(million.moments(4))[..., 0]
print(
    f"\nThe mean busy period of a million queues runs from {means.min():.3f} to {means.max():.1f}"
)

print(f"\nA fit to simulated busy periods\n{fitting.result()}")

began = time.perf_counter()
million.moments(4).block_until_ready()
print(
    f"\nOnce compiled, four moments of the million queues take {time.perf_counter() - began:.2f} s"
)
