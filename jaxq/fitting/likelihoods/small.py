"""The likelihood of M/G/∞ busy periods, as one small compiled program that serves any family.

The busy period's Volterra equation is solved on a mesh of lengths that follows the data. With a
periodic rate, it is solved for evenly spaced start times, and each observed period is interpolated
between those. A steady rate needs only one start. The service distribution enters only as a table
of its log-density.

The numerical error is checked at the optimum in two ways: by how much a second, shifted mesh
changes the result, and by how far the table's total probability is from 1. The table cannot
represent a kink, an atom or a narrow service distribution, which need `Refined` or `Exact`.
"""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric, is_valid, replaced
from jaxq.distributions import Distribution
from jaxq.distributions.line import on_whole_line
from jaxq.engine import over_batch
from jaxq.fitting.arrivals import Arrivals
from jaxq.fitting.coordinates import Coordinates
from jaxq.fitting.data import Sample
from jaxq.fitting.likelihoods.base import Likelihood, each_set, for_each_set, pick, stack
from jaxq.fitting.likelihoods.exact import with_derivatives
from jaxq.fitting.likelihoods.service_table import LEAST_LOG, ServiceTable, table_times
from jaxq.fitting.likelihoods.terms import Terms
from jaxq.fitting.periodic import BINS_A_DAY
from jaxq.fitting.problem import Problem
from jaxq.queues.infinite.queue import MGInf, of_stays
from jaxq.solvers.volterra.mesh import Mesh

_LOST_MASS = 1e-6
"""The service table resolves the distribution if its total probability is within this of 1."""


class Size(NamedTuple):
    """The size of a mesh, and the numerical error that is accepted from it.

    The sizes below are choices. Larger ones are more accurate, and make each step of a search
    slower.
    """

    panels: int
    """The number of panels into which the range of the lengths is cut."""
    degree: int
    """The degree of the polynomial on each panel."""
    marks: int
    """The number of extra cuts in the integral over lags, which resolve the service
    distribution."""
    points: int
    """The number of Gauss nodes in each piece of that integral."""
    starts_a_day: int
    """For how many start times in each day the equation is solved."""
    shift: float
    """The most standard errors by which a second mesh may move an estimate."""


class _Data(NamedTuple):
    """What the likelihood of one data set needs that does not depend on the parameters."""

    terms: Terms
    edges: Numeric
    """The edges of the mesh's panels, from 0 to just past the longest period."""
    marks: Numeric
    """The lags at which the integral gets its extra cuts."""
    span: Numeric
    """The ends of the service's table, in log t."""
    unit: Numeric
    """A rough mean service time."""


def _edges(lengths: np.ndarray, unit: float, panels: int, offset: float) -> np.ndarray:
    """The edges of the mesh's panels, from 0 to just past the longest of `lengths`.

    `unit` is a rough mean service time. `offset` moves the inner edges by about that share of a
    panel.
    """
    x = np.unique(lengths[lengths > 0])
    share = np.searchsorted(np.sort(lengths), x, side="right") / len(lengths)
    # The first panel, from 0 to `low`, cannot follow a cdf that is steep at 0. So it holds at most
    # about 1% of the distinct lengths, and is always short beside a service time.
    very_short = min(np.quantile(x, 0.01), unit / 300)
    low = min(max(0.6 * x[0], very_short), unit / 8)
    high = 1.001 * x[-1]
    # The other edges are evenly spaced on a scale that blends three others, in nearly equal parts.
    # The empirical cdf puts panels where the data are, log t resolves the short periods, and t
    # itself keeps the panels in the tail from growing too wide.
    grid = np.unique(np.append(np.geomspace(low, high, 200), x[x > low]))
    scale = 0.35 * np.interp(grid, x, share) + 0.3 * np.log(grid / low) / np.log(high / low)
    scale += 0.35 * grid / high
    places = np.linspace(scale[0] + offset * (scale[-1] - scale[0]) / panels, scale[-1], panels)
    # The shift of the first edge fades to nothing at the last one, so the later half of the inner
    # edges is shifted again.
    places[panels // 2 : -1] += offset * (places[1] - places[0])
    return np.append(0, np.interp(places, scale, grid))


def _cubic(place: Array) -> Array:
    """The weights of cubic interpolation through the points -1, 0, 1 and 2, for `place` in [0,
    1]."""
    a, b, c, d = (place - k for k in range(-1, 3))
    return jnp.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], -1)


