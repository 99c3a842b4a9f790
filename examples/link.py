"""How fast a link, and how large a buffer, do bursts of packets need?

At most one packet in 10,000 may be lost, and the link must clear its backlog in 6 ms on average.
Speed 1 sends a packet in 1 ms. The figures are made up.
"""

import numpy as np
from matplotlib.figure import Figure

import jaxq as jq
from jaxq import planning

link = jq.MXG1N(
    arrival_rate=0.25,
    service=jq.Gamma(mean=1.0, shape=3.0),
    capacity=100,
    batch=jq.GeometricBatch(mean=4.0),
)
plan = planning.size_buffer(link, loss=1e-4, busy=6.0, speed_cost=10.0, place_cost=0.1)
print(
    f"{plan.message}: speed {plan.speed:.3f} and {plan.capacity:.0f} places, "
    f"at a cost of {plan.cost:.2f}"
)

figure = Figure(figsize=(9, 3.6), layout="constrained")
speeds, costs = figure.subplots(1, 2)
places = np.arange(1, 101)
speeds.plot(places, plan.speeds)
speeds.plot(plan.capacity, plan.speed, "ko")
speeds.set(xlabel="places", ylabel="least speed that meets both targets", ylim=(0, 8))
costs.plot(places, plan.costs)
costs.plot(plan.capacity, plan.cost, "ko")
costs.set(xlabel="places", ylabel="cost", ylim=(0, 80))
figure.savefig("link.png", dpi=90)
