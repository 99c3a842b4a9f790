"""`fit` and `compare_fits`."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from jaxq.core import Numeric, ranges
from jaxq.distributions import BatchSize, Exponential, Gamma, LogNormal, Lomax, Weibull
from jaxq.engine.placement import in_threads
from jaxq.fitting.estimation import Settings, estimate
from jaxq.fitting.observations import Sample
from jaxq.fitting.result import Comparison, Fit
from jaxq.queues.finite import MXG1N

USUAL_FAMILIES = (Exponential, Gamma, LogNormal, Weibull, Lomax)


class FitWarning(UserWarning):
    """A reason to doubt a fit."""


def fit(
    busy: Numeric,
    family: Any,
    *,
    arrival_rate: Numeric = None,
    idle: Numeric = None,
    censored: Numeric = None,
    resolution: float = 0,
    method: str = "likelihood",
    capacity: int | None = None,
    batch: BatchSize | None = None,
    optimizer: Any = None,
    fixed: Iterable[str] | Mapping[str, Numeric] = (),
) -> Fit:
    """Fit a service law to the lengths of busy periods.

    Args:
        busy: the lengths, or a list of such lists to fit each on its own.
        family: a class of laws, or a law to start from.
        arrival_rate: the rate of arrivals (of batches, with `batch`), if it is known.
        idle: lengths of idle periods, from which the rate is estimated if it is not given.
        censored: true where a period was still going on when it was last seen.
        resolution: the step that lengths were rounded to.
        method: "likelihood", or "moments", which is faster and less precise.
        capacity: fit M^X/G/1/n with this many places, in place of M/G/∞.
        batch: the law of batch sizes, with `capacity`.
        optimizer: an optax optimiser, in place of L-BFGS. It sees a dict of the free parameters.
        fixed: parameters to hold: names to keep their start, or a dict of values.

    A reason to doubt the result is raised as a `FitWarning`, and kept in its `warnings`.
    """
    ranges.require_float64("fit")
    if method not in ("likelihood", "moments"):
        raise ValueError(f'fit: method must be "likelihood" or "moments", got {method!r}')
    if arrival_rate is None and idle is None:
        raise ValueError(
            "fit: busy periods alone do not determine the arrival rate: "
            "give arrival_rate, or the idle periods as idle"
        )
    batched = np.ndim(busy[0]) > 0 if isinstance(busy, list | tuple) and busy else np.ndim(busy) > 1
    sets = list(busy) if batched else [busy]

    def for_each_set(name: str, values: Numeric) -> list:
        if values is None or not batched:
            return [values] * len(sets)
        if len(values) != len(sets):
            raise ValueError(
                f"fit: {name} must have one list for each of the {len(sets)} data sets"
            )
        return list(values)

    columns = zip(sets, for_each_set("censored", censored), for_each_set("idle", idle))
    samples = [Sample.of("fit", *column) for column in columns]
    if not samples:
        raise ValueError("fit: busy is empty")
    if method == "moments" and any(sample.censored.any() for sample in samples):
        raise ValueError('fit: censored periods need method="likelihood"')
    rates = [None] * len(sets)
    if arrival_rate is not None:
        given = ranges.known("fit", "arrival_rate", arrival_rate, ranges.POSITIVE)
        if given.size not in (1, len(sets)) or given.ndim > 1:
            raise ValueError("fit: arrival_rate must be one number, or one for each data set")
        rates = np.broadcast_to(given.ravel(), len(sets)).tolist()
    if np.ndim(resolution):
        raise ValueError("fit: resolution must be one number")
    step = float(ranges.known("fit", "resolution", resolution, ranges.NONNEGATIVE))
    held = (
        dict(fixed)
        if isinstance(fixed, Mapping)
        else dict.fromkeys([fixed] if isinstance(fixed, str) else fixed)
    )

    settings = Settings(family, held, step, method, _server(capacity, batch), optimizer)
    result = Fit(samples, settings, estimate(samples, rates, settings), batched)
    for text in result.warnings:
        warnings.warn(f"{result.family}: {text}", FitWarning, stacklevel=2)
    return result


def _server(capacity: int | None, batch: BatchSize | None) -> MXG1N | None:
    """The finite queue, with a stand-in for what is fitted."""
    if capacity is None:
        if batch is not None:
            raise ValueError("fit: batch needs capacity, as M/G/∞ has single arrivals")
        return None
    server = MXG1N(arrival_rate=1.0, service=Exponential(mean=1.0), capacity=capacity, batch=batch)
    if server.batch_shape:
        raise ValueError("fit: capacity and batch must describe one queue")
    return server


def compare_fits(
    busy: Numeric,
    families: Sequence[Any] = USUAL_FAMILIES,
    *,
    progress: bool = False,
    **options: Any,
) -> Comparison:
    """Fit each family to one data set, and rank them by AIC. `options` go to `fit`.

    Without a `resolution`, the likelihood of a law with atoms cannot be compared with that of a law
    without. The warnings of each fit stay in its `warnings`.
    """
    if not families:
        raise ValueError("compare_fits: families is empty")
    Sample.of("compare_fits", busy)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        each = in_threads(lambda family: fit(busy, family, **options), list(families))
        fits = list(tqdm(each, "fitting", len(families), disable=not progress, leave=False))
    return Comparison(sorted(fits, key=lambda x: np.nan_to_num(x.aic, nan=np.inf)))
