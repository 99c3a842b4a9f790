"""The schedule of `jaxq plan`, for a periodic queue or a forecast."""

from argparse import Namespace
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxq as jq
from jaxq.core import Numeric
from jaxq.core.formatting import format_table
from jaxq.fitting.forecasting.forecast import Forecast
from jaxq.io import clock
from jaxq.planning.demand import FittedQueue, knows_service
from jaxq.planning.schedules import USUAL_SLOTS, Schedule, overflow_by_slot, period_of
from jaxq.reports.plotting import plot_plan
from jaxq_cli.planning import evidence
from jaxq_cli.planning.demand import unit_of
from jaxq_cli.planning.output import PlanOutput

_HOURS_IN_A_WEEK = 168


def week_grid(values: Numeric, form: str = "g") -> str:
    """Format 168 hourly values as a table, with a row for each day and a column for each hour."""
    days = np.reshape(np.asarray(values), (7, 24))
    rows = [[name, *(format(x, form) for x in day)] for name, day in zip(clock.DAY_NAMES, days)]
    return format_table(["hour", *(f"{hour:02}" for hour in range(24))], rows, gap=1)


class Slots:
    """The equal slots of a period, and how to name them."""

    def __init__(self, arguments: Namespace, source: Any) -> None:
        self.period = period_of(source)
        self.unit = unit_of(source)
        self.day = clock.day_length(self.period, self.unit)
        # These flags, and groups, make the slots hourly by default. Any other call gets 24 slots in
        # a plain table, because users' programs rely on that output.
        flags = "ahead", "growth", "servers", "holdout", "within", "group"
        self.prefers_hours = any(vars(arguments)[name] is not None for name in flags)
        hourly = round(24 * self.period / self.day) if self.day else USUAL_SLOTS
        usual = hourly if self.prefers_hours else USUAL_SLOTS
        self.count = usual if arguments.slots is None else arguments.slots
        self.is_week = hourly == _HOURS_IN_A_WEEK
        self.is_grid = self.is_week and self.count == _HOURS_IN_A_WEEK

    def label(self, t: float) -> str | float:
        """The time t as a time of day or of the week, or as a number if the period is neither."""
        return clock.label(t, self.period, self.day) if self.day else t

    def table(self, columns: dict[str, Any]) -> str:
        """Format the columns as a table. The first must hold the starts of the slots."""
        starts, *others = map(np.asarray, columns.values())
        return format_table(list(columns), list(zip(map(self.label, starts), *others)))


def arrival_rates(source: Any, starts: np.ndarray) -> Numeric:
    """The arrival rate at the start of each slot."""
    queue: Any = source.queue if isinstance(source, FittedQueue) else source
    if isinstance(source, Forecast) and (profile := source.profile):
        return profile.rate[np.round(starts / profile.period * len(profile.rate)).astype(int)]
    return queue.arrivals.rate(starts)


def heading(arguments: Namespace, source: Any) -> list[str]:
    """The lines above the table, which describe the forecast and any --growth."""
    lines = [repr(source)] if isinstance(source, Forecast) else []
    if arguments.growth is not None:
        lines.append(f"With {arguments.growth:g} times the arrivals.")
    return lines


def _how_servers_do(servers: float, foretold: np.ndarray, slots: Slots, starts: np.ndarray) -> str:
    """The paragraph for --servers: the predicted overflow overall, and in the worst slot."""
    worst = slots.label(float(starts[foretold.argmax()]))
    return (
        f"With {servers:g} servers all the time, more jobs than that are present "
        f"{foretold.mean():.3%} of the time. The worst slot is that from {worst}, with "
        f"{foretold.max():.3%}."
    )


def _saving_of_hours(source: Any, plan: Schedule, target: dict[str, Any]) -> str:
    """A hint that says what hourly slots would save, for a week that is planned in 24 slots."""
    hourly = jq.planning.schedule(source, slots=_HOURS_IN_A_WEEK, **target)
    coarse, fine = (_HOURS_IN_A_WEEK * float(x.servers.mean()) for x in (plan, hourly))
    return (
        f"These slots last 7 hours each. With --slots 168, hourly ones would take {fine:,.0f} "
        f"server-hours a week in place of {coarse:,.0f}, and save {1 - fine / (coarse or 1):.0%}."
    )


def schedule(
    arguments: Namespace, source: Any, rate_cv: float, record: jq.Observations | None
) -> PlanOutput:
    """The output with a row for each slot.

    `rate_cv` adds to any that the source has. `record` is the data of --backtest.
    """
    slots = Slots(arguments, source)
    target = {"overflow": arguments.overflow, "rate_cv": rate_cv}
    plan = jq.planning.schedule(source, slots=slots.count, **target)
    starts = np.asarray(plan.starts)
    columns: dict[str, Any] = {"from": starts}
    if knows_service(source):
        columns["arrival_rate"] = arrival_rates(source, starts)
    columns["peak_load"] = plan.peak_load
    findings = []
    if arguments.servers is None:
        columns |= {"servers": plan.servers, "fractional_servers": plan.fractional_servers}
    else:
        plan = plan._replace(servers=jnp.full(slots.count, arguments.servers))
    if arguments.servers is not None or record is not None:
        foretold = overflow_by_slot(source, plan.servers, rate_cv)
    if arguments.servers is not None:
        columns |= {"servers": plan.servers, "overflow": foretold}
        findings.append(_how_servers_do(arguments.servers, foretold, slots, starts))
    found = None
    if record is not None:
        found, outcome = evidence.backtest(arguments, record, plan, foretold)
        by_slot = slots.table({"from": starts, "foretold": foretold, "observed": found.by_slot})
        if slots.is_grid and slots.prefers_hours:
            by_slot = f"The % of each hour above the plan:\n{week_grid(100 * found.by_slot, '.0f')}"
        findings.append(outcome if arguments.csv else f"{outcome}\n{by_slot}")

    table = slots.table(columns)
    hints = []
    if slots.is_grid:
        grid = (
            f"The servers that keep overflow within {100 * arguments.overflow:g}% of each hour, "
            f"{float(plan.servers.sum()):,.0f} server-hours in all:\n{week_grid(plan.servers)}"
        )
        if arguments.servers is not None:
            grid = f"The % of each hour with too few servers:\n{week_grid(100 * foretold, '.0f')}"
        table = grid if slots.prefers_hours else table
        hints += [] if slots.prefers_hours or arguments.csv else [grid]
    elif slots.is_week and arguments.slots is None:
        hints.append(_saving_of_hours(source, plan, target))
    return PlanOutput(
        [columns],
        lambda: print(*heading(arguments, source), table, sep="\n", flush=True),
        lambda: plot_plan(plan.servers, plan.peak_load, slots.period, found, slots.unit),
        findings,
        hints,
    )
