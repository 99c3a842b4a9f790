"""The search for the estimates of a batch of data sets."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.distributions import Deterministic, Distribution
from jaxq.fitting import initial_values, likelihoods
from jaxq.fitting.arrivals import Arrivals
from jaxq.fitting.coordinates import Coordinates, Kind, named_parameters
from jaxq.fitting.data import Sample
from jaxq.fitting.inference.covariance import from_likelihood
from jaxq.fitting.likelihoods import Likelihood, MomentMatching
from jaxq.fitting.likelihoods.base import each_set, pick
from jaxq.fitting.problem import Problem, Settings
from jaxq.fitting.steps import choose_descent, descend
from jaxq.optimization.descent import Status

_FAR = 3
_LEAST_TAIL_EXCESS = 1e-3


class Optimum(NamedTuple):
    """Each field has a first axis over the data sets."""

    problems: Problem
    u: np.ndarray
    objective: np.ndarray
    gradient: np.ndarray
    converged: np.ndarray
    covariance: np.ndarray
    at_bound: np.ndarray
    at_limit: np.ndarray
    """Which coordinates reached, or ran off towards, the end of their parameter's range."""
    held: np.ndarray
    resolved: np.ndarray
    """Whether the likelihood's numerical error is too small to matter."""


class Estimate(NamedTuple):
    likelihood: Likelihood
    """The dearest that any of the data sets needed."""
    optimum: Optimum


def _run_off(
    coordinates: Coordinates, u: np.ndarray, covariance: np.ndarray, problems: Problem
) -> np.ndarray:
    """Coordinates that moved far, to where the likelihood is flat: towards 0 or infinity."""
    gone = (np.abs(u) > _FAR) & ~(covariance.diagonal(0, 1, 2) < _FAR**2)
    for index, (name, kind) in enumerate(zip(coordinates.names, coordinates.kinds)):
        if kind is Kind.TAIL_INDEX:
            start = named_parameters(problems.service)[name]
            gone[:, index] |= np.log(start - 1) + u[:, index] < np.log(_LEAST_TAIL_EXCESS)
    in_logs = [x not in (Kind.THRESHOLD, Kind.LINEAR) for x in coordinates.kinds]
    return gone & np.array(in_logs, bool)


def _search(
    kind: type[Likelihood],
    settings: Settings,
    coordinates: Coordinates,
    choices: Sequence[list[Problem]],
    samples: Sequence[Sample],
    errors: bool,
    start: Any = 0,
) -> Optimum:
    """From each of the `choices` of initial values, to the best end for each data set."""
    most = max(map(len, choices))
    problems = [x for own in choices for x in own + own[-1:] * (most - len(own))]
    each = [sample for sample in samples for _ in range(most)]
    likelihood = kind(settings, coordinates, problems, each)

    def best_of(values: np.ndarray) -> np.ndarray:
        table = np.where(np.isnan(values), np.inf, values).reshape(len(samples), -1)
        return table.shape[1] * np.arange(len(samples)) + table.argmin(1)

    u = np.zeros((len(problems), len(coordinates.kinds)))
    status = np.zeros(len(problems))
    if most > 1 and any(problem.spread < 1 for problem in problems):
        # A search from the wrong one of a wide and a narrow initial value is long, and futile.
        likeliest = [[problems[i]] for i in best_of(likelihood(u)[0])]
        return _search(kind, settings, coordinates, likeliest, samples, errors)

    step = settings.resolution
    held = np.zeros(u.shape, bool)
    held[:, coordinates.of_service :] = [problem.arrivals.held for problem in problems]
    boxes = np.stack([initial_values.box(coordinates, *x, step) for x in zip(problems, each)], 1)
    if u.size:
        descent = choose_descent(settings.optimizer, coordinates, kind.tolerance)
        held |= np.asarray(descent.held(jnp.zeros(u.shape[1]))) if descent.optimizer else False
        # The arrivals of jobs start at their optimum, which no service time moves. Left free, they
        # would be dragged along by a shape that runs off.
        settled = settings.of_jobs & (np.arange(u.shape[1]) >= coordinates.of_service)
        u, status = descend(likelihood, descent, boxes, held | settled, u + start)
    values, gradients = likelihood(u)
    if most > 1:
        best = best_of(values)
        u, status, values, gradients, held = (x[best] for x in (u, status, values, gradients, held))
        likelihood = likelihood.of_other_data([problems[i] for i in best], samples)
        boxes = boxes[:, best]

    at_bound = np.minimum(u - boxes[0], boxes[1] - u) < 1e-7
    converged = (status == Status.CONVERGED) & np.isfinite(values)
    covariance = np.full((*u.shape, u.shape[1]), np.nan)
    gone = np.zeros(u.shape, bool)
    if isinstance(likelihood, MomentMatching):
        converged = values < 1e-13
        covariance = likelihood.covariance(u)
    elif errors and u.size:
        covariance, highest, gain = from_likelihood(
            likelihood, u, values, gradients, boxes, at_bound, held
        )
        gone = _run_off(coordinates, u, covariance, likelihood.problems)
        # A search that stalls on a kink has converged too, if nothing is left to gain.
        converged = highest & (converged | (gain < 0.05)) & np.isfinite(values) & ~gone.any(1)
    # A threshold on the shortest period is the usual optimum; one on 0 is the family's end.
    thresholds = np.array([x is Kind.THRESHOLD for x in coordinates.kinds], bool)
    on_floor = (u - boxes[0] < 1e-7) & thresholds
    at_limit = gone | (on_floor & (not isinstance(problems[0].service, Deterministic)))
    resolved = likelihood.resolves(u, covariance) if errors else np.ones(len(u), bool)
    found = u, values, gradients, converged, covariance, at_bound, at_limit
    return Optimum(likelihood.problems, *found, held, resolved)


