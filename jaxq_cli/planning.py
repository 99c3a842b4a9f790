"""`jaxq plan`: a schedule or reserves, and how they hold against a log of jobs."""

import itertools
import math
import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxq as jq
from jaxq.core.formatting import format_table
from jaxq.core.results import all_fields
from jaxq.fitting.result import Fit
from jaxq.io import clock
from jaxq.io.times import SECONDS
from jaxq.planning.backtesting import Backtest
from jaxq.planning.demand import with_uncertainty
from jaxq.planning.schedules import Schedule
from jaxq.reports.plotting import plot_plan
from jaxq_cli import queues, reading
from jaxq_cli.destinations import Destinations
from jaxq_cli.output import print_table, write_csv

_TIMES_IN_A_SLOT = 8


def _prices(arguments: Namespace) -> dict[str, float] | None:
    prices = {
        "holding": arguments.holding,
        "overtime": arguments.overtime,
        "overflow": arguments.overflow_cost,
    }
    if arguments.call_up is None and all(price is None for price in prices.values()):
        return None
    if None in prices.values():
        raise ValueError("to minimise cost, give all of --holding, --overtime and --overflow-cost")
    return prices | {"call_up": arguments.call_up or 0}


def _reserve(arguments: Namespace, queue: Any, rate_cv: Any) -> dict[str, Any]:
    if not (prices := _prices(arguments)):
        targets = {"overflow": arguments.overflow, "confidence": arguments.confidence}
        return all_fields(jq.planning.reserve(queue, **targets, rate_cv=rate_cv))
    if arguments.rate_cv:
        raise ValueError("--rate-cv is for a plan that meets --overflow, and takes no costs")
    best = jq.planning.optimize_reserve(queue, **prices)
    return {
        "servers": best.servers,
        "duration": best.duration,
        "cost": best.cost.total,
        "converged": best.converged,
        "overflow_rate": jq.planning.overflow_rate(queue, best.servers),
        "overflow_length": queue.overflow_period(best.servers).mean,
    }


def _rate_cv(arguments: Namespace, fit: Fit | None) -> Any:
    """The one that was given, or the fit's own, and with it the uncertainty of a fit's load."""
    given = arguments.rate_cv
    if given is not None and not 0 <= given < np.inf:
        raise ValueError(f"--rate-cv must be at least 0, got {given}")
    if fit is None or arguments.batch_mean is not None or getattr(fit.queue, "batch", None):
        return given or 0
    if fit.rate_cv and _prices(arguments):
        warning = "costs take the arrivals as Poisson, and these are bursty"
        print(f"jaxq: warning: {warning}", file=sys.stderr)
    return with_uncertainty(fit, fit.rate_cv if given is None else given)


def _backtest(
    arguments: Namespace, plan: Any, foretold: Any, unit: str | None
) -> tuple[Backtest, str]:
    """How the plan does against the log of --backtest, and a paragraph that says so."""
    if unit and arguments.unit not in (None, unit):
        raise ValueError(f"the model is in {unit}, so --unit must not be {arguments.unit}")
    flags = Namespace(**vars(arguments) | {"unit": arguments.unit or unit})
    data = reading.read(arguments.backtest, flags)
    if data.job_starts is None:
        raise ValueError(
            "--backtest needs a log of jobs, with a start and an end or a duration for each"
        )
    found = jq.planning.backtest(
        plan, data.job_starts, data.job_lengths, gaps=data.gaps, unit=data.unit
    )
    length = f", of {found.overflow_length:.3g} {data.unit or 'units'} on average"
    length = length if found.overflows else ""
    return found, (
        f"\nAgainst the {len(data.job_starts):,} jobs of {arguments.backtest}: above the plan "
        f"{found.overflow:.3%} of the time (95%: {found.low:.3%} to {found.high:.3%}), where "
        f"{np.mean(foretold):.3%} was foretold. There were {found.overflows:,} overflows{length}."
    )


