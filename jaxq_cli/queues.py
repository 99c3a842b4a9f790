"""The queues that `jaxq eval` and `jaxq plan` are asked about: a grid, or a saved model."""

import math
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
from tqdm.auto import tqdm

import jaxq as jq
from jaxq.core import Numeric
from jaxq.fitting.result import Comparison, Fit
from jaxq.queues.load_only import LoadOnly, refuse_unknown_service

BLOCK_ROWS = 1 << 16
"""A grid is computed and written in blocks of about this many rows, which bounds its memory."""
_MOST_ROWS = 10_000_000
"""The most rows in a grid. The limit keeps a mistyped range from running for very long."""

Block = tuple[dict[str, Any], Any]
"""A batch of queues, as a pair: the columns that identify each queue, and the batch itself."""


def family_named(name: str) -> Any:
    """The public distribution class whose name, in lower case, is `name`."""
    return next(getattr(jq, public) for public in jq.__all__ if public.lower() == name)


def with_mean_and_cv(flag: str, name: str, mean: Numeric, cv: float | None) -> jq.Distribution:
    """The distribution of the family `name` with this mean and cv. Errors mention `flag`."""
    family = family_named(name)
    takes_cv = hasattr(family, "from_mean_cv")
    if takes_cv == (cv is None):
        raise ValueError(f"{flag} {name} {'needs' if takes_cv else 'takes no'} --cv")
    return family.from_mean_cv(mean, cv) if takes_cv else family(mean=mean)


def _service(arguments: Namespace, mean: np.ndarray) -> jq.Distribution:
    name = arguments.service or ("exponential" if arguments.cv is None else "gamma")
    return with_mean_and_cv("--service", name, mean, arguments.cv)


def _grid(arguments: Namespace, dist: Any = None, batch: Any = None) -> Iterator[Block]:
    """Yield the queues for every combination of the flags' values, in order, a block at a time.

    The capacities have an axis of their own, because queues that differ only in capacity share most
    of their computation. `dist` and `batch` come from a saved model.
    """
    given = vars(arguments) | ({} if dist is None else {"mean": [float(dist.mean)]})
    rates, means, capacities = (
        np.array(given.get(x) or [1]) for x in ("arrival_rate", "mean", "capacity")
    )
    pairs = len(rates) * len(means)
    step = max(BLOCK_ROWS // len(capacities), 1)
    if pairs * len(capacities) > _MOST_ROWS:
        raise ValueError(
            f"the grid has {pairs * len(capacities):,} rows, and the limit is {_MOST_ROWS:,}"
        )
    # Building this queue checks every rate and mean, so a bad one is refused before any output.
    jq.MGInf(arrival_rate=rates[:, None], service=jq.Exponential(mean=means))
    if arguments.batch_mean is not None:
        batch = jq.GeometricBatch(mean=arguments.batch_mean)
    for start in tqdm(range(0, pairs, step), disable=pairs <= 2 * step, unit="block"):
        rate_index, mean_index = np.divmod(
            np.arange(start, min(start + step, pairs))[:, None], len(means)
        )
        columns = {"arrival_rate": rates[rate_index], "mean": means[mean_index]}
        service = dist or _service(arguments, means[mean_index])
        common = {"arrival_rate": rates[rate_index], "service": service, "batch": batch}
        if given.get("capacity"):
            yield (
                columns | {"capacity": capacities[None]},
                jq.MXG1N(**common, capacity=capacities[None]),
            )
        else:
            yield columns, jq.MGInf(**common)


def saved_model(arguments: Namespace) -> Any:
    """The contents of --model, or None without that flag. A saved comparison gives its best fit."""
    model = None if arguments.model is None else jq.load(arguments.model)
    return model[0] if isinstance(model, Comparison) else model


def _saved(arguments: Namespace, model: Any) -> Iterator[Block]:
    """Yield the saved queue, with any rates, capacities or batch size that the flags give."""
    if isinstance(model, dict):
        raise ValueError("--model has a fit for each group, and only `jaxq plan` takes those")
    model = model.queue if isinstance(model, Fit) else model
    if isinstance(model, LoadOnly):
        given = "mean cv service arrival_rate capacity batch_mean".split()
        if arguments.command != "plan" or any(vars(arguments).get(x) is not None for x in given):
            refuse_unknown_service("anything but a plain `jaxq plan --model`")
        yield {}, model
        return
    if any(vars(arguments)[name] is not None for name in ("mean", "cv", "service")):
        raise ValueError(
            "--model has its own service distribution, so it takes no --mean, --cv or --service"
        )
    changes = {
        name: vars(arguments).get(name) for name in ("arrival_rate", "capacity", "batch_mean")
    }
    if isinstance(model, jq.Distribution):
        if not arguments.arrival_rate or model.batch_shape:
            raise ValueError("a saved distribution must be a single one, and needs --arrival-rate")
        yield from _grid(arguments, model)
    elif isinstance(model, jq.MGC) and vars(arguments).get("within") is None:
        raise ValueError("--model holds an MGC, which only `jaxq plan --within` takes")
    elif not hasattr(model, "busy_period") and not isinstance(model, jq.MGC):
        raise ValueError(f"--model: {arguments.model} holds no fit, queue or distribution")
    elif any(x is not None for x in changes.values()):
        if not isinstance(model, jq.MGInf | jq.MXG1N) or model.batch_shape:
            raise ValueError(
                "--arrival-rate, --capacity and --batch-mean can only change one saved queue "
                "with steady arrivals"
            )
        own = {x: [float(vars(model)[x])] for x in ("arrival_rate", "capacity") if x in vars(model)}
        merged = vars(arguments) | {x: changes[x] or value for x, value in own.items()}
        yield from _grid(Namespace(**merged), model.service, model.batch)
    else:
        shape = model.batch_shape
        rate = model.arrivals.mean if isinstance(model, jq.MtGInf) else model.arrival_rate
        columns = {"index": np.arange(math.prod(shape)).reshape(shape)} if shape else {}
        columns |= {"arrival_rate": rate, "mean": model.service.mean}
        yield columns | ({"capacity": model.capacity} if isinstance(model, jq.MXG1N) else {}), model


def blocks(arguments: Namespace, model: Any) -> Iterator[Block]:
    """The blocks of queues to compute: from the saved `model`, or else from the flags alone."""
    return _grid(arguments) if model is None else _saved(arguments, model)
