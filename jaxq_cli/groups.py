"""`jaxq fit --by`: every group of a file, as one batch for each family."""

import csv
import json
import sys
import warnings
from argparse import Namespace
from typing import IO, Any

import numpy as np
from tqdm.auto import tqdm

import jaxq as jq
from jaxq.core.formatting import format_table
from jaxq.fitting.data import Sample
from jaxq.io.observations import Observations
from jaxq_cli.destinations import Destinations
from jaxq_cli.output import as_text, plain

_COLUMNS = ["group", "periods", "family", "mean", "cv", "arrival_rate", "load", "aic", "converged"]


def _usable(
    groups: dict[str, Observations], with_idle: bool
) -> tuple[dict[str, Observations], dict[str, str]]:
    """The groups that can be fitted, and the reason for each of the others."""
    left_out = {}
    for name, data in groups.items():
        try:
            Sample.of(name, data.busy, data.censored, data.idle if with_idle else None)
        except ValueError as error:
            left_out[name] = str(error)
            print(f"jaxq: warning: left out {error}", file=sys.stderr)
    if len(left_out) == len(groups):
        raise ValueError("no group has enough periods to be fitted")
    return {name: data for name, data in groups.items() if name not in left_out}, left_out


def _summaries(fit: Any, groups: dict[str, Observations]) -> list[dict[str, Any]]:
    numbers = {
        "mean": fit.service.mean,
        "cv": fit.service.cv,
        "arrival_rate": fit.arrivals.mean if fit.arrivals else fit.queue.arrival_rate,
        "load": fit.queue.load,
        "aic": fit.aic,
        "log_likelihood": fit.log_likelihood,
    }
    numbers = {name: np.asarray(x) for name, x in numbers.items()}
    return [
        {
            "group": name,
            "periods": len(data.busy),
            "family": fit.family,
            "converged": bool(fit.converged[index]),
        }
        | {key: float(x[index]) for key, x in numbers.items()}
        | {
            key: plain({x: y[index] for x, y in getattr(fit, key).items()})
            for key in ("parameters", "stderr")
        }
        for index, (name, data) in enumerate(groups.items())
    ]


def fit(
    arguments: Namespace,
    groups: dict[str, Observations],
    families: list,
    destinations: Destinations,
) -> None:
    groups, left_out = _usable(groups, arguments.arrival_rate is None)
    sets = list(groups.values())
    # A small group may look rounded to a coarser step by chance.
    finest = min(x.resolution for x in sets)
    resolution = finest if arguments.resolution is None else arguments.resolution
    options: dict[str, Any] = {
        "arrival_rate": arguments.arrival_rate,
        "idle": [x.idle for x in sets] if arguments.arrival_rate is None else None,
        "censored": [x.censored for x in sets],
        "resolution": resolution,
        "capacity": arguments.capacity,
    }
    if periodic := arguments.rhythm in ("day", "week"):
        options |= {
            "idle": None,
            "period": arguments.rhythm,
            "unit": sets[0].unit,
        }
        options |= {name: [getattr(x, name) for x in sets] for name in ("starts", "gaps")}
    with warnings.catch_warnings(action="ignore", category=jq.FitWarning):
        each = tqdm(families, "fitting", disable=not sys.stderr.isatty(), leave=False)
        found = [
            _summaries(jq.fit([x.busy for x in sets], family, **options), groups) for family in each
        ]
    best = [min(fits, key=lambda x: np.nan_to_num(x["aic"], nan=np.inf)) for fits in zip(*found)]
    rows = [[row[name] for name in _COLUMNS] for row in best]

    def write_csv(file: IO[str]) -> None:
        named = ([as_text(name), *rest] for name, *rest in rows)
        csv.writer(file, lineterminator="\n").writerows([_COLUMNS, *named])

    def print_report() -> None:
        if arguments.json:
            listed = [
                {key: plain(x) if type(x) is float else x for key, x in row.items()} for row in best
            ]
            how_read = {"left_out": left_out, "unit": sets[0].unit, "resolution": resolution}
            print(json.dumps({"groups": listed} | how_read, indent=2))
        elif not arguments.csv:
            print(format_table(_COLUMNS, [[*row[:-1], "yes" if row[-1] else "no"] for row in rows]))
            kind = "periodic arrivals" if periodic else "steady arrivals"
            print(f"Each row is the family with the lowest AIC, for {kind}. --where tests one.")

    destinations.deliver(print_report, write_csv=write_csv)
