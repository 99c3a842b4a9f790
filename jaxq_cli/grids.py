"""`jaxq eval`: a row of statistics for each queue."""

from argparse import Namespace
from typing import Any

import jaxq as jq
from jaxq_cli import queues
from jaxq_cli.destinations import Destinations
from jaxq_cli.output import print_table, write_csv


def _statistics(queue: Any, quantile: float | None) -> dict[str, Any]:
    """The columns of statistics for a batch of queues, by name."""
    busy = queue.busy_period()
    found = {"load": queue.load}
    for name in ("mean", "std", "cv", "skewness", "kurtosis"):
        found[f"busy_{name}"] = getattr(busy, name)
    if quantile is not None:
        found["busy_quantile"] = busy.quantile(quantile)
    if isinstance(queue, jq.MXG1N):
        found |= {"loss_probability": queue.loss_probability, "utilization": queue.utilization}
    return found


def evaluate(arguments: Namespace, destinations: Destinations) -> None:
    level = arguments.quantile
    if level is not None and not 0 <= level <= 1:
        raise ValueError(f"--quantile must be in [0, 1], got {level}")
    blocks = queues.blocks(arguments, queues.saved_model(arguments))
    # This is a generator, so each block is computed only when it is written.
    rows = (columns | _statistics(queue, level) for columns, queue in blocks)

    def print_report() -> None:
        if not arguments.csv:
            print_table(rows)

    destinations.deliver(print_report, write_csv=lambda file: write_csv(rows, file))
