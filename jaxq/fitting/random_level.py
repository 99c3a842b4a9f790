"""Overdispersed arrivals: the rate times a lognormal level of mean 1 that is redrawn now and then.

The level takes a few values, and is hidden. It is held through each busy period, and may change
at any time in an idle one. The forward recursion of its Markov chain sums over its paths.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric
from jaxq.fitting.arrivals import BusyTerms, PeriodicRate, SteadyRate
from jaxq.fitting.data import Sample
from jaxq.fitting.likelihoods.terms import padded_length

_SCORES, _SHARES = np.polynomial.hermite_e.hermegauss(5)
_SHARES /= _SHARES.sum()
_SQUARINGS = 4
"""An idle period is split into 2 to this power of steps."""
_MEMORY_REACH = 4
"""The memory stays within e to this power of its initial value, as the data may not bound it."""


def levels_of(sigma: Numeric) -> Array:
    levels = sigma.__array_namespace__().exp(sigma * _SCORES)
    return levels / (_SHARES @ levels)


class Stretches(NamedTuple):
    """The busy periods and the idle ones, in order of time."""

    ends: Numeric
    """Rows of (from, to)."""
    row: Numeric
    """The index of a busy period, or -1."""
    seen: Numeric
    """Whether the arrival that began it ended an idle time that was watched."""
    elapsed: Numeric
    """Since the start of the busy period before, or the end of the idle one."""

    @staticmethod
    def of(sample: Sample, length: int) -> "Stretches":
        assert sample.starts is not None
        idle, arrived, _ = sample.watch(jobs=False)
        idle = idle[idle[:, 1] > idle[:, 0]]
        ends = np.vstack([np.stack([sample.starts, sample.starts + sample.busy], -1), idle])
        row = np.append(np.arange(len(sample.busy)), np.full(len(idle), -1))
        order = np.argsort(ends.mean(1), kind="stable")
        extra = length - len(row)
        seen = (row >= 0) & np.isin(ends[:, 0], arrived)
        last_known = np.where(row >= 0, *ends.T)
        elapsed = (ends[order[1:], 0] - last_known[order[:-1]]).clip(0)
        return Stretches(
            np.pad(ends[order], ((0, extra), (0, 0))),
            np.pad(row[order], (0, extra), constant_values=-1),
            np.pad(seen[order], (0, extra)),
            np.pad(elapsed, (1, extra)),
        )

    @staticmethod
    def length_for(samples: list[Sample]) -> int:
        most = max(len(x.busy) + (0 if x.gaps is None else len(x.gaps)) for x in samples)
        return 2 * padded_length(most + 2)


class RandomLevel(NamedTuple):
    """`Arrivals` at the rate of `base` times the level."""

    base: SteadyRate | PeriodicRate
    stretches: Stretches
    sigma: Numeric
    """The standard deviation of the level's logarithm. At 0 it is held there."""
    memory: Numeric
    load: Numeric
    """About the mean number present."""
    least_sigma: Numeric = 0.0
    """About the least that the data could have shown."""
    poisson: Numeric = 0.0
    """The log-likelihood without the level."""

    @property
    def names(self) -> tuple[str, ...]:
        """The last is always held: the log-likelihood's derivative in it is the number of jobs."""
        return *self.base.names, "rate_cv", "rate_memory", "jobs"

    @property
    def held(self) -> np.ndarray:
        return np.append(self.base.held, [self.sigma == 0, self.sigma == 0, True])

    @property
    def period(self) -> Numeric:
        return self.base.period

    @property
    def typical_rate(self) -> float:
        return self.base.typical_rate

    def decode(self, u: Array) -> Any:
        return self.base.decode(u[:-3])

    def in_bins(self, u: Array) -> Array:
        return self.base.in_bins(u[:-3])

    def level(self, u: Array) -> tuple[Array, Array]:
        """`sigma` and `memory` at u."""
        log_factor = _MEMORY_REACH * jnp.tanh(u[-2] / _MEMORY_REACH)
        return self.sigma + u[-3], self.memory * jnp.exp(log_factor)

    def log_likelihood(self, u: Array, busy: BusyTerms) -> tuple[Array, Array]:
        levels = levels_of(self.level(u)[0])
        rates = self.in_bins(u)
        terms, values = jax.vmap(lambda level: busy(level * rates))(levels)
        starting = jax.nn.softmax(jnp.log(_SHARES * levels) - self.load * levels)
        return self.over_paths(u, terms), jnp.tensordot(starting, values, 1)

    def over_paths(self, u: Array, terms: Array) -> Array:
        """The log-likelihood, from the terms of the busy periods at each of the levels."""
        sigma, memory = self.level(u)
        rates = self.in_bins(u)
        ends, row, seen, elapsed = self.stretches
        levels = levels_of(sigma)
        turns, place = jnp.divmod(ends * (len(rates) / self.period), len(rates))
        bins = place.astype(int).clip(0, len(rates) - 1)
        running = jnp.append(0, jnp.cumsum(rates))
        passed = turns * running[-1] + running[bins] + (place - bins) * rates[bins]
        expected = jnp.diff(passed) * (self.period / len(rates)) * levels
        start = jnp.where(seen[:, None], self.base.log_start(rates[bins[:, :1]] * levels), 0)
        logs = jnp.where(row[:, None] >= 0, terms.T[row] + start, -expected) + u[-1] * expected
        top = lax.stop_gradient(logs.max(-1, keepdims=True))

        def moves(time: Array) -> Array:
            redrawn = -jnp.expm1(-time / memory)[:, None, None] + 1e-14
            return (1 - redrawn) * np.eye(len(_SHARES)) + redrawn * _SHARES

        # Strang's splitting of the matrix exponential. For a busy period it stays diagonal.
        half = jnp.exp((logs - top) / 2 ** (_SQUARINGS + 1))
        waited = jnp.where(row < 0, ends[:, 1] - ends[:, 0], 0)
        through = half[:, :, None] * moves(waited / 2**_SQUARINGS) * half[:, None]
        through, _ = lax.scan(lambda x, _: (x @ x, None), through, length=_SQUARINGS)

        def forward(chances: Array, step: Array) -> tuple[Array, Array]:
            joint = chances @ step
            return joint / joint.sum(), joint.sum()

        _, evidence = lax.scan(forward, jnp.asarray(_SHARES), moves(elapsed) @ through)
        return jnp.log(evidence).sum() + top.sum()
