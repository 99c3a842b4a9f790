"""The busy period of Mt/G/∞ for any service time, by stepping its Volterra equation forward.

Each step is a panel of degree 7, as wide as a relative error of 2e-8 allows, or 3e-7 with more than
16 kinks. The stepping ends at the last time asked for, at a tail of 1e-17, or when the tail falls
by one factor in each period; `stepped_tail` carries it on from there.

Cost: some tens of steps for each period of the rate, for each start.

Where it fails: past 2,048 panels; with more than 256 kinks or atoms, of which only 256 are
followed; and when a service spans more than 48 jumps of the rate. The error estimate shows each.

That estimate adds, step by step, each panel's last coefficient and those of the rule over the far
past. Past the end it adds the drift of the pattern, and for a random start the error of
`start_mixture`.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric, unchecked
from jaxq.distributions import Values, levels
from jaxq.distributions.abstract import AbstractDistribution, evaluate, nearest_atom, prepared
from jaxq.distributions.rates import mean_arrivals, peak_rate
from jaxq.numerics.derivatives import within_period
from jaxq.numerics.special import safe_log
from jaxq.solvers.solver import Answer, Method, Request, Solver
from jaxq.solvers.volterra.log_density import VaryingLogDensity
from jaxq.solvers.volterra.problem import RandomStart, Volterra
from jaxq.solvers.volterra.short_times import FirstService
from jaxq.solvers.volterra.start_mixture import of_whole_tail, panel_rule, tail_and_density
from jaxq.solvers.volterra.stepped_tail import SteppedTail
from jaxq.solvers.volterra.steps import FLOOR, step_forward

_ROUNDS = 12
"""The most rounds in which `start_mixture` halves its panels. Each steps through 72 starts."""
_WHOLE_TAIL_ROUNDS = 4
"""There are fewer for a function of the whole tail, as each start then takes many more steps."""
_STORED_STARTS = 5
"""The starts in each of the rate's panels whose tails `StoredTails` keeps. Each is a whole path."""


def _stepper(
    problem: Volterra, horizon: Numeric = jnp.inf, floor: Numeric = FLOOR, since: Numeric = jnp.inf
) -> Callable[[Array], SteppedTail]:
    """A function that steps forward from a start. `step_forward` explains the three limits."""
    rate = problem.arrivals
    service = prepared(problem.service)
    ends = horizon, floor, since
    return lambda start: SteppedTail(step_forward(rate, service, start, *ends), service, rate)


def mean_of(
    problem: Volterra, function: Callable[[SteppedTail], Array], since: Numeric = jnp.inf
) -> Array:
    """The mean over the starts of `function`, which takes a whole tail to a real vector.

    If it needs only the area past some time, `since` gives that time, and the steps may end sooner.
    """
    tail = _stepper(problem, since=since)

    def each(start: Array) -> tuple[Array, Array]:
        return (values := function(tail(start))), jnp.zeros_like(values)

    return of_whole_tail(problem, each, _WHOLE_TAIL_ROUNDS).values


@dataclasses.dataclass(frozen=True)
class TimeStepping(Solver):
    """The last solver of every route of this equation."""

    name = Method.TIME_STEPPING

    with_stop_loss: bool = True
    """Only the stop-loss function needs the steps to the very end."""

    def narrowed(self, request: Request) -> Solver:
        if request.function == "logpdf" and not issubclass(request.problem, RandomStart):
            return VaryingLogDensity()
        return dataclasses.replace(self, with_stop_loss=request.function == "stop_loss")

    def search_quantile(self, problem: Volterra, lower: Array, upper: Array) -> Array:
        """Step forward once, and search on the stored tail."""
        # With one start, the stepping can end once the tail is safely below the lowest level. In a
        # mixture, some starts have tails far below the level at the quantile, and those still
        # count, so all are followed to the end.
        is_mixed = isinstance(problem, RandomStart)
        floor = FLOOR if is_mixed else lax.stop_gradient(upper.min()) / 2
        tails = StoredTails.of(problem, floor=floor)
        return levels.search(tails, lower, upper, problem.service._mean())

    def solve(self, problem: Volterra, t: Array) -> Answer:
        last = lax.stop_gradient(t.max())
        tail = _stepper(problem, last)
        rate = problem.arrivals
        own = evaluate(problem.service, t)
        peak = lax.stop_gradient(peak_rate(rate))
        first = FirstService(t, own.cdf, own.sf, own.pdf, peak)

        # Where a period is one service, the density is held as a multiple of the service's own,
        # which may underflow.
        def each(start: Array) -> tuple[Array, Array]:
            sf, pdf, error = tail(start).at(t)
            arrivals = mean_arrivals(rate, within_period(start, rate.period) + jnp.append(0, t))
            pdf = jnp.where(first.is_all, jnp.exp(arrivals[0] - arrivals[1:]), pdf)
            return jnp.stack([sf, pdf]), jnp.stack([error, error])

        (found, pdf), errors, rule_errors = tail_and_density(problem, each, t, _ROUNDS)
        cdf, sf = first.bounded(found)
        left = jnp.nan * t
        error = errors[0] + rule_errors[0]
        if self.with_stop_loss:
            left = mean_of(problem, lambda x: x.stop_loss(t), last)
        logpdf = safe_log(pdf) + jnp.where(first.is_all, own.logpdf, 0)
        return Answer.of(self.name, cdf, sf, logpdf, left, error)


class StoredTails(AbstractDistribution):
    """The tails from a fixed set of starts, for a search that mixes them many times."""

    tails: SteppedTail
    weights: Array

    @staticmethod
    def of(problem: Volterra, horizon: Numeric = jnp.inf, floor: Numeric = FLOOR) -> "StoredTails":
        """Step forward from the given start, or from the nodes of a fixed rule over the starts."""
        starts = problem.start.reshape(1)
        weights = jnp.ones(1)
        if isinstance(problem, RandomStart):
            rule = problem.start_rule()
            edges = problem.arrivals._edges()
            panel = functools.partial(panel_rule, rule, nodes=_STORED_STARTS)
            starts, weights = (x.ravel() for x in jax.vmap(panel)(edges[:-1], edges[1:])[0])
        # A start that never happens is not followed far.
        horizons = jnp.where(jnp.abs(weights) > FLOOR, horizon, 0)
        tails = lax.map(lambda x: _stepper(problem, x[1], floor)(x[0]), (starts, horizons))
        return unchecked(StoredTails, tails=tails, weights=jnp.where(horizons > 0, weights, 0))


@evaluate.register
def _(dist: StoredTails, t: Array) -> Values:
    sf, pdf, _ = (dist.weights @ x for x in lax.map(lambda tail: tail.at(t), dist.tails))
    return Values(1 - sf, sf, jnp.nan * sf, pdf, safe_log(pdf))


@nearest_atom.register
def _(dist: StoredTails, t: Array) -> tuple[Array, Array]:
    return nearest_atom(jax.tree.map(lambda x: x[0], dist.tails.dist), t)
