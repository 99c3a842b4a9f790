"""The interface of every kind of likelihood, for a batch of data sets."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Self

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxq.core import Numeric, own_rules, submodels
from jaxq.core.types import PyTree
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


def stack(trees: Sequence[PyTree]) -> PyTree:
    """Join pytrees of one structure into one, whose leaves have a new first axis over them."""
    return jax.tree.map(lambda *x: np.stack(x), *trees)


def pick(tree: PyTree, index: int | slice | np.ndarray) -> PyTree:
    """Index the first axis of every leaf."""
    return jax.tree.map(lambda x: x[index], tree)


def each_set(tree: PyTree) -> list[PyTree]:
    """Split a pytree into one for each data set. It is the inverse of `stack`."""
    return [pick(tree, index) for index in range(len(jax.tree.leaves(tree)[0]))]


@dataclasses.dataclass(frozen=True)
class _OnLeaves:
    """`function` as a kernel of the engine, which passes the arguments as a flat list of leaves.

    Instances with equal fields compare equal, so they share a compiled program.
    """

    function: Callable
    settings: tuple
    structure: PyTreeDef

    @own_rules()
    def __call__(self, leaves: list[Array]) -> PyTree:
        return self.function(*self.settings, *self.structure.unflatten(leaves))


def for_each_set(function: Callable, settings: tuple, *arguments: PyTree) -> PyTree:
    """Call `function(*settings, *arguments)` for each data set, and stack the results.

    `settings` are hashable, and are compiled in. `arguments` are pytrees with a first axis over the
    data sets. An accelerator takes the data sets as one batch. A CPU takes them one at a time, so
    that one compiled program serves any number of them.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shape = leaves[0].shape[:1]
    grid = Grid(shape, (shape,) * len(leaves))
    task = Task(_OnLeaves(function, settings, structure), grid, leaves)
    with placement.target(placement.platform()):
        return every_row([task], row_by_row=True)


def has_jumps(service: Distribution) -> bool:
    """Whether the density has a jump whose position is fitted.

    The likelihood then jumps too, each time that position crosses an observed length.
    """
    return any(isinstance(x, Uniform) for x in submodels(service))


class Likelihood:
    """What a fit minimises: minus the log-likelihood, divided by the number of observations.

    `u` holds the coordinates of the free parameters, with a row for each data set. A subclass gives
    `_total`, and may extend `_prepare`.

    With `smoothed`, a density with jumps is averaged over a short interval around each length, so
    that a descent can follow its gradient. The interval shrinks as the data grow.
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

    def __call__(
        self, u: np.ndarray, wanted: np.ndarray | bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The objective and its gradient. Data sets that are not `wanted` get NaN and 0."""
        count_step()
        rows = np.flatnonzero(np.broadcast_to(wanted, len(u)))
        values = np.full(len(u), np.nan)
        gradients = np.zeros(u.shape)
        given = u, self.problems, self.data
        # An accelerator compiles a program for the size of the batch. Repeating the wanted data
        # sets keeps that size while the others converge.
        computed = rows if placement.on_cpu() else np.resize(rows, len(u))
        total, gradient = self._total(*(given if len(rows) == len(u) else pick(given, computed)))
        values[rows] = -total[: len(rows)] / self.counts[rows]
        gradients[rows] = -gradient[: len(rows)] / self.counts[rows, None]
        return values, gradients

    def tails(
        self, u: np.ndarray, lengths: Sequence[np.ndarray], starts: Sequence[Numeric]
    ) -> list[np.ndarray]:
        """P(length > t) at the `lengths` given for each data set.

        `starts` says when each of those periods starts, which matters only if the rate varies.
        """
        found = self._observed(u).sf(np.stack(lengths, 1))
        return list(np.asarray(found).T)

    def draws(self, u: np.ndarray, shape: tuple[int, int], seed: int) -> Sample:
        """Simulate independent lengths from the fit to the first data set."""
        lengths = np.asarray(self._observed(u)[0].sample(jax.random.key(seed), shape))
        return Sample(lengths, np.zeros(shape, bool))

    def resolves(self, u: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """For each data set, whether the numerical error at u is too small to matter."""
        return np.ones(len(u), bool)

    def of_other_data(self, problems: Sequence[Problem], samples: Sequence[Sample]) -> Self:
        """The same kind of likelihood, with the same settings, for other data sets."""
        return type(self)(self.settings, self.coordinates, problems, samples, self.smoothed)

    def _prepare(self, problems: Sequence[Problem]) -> PyTree:
        """Compute what does not depend on `u`, as a pytree with a first axis over the data sets."""
        each = list(map(self._terms, problems, self.samples))
        length = padded_length(max(len(terms.times) for terms in each))
        return stack([terms.padded(length) for terms in each])

    def _total(
        self, u: np.ndarray, problems: Problem, data: PyTree
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood of each data set, and its gradient."""
        raise NotImplementedError

    def _terms(self, problem: Problem, sample: Sample) -> Terms:
        """Turn the lengths of one data set into the terms of its log-likelihood."""
        settings = self.settings
        width = self.settings.resolution
        places, masses = map(np.asarray, _atoms(problem.service))
        atoms = places[masses > 1e-12]
        if not width and (sample.complete == 0).any() and not (atoms == 0).any():
            raise ValueError(
                "fit: busy holds lengths of 0; give the resolution that they were rounded to"
            )
        if self.smoothed and has_jumps(problem.service):
            # Treating the lengths as rounded to this width is what smooths the jumps. The factor 4
            # is a choice: a wider interval gives a smoother objective, and a larger bias.
            width = max(width, 4 * np.median(sample.complete) / np.sqrt(len(sample.busy)))
        if settings.is_placed:
            if (atoms > 0).any() or (len(atoms) and not width):
                raise ValueError(
                    "fit: with a period or overdispersion, the family must have no atoms"
                )
            return Terms.placed(sample, width)
        # A single server with a constant service time is busy for a whole number of services, so
        # every possible length is an atom.
        lattice = isinstance(settings.server, MXG1N) and isinstance(problem.service, Deterministic)
        return Terms.pooled(sample, width, None if lattice else atoms)

    def _queues(self, u: np.ndarray) -> Queue:
        return for_each_set(_queue_at, (self.coordinates,), self.problems, u)

    def _observed(self, u: np.ndarray) -> Distribution:
        """The fitted distributions of the lengths, as a batch over the data sets."""
        queue = self._queues(u)
        return queue.service if self.settings.of_jobs else observed_period(queue)


_atoms = jax.jit(lambda service: service._atoms())


def _queue_at(coordinates: Coordinates, problem: Problem, u: Array) -> Queue:
    return problem.queue_at(coordinates, u)
