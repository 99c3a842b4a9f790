"""The initial values of a search, and the bounds on its coordinates.

A threshold is a parameter that sets the shortest possible service time, such as a delay. It must
stay below the shortest observed period, or the likelihood is 0.
"""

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
from jaxq.fitting.problem import Family, Problem, Settings
from jaxq.queues.finite import MXG1N

NARROW = 0.05
"""A distribution with a cv below this is narrow.

It needs an initial value of its own, and shorter steps in its mean.
"""


def usual_starts(
    family: Family, mean: float, shortest: float, rate: float, has_zeros: bool
) -> list[Distribution]:
    """Initial distributions of the family, with about this mean.

    There are several if the likelihood may have several peaks. Any threshold starts below
    `shortest`. `rate` is the arrival rate, and `has_zeros` says whether some lengths are 0. The
    shapes are only moderate guesses, from which the search moves on.
    """
    if isinstance(family, Distribution):
        if family.batch_shape:
            raise ValueError(
                "fit: the starting distribution must be one distribution, got a batch "
                f"{family.batch_shape}"
            )
        return [family]
    below = min(shortest, 0.9 * mean)
    # A Pareto distribution starts at mean × (1 - 1/shape). This shape puts that at 0.95 × `below`.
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


def _narrow_start(
    family: Any, sample: Sample, load: float, resolution: float
) -> Distribution | None:
    """A narrow initial distribution if the shortest periods are nearly one length, or else None.

    With a nearly constant service time, a share exp(-load) of the busy periods hold a single job.
    Those are the shortest, so they show the service distribution directly.
    """
    lengths = np.sort(sample.complete)
    alone = lengths[: max(round(len(lengths) * np.exp(-load)), 5)]
    # Use low quantiles, which the periods of several jobs disturb least. In a normal distribution,
    # `low` and `high` are 1.1 standard deviations apart, and `middle` is a quarter of one below the
    # mean. Rounding alone gives a standard deviation of about a third of a step.
    low, middle, high = np.quantile(alone, [0.2, 0.4, 0.6])
    spread = max((high - low) / 1.1, resolution / 3) / middle if middle else 0
    if not can_be_narrow(family) or not 1e-7 < spread < NARROW:
        return None
    return family.from_mean_cv(float(middle * (1 + spread / 4)), float(spread))


def with_fixed(dist: Distribution, fixed: Mapping[str, Numeric | None]) -> Distribution:
    """`dist` with the values that `fixed` gives, and with every parameter as a NumPy array."""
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


