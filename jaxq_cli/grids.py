"""`jaxq eval` and `jaxq plan`: a row for each queue."""

import itertools
import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxq as jq
from jaxq.core.formatting import format_table
from jaxq.core.results import all_fields
from jaxq_cli import queues
from jaxq_cli.output import opened


def _write(blocks: Iterator[dict[str, Any]], path: str | None) -> None:
    """Each block's rows, before the next is computed."""
    first = next(blocks)
    with opened(path or "-") as file:
        for columns in itertools.chain([first], blocks):
            arrays = np.broadcast_arrays(*map(np.asarray, columns.values()))
            rows = np.stack([x.ravel() for x in arrays], -1)
            if path:
                header = ",".join(columns) * (columns is first)
                np.savetxt(file, rows, "%.15g", ",", header=header, comments="")
            else:
                many = rows.size > queues.BLOCK_ROWS or columns is not first
                table = format_table(list(columns), rows.tolist(), least=12 * many)
                print(table if columns is first else table.split("\n", 1)[1], file=file)


def _statistics(queue: Any, quantile: float | None) -> dict[str, Any]:
    busy, found = queue.busy_period(), {"load": queue.load}
    for name in ("mean", "std", "cv", "skewness", "kurtosis"):
        found[f"busy_{name}"] = getattr(busy, name)
    if quantile is not None:
        found["busy_quantile"] = busy.quantile(quantile)
    if isinstance(queue, jq.MXG1N):
        found |= {"loss_probability": queue.loss_probability, "utilization": queue.utilization}
    return found


def evaluate(arguments: Namespace) -> None:
    level = arguments.quantile
    if level is not None and not 0 <= level <= 1:
        raise ValueError(f"--quantile must be in [0, 1], got {level}")
    blocks = queues.blocks(arguments)
    _write((columns | _statistics(queue, level) for columns, queue in blocks), arguments.csv)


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


def _reserve(arguments: Namespace, queue: Any) -> dict[str, Any]:
    if not (prices := _prices(arguments)):
        targets = {"overflow": arguments.overflow, "confidence": arguments.confidence}
        return all_fields(jq.planning.reserve(queue, **targets))
    best = jq.planning.optimize_reserve(queue, **prices)
    return {
        "servers": best.servers,
        "duration": best.duration,
        "cost": best.cost.total,
        "converged": best.converged,
        "overflow_rate": jq.planning.overflow_rate(queue, best.servers),
        "overflow_length": queue.overflow_period(best.servers).mean,
    }


def _schedule(arguments: Namespace, queue: jq.MtGInf) -> dict[str, Any]:
    if _prices(arguments) or queue.batch_shape:
        raise ValueError("a schedule is for one queue, and meets --overflow; it takes no costs")
    found = jq.planning.schedule(queue, overflow=arguments.overflow, slots=arguments.slots)
    return {
        "from": found.starts,
        "arrival_rate": queue.arrivals.rate(found.starts),
        "peak_load": found.peak_load,
        "servers": found.servers,
        "fractional_servers": found.fractional_servers,
    }


def plan(arguments: Namespace) -> None:
    emptiest: list[float] = []

    def rows(columns: dict[str, Any], queue: Any) -> dict[str, Any]:
        if isinstance(queue, jq.MtGInf):
            return _schedule(arguments, queue)
        found = columns | {"load": queue.load} | _reserve(arguments, queue)
        emptiest.append(np.min(1 / (1 + queue.arrival_rate * queue.busy_period().mean)))
        return found

    _write(itertools.starmap(rows, queues.blocks(arguments)), arguments.csv)
    if min(emptiest, default=1) < 1e-6:
        print(
            "Such a pool is practically never empty (under a millionth of the time), so its "
            "duration says nothing: plan by overflow_rate and overflow_length.",
            file=sys.stderr,  # programs read the table
        )
