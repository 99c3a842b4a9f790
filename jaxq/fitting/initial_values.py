"""The initial values of a search, and its bounds."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxq.core import Numeric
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
from jaxq.fitting.arrivals import Arrivals, KnownRate, PeriodicRate, SteadyRate
from jaxq.fitting.coordinates import Coordinates, Kind, holder, named_parameters, with_parameters
from jaxq.fitting.data import TIE, Sample
from jaxq.fitting.periodic import Exposure, cut_to
from jaxq.fitting.problem import Problem, Settings
from jaxq.queues.finite import MXG1N

NARROW = 0.05
"""A distribution with a smaller cv needs a start of its own, and shorter steps in its mean."""


def usual_starts(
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
    initial: dict[type, Callable[[], list[Distribution]]] = {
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
    if not isinstance(family, type) or family not in initial:
        names = ", ".join(cls.__name__ for cls in initial)
        raise ValueError(
            f"fit: family must be one of {names}, or a distribution to start from, got "
            f"{family!r:.80}"
        )
    return initial[family]()


def _narrow(family: Any, sample: Sample, load: float, resolution: float) -> Distribution | None:
    """One for the shortest periods, if they are nearly one length: that of a lone service."""
    lengths = np.sort(sample.complete)
    alone = lengths[: max(round(len(lengths) * np.exp(-load)), 5)]
    low, middle, high = np.quantile(alone, [0.2, 0.4, 0.6])
    spread = max((high - low) / 1.1, resolution / 3) / middle if middle else 0
    if not can_be_narrow(family) or not 1e-7 < spread < NARROW:
        return None
    return family.from_mean_cv(float(middle * (1 + spread / 4)), float(spread))


def with_fixed(dist: Distribution, fixed: Mapping[str, Any]) -> Distribution:
    """The start, with the values that `fixed` gives, as NumPy arrays."""
    values = {name: np.asarray(x, float) for name, x in named_parameters(dist).items()}
    for name, value in fixed.items():
        if name not in values:
            raise ValueError(
                f"fit: fixed names {name!r}, but the parameters are {', '.join(values)}"
            )
        if value is not None:
            values[name] = np.broadcast_to(np.asarray(value, float), values[name].shape)
    held = with_parameters(dist, values)
    for name in fixed:
        owner = holder(held, name)
        type(owner)(**vars(owner))  # This raises if a fixed value is out of range.
    return held


def _settle(
    dist: Distribution, fixed: Mapping[str, Any], sample: Sample, limit: float, exact: bool
) -> Distribution:
    """The start, with fixed values set, atoms on observed lengths, and thresholds below `limit`."""
    values = named_parameters(with_fixed(dist, fixed))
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
    return jax.tree.map(np.asarray, with_parameters(dist, values))


def can_be_narrow(family: Any) -> bool:
    return any(family is cls for cls in (Gamma, LogNormal, Weibull))


def constant_service(sample: Sample, rate: Numeric, settings: Settings) -> float | None:
    """The service time, if the shortest periods are one length, and as many as a constant gives.

    `rate` is that of the arrivals: one number, or one at the start of each period.
    """
    lengths = sample.complete
    step = settings.resolution
    alone = lengths[lengths <= lengths.min() * (1 + TIE) + step * (1 + TIE)]
    constant = float(alone.mean())
    if len(alone) < 10 or lengths.min() <= 5 * step or settings.server:
        return None
    expected = len(sample.busy) * (1 if settings.of_jobs else np.mean(np.exp(-rate * constant)))
    slack = 3 * np.sqrt(expected * (1 - expected / len(sample.busy))) + sample.censored.sum()
    return constant if len(alone) >= max(0.95 * expected - slack, expected / 2) else None


def _mean_service(sample: Sample, rate: float, settings: Settings) -> float:
    """The mean service time that the mean busy period implies; roughly, for a single server."""
    mean = sample.busy.sum() / len(sample.complete)
    server = settings.server
    if settings.of_jobs:
        return mean
    size = 1 if server is None or server.batch is None else float(server.batch.mean)
    if not isinstance(server, MXG1N):
        return float(np.log1p(rate * mean) / rate / (1 + 0.6 * np.log(size)))
    return mean if server.capacity == 1 else mean / (size * (1 + rate * mean))


def _threshold_limit(sample: Sample, resolution: float) -> float:
    """Just short of where the shortest period becomes impossible."""
    first, *later = np.unique(sample.complete)[:2]
    if resolution:
        return first + resolution * (0.5 - 1e-9)
    return first - 1e-4 * min(later[0] - first if later else first, first)


def _spread(dist: Any) -> np.float64:
    """About the cv of a narrow distribution, and 1 for any other."""
    widths: dict[type, Callable] = {
        Gamma: lambda: dist.shape**-0.5,
        LogNormal: lambda: dist.sigma,
        Weibull: lambda: 1 / dist.shape,
    }
    width = widths.get(type(dist), lambda: 1)()
    return np.float64(width if width < NARROW else 1)


def arrivals_of(sample: Sample, rate: Any, settings: Settings) -> Arrivals:
    """`rate` is known, or None, or with a period the `Rate` to start from."""
    step = settings.resolution
    cycle = settings.cycle
    if cycle:
        exposure = Exposure.of(sample, cycle, settings.of_jobs)
        harmonics = cycle.harmonics or 0
        rate = cut_to(jax.device_get(rate), harmonics, cycle.size)
        of_jobs = np.float64(settings.of_jobs)
        return PeriodicRate(rate, exposure, np.float64(step), np.int64(harmonics), of_jobs)
    if rate is None:
        return SteadyRate.of(np.asarray(sample.idle), step, settings.of_jobs)
    return KnownRate(np.float64(rate))


def initial_problems(sample: Sample, arrivals: Arrivals, settings: Settings) -> list[Problem]:
    """One for each initial value of the service time."""
    step = settings.resolution
    rate = arrivals.typical_rate
    limit = _threshold_limit(sample, step)
    mean = _mean_service(sample, rate, settings)
    usual = usual_starts(settings.family, mean, limit, rate, bool((sample.complete == 0).any()))
    narrow = _narrow(settings.family, sample, 0 if settings.of_jobs else rate * mean, step)
    given = [*usual, narrow] if narrow else usual
    services = (_settle(x, settings.fixed, sample, limit, exact=not step) for x in given)
    return [Problem(x, arrivals, np.float64(mean), _spread(x), settings.server) for x in services]


def box(coordinates: Coordinates, problem: Problem, sample: Sample, step: float) -> np.ndarray:
    """The lower and the upper bounds of the coordinates."""
    box = np.tile([[-np.inf], [np.inf]], len(coordinates.kinds))
    if Kind.THRESHOLD in coordinates.kinds:
        limit = _threshold_limit(sample, step)
        # A constant lies within the rounding interval of the shortest period.
        least = limit - step * (1 - 2e-9) if isinstance(problem.service, Deterministic) else 0
        ends = np.array([max(least, 0), limit]) - float(problem.service._support()[0])
        box[:, coordinates.kinds.index(Kind.THRESHOLD)] = ends / problem.unit
    return box