def _adapted_to_data(
    dist: Distribution,
    fixed: Mapping[str, Numeric | None],
    sample: Sample,
    limit: float,
    exact: bool,
) -> Distribution:
    """Adjust an initial distribution so that the observed lengths are possible under it.

    This sets the fixed values, and moves thresholds below `limit`. If the lengths are `exact`, it
    also moves each atom onto an observed length.
    """
    values = named_parameters(with_fixed(dist, fixed))
    for name in values.keys() - fixed.keys():
        if isinstance(dist, Deterministic):
            values[name] = np.asarray(sample.complete.min() or limit / 2)
        elif exact and isinstance(holder(dist, name), Deterministic):
            lengths, counts = np.unique(sample.complete[sample.complete > 0], return_counts=True)
            # An atom shows as a length that repeats. The candidates occur at least an eighth as
            # often as the commonest length, and at least twice if any length does.
            repeated = lengths[counts >= max(counts.max() // 8, min(counts.max(), 2))]
            values[name] = np.asarray(repeated[np.abs(repeated - values[name]).argmin()])
        elif name in ("delay", "low"):
            values[name] = np.minimum(values[name], 0.9 * limit)
        elif name == "mean" and isinstance(dist, Pareto):
            values[name] = np.minimum(values[name], 0.95 * limit / (1 - 1 / values["shape"]))
    return jax.tree.map(np.asarray, with_parameters(dist, values))


def can_be_narrow(family: Family) -> bool:
    """Whether the family has members with any small cv, and so has a constant as its limit."""
    return any(family is cls for cls in (Gamma, LogNormal, Weibull))


def constant_service(sample: Sample, rate: Numeric, settings: Settings) -> float | None:
    """The service time if the data show it to be constant, or else None.

    With a constant service time, every busy period of a single job has the same, shortest length.
    Such periods make up a share exp(-rate × time), and this checks that about that many are seen.
    `rate` is the arrival rate: one number, or its value at the start of each period.
    """
    lengths = sample.complete
    step = settings.resolution
    alone = lengths[lengths <= lengths.min() * (1 + TIE) + step * (1 + TIE)]
    constant = float(alone.mean())
    # A few ties prove nothing, and nor do ties among lengths that are only a few steps long.
    if len(alone) < 10 or lengths.min() <= 5 * step or settings.server:
        return None
    expected = len(sample.busy) * (1 if settings.of_jobs else np.mean(np.exp(-rate * constant)))
    # Allow three binomial standard deviations, any censored periods, and a shortfall of 5%.
    slack = 3 * np.sqrt(expected * (1 - expected / len(sample.busy))) + sample.censored.sum()
    return constant if len(alone) >= max(0.95 * expected - slack, expected / 2) else None


def _mean_service(sample: Sample, rate: float, settings: Settings) -> float:
    """The mean service time that the mean busy period implies.

    It is only rough for batches, or for a single server.
    """
    mean = sample.busy.sum() / len(sample.complete)
    server = settings.server
    if settings.of_jobs:
        return mean
    size = 1 if server is None or server.batch is None else float(server.batch.mean)
    if not isinstance(server, MXG1N):
        # Invert E B = (exp(rate × mean) - 1)/rate. A batch acts as one job as long as its longest,
        # and the last factor is a rough ratio of that to the mean.
        return float(np.log1p(rate * mean) / rate / (1 + 0.6 * np.log(size)))
    # With one place, a busy period is one service. Otherwise use the formula for unlimited room.
    return mean if server.capacity == 1 else mean / (size * (1 + rate * mean))


def _threshold_limit(sample: Sample, resolution: float) -> float:
    """The upper bound of a threshold: just below where the shortest period becomes impossible."""
    first, *later = np.unique(sample.complete)[:2]
    if resolution:
        return first + resolution * (0.5 - 1e-9)
    return first - 1e-4 * min(later[0] - first if later else first, first)


def _spread(dist: Any) -> np.float64:
    """The value of `Problem.spread`: about the cv of a narrow distribution, and 1 for any other."""
    widths: dict[type, Callable] = {
        Gamma: lambda: dist.shape**-0.5,
        LogNormal: lambda: dist.sigma,
        Weibull: lambda: 1 / dist.shape,
    }
    width = widths.get(type(dist), lambda: 1)()
    return np.float64(width if width < NARROW else 1)


def arrivals_of(sample: Sample, rate: Any, settings: Settings) -> Arrivals:
    """The initial model of the arrivals for one data set.

    For steady arrivals, `rate` is the known rate, or None to estimate it. For periodic arrivals, it
    is the `Rate` to start from.
    """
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
    """One `Problem` for each initial service distribution that the search should try."""
    step = settings.resolution
    rate = arrivals.typical_rate
    limit = _threshold_limit(sample, step)
    mean = _mean_service(sample, rate, settings)
    usual = usual_starts(settings.family, mean, limit, rate, bool((sample.complete == 0).any()))
    narrow = _narrow_start(settings.family, sample, 0 if settings.of_jobs else rate * mean, step)
    given = [*usual, narrow] if narrow else usual
    services = (_adapted_to_data(x, settings.fixed, sample, limit, exact=not step) for x in given)
    return [Problem(x, arrivals, np.float64(mean), _spread(x), settings.server) for x in services]


def box(coordinates: Coordinates, problem: Problem, sample: Sample, step: float) -> np.ndarray:
    """The lower and the upper bounds of the coordinates, as two rows. Only a threshold has any."""
    box = np.tile([[-np.inf], [np.inf]], len(coordinates.kinds))
    if Kind.THRESHOLD in coordinates.kinds:
        limit = _threshold_limit(sample, step)
        # A constant lies within the rounding interval of the shortest period.
        least = limit - step * (1 - 2e-9) if isinstance(problem.service, Deterministic) else 0
        ends = np.array([max(least, 0), limit]) - float(problem.service._support()[0])
        box[:, coordinates.kinds.index(Kind.THRESHOLD)] = ends / problem.unit
    return box
