"""What `jaxq fit` prints: the answer first, then the ranking, the parameters and the tests."""

from typing import Any

import numpy as np

from jaxq.core.formatting import format_table
from jaxq.fitting.result import Fit, is_constant, report, state_of
from jaxq.io import clock
from jaxq.io.observations import Observations
from jaxq.io.times import SECONDS
from jaxq_cli import reading
from jaxq_cli.choosing import LEVEL, Analysis, Choice, rejects
from jaxq_cli.output import plain

_FOURIER = "level", "cosines", "sines"


def verdict(analysis: Analysis) -> str:
    best = analysis.best
    if is_constant(best):
        return "The service time is constant: give --family deterministic."
    lengths, waits = "busy periods", "idle periods"
    if state_of(best)["of_jobs"]:
        lengths, waits = "jobs", "times between jobs"
    arrivals = "Poisson at this periodic rate" if best.arrivals else "steady and Poisson"
    reasons = {
        f"the {lengths} are not like those of the best fit": analysis.goodness_of_fit,
        f"the {waits} are not exponential, so arrivals are not {arrivals}": analysis.idle_test,
    }
    if failed := [reason for reason, test in reasons.items() if rejects(test)]:
        return (
            f"The model does not fit: {'; '.join(failed)}. Do not rely on the estimates. "
            "With a log, --window, --since, --until and --where can keep a steadier part."
        )
    if any(reasons.values()):
        return f"No test rejects the model at the {LEVEL:.0%} level."
    return "The model was not tested."


def _tests(analysis: Analysis) -> dict[str, Any]:
    return {"goodness_of_fit": analysis.goodness_of_fit, "idle_test": analysis.idle_test}


def _describe(fit: Fit) -> dict[str, Any]:
    numbers = {x: getattr(fit, x) for x in ("parameters", "stderr", "aic", "log_likelihood")}
    doubts = {"converged": fit.converged, "warnings": fit.warnings}
    return {"family": fit.family} | plain(numbers) | doubts


def _job_log(data: Observations) -> dict[str, Any] | None:
    """The count of the jobs, and the mean and cv of those that ended."""
    if data.job_lengths is None:
        return None
    ended = data.job_lengths if data.job_censored is None else data.job_lengths[~data.job_censored]
    return {"count": len(data.job_lengths), "mean": ended.mean(), "cv": ended.std() / ended.mean()}


def as_json(choice: Choice, data: Observations) -> dict[str, Any]:
    def described(analysis: Analysis) -> dict[str, Any]:
        best = analysis.best
        found = {"fits": [_describe(x) for x in analysis.fits], "verdict": verdict(analysis)}
        if best.arrivals:
            found |= plain({"period": best.arrivals.period, "jobs": best.jobs})
            found["harmonics"] = best.harmonics
        return found | {name: x and plain(x._asdict()) for name, x in _tests(analysis).items()}

    each, jobs = {name: described(x) for name, x in choice.analyses.items()}, _job_log(data)
    untested = dict.fromkeys(["goodness_of_fit", "idle_test", "job_fit", "rhythm", "bursty"])
    return {
        "fits": [],
        "verdict": "Too few busy periods to fit.",
        **untested,
        **each.pop("steady", {}),
        **each,
        "chosen": choice.arrivals,
        "bic": plain(choice.bic),
        **reading.summary(data),
        "job_log": jobs and plain(jobs) | {"count": jobs["count"]},
    }


def _mean_length(fit: Fit) -> tuple[float, float, float]:
    """The estimate, and its 95% interval. A family may have no parameter for it."""
    mean = float(fit.service.mean)
    factor = np.exp(1.96 * min(state_of(fit)["mean_stderr"] / mean, 10))
    return mean, *fit.intervals().get("mean", (mean / factor, mean * factor))


