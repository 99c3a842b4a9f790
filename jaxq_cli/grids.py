"""`jaxq eval`: a row of statistics for each queue."""

from argparse import Namespace
from typing import Any

import jaxq as jq
from jaxq_cli import queues
from jaxq_cli.output import write_rows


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
    blocks = queues.blocks(arguments, queues.saved_model(arguments))
    write_rows((columns | _statistics(queue, level) for columns, queue in blocks), arguments.csv)
