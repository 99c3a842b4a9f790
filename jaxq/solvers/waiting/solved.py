"""What all the solvers of M/G/c have in common.

Each solves its queue once, and the result is a distribution that is cheap to evaluate. Tails,
quantiles, moments and the transform are all read from that. Most solvers also make a rougher
solution, and the difference between the two is their estimate of the error.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric, part, unchecked
from jaxq.distributions import Distribution, Tails, Values
from jaxq.distributions.abstract import evaluate, log_mean_of, prepared
from jaxq.distributions.base import FromTails
from jaxq.numerics.euler import Sum
from jaxq.numerics.special import orders
from jaxq.solvers.solver import Answer, Solver
from jaxq.solvers.waiting.convolution import IndependentSum
from jaxq.solvers.waiting.problem import ManyServers

_ROUNDING = 1e-11
"""The relative error from rounding. With 10,000 servers, logarithms of that size are subtracted."""
_ENDLESS = Values(cdf=0, sf=1, stop_loss=jnp.inf, pdf=0, logpdf=-jnp.inf)  # type: ignore[arg-type]
"""The values of a time that is infinite."""


class Wait(FromTails):
    """A time that is `delay` for a share of the customers, and 0 for the others.

    The share is held as its logarithm, as it underflows in a large pool with a light load.
    """

    log_share: Numeric
    delay: Distribution = part(Distribution)

    @classmethod
    def of(cls, log_share: Array, delay: Distribution) -> "Wait":
        return unchecked(cls, log_share=log_share, delay=delay)

    def _mean(self) -> Array:
        return jnp.exp(log_mean_of(self))

    def _tails(self, t: Array) -> Tails:
        share = jnp.exp(self.log_share)
        cdf, sf, stop_loss = self.delay._tails(t)
        return Tails(share * cdf - jnp.expm1(self.log_share), share * sf, share * stop_loss)

    def _logpdf(self, t: Array) -> Array:
        return self.log_share + self.delay._logpdf(t)

    def _log_relative_moments(self, order: int) -> Array:
        # If nobody waits, the mean is 0, and any finite ratios to it give moments of 0.
        log_share = jnp.where(self.log_share > -jnp.inf, self.log_share, 0)
        return self.delay._log_relative_moments(order) - (orders(order, log_share) - 1) * log_share

    def _lst(self, s: Array) -> Array:
        return jnp.exp(self.log_share) * self.delay._lst(s) - jnp.expm1(self.log_share)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        share = jnp.exp(self.log_share)
        above = upper / share
        below = jnp.where(lower < 0.5, (lower + jnp.expm1(self.log_share)) / share, 1 - above)
        waits = (below > 0) & (upper < share * self.delay._sf(jnp.zeros(1)) * (1 + 1e-15))
        found = self.delay._quantile(jnp.where(waits, below, 0.5), jnp.where(waits, above, 0.5))
        return jnp.where(jnp.isnan(share), jnp.nan, jnp.where(waits, found, 0))

    def _atoms(self) -> tuple[Array, Array]:
        places, masses = self.delay._atoms()
        masses = jnp.append(-jnp.expm1(self.log_share), jnp.exp(self.log_share) * masses)
        return jnp.append(0, places), masses

    def _landmarks(self) -> Array:
        return self.delay._landmarks()


log_mean_of.register(Wait, lambda x: x.log_share + log_mean_of(x.delay))
prepared.register(Wait, lambda x: Wait.of(x.log_share, prepared(x.delay)))


class Solved(NamedTuple):
    """A solver's solution of one queue."""

    best: Any
    """The distribution that gives the results."""
    rougher: Any = None
    """The same by fewer terms or nodes, or None for a closed form."""
    unseen: Numeric = _ROUNDING
    """The relative error that a comparison of the two may not show."""
    share: Numeric = 1.0
    """The share of their difference that counts as the error of the best one."""
    floor: Numeric = 0.0
    """The absolute error in a tail that their difference may not show."""

    def compared(self, function: Callable[[Any], Any]) -> tuple[Any, Any]:
        """The function of the best distribution, and how far that of the rougher one is from it."""
        found = function(self.best)
        fixed = lax.stop_gradient(found)
        other = fixed if self.rougher is None else function(lax.stop_gradient(self.rougher))
        return found, jax.tree.map(lambda *pair: self.share * _distance(*pair), fixed, other)

    def overall_gap(self) -> Array:
        """How far apart two waits are, in the logs of P(W > 0) and of the mean delay together."""
        return self.compared(lambda x: jnp.stack([x.log_share, log_mean_of(x.delay)]))[1].sum()


