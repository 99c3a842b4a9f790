"""`jaxq plan`: a schedule or reserves, and how they hold against a log of jobs."""

import itertools
import sys
from argparse import Namespace
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxq as jq
from jaxq.core.formatting import format_table
from jaxq.core.results import all_fields
from jaxq.fitting.result import Fit, state_of
from jaxq.io import clock
from jaxq.io.times import SECONDS
from jaxq.planning.backtesting import Backtest
from jaxq.planning.demand import with_uncertainty
from jaxq.planning.schedules import Schedule
from jaxq.reports.plotting import plot_plan
from jaxq_cli import queues, reading
from jaxq_cli.output import check_target, write_rows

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


def _backtest(arguments: Namespace, plan: Any, foretold: Any, unit: str | None) -> Backtest:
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
    print(
        f"\nAgainst the {len(data.job_starts):,} jobs of {arguments.backtest}: above the plan "
        f"{found.overflow:.3%} of the time (95%: {found.low:.3%} to {found.high:.3%}), where "
        f"{np.mean(foretold):.3%} was foretold. There were {found.overflows:,} overflows{length}.",
        file=sys.stderr if arguments.csv == "-" else sys.stdout,  # programs read the CSV
    )
    return found


def _schedule(arguments: Namespace, queue: jq.MtGInf, rate_cv: Any, unit: str | None) -> None:
    if _prices(arguments) or queue.batch_shape:
        raise ValueError("a schedule is for one queue, and meets --overflow; it takes no costs")
    plan: Schedule = jq.planning.schedule(
        queue, overflow=arguments.overflow, slots=arguments.slots, rate_cv=rate_cv
    )
    period, found = float(queue.arrivals.period), None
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

    if arguments.csv:
        write_rows(iter([columns]), arguments.csv)
    else:
        show(columns)
    if arguments.backtest:
        shares = (np.arange(_TIMES_IN_A_SLOT)[:, None] + 0.5) / _TIMES_IN_A_SLOT
        t = columns["from"] + shares * period / arguments.slots
        chances = jq.planning.overflow_probability(queue, plan.servers, t=t, rate_cv=rate_cv)
        foretold = np.mean(chances, 0)
        found = _backtest(arguments, plan, foretold, unit)
        if not arguments.csv:
            show({"from": columns["from"], "foretold": foretold, "observed": found.by_slot})
    if arguments.plot:
        figure = plot_plan(plan.servers, plan.peak_load, period, found, unit)
        figure.savefig(arguments.plot, dpi=120)


def _check_reserve(
    arguments: Namespace, queue: Any, servers: Any, rate_cv: Any, unit: str | None
) -> None:
    """Hour by hour, as the jobs may not be as steady as the model."""
    if np.size(servers) != 1:
        raise ValueError("--backtest and --plot take one queue, not a grid")
    day = SECONDS["days"] / SECONDS[unit or arguments.unit or "minutes"]
    hours, load = (np.full(24, np.ravel(x)[0]) for x in (servers, queue.load))
    found = None
    if arguments.backtest:
        plan = Schedule(*jnp.array([hours, hours, np.arange(24) * day / 24, load]))
        foretold = jq.planning.overflow_probability(queue, servers, rate_cv=rate_cv)
        found = _backtest(arguments, plan, foretold, unit)
    if arguments.plot:
        plot_plan(hours, load, day, found, unit).savefig(arguments.plot, dpi=120)


def plan(arguments: Namespace) -> None:
    check_target("--plot", arguments.plot, arguments.model, arguments.backtest)
    model = queues.saved_model(arguments)
    fit = model if isinstance(model, Fit) else None
    rate_cv, unit = _rate_cv(arguments, fit), state_of(fit).get("unit") if fit else None
    first, rest = next(blocks := queues.blocks(arguments, model)), blocks
    if isinstance(first[1], jq.MtGInf):
        _schedule(arguments, first[1], rate_cv, unit)
        return
    emptiest: list[float] = []
    servers: list[Any] = []

    def rows(columns: dict[str, Any], queue: Any) -> dict[str, Any]:
        found = columns | {"load": queue.load} | _reserve(arguments, queue, rate_cv)
        emptiest.append(np.min(1 / (1 + queue.arrival_rate * queue.busy_period().mean)))
        servers[:] = [found["servers"]]
        return found

    write_rows(itertools.starmap(rows, itertools.chain([first], rest)), arguments.csv)
    if min(emptiest) < 1e-6:
        print(
            "Such a pool is practically never empty (under a millionth of the time), so its "
            "duration says nothing: plan by overflow_rate and overflow_length.",
            file=sys.stderr,  # programs read the table
        )
    if arguments.backtest or arguments.plot:
        _check_reserve(arguments, first[1], servers[0], rate_cv, unit)
