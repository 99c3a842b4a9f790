"""Estimate the coordinates of a batch of data sets, and their covariance."""

import functools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq import batching
from jaxq.compiling import compiled
from jaxq.distributions.base import Distribution
from jaxq.distributions.families import Deterministic, Uniform
from jaxq.fitting import objectives, starts
from jaxq.fitting.coordinates import Coordinates, Kind, holder, named_parameters
from jaxq.fitting.objectives import BLOCK, Problem, Rows
from jaxq.fitting.observations import Sample
from jaxq.optimization.descent import Descent, State, Status, into_box, out_of_box
from jaxq.queues.finite import MXG1N

_SHAPE_REACH = 8


class Settings(NamedTuple):
    """Everything about a fit but its data."""

    family: Any
    fixed: Mapping[str, Any]
    resolution: float
    method: str
    server: MXG1N | None
    optimizer: Any


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *x: np.stack(x), *trees)


class Surface:
    """An objective for each data set of a batch, evaluated where it is wanted, on every core."""

    def __init__(
        self, objective: Callable, coordinates: Coordinates, problems: list[Problem]
    ) -> None:
        if isinstance(problems[0].data, Rows):
            most = max(len(problem.data.times) for problem in problems)
            length = 1024 * (1 << ((most - 1) // 1024).bit_length())
            problems = [problem._replace(data=problem.data.padded(length)) for problem in problems]
        self.evaluate = functools.partial(objectives.evaluate_block, objective, coordinates)
        size = batching.chunk_length(
            len(problems), min(BLOCK, -(-len(problems) // batching.threads()))
        )
        self.groups = [
            np.arange(at, min(at + size, len(problems))) for at in range(0, len(problems), size)
        ]
        self.blocks = [
            jax.device_put(stack([problems[i] for i in np.resize(group, BLOCK)]))
            for group in self.groups
        ]

    def __call__(self, u: np.ndarray, wanted: Any = True) -> tuple[np.ndarray, np.ndarray]:
        wanted = np.broadcast_to(wanted, len(u))

        def arguments(group: np.ndarray, block: Problem) -> tuple:
            return u[np.resize(group, BLOCK)], block, np.pad(wanted[group], (0, BLOCK - len(group)))

        def run(group: np.ndarray, block: Problem) -> list[np.ndarray]:
            return [np.asarray(x)[: len(group)] for x in self.evaluate(*arguments(group, block))]

        with ThreadPoolExecutor(batching.threads()) as pool:
            values, gradients = zip(*pool.map(run, self.groups, self.blocks))
        return np.concatenate(values), np.concatenate(gradients)


@compiled(static=1)
def _begin(descent: Descent, lower: Array, upper: Array) -> tuple[State, Array]:
    state = jax.vmap(descent.start)(out_of_box(jnp.zeros_like(lower), lower, upper))
    return state, into_box(state.trial, lower, upper)


@compiled(static=1)
def _advance(
    descent: Descent, state: State, value: Array, gradient: Array, box: tuple
) -> tuple[State, Array]:
    _, slope = jax.jvp(lambda free: into_box(free, *box), (state.trial,), (gradient,))
    state = jax.vmap(descent.tell)(state, value, slope)
    return state, into_box(state.trial, *box)


def _descend(
    surface: Surface, descent: Descent, box: tuple, kinds: list[Kind]
) -> tuple[np.ndarray, np.ndarray]:
    # A shape that runs off to 0 or infinity is given up before its evaluations grow slow.
    reach = np.array([_SHAPE_REACH if kind is Kind.SHAPE else np.inf for kind in kinds])
    state, u = _begin(descent, *box)
    while (running := np.asarray(state.status) == Status.RUNNING).any():
        state, u = _advance(descent, state, *surface(np.asarray(u), running), box)
        gone = (np.abs(np.asarray(state.x)) > reach).any(-1)
        state = state._replace(status=jax.device_put(np.where(gone, Status.STALLED, state.status)))
    return np.asarray(u), np.asarray(state.status)


def _descent(settings: Settings) -> Descent:
    optimizer, tolerance = settings.optimizer, 2e-7 if settings.method == "likelihood" else 1e-9
    if optimizer is not None:
        try:
            jax.eval_shape(
                lambda u: Descent(optimizer, 1, 1).tell(Descent(optimizer, 1, 1).start(u), u[0], u),
                np.zeros(1),
            )
        except (TypeError, ValueError):
            # Its line search wants the objective inside its own step: the built-in one stands in.
            return Descent(None, tolerance, 300, max_move=1.5)
        return Descent(optimizer, 50 * tolerance, 3000)
    return Descent(None, tolerance, 300, max_move=1.5)


class Estimate(NamedTuple):
    """Arrays have a first axis over the data sets."""

    coordinates: Coordinates
    problems: list[Problem]
    u: np.ndarray
    objective: np.ndarray
    converged: np.ndarray
    covariance: np.ndarray
    at_bound: np.ndarray


def _mean_service(sample: Sample, rate: float, server: MXG1N | None) -> float:
    """The mean service time that the mean busy period implies; a start, for a single server."""
    mean = sample.busy.sum() / len(sample.complete)
    if server is None:
        return float(np.log1p(rate * mean) / rate)
    size = 1 if server.batch is None else float(server.batch.mean)
    unlimited = mean / (size * (1 + rate * mean))
    return mean if server.capacity == 1 else unlimited


def _threshold_limit(sample: Sample, resolution: float) -> float:
    """Just short of where the shortest period becomes impossible."""
    first, *later = np.unique(sample.complete)[:2]
    if resolution:
        return first + resolution * (0.5 - 1e-9)
    return first - 1e-4 * min(later[0] - first if later else first, first)


def has_jumps(law: Distribution) -> bool:
    """Whether the density jumps at a place that moves among the data."""
    return any(isinstance(holder(law, name), Uniform) for name in named_parameters(law))


def likelihood_rows(
    sample: Sample, law: Distribution, settings: Settings, smoothed: bool = False
) -> Rows:
    places, masses = (np.asarray(x) for x in jax.tree.map(jnp.asarray, law)._atoms())
    atoms = places[masses > 1e-12]
    if not settings.resolution and (sample.complete == 0).any() and not (atoms == 0).any():
        raise ValueError(
            "fit: busy holds lengths of 0; give the resolution that they were rounded to"
        )
    width = settings.resolution
    if smoothed and has_jumps(law):
        width = max(width, 4 * np.median(sample.complete) / np.sqrt(len(sample.busy)))
    lattice = settings.server is not None and isinstance(law, Deterministic)
    return Rows.of(sample, width, None if lattice else atoms)


def _problems(sample: Sample, rate: float | None, settings: Settings) -> list[Problem]:
    """One for each start."""
    idle = np.zeros(4)
    if rate is None and sample.idle is not None:
        zeros = (sample.idle == 0).sum()
        idle = np.array(
            [len(sample.idle) - zeros, zeros, sample.idle.sum(), settings.resolution], float
        )
        rate = 1 / sample.idle.mean()
    assert rate is not None
    limit, mean = (
        _threshold_limit(sample, settings.resolution),
        _mean_service(sample, rate, settings.server),
    )
    laws = starts.family_starts(
        settings.family, mean, limit, rate, bool((sample.complete == 0).any())
    )
    laws = [
        starts.settle(law, settings.fixed, sample, limit, not settings.resolution) for law in laws
    ]
    count = np.float64(len(sample.busy))
    return [
        Problem(law, np.float64(rate), np.float64(mean), count, None, idle, settings.server)
        for law in laws
    ]


def _box(
    coordinates: Coordinates, problem: Problem, sample: Sample, settings: Settings
) -> np.ndarray:
    box = np.tile([[-np.inf], [np.inf]], len(coordinates.kinds))
    if Kind.THRESHOLD in coordinates.kinds:
        start = float(problem.law._support()[0])
        limit = _threshold_limit(sample, settings.resolution)
        least = (
            max(limit - settings.resolution * (1 - 2e-9), 0)
            if isinstance(problem.law, Deterministic)
            else 0
        )
        box[:, coordinates.kinds.index(Kind.THRESHOLD)] = (
            np.array([least, limit]) - start
        ) / problem.unit
    return box


def estimate(
    samples: list[Sample], rates: list, settings: Settings, errors: bool = True
) -> Estimate:
    """The best of the starts for each data set."""
    by_start = list(
        zip(*(_problems(sample, rate, settings) for sample, rate in zip(samples, rates)))
    )
    law = by_start[0][0].law
    coordinates = Coordinates.of(law, settings.fixed, rates[0] is None, settings.resolution > 0)
    by_moments = settings.method == "moments"
    order = max(len(coordinates.kinds) - coordinates.estimates_rate, 1)
    if by_moments:
        powers = [sample.busy[:, None] ** np.arange(1, order + 1) for sample in samples]
        data: list = [np.log(x.mean(0)) for x in powers]
    else:
        data = [
            likelihood_rows(sample, problem.law, settings, smoothed=True)
            for sample, problem in zip(samples, by_start[0])
        ]
    objective = objectives.moment_mismatch if by_moments else objectives.negative_log_likelihood

    problems = [problem._replace(data=x) for start in by_start for problem, x in zip(start, data)]
    boxes = np.stack(
        [
            _box(coordinates, problem, samples[i % len(samples)], settings)
            for i, problem in enumerate(problems)
        ],
        1,
    )
    surface = Surface(objective, coordinates, problems)
    u, status = boxes[0], np.full(len(problems), Status.CONVERGED)
    if coordinates.kinds:
        u, status = _descend(surface, _descent(settings), tuple(boxes), coordinates.kinds)
    values, gradients = surface(u)
    best = np.nan_to_num(values, nan=np.inf).reshape(-1, len(samples)).argmin(0) * len(
        samples
    ) + np.arange(len(samples))
    problems = [problems[i] for i in best]
    u, status, values, gradients, boxes = (
        u[best],
        status[best],
        values[best],
        gradients[best],
        boxes[:, best],
    )

    at_bound = np.minimum(u - boxes[0], boxes[1] - u) < 1e-7
    converged = (status == Status.CONVERGED) & np.isfinite(values)
    covariance = np.full((*u.shape, u.shape[1]), np.nan)
    if by_moments:
        converged = values < 1e-13
        covariance = np.stack(
            [_moment_covariance(coordinates, *x) for x in zip(u, problems, powers, samples)]
        )
    elif errors and coordinates.kinds:
        surface = Surface(objective, coordinates, problems)
        counts = np.array([problem.periods for problem in problems])
        covariance, peaked = _curvature(surface, u, values, gradients, counts, boxes, at_bound)
        converged = (converged | (status != Status.NOT_FINITE) & peaked) & np.isfinite(values)
    return Estimate(coordinates, problems, u, values, converged, covariance, at_bound)


def _curvature(
    surface: Surface,
    u: np.ndarray,
    values: np.ndarray,
    gradients: np.ndarray,
    counts: np.ndarray,
    boxes: np.ndarray,
    at_bound: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse Hessian of the log-likelihood, and whether the point is its peak.

    The Hessian is a central difference of exact gradients, over less than a standard error. That
    needs no second compilation, and sees past the small kinks that a threshold leaves.
    """
    size = u.shape[1]
    steps = np.minimum(0.3 / np.sqrt(counts)[:, None], np.minimum(u - boxes[0], boxes[1] - u) / 2)
    steps = np.where(at_bound, 0, steps)
    hessian, highest = np.zeros((*u.shape, size)), np.ones(len(u), bool)
    for i in range(size):
        move = steps * np.eye(size)[i]
        (up, up_slope), (down, down_slope) = surface(u + move), surface(u - move)
        hessian[:, i] = (up_slope - down_slope) / (2 * np.where(at_bound, 1, steps)[:, i, None])
        highest &= counts * (values - np.minimum(up, down)) < 1e-3
    hessian = counts[:, None, None] * (hessian + hessian.swapaxes(1, 2)) / 2
    # At its bound a threshold errs by an exponential amount, whose rate is the score.
    score = counts[:, None] * gradients
    hessian = np.where(
        at_bound[:, :, None] | at_bound[:, None], np.eye(size) * score[:, None] ** 2, hessian
    )

    # A direction without curvature gets a huge variance, and does not spoil the others.
    usable = np.isfinite(hessian).all((1, 2))
    curvatures, axes = np.linalg.eigh(np.where(usable[:, None, None], hessian, np.eye(size)))
    covariance = (axes / np.maximum(curvatures, 1e-12)[:, None]) @ axes.swapaxes(1, 2)
    free = np.where(at_bound, 0, score)
    gain = np.einsum("di,dij,dj->d", free, covariance, free) / 2
    return np.where(usable[:, None, None], covariance, np.nan), usable & highest & (gain < 0.05)


_moment_slopes = jax.jit(jax.jacfwd(objectives.moment_gaps, 1), static_argnums=0)


def _moment_covariance(
    coordinates: Coordinates, u: np.ndarray, problem: Problem, powers: np.ndarray, sample: Sample
) -> np.ndarray:
    """By the delta method, from the spread of the sample's own powers."""
    if not u.size:
        return np.zeros((0, 0))
    slopes = np.asarray(_moment_slopes(coordinates, u, problem))
    spread = np.zeros((len(slopes), len(slopes)))
    order = powers.shape[1]
    spread[:order, :order] = np.cov(powers / powers.mean(0), rowvar=False) / len(powers)
    if coordinates.estimates_rate and sample.idle is not None:
        spread[-1, -1] = 1 / len(sample.idle)
    if not np.isfinite(slopes).all():
        return np.full((u.size, u.size), np.nan)
    inverse = np.linalg.pinv(slopes, rcond=0)
    return inverse @ spread @ inverse.T
