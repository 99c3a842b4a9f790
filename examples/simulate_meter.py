"""Write simulated_meter.csv: a simulated power meter that six weeks of car chargers share.

Cars come at a daily rate, and stay for a gamma time of mean 40 minutes and cv 0.58. The meter
only logs when the site turns from idle to charging, and back.
"""

from pathlib import Path

import numpy as np

import jaxq as jq

DAYS, PEAK = 42, 0.1
arrivals = jq.HarmonicRate(level=0.018, cosines=[-1.0, -0.2], sines=[-0.4, 0.3], period=1440.0)

random = np.random.default_rng(5)
offered = np.sort(random.uniform(0, DAYS * 1440, random.poisson(PEAK * DAYS * 1440)))
starts = offered[random.uniform(0, PEAK, len(offered)) < arrivals.rate(offered)]
reach = np.maximum.accumulate(starts + random.gamma(3, 40 / 3, len(starts)))
first = np.flatnonzero(np.append(True, starts[1:] > reach[:-1]))
switches = np.column_stack([starts[first], reach[np.append(first[1:], 0) - 1]]).ravel()

times = np.datetime64("2025-03-03") + np.round(switches * 60).astype("timedelta64[s]")
rows = [f"{time},{'off' if row % 2 else 'on'}\n" for row, time in enumerate(times)]
Path(__file__).with_name("simulated_meter.csv").write_text("".join(["time,state\n", *rows]))
print(f"{len(starts):,} simulated cars, in {len(first):,} busy periods")
