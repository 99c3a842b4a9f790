"""The search for the estimates of a batch of data sets.

`estimate` minimises the cheapest likelihood that suits the model. Data sets for which its numerical
error is too large are then searched again with a more accurate one. Throughout, `u` holds the
coordinates of the free parameters (see `coordinates.py`), with a row for each data set.
"""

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
from jaxq.fitting.problem import Family, Problem, Settings
from jaxq.fitting.steps import choose_descent, descend
from jaxq.optimization.descent import Status

_FAR = 3
"""A logarithmic coordinate has diverged if both its size and its standard error exceed this.

The parameter has then moved by a factor of e³ ≈ 20, and is uncertain by as much. It is a choice.
"""
_LEAST_TAIL_EXCESS = 1e-3
"""A tail index this close to 1 has reached the end of its range, where the mean is infinite."""
_ON_BOUND = 1e-7
"""A coordinate this close to a bound counts as on it. Coordinates are of order 1."""
_MOMENTS_MATCHED = 1e-13
"""Below this objective, the moments agree to about six digits, and their equations are solved."""
NEGLIGIBLE_GAIN = 0.05
"""A search has converged if a Newton step would add less than this to the log-likelihood.

Such a step is shorter than a third of a standard error.
"""


class Optimum(NamedTuple):
    """Where a search ended. Each field has a first axis over the data sets."""

    problems: Problem
    """The initial models, from which `u` is measured."""
    u: np.ndarray
    objective: np.ndarray
    """The minimised value. For a likelihood, it is minus the log-likelihood per observation."""
    gradient: np.ndarray
    converged: np.ndarray
    covariance: np.ndarray
    """The covariance matrix of `u`, or NaN if it was not computed."""
    at_bound: np.ndarray
    """Which coordinates lie on a bound of the search. Only a threshold has bounds."""
    at_limit: np.ndarray
    """Which coordinates reached, or ran off towards, the end of their parameter's range."""
    held: np.ndarray
    """Which coordinates were kept at 0, by the model of the arrivals or by the user's optimiser."""
    resolved: np.ndarray
    """Whether the likelihood's numerical error is too small to matter."""


class Estimate(NamedTuple):
    """An optimum, together with the likelihood from which later results are computed."""

    likelihood: Likelihood
    """The most accurate, and so the most expensive, kind that any of the data sets needed."""
    optimum: Optimum


def _diverged(
    coordinates: Coordinates, u: np.ndarray, covariance: np.ndarray, problems: Problem
) -> np.ndarray:
    """Which coordinates are heading for an end of their parameter's range, such as 0 or infinity.

    The sign is that they have moved far, to where the likelihood is flat.
    """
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
    start: np.ndarray | float = 0,
) -> Optimum:
    """Minimise one kind of likelihood, and return the best optimum for each data set.

    `choices` lists the initial models to try for each data set. `start` is the `u` at which the
    descent begins. `errors` is as for `estimate`.
    """
    # All the descents run as one batch. Each data set gets the same number of rows in it, so a
    # shorter list of initial models repeats its last one.
    tries = max(map(len, choices))
    problems = [x for own in choices for x in own + own[-1:] * (tries - len(own))]
    repeated = [sample for sample in samples for _ in range(tries)]
    likelihood = kind(settings, coordinates, problems, repeated)

    def best_of(values: np.ndarray) -> np.ndarray:
        """For each data set, the index of its row with the lowest objective."""
        table = np.where(np.isnan(values), np.inf, values).reshape(len(samples), -1)
        return table.shape[1] * np.arange(len(samples)) + table.argmin(1)

    u = np.zeros((len(problems), len(coordinates.kinds)))
    status = np.zeros(len(problems))
    if tries > 1 and any(problem.spread < 1 for problem in problems):
        # There is both a wide and a narrow initial value. A search from the wrong one takes long
        # and ends nowhere, so only the one with the higher likelihood is tried.
        likeliest = [[problems[i]] for i in best_of(likelihood(u)[0])]
        return _search(kind, settings, coordinates, likeliest, samples, errors)

    step = settings.resolution
    held = np.zeros(u.shape, bool)
    held[:, coordinates.of_service :] = [problem.arrivals.held for problem in problems]
    boxes = np.stack(
        [initial_values.box(coordinates, *x, step) for x in zip(problems, repeated)], 1
    )
    if u.size:
        descent = choose_descent(settings.optimizer, coordinates, kind.tolerance)
        held |= np.asarray(descent.held(jnp.zeros(u.shape[1]))) if descent.optimizer else False
        # In a fit to jobs, the arrival parameters start at their optimum, which does not depend on
        # the service distribution. They are kept there, or a diverging shape parameter would drag
        # them along. They stay out of `held`, as they still need standard errors.
        settled = settings.of_jobs & (np.arange(u.shape[1]) >= coordinates.of_service)
        u, status = descend(likelihood, descent, boxes, held | settled, u + start)
    values, gradients = likelihood(u)
    if tries > 1:
        best = best_of(values)
        u, status, values, gradients, held = (x[best] for x in (u, status, values, gradients, held))
        likelihood = likelihood.of_other_data([problems[i] for i in best], samples)
        boxes = boxes[:, best]

    at_bound = np.minimum(u - boxes[0], boxes[1] - u) < _ON_BOUND
    converged = (status == Status.CONVERGED) & np.isfinite(values)
    covariance = np.full((*u.shape, u.shape[1]), np.nan)
    gone = np.zeros(u.shape, bool)
    if isinstance(likelihood, MomentMatching):
        converged = values < _MOMENTS_MATCHED
        covariance = likelihood.covariance(u)
    elif errors and u.size:
        covariance, is_maximum, gain = from_likelihood(
            likelihood, u, values, gradients, boxes, at_bound, held
        )
        gone = _diverged(coordinates, u, covariance, likelihood.problems)
        # A search that stalls on a kink has converged too, if nothing is left to gain.
        converged = (
            is_maximum & (converged | (gain < NEGLIGIBLE_GAIN)) & np.isfinite(values) & ~gone.any(1)
        )
    # A threshold usually ends on its upper bound, the shortest period, and that is no cause for
    # doubt. On its lower bound of 0 it has reached the limit of the family. A constant service time
    # is exempt, as its bounds are only the ends of a rounding interval.
    thresholds = np.array([x is Kind.THRESHOLD for x in coordinates.kinds], bool)
    on_floor = (u - boxes[0] < _ON_BOUND) & thresholds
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
    """Fit each data set, moving on to a more accurate likelihood where that is needed.

    Args:
        samples: the data sets.
        arrivals: the initial model of the arrivals for each data set.
        settings: what is fitted, and how.
        services: an initial service distribution for each data set, in place of the usual ones.
        errors: whether to compute the covariance, and check the likelihood's numerical error.
        kinds: the likelihoods to try in turn. By default `likelihoods.candidates` chooses them.
    """
    families: Sequence[Family] = services or [settings.family] * len(samples)
    own = (settings._replace(family=x) for x in families)
    choices = list(map(initial_values.initial_problems, samples, arrivals, own))
    # The narrowest initial value is the hardest to evaluate, so it decides the kind of likelihood.
    first = min((x for problems in choices for x in problems), key=lambda x: x.spread)
    rounded = settings.resolution > 0
    coordinates = Coordinates.of(first.service, settings.fixed, first.arrivals.names, rounded)
    longest = max(x.busy.max() / float(own[0].unit) for x, own in zip(samples, choices))
    kind, *later = kinds or likelihoods.candidates(settings, first, longest)
    found = _search(kind, settings, coordinates, choices, samples, errors)
    while later and (missed := np.flatnonzero(~found.resolved).tolist()):
        kind = later.pop(0)
        others = [samples[i] for i in missed]
        # If the estimates stayed near their initial values, the new search continues from them.
        # Otherwise the numerical error may have led them astray, and it starts afresh.
        near = (np.abs(found.u[missed]) < 1).all() and np.isfinite(found.objective[missed]).all()
        again = [[pick(found.problems, i)] if near else choices[i] for i in missed]
        start = found.u[missed] if near else 0
        better = _search(kind, settings, coordinates, again, others, errors, start)
        found = _with_rows(found, np.array(missed), better)
    return Estimate(kind(settings, coordinates, each_set(found.problems), samples), found)


