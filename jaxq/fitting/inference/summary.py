"""Build the `Fit` that a user sees from the result of a search."""

import functools

import jax
import numpy as np

from jaxq.distributions import Deterministic
from jaxq.fitting import likelihoods, periodic
from jaxq.fitting.basis import Basis
from jaxq.fitting.coordinates import holder, named_parameters, ranges_of
from jaxq.fitting.inference.decoding import decode
from jaxq.fitting.inference.doubts import constant_times, doubts_about
from jaxq.fitting.likelihoods.base import each_set, has_jumps, pick
from jaxq.fitting.problem import queue_of
from jaxq.fitting.random_level import RandomLevel
from jaxq.fitting.result import Fit
from jaxq.fitting.search import Estimate
from jaxq.io.clock import Clock


def _log_likelihood(found: Estimate) -> np.ndarray:
    """The true log-likelihood of each data set at its estimate.

    It is evaluated afresh if the search matched moments, or used a smoothed likelihood.
    """
    likelihood, optimum = found
    values = optimum.objective
    settings = likelihood.settings._replace(method="likelihood")
    if likelihood.settings.method == "moments" or has_jumps(optimum.problems.service):
        problems = each_set(optimum.problems)
        kind = likelihoods.candidates(settings, problems[0])[-1]
        plain = kind(settings, likelihood.coordinates, problems, likelihood.samples, smoothed=False)
        values, _ = plain(optimum.u)
    return -values * likelihood.counts


def summarise(found: Estimate, batched: bool, clock: Clock | None) -> Fit:
    """Build the `Fit`. The log-likelihood may be costly, so it is computed only when asked for."""
    likelihood, optimum = found
    decoded = decode(found)
    settings = likelihood.settings
    coordinates = likelihood.coordinates
    cycle = likelihood.settings.cycle
    sets = slice(None) if batched else 0
    fitted, errors = pick(decoded, sets)
    parameters = named_parameters(fitted.service)
    stderr = named_parameters(errors.service)
    ranges = ranges_of(coordinates)
    # An atom that was placed on an observed length has no coordinate, but AIC must still count it.
    unsearched = parameters.keys() - {x.name for x in coordinates.blocks} - set(settings.fixed)
    atoms = [x for x in unsearched if isinstance(holder(fitted.service, x), Deterministic)]
    rate = fitted.rate
    jobs = fitted.jobs
    level = optimum.problems.arrivals
    if coordinates.of_arrivals:
        parameters["arrival_rate"] = fitted.mean_rate
        stderr["arrival_rate"] = errors.mean_rate
    if cycle:
        used = cycle.harmonics or 0
        rate, rate_error = (periodic.cut_to(x, used, max(used, 1)) for x in (rate, errors.rate))
        parameters |= periodic.named(rate)
        stderr |= periodic.named(rate_error)
        ranges |= {"cosines": "real", "sines": "real"}
    if jobs is not None:
        # `errors.jobs` is the error in the expected number of jobs. The actual number shares its
        # Poisson variation with the estimate, so the error in that has `jobs` less variance.
        stderr["jobs"] = np.sqrt(np.maximum(errors.jobs**2 - jobs, 0))
    if isinstance(level, RandomLevel):
        absent = level.sigma[sets] == 0
        # The log-likelihood's derivative in the last coordinate is the expected number of jobs,
        # given the record: see `RandomLevel.names`.
        jobs = -(optimum.gradient[:, -1] * likelihood.counts)[sets]
        parameters |= {"rate_cv": fitted.rate_cv, "rate_memory": fitted.rate_memory}
        stderr["rate_cv"] = np.where(absent, level.least_sigma[sets], errors.rate_cv)[()]
        stderr["rate_memory"] = np.where(absent, np.inf, errors.rate_memory)[()]
    if settings.of_jobs:
        jobs = likelihood.counts[sets]
        stderr["jobs"] = 0 * jobs
    batch = settings.server and settings.server.batch
    size = np.asarray(batch.mean if batch else 1)
    basis = Basis(
        samples=list(likelihood.samples),
        batched=batched,
        method=settings.method,
        resolution=settings.resolution,
        fixed=settings.fixed_values,
        ranges=ranges,
        at_bound=optimum.at_bound[sets].any(-1),
        free_parameters=int((~optimum.held.all(0)).sum()) + len(atoms),
        log_likelihood=functools.cache(lambda: _log_likelihood(found)[sets]),
        mean_stderr=errors.mean_service,
        rate_stderr=periodic.each_quarter_hour(errors.in_bins) if cycle else None,
        constant_service=bool(constant_times(found, decoded[0])),
        optimizer=settings.optimizer,
    )
    return Fit(
        queue=queue_of(jax.device_put(fitted.service), jax.device_put(rate), settings.server),
        parameters=parameters,
        stderr=stderr,
        load_stderr=size * errors.load,
        converged=optimum.converged if batched else bool(optimum.converged[0]),
        warnings=doubts_about(found, *decoded, float(size * np.max(fitted.load)), clock),
        fitted_to="jobs" if settings.of_jobs else "periods",
        jobs=jobs,
        harmonics=cycle.harmonics if cycle else None,
        clock=clock,
        _basis=basis,
    )
