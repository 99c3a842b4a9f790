"""What `jaxq fit` prints: the answer first, then the ranking, the parameters and the tests."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxq.core.formatting import format_table
from jaxq.fitting.choice import TEST_LEVEL, Analysis, Choice, rejects
from jaxq.fitting.result import DATA_NAMES, Fit, basis_of, only_sample, report
from jaxq.io import clock
from jaxq.io.observations import Observations
from jaxq.queues.load_only import LoadOnly
from jaxq_cli import reading
from jaxq_cli.output import plain

_FOURIER = "level", "cosines", "sines"
"""The parameters of a periodic rate, which the printed table of parameters leaves out."""
_Z_95 = 1.96
"""A 95% normal interval reaches this many standard errors to each side."""
_ADVICE = {
    "periods": "Do not rely on the estimates. With a log, --window, --since, --until and --where "
    "can keep a steadier part.",
    "jobs": "A plan for overflow rests on the load and on rate_cv, and little on the family: "
    "check it with --backtest. Do not rely on the tails of the fitted distribution.",
}
"""What to do about a model that a test rejects, by the data that it was fitted to."""


def verdict(analysis: Analysis) -> str:
    """What the tests say about the best fit, in a sentence, with advice if they reject it."""
    best = analysis.best
    if basis_of(best).constant_service:
        return "The service time is constant: give --family deterministic."
    lengths = DATA_NAMES[best.fitted_to]
    if best.fitted_to in ("periods", "jobs") and not np.isfinite(best.log_likelihood):
        return f"The model does not fit: it cannot give these {lengths}. Try another --family."
    waits = "times between jobs" if best.fitted_to == "jobs" else "idle periods"
    arrivals = "steady and Poisson" if best.harmonics is None else "Poisson at this periodic rate"
    reasons = {
        f"the {lengths} are not like those of the best fit": analysis.goodness_of_fit,
        f"the {waits} are not exponential, so arrivals are not {arrivals}": analysis.idle_test,
    }
    if failed := [reason for reason, test in reasons.items() if rejects(test)]:
        return f"The model does not fit: {'; '.join(failed)}. {_ADVICE[best.fitted_to]}"
    if any(reasons.values()):
        return f"No test rejects the model at the {TEST_LEVEL:.0%} level."
    return "The model was not tested."


def _tests(analysis: Analysis) -> dict[str, Any]:
    return {"goodness_of_fit": analysis.goodness_of_fit, "idle_test": analysis.idle_test}


def _fit_as_json(fit: Fit) -> dict[str, Any]:
    numbers = {x: getattr(fit, x) for x in ("parameters", "stderr", "aic", "log_likelihood")}
    doubts = {"converged": fit.converged, "warnings": fit.warnings}
    return {"family": fit.family} | plain(numbers) | doubts


def _job_log(data: Observations) -> dict[str, Any] | None:
    """The count of the jobs, and the mean and cv of those that ended."""
    if data.job_lengths is None:
        return None
    ended = data.job_lengths if data.job_censored is None else data.job_lengths[~data.job_censored]
    return {"count": len(data.job_lengths), "mean": ended.mean(), "cv": ended.std() / ended.mean()}


def _analysis_as_json(analysis: Analysis) -> dict[str, Any]:
    """The JSON fields for one model of the arrivals: its ranked fits, its tests and its verdict."""
    best = analysis.best
    found: dict[str, Any] = {"fits": [_fit_as_json(x) for x in analysis.fits]}
    found["verdict"] = verdict(analysis)
    if best.harmonics is not None:
        queue: Any = best.queue.stand_in if isinstance(best.queue, LoadOnly) else best.queue
        found |= {"period": plain(queue.arrivals.period), "harmonics": best.harmonics}
    if best.harmonics is not None or best.fitted_to != "periods":
        found["jobs"] = None if best.jobs is None else plain(best.jobs)
    return found | {name: x and plain(x._asdict()) for name, x in _tests(analysis).items()}


def as_json(choice: Choice, periods: Analysis | None, data: Observations) -> dict[str, Any]:
    """The object that --json prints.

    `periods` is the analysis of the busy periods with steady arrivals, if there is one.
    """
    best = choice.fit
    jobs = _job_log(data)
    models = {
        "job_fit": choice.steady if best.fitted_to == "jobs" else None,
        "count_fit": choice.steady if best.fitted_to in ("counts", "arrivals") else None,
        "rhythm": choice.rhythm,
        "bursty": choice.bursty,
    }
    return {
        "fits": [],
        "verdict": "Too few busy periods to fit.",
        "goodness_of_fit": None,
        "idle_test": None,
        **(_analysis_as_json(periods) if periods else {}),
        **{name: analysis and _analysis_as_json(analysis) for name, analysis in models.items()},
        "chosen": choice.pattern,
        "fitted_to": best.fitted_to,
        "warnings": best.warnings,
        "bic": plain(choice.bic),
        **reading.summary(data),
        "job_log": jobs and plain(jobs) | {"count": jobs["count"]},
    }


def _mean_length(fit: Fit) -> tuple[float, float, float]:
    """The mean length of a job, and the two ends of its 95% interval.

    If the mean is not a parameter of the family, the interval is normal on a log scale.
    """
    mean = float(fit.service.mean)
    # The cap on the relative error keeps the factor finite.
    factor = np.exp(_Z_95 * min(basis_of(fit).mean_stderr / mean, 10))
    return mean, *fit.intervals().get("mean", (mean / factor, mean * factor))


def _job_count(fit: Fit) -> tuple[float, float, float]:
    """The estimated number of jobs in the record, and the two ends of its 95% interval."""
    if fit.jobs is not None:
        return float(fit.jobs), *fit.intervals()["jobs"]
    busy = only_sample(fit, "jaxq fit").busy
    rate = float(fit.queue.arrival_rate)  # type: ignore[union-attr]
    low, high = fit.intervals().get("arrival_rate", (rate, rate))
    # One job begins each period, and the others arrive unseen while it lasts.
    jobs = len(busy) + np.array([rate, low, high]) * busy.sum()
    return jobs[0], jobs[1], jobs[2]


def _estimate(fits: ArrayLike, digits: int, unit: str = "") -> str:
    """Format an estimate with its interval, from a row of (value, low, high) for each fit.

    Several fits give the range of their values, and an interval that covers all of theirs.
    """
    values, lows, highs = np.transpose(fits)
    shown = dict.fromkeys(clock.with_digits(x, digits) for x in sorted(values))
    text = f"{' to '.join(shown)} {unit}".strip()
    low, high = (clock.with_digits(x, digits) for x in (min(lows), max(highs)))
    return text if low == high else f"{text} (95%: {low} to {high})"


def _lengths(fits: list[Fit], unit: str | None) -> dict[str, str]:
    """The lines on the jobs' length and number, over the fits with and without bursts."""
    means = np.array([_mean_length(fit) for fit in fits])
    cv = float(fits[-1].service.cv)
    spread = f"a standard deviation of {clock.spoken(cv * means[-1, 0], unit, 3)} (cv {cv:.2f})"
    said_in = clock.spoken_unit(means[-1, 0], unit) if unit else ""
    ratio = clock.units_in_a_day(said_in) / clock.units_in_a_day(unit) if unit else 1
    return {
        "mean length": _estimate(means * ratio, 4, said_in),
        "spread": spread if np.isfinite(cv) else "so heavy a tail that the variance is infinite",
        "jobs": _estimate([_job_count(fit) for fit in fits], 1),
    }


