"""A million queues, a table of sensitivities, and a fit to simulated busy periods."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import jaxq as jq

jq.enable_cache(Path(__file__).parents[1] / ".cache" / "demo")  # a second run compiles nothing

rates, means = np.linspace(0.1, 3, 1000)[:, None], np.linspace(0.5, 2, 1000)
busy = jq.MGInf(arrival_rate=rates, service=jq.LogNormal(mean=means, sigma=0.8)).busy_period()
print("Four moments of the busy period of 1,000,000 M/G/∞ queues with lognormal service")
for label in ("first call", "second call"):
    began = time.perf_counter()
    moments = busy.moments(4).block_until_ready()
    seconds = time.perf_counter() - began
    print(f"  {label}: {seconds:.2f} s, {1e6 / seconds:,.0f} queues a second")
print(f"  the mean runs from {moments[0, 0, 0]:.3f} to {moments[-1, -1, 0]:.1f}")

random = np.random.default_rng(0)
starts = np.cumsum(random.exponential(1 / 1.2, 20_000))
periods = jq.busy_periods(starts, starts + random.gamma(2.0, 0.5, len(starts)))
# The fit compiles on another core meanwhile.
fitting = ThreadPoolExecutor().submit(jq.fit, periods.busy, jq.Gamma, arrival_rate=1.2)

print("\nSensitivities of the busy period's standard deviation (gamma service, mean 1, shape 2)")
rates = np.array([0.2, 1, 3, 10])
queues = jq.MGInf(arrival_rate=rates, service=jq.Gamma(mean=1.0, shape=2.0))
slopes = jq.sensitivities(lambda queue: queue.busy_period().std, queues)
columns = (
    rates,
    queues.busy_period().std,
    slopes.arrival_rate,
    slopes.service.mean,
    slopes.service.shape,
)
print("".join(f"{name:>12}" for name in ("rate", "std", "d/d rate", "d/d mean", "d/d shape")))
for row in zip(*columns):
    print("".join(f"{value:12.5g}" for value in row))

print("\nA fit to simulated busy periods. The truth is mean 1, shape 2.")
print(fitting.result())
