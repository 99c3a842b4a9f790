"""Compare each solver's error estimate with its true error, on seeded random queues.

    python benchmarks/calibrate.py [--seed N] [--size N] [EQUATION ...]

The fitted constants of the estimates were chosen so that this script finds no wrong value that
passes. To see what one of them does, change it and run its equation again. For each solver and
function, the columns are:

- values: how many have a known true value;
- too small: the share of those whose true error is above the estimate;
- at worst: the largest true error over its estimate;
- wrong, yet passed: how many the solver accepts although they miss its tolerance;
- good, yet rejected: the share of the values within the tolerance that it does not accept.

The exit status is 1 if any wrong value has passed.
"""

import argparse
import collections
import importlib
import sys

import numpy as np
from timing import describe_machine

EQUATIONS = "renewal", "sums", "volterra", "single_wait", "many_wait"
COLUMNS = "solver", "function", "values", "too small", "at worst", "wrong, yet passed"


def summary(trials):
    """The cells of one row of the table, and the number of wrong values that passed."""
    error, estimate, allowed, passed = (np.concatenate(x) for x in list(zip(*trials))[2:])
    known = ~np.isnan(error)
    error, allowed, passed = error[known], allowed[known], passed[known]
    estimate = np.nan_to_num(estimate[known], nan=np.inf, posinf=np.inf)
    too_small = error > estimate
    with np.errstate(all="ignore"):
        worst = np.nanmax(np.where(error > 0, error / estimate, 0), initial=0)
    good = error <= allowed
    wrong = int((passed & ~good).sum())
    rejected = (good & ~passed).sum() / max(good.sum(), 1)
    shares = f"{too_small.mean():.2%}", f"{worst:.2g}", str(wrong), f"{rejected:.0%}"
    return (f"{known.sum():,}", *shares), wrong


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("equations", nargs="*", help=f"any of {', '.join(EQUATIONS)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--size", type=float, default=1, help="a factor on the number of queues")
    arguments = parser.parse_args()
    describe_machine()
    print(f"| {' | '.join(COLUMNS)} | good, yet rejected |\n{'| --- ' * (len(COLUMNS) + 1)}|")
    wrong = 0
    for equation in arguments.equations or EQUATIONS:
        draw = importlib.import_module(f"calibration.{equation}").draw_trials
        rows = collections.defaultdict(list)
        for trial in draw(np.random.default_rng(arguments.seed), arguments.size):
            rows[trial.solver, trial.function].append(trial)
        for (solver, function), trials in rows.items():
            cells, count = summary(trials)
            wrong += count
            print(f"| {' | '.join([solver, f'`{function}`', *cells])} |", flush=True)
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
