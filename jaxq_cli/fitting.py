"""`jaxq fit`."""

import dataclasses
import json
import sys
from argparse import Namespace

import numpy as np

import jaxq as jq
from jaxq.fitting.result import is_constant, state_of
from jaxq.io.observations import Observations
from jaxq_cli import groups, reading, report
from jaxq_cli.arguments import FITTED
from jaxq_cli.choosing import Analysis, Choice, choose, why_not_periodic
from jaxq_cli.destinations import Destinations
from jaxq_cli.queues import family_named


def _check_before_work(arguments: Namespace, data: Observations) -> None:
    if arguments.arrival_rate is None and data.idle is None:
        raise ValueError(
            "busy periods alone do not determine the arrival rate: "
            "give --arrival-rate, or a log with start and end times"
        )
    if arguments.replicates < 0:
        raise ValueError("--replicates must be at least 0")
    if arguments.csv and arguments.by is None:
        raise ValueError("--csv has a row for each group, so it needs --by")
    if arguments.rhythm in ("day", "week") and (reason := why_not_periodic(arguments, data)):
        raise ValueError(f"--rhythm {reason}")
    for flag, path in {"--plot": arguments.plot, "--save": arguments.save}.items():
        if path and arguments.by is not None:
            raise ValueError(f"{flag} takes one fit: give --where in place of --by")


def _bootstrap(analysis: Analysis, replicates: int) -> None:
    best = analysis.best
    if replicates and np.isfinite(best.aic) and not (analysis.goodness_of_fit or is_constant(best)):
        analysis.goodness_of_fit = best.goodness_of_fit(replicates, progress=sys.stderr.isatty())


def _print_report(arguments: Namespace, choice: Choice, data: Observations) -> None:
    """The bootstrap takes long, so the text that does not depend on it is printed first."""
    if not arguments.json:
        print(f"{report.answer(choice, data)}\n\n{report.details(choice, data)}\n", flush=True)
    _bootstrap(choice.chosen, arguments.replicates)
    if arguments.json:
        for name in {"steady", "job_fit"} & choice.analyses.keys():
            _bootstrap(choice.analyses[name], arguments.replicates)
        if arguments.rhythm in ("day", "week"):
            _bootstrap(choice.analyses["rhythm"], arguments.replicates)
        print(json.dumps(report.as_json(choice, data), indent=2))
    else:
        print(report.tests(choice.chosen))


def fit(arguments: Namespace, destinations: Destinations) -> None:
    data = reading.read(arguments.file, arguments, arguments.by)
    _check_before_work(arguments, data if arguments.by is None else next(iter(data.values())))
    families = [family_named(name) for name in arguments.family or FITTED[:5]]
    if arguments.by is not None:
        groups.fit(arguments, data, families, destinations)
        return
    if arguments.resolution is not None:
        data = dataclasses.replace(data, resolution=arguments.resolution)
    choice = choose(arguments, data, families)
    best = choice.chosen.best
    state_of(best)["unit"] = data.unit
    destinations.deliver(
        lambda: _print_report(arguments, choice, data),
        model=best,
        draw=lambda: jq.plot_fit(best, data.unit),
    )
