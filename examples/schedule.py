"""From a simulated meter record to the chargers that each hour needs. Writes schedule.png."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxq as jq

TARGET, GROWTH = 0.01, 10

data = jq.read_observations(Path(__file__).with_name("simulated_meter.csv"))
fit = jq.fit(data.busy, jq.Gamma, starts=data.starts, period="day", resolution=data.resolution)
print(fit)

rate = fit.arrivals
grown = jq.HarmonicRate(
    level=GROWTH * rate.level, cosines=rate.cosines, sines=rate.sines, period=rate.period
)
site = jq.MtGInf(arrivals=grown, service=fit.service)
planned = np.asarray(jq.planning.schedule(site, overflow=TARGET).servers)

# The usual shortcut treats each hour as a steady queue, and forgets the cars of the hour before.
hourly = np.diff(grown.arrivals(60.0 * np.arange(25))) / 60
steady = jq.MGInf(arrival_rate=hourly, service=fit.service)
shortcut = np.asarray(jq.planning.reserve(steady, overflow=TARGET).servers)

minutes = np.arange(0, 1440, 2)
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for label, servers in {"schedule": planned, "each hour by its own rate": shortcut}.items():
    risk = jq.planning.overflow_probability(site, servers[minutes // 60], t=minutes)
    print(f"{label}: {servers.sum():.0f} charger-hours, too few with P up to {risk.max():.1%}")
    left.stairs(servers, np.arange(25), baseline=None, linewidth=1.5, label=label)
    right.plot(minutes / 60, risk)
left.plot(minutes / 60, site.offered_load(minutes), color="gray", label="mean cars present")
left.set(title=f"Chargers for {GROWTH} times the simulated traffic", xlabel="hour", ylim=(0, None))
left.legend(loc="lower center")
right.axhline(TARGET, color="gray", linestyle=":")
right.set(title="P(more cars than chargers), and the target", xlabel="hour")
figure.savefig("schedule.png", dpi=90)
