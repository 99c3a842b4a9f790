"""The worst errors against the reference values, on whatever device is present.

Exits with 1 if any is above its tolerance. With --small, it takes the first case of each file.
"""

import collections
import sys
from pathlib import Path

import jax
import numpy as np
from timing import describe_machine

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import reference_cases
from reference_cases import finite, infinite

worst = collections.defaultdict(float)


def load(name):
    return reference_cases.load(name)[: 1 if "--small" in sys.argv else None]


def record(name, tolerance, errors):
    worst[name, tolerance] = max(
        worst[name, tolerance], np.nan_to_num(np.abs(errors), nan=np.inf).max(initial=0)
    )


def record_moments(name, busy, want, single):
    want = np.array(want, float)
    with np.errstate(invalid="ignore"):
        got = np.asarray(busy.log_moments(4))
        record(f"{name} moments, relative", 1e-8, np.where(got == want, 0, got - want))
        if single:
            narrow = jax.tree.map(lambda x: x.astype(np.float32), busy).moments(4)
            fits = np.abs(want) < 87
            record(
                f"{name} moments in float32, relative",
                1e-4,
                np.asarray(narrow)[fits] / np.exp(want[fits]) - 1,
            )


describe_machine()
for case in load("moments"):
    queue = infinite(case)
    record_moments("M/G/∞", queue.busy_period(), case["log_moments"], queue.load <= 20.001)
for case in load("transforms"):
    s, lst = (np.array(case[name]) @ [1, 1j] for name in ("s", "lst"))
    record("M/G/∞ transform, absolute", 1e-9, infinite(case).busy_period().lst(s) - lst)
    record(
        "renewal function, relative",
        1e-9,
        infinite(case).renewal_function(case["t"]) / np.array(case["renewal_function"]) - 1,
    )
for case in load("distribution"):
    busy, kind = infinite(case).busy_period(), case["kind"]
    t, cdf, sf = (np.resize(case[name], 16) for name in ("t", "cdf", "sf"))
    record(
        f"{kind} cdf, absolute",
        {"smooth": 1e-8, "constant": 1e-12, "kinked": 1e-6}[kind],
        busy.cdf(t) - cdf,
    )
    if kind != "kinked":
        record(f"{kind} tail down to 1e-13, relative", 1e-6, (busy.sf(t) / sf - 1)[sf >= 1e-13])
    if "pdf" in case:
        record(f"{kind} t·pdf, absolute", 1e-6, t * (busy.pdf(t) - np.resize(case["pdf"], 16)))
jax.clear_caches()
for case in load("finite"):
    queue = finite(case)
    for want in case["busy_periods"]:
        record_moments(
            "finite queue",
            queue.busy_period(want["initial"]),
            want["log_moments"],
            case["capacity"] <= 100,
        )
    loss = case["loss_probability"]
    record("loss probability, relative", 1e-6, (queue.loss_probability - loss) / max(loss, 1e-280))

for (name, tolerance), error in worst.items():
    print(f"{name:45}{error:9.0e}  (tolerance {tolerance:.0e})")
sys.exit(any(error > tolerance for (_, tolerance), error in worst.items()))
