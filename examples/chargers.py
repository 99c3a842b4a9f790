"""How many chargers should a depot power up when vehicles come, and for how long?

The chargers are switched on together when a vehicle finds the depot empty. Time booked in advance
is cheaper than running over, and a vehicle with no charger costs most. The figures are made up.
"""

import numpy as np
from matplotlib.figure import Figure

import jaxq as jq
from jaxq import planning

prices = {"call_up": 0.5, "holding": 1.0, "overtime": 3.0, "overflow_cost": 40.0}
charging = jq.Gamma.from_mean_cv(mean=0.5, cv=0.7)
rates = np.linspace(0.5, 7, 66)
plans = planning.optimize_reserve(jq.MGInf(arrival_rate=rates, service=charging), **prices)

depot = jq.MGInf(arrival_rate=4.0, service=charging)
best = planning.optimize_reserve(depot, **prices)
print(
    f"At 4 vehicles an hour: {best.servers:.0f} chargers for {best.duration:.2f} hours, "
    f"at {best.cost.total:.2f} an hour"
)
print(
    f"A vehicle finds them all taken "
    f"{planning.overflow_probability(depot, best.servers - 1):.1%} of the time"
)

figure = Figure(figsize=(12, 3.6), layout="constrained")
costs, servers, durations = figure.subplots(1, 3)
hours, counts = np.linspace(0, 6, 121), np.arange(3, 7)
totals = planning.reserve_cost(depot, counts, hours[:, None], **prices).total
costs.plot(hours, totals, label=[f"{count} chargers" for count in counts])
costs.plot(best.duration, best.cost.total, "ko", label="optimum")
costs.set(title="At 4 vehicles an hour", xlabel="hours booked", ylabel="cost an hour")
costs.legend()
servers.step(rates, plans.servers, where="mid")
servers.set(title="Cheapest reserve", xlabel="vehicles an hour", ylabel="chargers")
durations.plot(rates, plans.duration)
durations.set(title="Cheapest booking", xlabel="vehicles an hour", ylabel="hours")
figure.savefig("chargers.png", dpi=90)