def _extremes(fit: Fit, unit: str) -> dict[str, str]:
    """The lines on the busiest and the quietest time, found among the quarters of an hour."""
    day = clock.units_in_a_day(unit)
    if isinstance(fit.queue, LoadOnly):
        period = float(fit.queue.stand_in.arrivals.period)  # type: ignore[union-attr]
        t = np.arange(0, period, day / 96)
        values = np.asarray(fit.queue.offered_load(t))
        what = "present"
    else:
        period = float(fit.arrivals.period)
        t = np.arange(0, period, day / 96)
        values = np.asarray(fit.arrivals.rate(t)) * day / 24
        what = "jobs an hour"
    # The fitted rate of a closed hour is only nearly 0, so show under 0.1% of the peak as 0.
    values = np.where(values < 1e-3 * values.max(), 0, values)
    return {
        name: f"around {clock.label(t[at], period, day)}, "
        f"with {clock.with_digits(values[at], 3)} {what}"
        for name, at in {"busiest": values.argmax(), "quietest": values.argmin()}.items()
    }


def answer(choice: Choice) -> str:
    """The first part of the report, which describes the chosen model in everyday terms."""
    best = choice.fit
    unit = best.clock.unit if best.clock else None
    fits = [choice.poisson.best, *([best] if choice.bursty else [])]
    is_steady = choice.pattern == "steady"
    pattern = "at a steady rate" if is_steady else f"in a {choice.pattern} pattern"
    has_service = not isinstance(best.queue, LoadOnly)
    lines = _lengths(fits, unit) if has_service else {}
    if best.fitted_to in ("counts", "arrivals"):
        load = float(best.queue.load)
        reach = _Z_95 * best.load_stderr
        lines["load"] = _estimate([(load, max(load - reach, 0), load + reach)], 3, "present")
        lines["rate_cv"] = f"{best.rate_cv:.2f}, for the random level of the rate"
    if unit and not is_steady:
        lines |= _extremes(best, unit)
    jobs = f"{best.family} jobs" if has_service else "Jobs of unknown length"
    text = [f"{jobs} that arrive {pattern}{', and in bursts' if choice.bursty else ''}:"]
    text += [f"  {name:13}{value}" for name, value in lines.items()]
    if choice.bursty:
        text.append(
            "The arrivals are bursty: their rate varies at random with a cv of "
            f"{best.rate_cv:.2f}, over about {clock.spoken(float(best.rate_memory or 0), unit)}."
            + " A range spans the fits with and without that."
            * (best.fitted_to == "periods")
        )
    return "\n".join(text + [f"warning: {x}" for x in best.warnings])