def _job_count(fit: Fit, data: Observations) -> tuple[float, float, float]:
    if fit.jobs is not None:
        return float(fit.jobs), *fit.intervals()["jobs"]
    rate, cycles, busy = float(fit.queue.arrival_rate), len(data.busy), data.busy.sum()
    # One job begins each period, and the others arrive unseen while it lasts.
    low, high = fit.intervals().get("arrival_rate", (rate, rate))
    return cycles + rate * busy, cycles + low * busy, cycles + high * busy


def _estimate(fits: list[tuple[float, float, float]], form: str, unit: str) -> str:
    """One value, or the range over several fits, and an interval that holds all of theirs."""
    values, lows, highs = np.transpose(fits)
    text = " to ".join(dict.fromkeys(format(x, form) for x in sorted(values))) + unit
    low, high = min(lows), max(highs)
    return text if low == high else f"{text} (95%: {low:{form}} to {high:{form}})"


def _extremes(fit: Fit, unit: str) -> dict[str, str]:
    period, day = float(fit.arrivals.period), SECONDS["days"] / SECONDS[unit]
    t = np.arange(0, period, day / 96)
    rates = np.asarray(fit.arrivals.rate(t)) * day / 24
    return {
        name: f"around {clock.label(t[at], period, day)}, with {rates[at]:.3g} jobs an hour"
        for name, at in {"busiest": rates.argmax(), "quietest": rates.argmin()}.items()
    }


def answer(choice: Choice, data: Observations) -> str:
    """The chosen model in a user's terms."""
    best, unit = choice.chosen.best, f" {data.unit}" if data.unit else ""
    names = choice.poisson, "bursty"
    both = [choice.analyses[name].best for name in names if name in choice.analyses]
    is_steady = choice.arrivals == "steady"
    pattern = "at a steady rate" if is_steady else f"in a {choice.arrivals} pattern"
    means, cv = list(map(_mean_length, both)), float(best.service.cv)
    lines = {
        "mean length": _estimate(means, ".4g" if means[0][0] < 1e3 else ",.0f", unit),
        "spread": f"a standard deviation of {cv * means[-1][0]:.3g}{unit} (cv {cv:.2f})",
        "jobs": _estimate([_job_count(x, data) for x in both], ",.0f", ""),
    }
    if best.arrivals and data.unit and not is_steady:
        lines |= _extremes(best, data.unit)
    text = [f"{best.family} jobs that arrive {pattern}{', and in bursts' * (len(both) > 1)}:"]
    text += [f"  {name:13}{value}" for name, value in lines.items()]
    if len(both) > 1:
        text.append(
            "The arrivals are bursty: their rate varies at random with a cv of "
            f"{best.rate_cv:.2f}, over about "
            f"{best.rate_memory:.3g}{unit}. A range spans the fits with and without that."
        )
    if state_of(best)["of_jobs"]:
        text.append("There are too few busy periods, so the fits are to the jobs themselves.")
    return "\n".join(text + [f"warning: {x}" for x in best.warnings])


def details(choice: Choice, data: Observations) -> str:
    """How the file was read, the rankings, and the parameters."""
    parts = [str(data)]
    if choice.bic:
        rows = [[name, f"{x - min(choice.bic.values()):.1f}"] for name, x in choice.bic.items()]
        only = "No daily pattern lowers the BIC of steady arrivals."
        parts.append(format_table(["arrivals", "ΔBIC"], rows) if rows[1:] else only)
    title, header, rows, notes = report(choice.chosen.best, hidden=_FOURIER)
    parts += [
        str(choice.analyses[choice.poisson].fits),
        "\n".join([title, format_table(header, rows), notes[0]]),
    ]
    if jobs := _job_log(data):
        parts.append(
            f"The log's own {jobs['count']:,} jobs have mean {jobs['mean']:.4g} and cv "
            f"{jobs['cv']:.3g}."
        )
    return "\n\n".join(parts)


def tests(analysis: Analysis) -> str:
    done = {name.replace("_", " "): x for name, x in _tests(analysis).items() if x}
    lines = [f"{name}: distance {x.statistic:.3f}, p = {x.p_value:.3g}" for name, x in done.items()]
    return "\n".join([*lines, verdict(analysis)])
