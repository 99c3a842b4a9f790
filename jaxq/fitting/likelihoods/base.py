"""The interface of every kind of likelihood, for a batch of data sets."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxq.core import own_rules, submodels
from jaxq.distributions import Deterministic, Distribution, Uniform
from jaxq.engine import placement
from jaxq.engine.grid import Grid, Task
from jaxq.engine.stages import every_row
from jaxq.fitting.coordinates import Coordinates
from jaxq.fitting.data import Sample
from jaxq.fitting.likelihoods.terms import Terms, padded_length
from jaxq.fitting.problem import Problem, Queue, Settings, observed_period
from jaxq.fitting.progress import count_step
from jaxq.queues.finite import MXG1N


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *x: np.stack(x), *trees)


def pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], tree)


def each_set(tree: Any) -> list:
    """The inverse of `stack`."""
    return [pick(tree, index) for index in range(len(jax.tree.leaves(tree)[0]))]


@dataclasses.dataclass(frozen=True)
class _OnLeaves:
    function: Callable
    settings: tuple
    structure: Any

    @own_rules()
    def __call__(self, leaves: list[Array]) -> Any:
        return self.function(*self.settings, *self.structure.unflatten(leaves))


def for_each_set(function: Callable, settings: tuple, *arguments: Any) -> Any:
    """`function(*settings, *arguments of one data set)`, for pytrees with a first axis over them.

    An accelerator takes them as one batch. On a CPU one program serves any number of them.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shape = leaves[0].shape[:1]
    grid = Grid(shape, (shape,) * len(leaves))
    task = Task(_OnLeaves(function, settings, structure), grid, leaves)
    with placement.target(placement.platform()):
        return every_row([task], row_by_row=True)


def has_jumps(service: Distribution) -> bool:
    """Whether the density jumps at a place that moves among the data."""
    return any(isinstance(x, Uniform) for x in submodels(service))


class Likelihood:
    """What a fit minimises: minus the log-likelihood, per period. `u` has a row for each data set.

    A search smooths a density with jumps, over a width that shrinks as the data grow.
    """

    tolerance = 2e-7
    """The relative gradient at which a search ends."""

    def __init__(
        self,
        settings: Settings,
        coordinates: Coordinates,
        problems: Sequence[Problem],
        samples: Sequence[Sample],
        smoothed: bool = True,
    ) -> None:
        self.settings = settings
        self.coordinates = coordinates
        self.smoothed = smoothed
        self.problems = stack(problems)
        self.samples = samples
        self.counts = np.array([len(sample.busy) for sample in samples], float)
        self.data = self._prepare(problems)

    def __call__(self, u: np.ndarray, wanted: Any = True) -> tuple[np.ndarray, np.ndarray]:
        """The values and the gradients of the `wanted` data sets."""
        count_step()
        rows = np.flatnonzero(np.broadcast_to(wanted, len(u)))
        values = np.full(len(u), np.nan)
        gradients = np.zeros(u.shape)
        given = u, self.problems, self.data
        total, gradient = self._total(*(given if len(rows) == len(u) else pick(given, rows)))
        values[rows] = -total / self.counts[rows]
        gradients[rows] = -gradient / self.counts[rows, None]
        return values, gradients

    def tails(self, u: np.ndarray, lengths: Sequence[np.ndarray], starts: Any) -> list[np.ndarray]:
        """P(length > t) at some lengths for each data set, of periods with these starts."""
        found = self._observed(u).sf(np.stack(lengths, 1))
        return list(np.asarray(found).T)

    def draws(self, u: np.ndarray, shape: tuple[int, int], seed: int) -> Sample:
        """Independent lengths from the fit to the first data set."""
        lengths = np.asarray(self._observed(u)[0].sample(jax.random.key(seed), shape))
        return Sample(lengths, np.zeros(shape, bool))

    def resolves(self, u: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """For each data set, whether the numerical error at u is too small to matter."""
        return np.ones(len(u), bool)

    def of_other_data(self, problems: Sequence[Problem], samples: Sequence[Sample]) -> Self:
        return type(self)(self.settings, self.coordinates, problems, samples, self.smoothed)

    def _prepare(self, problems: Sequence[Problem]) -> Any:
        """What depends on the data alone: a pytree with a first axis over the data sets."""
        each = list(map(self._terms, problems, self.samples))
        length = padded_length(max(len(terms.times) for terms in each))
        return stack([terms.padded(length) for terms in each])

    def _total(self, u: np.ndarray, problems: Problem, data: Any) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood of each data set, and its gradient."""
        raise NotImplementedError

    def _terms(self, problem: Problem, sample: Sample) -> Terms:
        settings = self.settings
        width = self.settings.resolution
        places, masses = map(np.asarray, _atoms(problem.service))
        atoms = places[masses > 1e-12]
        if not width and (sample.complete == 0).any() and not (atoms == 0).any():
            raise ValueError(
                "fit: busy holds lengths of 0; give the resolution that they were rounded to"
            )
        if self.smoothed and has_jumps(problem.service):
            width = max(width, 4 * np.median(sample.complete) / np.sqrt(len(sample.busy)))
        if settings.is_placed:
            if (atoms > 0).any() or (len(atoms) and not width):
                raise ValueError(
                    "fit: with a period or overdispersion, the family must have no atoms"
                )
            return Terms.placed(sample, width)
        lattice = isinstance(settings.server, MXG1N) and isinstance(problem.service, Deterministic)
        return Terms.pooled(sample, width, None if lattice else atoms)

    def _queues(self, u: np.ndarray) -> Queue:
        return for_each_set(_queue_at, (self.coordinates,), self.problems, u)

    def _observed(self, u: np.ndarray) -> Distribution:
        """The batch of distributions of the lengths."""
        queue = self._queues(u)
        return queue.service if self.settings.of_jobs else observed_period(queue)


_atoms = jax.jit(lambda service: service._atoms())


def _queue_at(coordinates: Coordinates, problem: Problem, u: Array) -> Any:
    return problem.queue_at(coordinates, u)
