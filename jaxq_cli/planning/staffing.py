"""The plan of `jaxq plan --within`: the servers for a target on the wait."""

import itertools
import math
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxq as jq
from jaxq.core import Numeric
from jaxq.io.clock import spoken, units_in_a_day
from jaxq.planning.staffing import Staffing, with_servers
from jaxq.reports.plotting import plot_plan
from jaxq_cli import queues
from jaxq_cli.output import print_table
from jaxq_cli.planning import evidence, reserves, schedules
from jaxq_cli.planning.output import PlanOutput

_ENDLESS = (
    "A mean wait of inf means that the load may stay above the servers, as a random level of the "
    "rate can, or that the service time has a very heavy tail. --backtest measures the mean wait."
)


def _staffed(arguments: Namespace, source: Any, rate_cv: Numeric, slots: int | None) -> Staffing:
    """The plan for --share, or what --servers would give. Its warnings go to standard error."""
    within = arguments.within
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        if arguments.servers is None:
            target = {"within": within, "share": arguments.share}
            plan = jq.planning.staff(source, slots=slots, rate_cv=rate_cv, **target)
        else:
            plan = with_servers(source, arguments.servers, within, slots, rate_cv)
    for warning in caught:
        print(f"jaxq: warning: {warning.message}", file=sys.stderr)
    return plan


def _columns(arguments: Namespace, source: Any, plan: Staffing) -> dict[str, Any]:
    columns = plan._asdict()
    if arguments.servers is not None:
        del columns["fractional_servers"]
    if getattr(source, "patience", None) is None:
        del columns["abandon_probability"]
    return columns


def _foretold(arguments: Namespace, plan: Staffing, unit: str | None) -> str:
    """The paragraph that sums up one plan."""
    servers = "these" if arguments.servers is None else f"{arguments.servers:g}"
    return (
        f"With {servers} servers, {np.ravel(plan.overall_service_level)[0]:.1%} of the jobs are "
        f"foretold to start within {spoken(arguments.within, unit, 3)}."
    )


def steady(
    arguments: Namespace,
    blocks: Iterator[queues.Block],
    rate_cv: Numeric,
    unit: str | None,
    record: jq.Observations | None,
) -> PlanOutput:
    """The output with a row for each steady queue. `record` is the data of --backtest."""
    hints: list[str] = []

    def planned(columns: dict[str, Any], queue: Any) -> tuple[dict[str, Any], Staffing]:
        plan = _staffed(arguments, queue, rate_cv, None)
        if np.isinf(plan.mean_wait).any() and not hints:
            hints.append(_ENDLESS)
        return columns | {"load": queue.load} | _columns(arguments, queue, plan), plan

    columns, queue = next(blocks)
    first, plan = planned(columns, queue)
    rows = itertools.chain([first], (planned(*block)[0] for block in blocks))
    findings = []
    if arguments.servers is not None and math.prod(queue.batch_shape) == 1:
        findings.append(_foretold(arguments, plan, unit or arguments.unit))
    day = units_in_a_day(unit or arguments.unit or "minutes")
    hours = reserves.all_day(queue, plan.servers, day)
    found = None
    if record is not None:
        found, outcome = evidence.replay(arguments, record, hours, jnp.ravel(plan.service_level)[0])
        findings.append(outcome)
    return PlanOutput(
        rows,
        lambda: print_table(rows),
        lambda: plot_plan(hours.servers, hours.peak_load, day, found, unit),
        findings,
        hints,
    )


def in_slots(
    arguments: Namespace, source: Any, rate_cv: float, record: jq.Observations | None
) -> PlanOutput:
    """The output with a row for each slot. The arguments are those of `schedules.schedule`."""
    slots = schedules.Slots(arguments, source)
    plan = _staffed(arguments, source, rate_cv, slots.count)
    starts = np.asarray(plan.starts)
    columns = {
        "from": starts,
        "arrival_rate": schedules.arrival_rates(source, starts),
        "peak_load": plan.peak_load,
        **_columns(arguments, source, plan),
    }
    table = slots.table(columns)
    if slots.is_grid and arguments.servers is None:
        table = (
            f"The servers with which {100 * arguments.share:g}% of each hour's jobs start in time, "
            f"{float(plan.servers.sum()):,.0f} server-hours in all:\n"
            f"{schedules.week_grid(plan.servers)}"
        )
    elif slots.is_grid:
        table = _late_by_hour(plan.service_level)
    findings = [_foretold(arguments, plan, slots.unit)]
    found = None
    if record is not None:
        found, outcome = evidence.replay(arguments, record, plan, plan.overall_service_level)
        shares = {"from": starts, "foretold": plan.service_level, "observed": found.by_slot}
        by_slot = _late_by_hour(found.by_slot) if slots.is_grid else slots.table(shares)
        findings.append(outcome if arguments.csv else f"{outcome}\n{by_slot}")
    shows_means = arguments.csv or not slots.is_grid
    return PlanOutput(
        [columns],
        lambda: print(*schedules.heading(arguments, source), table, sep="\n", flush=True),
        lambda: plot_plan(plan.servers, plan.peak_load, slots.period, found, slots.unit),
        findings,
        [_ENDLESS] if shows_means and np.isinf(plan.mean_wait).any() else [],
    )


def _late_by_hour(in_time: Numeric) -> str:
    grid = schedules.week_grid(100 * (1 - np.asarray(in_time)), ".0f")
    return f"The % of each hour's jobs that start late:\n{grid}"
