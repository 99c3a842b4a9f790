"""A simulation of M/G/c with unlimited room and patience, by Kiefer and Wolfowitz's recursion.

The state is the sorted vector of the times until each server is free. Several runs go side by side.
Each starts empty, warms up, and then gives the times of customers who are some way apart.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric
from jaxq.distributions import levels
from jaxq.distributions.base import uniform_pairs
from jaxq.distributions.empirical import Simulated
from jaxq.engine import over_batch
from jaxq.engine.placement import runs_now
from jaxq.solvers.waiting.problem import MAX_SERVERS, ManyServers

_RUNS = 64
"""The number of independent runs. It gives a standard error to about a tenth of itself."""
_BLOCK = 32
"""The customers of a run whose random times are drawn at once."""
_MOST_BLOCKS_APART = 4
"""Draws further apart would be less alike, but each would cost more than it adds."""
_WARM_UP = 10
"""A run warms up for so many relaxation times."""
_LONGEST_WARM_UP = 1 << 18
"""The most blocks in a warm-up, which takes about a minute. A queue that needs more gives NaN."""
_WIDEST = 100
"""The most squared cv that the relaxation time allows for. An infinite one would never end."""


class SimulatedRuns(Simulated):
    """Draws that come from 64 independent runs in turn.

    The draws of one run are alike, so the standard errors come from the spread between the runs.
    """

    def _stderr_of_mean(self, terms: Array) -> Array:
        """The standard error of the mean of a term for each draw, along the last axis."""
        count = terms.shape[-1]
        runs = min(_RUNS, count)
        gaps = terms - terms.mean(-1, keepdims=True)
        gaps = jnp.pad(gaps, [(0, 0)] * (gaps.ndim - 1) + [(0, -count % runs)])
        totals = gaps.reshape(*gaps.shape[:-1], -1, runs).sum(-2)
        return jnp.sqrt((totals**2).sum(-1) * runs / (runs - 1)) / count

    @property
    def stderr(self) -> dict[str, Array]:
        """The standard errors of `mean`, `variance` and `std`."""
        values = jnp.asarray(self.values)
        of_variance = self._stderr_of_mean((values - values.mean(-1, keepdims=True)) ** 2)
        return {
            "mean": self._stderr_of_mean(values),
            "variance": of_variance,
            "std": jnp.where(of_variance > 0, of_variance / (2 * self.std), 0),
        }

    def error_estimate(self, t: Numeric) -> Array:
        """The standard error of `cdf(t)` and `sf(t)`. It is at least that of independent draws."""
        independent = super().error_estimate(t)
        values = jnp.asarray(self.values)

        def at(t: Array) -> Array:
            return self._stderr_of_mean((values > t[..., None]).astype(values.dtype))

        times = jnp.broadcast_to(jnp.asarray(t), independent.shape)
        batch = times.shape[times.ndim - len(self.batch_shape) :]
        values = jnp.broadcast_to(values, (*batch, values.shape[-1]))
        found = lax.map(at, times.reshape(-1, *batch)).reshape(times.shape)
        return jnp.maximum(found, independent)


def _relaxation_blocks(problem: ManyServers) -> Array:
    """About how many blocks of customers the queue takes to forget its state.

    That is the time for the long services to end, and for a random walk to cross the usual queue.
    """
    spread = jnp.exp(problem.service._log_relative_moments(2)[1]).clip(max=1 + _WIDEST)
    services = spread * (1 + 2 * problem.load / (problem.servers - problem.load) ** 2)
    return lax.stop_gradient(jnp.ceil(problem.load * services / _BLOCK))


def _times(dist: Any, high: Array, low: Array, width: int) -> Array:
    """One time for each pair of uniform numbers. `width` is at least the number of servers."""
    problem = dist._problem()
    key = levels.key_from(high, low)

    def serve(free: Array, customers: tuple[Array, Array]) -> tuple[Array, Array]:
        gap, service = customers
        free = jnp.maximum(free - gap[None], 0)
        end = free[0] + service
        later = jnp.pad(free[1:], ((0, 1), (0, 0)), constant_values=jnp.inf)
        # The first server takes the customer, and its new time is merged into the sorted others.
        merged = jnp.minimum(jnp.maximum(free, end[None]), later)
        return merged, end if problem.includes_service else free[0]

    def block(key: Array, index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        of_gaps, of_services = jax.random.split(jax.random.fold_in(key, index))
        gaps = jax.random.exponential(of_gaps, (_BLOCK, _RUNS)) / problem.arrival_rate
        drawn = lax.stop_gradient(problem.service)._draw(of_services, _BLOCK * _RUNS)
        services = levels.at_level(problem.service, jnp.zeros_like(drawn), drawn)
        free, times = lax.scan(serve, state[0], (gaps, services.reshape(gaps.shape)))
        return free, times[-1]

    def advance(free: Array, stretch: tuple[Array, Array]) -> tuple[Array, Array]:
        key, blocks = stretch
        return lax.fori_loop(0, blocks, functools.partial(block, key), (free, free[0]))

    relaxation = _relaxation_blocks(problem)
    is_settled = _WARM_UP * relaxation <= _LONGEST_WARM_UP
    lengths = jnp.full(-(-len(high) // _RUNS), jnp.minimum(relaxation, _MOST_BLOCKS_APART))
    lengths = jnp.where(is_settled, lengths.at[0].set(_WARM_UP * relaxation), 0).astype(int)
    empty = jnp.where(np.arange(width)[:, None] < problem.servers, np.zeros((1, _RUNS)), jnp.inf)
    _, times = lax.scan(advance, empty, (jax.random.split(key, len(lengths)), lengths))
    times = jnp.where(is_settled, times.ravel()[: len(high)], jnp.nan)
    return jnp.where(problem.is_overloaded, jnp.inf, times)


def simulated(dist: Any, key: Array, draws: int) -> SimulatedRuns:
    """So many waits or response times, whichever `dist` is, for each queue of its batch."""
    servers = dist.queue.servers
    most = int(np.max(servers)) if runs_now(servers) else MAX_SERVERS
    # A power of 2 keeps the number of compiled programs small.
    width = 1 << (most - 1).bit_length()
    times = over_batch(_times, dist, width, wide=True, **uniform_pairs(dist, key, draws))
    if runs_now(times) and not np.isfinite(times).all():
        raise ValueError(
            f"{type(dist).__name__}.simulated: the load is above the number of servers, or so near "
            "it that a simulation would not settle"
        )
    return SimulatedRuns(values=jnp.moveaxis(times, 0, -1))