def details(choice: Choice, data: Observations) -> str:
    """How the file was read, the rankings, and the parameters."""
    parts = [str(data)]
    if choice.bic:
        rows = [[name, f"{x - min(choice.bic.values()):.1f}"] for name, x in choice.bic.items()]
        only = "No daily pattern lowers the BIC of steady arrivals."
        parts.append(format_table(["arrivals", "ΔBIC"], rows) if rows[1:] else only)
    if not isinstance(choice.fit.queue, LoadOnly):
        parts.append(
            str((choice.steady if choice.fit.fitted_to == "jobs" else choice.poisson).fits)
        )
    title, header, rows, notes = report(choice.fit, hidden=_FOURIER)
    parts.append("\n".join([title, format_table(header, rows), notes[0]]))
    if jobs := _job_log(data):
        parts.append(
            f"The log's own {jobs['count']:,} jobs have a mean of "
            f"{clock.spoken(jobs['mean'], data.unit, 4)} and a cv of {jobs['cv']:.3g}."
        )
    return "\n\n".join(parts)


def tests(analysis: Analysis) -> str:
    """The last part of the report: a line for each test that was run, and the verdict."""
    done = {name.replace("_", " "): x for name, x in _tests(analysis).items() if x}
    lines = [f"{name}: distance {x.statistic:.3f}, p = {x.p_value:.3g}" for name, x in done.items()]
    return "\n".join([*lines, verdict(analysis)])
