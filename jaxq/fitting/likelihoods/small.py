"""The likelihood of M/G/∞ busy periods, steady or periodic, as one small program for any family.

The Volterra equation is solved on a mesh that follows the data, from evenly spaced starts (one, if
the rate is steady), and each observed period is read off between those. A family enters only as its
log-density on a table.

The error estimate is the change from a second mesh, at the estimate, and what the table's mass
lacks of 1. It fails for a kink, an atom or a narrow service time.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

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


class Size(NamedTuple):
    panels: int
    degree: int
    marks: int
    points: int
    starts_a_day: int
    shift: float
    """The most standard errors by which a second mesh may move an estimate."""


class _Data(NamedTuple):
    terms: Terms
    edges: Numeric
    marks: Numeric
    span: Numeric
    """The ends of the service's table, in log t."""
    unit: Numeric


def _edges(lengths: np.ndarray, unit: float, panels: int, offset: float) -> np.ndarray:
    """Spread by the data's own distribution, and evenly in the length and in its logarithm."""
    x = np.unique(lengths[lengths > 0])
    share = np.searchsorted(np.sort(lengths), x, side="right") / len(lengths)
    # The first panel cannot follow a steep cdf, so it holds only the very shortest periods.
    low, high = min(max(0.6 * x[0], min(np.quantile(x, 0.01), unit / 300)), unit / 8), 1.001 * x[-1]
    grid = np.unique(np.append(np.geomspace(low, high, 200), x[x > low]))
    scale = 0.35 * np.interp(grid, x, share) + 0.3 * np.log(grid / low) / np.log(high / low)
    scale += 0.35 * grid / high
    places = np.linspace(scale[0] + offset * (scale[-1] - scale[0]) / panels, scale[-1], panels)
    # The offset fades towards the end, so a second part is moved the other way.
    places[panels // 2 : -1] += offset * (places[1] - places[0])
    return np.append(0, np.interp(places, scale, grid))


def _cubic(place: Array) -> Array:
    """The weights of four even points, for a place between the middle two."""
    a, b, c, d = (place - k for k in range(-1, 3))
    return jnp.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], -1)


