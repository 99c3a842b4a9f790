"""What a fit minimises, for one data set."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Model, Numeric, is_valid, own_rules, replaced, unchecked
from jaxq.distributions import Distribution
from jaxq.distributions.line import on_whole_line
from jaxq.distributions.rates import Rate
from jaxq.fitting import phased
from jaxq.fitting.coordinates import Coordinates
from jaxq.fitting.data import Sample, condense
from jaxq.fitting.phased import Mesh
from jaxq.fitting.starts import TIE
from jaxq.queues.finite import MXG1N
from jaxq.queues.infinite import MGInf
from jaxq.queues.varying.queue import MtGInf

_DENSITY, _INTERVAL, _CENSORED = range(3)
_TABLE_PANELS = 7
_LIKELIHOOD_ERROR = 1e-3
"""The most by which a table may be estimated to change a whole log-likelihood."""


class Rows(NamedTuple):
    """Terms of a log-likelihood. A row looks at `times[row]`, and an interval also at the next."""

    times: Numeric
    kinds: Numeric
    weights: Numeric
    mesh: Mesh | None = None

    @staticmethod
    def of(sample: Sample, width: float, atoms: np.ndarray | None) -> "Rows":
        """`width` is that of a rounding interval. With `atoms` None, every length is one."""
        complete = sample.complete
        on_atom = np.full(len(complete), atoms is None and not width)
        for atom in () if atoms is None or width else atoms:
            on_atom |= np.abs(complete - atom) <= TIE * atom
        parts = []
        for values, kind in (
            (complete[~on_atom], _INTERVAL if width else _DENSITY),
            (complete[on_atom], _INTERVAL),
            (sample.busy[sample.censored], _CENSORED),
        ):
            times, weights = condense(values)
            if kind == _INTERVAL:
                half = width / 2 if width else 2 * TIE * times + 1e-300
                times = np.stack([times - half, times + half], -1).ravel()
                weights = np.stack([weights, 0 * weights], -1).ravel()
            parts.append((times, np.full(len(times), kind), weights))
        times, kinds, weights = map(np.concatenate, zip(*parts))
        return Rows(times, kinds, weights)

    @staticmethod
    def placed(sample: Sample, width: float) -> "Rows":
        """A row for each period, as each has a distribution of its own."""
        assert sample.starts is not None
        kinds = np.where(sample.censored, _CENSORED, _INTERVAL if width else _DENSITY)
        index = np.repeat(np.arange(len(kinds)), 1 + (kinds == _INTERVAL))
        second = np.diff(index, prepend=-1) == 0
        times = sample.busy[index] + (kinds[index] == _INTERVAL) * (second - 0.5) * width
        mesh = Mesh(phased.edges_for(times), sample.starts[index])
        return Rows(times, kinds[index], 1.0 - second, mesh)

    def padded(self, length: int) -> "Rows":
        extra = (0, length - len(self.times))
        mesh = self.mesh and self.mesh._replace(starts=np.pad(self.mesh.starts, extra))
        kinds, weights = np.pad(self.kinds, extra), np.pad(self.weights, extra)
        return Rows(np.pad(self.times, extra, "edge"), kinds, weights, mesh)


class Jobs(Model):
    """Says that the lengths are those of the jobs themselves."""


class Problem(NamedTuple):
    """One data set and its start."""

    dist: Distribution
    rate: Numeric
    unit: Numeric
    periods: Numeric
    """The number of busy periods, by which the log-likelihood is divided."""
    data: Any
    """`Rows` for the likelihood; the sample's log moments for moment matching."""
    idle: Any
    """The number of idle periods above 0, the number at 0, their total, and the resolution; or
    for a varying rate, what was `Seen`."""
    server: Any
    """A queue that stands in for the fitted one, `Jobs`, or None for plain infinite servers."""
    spread: Numeric
    """The relative change in `mean` for a step of 1."""


def queue_of(dist: Distribution, rate: Any, server: Any) -> Any:
    if isinstance(rate, Rate):
        return unchecked(MtGInf, arrivals=rate, service=dist)
    if server is None or isinstance(server, Jobs):
        return unchecked(MGInf, arrival_rate=rate, service=dist, batch=None)
    return replaced(server, arrival_rate=rate, service=dist)