def _schedule(
    arguments: Namespace,
    queue: jq.MtGInf,
    rate_cv: Any,
    unit: str | None,
    destinations: Destinations,
) -> None:
    if _prices(arguments) or queue.batch_shape:
        raise ValueError("a schedule is for one queue, and meets --overflow; it takes no costs")
    plan: Schedule = jq.planning.schedule(
        queue, overflow=arguments.overflow, slots=arguments.slots, rate_cv=rate_cv
    )
    period = float(queue.arrivals.period)
    columns = {
        "from": np.asarray(plan.starts),
        "arrival_rate": queue.arrivals.rate(plan.starts),
        "peak_load": plan.peak_load,
        "servers": plan.servers,
        "fractional_servers": plan.fractional_servers,
    }
    if day := clock.day_length(period, unit):
        unit = next(name for name, seconds in SECONDS.items() if seconds * day == SECONDS["days"])

    def show(columns: dict[str, Any]) -> None:
        starts, *others = map(np.asarray, columns.values())
        labels = [clock.label(t, period, day) if day else t for t in starts]
        print(format_table(list(columns), list(zip(labels, *others))), flush=True)

    found = None
    if arguments.backtest:
        shares = (np.arange(_TIMES_IN_A_SLOT)[:, None] + 0.5) / _TIMES_IN_A_SLOT
        t = columns["from"] + shares * period / arguments.slots
        chances = jq.planning.overflow_probability(queue, plan.servers, t=t, rate_cv=rate_cv)
        foretold = np.mean(chances, 0)
        found, outcome = _backtest(arguments, plan, foretold, unit)

    def print_report() -> None:
        if not arguments.csv:
            show(columns)
        if found is not None:
            print(outcome, file=destinations.prose)
            if not arguments.csv:
                show({"from": columns["from"], "foretold": foretold, "observed": found.by_slot})

    destinations.deliver(
        print_report,
        write_csv=lambda file: write_csv([columns], file),
        draw=lambda: plot_plan(plan.servers, plan.peak_load, period, found, unit),
    )


def _all_day(queue: Any, servers: Any, day: float) -> Schedule:
    """One reserve as a schedule of 24 hours, as real jobs may not be as steady as the model."""
    hours = np.full(24, np.ravel(servers)[0])
    load = np.full(24, np.ravel(queue.load)[0])
    return Schedule(*jnp.array([hours, hours, np.arange(24) * day / 24, load]))


def _reserves(
    arguments: Namespace,
    blocks: Iterator[queues.Block],
    rate_cv: Any,
    unit: str | None,
    destinations: Destinations,
) -> None:
    """A row for each steady queue. The blocks after the first are computed as they are written."""
    shares_empty: list[float] = []

    def with_reserve(columns: dict[str, Any], queue: Any) -> dict[str, Any]:
        reserve = _reserve(arguments, queue, rate_cv)
        shares_empty.append(np.min(1 / (1 + queue.arrival_rate * queue.busy_period().mean)))
        return columns | {"load": queue.load} | reserve

    columns, queue = next(blocks)
    if (arguments.backtest or arguments.plot) and math.prod(queue.batch_shape) != 1:
        raise ValueError("--backtest and --plot take one queue, not a grid")
    first = with_reserve(columns, queue)
    rows = itertools.chain([first], itertools.starmap(with_reserve, blocks))
    day = SECONDS["days"] / SECONDS[unit or arguments.unit or "minutes"]
    found = None
    if arguments.backtest:
        foretold = jq.planning.overflow_probability(queue, first["servers"], rate_cv=rate_cv)
        plan = _all_day(queue, first["servers"], day)
        found, outcome = _backtest(arguments, plan, foretold, unit)

    def draw() -> Any:
        plan = _all_day(queue, first["servers"], day)
        return plot_plan(plan.servers, plan.peak_load, day, found, unit)

    def print_report() -> None:
        if not arguments.csv:
            print_table(rows)
        if min(shares_empty) < 1e-6:
            print(
                "Such a pool is practically never empty (under a millionth of the time), so its "
                "duration says nothing: plan by overflow_rate and overflow_length.",
                file=sys.stderr,  # Programs read the table.
            )
        if found is not None:
            print(outcome, file=destinations.prose)

    destinations.deliver(print_report, write_csv=lambda file: write_csv(rows, file), draw=draw)


def plan(arguments: Namespace, destinations: Destinations) -> None:
    model = queues.saved_model(arguments)
    fit = model if isinstance(model, Fit) else None
    rate_cv = _rate_cv(arguments, fit)
    unit = fit.clock.unit if fit and fit.clock else None
    blocks = queues.blocks(arguments, model)
    columns, queue = next(blocks)
    if isinstance(queue, jq.MtGInf):
        _schedule(arguments, queue, rate_cv, unit, destinations)
    else:
        blocks = itertools.chain([(columns, queue)], blocks)
        _reserves(arguments, blocks, rate_cv, unit, destinations)
