"""M/G/c for any service time, by the expansion in phases on a stand-in for that service time.

This is an approximation, good to a few percent.

Cost: 325 values of the service time's stop-loss function, and two expansions of low degree.

Where it fails: far out in the tail, which for the stand-in is exponential. It also fails for a
service time whose squared cv is above 9, as the degree is then too low.

The error estimate is the difference from a solution with other phases and a lower degree, plus a
margin for what the two have in common. The margins come from long simulations.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammainc

from jaxq.distributions import Values
from jaxq.numerics.special import orders, safe_log
from jaxq.solvers.solver import Method
from jaxq.solvers.waiting.expansion import Truncation, expanded_wait
from jaxq.solvers.waiting.problem import APPROXIMATE, ManyServers
from jaxq.solvers.waiting.solved import Solved, WaitSolver
from jaxq.solvers.waiting.stand_in import Equilibrium, power_of_stop_loss

_REACH = 3.0
"""The `reach` of the expansions. It leaves an error of about 0.1%."""
_MARGIN = 0.015
_MARGIN_PER_SQUARE_CV = 0.003
"""These make up the relative error that both solutions may have in common."""
_WIDEST = 9
"""Above this squared cv nothing is promised, and the margin is the error at which a call warns."""
_DOUBLING_DEPTH = 4
"""The margin grows as 1 + (d/4)⁴, where the tail has fallen to exp(-d) of P(W > 0)."""
_UNSEEN_TAIL = 1e-5
"""A stand-in may miss this much of the far end of the equilibrium distribution."""
_RINGING = 0.7
"""A jump in the service's tail makes a stand-in ring. Against Franx's formula, that moved a tail
by up to this, times the misfit, times p(1 - p)², where p is P(W > 0)."""
_LEAST_MISFIT = 1e-6
"""The misfit that the averaging over cells may hide."""


def _spare_servers(problem: ManyServers) -> Array:
    """The fewest servers that long services must hold, for the others to be overloaded."""
    return lax.stop_gradient(problem.servers - jnp.floor(problem.load))


@dataclasses.dataclass(frozen=True)
class StandIn(WaitSolver):
    name = Method.STAND_IN

    phases: tuple[int, int]
    """The phases of the best solution, and of the rougher one."""
    degrees: tuple[int, int]
    share: float = 1.0
    """The share of the difference between the two that counts as an error, with many servers."""
    widest_gap: float = float("inf")
    """If their overall gap plus the misfit is above this, every error is given as infinite. So all
    the values of one queue come from one solver, and agree with each other."""

    def wait(self, problem: ManyServers) -> Solved:
        equilibrium = Equilibrium.of(problem.service)
        components = equilibrium.components(max(self.phases))
        waits = []
        for phases, degree in zip(self.phases, self.degrees):
            service = equilibrium.stand_in(components[:phases])
            service = service._replace(generator=service.generator / problem.service._mean())
            waits.append(expanded_wait(problem, service, Truncation(degree, _REACH)))
        found = Solved(*waits)
        gap = found.overall_gap()
        square_cv = lax.stop_gradient(2 * equilibrium.mean - 1)
        margin = _MARGIN + _MARGIN_PER_SQUARE_CV * square_cv
        margin = jnp.where(square_cv > _WIDEST, APPROXIMATE, margin)
        misfit = equilibrium.misfit(components[: self.phases[0]]).clip(_LEAST_MISFIT)
        waiting = jnp.exp(found.best.log_share)
        floor = lax.stop_gradient(_RINGING * misfit * waiting * (1 - waiting) ** 2)
        found = found._replace(floor=floor)
        is_trusted = gap + misfit <= self.widest_gap
        unseen = jnp.where(is_trusted, margin + self.share * gap / 2, jnp.inf)
        # With few servers the degree drops little, so the whole difference is that of the phases.
        return found._replace(unseen=unseen, share=self.share + (1 - self.share) / problem.servers)

    def values(self, problem: ManyServers, solved: Solved, t: Array) -> tuple[Values, Values]:
        at, errors = super().values(problem, solved, t)
        fixed = lax.stop_gradient(at)
        service = lax.stop_gradient(problem.service)
        log_top = 0 if problem.includes_service else solved.best.log_share
        depth = (log_top - safe_log(fixed.sf)).clip(1e-3, 1000)
        margin = solved.unseen * (depth / _DOUBLING_DEPTH) ** 4
        # A very long wait comes from services so long that they hold all the spare servers.
        far = jnp.minimum(service._tails(t).stop_loss / service._mean(), _UNSEEN_TAIL)
        spare = _spare_servers(problem)
        slack = problem.servers - problem.load
        blocked = gammainc(spare, problem.load * far) * spare / slack
        of_tail = errors.sf + margin * fixed.sf + blocked
        of_density = margin + (blocked + solved.floor) / fixed.sf
        errors = Values(
            cdf=of_tail,
            sf=of_tail,
            stop_loss=errors.stop_loss + margin * fixed.stop_loss + (blocked + solved.floor) * t,
            pdf=errors.pdf + jnp.where(fixed.pdf > 0, of_density * fixed.pdf, 0),
            logpdf=errors.logpdf + of_density,
        )
        return at, lax.stop_gradient(errors)

    def moments(self, problem: ManyServers, order: int) -> tuple[Array, Array, Array]:
        """A stand-in has every moment, so the service time's own tail says which are infinite.

        The rule is from Scheller-Wolf and Vesilo, "Structural interpretation and derivation of
        necessary and sufficient conditions for delay moments in FIFO multiserver queues".
        """
        log_mean, relative, error = super().moments(problem, order)
        power = power_of_stop_loss(problem.service)
        limit = _spare_servers(problem) * power
        if problem.includes_service:
            limit = jnp.minimum(limit, power + 1)
        is_infinite = orders(order, limit) >= limit - 1e-6
        log_mean = jnp.where(is_infinite[0], jnp.inf, log_mean)
        # With a power tail, this share of each moment comes from what the stand-in may miss.
        missed = _UNSEEN_TAIL ** (_spare_servers(problem) - orders(order, limit) / power)
        error += jnp.where(is_infinite, 0, missed / (1 - missed)).max()
        error = jnp.where(is_infinite[0] | problem.is_overloaded, 0, error)
        return log_mean, jnp.where(is_infinite, jnp.inf, relative), error
