"""From estimated coordinates to the values that a fit reports, and the reasons to doubt them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric
from jaxq.distributions import Deterministic, Distribution
from jaxq.fitting import initial_values, likelihoods, periodic
from jaxq.fitting.arrivals import PeriodicRate
from jaxq.fitting.coordinates import Coordinates, Kind, holder, named_parameters
from jaxq.fitting.likelihoods.base import each_set, for_each_set, has_jumps, pick
from jaxq.fitting.likelihoods.exact import with_derivatives
from jaxq.fitting.problem import Problem, queue_of
from jaxq.fitting.random_level import RandomLevel
from jaxq.fitting.search import Estimate
from jaxq.queues.finite import MXG1N

_VAGUE = 0.5
_HIGH_LOAD = 5
_RANGES = {
    Kind.THRESHOLD: "threshold",
    Kind.BETA: "real",
    Kind.GENERATOR: "real",
    Kind.TAIL_INDEX: "above 1",
    Kind.SHARES: "share",
    Kind.PROBABILITY: "share",
}
CONSTANT = "the service time is constant"


class Fitted(NamedTuple):
    """What follows from the coordinates, or the standard errors of that."""

    service: Distribution
    rate: Any
    in_bins: Numeric
    mean_service: Numeric
    mean_rate: Numeric
    load: Numeric
    """The mean rate times the mean service time."""
    jobs: Numeric = None
    rate_cv: Numeric = None
    rate_memory: Numeric = None


def _decode(coordinates: Coordinates, u: Array, covariance: Array, problem: Problem) -> tuple:
    def fitted(u: Array) -> Fitted:
        service = problem.service_at(coordinates, u)
        own = u[coordinates.of_service :]
        arrivals = problem.arrivals
        rates = arrivals.in_bins(own)
        mean, rate = service._mean(), rates.mean()
        found = Fitted(service, arrivals.decode(own), rates, mean, rate, rate * mean)
        if isinstance(arrivals, RandomLevel):
            sigma, memory = arrivals.level(own)
            watched, arrivals = jnp.diff(arrivals.stretches.ends).sum(), arrivals.base
            cv = jnp.sqrt(jnp.expm1(sigma**2))
            found = found._replace(jobs=watched * rate, rate_cv=cv, rate_memory=memory)
        if isinstance(arrivals, PeriodicRate):
            found = found._replace(jobs=arrivals.exposure.watched @ rates)
        return found

    def error(derivatives: Array) -> Array:
        variance = jnp.einsum("...i,ij,...j->...", derivatives, covariance, derivatives)
        return jnp.where((derivatives == 0).all(-1), 0, jnp.sqrt(variance))

    values, derivatives = with_derivatives(fitted, u)
    return values, jax.tree.map(error, derivatives)


def decode(found: Estimate) -> tuple[Fitted, Fitted]:
    """The values and their standard errors, with a first axis over the data sets."""
    likelihood, optimum = found
    given = optimum.u, optimum.covariance, optimum.problems
    return for_each_set(_decode, (likelihood.coordinates,), *given)


def _log_likelihood(found: Estimate) -> np.ndarray:
    """The search may have minimised something else."""
    likelihood, optimum = found
    values, settings = optimum.objective, likelihood.settings._replace(method="likelihood")
    if likelihood.settings.method == "moments" or has_jumps(optimum.problems.service):
        problems = each_set(optimum.problems)
        kind = likelihoods.candidates(settings, problems[0])[-1]
        plain = kind(settings, likelihood.coordinates, problems, likelihood.samples, smoothed=False)
        values, _ = plain(optimum.u)
    return -values * likelihood.counts


def _periodic_parameters(rate: Any) -> dict[str, Any]:
    named = {name.removeprefix("daily."): x for name, x in named_parameters(rate).items()}
    return {name: x for name, x in named.items() if name != "period"}


def _constants(found: Estimate, fitted: Fitted) -> list[float]:
    """The service times of the data sets in which they are constant."""
    settings, constants = found.likelihood.settings, []
    for sample, rates in zip(found.likelihood.samples, fitted.in_bins):
        if cycle := settings.cycle:
            phases = np.asarray(sample.starts) / cycle.period % 1
            rates = rates[(phases * len(rates)).astype(int) % len(rates)]
        constants.append(initial_values.constant_service(sample, rates, settings))
    return [x for x in constants if x and not isinstance(fitted.service, Deterministic)]


def _doubts(found: Estimate, fitted: Fitted, errors: Fitted, load: float) -> list[str]:
    """For a batch, those that hold for any data set."""
    (likelihood, optimum), doubts = found, []
    settings, coordinates = likelihood.settings, likelihood.coordinates
    if constants := _constants(found, fitted):
        doubts.append(
            f"{CONSTANT}, at {constants[0]:.6g}, as far as the data show: fit Deterministic"
        )
        if len(constants) == len(optimum.u):
            return doubts
    names = np.array(coordinates.names, object)
    if bounded := ", ".join(dict.fromkeys(names[optimum.at_limit.any(0)])):
        doubts.append(f"ended on a bound of the family, so the errors may mislead: {bounded}")
    if not optimum.converged.all():
        doubts.append(
            "the fit did not converge: try another family, or a distribution to start from"
        )
    blocks = [x for x in coordinates.blocks if x.kind is not Kind.THRESHOLD]
    values, stderr = named_parameters(fitted.service), named_parameters(errors.service)
    # β is a change to the arrival rate, and may well be 0.
    sizes = {
        x.name: fitted.mean_rate.max() if x.kind is Kind.BETA else abs(values[x.name])
        for x in blocks
    }
    if vague := [x for x, size in sizes.items() if not np.all(stderr[x] <= _VAGUE * size)]:
        doubts.append(f"barely determined by these data: {', '.join(vague)}")
    if settings.of_jobs or isinstance(settings.server, MXG1N):
        return doubts
    if len(blocks) > 1 and load >= _HIGH_LOAD:
        doubts.append(
            f"at a load of {load:.3g} nearly every busy period looks exponential, "
            "so the shape of the service distribution is barely determined"
        )
    cycle, samples = settings.cycle, likelihood.samples
    exposures = [periodic.Exposure.of(x, cycle, jobs=False) for x in samples] if cycle else []
    if share := max((x.never_idle_share() for x in exposures), default=0):
        doubts.append(
            f"for {share:.0%} of the day the system is hardly ever idle, "
            "so the rate then rests on its smooth form alone"
        )
    if not optimum.resolved.all():
        doubts.append(
            "the likelihood of these periods is only rough: a finer mesh moves the estimates"
        )
    return doubts


def summarise(found: Estimate, batched: bool) -> dict[str, Any]:
    """The state of a `Fit`. Only the log-likelihood, which may be costly, is left as a function."""
    (likelihood, optimum), decoded = found, decode(found)
    settings = likelihood.settings
    coordinates = likelihood.coordinates
    cycle = likelihood.settings.cycle
    sets = slice(None) if batched else 0
    fitted, errors = pick(decoded, sets)
    parameters, stderr = named_parameters(fitted.service), named_parameters(errors.service)
    ranges = {x.name: _RANGES[x.kind] for x in coordinates.blocks if x.kind in _RANGES}
    unsearched = parameters.keys() - {x.name for x in coordinates.blocks} - set(settings.fixed)
    placed = [x for x in unsearched if isinstance(holder(fitted.service, x), Deterministic)]
    rate, jobs, level = fitted.rate, fitted.jobs, optimum.problems.arrivals
    if coordinates.of_arrivals:
        parameters["arrival_rate"], stderr["arrival_rate"] = fitted.mean_rate, errors.mean_rate
    if cycle:
        used = cycle.harmonics or 0
        rate, rate_error = (periodic.cut_to(x, used, max(used, 1)) for x in (rate, errors.rate))
        parameters |= _periodic_parameters(rate)
        stderr |= _periodic_parameters(rate_error)
        ranges |= {"cosines": "real", "sines": "real"}
    if jobs is not None:
        # The estimate follows the count behind this record, so the count's own variance comes off.
        stderr["jobs"] = np.sqrt(np.maximum(errors.jobs**2 - jobs, 0))
    if isinstance(level, RandomLevel):
        absent, jobs = level.sigma[sets] == 0, -(optimum.gradient[:, -1] * likelihood.counts)[sets]
        parameters |= {"rate_cv": fitted.rate_cv, "rate_memory": fitted.rate_memory}
        stderr["rate_cv"] = np.where(absent, level.least_sigma[sets], errors.rate_cv)[()]
        stderr["rate_memory"] = np.where(absent, np.inf, errors.rate_memory)[()]
    if settings.of_jobs:
        jobs = likelihood.counts[sets]
        stderr["jobs"] = 0 * jobs
    batch = settings.server and settings.server.batch
    size = np.asarray(batch.mean if batch else 1)
    return {
        "queue": queue_of(jax.device_put(fitted.service), jax.device_put(rate), settings.server),
        "parameters": parameters,
        "stderr": stderr,
        "ranges": ranges,
        "at_bound": optimum.at_bound[sets].any(-1),
        "converged": optimum.converged if batched else bool(optimum.converged[0]),
        "log_likelihood": lambda: _log_likelihood(found)[sets],
        "free_parameters": int((~optimum.held.all(0)).sum()) + len(placed),
        "jobs": jobs,
        "rate_stderr": errors.in_bins[..., 7::15] if cycle else None,
        "mean_stderr": errors.mean_service,
        "load_stderr": size * errors.load,
        "harmonics": cycle and cycle.harmonics,
        "unit": cycle and cycle.unit,
        "batched": batched,
        "of_jobs": settings.of_jobs,
        "method": settings.method,
        "resolution": settings.resolution,
        "fixed": {
            name: None if x is None else np.asarray(x, float) for name, x in settings.fixed.items()
        },
        "samples": [sample._asdict() for sample in likelihood.samples],
        "warnings": _doubts(found, *decoded, float(size * np.max(fitted.load))),
    }
