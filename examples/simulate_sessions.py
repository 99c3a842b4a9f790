"""Make simulated_sessions.csv: ten weeks of a car-charging site that grows by 6% a week."""

from pathlib import Path

import numpy as np
import pandas as pd

DAYS = 70
MINUTES_A_DAY = 1440
HIGHEST_RATE = 0.4
"""Cars a minute. That of every hour is below it, so candidates can be thinned down to it."""

random = np.random.default_rng(1)
span = DAYS * MINUTES_A_DAY
starts = np.sort(random.uniform(0, span, random.poisson(HIGHEST_RATE * span)))
day, minute = np.divmod(starts, MINUTES_A_DAY)
hour = minute / 60


def rush(around, width):
    return np.exp(-(((hour - around) / width) ** 2) / 2)


workday = 0.004 + 0.09 * rush(8.5, 1.3) + 0.04 * rush(13, 2) + 0.06 * rush(17.5, 1.6)
weekend = 0.004 + 0.05 * rush(13, 3)
# Each day is a little busier or quieter than the trend, as the weather would make it.
level = 1.06 ** (day / 7) * random.lognormal(0, 0.1, DAYS)[day.astype(int)]
rate = level * np.where(day % 7 < 5, workday, weekend)
starts = starts[HIGHEST_RATE * random.random(len(starts)) < rate]
ends = starts + random.gamma(2.5, 90 / 2.5, len(starts))

monday = pd.Timestamp("2025-03-03")
log = {name: monday + pd.to_timedelta(t, "min") for name, t in [("start", starts), ("end", ends)]}
path = Path(__file__).with_name("simulated_sessions.csv")
pd.DataFrame(log).to_csv(path, index=False, date_format="%Y-%m-%d %H:%M")
