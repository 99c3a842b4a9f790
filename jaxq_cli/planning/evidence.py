"""Test plans against real records, for --backtest and --holdout."""

from argparse import Namespace
from typing import Any

import numpy as np

import jaxq as jq
from jaxq.core import Numeric
from jaxq.core.formatting import format_table
from jaxq.fitting.choice import TIME_LIMIT
from jaxq.fitting.entry import USUAL_FAMILIES
from jaxq.fitting.progress import Progress
from jaxq.fitting.records import Options, without_outages
from jaxq.io.clock import spoken
from jaxq.planning.backtesting import Backtest
from jaxq.planning.holdouts import hold_out
from jaxq.planning.replays import Replay
from jaxq.planning.schedules import Schedule
from jaxq.planning.staffing import Staffing
from jaxq.planning.wait_holdouts import WaitTarget
from jaxq_cli import queues, reading
from jaxq_cli.planning.output import PlanOutput


def read_records(path: str, arguments: Namespace, unit: str | None) -> dict[str, Any]:
    """The record of each group of --by, or else the one record under the name ""."""
    if unit and arguments.unit not in (None, unit):
        raise ValueError(f"the model is in {unit}, so --unit must not be {arguments.unit}")
    flags = Namespace(**vars(arguments) | {"unit": arguments.unit or unit})
    found = reading.read(path, flags, arguments.by)
    return {"": found} if arguments.by is None else found


def backtest(
    arguments: Namespace, data: jq.Observations, plan: Schedule, foretold: Numeric
) -> tuple[Backtest, str]:
    """The backtest of the plan against the record, and a paragraph that reports it.

    `foretold` is the predicted share of overflow, overall or for each slot.
    """
    logged, _, where = (data, None, "") if arguments.keep_outages else without_outages(data)
    found = jq.planning.backtest(plan, logged, unit=data.unit)
    rows = data.counts if data.job_starts is None else data.job_starts
    what = f"{len(np.asarray(rows)):,} {'counts' if data.job_starts is None else 'jobs'}"
    length = (
        f", of {spoken(found.overflow_length, data.unit)} on average" if found.overflows else ""
    )
    gap = f" Left out as a gap: {where}." if where else ""
    return found, (
        f"Against the {what} of {arguments.backtest}: above the plan "
        f"{found.overflow:.3%} of the time (95%: {found.low:.3%} to {found.high:.3%}), where "
        f"{np.mean(foretold):.3%} was foretold. There were {found.overflows:,} overflows{length}."
        f"{gap}"
    )


def replay(
    arguments: Namespace, data: jq.Observations, plan: Schedule | Staffing, foretold: Numeric
) -> tuple[Replay, str]:
    """The replay of the record's jobs, and a paragraph that reports it.

    `foretold` is the predicted share of them that start in time.
    """
    found = jq.planning.backtest(plan, data, unit=data.unit, within=arguments.within)
    return found, (
        f"Replaying the {len(found.waits):,} jobs of {arguments.backtest}: "
        f"{found.service_level:.1%} started within {spoken(arguments.within, data.unit, 3)} (95%: "
        f"{found.low:.1%} to {found.high:.1%}), where {float(foretold):.1%} was foretold. The mean "
        f"wait was {spoken(found.mean_wait, data.unit)}, and the longest "
        f"{spoken(found.waits.max(), data.unit)}."
    )


def target_of(arguments: Namespace) -> float | WaitTarget:
    """The target that the flags set: for the wait, or else the share of overflow."""
    if arguments.within is None:
        return arguments.overflow
    return WaitTarget(arguments.within, arguments.share)


def holdout(arguments: Namespace, data: jq.Observations) -> tuple[PlanOutput, list[str]]:
    """The table of --holdout, and the doubts about its fits."""
    families = [queues.family_named(arguments.service)] if arguments.service else USUAL_FAMILIES
    options = Options(keep_outages=arguments.keep_outages, time_limit=TIME_LIMIT)
    with Progress(shown=True) as progress:
        found = hold_out(data, families, options, target_of(arguments), arguments.weeks, progress)
    columns = {"week": np.array(found.weeks), "foretold": found.foretold}
    columns |= found.plan._asdict() | {f"rule_{x}": y for x, y in found.rule._asdict().items()}
    text = f"{format_table(*found.table())}\n{found.verdict}"
    return PlanOutput([columns], lambda: print(text)), [*found.unplanned, *found.warnings]
