"""`fit`, `fit_jobs` and `compare_fits`."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from jaxq.core import Numeric, ranges
from jaxq.distributions import BatchSize, Exponential, Gamma, LogNormal, Lomax, Weibull
from jaxq.engine.placement import in_threads
from jaxq.fitting import initial_values, inputs
from jaxq.fitting import overdispersion as random_levels
from jaxq.fitting.data import Sample
from jaxq.fitting.excess_variance import with_level_of_jobs
from jaxq.fitting.harmonics import estimate_periodic
from jaxq.fitting.inference.summary import summarise
from jaxq.fitting.problem import Settings
from jaxq.fitting.result import Comparison, Fit, FitWarning, announced, basis_of, estimate_of
from jaxq.fitting.search import estimate_steady
from jaxq.io.clock import Clock
from jaxq.io.times import microseconds_in, spans
from jaxq.queues.finite import MXG1N
from jaxq.queues.infinite import MGInf

USUAL_FAMILIES = (Exponential, Gamma, LogNormal, Weibull, Lomax)


def fit(
    busy: Numeric,
    family: Any,
    *,
    arrival_rate: Numeric = None,
    idle: Numeric = None,
    censored: Numeric = None,
    resolution: Any = 0,
    method: str = "likelihood",
    capacity: int | None = None,
    batch: BatchSize | None = None,
    optimizer: Any = None,
    fixed: Iterable[str] | Mapping[str, Numeric] = (),
    starts: Any = None,
    gaps: Any = None,
    period: Any = None,
    harmonics: int | None = None,
    days: int | None = None,
    unit: str = "minutes",
    overdispersion: bool = False,
) -> Fit:
    """Fit a service distribution to the lengths of busy periods.

    By default this is maximum likelihood, with gradients from JAX and steps from optax.

    Args:
        busy: the lengths, or a list of such lists to fit each on its own.
        family: a class of distributions, or a distribution to start from.
        arrival_rate: the rate of arrivals (of batches, with `batch`), if it is known.
        idle: lengths of idle periods, from which the rate is estimated if it is not given.
        censored: true where a period was still going on when it was last seen.
        resolution: the step that lengths were rounded to.
        method: "likelihood", or "moments", which is faster and less precise.
        capacity: fit M^X/G/1/n with this many places, in place of M/G/∞.
        batch: the distribution of batch sizes.
        optimizer: an optax optimiser, in place of L-BFGS. It sees a dict of the free parameters.
        fixed: parameters to hold: names to keep their start, or a dict of values.
        starts: when each busy period starts. The idle periods then follow.
        gaps: rows of (from, to) in which nothing was seen, with `starts`.
        period: fit arrivals that repeat with this period: a length, "day" or "week".
        harmonics: how many the arrivals have; by default BIC chooses, up to 6.
        days: fit a daily shape times a factor for each of so many days of the period. The default
            is 7 for a week, in seconds, minutes or hours, and otherwise 1.
        unit: the unit of the results, in which datetimes and timedeltas are taken.
        overdispersion: also fit a random level of the rate, for arrivals that are burstier than
            Poisson. It needs `starts`, or `idle` in order, each after the busy period of its index.

    A reason to doubt the result is raised as a `FitWarning`, and kept in its `warnings`.

    Returns:
        A `Fit`, with the estimates, their standard errors and the fitted queue.

    Examples:
        >>> random = np.random.default_rng(0)  # simulated jobs
        >>> starts, lengths = random.exponential(1, 1000).cumsum(), random.gamma(2, 0.5, 1000)
        >>> busy, idle = jq.busy_periods(starts, starts + lengths)
        >>> fit = jq.fit(busy, jq.Gamma, idle=idle)
        >>> print(f"{fit.service.mean:.2f} ± {fit.stderr['mean']:.2f}")
        1.00 ± 0.04
    """
    if method not in ("likelihood", "moments"):
        raise ValueError(f'fit: method must be "likelihood" or "moments", got {method!r}')
    if arrival_rate is None and idle is None and starts is None:
        raise ValueError(
            "fit: busy periods alone do not determine the arrival rate: "
            "give arrival_rate, or the idle periods as idle"
        )
    steady = method == "moments" or any(x is not None for x in (arrival_rate, capacity, batch))
    if period is not None and (starts is None or steady):
        raise ValueError(
            "fit: period needs starts, and takes no arrival_rate, capacity, batch or method"
        )
    if overdispersion and steady:
        raise ValueError("fit: overdispersion takes no arrival_rate, capacity, batch or method")
    cycle = period, harmonics, days
    settings = inputs.settings("fit", family, fixed, resolution, optimizer, unit, cycle)
    server = _server(capacity, batch)
    settings = settings._replace(method=method, server=server, overdispersed=overdispersion)
    columns = {"censored": censored, "idle": idle, "starts": starts, "gaps": gaps}
    samples, batched, clock = inputs.samples("fit", busy, columns, settings, unit)
    if method == "moments" and any(sample.censored.any() for sample in samples):
        raise ValueError('fit: censored periods need method="likelihood"')
    rates = [None] * len(samples)
    if arrival_rate is not None:
        given = ranges.known("fit", "arrival_rate", arrival_rate, ranges.POSITIVE)
        if given.size not in (1, len(samples)) or given.ndim > 1:
            raise ValueError("fit: arrival_rate must be one number, or one for each data set")
        rates = np.broadcast_to(given.ravel(), len(samples)).tolist()
    return announced(_fitted(samples, rates, settings, batched, clock))


def fit_jobs(
    starts: Any,
    lengths: Any,
    family: Any,
    period: Any = None,
    *,
    censored: Numeric = None,
    resolution: Any = 0,
    gaps: Any = None,
    harmonics: int | None = None,
    days: int | None = None,
    unit: str = "minutes",
    optimizer: Any = None,
    fixed: Iterable[str] | Mapping[str, Numeric] = (),
    overdispersion: bool = False,
) -> Fit:
    """Fit a service distribution and the arrivals to the jobs themselves, by maximum likelihood.

    The jobs tell far more than their busy periods, and they serve a pool that is never empty. The
    likeliest member of a family may have another mean than the log: `fit_observations` keeps that.

    Args:
        starts: when each job starts.
        lengths: how long it takes.
        family: a class of distributions, or a distribution to start from.
        period: as for `fit`.
        censored: true for a job that was still running.
        resolution: as for `fit`.
        gaps: as for `fit`.
        harmonics: as for `fit`.
        days: as for `fit`.
        unit: as for `fit`.
        optimizer: as for `fit`.
        fixed: as for `fit`.
        overdispersion: also estimate `rate_cv` and `rate_memory`, from the number present.

    Returns:
        A `Fit`.

    Examples:
        >>> random = np.random.default_rng(0)  # simulated jobs
        >>> starts, lengths = random.exponential(1, 1000).cumsum(), random.gamma(2, 0.5, 1000)
        >>> print(f"{jq.fit_jobs(starts, lengths, jq.Gamma).service.mean:.2f}")
        1.02
    """
    cycle = period, harmonics, days
    settings = inputs.settings("fit_jobs", family, fixed, resolution, optimizer, unit, cycle)
    settings = settings._replace(of_jobs=True, overdispersed=overdispersion)
    columns = {"censored": censored, "idle": None, "starts": starts, "gaps": gaps}
    samples, batched, clock = inputs.samples("fit_jobs", lengths, columns, settings, unit)
    return announced(_fitted(samples, [None] * len(samples), settings, batched, clock))


def _fitted(
    samples: list[Sample], rates: list, settings: Settings, batched: bool, clock: Clock | None
) -> Fit:
    poisson = settings._replace(overdispersed=False)
    if settings.cycle:
        found = estimate_periodic(samples, poisson)
    else:
        arrivals = [initial_values.arrivals_of(*x, poisson) for x in zip(samples, rates)]
        found = estimate_steady(samples, arrivals, poisson)
    if settings.overdispersed and not settings.of_jobs:
        found = random_levels.from_periods(found, random_levels.screen(found))
    result = summarise(found, batched, clock)
    return with_level_of_jobs(result)[0] if settings.overdispersed and settings.of_jobs else result


def if_bursty(poisson: Fit) -> Fit | None:
    """The fit to the same record with a random level of the rate, if BIC prefers that."""
    if poisson.fitted_to == "jobs":
        bursty, level = with_level_of_jobs(poisson)
        return bursty if level.is_evident(basis_of(poisson).sizes[0]) else None
    found = estimate_of(poisson)
    if not (levels := random_levels.screen(found))[0].sigma:
        return None
    bursty = summarise(random_levels.from_periods(found, levels), False, poisson.clock)
    gain = bursty.log_likelihood - levels[0].poisson
    return bursty if gain > np.log(found.likelihood.counts[0]) else None


def _server(capacity: int | None, batch: BatchSize | None) -> Any:
    """The queue, if it is not plain M/G/∞, with a stand-in for what is fitted."""
    if capacity is None and batch is None:
        return None
    common: dict[str, Any] = {"arrival_rate": 1.0, "service": Exponential(mean=1.0), "batch": batch}
    server = MGInf(**common) if capacity is None else MXG1N(**common, capacity=capacity)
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

    Without a `resolution`, the likelihood of a distribution with atoms cannot be compared with that
    of a distribution without. The warnings of each fit stay in its `warnings`.

    Args:
        busy: the lengths of the busy periods.
        families: by default exponential, gamma, lognormal, Weibull and Lomax.
        progress: whether to show a bar.
        **options: those of `fit`.

    Returns:
        A list of fits from the lowest AIC up, which prints as a table.

    Examples:
        >>> random = np.random.default_rng(0)  # simulated jobs
        >>> starts, lengths = random.exponential(1, 1000).cumsum(), random.gamma(2, 0.5, 1000)
        >>> busy, idle = jq.busy_periods(starts, starts + lengths)
        >>> fits = jq.compare_fits(busy, [jq.Exponential, jq.Gamma], idle=idle)
        >>> print(fits[0].family)
        Gamma
    """
    if not families:
        raise ValueError("compare_fits: families is empty")
    unit = options.get("unit", "minutes")
    Sample.of(
        "compare_fits", spans("compare_fits", "busy", busy, microseconds_in("compare_fits", unit))
    )
    return ranked(lambda family: fit(busy, family, **options), list(families), progress)


def ranked(fit_one: Callable[[Any], Fit], families: Sequence[Any], progress: bool) -> Comparison:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        each = in_threads(fit_one, list(families))
        fits = list(tqdm(each, "fitting", len(families), disable=not progress, leave=False))
    return Comparison(sorted(fits, key=lambda x: np.nan_to_num(x.aic, nan=np.inf)))