def _distance(a: Array, b: Array) -> Array:
    """|a - b|, which is 0 between equal infinities, and inf if either is NaN."""
    return jnp.where(a == b, 0, jnp.nan_to_num(jnp.abs(a - b), nan=jnp.inf, posinf=jnp.inf))


@dataclasses.dataclass(frozen=True)
class WaitSolver(Solver):
    """A solver of M/G/c. A subclass defines `wait`."""

    def wait(self, problem: Any) -> Solved:
        """The wait, as distributions of the class `Wait`."""
        raise NotImplementedError

    def plus_service(self, wait: Wait, problem: Any) -> Distribution:
        """The response time that goes with this wait."""
        return unchecked(IndependentSum, first=prepared(wait), second=problem.service)

    def solved(self, problem: ManyServers) -> Solved:
        """The wait or the response time, whichever the problem asks for."""
        found = self.wait(problem)
        if not problem.includes_service:
            return found
        best, rougher = (None if x is None else self.plus_service(x, problem) for x in found[:2])
        return found._replace(best=best, rougher=rougher)

    def values(self, problem: Any, solved: Solved, t: Array) -> tuple[Values, Values]:
        """The values at t, and their estimated absolute errors."""
        at, gaps = solved.compared(lambda x: evaluate(x, t))
        of_tail = gaps.sf + solved.unseen * at.sf + solved.floor
        errors = Values(
            cdf=of_tail,
            sf=of_tail,
            stop_loss=gaps.stop_loss + solved.unseen * at.stop_loss,
            pdf=gaps.pdf + solved.unseen * at.pdf,
            logpdf=gaps.logpdf + solved.unseen,
        )
        return at, lax.stop_gradient(errors)

    def solve(self, problem: ManyServers, t: Array) -> Answer:
        at, errors = self.values(problem, self.solved(problem), t)
        at = Values(*(jnp.where(problem.is_overloaded, *x) for x in zip(_ENDLESS, at)))
        errors = Values(*(jnp.where(problem.is_overloaded, 0, x) for x in errors))
        return Answer(at, errors, jnp.full_like(t, self.name))

    def quantile(self, problem: ManyServers, lower: Array, upper: Array) -> Sum:
        solved = self.solved(problem)
        t = solved.best._quantile(lower, upper)
        error = self.quantile_error(problem, *lax.stop_gradient((solved, t)))
        is_endless = problem.is_overloaded
        return Sum(jnp.where(is_endless, jnp.inf, t), jnp.where(is_endless, 0, error))

    def quantile_error(self, problem: Any, solved: Solved, t: Array) -> Array:
        """The relative error of the quantile t, from that of the tail there.

        A quantile just past the atom at 0 may be far off as a share of itself, and that does not
        matter. So below the time in which the tail falls by a factor e, that time is the unit.
        """
        at, errors = self.values(problem, solved, t)
        return jnp.where(t > 0, errors.sf / jnp.maximum(t * at.pdf, at.sf), 0)

    def search_quantile(self, problem: ManyServers, lower: Array, upper: Array) -> Array:
        return self.quantile(problem, lower, upper)[0]

    def moments(self, problem: ManyServers, order: int) -> tuple[Array, Array, Array]:
        """log E X, log E(X/mean)ᵏ for k = 1..order, and the largest relative error of a moment."""
        solved = self.solved(problem)
        logs, gaps = solved.compared(lambda x: _log_moments(x, order))
        error = gaps[0] + gaps[1].max() + solved.unseen * order
        log_mean, relative = (jnp.where(problem.is_overloaded, jnp.inf, x) for x in logs)
        return log_mean, relative, jnp.where(problem.is_overloaded, 0, lax.stop_gradient(error))

    def draw(self, problem: ManyServers, key: Array, count: int) -> Array:
        """Independent draws. That of a response time is a wait plus a service."""
        of_wait, of_service = jax.random.split(key)
        times = prepared(self.wait(problem).best)._draw(of_wait, count)
        if problem.includes_service:
            times += problem.service._draw(of_service, count)
        return jnp.where(problem.is_overloaded, jnp.inf, times)

    def transform(self, problem: ManyServers, s: Array) -> Array:
        """E exp(-sX) at a vector of complex s."""
        return jnp.where(problem.is_overloaded, 0, self.solved(problem).best._lst(s))


def _log_moments(dist: Distribution, order: int) -> tuple[Array, Array]:
    """log E X and log E(X/mean)ᵏ. For the mean alone, no quadrature of the others is compiled."""
    log_mean = log_mean_of(dist)
    return log_mean, dist._log_relative_moments(order) if order > 1 else jnp.zeros(1)