def observed_period(queue: Any) -> Any:
    return queue.batch_busy_period() if isinstance(queue, MXG1N) else queue.busy_period()


def observed_dist(dist: Distribution, rate: Any, server: Any) -> Any:
    return dist if isinstance(server, Jobs) else observed_period(queue_of(dist, rate, server))


def _period(coordinates: Coordinates, u: Array, problem: Problem) -> tuple[Any, Any]:
    dist, rate = coordinates.decode(u, problem.dist, problem.rate, problem.unit, problem.spread)
    return observed_dist(dist, rate, problem.server), rate


def varying_likelihood(coordinates: Coordinates, u: Array, problem: Problem) -> Array:
    """`negative_log_likelihood` of busy periods under a varying rate."""
    dist, rate = coordinates.decode(u, problem.dist, problem.rate, problem.unit, problem.spread)
    at = phased.values(rate, dist, problem.data.mesh, problem.data.times)
    return _from_values(coordinates, dist, rate, problem, at)


def negative_log_likelihood(coordinates: Coordinates, u: Array, problem: Problem) -> Array:
    """Per busy period."""
    period, rate = _period(coordinates, u, problem)
    at = on_whole_line(period, problem.data.times)._asdict()
    return _from_values(coordinates, period, rate, problem, at)


LIKELIHOOD = (negative_log_likelihood,)


def _chances(kinds: Array, at: dict[str, Array]) -> Array:
    cdf, sf = at["cdf"], at["sf"]
    within = jnp.where(cdf < 0.5, jnp.roll(cdf, -1) - cdf, sf - jnp.roll(sf, -1))
    return jnp.where(kinds == _CENSORED, sf, within)


def _from_values(
    coordinates: Coordinates, period: Distribution, rate: Any, problem: Problem, at: dict
) -> Array:
    times, kinds, weights, _ = problem.data
    cdf, sf, chance = at["cdf"], at["sf"], _chances(kinds, at)
    # Where the difference is lost to rounding, the density still says how unlikely a length is.
    logpdf = jnp.maximum(at["logpdf"], jnp.roll(at["logpdf"], -1))
    lost = (chance <= 1e-290) | ((kinds == _INTERVAL) & (chance < 1e-11 * jnp.minimum(cdf, sf)))
    span = jnp.where(kinds == _INTERVAL, jnp.roll(times, -1) - times, problem.unit)
    terms = jnp.where(lost, logpdf + jnp.log(span), jnp.log(jnp.where(lost, 1, chance)))
    terms = jnp.where(kinds == _DENSITY, at["logpdf"], terms)
    total = jnp.where(weights > 0, weights * terms, 0).sum()
    if coordinates.rhythm:
        total += problem.idle.log_likelihood(rate)
    elif coordinates.estimates_rate:
        positive, zeros, waited, width = problem.idle
        each = jnp.where(width > 0, 2 * jnp.sinh(rate * width / 2), rate)
        total += positive * jnp.log(each) - rate * waited
        total += zeros * jnp.log(jnp.where(width > 0, -jnp.expm1(-rate * width / 2), rate))
    return jnp.where(is_valid(period), -total / problem.periods, jnp.nan)


@own_rules()
def moment_gaps(coordinates: Coordinates, u: Array, problem: Problem) -> Array:
    """The model's log moments less the sample's, and last the idle mean, if it is used."""
    period, rate = _period(coordinates, u, problem)
    gaps = period.log_moments(len(problem.data)) - problem.data
    if coordinates.estimates_rate:
        positive, zeros, waited, _ = problem.idle
        gaps = jnp.append(gaps, jnp.log((positive + zeros) / (waited * rate)))
    return gaps


def moment_mismatch(coordinates: Coordinates, u: Array, problem: Problem) -> Array:
    gaps = moment_gaps(coordinates, u, problem)
    order = len(problem.data)
    # Higher moments relative to the mean are closer to one for each parameter.
    gaps = gaps.at[1:order].add(-np.arange(2, order + 1) * gaps[0])
    return gaps @ gaps / 2