def estimate(
    samples: Sequence[Sample],
    arrivals: Sequence[Arrivals],
    settings: Settings,
    *,
    services: Sequence[Distribution] | None = None,
    errors: bool = True,
    kinds: Sequence[type[Likelihood]] = (),
) -> Estimate:
    """The best end for each data set: from the usual initial values, or from its own `services`.

    Without `errors` there is no covariance, and no check of the likelihood.
    """
    own = (settings._replace(family=x) for x in services or [settings.family] * len(samples))
    choices = list(map(initial_values.initial_problems, samples, arrivals, own))
    first = min((x for problems in choices for x in problems), key=lambda x: x.spread)
    rounded = settings.resolution > 0
    coordinates = Coordinates.of(first.service, settings.fixed, first.arrivals.names, rounded)
    longest = max(x.busy.max() / float(own[0].unit) for x, own in zip(samples, choices))
    kind, *later = kinds or likelihoods.candidates(settings, first, longest)
    found = _search(kind, settings, coordinates, choices, samples, errors)
    while later and (missed := np.flatnonzero(~found.resolved).tolist()):
        kind = later.pop(0)
        others = [samples[i] for i in missed]
        # An estimate that has stayed near its initial value is worth going on from.
        near = (np.abs(found.u[missed]) < 1).all() and np.isfinite(found.objective[missed]).all()
        again = [[pick(found.problems, i)] if near else choices[i] for i in missed]
        start = found.u[missed] if near else 0
        better = _search(kind, settings, coordinates, again, others, errors, start)
        found = _with_rows(found, np.array(missed), better)
    return Estimate(kind(settings, coordinates, each_set(found.problems), samples), found)


def _with_rows(found: Optimum, rows: np.ndarray, better: Optimum) -> Optimum:
    found = jax.tree.map(np.array, found)
    for whole, piece in zip(jax.tree.leaves(found), jax.tree.leaves(better)):
        whole[rows] = piece
    return found


def estimate_steady(
    samples: Sequence[Sample], arrivals: Sequence[Arrivals], settings: Settings
) -> Estimate:
    """`estimate`, but a service time that is constant is taken as the limit of its family.

    A search would narrow the family for ever, at a rising cost for each step.
    """
    family = type(settings.family) if isinstance(settings.family, Distribution) else settings.family
    rates = (x.typical_rate for x in arrivals)
    constants = (initial_values.constant_service(*x, settings) for x in zip(samples, rates))
    constant = np.array(list(map(bool, constants)))
    free = initial_values.can_be_narrow(family) and not settings.fixed
    if not (free and settings.method == "likelihood" and constant.any()):
        return estimate(samples, arrivals, settings)

    def subset(chosen: np.ndarray, settings: Settings) -> Estimate:
        rows = np.flatnonzero(chosen).tolist()
        return estimate([samples[i] for i in rows], [arrivals[i] for i in rows], settings)

    limit = _as_limit(subset(constant, settings._replace(family=Deterministic)), family)
    if not constant.all():
        rest = pick(subset(~constant, settings).optimum, (np.cumsum(~constant) - 1).clip(0))
        limit = _with_rows(rest, np.flatnonzero(constant), limit)
    problems = each_set(limit.problems)
    coordinates = Coordinates.of(problems[0].service, (), arrivals[0].names, rounded=False)
    return Estimate(likelihoods.Exact(settings, coordinates, problems, samples), limit)


def _as_limit(constant: Estimate, family: Any) -> Optimum:
    """The fit of a constant, as a mean and a shape that is too narrow for the data to show."""
    likelihood, found = constant
    first = likelihood.coordinates.of_service
    step = likelihood.settings.resolution
    mean = found.problems.service._mean() + found.problems.unit * found.u[:, :first].sum(1)
    cv = np.maximum(step / mean / 12, 1e-6)
    service = jax.device_get(family.from_mean_cv(mean, cv))
    problems = found.problems._replace(service=service, spread=cv)

    def widened(x: np.ndarray, of_mean: Any = 0, of_shape: Any = 0) -> np.ndarray:
        return np.hstack([np.full((len(x), 2), [of_mean, of_shape], x.dtype), x[:, first:]])

    covariance = np.pad(found.covariance[:, first:, first:], ((0, 0), (2, 0), (2, 0)))
    covariance[:, 0, 0] = 12
    covariance[:, 1, 1] = 1e12  # the mean lies anywhere within one step
    return found._replace(
        problems=problems,
        converged=np.zeros_like(found.converged),
        covariance=covariance,
        at_limit=widened(found.at_limit, of_shape=True),
        **{name: widened(getattr(found, name)) for name in ("u", "gradient", "at_bound", "held")},
    )
