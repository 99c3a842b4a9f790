"""`jaxq eval` and `jaxq plan`: a row for each queue of a grid."""

import itertools
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from tqdm.auto import tqdm

import jaxq as jq
from jaxq.core.tables import format_table
from jaxq_cli.output import opened

_MOST_ROWS = 10_000_000
_BLOCK_ROWS = 1 << 16


def family_named(name: str) -> Any:
    return next(getattr(jq, public) for public in jq.__all__ if public.lower() == name)


def _blocks(arguments: Namespace) -> Iterator[dict[str, np.ndarray]]:
    """The grid in order, a piece at a time. Capacities keep an axis, as they share their work."""
    rates, means, capacities = (
        np.array(vars(arguments).get(x) or [1]) for x in ("arrival_rate", "mean", "capacity")
    )
    pairs, step = len(rates) * len(means), max(_BLOCK_ROWS // len(capacities), 1)
    if pairs * len(capacities) > _MOST_ROWS:
        raise ValueError(
            f"the grid has {pairs * len(capacities):,} rows, and the limit is {_MOST_ROWS:,}"
        )
    # A bad value is refused before any row is written.
    jq.MGInf(arrival_rate=rates[:, None], service=jq.Exponential(mean=means))
    for start in tqdm(range(0, pairs, step), disable=pairs <= 2 * step, unit="block"):
        first, second = np.divmod(np.arange(start, min(start + step, pairs))[:, None], len(means))
        block = {"arrival_rate": rates[first], "mean": means[second]}
        yield block | ({"capacity": capacities[None]} if vars(arguments).get("capacity") else {})


def _service(arguments: Namespace, mean: np.ndarray) -> jq.Distribution:
    name = arguments.service or ("exponential" if arguments.cv is None else "gamma")
    family = family_named(name)
    takes_cv = hasattr(family, "from_mean_cv")
    if takes_cv == (arguments.cv is None):
        raise ValueError(f"--service {name} {'needs' if takes_cv else 'takes no'} --cv")
    return family.from_mean_cv(mean, arguments.cv) if takes_cv else family(mean=mean)


def _write(measures: Callable[[Namespace, dict], dict], arguments: Namespace) -> dict[str, Any]:
    """Each block's rows, before the next is computed. Gives the columns of the last."""
    blocks = (grid | measures(arguments, grid) for grid in _blocks(arguments))
    first = next(blocks)
    with opened(arguments.csv or "-") as file:
        for columns in itertools.chain([first], blocks):
            rows = np.stack(
                [x.ravel() for x in np.broadcast_arrays(*map(np.asarray, columns.values()))], -1
            )
            if arguments.csv:
                np.savetxt(
                    file,
                    rows,
                    "%.15g",
                    ",",
                    header=",".join(columns) * (columns is first),
                    comments="",
                )
            else:
                table = format_table(
                    list(columns),
                    rows.tolist(),
                    least=12 * (rows.size > _BLOCK_ROWS or columns is not first),
                )
                print(table if columns is first else table.split("\n", 1)[1], file=file)
    return columns


def _statistics(arguments: Namespace, grid: dict[str, Any]) -> dict[str, Any]:
    common = {"arrival_rate": grid["arrival_rate"], "service": _service(arguments, grid["mean"])}
    queue: Any
    if "capacity" in grid:
        batch = (
            None if arguments.batch_mean is None else jq.GeometricBatch(mean=arguments.batch_mean)
        )
        queue = jq.MXG1N(**common, capacity=grid["capacity"], batch=batch)
    elif arguments.batch_mean is not None:
        raise ValueError("--batch-mean needs --capacity")
    else:
        queue = jq.MGInf(**common)
    busy = queue.busy_period()
    found = {"load": queue.load}
    found |= {
        f"busy_{name}": getattr(busy, name)
        for name in ("mean", "std", "cv", "skewness", "kurtosis")
    }
    if arguments.quantile is not None:
        found["busy_quantile"] = busy.quantile(arguments.quantile)
    if "capacity" in grid:
        found |= {"loss_probability": queue.loss_probability, "utilization": queue.utilization}
    return found


def evaluate(arguments: Namespace) -> None:
    if arguments.quantile is not None and not 0 <= arguments.quantile <= 1:
        raise ValueError(f"--quantile must be in [0, 1], got {arguments.quantile}")
    _write(_statistics, arguments)


def _reserves(arguments: Namespace, grid: dict[str, Any]) -> dict[str, Any]:
    queue = jq.MGInf(arrival_rate=grid["arrival_rate"], service=_service(arguments, grid["mean"]))
    prices = {
        "holding": arguments.holding,
        "overtime": arguments.overtime,
        "overflow": arguments.overflow_cost,
    }
    if arguments.call_up is None and all(price is None for price in prices.values()):
        found = jq.planning.reserve(
            queue, overflow=arguments.overflow, confidence=arguments.confidence
        )._asdict()
    elif None in prices.values():
        raise ValueError("to minimise cost, give all of --holding, --overtime and --overflow-cost")
    else:
        best = jq.planning.optimize_reserve(queue, call_up=arguments.call_up or 0, **prices)
        found = {
            "servers": best.servers,
            "duration": best.duration,
            "cost": best.cost.total,
            "converged": best.converged,
        }
    return {"load": queue.load} | found


def plan(arguments: Namespace) -> None:
    _write(_reserves, arguments)
