"""The busy period of M^X/D/1/n, by powers of the chain of the number present at departures.

With constant service, P(X > t) is the chance that this Markov chain has not reached 0 after as many
steps as there are whole services in t.

Cost: about log₂(t/service time) products of matrices of the capacity's size, shared by all times.

Where it fails: no case is known. Nothing is subtracted, so a small tail or cdf keeps its digits.

The error estimate is rounding: 1e-13 + 1e-14·|log tail| of the tail.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxq.numerics.markov import run_chain
from jaxq.numerics.special import whole_steps
from jaxq.solvers.solver import Answer, Method, Solver
from jaxq.solvers.sums.problem import FiniteRoom

_ROUNDING = 1e-13
"""The relative error that is allowed for rounding."""
_LOG_ROUNDING = 1e-14
"""The tail is held by its logarithm, so this share of that logarithm is added. Without it,
`benchmarks/calibrate.py` found errors of 7 times the estimate, in tails near 1e-177."""


@dataclasses.dataclass(frozen=True)
class EmbeddedChain(Solver):
    """Powers of the embedded Markov chain, for `FiniteRoom` with constant service."""

    name = Method.MARKOV_CHAIN

    def solve(self, problem: FiniteRoom, t: Array) -> Answer:
        mean = problem.time_unit()
        size = problem.size
        start, step = problem.chain(mean)
        ended = jnp.zeros(size + 1).at[-1].set(1)
        # States above the capacity are never entered, and only need a row that sums to 1.
        step = jnp.where(jnp.arange(size)[:, None] < problem.capacity, step, ended)
        served = jnp.floor(whole_steps(t, mean))
        rows = jnp.tile(jnp.append(start, 0), (len(t), 1))
        at = run_chain(jnp.vstack([step, ended]), rows, served)
        inside = at.shares * jnp.exp(at.log_scale)[:, None]
        sf = inside.sum(-1)
        # The stop-loss function is the mean time to empty from the last departure before t, less
        # the time that has passed since.
        left = problem.mean_times_to_empty()
        stop_loss = jnp.where(inside > 0, inside * left, 0).sum(-1)
        stop_loss -= sf * (t - served * mean).clip(0, mean)
        logpdf = jnp.full_like(sf, -jnp.inf)
        share = _ROUNDING + _LOG_ROUNDING * jnp.abs(jnp.where(sf > 0, at.log_scale, 0))
        errors = share * sf, share * stop_loss
        return Answer.of(self.name, at.absorbed, sf, logpdf, stop_loss, *errors)
