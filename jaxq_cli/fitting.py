"""`jaxq fit`."""

import importlib.util
import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import jaxq as jq
from jaxq.fitting.diagnostics import TestResult
from jaxq.fitting.result import Fit
from jaxq.observed.observations import Observations
from jaxq_cli import groups, reading
from jaxq_cli.arguments import FITTED
from jaxq_cli.grids import family_named
from jaxq_cli.output import plain

_LEVEL = 0.02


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
    if arguments.plot and arguments.by is not None:
        raise ValueError("--plot draws one fit: give --where in place of --by")
    if arguments.plot:
        if importlib.util.find_spec("matplotlib") is None:
            raise ImportError("--plot needs matplotlib: install jaxq's `plot` extra")
        if not Path(arguments.plot).parent.is_dir():
            raise ValueError(f"--plot: there is no folder {Path(arguments.plot).parent}")


def _verdict(goodness: TestResult | None, idle: TestResult | None) -> str:
    reasons = {
        "the busy periods are not like those of the best fit": goodness,
        "the idle periods are not exponential, so arrivals are not steady and Poisson": idle,
    }
    failed = [reason for reason, test in reasons.items() if test and not test.p_value > _LEVEL]
    if failed:
        return (
            f"The model does not fit: {'; '.join(failed)}. Do not rely on the estimates. "
            "With a log, --window, --since, --until and --where can keep a steadier part."
        )
    return (
        f"No test rejects the model at the {_LEVEL:.0%} level."
        if goodness or idle
        else "The model was not tested."
    )


def _describe(fit: Fit) -> dict[str, Any]:
    numbers = {
        "parameters": fit.parameters,
        "stderr": fit.stderr,
        "aic": fit.aic,
        "log_likelihood": fit.log_likelihood,
    }
    return {
        "family": fit.family,
        **plain(numbers),
        "converged": fit.converged,
        "warnings": fit.warnings,
    }


def fit(arguments: Namespace) -> None:
    data = reading.read(arguments)
    _check_before_work(arguments, data if arguments.by is None else next(iter(data.values())))
    families = [family_named(name) for name in arguments.family or FITTED[:5]]
    if arguments.by is not None:
        groups.fit(arguments, data, families)
        return
    resolution = data.resolution if arguments.resolution is None else arguments.resolution
    progress = sys.stderr.isatty()
    fits = jq.compare_fits(
        data.busy,
        families,
        progress=progress,
        arrival_rate=arguments.arrival_rate,
        idle=data.idle if arguments.arrival_rate is None else None,
        censored=data.censored,
        resolution=resolution,
        capacity=arguments.capacity,
    )
    best = fits[0]
    if not arguments.json:
        print(data, fits, best, sep="\n\n", end="\n\n", flush=True)
    testable = arguments.replicates and np.isfinite(best.aic)
    goodness = best.goodness_of_fit(arguments.replicates, progress=progress) if testable else None
    idle = (
        jq.idle_test(data.idle, resolution=resolution)
        if data.idle is not None and len(data.idle) > 4
        else None
    )
    tests = {"goodness_of_fit": goodness, "idle_test": idle}
    if arguments.json:
        report = {
            "fits": [_describe(x) for x in fits],
            **{name: test and plain(test._asdict()) for name, test in tests.items()},
            "verdict": _verdict(goodness, idle),
            "periods": len(data.busy),
            "unit": data.unit,
            "resolution": resolution,
            "skipped": [{"line": line, "reason": reason} for line, reason in data.skipped],
        }
        print(json.dumps(report, indent=2))
    else:
        for name, test in tests.items():
            if test:
                print(
                    f"{name.replace('_', ' ')}: distance {test.statistic:.3f}, "
                    f"p = {test.p_value:.3g}"
                )
        print(_verdict(goodness, idle))
    if arguments.plot:
        jq.plot_fit(best, data.unit).savefig(arguments.plot, dpi=120)