def _log_likelihood(
    size: Size, service: "ServiceTable | _OwnValues", arrivals: Arrivals, u: Array, data: _Data
) -> tuple[Array, Array]:
    """The log-likelihood of one data set. `u` holds only the coordinates of the arrivals.

    Also returns an array with two rows: the tail at each term's first time, and the term's value.
    """
    mesh = Mesh(data.edges, data.marks, size.degree, size.points)
    times, *_, starts = data.terms
    staying = service.sf(mesh.lags)
    cdf, sf, pdf = service.values(jnp.append(times, mesh.t))
    served, density = (x[: times.size].reshape(times.shape) for x in (cdf, pdf))
    at_nodes = cdf[times.size :], sf[times.size :]
    panel, place = mesh.locate(times)
    basis = mesh.rule.basis(place)
    # These weights turn a panel's values at its nodes into the value and the slope at each time.
    bases = jnp.stack([basis, basis @ mesh.rule.derivatives.T / mesh.widths[panel][..., None]])

    # The busy period's distribution is interpolated in two forms. For short lengths, its cdf is the
    # service cdf times a smooth factor, which keeps any steep rise at 0 exact. For long ones, the
    # logarithm of its tail is smooth. A switch between the two would leave a small jump on which a
    # search could stall, so they are blended as the service cdf goes from 1/2 to 3/4.
    late = (4 * served - 2).clip(0, 1)
    late = late**2 * (3 - 2 * late)
    early = 1 - late

    def busy_terms(rates: Array) -> tuple[Array, Array]:
        """The terms of the busy periods, for these arrival rates in equal bins of the period."""
        bins = len(rates)
        count = max(size.starts_a_day * bins // BINS_A_DAY, 1)
        first = bins // count * np.arange(count) + bins // count // 2
        # Solve for `count` start times, in the bins `first`. Each lies on the edge of a bin, so a
        # given time after the start is the same number of bins later for all of them. Row k of
        # `later` holds the rate k bins after each start.
        later = rates[(np.arange(bins)[:, None] + first) % bins]
        at_lags = later[(mesh.arrived * (bins / arrivals.period)).astype(int) % bins]
        ended, going, nobody, _ = mesh.solve(staying * jnp.moveaxis(at_lags, -1, 0), *at_nodes)

        # `ended` and `going` are the busy period's cdf and tail at the nodes, and `nobody` is the
        # probability that no later arrival is present. The period has ended if the first job has
        # left and no later one is present, and only if the first job has left. So the factor lies
        # between `nobody` and 1. Such bounds keep numerical error out of the logarithms.
        begun = at_nodes[0] > 1e-100
        ratio = ended / jnp.where(begun, at_nodes[0], 1)
        factor = jnp.where(begun, ratio.clip(nobody, 1), nobody)
        going = jnp.maximum(going, at_nodes[1] * nobody)
        logs = jnp.log(jnp.stack([factor, going], -1).clip(1e-200))
        by_panel = logs[:, mesh.columns(np.arange(size.panels))]
        if count == 1:
            near = by_panel[0, panel]
        else:
            # Interpolate between the four solved start times nearest to each period's own.
            place = starts % arrivals.period * (count / arrivals.period) - 0.5
            rows = (jnp.floor(place).astype(int)[:, None] + np.arange(-1, 3)) % count
            near = by_panel[rows[:, None], panel[..., None]]
            near = (_cubic(place % 1)[:, None, :, None, None] * near).sum(2)
        values, changes = jnp.moveaxis((bases[..., None] * near).sum(-2), -1, 1)
        factor, tail = jnp.exp(values.clip(max=0))
        rise, fall = changes
        pdf = early * factor * (density + served * rise) - late * tail * fall
        # Interpolation error can make the density negative. This floor, far below any accurate
        # value, keeps its logarithm finite.
        least = 1e-3 * density * factor * early + 1e-9 * tail * served / data.edges[-1] + 1e-200
        cdf = early * served * factor + late * (1 - tail)
        sf = early * (1 - served * factor) + late * tail
        logs = data.terms.logs(cdf, sf, jnp.log(jnp.maximum(pdf, least)), data.unit)
        return logs, jnp.stack([sf[:, 0], logs])

    return arrivals.log_likelihood(u, busy_terms)


def _stay(problem: Problem, service: Distribution) -> Distribution:
    """The time for which one arrival keeps the system busy: for a batch, its longest service."""
    server = problem.server
    if not isinstance(server, MGInf):
        return service
    return of_stays(replaced(server, service=service)).service


def _tabulate(coordinates: Coordinates, u: Array, problem: Problem, span: Array) -> tuple:
    """The service's log-density at `table_times(span)`, and its derivatives in `u`.

    This is the only part of `Small` that is compiled for each family.
    """

    def logpdf(u: Array) -> Array:
        service = problem.service_at(coordinates, u)
        found = _stay(problem, service)._logpdf(table_times(span))
        return jnp.where(is_valid(service), jnp.where(found > LEAST_LOG, found, LEAST_LOG), jnp.nan)

    return with_derivatives(logpdf, u)


def _from_table(size: Size, logpdf: Array, u: Array, arrivals: Arrivals, data: _Data) -> tuple:
    """The log-likelihood from a service table, as `((value, (rows, mass)), gradients)`.

    `rows` is the second result of `_log_likelihood`, and `mass` is the table's total probability.
    The gradients are in `logpdf` and in the coordinates `u` of the arrivals.
    """

    def total(logpdf: Array, u: Array) -> tuple[Array, tuple[Array, Array]]:
        table = ServiceTable(logpdf, data.span)
        found, tails = _log_likelihood(size, table, arrivals, u, data)
        return found, (tails, table.mass)

    return jax.value_and_grad(total, (0, 1), has_aux=True)(logpdf, u)


class Small(Likelihood):
    """The cheapest likelihood: a coarse mesh, and the service distribution as a table."""

    steady = Size(panels=16, degree=6, marks=10, points=4, starts_a_day=1, shift=0.02)
    periodic = Size(panels=14, degree=4, marks=6, points=3, starts_a_day=24, shift=0.1)
    tolerance = 3e-6
    """It is looser than that of `Exact`, as this likelihood is itself less accurate."""
    offset = 0.0
    """The share of a panel by which the mesh's edges are moved. Only `resolves` changes it."""

    @property
    def size(self) -> Size:
        return self.steady if self.settings.cycle is None else self.periodic

    def _prepare(self, problems: Sequence[Problem]) -> _Data:
        terms = super()._prepare(problems)
        meshes = []
        for problem, sample, times in zip(problems, self.samples, terms.times):
            lengths = np.append(sample.busy, times.max())
            unit = problem.unit
            edges = _edges(lengths, unit, self.size.panels, self.offset)
            # The equation's kernel decays on the scale of a service time, or of the time between
            # arrivals if that is shorter. So the marks run from far below a service time to above
            # it.
            marks = np.geomspace(unit / 200 * 2**self.offset, 8 * unit, self.size.marks)
            # The table reaches well past the data at both ends, so little of its mass is guessed.
            span = np.log([min(1e-7 * unit, times[times > 0].min() / 2), 30 * edges[-1]])
            meshes.append((edges, marks, span, unit))
        return _Data(terms, *stack(meshes))

    def _table(
        self, u: np.ndarray, problems: Problem, data: _Data
    ) -> tuple[np.ndarray, np.ndarray]:
        """The service table of each data set, and its derivatives in the service's coordinates.

        The arrivals are stripped from the arguments, so that a family is compiled only once for all
        kinds of arrivals.
        """
        coordinates = self.coordinates._replace(of_arrivals=())
        family = problems._replace(arrivals=None)  # type: ignore[arg-type]
        of_service = u[:, : coordinates.of_service]
        return for_each_set(_tabulate, (coordinates,), of_service, family, data.span)

    def _evaluate(self, u: np.ndarray, problems: Problem, data: _Data) -> tuple[np.ndarray, ...]:
        """The log-likelihood, its gradient, the two rows of `_log_likelihood`, and the table's
        mass."""
        logpdf, derivatives = self._table(u, problems, data)
        rest = u[:, self.coordinates.of_service :]
        found = for_each_set(_from_table, (self.size,), logpdf, rest, problems.arrivals, data)
        (total, (tails, mass)), (in_table, gradient) = found
        # The chain rule: the gradient in the table's entries, times their derivatives in `u`.
        of_service = np.einsum("dpn,dpnk->dk", in_table, derivatives)
        return total, np.hstack([of_service, gradient]), tails, mass

    def _total(
        self, u: np.ndarray, problems: Problem, data: _Data
    ) -> tuple[np.ndarray, np.ndarray]:
        total, gradient, *_ = self._evaluate(u, problems, data)
        return total, gradient

    def tails(
        self, u: np.ndarray, lengths: Sequence[np.ndarray], starts: Sequence[Numeric]
    ) -> list[np.ndarray]:
        """As `Likelihood.tails`. A length past the end of the mesh gets the tail at that end."""
        terms = self.data.terms
        # The lengths take the place of the observed ones, in chunks of the same shape, so that the
        # compiled likelihood serves for this too.
        rows = self.data.terms.starts.shape[1]
        size = rows * -(-max(map(len, lengths)) // rows)
        times, begins = (np.stack([np.resize(x, size) for x in own]) for own in (lengths, starts))
        found = []
        for at in np.arange(size).reshape(-1, rows):
            within = np.minimum(times[:, at], self.data.edges[:, -1:])[..., None]
            moved = terms._replace(times=within + 0 * terms.times, starts=begins[:, at])
            data = self.data._replace(terms=moved)
            found.append(self._evaluate(u, self.problems, data)[2][:, 0])
        return [own[: len(x)] for own, x in zip(np.hstack(found), lengths)]

    def busy_terms(self, u: np.ndarray) -> np.ndarray:
        """What each row of `Terms` adds to the log-likelihood."""
        return self._evaluate(u, self.problems, self.data)[2][:, 1]

    def service_sampler(self, u: np.ndarray) -> Callable[[int, int], np.ndarray]:
        """A function `(seed, count)` that draws service times from the fit to the first data set.

        It inverts the table's cdf in NumPy, so nothing more is compiled.
        """
        logs, _ = self._table(u, self.problems, self.data)
        t = np.log(table_times(self.data.span[0])).ravel()
        masses = np.exp(logs[0].ravel() + t)
        cdf = np.append(0, np.cumsum(np.diff(t) * (masses[1:] + masses[:-1])))
        return lambda seed, count: np.exp(
            np.interp(np.random.default_rng(seed).uniform(0, cdf[-1], count), cdf, t)
        )

    def draws(self, u: np.ndarray, shape: tuple[int, int], seed: int) -> Sample:
        """Simulate lengths by inverting the cdf. Those past the end of the mesh are censored
        there."""
        low, high = self.data.edges[0, [1, -1]]
        # The grid has 1,024 points, which is the fewest that one call of the likelihood takes.
        grid = np.append(np.geomspace(low / 1e3, low, 128), np.geomspace(low, high, 896))
        hazards = -np.log(np.minimum.accumulate(self.tails(u, [grid], [grid])[0]))
        drawn = np.random.default_rng(seed).exponential(1, shape)
        lengths = np.interp(drawn, np.append(0, hazards), np.append(0, grid))
        return Sample(lengths, drawn > hazards[-1])

    def resolves(self, u: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """For each data set, whether a shifted mesh agrees and the service table is complete."""
        second = copy.copy(self)
        second.offset = 0.4  # Nearly half a panel, so that the two meshes have different errors.
        second.data = second._prepare(each_set(self.problems))
        total, gradient, _, mass = self._evaluate(u, self.problems, self.data)
        other = second._evaluate(u, second.problems, second.data)
        # A coordinate with a standard error of 3 or more is undetermined, so it is left out.
        flat = ~(covariance.diagonal(0, 1, 2) < 9)
        change = np.where(flat, 0, gradient - other[1])
        # The second mesh would move the estimate by a Newton step, the covariance times `change`.
        # This is the squared length of that step, in standard errors. The log-likelihood itself
        # must agree too, as it is used to compare models.
        shift = np.einsum("di,dij,dj->d", change, np.nan_to_num(covariance), change)
        same = (np.abs(total - other[0]) <= 5 * self.size.shift) & (shift <= self.size.shift**2)
        return same & (np.abs(mass - 1) <= _LOST_MASS)


class _OwnValues(NamedTuple):
    """The interface of `ServiceTable`, computed by the distribution's own methods.

    They are called through the engine, which can differentiate any distribution in forward mode.
    """

    service: Distribution

    def sf(self, t: Array) -> Array:
        return self.service.sf(t)

    def values(self, t: Array) -> tuple[Array, Array, Array]:
        at = over_batch(on_whole_line, self.service, t=t)
        return at.cdf, at.sf, at.pdf


def _from_own_values(
    size: Size, coordinates: Coordinates, u: Array, problem: Problem, data: _Data
) -> tuple:
    """The results of `Small._evaluate` for one data set. With no table, the mass is exactly 1."""

    def total(u: Array) -> tuple[Array, Array]:
        service = problem.service_at(coordinates, u)
        rest = u[coordinates.of_service :]
        return _log_likelihood(size, _OwnValues(service), problem.arrivals, rest, data)

    (found, tails), gradient = jax.value_and_grad(total, has_aux=True)(u)
    return found, gradient, tails, jnp.ones(())


class Fine(Small):
    """A finer mesh, for a periodic or random rate where `Small` is too coarse.

    `Exact` cannot take over there, as it needs a steady rate.
    """

    steady = Size(panels=32, degree=6, marks=16, points=5, starts_a_day=1, shift=0.5)
    periodic = Size(panels=24, degree=5, marks=10, points=3, starts_a_day=24, shift=0.5)


class Refined(Fine):
    """A fine mesh with no service table, for a distribution that has a kink or is narrow."""

    periodic = Size(panels=24, degree=5, marks=12, points=4, starts_a_day=24, shift=0.5)

    def _evaluate(self, u: np.ndarray, problems: Problem, data: _Data) -> tuple[np.ndarray, ...]:
        return for_each_set(_from_own_values, (self.size, self.coordinates), u, problems, data)

    def service_sampler(self, u: np.ndarray) -> Callable[[int, int], np.ndarray]:
        service = pick(self._queues(u).service, 0)
        return lambda seed, count: np.asarray(service.sample(jax.random.key(seed), count))
