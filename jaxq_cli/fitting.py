"""`jaxq fit`."""

import dataclasses
import functools
import importlib.util
import json
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxq as jq
from jaxq.fitting.data import MIN_PERIODS
from jaxq.fitting.diagnostics import TestResult
from jaxq.fitting.entry import ranked
from jaxq.fitting.result import Comparison, Fit
from jaxq.io.observations import Observations
from jaxq_cli import groups, reading
from jaxq_cli.arguments import FITTED
from jaxq_cli.output import plain
from jaxq_cli.queues import family_named

_LEVEL = 0.02
_FEW_PERIODS = 30
"""Below this many, the jobs of a log are fitted too."""
_HEADINGS = {
    "steady": "",
    "job_fit": "There are too few busy periods, so these fits are to the jobs themselves:\n\n",
    "rhythm": "With a rhythm in the arrivals:\n\n",
}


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
    if arguments.rhythm in ("day", "week") and (reason := _why_no_rhythm(arguments, data)):
        raise ValueError(f"--rhythm {reason}")
    for flag, path in {"--plot": arguments.plot, "--save": arguments.save}.items():
        if path and arguments.by is not None:
            raise ValueError(f"{flag} takes one fit: give --where in place of --by")
        if path and not Path(path).parent.is_dir():
            raise ValueError(f"{flag}: there is no folder {Path(path).parent}")
        if path and Path(path).exists() and Path(path).samefile(arguments.file):
            raise ValueError(f"{flag} would write over the data in {path}")
    if arguments.plot and importlib.util.find_spec("matplotlib") is None:
        raise ImportError("--plot needs matplotlib: install jaxq's `plot` extra")


def _why_no_rhythm(arguments: Namespace, data: Observations) -> str | None:
    if data.starts is None or not data.unit:
        return "needs a log or a record with clock times; for plain numbers, see --clock"
    if arguments.arrival_rate is not None or arguments.capacity is not None:
        return "takes no --arrival-rate or --capacity"
    return None


def _rejects(test: TestResult | None) -> bool:
    return test is not None and not test.p_value > _LEVEL


def _verdict(goodness: TestResult | None, idle: TestResult | None, arrivals: str) -> str:
    reasons = {
        "the busy periods are not like those of the best fit": goodness,
        f"the idle periods are not exponential, so arrivals are not {arrivals}": idle,
    }
    if failed := [reason for reason, test in reasons.items() if _rejects(test)]:
        return (
            f"The model does not fit: {'; '.join(failed)}. Do not rely on the estimates. "
            "With a log, --window, --since, --until and --where can keep a steadier part."
        )
    if goodness or idle:
        return f"No test rejects the model at the {_LEVEL:.0%} level."
    return "The model was not tested."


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


class _Analysis(NamedTuple):
    """The fits of one model, and the tests of the best."""

    fits: Comparison
    idle_test: TestResult | None
    replicates: int
    goodness_of_fit: TestResult | None = None

    def bootstrapped(self) -> "_Analysis":
        best = self.fits[0]
        if not (self.replicates and np.isfinite(best.aic)):
            return self
        test = best.goodness_of_fit(self.replicates, progress=sys.stderr.isatty())
        return self._replace(goodness_of_fit=test)

    @property
    def verdict(self) -> str:
        best = self.fits[0]
        arrivals = "Poisson with this rhythm" if best.arrivals else "steady and Poisson"
        text = _verdict(self.goodness_of_fit, self.idle_test, arrivals)
        if best._state["of_jobs"]:
            text = text.replace("busy periods", "jobs")
            return text.replace("idle periods", "times between jobs")
        return text

    def _tests(self) -> dict[str, TestResult | None]:
        return {"goodness_of_fit": self.goodness_of_fit, "idle_test": self.idle_test}

    def as_json(self) -> dict[str, Any]:
        best = self.fits[0]
        found = {"fits": [_describe(x) for x in self.fits], "verdict": self.verdict}
        if best.arrivals:
            found |= plain({"period": best.arrivals.period, "jobs": best.jobs})
            found["harmonics"] = best.harmonics
        return found | {name: x and plain(x._asdict()) for name, x in self._tests().items()}

    def tests_as_text(self) -> str:
        tests = [
            f"{name.replace('_', ' ')}: distance {test.statistic:.3f}, p = {test.p_value:.3g}"
            for name, test in self._tests().items()
            if test
        ]
        return "\n".join([*tests, self.verdict])


def _steady(arguments: Namespace, data: Observations, families: list) -> _Analysis:
    fits = jq.compare_fits(
        data.busy,
        families,
        progress=sys.stderr.isatty(),
        arrival_rate=arguments.arrival_rate,
        idle=data.idle if arguments.arrival_rate is None else None,
        censored=data.censored,
        resolution=data.resolution,
        capacity=arguments.capacity,
    )
    testable = data.idle is not None and len(data.idle) > 4
    idle = jq.idle_test(data.idle, resolution=data.resolution) if testable else None
    return _Analysis(fits, idle, arguments.replicates)


