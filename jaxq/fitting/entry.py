"""The public functions that fit busy periods or jobs: `fit`, `fit_jobs` and `compare_fits`."""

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
from jaxq.fitting.problem import Family, Optimizer, Settings
from jaxq.fitting.result import Comparison, Fit, FitWarning, announced, basis_of, estimate_of
from jaxq.fitting.search import estimate_steady
from jaxq.io.clock import Clock
from jaxq.io.times import microseconds_in, spans
from jaxq.queues.finite import MXG1N
from jaxq.queues.infinite import MGInf

USUAL_FAMILIES = (Exponential, Gamma, LogNormal, Weibull, Lomax)
"""The families that are compared by default. Their tails range from light to a power law."""


def fit(
    busy: Numeric,
    family: Family,
    *,
    arrival_rate: Numeric = None,
    idle: Numeric = None,
    censored: Numeric = None,
    resolution: Any = 0,
    method: str = "likelihood",
    capacity: int | None = None,
    batch: BatchSize | None = None,
    optimizer: Optimizer = None,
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
        fixed: parameters to hold: names, which keep their initial values, or a dict of values.
        starts: when each busy period starts. The idle periods are then derived from these.
        gaps: rows of (from, to) in which nothing was recorded. They need `starts`.
        period: fit arrivals that repeat with this period: a length, "day" or "week".
        harmonics: the number of harmonics in a periodic rate; by default BIC chooses, up to 6.
        days: the number of days in the period. The rate is one daily shape times a factor for each
            day. The default is 7 for a week, in seconds, minutes or hours, and otherwise 1.
        unit: the unit of the results, to which datetimes and timedeltas are converted.
        overdispersion: also fit a random level of the rate, for arrivals that are burstier than
            Poisson. It needs `starts`, or `idle` in order, so that `idle[i]` follows `busy[i]`.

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
    family: Family,
    period: Any = None,
    *,
    censored: Numeric = None,
    resolution: Any = 0,
    gaps: Any = None,
    harmonics: int | None = None,
    days: int | None = None,
    unit: str = "minutes",
    optimizer: Optimizer = None,
    fixed: Iterable[str] | Mapping[str, Numeric] = (),
    overdispersion: bool = False,
) -> Fit:
    """Fit a service distribution and the arrivals to the jobs themselves, by maximum likelihood.

    Jobs carry far more information than their busy periods, and can be fitted even if the system is
    never empty. The maximum-likelihood mean may differ from the mean length of the jobs in the log.
    `fit_observations` avoids that, by holding the mean of its default families at the log's own.

    Args:
        starts: when each job starts.
        lengths: how long each job takes.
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
        overdispersion: also estimate `rate_cv` and `rate_memory`, from the variance of the number
            of jobs present.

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
    samples: list[Sample],
    rates: Sequence[float | None],
    settings: Settings,
    batched: bool,
    clock: Clock | None,
) -> Fit:
    """Fit checked data: first with Poisson arrivals, and then with a random level if asked for.

    `rates` holds the known arrival rate of each data set, or None where it is to be estimated.
    """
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
    """Refit one data set with a random level of the rate. Returns None unless BIC prefers that."""
    if poisson.fitted_to == "jobs":
        bursty, level = with_level_of_jobs(poisson)
        return bursty if level.is_evident(basis_of(poisson).sizes[0]) else None
    found = estimate_of(poisson)
    if not (levels := random_levels.screen(found))[0].sigma:
        return None
    bursty = summarise(random_levels.from_periods(found, levels), False, poisson.clock)
    gain = bursty.log_likelihood - levels[0].poisson
    # The level has two parameters, and BIC charges log(n)/2 for each.
    return bursty if gain > np.log(found.likelihood.counts[0]) else None


def _server(capacity: int | None, batch: BatchSize | None) -> MGInf | MXG1N | None:
    """The template for `Settings.server`. Its rate and service distribution are placeholders."""
    if capacity is None and batch is None:
        return None
    common: dict[str, Any] = {"arrival_rate": 1.0, "service": Exponential(mean=1.0), "batch": batch}
    server = MGInf(**common) if capacity is None else MXG1N(**common, capacity=capacity)
    if server.batch_shape:
        raise ValueError("fit: capacity and batch must describe one queue")
    return server


def compare_fits(
    busy: Numeric,
    families: Sequence[Family] = USUAL_FAMILIES,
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
        **options: the keyword arguments of `fit`.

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
    # Check the lengths here, so that an error names this function and a batch is refused.
    Sample.of(
        "compare_fits", spans("compare_fits", "busy", busy, microseconds_in("compare_fits", unit))
    )
    return ranked(lambda family: fit(busy, family, **options), list(families), progress)


def ranked(
    fit_one: Callable[[Family], Fit], families: Sequence[Family], progress: bool
) -> Comparison:
    """Call `fit_one` for each family, in threads, and sort the fits by AIC, with NaN last."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        each = in_threads(fit_one, list(families))
        fits = list(tqdm(each, "fitting", len(families), disable=not progress, leave=False))
    return Comparison(sorted(fits, key=lambda x: np.nan_to_num(x.aic, nan=np.inf)))
