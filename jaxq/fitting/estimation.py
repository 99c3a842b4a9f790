"""Estimate the coordinates of a batch of data sets."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.distributions import Deterministic, Distribution, Gamma, LogNormal, Uniform, Weibull
from jaxq.fitting import covariance, objectives, starts
from jaxq.fitting.coordinates import Coordinates, Kind, holder, named_parameters
from jaxq.fitting.data import Sample
from jaxq.fitting.objectives import Jobs, Problem, Rows
from jaxq.fitting.rhythm import Rhythm, Seen, daily
from jaxq.fitting.surface import Surface, choose_descent, descend
from jaxq.optimization.descent import Status
from jaxq.queues.finite import MXG1N

_FAR = 3
_LEAST_TAIL_EXCESS = 1e-3


class Settings(NamedTuple):
    """Everything about a fit but its data."""

    family: Any
    fixed: Mapping[str, Any]
    resolution: float
    method: str
    server: Any
    optimizer: Any
    rhythm: Rhythm | None = None
    among_others: bool = False
    """Whether other families are fitted too, which repays one program for all of them."""

    @property
    def of_jobs(self) -> bool:
        return isinstance(self.server, Jobs)

    @property
    def likelihood(self) -> tuple[Callable, ...]:
        if self.of_jobs:
            return (objectives.negative_log_likelihood,)
        return (objectives.varying_likelihood,) if self.rhythm else objectives.LIKELIHOOD


class Estimate(NamedTuple):
    """Arrays have a first axis over the data sets."""

    coordinates: Coordinates
    problems: list[Problem]
    u: np.ndarray
    objective: np.ndarray
    converged: np.ndarray
    covariance: np.ndarray
    at_bound: np.ndarray
    at_limit: np.ndarray
    """Which coordinates reached, or ran off towards, the end of their parameter's range."""
    held: np.ndarray
    """Which coordinates are frozen, in every data set."""


def _mean_service(sample: Sample, rate: float, server: Any) -> float:
    """The mean service time that the mean busy period implies; a start, for a single server."""
    mean = sample.busy.sum() / len(sample.complete)
    if isinstance(server, Jobs):
        return mean
    size = 1 if server is None or server.batch is None else float(server.batch.mean)
    if not isinstance(server, MXG1N):
        return float(np.log1p(rate * mean) / rate / (1 + 0.6 * np.log(size)))
    unlimited = mean / (size * (1 + rate * mean))
    return mean if server.capacity == 1 else unlimited


def _threshold_limit(sample: Sample, resolution: float) -> float:
    """Just short of where the shortest period becomes impossible."""
    first, *later = np.unique(sample.complete)[:2]
    if resolution:
        return first + resolution * (0.5 - 1e-9)
    return first - 1e-4 * min(later[0] - first if later else first, first)


def has_jumps(dist: Distribution) -> bool:
    """Whether the density jumps at a place that moves among the data."""
    return any(isinstance(holder(dist, name), Uniform) for name in named_parameters(dist))


def likelihood_rows(
    sample: Sample, dist: Distribution, settings: Settings, smoothed: bool = False
) -> Rows:
    places, masses = (np.asarray(x) for x in jax.tree.map(jnp.asarray, dist)._atoms())
    atoms = places[masses > 1e-12]
    if not settings.resolution and (sample.complete == 0).any() and not (atoms == 0).any():
        raise ValueError(
            "fit: busy holds lengths of 0; give the resolution that they were rounded to"
        )
    width = settings.resolution
    if smoothed and has_jumps(dist):
        width = max(width, 4 * np.median(sample.complete) / np.sqrt(len(sample.busy)))
    if settings.rhythm and not settings.of_jobs:
        if (atoms > 0).any() or (len(atoms) and not width):
            raise ValueError("fit: with a period, the family must have no atoms")
        return Rows.placed(sample, width)
    lattice = isinstance(settings.server, MXG1N) and isinstance(dist, Deterministic)
    return Rows.of(sample, width, None if lattice else atoms)


