"""From estimated coordinates to the values that a fit reports, and the reasons to doubt them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import own_rules
from jaxq.distributions import Deterministic
from jaxq.fitting import estimation, objectives
from jaxq.fitting import rhythm as rhythms
from jaxq.fitting.coordinates import Coordinates, Kind, holder, named_parameters
from jaxq.fitting.data import Sample
from jaxq.fitting.estimation import Estimate, Settings
from jaxq.fitting.objectives import Problem
from jaxq.fitting.surface import Surface, stack
from jaxq.queues.finite import MXG1N

_VAGUE = 0.5
_HIGH_LOAD = 5
_MOST_UNRESOLVED = 0.02
_RANGES = {
    Kind.THRESHOLD: "threshold",
    Kind.BETA: "real",
    Kind.GENERATOR: "real",
    Kind.TAIL_INDEX: "above 1",
    Kind.SHARES: "share",
    Kind.PROBABILITY: "share",
}


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0))
@own_rules()
def _decode(
    coordinates: Coordinates, u: Array, covariance: Array, problem: Problem
) -> tuple[Any, Any]:
    """The distribution, the rate, its mean, the jobs and the rate by quarter hours, and their errors."""

    def decode(u: Array) -> tuple:
        dist, rate = coordinates.decode(u, problem.dist, problem.rate, problem.unit, problem.spread)
        if not coordinates.rhythm:
            return dist, rate, rate, None, None
        rates = problem.idle.rates(rate)
        return dist, rate, rates.mean(), problem.idle.watched @ rates, rates[7::15]

    def error(derivatives: Array) -> Array:
        variance = jnp.einsum("...i,ij,...j->...", derivatives, covariance, derivatives)
        return jnp.where((derivatives == 0).all(-1), 0, jnp.sqrt(variance))

    if not u.size:
        return decode(u), jax.tree.map(jnp.zeros_like, decode(u))
    errors = jax.tree.map(error, jax.jacfwd(decode)(u))
    return decode(u), errors


def decode(estimate: Estimate) -> tuple[Any, Any]:
    problems = stack([x._replace(data=None, server=None) for x in estimate.problems])
    return jax.device_get(_decode(estimate.coordinates, estimate.u, estimate.covariance, problems))


def _log_likelihood(samples: list[Sample], settings: Settings, estimate: Estimate) -> np.ndarray:
    values, dist = estimate.objective, estimate.problems[0].dist
    if settings.method == "moments" or estimation.has_jumps(dist):
        problems = [
            x._replace(data=estimation.likelihood_rows(sample, x.dist, settings))
            for sample, x in zip(samples, estimate.problems)
        ]
        among_others = settings.among_others
        surface = Surface(settings.likelihood, estimate.coordinates, problems, among_others)
        values, _ = surface(estimate.u)
    total = -values * np.array([len(sample.busy) for sample in samples])
    if settings.rhythm and settings.resolution:
        # A rounded start has a probability, as a rounded idle period has in a steady fit.
        starts = np.array([x.idle.starts.sum() for x in estimate.problems])
        total += starts * np.log(settings.resolution)
    return total


def _rhythm_parameters(rate: Any) -> dict[str, Any]:
    named = {name.removeprefix("daily."): x for name, x in named_parameters(rate).items()}
    return {name: x for name, x in named.items() if name != "period"}


def _doubts(
    samples: list[Sample], settings: Settings, estimate: Estimate, state: dict
) -> list[str]:
    """For a batch, those that hold for any data set."""
    found, parameters = [], state["parameters"]
    names = np.array(estimate.coordinates.names, object)
    if bounded := ", ".join(dict.fromkeys(names[estimate.at_limit.any(0)])):
        found.append(f"ended on a bound of the family, so the errors may mislead: {bounded}")
    if not estimate.converged.all():
        found.append(
            "the fit did not converge: try another family, or a distribution to start from"
        )
    blocks = [x for x in estimate.coordinates.blocks if x.kind is not Kind.THRESHOLD]
    # β is a change to the arrival rate, and may well be 0.
    sizes = {
        x.name: np.max(
            parameters["arrival_rate"]
            if "arrival_rate" in parameters
            else state["queue"].arrival_rate
        )
        if x.kind is Kind.BETA
        else np.abs(parameters[x.name])
        for x in blocks
    }
    if vague := [x for x, size in sizes.items() if not np.all(state["stderr"][x] <= _VAGUE * size)]:
        found.append(f"barely determined by these data: {', '.join(vague)}")
    if settings.of_jobs or isinstance(settings.server, MXG1N):
        return found
    if len(blocks) > 1 and (load := float(np.max(state["queue"].load))) >= _HIGH_LOAD:
        found.append(
            f"at a load of {load:.3g} nearly every busy period looks exponential, "
            "so the shape of the service distribution is barely determined"
        )
    if rhythm := settings.rhythm:
        if blind := max(x.idle.blind_share(rhythm.days) for x in estimate.problems):
            found.append(
                f"for {blind:.0%} of the day the system is hardly ever idle, "
                "so the rate then rests on its smooth form alone"
            )
        edges = (x.data.mesh.edges for x in estimate.problems)
        widest = rhythm.period / rhythm.days / 3
        coarse = (x[:-1][np.diff(x) > widest].min(initial=np.inf) for x in edges)
        if any((x.busy > limit).mean() > _MOST_UNRESOLVED for x, limit in zip(samples, coarse)):
            found.append("many periods last for days, and their likelihood is only rough")
    return found


def summarise(
    samples: list[Sample], settings: Settings, estimate: Estimate, batched: bool
) -> dict[str, Any]:
    """The state of a `Fit`. Only the log-likelihood, which may be costly, is left as a function."""

    def unbatch(x: Any) -> Any:
        return x if batched else x[0]

    (dist, rate, mean_rate, jobs, _), errors = jax.tree.map(unbatch, decode(estimate))
    coordinates, rhythm = estimate.coordinates, settings.rhythm
    parameters, stderr = named_parameters(dist), named_parameters(errors[0])
    ranges = {x.name: _RANGES[x.kind] for x in coordinates.blocks if x.kind in _RANGES}
    searched = {block.name for block in coordinates.blocks} | set(settings.fixed)
    unsearched = parameters.keys() - searched
    placed = [x for x in unsearched if isinstance(holder(dist, x), Deterministic)]
    if coordinates.estimates_rate:
        parameters["arrival_rate"], stderr["arrival_rate"] = mean_rate, errors[2]
    if rhythm:
        used = rhythm.harmonics or 0
        rate, rate_error = (rhythms.cut_to(x, used, max(used, 1)) for x in (rate, errors[1]))
        parameters |= _rhythm_parameters(rate)
        stderr |= _rhythm_parameters(rate_error)
        ranges |= {"cosines": "real", "sines": "real"}
        # The estimate follows the count behind this record, so the count's own variance comes off.
        stderr["jobs"] = np.sqrt(np.maximum(errors[3] ** 2 - jobs, 0))
    if settings.of_jobs:
        jobs = unbatch(np.array([len(sample.busy) for sample in samples], float))
        stderr["jobs"] = 0 * jobs
    state = {
        "queue": objectives.queue_of(jax.device_put(dist), jax.device_put(rate), settings.server),
        "parameters": parameters,
        "stderr": stderr,
        "ranges": ranges,
        "at_bound": unbatch(estimate.at_bound.any(-1)),
        "converged": estimate.converged if batched else bool(estimate.converged[0]),
        "log_likelihood": lambda: unbatch(_log_likelihood(samples, settings, estimate)),
        "free_parameters": int((~estimate.held).sum()) + len(placed),
        "jobs": jobs,
        "rate_stderr": errors[4],
        "harmonics": rhythm and rhythm.harmonics,
        "batched": batched,
        "of_jobs": settings.of_jobs,
        "method": settings.method,
        "resolution": settings.resolution,
        "fixed": {
            name: None if x is None else np.asarray(x, float) for name, x in settings.fixed.items()
        },
        "samples": [sample._asdict() for sample in samples],
    }
    return state | {"warnings": _doubts(samples, settings, estimate, state)}
