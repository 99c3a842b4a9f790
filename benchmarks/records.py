"""The time and memory of the commands on simulated logs, beside the fit to the meter's record.

python benchmarks/records.py

Each command runs in a process of its own, with no cache of compiled programs.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from jaxq.core.formatting import format_table

METER = Path(__file__).parents[1] / "examples" / "simulated_meter.csv"
WEEKS = 20


def write_log(path: Path, jobs: int) -> None:
    """A site that is busiest at noon, and quiet at weekends."""
    random = np.random.default_rng(0)
    days = random.choice(7 * WEEKS, jobs, p=np.tile([5, 5, 5, 5, 5, 2, 2], WEEKS) / (29 * WEEKS))
    starts = np.sort(1440 * days + random.normal(720, 180, jobs) % 1440)
    ends = starts + random.lognormal(3, 1, jobs)
    first = np.datetime64("2025-01-06T00:00:00")
    log = {name: first + (60 * x).astype(int) for name, x in (("start", starts), ("end", ends))}
    pd.DataFrame(log).to_csv(path, index=False)


def measure(folder: str, command: str) -> tuple[float, float]:
    """Its seconds, and its peak memory in GB."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": ""}
    began = time.perf_counter()
    words = [sys.executable, "-m", "jaxq", *command.split()]
    process = subprocess.Popen(words, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"jaxq {command} failed")
    return time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e9


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "meter.csv").write_bytes(METER.read_bytes())
        commands = ["fit meter.csv --family gamma --plot fit.png --save fit.json"]
        for jobs in 5000, 30_000, 1_000_000:
            write_log(Path(folder, f"{jobs}.csv"), jobs)
            commands.append(f"fit {jobs}.csv")
        commands.append("report 5000.csv --output plan.html")
        found = [measure(folder, command) for command in commands]
    rows = [
        [command, f"{seconds:.0f}", f"{seconds / found[0][0]:.1f}", f"{memory:.2f}"]
        for command, (seconds, memory) in zip(commands, found)
    ]
    print(format_table(["jaxq", "seconds", "times the first", "GB"], rows))