def _spread(dist: Any) -> np.float64:
    """About the cv of a narrow distribution, and 1 for any other."""
    widths: dict[type, Callable] = {
        Gamma: lambda: dist.shape**-0.5,
        LogNormal: lambda: dist.sigma,
        Weibull: lambda: 1 / dist.shape,
    }
    width = widths.get(type(dist), lambda: 1)()
    return np.float64(width if width < starts.NARROW else 1)


def _run_off(
    coordinates: Coordinates, u: np.ndarray, covariance: np.ndarray, problems: list[Problem]
) -> np.ndarray:
    """Coordinates that moved far, to where the likelihood is flat: towards 0 or infinity."""
    gone = (np.abs(u) > _FAR) & ~(covariance.diagonal(0, 1, 2) < _FAR**2)
    for index, (name, kind) in enumerate(zip(coordinates.names, coordinates.kinds)):
        if kind is Kind.TAIL_INDEX:
            start = np.array([named_parameters(problem.dist)[name] for problem in problems])
            gone[:, index] |= np.log(start - 1) + u[:, index] < np.log(_LEAST_TAIL_EXCESS)
    unbounded = [kind not in (Kind.THRESHOLD, Kind.RHYTHM) for kind in coordinates.kinds]
    return gone & np.array(unbounded, bool)


def _problems(sample: Sample, rate: Any, settings: Settings) -> list[Problem]:
    """One for each start."""
    step, given = settings.resolution, rate
    idle: Any = np.zeros(4)
    if rate is None:
        waits = np.asarray(sample.idle)
        idle = np.array([(waits > 0).sum(), (waits == 0).sum(), waits.sum(), step], float)
        given = rate = 1 / waits.mean()
    elif settings.rhythm:
        idle = Seen.of(sample, settings.rhythm, settings.of_jobs)
        rate = daily(rate).level
    limit, mean = _threshold_limit(sample, step), _mean_service(sample, rate, settings.server)
    has_zeros = bool((sample.complete == 0).any())
    given = jax.tree.map(np.asarray, given) if settings.rhythm else np.float64(given)
    numbers = given, np.float64(mean), np.float64(len(sample.busy))
    problems = []
    load = 0 if settings.of_jobs else rate * mean
    narrow = starts.narrow_start(settings.family, sample, load, step)
    usual = starts.family_starts(settings.family, mean, limit, rate, has_zeros)
    for start in [*usual, *filter(None, [narrow])]:
        dist = starts.settle(start, settings.fixed, sample, limit, exact=not step)
        problems.append(Problem(dist, *numbers, None, idle, settings.server, _spread(dist)))
    return problems


def _box(coordinates: Coordinates, problem: Problem, sample: Sample, step: float) -> np.ndarray:
    """The lower and the upper bounds of the coordinates."""
    box = np.tile([[-np.inf], [np.inf]], len(coordinates.kinds))
    if Kind.THRESHOLD in coordinates.kinds:
        limit = _threshold_limit(sample, step)
        # A constant lies within the rounding interval of the shortest period.
        least = limit - step * (1 - 2e-9) if isinstance(problem.dist, Deterministic) else 0
        ends = np.array([max(least, 0), limit]) - float(problem.dist._support()[0])
        box[:, coordinates.kinds.index(Kind.THRESHOLD)] = ends / problem.unit
    return box


def _best_starts(values: np.ndarray, sets: int) -> np.ndarray:
    table = np.where(np.isnan(values), np.inf, values).reshape(sets, -1)
    return table.shape[1] * np.arange(sets) + table.argmin(1)