def _log_likelihood(
    size: Size, service: "ServiceTable | _OwnValues", arrivals: Arrivals, u: Array, data: _Data
) -> tuple[Array, Array]:
    """And, as two rows, the tail at each term's first time and the term itself."""
    mesh = Mesh(data.edges, data.marks, size.degree, size.points)
    times, *_, starts = data.terms
    staying = service.sf(mesh.lags)
    cdf, sf, pdf = service.values(jnp.append(times, mesh.t))
    served, density = (x[: times.size].reshape(times.shape) for x in (cdf, pdf))
    at_nodes = cdf[times.size :], sf[times.size :]
    panel, place = mesh.locate(times)
    basis = mesh.rule.basis(place)
    bases = jnp.stack([basis, basis @ mesh.rule.derivatives.T / mesh.widths[panel][..., None]])

    # The two forms below are blended, as a search would stall on the small jump of a switch.
    late = (4 * served - 2).clip(0, 1)
    late = late**2 * (3 - 2 * late)
    early = 1 - late

    def busy_terms(rates: Array) -> tuple[Array, Array]:
        bins = len(rates)
        count = max(size.starts_a_day * bins // BINS_A_DAY, 1)
        first = bins // count * np.arange(count) + bins // count // 2
        # Each start lies on the edge of a bin, so a row of this table serves all of them.
        later = rates[(np.arange(bins)[:, None] + first) % bins]
        at_lags = later[(mesh.arrived * (bins / arrivals.period)).astype(int) % bins]
        ended, going, nobody, _ = mesh.solve(staying * jnp.moveaxis(at_lags, -1, 0), *at_nodes)

        # Early on the cdf is the service's own times a smooth factor, and later log H is smooth.
        begun = at_nodes[0] > 1e-100
        ratio = ended / jnp.where(begun, at_nodes[0], 1)
        factor = jnp.where(begun, ratio.clip(nobody, 1), nobody)
        going = jnp.maximum(going, at_nodes[1] * nobody)
        logs = jnp.log(jnp.stack([factor, going], -1).clip(1e-200))
        by_panel = logs[:, mesh.columns(np.arange(size.panels))]
        if count == 1:
            near = by_panel[0, panel]
        else:
            place = starts % arrivals.period * (count / arrivals.period) - 0.5
            rows = (jnp.floor(place).astype(int)[:, None] + np.arange(-1, 3)) % count
            near = by_panel[rows[:, None], panel[..., None]]
            near = (_cubic(place % 1)[:, None, :, None, None] * near).sum(2)
        values, changes = jnp.moveaxis((bases[..., None] * near).sum(-2), -1, 1)
        factor, tail = jnp.exp(values.clip(max=0))
        rise, fall = changes
        pdf = early * factor * (density + served * rise) - late * tail * fall
        least = 1e-3 * density * factor * early + 1e-9 * tail * served / data.edges[-1] + 1e-200
        cdf = early * served * factor + late * (1 - tail)
        sf = early * (1 - served * factor) + late * tail
        logs = data.terms.logs(cdf, sf, jnp.log(jnp.maximum(pdf, least)), data.unit)
        return logs, jnp.stack([sf[:, 0], logs])

    return arrivals.log_likelihood(u, busy_terms)


def _stay(problem: Problem, service: Distribution) -> Distribution:
    """With batches, the longest service of one."""
    server = problem.server
    if not isinstance(server, MGInf):
        return service
    return of_stays(replaced(server, service=service)).service


def _tabulate(coordinates: Coordinates, u: Array, problem: Problem, span: Array) -> tuple:
    """The only program that depends on the family."""

    def logpdf(u: Array) -> Array:
        service = problem.service_at(coordinates, u)
        found = _stay(problem, service)._logpdf(table_times(span))
        return jnp.where(is_valid(service), jnp.where(found > LEAST_LOG, found, LEAST_LOG), jnp.nan)

    return with_derivatives(logpdf, u)


def _from_table(size: Size, logpdf: Array, u: Array, arrivals: Arrivals, data: _Data) -> tuple:
    def total(logpdf: Array, u: Array) -> tuple[Array, tuple[Array, Array]]:
        table = ServiceTable(logpdf, data.span)
        found, tails = _log_likelihood(size, table, arrivals, u, data)
        return found, (tails, table.mass)

    return jax.value_and_grad(total, (0, 1), has_aux=True)(logpdf, u)


class Small(Likelihood):
    steady = Size(16, 6, 10, 4, 1, 0.02)
    periodic = Size(14, 4, 6, 3, 24, 0.1)
    tolerance = 3e-6
    offset = 0.0
    """Moves the edges of the mesh by this share of a panel."""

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
            # The kernel falls on the scale of a service, or of the time between arrivals.
            marks = np.geomspace(unit / 200 * 2**self.offset, 8 * unit, self.size.marks)
            span = np.log([min(1e-7 * unit, times[times > 0].min() / 2), 30 * edges[-1]])
            meshes.append((edges, marks, span, unit))
        return _Data(terms, *stack(meshes))

    def _table(
        self, u: np.ndarray, problems: Problem, data: _Data
    ) -> tuple[np.ndarray, np.ndarray]:
        """Without the arrivals, so that one program serves a family whatever they are."""
        coordinates = self.coordinates._replace(of_arrivals=())
        family = problems._replace(arrivals=None)  # type: ignore[arg-type]
        of_service = u[:, : coordinates.of_service]
        return for_each_set(_tabulate, (coordinates,), of_service, family, data.span)

    def _evaluate(self, u: np.ndarray, problems: Problem, data: _Data) -> tuple[np.ndarray, ...]:
        """The log-likelihood, its gradient, the tails and the terms, and the table's mass."""
        logpdf, derivatives = self._table(u, problems, data)
        rest = u[:, self.coordinates.of_service :]
        found = for_each_set(_from_table, (self.size,), logpdf, rest, problems.arrivals, data)
        (total, (tails, mass)), (pull, gradient) = found
        of_service = np.einsum("dpn,dpnk->dk", pull, derivatives)
        return total, np.hstack([of_service, gradient]), tails, mass

    def _total(
        self, u: np.ndarray, problems: Problem, data: _Data
    ) -> tuple[np.ndarray, np.ndarray]:
        total, gradient, *_ = self._evaluate(u, problems, data)
        return total, gradient

    def tails(self, u: np.ndarray, lengths: Sequence[np.ndarray], starts: Any) -> list[np.ndarray]:
        """Lengths past the longest that was observed are taken as that one."""
        terms = self.data.terms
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
        """By the inverse of the table's cdf, which needs no further program."""
        logs, _ = self._table(u, self.problems, self.data)
        t = np.log(table_times(self.data.span[0])).ravel()
        masses = np.exp(logs[0].ravel() + t)
        cdf = np.append(0, np.cumsum(np.diff(t) * (masses[1:] + masses[:-1])))
        return lambda seed, count: np.exp(
            np.interp(np.random.default_rng(seed).uniform(0, cdf[-1], count), cdf, t)
        )

    def draws(self, u: np.ndarray, shape: tuple[int, int], seed: int) -> Sample:
        """By the inverse of the cdf. One past the end of the mesh is censored there."""
        low, high = self.data.edges[0, [1, -1]]
        grid = np.append(np.geomspace(low / 1e3, low, 128), np.geomspace(low, high, 896))
        hazards = -np.log(np.minimum.accumulate(self.tails(u, [grid], [grid])[0]))
        drawn = np.random.default_rng(seed).exponential(1, shape)
        lengths = np.interp(drawn, np.append(0, hazards), np.append(0, grid))
        return Sample(lengths, drawn > hazards[-1])

    def resolves(self, u: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        second = copy.copy(self)
        second.offset = 0.4
        second.data = second._prepare(each_set(self.problems))
        total, gradient, _, mass = self._evaluate(u, self.problems, self.data)
        other = second._evaluate(u, second.problems, second.data)
        # A direction in which the likelihood is flat has no estimate to move.
        flat = ~(covariance.diagonal(0, 1, 2) < 9)
        change = np.where(flat, 0, gradient - other[1])
        shift = np.einsum("di,dij,dj->d", change, np.nan_to_num(covariance), change)
        same = (np.abs(total - other[0]) <= 5 * self.size.shift) & (shift <= self.size.shift**2)
        return same & (np.abs(mass - 1) <= _LOST_MASS)


class _OwnValues(NamedTuple):
    """As `ServiceTable`. The engine differentiates the service forwards, which any one allows."""

    service: Distribution

    def sf(self, t: Array) -> Array:
        return self.service.sf(t)

    def values(self, t: Array) -> tuple[Array, Array, Array]:
        at = over_batch(on_whole_line, self.service, t=t)
        return at.cdf, at.sf, at.pdf


def _from_own_values(
    size: Size, coordinates: Coordinates, u: Array, problem: Problem, data: _Data
) -> tuple:
    def total(u: Array) -> tuple[Array, Array]:
        service = problem.service_at(coordinates, u)
        rest = u[coordinates.of_service :]
        return _log_likelihood(size, _OwnValues(service), problem.arrivals, rest, data)

    (found, tails), gradient = jax.value_and_grad(total, has_aux=True)(u)
    return found, gradient, tails, jnp.ones(())


class Fine(Small):
    """A finer mesh, for periods far out in the tail, where there is no exact likelihood."""

    steady = Size(32, 6, 16, 5, 1, 0.5)
    periodic = Size(24, 5, 10, 3, 24, 0.5)


class Refined(Fine):
    """The service's own values in place of the table, which misses a kink or a narrow one."""

    periodic = Size(24, 5, 12, 4, 24, 0.5)

    def _evaluate(self, u: np.ndarray, problems: Problem, data: _Data) -> tuple[np.ndarray, ...]:
        return for_each_set(_from_own_values, (self.size, self.coordinates), u, problems, data)

    def service_sampler(self, u: np.ndarray) -> Callable[[int, int], np.ndarray]:
        service = pick(self._queues(u).service, 0)
        return lambda seed, count: np.asarray(service.sample(jax.random.key(seed), count))
