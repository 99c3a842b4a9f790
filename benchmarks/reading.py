"""The reader against `pandas.read_csv` with date parsing, on a million simulated jobs."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import describe_machine, timed

import jaxq as jq

describe_machine()
random, count = np.random.default_rng(0), 1_000_000
starts = pd.Timestamp("2020-01-01") + pd.to_timedelta(
    random.exponential(100, count).cumsum().round(), "s"
)
ends = starts + pd.to_timedelta(random.gamma(2, 50, count).round(), "s")
jobs = pd.DataFrame(
    {"start": starts, "end": ends, "site": random.choice(["north", "south"], count)}
)
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "jobs.csv")
    for form in ("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S+01:00", "%d/%m/%Y %H:%M:%S"):
        jobs.to_csv(path, index=False, date_format=form)
        options = {"parse_dates": ["start", "end"], "dayfirst": form.startswith("%d")}
        ours, _ = timed(lambda: len(jq.read_observations(path).busy), 2)
        theirs, _ = timed(lambda options=options: len(pd.read_csv(path, **options)), 2)
        print(f"{form}: {ours:.2f} s, {ours / theirs:.1f} x the time of pandas", flush=True)
