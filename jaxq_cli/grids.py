"""`jaxq eval` and `jaxq plan`: a row for each queue of a grid."""

import math
import sys
from argparse import Namespace
from typing import Any

import numpy as np

import jaxq as jq
from jaxq.core.tables import format_table

_MOST_ROWS = 10_000_000
_LONG_WORK = 100_000


def family_named(name: str) -> Any:
    return next(getattr(jq, public) for public in jq.__all__ if public.lower() == name)


def _grid(arguments: Namespace, *names: str) -> dict[str, np.ndarray]:
    axes = {name: vars(arguments)[name] for name in names if vars(arguments)[name] is not None}
    rows = math.prod(map(len, axes.values()))
    if rows > _MOST_ROWS:
        raise ValueError(f"the grid has {rows:,} rows, and the limit is {_MOST_ROWS:,}")
    return dict(zip(axes, np.ix_(*axes.values())))


def _service(arguments: Namespace, mean: np.ndarray) -> jq.Distribution:
    name = arguments.service or ("exponential" if arguments.cv is None else "gamma")
    family = family_named(name)
    takes_cv = hasattr(family, "from_mean_cv")
    if takes_cv == (arguments.cv is None):
        raise ValueError(f"--service {name} {'needs' if takes_cv else 'takes no'} --cv")
    return family.from_mean_cv(mean, arguments.cv) if takes_cv else family(mean=mean)


def _write(columns: dict[str, Any], csv: str | None) -> None:
    rows = np.stack(
        [x.ravel() for x in np.broadcast_arrays(*map(np.asarray, columns.values()))], -1
    )
    if csv is None:
        print(format_table(list(columns), rows.tolist()))
    else:
        np.savetxt(
            sys.stdout if csv == "-" else csv,
            rows,
            "%.15g",
            ",",
            header=",".join(columns),
            comments="",
        )


def evaluate(arguments: Namespace) -> None:
    grid = _grid(arguments, "arrival_rate", "mean", "capacity")
    common = {"arrival_rate": grid["arrival_rate"], "service": _service(arguments, grid["mean"])}
    if arguments.quantile is not None and not 0 <= arguments.quantile <= 1:
        raise ValueError(f"--quantile must be in [0, 1], got {arguments.quantile}")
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

    def measures(queue: Any) -> list[Any]:
        busy = queue.busy_period()
        found = [queue.load, busy.mean, busy.std, busy.cv, busy.skewness, busy.kurtosis]
        found += [] if arguments.quantile is None else [busy.quantile(arguments.quantile)]
        return found + ([queue.loss_probability, queue.utilization] if "capacity" in grid else [])

    names = ["load", "busy_mean", "busy_std", "busy_cv", "busy_skewness", "busy_kurtosis"]
    names += ["busy_quantile"] * (arguments.quantile is not None) + [
        "loss_probability",
        "utilization",
    ]
    long = math.prod(queue.batch_shape) * (1 if arguments.quantile is None else 100) >= _LONG_WORK
    results = jq.sweep(measures, queue, progress=True) if long else measures(queue)
    _write(grid | dict(zip(names, results)), arguments.csv)


def plan(arguments: Namespace) -> None:
    grid = _grid(arguments, "arrival_rate", "mean")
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
    _write(grid | {"load": queue.load} | found, arguments.csv)
