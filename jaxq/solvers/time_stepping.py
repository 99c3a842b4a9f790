"""TODO"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric, unchecked
from jaxq.distributions import Values
from jaxq.distributions.abstract import AbstractDistribution, evaluate, nearest_atom, prepared
from jaxq.numerics.special import safe_log
from jaxq.solvers import volterra
from jaxq.solvers.problems import Volterra
from jaxq.solvers.solver import Answer, Method
from jaxq.solvers.stepped_tail import SteppedTail


class Paths(AbstractDistribution):
    """A mixture of stepped tails, which is cheap to evaluate."""

    stepped: Any
    shares: Any

    def mixed(self, function: Callable[[SteppedTail], Any]) -> Any:
        shares = self.shares.ravel()
        return jax.tree.map(lambda x: jnp.tensordot(shares, x, 1), self.each(function))

    def each(self, function: Callable[[SteppedTail], Any]) -> Any:
        paths, dist, period = self.stepped
        return lax.map(lambda path: function(SteppedTail(path, dist, period)), paths)


@evaluate.register
def _(dist: Paths, t: Array) -> Values:
    sf, pdf, _ = dist.mixed(lambda one: one.at(t))
    return Values(1 - sf, sf, jnp.nan * sf, pdf, safe_log(pdf))


nearest_atom.register(Paths, lambda dist, t: nearest_atom(dist.stepped[1], t))


def paths(problem: Volterra, horizon: Numeric = jnp.inf, floor: Numeric = volterra.FLOOR) -> Paths:
    (starts, shares), dist = problem.starts(), prepared(problem.service)

    def one(item: tuple[Array, Array]) -> volterra.Path:
        until = jnp.where(item[1] > volterra.FLOOR, horizon, 0)
        return volterra.step_forward(problem.arrivals, dist, item[0], until, floor)

    found = lax.map(one, (starts.ravel(), shares.ravel()))
    return unchecked(Paths, stepped=(found, dist, problem.arrivals.period), shares=shares)


@dataclasses.dataclass(frozen=True)
class TimeStepping:
    def solve(self, problem: Volterra, t: Array) -> Answer:
        tail, pdf, error = paths(problem, lax.stop_gradient(t.max())).mixed(lambda x: x.at(t))
        stop_loss = paths(problem).mixed(lambda one: one.stop_loss(t))
        sf = tail + lax.stop_gradient(jnp.clip(tail, problem.service._sf(t), 1) - tail)
        return Answer.of(Method.TIME_STEPPING, 1 - sf, sf, safe_log(pdf), stop_loss, error)
