"""Recompute a reference file from the cases in it, and compare with the values that it holds.

Prints the largest relative difference of each case, and exits with 1 if any is too large.
"""

import argparse
import json
import math
import sys
import time
from pathlib import Path

import oracle
import pools
import published
import waits

FOLDER = Path(__file__).parent
MAKERS = {
    "moments": oracle.moments_case,
    "transforms": oracle.transforms_case,
    "distribution": oracle.distribution_case,
    "finite": oracle.finite_case,
    "varying": pools.varying_case,
    "overflow": pools.overflow_case,
    "batches": pools.batches_case,
    "waiting": waits.waiting_case,
}
"""For each .jsonl file, the function that computes the values of one line."""
TABLE_MAKERS = {
    "constant_shape": published.constant_shape_case,
    "platzman": published.platzman_case,
    "variance": published.variance_case,
}
"""For each table in published_tables.json, the function that computes the values of one entry."""
TOLERANCE = 1e-9
"""The largest relative difference that passes. It leaves room for the cases that are computed in
float64, whose last digits depend on the machine's linear algebra."""


def difference(found, stored):
    """The largest relative difference between two nests of numbers; inf if their shapes differ."""
    if found == stored:
        return 0.0
    if isinstance(found, dict) and isinstance(stored, dict) and found.keys() == stored.keys():
        return max(difference(found[name], stored[name]) for name in found)
    if isinstance(found, list) and isinstance(stored, list) and len(found) == len(stored):
        return max(map(difference, found, stored))
    if all(isinstance(x, int | float) and math.isfinite(x) for x in (found, stored)):
        return abs(found - stored) / max(abs(found), abs(stored))
    return math.inf


def read(name):
    """The cases of a file in order, each with the name of its table, or else that of the file."""
    if name in MAKERS:
        lines = (FOLDER / f"{name}.jsonl").read_text().splitlines()
        return [(name, json.loads(line)) for line in lines]
    tables = json.loads((FOLDER / f"{name}.json").read_text())
    return [(table, case) for table, cases in tables.items() for case in cases]


def as_text(name, cases):
    """The contents of a file with these cases, one to a line."""
    if name in MAKERS:
        return "".join(json.dumps(case) + "\n" for _, case in cases)
    tables = []
    for table in TABLE_MAKERS:
        entries = ",\n".join(json.dumps(case) for owner, case in cases if owner == table)
        tables.append(f'"{table}": [\n{entries}\n]')
    return "{\n" + ",\n".join(tables) + "\n}\n"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", choices=[*MAKERS, "published_tables"])
    parser.add_argument("cases", nargs="*", type=int, help="their numbers, from 1 (default: all)")
    parser.add_argument("--output", type=Path, help="write the file, with the new values, here")
    arguments = parser.parse_args()
    cases = read(arguments.file)
    numbers = arguments.cases or range(1, len(cases) + 1)
    if not all(1 <= number <= len(cases) for number in numbers):
        parser.error(f"{arguments.file} has the cases 1 to {len(cases)}")
    worst = 0.0
    for number in numbers:
        table, case = cases[number - 1]
        started = time.perf_counter()
        found = (MAKERS | TABLE_MAKERS)[table](case)
        gap = difference(case | found, case)
        seconds = time.perf_counter() - started
        print(f"case {number}: differs by {gap:.1e} ({seconds:.1f} s)", flush=True)
        worst = max(worst, gap)
        case.update(found)
    if arguments.output:
        arguments.output.write_text(as_text(arguments.file, cases))
    return int(worst > TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())
