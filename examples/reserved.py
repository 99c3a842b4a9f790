"""Reserved against on-demand machines, at a load of 200. Writes reserved.png."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxq as jq

RESERVED, ON_DEMAND, START = 0.6, 1.0, 0.5  # for an hour, for an hour, and for each scale-up

jobs = jq.MGInf(arrival_rate=100.0, service=jq.LogNormal.from_mean_cv(2.0, 1.5))  # in hours
prices = {"server_cost": RESERVED, "overflow_cost": ON_DEMAND, "start_cost": START}
plans = {
    "cheapest": jq.planning.size_pool(jobs, **prices),
    "bursts of 5 minutes on average": jq.planning.size_pool(jobs, **prices, longest=5 / 60),
}
for label, pool in plans.items():
    print(
        f"{label}: reserve {pool.servers:.0f}, at {pool.cost:.1f} an hour, with "
        f"{pool.overflow_rate:.2f} bursts an hour of {60 * pool.overflow_length:.1f} minutes"
    )

sizes = np.arange(150, 251)
fixed = RESERVED * sizes
extra = ON_DEMAND * jq.planning.expected_overflow(jobs, sizes)
starting = START * jq.planning.overflow_rate(jobs, sizes)
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
left.stackplot(sizes, fixed, extra, starting, labels=["reserved", "on demand", "scale-ups"])
left.set(title="Cost for an hour", xlabel="reserved machines", xlim=(150, 250), ylim=(80, 155))
left.legend(loc="lower right")

minutes = np.geomspace(0.1, 3000, 200)
for label, pool in plans.items():
    left.plot(pool.servers, pool.cost, "ko")
    bursts = jobs.overflow_period(pool.servers).simulated(jax.random.key(0), 20_000)
    right.loglog(minutes, bursts.sf(minutes / 60), label=f"{pool.servers:.0f} machines: {label}")
right.set(title="P(a burst lasts longer), from exact draws", xlabel="minutes", ylim=(1e-3, 1.1))
right.legend(loc="lower left")
figure.savefig("reserved.png", dpi=90)
