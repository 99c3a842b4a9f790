"""The time to absorption of a Markov chain."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, Requirement, parameter, ranges
from jaxq.distributions.base import FromTails, Tails
from jaxq.numerics.markov import Occupancy, at_least_zero, can_leave, run_chain
from jaxq.numerics.special import log_factorials, log_poisson, log_sum_exp, safe_log

_EXTRA_TERMS = 20
"""The terms of the Poisson series in `_occupancy`, beyond the one for each phase that it takes to
reach them all. The series has a mean of at most 1, and 1/20! is below rounding."""


class PhaseType(FromTails):
    """The time until a continuous-time Markov chain leaves its set of phases.

    If `initial` sums to less than 1, the rest is the probability of a time of 0. The rate of
    leaving from a phase is minus the sum of its row of `generator`.

    P(X > t) = initial·exp(generator·t)·1.

    Source: Neuts, "Matrix-geometric solutions in stochastic models".

    Args:
        initial: the probability of starting in each phase, on the last axis.
        generator: the rates between the phases, on the last two axes.

    Examples:
        >>> time = jq.PhaseType(initial=[1, 0], generator=[[-2, 2], [0, -2]])
        >>> print(f"{time.mean:.4f}")
        1.0000
    """

    initial: Numeric = parameter(ranges.NONNEGATIVE, ndim=1)
    generator: Numeric = parameter(ranges.FINITE, ndim=2)

    def _complete(self) -> None:
        rows, columns = self.generator.shape[-2:]
        phases = self.initial.shape[-1]
        self._require_lengths(initial=phases, generator_rows=rows, generator_columns=columns)

    def _requirements(self) -> list[Requirement]:
        rates = self.generator
        total = self.initial.sum(-1)
        # A row that is meant to sum to 0 may miss by some rounding errors of its largest rate.
        rounding = 64 * jnp.abs(rates).max(-1)
        signs = ((rates >= 0) | np.eye(rates.shape[-1], dtype=bool)).all(-1)
        leaves = can_leave(rates > 0, -rates.sum(-1) > rounding * jnp.finfo(rates.dtype).eps)
        rounding *= ranges.rounding(rates).min(-1)
        return [
            # The slack admits probabilities that were typed to four decimals.
            Requirement((total > 0) & (total <= 1 + 1e-4), "initial must have a sum in (0, 1]"),
            Requirement(signs, "generator must not be negative off its diagonal", "phase"),
            Requirement(rates.sum(-1) <= rounding, "generator rows must sum to 0 or less", "phase"),
            Requirement(leaves, "generator must give every phase a way out", "phase"),
        ]

    def _holding(self) -> Array:
        """The mean total time in phase j, for a chain that starts in phase i, as a matrix."""
        return jnp.linalg.inv(-self.generator)

    def _mean(self) -> Array:
        return entries(self) @ self._holding().sum(-1)

    def _log_relative_moments(self, order: int) -> Array:
        rows, scales = remaining_moments(self, order)
        return jnp.log(rows @ entries(self)) + scales + log_factorials(order, scales)[1:]

    def _jump(self) -> tuple[Array, Array]:
        """The uniformised chain: the rate of its jumps, and the stochastic matrix of one jump.

        The rate is that of the fastest phase. The matrix has one more state, the last, for having
        left.
        """
        rate = lax.stop_gradient(-self.generator.diagonal().min())
        rates = jnp.pad(jnp.column_stack([self.generator, exits(self)]), ((0, 1), (0, 0)))
        return rate, jnp.eye(len(rates), dtype=rate.dtype) + rates / rate

    def _occupancy(self, t: Array) -> Occupancy:
        """The probability of each phase at each of a vector of times, by uniformisation.

        Time is counted in mean gaps between jumps. A Poisson series covers the fraction of a gap,
        and `run_chain` covers the whole gaps by repeated squaring. Nothing is subtracted.
        """
        rate, jump = self._jump()
        terms = len(self.initial) + _EXTRA_TERMS

        def flow(rows: Array, jumps: Array) -> Array:
            """`rows` after a Poisson number of jumps, whose mean `jumps` is at most 1."""

            def horner(done: Array, total: Array) -> Array:
                return rows + jumps / (terms - done).astype(t.dtype) * (total @ jump)

            return jnp.exp(-jumps) * lax.fori_loop(0, terms, horner, rows)

        whole = jnp.floor(rate * t)
        start = jnp.append(entries(self), 1 - entries(self).sum())
        rows = flow(jnp.tile(start, (len(t), 1)), (rate * t - whole)[:, None])
        one_jump = flow(jnp.eye(len(jump), dtype=t.dtype), jnp.ones((), t.dtype))
        return run_chain(one_jump, rows, whole)

    def _log_early(self, t: Array, weights: Array) -> Array:
        """log Σ weights·P(state at t), from the first terms of the Poisson series, in logarithms.

        It is for times so early that the probabilities of the later phases underflow.
        """
        rate, jump = self._jump()
        terms = jnp.arange(len(self.initial) + 4 * _EXTRA_TERMS, dtype=t.dtype)
        start = jnp.append(entries(self), 0)
        _, after = lax.scan(lambda row, _: (row @ jump, row @ weights), start, terms)
        return log_sum_exp(log_poisson(terms, rate * t[..., None]), weights=after)

    def _tails(self, t: Array) -> Tails:
        at = self._occupancy(t.ravel())
        inside = at.shares * jnp.exp(at.log_scale)[:, None]
        found = at.absorbed, inside.sum(-1), inside @ self._holding().sum(-1)
        return Tails(*(x.reshape(t.shape) for x in found))

    def _logpdf(self, t: Array) -> Array:
        at = self._occupancy(t.ravel())
        leaving = (at.shares @ exits(self)).reshape(t.shape)
        lost = leaving < jnp.finfo(t.dtype).tiny ** 0.8 * exits(self).max()
        early = self._log_early(t, jnp.append(exits(self), 0))
        return jnp.where(lost, early, safe_log(leaving) + at.log_scale.reshape(t.shape))

    def _lst(self, s: Array) -> Array:
        def at(s: Array) -> Array:
            shifted = s * jnp.eye(len(self.initial), dtype=s.dtype) - self.generator
            visits = jnp.linalg.solve(shifted.T, entries(self).astype(s.dtype))
            # At a real s, `visits` are discounted times in the phases. A negative one shows that s
            # is past the transform's pole.
            diverges = (s.imag == 0) & (s.real < 0) & ~(visits.real >= 0).all()
            return jnp.where(diverges, jnp.inf, visits @ exits(self) + 1 - entries(self).sum())

        return jax.vmap(at)(s)

    def _atoms(self) -> tuple[Array, Array]:
        return jnp.zeros(1, self.initial.dtype), at_least_zero(1 - entries(self).sum())[None]

    def _breakpoints(self) -> Array:
        return self.initial[:0]

    def _landmarks(self) -> Array:
        # The fastest phase may be far quicker than the bulk, so it gets landmarks on its own scale.
        fastest = jnp.asarray([0.9, 4.7, 23], self.initial.dtype) / -self.generator.diagonal().min()
        return jnp.concatenate([super()._landmarks(), fastest])


def entries(dist: PhaseType) -> Array:
    """The probability of starting in each phase: `initial`, scaled down if it sums to above 1."""
    return dist.initial / lax.stop_gradient(jnp.maximum(dist.initial.sum(), 1))


def exits(dist: PhaseType) -> Array:
    """The rate of leaving the chain from each phase."""
    return at_least_zero(-dist.generator.sum(-1))


def remaining_moments(dist: PhaseType, order: int) -> tuple[Array, Array]:
    """E(time left/mean)ᵏ/k! from each phase, with a row for each k = 1..order.

    So that they cannot overflow, the moments are rows·exp(scales), and both of those are returned.
    """
    holding = dist._holding() / dist._mean()

    def step(vector: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        vector = holding @ vector
        scale = lax.stop_gradient(vector.max())
        return vector / scale, (vector / scale, jnp.log(scale))

    _, (rows, scales) = lax.scan(step, jnp.ones_like(dist.initial), length=order)
    return rows, jnp.cumsum(scales)