def estimate(
    samples: list[Sample],
    rates: list,
    settings: Settings,
    *,
    dists: Any = None,
    errors: bool = True,
    scored: bool = True,
    on_step: Callable = lambda: None,
) -> Estimate:
    """The best of the starts for each data set, or the end of a search from each of `distributions`.

    A rate is known, or None, or with a rhythm the `Rate` to start from. Without `errors` the search
    is rougher, and without `scored` it may give no objective.
    """
    step, by_moments = settings.resolution, settings.method == "moments"
    families = dists or [settings.family] * len(samples)
    own_settings = [settings._replace(family=family) for family in families]
    by_sample = list(map(_problems, samples, rates, own_settings))
    most = max(map(len, by_sample))
    by_sample = [own + own[-1:] * (most - len(own)) for own in by_sample]
    coordinates = Coordinates.of(by_sample[0][0].dist, settings.fixed, rates[0] is None, step > 0)
    held = np.zeros(len(coordinates.kinds), bool)
    if rhythm := settings.rhythm:
        names = ("cosines",) * rhythm.size + ("sines",) * rhythm.size
        names += ("factors",) * (rhythm.days - 1)
        coordinates = Coordinates(coordinates.blocks, True, names)
        unused = np.arange(rhythm.size) >= (rhythm.harmonics or 0)
        held = np.concatenate([held, unused, unused, np.zeros(rhythm.days, bool)])
    order = max(len(coordinates.kinds) - coordinates.estimates_rate, 1)

    problems, bounds = [], []
    for sample, own in zip(samples, by_sample):
        if by_moments:
            data: Any = np.log(sample.powers(order).mean(0))
        else:
            data = likelihood_rows(sample, own[0].dist, settings, smoothed=True)
        problems += [problem._replace(data=data) for problem in own]
        bounds += [_box(coordinates, problem, sample, step) for problem in own]
    boxes = np.stack(bounds, 1)

    objective = (objectives.moment_mismatch,) if by_moments else settings.likelihood
    surface = Surface(objective, coordinates, problems, settings.among_others)
    if most > 1 and any(problem.spread < 1 for problem in problems):
        # A search from the wrong one of a wide and a narrow start is long, and leads nowhere.
        best = _best_starts(surface(np.zeros_like(boxes[0]))[0], len(samples))
        problems, boxes = [problems[i] for i in best], boxes[:, best]
        surface = Surface(objective, coordinates, problems, settings.among_others)
    u, status = boxes[0], np.full(len(problems), Status.CONVERGED)
    if coordinates.kinds:
        # A replicate of the bootstrap need only be right to a hundredth of a standard error.
        rough = 0.005 / np.sqrt(max(len(sample.busy) for sample in samples))
        fine = 1e-9 if by_moments else 1e-5 if rhythm else 2e-7
        tolerance = fine if errors or by_moments or settings.optimizer else rough
        descent = choose_descent(settings.optimizer, coordinates, tolerance)
        held |= np.asarray(descent.held(jnp.zeros(held.size))) if descent.optimizer else False
        u, status = descend(surface, descent, tuple(boxes), coordinates.kinds, held, on_step)
    # A replicate with one start needs no value to choose by.
    values, gradients = surface(u, scored or len(problems) > len(samples))

    best = _best_starts(values, len(samples))
    u, status, values, gradients = (x[best] for x in (u, status, values, gradients))
    problems, boxes = [problems[i] for i in best], boxes[:, best]

    at_bound = np.minimum(u - boxes[0], boxes[1] - u) < 1e-7
    converged = (status == Status.CONVERGED) & np.isfinite(values)
    spread = np.full((*u.shape, u.shape[1]), np.nan)
    if by_moments:
        converged = values < 1e-13
        each = zip(u, problems, samples)
        spread = np.stack([covariance.from_moments(coordinates, *x) for x in each])
    elif errors and coordinates.kinds:
        surface = Surface(objective, coordinates, problems, settings.among_others)
        counts = np.array([problem.periods for problem in problems])
        spread, highest, gain = covariance.from_likelihood(
            surface, u, values, gradients, counts, boxes, at_bound, held
        )
        # A search that stalls on a kink has converged too, if nothing is left to gain.
        converged = highest & (converged | (gain < 0.05)) & np.isfinite(values)
    gone = _run_off(coordinates, u, spread, problems) & (errors and not by_moments)
    # A threshold on the shortest period is the usual optimum; one on 0 is the family's end.
    at_limit = gone | ((u - boxes[0] < 1e-7) & (not isinstance(problems[0].dist, Deterministic)))
    converged = converged & ~gone.any(1)
    return Estimate(coordinates, problems, u, values, converged, spread, at_bound, at_limit, held)
