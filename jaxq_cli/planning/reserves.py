"""The reserves of `jaxq plan`, for steady queues."""

import itertools
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxq as jq
from jaxq.core import Numeric
from jaxq.core.results import all_fields
from jaxq.io.clock import units_in_a_day
from jaxq.planning.demand import knows_service, require_service
from jaxq.planning.schedules import Schedule
from jaxq.reports.plotting import plot_plan
from jaxq_cli import queues
from jaxq_cli.output import print_table
from jaxq_cli.planning import evidence
from jaxq_cli.planning.output import PlanOutput

_NEVER_EMPTY = 1e-6
"""A pool that is empty for a smaller share of the time has busy periods too long to plan by."""


def prices(arguments: Namespace) -> dict[str, float] | None:
    """The prices for `optimize_reserve` from the flags, or None if no cost was given."""
    given = {
        "holding": arguments.holding,
        "overtime": arguments.overtime,
        "overflow_cost": arguments.overflow_cost,
    }
    if arguments.call_up is None and all(price is None for price in given.values()):
        return None
    if arguments.within is not None:
        raise ValueError("--within is for a plan that meets --share, and takes no costs")
    if None in given.values():
        raise ValueError("to minimise cost, give all of --holding, --overtime and --overflow-cost")
    if arguments.rate_cv or arguments.servers is not None:
        flag = "--rate-cv" if arguments.rate_cv else "--servers"
        raise ValueError(f"{flag} is for a plan that meets --overflow, and takes no costs")
    return given | {"call_up": arguments.call_up or 0}


def _cheapest(queue: Any, costs: dict[str, float]) -> dict[str, Any]:
    """The columns of the reserve with the least cost."""
    require_service("a plan by costs", queue)
    best = jq.planning.optimize_reserve(queue, **costs)
    return {
        "servers": best.servers,
        "duration": best.duration,
        "cost": best.cost.total,
        "converged": best.converged,
        "overflow_rate": jq.planning.overflow_rate(queue, best.servers),
        "overflow_length": queue.overflow_period(best.servers).mean,
    }


def _how_servers_do(queue: Any, servers: float, rate_cv: Numeric) -> dict[str, Any]:
    """The columns for --servers: the overflow with that fixed number of servers."""
    found: dict[str, Any] = {
        "servers": servers,
        "overflow": jq.planning.overflow_probability(queue, servers, rate_cv=rate_cv),
        "expected_overflow": jq.planning.expected_overflow(queue, servers, rate_cv=rate_cv),
    }
    if knows_service(queue):
        found["overflow_rate"] = jq.planning.overflow_rate(queue, servers, rate_cv=rate_cv)
        found["overflow_length"] = found["overflow"] / found["overflow_rate"]
    return found


def _reserve(arguments: Namespace, queue: Any, rate_cv: Numeric) -> dict[str, Any]:
    """The columns of the plan that the flags ask for: by costs, --servers or --overflow."""
    if costs := prices(arguments):
        return _cheapest(queue, costs)
    if arguments.servers is not None:
        return _how_servers_do(queue, arguments.servers, rate_cv)
    confidence = arguments.confidence if knows_service(queue) else None
    found = jq.planning.reserve(
        queue, overflow=arguments.overflow, confidence=confidence, rate_cv=rate_cv
    )
    return {name: x for name, x in all_fields(found).items() if x is not None}


def all_day(queue: Any, servers: Numeric, day: float) -> Schedule:
    """A constant reserve as a schedule of 24 hourly slots.

    A backtest then shows its results by the hour, as real jobs may be less steady than the model.
    """
    hours = np.full(24, np.ravel(servers)[0])
    load = np.full(24, np.ravel(queue.load)[0])
    return Schedule(*jnp.array([hours, hours, np.arange(24) * day / 24, load]))


def reserves(
    arguments: Namespace,
    blocks: Iterator[queues.Block],
    rate_cv: Numeric,
    unit: str | None,
    record: jq.Observations | None,
) -> PlanOutput:
    """The output with a row for each steady queue. `record` is the data of --backtest."""
    hints: list[str] = []

    def with_reserve(columns: dict[str, Any], queue: Any) -> dict[str, Any]:
        reserve = _reserve(arguments, queue, rate_cv)
        if "duration" in reserve and not hints:
            # An idle period has the mean 1/rate, so this is the share of time that the pool is
            # empty.
            empty = 1 / (1 + queue.arrival_rate * queue.busy_period().mean)
            if np.min(empty) < _NEVER_EMPTY:
                hints.append(
                    "Such a pool is practically never empty (under a millionth of the time), so "
                    "its duration says nothing: plan by overflow_rate and overflow_length."
                )
        return columns | {"load": queue.load} | reserve

    columns, queue = next(blocks)
    first = with_reserve(columns, queue)
    rows = itertools.chain([first], itertools.starmap(with_reserve, blocks))
    day = units_in_a_day(unit or arguments.unit or "minutes")
    found = None
    findings = []
    if arguments.servers is not None and np.size(first["overflow"]) == 1:
        findings.append(
            f"With {arguments.servers:g} servers, more jobs than that are present "
            f"{float(np.ravel(first['overflow'])[0]):.3%} of the time."
        )
    if record is not None:
        foretold = jq.planning.overflow_probability(queue, first["servers"], rate_cv=rate_cv)
        plan = all_day(queue, first["servers"], day)
        found, outcome = evidence.backtest(arguments, record, plan, foretold)
        findings.append(outcome)

    def draw() -> Any:
        plan = all_day(queue, first["servers"], day)
        return plot_plan(plan.servers, plan.peak_load, day, found, unit)

    return PlanOutput(rows, lambda: print_table(rows), draw, findings, hints)