def _with_rows(found: Optimum, rows: np.ndarray, better: Optimum) -> Optimum:
    """A copy of `found` in which the data sets at `rows` are replaced by those of `better`."""
    found = jax.tree.map(np.array, found)
    for whole, piece in zip(jax.tree.leaves(found), jax.tree.leaves(better)):
        whole[rows] = piece
    return found


def estimate_steady(
    samples: Sequence[Sample], arrivals: Sequence[Arrivals], settings: Settings
) -> Estimate:
    """Like `estimate`, for steady arrivals, with a shortcut for a constant service time.

    A gamma, lognormal or Weibull distribution reaches a constant only in the limit. A search would
    narrow it for ever, at a rising cost for each step. So such data sets are fitted with
    `Deterministic`, and the result is expressed as a very narrow member of the family.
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
        # Spread the other data sets' results over all the rows. The rows of the constant ones get a
        # placeholder, which the next line overwrites.
        rest = pick(subset(~constant, settings).optimum, (np.cumsum(~constant) - 1).clip(0))
        limit = _with_rows(rest, np.flatnonzero(constant), limit)
    problems = each_set(limit.problems)
    coordinates = Coordinates.of(problems[0].service, (), arrivals[0].names, rounded=False)
    return Estimate(likelihoods.Exact(settings, coordinates, problems, samples), limit)


def _as_limit(constant: Estimate, family: Any) -> Optimum:
    """Express a fit of `Deterministic` as a member of `family` too narrow for the data to show.

    `family` is a class with `from_mean_cv`. The constant's coordinate, if it has one, is replaced
    by two: the family's mean and its shape.
    """
    likelihood, found = constant
    first = likelihood.coordinates.of_service
    step = likelihood.settings.resolution
    mean = found.problems.service._mean() + found.problems.unit * found.u[:, :first].sum(1)
    # The standard deviation is a twelfth of the rounding step, so rounding hides it. For exact
    # lengths, the floor keeps the distribution from being degenerate.
    cv = np.maximum(step / mean / 12, 1e-6)
    service = jax.device_get(family.from_mean_cv(mean, cv))
    problems = found.problems._replace(service=service, spread=cv)

    def widened(x: np.ndarray, of_mean: float = 0, of_shape: float = 0) -> np.ndarray:
        """Replace the service's columns of `x` by two columns with these values."""
        return np.hstack([np.full((len(x), 2), [of_mean, of_shape], x.dtype), x[:, first:]])

    covariance = np.pad(found.covariance[:, first:, first:], ((0, 0), (2, 0), (2, 0)))
    # The mean lies anywhere within one step, so its variance is step²/12. Its coordinate counts in
    # units of step/12, in which that variance is 12.
    covariance[:, 0, 0] = 12
    covariance[:, 1, 1] = 1e12  # The shape is undetermined.
    return found._replace(
        problems=problems,
        converged=np.zeros_like(found.converged),
        covariance=covariance,
        at_limit=widened(found.at_limit, of_shape=True),
        **{name: widened(getattr(found, name)) for name in ("u", "gradient", "at_bound", "held")},
    )
