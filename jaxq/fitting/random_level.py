"""The likelihood of busy periods when a hidden random level multiplies the arrival rate.

The level is lognormal with mean 1, and is redrawn at exponential times. Here it is approximated by
five values, which makes the record a hidden Markov model. The level is held constant through each
busy period, and may change at any time in an idle one. The forward algorithm sums the likelihood
over all its paths.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric
from jaxq.distributions.rates import Rate
from jaxq.fitting.arrivals import BusyTerms, PeriodicRate, SteadyRate
from jaxq.fitting.data import Sample
from jaxq.fitting.likelihoods.terms import padded_length

_SCORES, _SHARES = np.polynomial.hermite_e.hermegauss(5)
"""The Gauss-Hermite rule for a standard normal variable: the level's scores and probabilities.

Each further value would cost one more solution of the busy period's equation.
"""
_SHARES /= _SHARES.sum()
_SQUARINGS = 4
"""An idle period is split into 2⁴ equal steps, whose matrices are multiplied by 4 squarings."""
_MEMORY_REACH = 4
"""The memory stays within a factor e⁴ of its initial value, as the data may not bound it."""


def levels_of(sigma: Numeric) -> Array:
    """The values of the level, scaled to have mean 1. `sigma` may be a NumPy or a JAX array."""
    levels = sigma.__array_namespace__().exp(sigma * _SCORES)
    return levels / (_SHARES @ levels)


class Stretches(NamedTuple):
    """The busy and the idle periods of a record, in order of time, padded to a fixed length."""

    ends: Numeric
    """A row of (from, to) for each stretch."""
    row: Numeric
    """The index of the busy period in the sample, or -1 for an idle period or for padding."""
    seen: Numeric
    """Whether the stretch is a busy period whose first arrival ended an observed idle time."""
    elapsed: Numeric
    """The time in which the level may have changed just before this stretch.

    It runs from the start of the previous stretch if that was busy, because the level was held
    through it, and from its end if it was idle.
    """

    @staticmethod
    def of(sample: Sample, length: int) -> "Stretches":
        assert sample.starts is not None
        # These are the (from, to) of the idle stretches, and the starts that were seen as arrivals.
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
        """A padded length that is enough for the stretches of any of these data sets."""
        most = max(len(x.busy) + (0 if x.gaps is None else len(x.gaps)) for x in samples)
        return 2 * padded_length(most + 2)


class RandomLevel(NamedTuple):
    """A model of `Arrivals` whose rate is that of `base` times the random level."""

    base: SteadyRate | PeriodicRate
    stretches: Stretches
    sigma: Numeric
    """The initial standard deviation of the level's logarithm. If it is 0, it is held at 0."""
    memory: Numeric
    """The initial mean time between redraws of the level."""
    load: Numeric
    """About the mean number present."""
    least_sigma: Numeric = 0.0
    """About the smallest detectable `sigma`. It serves as the error of an estimate of 0."""
    poisson: Numeric = 0.0
    """The log-likelihood of the fit without a level."""

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the coordinates. The last, "jobs", is not a parameter, and is always held.

        Each stretch adds that coordinate times its expected arrivals to its log-likelihood. So the
        derivative in it is the integral of the rate over the whole record, averaged over the paths
        of the level given the record. That is reported as the number of jobs. The coordinate
        "rate_cv" moves sigma, the standard deviation of the level's logarithm, from which the cv
        follows.
        """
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

    def decode(self, u: Array) -> Rate | Numeric:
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
        # `busy` also gives other values of the periods, such as their tails. Those are averaged
        # over the level at the start of a busy period. A level's weight is its probability, times
        # its rate, times the chance exp(-load) of an empty queue.
        starting = jax.nn.softmax(jnp.log(_SHARES * levels) - self.load * levels)
        return self.over_paths(u, terms), jnp.tensordot(starting, values, 1)

    def over_paths(self, u: Array, terms: Array) -> Array:
        """The log-likelihood, summed over the paths of the level by the forward algorithm.

        `terms` holds the log-likelihood of each busy period, with a row for each value of the
        level.
        """
        sigma, memory = self.level(u)
        rates = self.in_bins(u)
        ends, row, seen, elapsed = self.stretches
        levels = levels_of(sigma)
        # Integrate the rate over each stretch, to get its expected arrivals at each level.
        turns, place = jnp.divmod(ends * (len(rates) / self.period), len(rates))
        bins = place.astype(int).clip(0, len(rates) - 1)
        running = jnp.append(0, jnp.cumsum(rates))
        passed = turns * running[-1] + running[bins] + (place - bins) * rates[bins]
        expected = jnp.diff(passed) * (self.period / len(rates)) * levels
        # The log-likelihood of each stretch at each level. A busy period has its own term and that
        # of its first arrival. An idle period has the log-probability of no arrival.
        start = jnp.where(seen[:, None], self.base.log_start(rates[bins[:, :1]] * levels), 0)
        logs = jnp.where(row[:, None] >= 0, terms.T[row] + start, -expected) + u[-1] * expected
        top = lax.stop_gradient(logs.max(-1, keepdims=True))

        def transitions(time: Array) -> Array:
            # The level's transition matrix over each time. The 1e-14 keeps every move possible.
            redrawn = -jnp.expm1(-time / memory)[:, None, None] + 1e-14
            return (1 - redrawn) * np.eye(len(_SHARES)) + redrawn * _SHARES

        # In an idle period the level may change while no job arrives, which gives a matrix
        # exponential. Strang splitting approximates one short step of it, and squaring gives the
        # whole. For a busy period `waited` is 0, so the matrix stays diagonal.
        half = jnp.exp((logs - top) / 2 ** (_SQUARINGS + 1))
        waited = jnp.where(row < 0, ends[:, 1] - ends[:, 0], 0)
        through = half[:, :, None] * transitions(waited / 2**_SQUARINGS) * half[:, None]
        through, _ = lax.scan(lambda x, _: (x @ x, None), through, length=_SQUARINGS)

        def forward(chances: Array, step: Array) -> tuple[Array, Array]:
            joint = chances @ step
            return joint / joint.sum(), joint.sum()

        _, evidence = lax.scan(forward, jnp.asarray(_SHARES), transitions(elapsed) @ through)
        return jnp.log(evidence).sum() + top.sum()
