"""The time to absorption of a Markov chain."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, Requirement, parameter, ranges
from jaxq.distributions.base import Distribution, Tails
from jaxq.numerics.markov import at_least_zero, can_leave, run_chain
from jaxq.numerics.special import log_factorials, safe_log


class PhaseType(Distribution):
    """The time until a chain that starts by `initial` and moves by `generator` leaves its phases.

    What `initial` lacks of 1 is an atom at 0. What a row of `generator` lacks of 0 is the rate of
    leaving from that phase.
    """

    initial: Numeric = parameter(ranges.NONNEGATIVE, ndim=1)
    generator: Numeric = parameter(ranges.FINITE, ndim=2)

    def _complete(self) -> None:
        rows, columns = self.generator.shape[-2:]
        self._require_lengths(
            initial=self.initial.shape[-1], generator_rows=rows, generator_columns=columns
        )

    def _requirements(self) -> list[Requirement]:
        rates, total = self.generator, self.initial.sum(-1)
        rounding = 64 * jnp.finfo(rates.dtype).eps * jnp.abs(rates).max(-1)
        signs = ((rates >= 0) | np.eye(rates.shape[-1], dtype=bool)).all(-1)
        leaves = can_leave(rates > 0, -rates.sum(-1) > rounding)
        return [
            # The slack admits probabilities that were typed to four decimals.
            Requirement((total > 0) & (total <= 1 + 1e-4), "initial must have a sum in (0, 1]"),
            Requirement(signs, "generator must not be negative off its diagonal", "phase"),
            Requirement(rates.sum(-1) <= rounding, "generator rows must sum to 0 or less", "phase"),
            Requirement(leaves, "generator must give every phase a way out", "phase"),
        ]

    def _exits(self) -> Array:
        return at_least_zero(-self.generator.sum(-1))

    def _holding(self) -> Array:
        """The mean time spent in each phase, from each phase."""
        return jnp.linalg.inv(-self.generator)

    def _mean(self) -> Array:
        return self.initial @ self._holding().sum(-1)

    def _remaining(self, order: int) -> tuple[Array, Array]:
        """E(time left/mean)ᵏ/k! from each phase for k = 1..order, as rows and their log scales."""
        holding = self._holding() / self._mean()

        def step(vector: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            vector = holding @ vector
            scale = lax.stop_gradient(vector.max())
            return vector / scale, (vector / scale, jnp.log(scale))

        _, (rows, scales) = lax.scan(step, jnp.ones_like(self.initial), length=order)
        return rows, jnp.cumsum(scales)

    def _log_relative_moments(self, order: int) -> Array:
        rows, scales = self._remaining(order)
        return jnp.log(rows @ self.initial) + scales + log_factorials(order, scales)[1:]

    def _occupancy(self, t: Array) -> Array:
        """The probability of each phase at t, and last that of having left, by uniformisation."""
        phases = len(self.initial)
        rate = lax.stop_gradient(-self.generator.diagonal().min())
        identity = jnp.eye(phases + 1, dtype=t.dtype)
        rates = jnp.pad(jnp.column_stack([self.generator, self._exits()]), ((0, 1), (0, 0)))
        jump = identity + rates / rate
        terms = phases + 20

        def flow(rows: Array, jumps: Array) -> Array:
            def horner(done: Array, total: Array) -> Array:
                return rows + jumps / (terms - done).astype(t.dtype) * (total @ jump)

            return jnp.exp(-jumps) * lax.fori_loop(0, terms, horner, rows)

        jumps = rate * t.ravel()
        whole = jnp.floor(jumps)
        start = jnp.append(self.initial, 1 - self.initial.sum())
        rows = flow(jnp.tile(start, (len(jumps), 1)), (jumps - whole)[:, None])
        return run_chain(flow(identity, jnp.ones((), t.dtype)), rows, whole).reshape(*t.shape, -1)

    def _tails(self, t: Array) -> Tails:
        at = self._occupancy(t)
        return Tails(at[..., -1], at[..., :-1].sum(-1), at[..., :-1] @ self._holding().sum(-1))

    def _logpdf(self, t: Array) -> Array:
        return safe_log(self._occupancy(t)[..., :-1] @ self._exits())

    def _lst(self, s: Array) -> Array:
        def at(s: Array) -> Array:
            shifted = s * jnp.eye(len(self.initial), dtype=s.dtype) - self.generator
            visits = jnp.linalg.solve(shifted.T, self.initial.astype(s.dtype))
            diverges = (s.imag == 0) & (s.real < 0) & ~(visits.real >= 0).all()
            return jnp.where(diverges, jnp.inf, visits @ self._exits() + 1 - self.initial.sum())

        return jax.vmap(at)(s)

    def _atoms(self) -> tuple[Array, Array]:
        return jnp.zeros(1, self.initial.dtype), (1 - self.initial.sum())[None]

    def _breakpoints(self) -> Array:
        return self.initial[:0]

    def _landmarks(self) -> Array:
        fastest = jnp.asarray([0.9, 4.7, 23], self.initial.dtype) / -self.generator.diagonal().min()
        return jnp.concatenate([super()._landmarks(), fastest])
