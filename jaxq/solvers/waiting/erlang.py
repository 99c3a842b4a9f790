"""M/M/c by Erlang's C formula: a wait is 0, or else exponential with the rate cμ - λ.

Cost: one incomplete gamma function, whatever the number of servers.

Where it fails: nowhere. Just below full load, cμ - λ has only the digits that the inputs give it.

The error estimate is the rounding of the formula.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxq.core import unchecked
from jaxq.distributions import Distribution, Exponential, PhaseType
from jaxq.numerics.special import LONG, SHORT, Expansion, gamma_ratios, log_poisson
from jaxq.solvers.solver import Method
from jaxq.solvers.waiting.problem import ErlangDelay
from jaxq.solvers.waiting.solved import Solved, Wait, WaitSolver


def log_erlang_b(load: Array, servers: Array, expansion: Expansion = SHORT) -> Array:
    """The log of Erlang's loss formula: P(N = servers)/P(N <= servers), for a Poisson N."""
    below, ratio = gamma_ratios(servers + 1, load, expansion)
    log_full = log_poisson(servers, load)
    next_up = load / (servers + 1) * ratio
    rest = jnp.where(below, 1 - jnp.exp(log_full) * next_up, next_up)
    return jnp.where(below, log_full, 0) - jnp.log(rest)


def log_erlang_c(load: Array, servers: Array) -> Array:
    """The log of the probability of a wait in M/M/c, for a load below the servers."""
    log_loss = log_erlang_b(load, servers, LONG)
    return log_loss - jnp.log((servers - load + load * jnp.exp(log_loss)) / servers)


@dataclasses.dataclass(frozen=True)
class ErlangC(WaitSolver):
    name = Method.CLOSED_FORM

    def wait(self, problem: ErlangDelay) -> Solved:
        mean = problem.service._mean() / (problem.servers - problem.load)
        delay = unchecked(Exponential, mean=mean)
        return Solved(Wait.of(log_erlang_c(problem.load, problem.servers), delay))

    def plus_service(self, wait: Wait, problem: ErlangDelay) -> Distribution:
        """The response time has two phases: the delay, which may be skipped, and the service."""
        initial = jnp.stack([jnp.exp(wait.log_share), -jnp.expm1(wait.log_share)])
        starts = 1 / wait.delay._mean()
        generator = jnp.array([[-starts, starts], [0, -1 / problem.service._mean()]])
        return unchecked(PhaseType, initial=initial, generator=generator)
