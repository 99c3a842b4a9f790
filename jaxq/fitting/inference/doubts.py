"""The warnings of a fit to busy periods or jobs. Each is a reason to doubt its results."""

import numpy as np

from jaxq.distributions import Deterministic, Distribution
from jaxq.fitting import ceilings, initial_values, outages, periodic
from jaxq.fitting.coordinates import Coordinates, Kind, named_parameters
from jaxq.fitting.data import Sample
from jaxq.fitting.inference.decoding import Fitted
from jaxq.fitting.search import Estimate
from jaxq.io.clock import Clock
from jaxq.queues.finite import MXG1N

NOT_CONVERGED = "the fit did not converge: try another family, or a distribution to start from"
_VAGUE = 0.5
"""A parameter whose standard error is above this share of it is barely determined."""
_HIGH_LOAD = 5
"""From this load up, the busy period hardly depends on the shape of the service distribution."""
_FEW_JOINED = 0.01
"""No warning is given if rounding joins under this share of periods, as the mean hardly moves."""


def constant_times(found: Estimate, fitted: Fitted) -> list[float]:
    """The service time of each data set in which it looks constant.

    The list is empty if the fitted family is `Deterministic`, as there is then nothing to warn of.
    """
    settings = found.likelihood.settings
    constants = []
    for sample, rates in zip(found.likelihood.samples, fitted.in_bins):
        if cycle := settings.cycle:
            phases = np.asarray(sample.starts) / cycle.period % 1
            rates = rates[(phases * len(rates)).astype(int) % len(rates)]
        constants.append(initial_values.constant_service(sample, rates, settings))
    return [x for x in constants if x and not isinstance(fitted.service, Deterministic)]


def barely_determined(
    coordinates: Coordinates, service: Distribution, errors: Distribution, rate: float
) -> list[str]:
    """A warning, in a list, that names any parameters with large relative standard errors."""
    values = named_parameters(service)
    stderr = named_parameters(errors)
    # Riccati's β is added to the arrival rate and may well be 0, so it is compared with the rate.
    sizes = {
        block.name: rate if block.kind is Kind.BETA else abs(values[block.name])
        for block in coordinates.blocks
        # A parameter that may have either sign can be near 0, and yet be well determined.
        if block.kind is not Kind.THRESHOLD and not (block.interval and block.interval.low < 0)
    }
    vague = [name for name, size in sizes.items() if not np.all(stderr[name] <= _VAGUE * size)]
    return [f"barely determined by these data: {', '.join(vague)}"] if vague else []


def _doubts_about_jobs(sample: Sample, step: float, clock: Clock | None) -> list[str]:
    """The warnings about a ceiling on the number present, and about outages, in a log of jobs."""
    doubts = ceilings.among_jobs(sample)
    if len(silences := outages.find(sample, step, clock)):
        doubts.append(
            f"no job starts {outages.described(silences, clock)}, which counts as quiet time here: "
            "if nothing was logged then, leave it out as a gap"
        )
    return doubts


def _doubts_about_rounding(found: Estimate, fitted: Fitted, errors: Fitted) -> list[str]:
    """A warning, in a list, if rounding joins enough busy periods to bias the mean noticeably.

    Periods that touch after rounding look like one, and the likelihood does not allow for that.
    """
    step = found.likelihood.settings.resolution
    joined = 0.0
    for index, sample in enumerate(found.likelihood.samples):
        has_times = sample.idle is not None or sample.starts is not None
        # An idle period of length 0 shows that periods which touch were kept apart.
        if not has_times or (sample.idle is not None and not sample.idle.all()):
            continue
        # An idle period is lost about as often as it is shorter than half a step. That matters if
        # the share lost exceeds the relative standard error of the mean.
        share = -np.expm1(-fitted.mean_rate[index] * step / 2)
        if share > max(_FEW_JOINED, errors.mean_service[index] / fitted.mean_service[index]):
            joined = max(joined, share)
    if not joined:
        return []
    return [
        f"about {joined:.0%} of the idle periods are lost within the step of the times, which "
        "joins busy periods, so the mean is too long and the rate too low: fit the jobs if you "
        "have them"
    ]


def doubts_about(
    found: Estimate, fitted: Fitted, errors: Fitted, load: float, clock: Clock | None
) -> list[str]:
    """All the warnings of a fit. For a batch, a warning is included if any data set has it."""
    likelihood, optimum = found
    settings = likelihood.settings
    coordinates = likelihood.coordinates
    doubts = []
    if constants := constant_times(found, fitted):
        doubts.append(
            f"the service time is constant, at {constants[0]:.6g}, as far as the data show: "
            "fit Deterministic"
        )
    if settings.of_jobs:
        each = (_doubts_about_jobs(x, settings.resolution, clock) for x in likelihood.samples)
        doubts += dict.fromkeys(text for texts in each for text in texts)
    # A constant service time explains the remaining symptoms, so they are not listed as well.
    if len(constants) == len(optimum.u):
        return doubts
    names = np.array(coordinates.names, object)
    if bounded := ", ".join(dict.fromkeys(names[optimum.at_limit.any(0)])):
        doubts.append(f"ended on a bound of the family, so the errors may mislead: {bounded}")
    if not optimum.converged.all():
        doubts.append(NOT_CONVERGED)
    doubts += barely_determined(coordinates, fitted.service, errors.service, fitted.mean_rate.max())
    if settings.of_jobs or isinstance(settings.server, MXG1N):
        return doubts
    doubts += _doubts_about_rounding(found, fitted, errors)
    blocks = [x for x in coordinates.blocks if x.kind is not Kind.THRESHOLD]
    if len(blocks) > 1 and load >= _HIGH_LOAD:
        doubts.append(
            f"at a load of {load:.3g} nearly every busy period looks exponential, "
            "so the shape of the service distribution is barely determined"
        )
    cycle = settings.cycle
    samples = likelihood.samples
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
