"""1,000 reserve problems together against a SciPy loop, and an allocation over 10,000 pools."""

import jax
import numpy as np
from scipy import optimize
from timing import describe_machine, once, timed

import jaxq as jq

PRICES = {"call_up": 2.0, "holding": 1.0, "overtime": 5.0, "overflow": 30.0}
RANDOM = np.random.default_rng(0)
RATES = RANDOM.uniform(0.3, 4, 1000)
LOOPED = 50


def pools(rate):
    return jq.MGInf(arrival_rate=rate, service=jq.LogNormal(mean=1.0, sigma=0.8))


@jax.jit
def cost(x, rate):
    return jq.planning.reserve_cost(pools(rate), x[0], x[1], **PRICES).total


def loop():
    """The same objective, compiled, with finite differences, from the load and the mean."""
    return [
        optimize.minimize(
            lambda x, rate=rate: float(cost(x, rate)),
            [rate + 1, np.expm1(rate) / rate],
            bounds=[(0, None)] * 2,
        ).fun
        for rate in RATES[:LOOPED]
    ]


def together():
    return jq.planning.optimize_reserve(pools(RATES), **PRICES)


describe_machine()
first, _ = once(together)
ours, plans = timed(together)
theirs, costs = timed(loop, 1)
relaxed = jq.planning.reserve_cost(
    pools(RATES), plans.fractional_servers, plans.duration, **PRICES
).total
print(
    f"1,000 reserves: {ours:.2f} s ({first:.1f} s with compilation), "
    f"{int(plans.converged.sum())} converged"
)
print(
    f"  {theirs / LOOPED * 1000 / ours:.0f} x the loop ({theirs / LOOPED * 1e3:.1f} ms each, "
    f"on the first {LOOPED})"
)
print(f"  costs within {np.abs(relaxed[:LOOPED] / np.array(costs) - 1).max():.0e}")

loads = np.exp(RANDOM.uniform(-1, 6, 10_000))
for label in ("with compilation", "compiled"):
    seconds, _ = once(lambda: jq.planning.allocate(pools(loads), budget=1.15 * loads.sum()))
    print(f"allocation over 10,000 pools, {label}: {seconds:.1f} s")