def _with_starts(
    arguments: Namespace, data: Observations, families: list, jobs: bool, period: str | None
) -> _Analysis:
    options: dict[str, Any] = {
        "period": period,
        "resolution": data.resolution,
        "gaps": data.gaps,
        "unit": data.unit or "minutes",
    }
    if jobs:
        of_jobs = functools.partial(
            jq.fit_jobs, data.job_starts, data.job_lengths, censored=data.job_censored, **options
        )
        fits = ranked(of_jobs, families, sys.stderr.isatty())
    else:
        options |= {"starts": data.starts, "censored": data.censored}
        fits = jq.compare_fits(data.busy, families, progress=sys.stderr.isatty(), **options)
    # A bootstrap refits the rhythm each time, so it waits to be asked for.
    replicates = arguments.replicates if jobs or arguments.rhythm else 0
    return _Analysis(fits, fits[0].idle_test(), replicates)


def _analyses(
    arguments: Namespace, data: Observations, families: list
) -> Iterator[tuple[str, _Analysis]]:
    """From the plainest model to the one that suits the data best."""
    whole = len(data.busy) - (0 if data.censored is None else data.censored.sum())
    free = arguments.capacity is None and arguments.arrival_rate is None
    count = 0 if data.job_lengths is None else len(data.job_lengths)
    jobs = bool(free and whole < min(_FEW_PERIODS, count / 2))
    if not jobs or whole >= MIN_PERIODS:
        yield "steady", (last := _steady(arguments, data, families))
    if jobs:
        yield "job_fit", (last := _with_starts(arguments, data, families, True, None))
    if arguments.rhythm == "none" or _why_no_rhythm(arguments, data):
        return
    if arguments.rhythm:
        yield "rhythm", _with_starts(arguments, data, families, jobs, arguments.rhythm)
    elif _rejects(last.idle_test):
        try:
            yield "rhythm", _with_starts(arguments, data, families, jobs, "day")
        except ValueError as error:
            print(f"jaxq: warning: no daily rhythm was fitted: {error}", file=sys.stderr)


def _job_log(data: Observations) -> dict[str, Any] | None:
    """The count of the jobs, and the mean and cv of those that ended."""
    if data.job_lengths is None:
        return None
    ended = data.job_lengths if data.job_censored is None else data.job_lengths[~data.job_censored]
    return {"count": len(data.job_lengths), "mean": ended.mean(), "cv": ended.std() / ended.mean()}


def fit(arguments: Namespace) -> None:
    data = reading.read(arguments)
    _check_before_work(arguments, data if arguments.by is None else next(iter(data.values())))
    families = [family_named(name) for name in arguments.family or FITTED[:5]]
    if arguments.by is not None:
        groups.fit(arguments, data, families)
        return
    if arguments.resolution is not None:
        data = dataclasses.replace(data, resolution=arguments.resolution)
    found: dict[str, _Analysis] = {}
    for name, analysis in _analyses(arguments, data, families):
        best = analysis.fits[0]
        if not arguments.json:
            before = "" if found else f"{data}\n"
            print(f"{before}\n{_HEADINGS[name]}{analysis.fits}\n\n{best}\n", flush=True)
        found[name] = analysis.bootstrapped()
        if not arguments.json:
            print(found[name].tests_as_text(), flush=True)
    jobs = _job_log(data)
    if arguments.json:
        untested = dict.fromkeys(["goodness_of_fit", "idle_test", "job_fit", "rhythm"])
        report: dict[str, Any] = {"fits": [], "verdict": "Too few busy periods to fit.", **untested}
        report |= found.pop("steady").as_json() if "steady" in found else {}
        report |= {name: x.as_json() for name, x in found.items()} | {
            "periods": len(data.busy),
            "unit": data.unit,
            "resolution": data.resolution,
            "skipped": [{"line": line, "reason": reason} for line, reason in data.skipped],
            "job_log": jobs and plain(jobs) | {"count": jobs["count"]},
        }
        print(json.dumps(report, indent=2))
    elif jobs:
        print(
            f"\nThe log's own {jobs['count']:,} jobs have mean {jobs['mean']:.4g} and cv "
            f"{jobs['cv']:.3g}; the last fit has {float(best.service.mean):.4g} and "
            f"{float(best.service.cv):.3g}."
        )
    if arguments.save:
        jq.save(best, arguments.save)
    if arguments.plot:
        jq.plot_fit(best, data.unit).savefig(arguments.plot, dpi=120)
