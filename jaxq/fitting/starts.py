"""Where a fit starts."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxq.distributions import (
    Deterministic,
    Distribution,
    Exponential,
    Gamma,
    HyperExponential,
    LogNormal,
    Lomax,
    Pareto,
    PhaseType,
    PiecewiseHazard,
    Riccati,
    Shifted,
    Uniform,
    Weibull,
)
from jaxq.fitting.coordinates import holder, named_parameters, with_parameters
from jaxq.fitting.data import Sample

NARROW = 0.05
"""A distribution with a smaller cv needs a start of its own, and shorter steps in its mean."""
TIE = 1e-9
"""Lengths this close, relative to their size, are the same length."""


def family_starts(
    family: Any, mean: float, shortest: float, rate: float, has_zeros: bool
) -> list[Distribution]:
    """Distributions of about this mean: several where the likelihood may have several peaks."""
    if isinstance(family, Distribution):
        if family.batch_shape:
            raise ValueError(
                "fit: the starting distribution must be one distribution, got a batch "
                f"{family.batch_shape}"
            )
        return [family]
    below = min(shortest, 0.9 * mean)
    tail_index = 1 / (1 - 0.95 * below / mean)
    starts: dict[type, Callable[[], list[Distribution]]] = {
        Deterministic: lambda: [Deterministic(mean=shortest or mean)],
        Exponential: lambda: [Exponential(mean=mean)],
        Gamma: lambda: [Gamma(mean=mean, shape=1.5)],
        LogNormal: lambda: [LogNormal(mean=mean, sigma=0.8)],
        Weibull: lambda: [Weibull(mean=mean, shape=1.2)],
        Lomax: lambda: [Lomax(mean=mean, shape=6.0)],
        Pareto: lambda: [Pareto(mean=mean, shape=max(tail_index, 1.001))],
        Uniform: lambda: [Uniform(low=0.9 * below, high=2 * mean - 0.9 * below)],
        HyperExponential: lambda: [
            HyperExponential(
                weights=[1 - w, w], means=mean * np.array([1, ratio]) / (1 - w + w * ratio)
            )
            for w, ratio in ((0.5, 3), (0.1, 10), (0.85, 20))
        ],
        Shifted: lambda: [Shifted(base=Exponential(mean=mean - 0.9 * below), delay=0.9 * below)],
        PhaseType: lambda: [
            PhaseType(initial=[1, 0], generator=np.array([[-3, 2], [0, -1]]) / mean)
        ],
        PiecewiseHazard: lambda: [PiecewiseHazard(rates=1 / mean, atom=0.1 * has_zeros)],
        Riccati: lambda: [Riccati(arrival_rate=rate, mean=mean, beta=0.0)],
    }
    if not isinstance(family, type) or family not in starts:
        names = ", ".join(cls.__name__ for cls in starts)
        raise ValueError(
            f"fit: family must be one of {names}, or a distribution to start from, got "
            f"{family!r:.80}"
        )
    return starts[family]()


def narrow_start(
    family: Any, sample: Sample, load: float, resolution: float
) -> Distribution | None:
    """A distribution for the shortest periods, if they are nearly one length: that of a lone service."""
    lengths = np.sort(sample.complete)
    alone = lengths[: max(round(len(lengths) * np.exp(-load)), 5)]
    low, middle, high = np.quantile(alone, [0.2, 0.4, 0.6])
    spread = max((high - low) / 1.1, resolution / 3) / middle if middle else 0
    if not any(family is cls for cls in (Gamma, LogNormal, Weibull)) or not 1e-7 < spread < NARROW:
        return None
    return family.from_mean_cv(float(middle * (1 + spread / 4)), float(spread))


def settle(
    dist: Distribution, fixed: Mapping[str, Any], sample: Sample, limit: float, exact: bool
) -> Distribution:
    """The start, with fixed values set, atoms on observed lengths, and thresholds below `limit`."""
    values = {name: np.asarray(x, float) for name, x in named_parameters(dist).items()}
    for name, value in fixed.items():
        if name not in values:
            raise ValueError(
                f"fit: fixed names {name!r}, but the parameters are {', '.join(values)}"
            )
        if value is not None:
            values[name] = np.broadcast_to(np.asarray(value, float), values[name].shape)
    for name in values.keys() - fixed.keys():
        if isinstance(dist, Deterministic):
            values[name] = np.asarray(sample.complete.min() or limit / 2)
        elif exact and isinstance(holder(dist, name), Deterministic):
            lengths, counts = np.unique(sample.complete[sample.complete > 0], return_counts=True)
            repeated = lengths[counts >= max(counts.max() // 8, min(counts.max(), 2))]
            values[name] = np.asarray(repeated[np.abs(repeated - values[name]).argmin()])
        elif name in ("delay", "low"):
            values[name] = np.minimum(values[name], 0.9 * limit)
        elif name == "mean" and isinstance(dist, Pareto):
            values[name] = np.minimum(values[name], 0.95 * limit / (1 - 1 / values["shape"]))
    settled = with_parameters(dist, values)
    for name in fixed:
        owner = holder(settled, name)
        type(owner)(**vars(owner))  # raises if a fixed value is out of range
    return jax.tree.map(np.asarray, settled)
