"""The tail sum of Platzman, Ammons and Bartholdi, which comes with a guarantee.

Cost: about range·log(2/precision)/(π·accuracy) values of the transform, shared by all times.

Where it fails: a heavy tail makes the range too long, and the sum is refused.

The error estimate is the guarantee: `precision`, and the density times `accuracy`.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric, Range, own_rules, ranges
from jaxq.distributions import Distribution, statistics
from jaxq.engine import over_batch
from jaxq.numerics.derivatives import value_and_derivative
from jaxq.numerics.special import safe_log
from jaxq.solvers.inversion.classical import Transform
from jaxq.solvers.problem import Problem
from jaxq.solvers.solver import Answer, Method, Request, Solver

MAX_TERMS = 5_000_000
"""A longer sum is refused. The limit is a judgement of how long a caller would wait."""
_BLOCK = 256
"""How many terms are evaluated at once. More would take more memory for each time."""
_RANGE_MARGIN = 1e3
"""The mass above a distribution's upper limit is at most the precision over this."""


@dataclasses.dataclass(frozen=True)
class Platzman:
    """A tail τ with P(X >= t + accuracy) - precision <= τ <= P(X > t - accuracy) + precision.

    It is the tail smoothed by a narrow normal distribution, so at an atom it gives about half the
    jump.

    Source: Platzman, Ammons and Bartholdi, "A simple and efficient algorithm to compute tail
    probabilities from transforms".

    Args:
        accuracy: the allowed error in time.
        precision: the allowed error in probability.

    Examples:
        >>> method = jq.Platzman(accuracy=0.01, precision=1e-3)
        >>> print(f"{method.sf(lambda s: 1 / (s + 1), 1.0, lower=0, upper=30):.2f}")
        0.37
    """

    accuracy: float
    precision: float

    def __post_init__(self) -> None:
        half = Range("in (0, 0.5)", lambda x: (x > 0) & (x < 0.5))
        for name, allowed in (("accuracy", ranges.POSITIVE), ("precision", half)):
            value = ranges.one_number("Platzman", name, getattr(self, name), allowed)
            object.__setattr__(self, name, value)

    @own_rules()
    def terms(self, lower: Numeric, upper: Numeric) -> Array:
        """How many terms the sum has for these limits."""
        period = jnp.asarray(upper) - jnp.asarray(lower) + 2 * self.accuracy
        return jnp.ceil(math.log(2 / self.precision) * period / (math.pi * self.accuracy))

    def sf(self, lst: Transform, t: Numeric, *, lower: Numeric, upper: Numeric) -> Array:
        """The tail at t of the distribution with transform `lst(s)` = E exp(-sX), a JAX function.

        The limits must be known numbers that leave far less than `precision` of the distribution
        outside.
        """
        ranges.require_float64("The Platzman sum")
        if ranges.is_traced((lower, upper)):
            raise ValueError("Platzman: lower and upper must be known before tracing")
        with jax.ensure_compile_time_eval():
            lower = ranges.checked("Platzman", "lower", lower, ranges.FINITE)
            upper = ranges.checked("Platzman", "upper", upper, ranges.FINITE)
            ranges.checked("Platzman", "upper - lower", upper - lower, ranges.POSITIVE)
            terms = self._allowed_terms(lower, upper)
        return self._sum(lst, jnp.asarray(t, float), lower, upper, -(-terms // _BLOCK))

    def _allowed_terms(self, lower: Array, upper: Array) -> int:
        """The most terms that any of these known limits needs. Raises if that is too many."""
        terms = float(self.terms(lower, upper).max(initial=0))
        if not terms <= MAX_TERMS:
            raise ValueError(
                f"Platzman: this needs {terms:,.0f} terms, and the limit is {MAX_TERMS:,}; "
                "ask for a coarser accuracy or precision, or use the default method"
            )
        return int(terms)

    @own_rules()
    def _sum(
        self, lst: Transform, t: Array, lower: Array, upper: Array, blocks: int | None = None
    ) -> Array:
        """The tail at t, from so many `blocks` of terms.

        The indicator of (t, end) is expanded in a Fourier series over the period, and smoothed by a
        normal density of this `width`. Its mean under the distribution is the sum, in which each
        wave becomes a value of `lst`. Without `blocks` the limits may be traced, and a sum that
        needs too many terms is NaN.
        """
        terms = self.terms(lower, upper)
        allowed = terms <= MAX_TERMS
        period = upper - lower + 2 * self.accuracy
        step = 2 * jnp.pi / period
        width = self.accuracy / math.sqrt(2 * math.log(2 / self.precision))
        at = jnp.clip(t, lower - self.accuracy, upper + self.accuracy)
        end = upper + self.accuracy

        def term(n: Array) -> Array:
            frequency = step * n
            turn = jnp.exp(1j * frequency * end) - jnp.exp(1j * frequency * at)
            weight = jnp.exp(-((width * frequency) ** 2) / 2) / (jnp.pi * n)
            return jnp.where(n <= terms, weight * (turn * lst(1j * frequency)).imag, 0)

        @jax.checkpoint
        def block_sum(block: Array) -> Array:
            return jax.vmap(term)(block * _BLOCK + jnp.arange(1.0, _BLOCK + 1)).sum(0)

        needed = jnp.ceil(jnp.where(allowed, terms, 0).max() / _BLOCK).astype(int)
        start = jnp.zeros(jax.eval_shape(term, 1.0).shape) + (end - at) / period
        count = needed if blocks is None else blocks
        tail = lax.fori_loop(0, count, lambda block, total: total + block_sum(block), start)
        tail = jnp.where(t < lower, 1, jnp.where(t > upper, 0, jnp.clip(tail, 0, 1)))
        return jnp.where(allowed, tail, jnp.nan)


@dataclasses.dataclass(frozen=True)
class PlatzmanSum(Solver):
    """`Platzman` on a distribution's own transform, between limits from its moments."""

    name = Method.PLATZMAN

    method: Platzman

    def narrowed(self, request: Request) -> Solver:
        owner = type(request.dist).__name__
        if request.function == "stop_loss":
            raise ValueError(f"{owner}: Platzman(...) gives no stop_loss; use Auto() for that")
        _check_terms(request.dist, self.method)
        return self

    def solve(self, problem: Problem, t: Array) -> Answer:
        dist = problem.dist
        method = self.method
        limits = lax.stop_gradient(_limits(dist, method))

        def tail(t: Array) -> Array:
            return method._sum(lambda s: dist._lst(s.ravel()).reshape(s.shape), t, *limits)

        sf, change = value_and_derivative(tail, t)
        error = method.precision + jnp.abs(change) * method.accuracy
        return Answer.of(self.name, 1 - sf, sf, safe_log(-change), jnp.nan * sf, error)


def _limits(dist: Distribution, method: Platzman) -> tuple[Array, Array]:
    """The limits of the sum: the start of the support, and a bound by Chebyshev's inequality."""
    upper = dist._mean() * (1 + statistics.cv(dist) * (_RANGE_MARGIN / method.precision) ** 0.5)
    return jnp.asarray(dist._support()[0], float), upper


def _check_terms(dist: Distribution, method: Platzman) -> None:
    """Raise if a batch with known parameters would need more than `MAX_TERMS` terms."""
    limits = over_batch(_limits, lax.stop_gradient(dist), method, wide=True)
    if not ranges.is_traced(limits):
        method._allowed_terms(*limits)
