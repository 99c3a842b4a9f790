"""`jaxq fit --by`: a model for each group of a file."""

import csv
import json
import sys
from argparse import Namespace
from typing import IO, Any

import numpy as np

import jaxq as jq
from jaxq.core.formatting import format_table
from jaxq.fitting.choice import Choice, choose
from jaxq.fitting.progress import Progress
from jaxq.queues.load_only import LoadOnly
from jaxq_cli import models
from jaxq_cli.destinations import Destinations
from jaxq_cli.output import as_text, plain

_COLUMNS = ["group", "periods", "family", "mean", "cv", "arrival_rate", "load", "aic", "converged"]
"""The columns of the printed table and of the CSV. The JSON has more: see `_summary`."""


def resolution_of(arguments: Namespace, groups: dict[str, jq.Observations]) -> float:
    """The step to which times were rounded: --resolution, or else the finest of any group.

    The finest is used because a small group may by chance look rounded to a coarser step.
    """
    given = arguments.resolution
    return min(data.resolution for data in groups.values()) if given is None else given


def choose_each(
    arguments: Namespace, groups: dict[str, jq.Observations], explore: bool, progress: Progress
) -> tuple[dict[str, Choice], dict[str, str]]:
    """The chosen model of each group that can be fitted, and the reason why each other cannot.

    `explore` says whether to try periodic and bursty arrivals that the flags did not ask for.
    """
    families, options = models.requested(arguments)
    resolution = resolution_of(arguments, groups)
    choices = {}
    left_out = {}
    for name, data in groups.items():
        data = models.with_resolution(data, resolution)
        try:
            choices[name] = choose(data, families, options._replace(explore=explore), progress)
        except ValueError as error:
            left_out[name] = f"{name}: {error}"
    if not choices:
        raise ValueError(f"no group can be fitted; {next(iter(left_out.values()))}")
    for reason in left_out.values():
        print(f"jaxq: warning: left out {reason}", file=sys.stderr)
    return choices, left_out


def _summary(name: str, fit: jq.Fit, data: jq.Observations) -> dict[str, Any]:
    """One group's row of results. What a fit with only a load cannot show is NaN."""
    numbers: dict[str, Any] = dict.fromkeys(["mean", "cv", "arrival_rate"], np.nan)
    if not isinstance(queue := fit.queue, LoadOnly):
        rate = queue.arrivals.mean if isinstance(queue, jq.MtGInf) else queue.arrival_rate
        numbers = {"mean": fit.service.mean, "cv": fit.service.cv, "arrival_rate": rate}
    numbers |= {"load": queue.load, "aic": fit.aic, "log_likelihood": fit.log_likelihood}
    return {
        "group": name,
        "periods": len(data.busy),
        "family": fit.family,
        "converged": bool(fit.converged),
        **{key: float(x) for key, x in numbers.items()},
        "parameters": plain(fit.parameters),
        "stderr": plain(fit.stderr),
        "fitted_to": fit.fitted_to,
        "warnings": fit.warnings,
    }


def fit(
    arguments: Namespace, groups: dict[str, jq.Observations], destinations: Destinations
) -> None:
    # Saved fits are used for planning, which needs their daily pattern and their bursts. A table of
    # means does not, so without --save that search is skipped.
    explore = arguments.save is not None
    with Progress(shown=True) as progress:
        choices, left_out = choose_each(arguments, groups, explore, progress)
    kind = "periodic arrivals" if arguments.rhythm in ("day", "week") else "steady arrivals"
    kind = "the arrivals that BIC prefers" if explore and not arguments.rhythm else kind
    best = [_summary(name, choice.fit, groups[name]) for name, choice in choices.items()]
    rows = [[row[name] for name in _COLUMNS] for row in best]

    def write_csv(file: IO[str]) -> None:
        named = ([as_text(name), *rest] for name, *rest in rows)
        csv.writer(file, lineterminator="\n").writerows([_COLUMNS, *named])

    def print_report() -> None:
        if arguments.json:
            listed = [
                {key: plain(x) if type(x) is float else x for key, x in row.items()} for row in best
            ]
            how_read = {
                "left_out": left_out,
                "unit": next(iter(groups.values())).unit,
                "resolution": resolution_of(arguments, groups),
            }
            print(json.dumps({"groups": listed} | how_read, indent=2))
        elif not arguments.csv:
            print(format_table(_COLUMNS, [[*row[:-1], "yes" if row[-1] else "no"] for row in rows]))
            print(f"Each row is the family with the lowest AIC, for {kind}. --where tests one.")
            for row in best:
                for text in row["warnings"]:
                    print(f"warning: {row['group']}: {text}")

    fits = {name: choice.fit for name, choice in choices.items()}
    destinations.deliver(print_report, model=fits, write_csv=write_csv)
