"""The classical methods that invert a Laplace transform, one time at a time and with no tilt.

Cost: some tens of values of the transform for each time.

Where they fail: near a jump or a kink, and in a tail below their absolute error of about 1e-10.

The error estimate of `Classical` is three times the difference from the same method with three
quarters of the terms and less damping, which shows truncation and aliasing. For `Euler`, the change
that the last term makes is added to that difference. The estimate also counts the rounding and, for
a sum of service times, the ripple that both series miss.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, own_rules, ranges
from jaxq.numerics.special import safe_log
from jaxq.solvers.inversion.ripple import first_unseen
from jaxq.solvers.problem import Problem
from jaxq.solvers.solver import Answer, Method, Request, Solver
from jaxq.solvers.sums.problem import SumOfServices

Transform = Callable[[Array], Array]
"""A Laplace transform, as a function of complex s."""

TALBOT_CROSSING = 0.4
"""Talbot's contour crosses the real axis at s·t = 0.4·terms, as Abate and Valkó choose it."""
_EMPTY = 1e-140
"""In De Hoog's table, a quotient counts as 0 if its divisor is below this. The square of a much
smaller divisor, which the derivative needs, would underflow."""
_COARSER_DAMPING = 0.9
"""The second inversion, whose difference is the error estimate, has this share of the damping."""
_MARGIN = 3
"""The factor on that difference, as the two errors may be of one size and partly cancel. With it,
`benchmarks/calibrate.py` finds the estimate too small for up to 1% of the tails of a kinked sum."""
_ROUNDING = 2e-16
"""The rounding error of a transform near 1. Undoing the damping raises it by exp(damping)."""
_LARGE_ARGUMENTS = 2.0**40, 2.0**80
"""The limit at t = 0 is read at the second s, or at the first if the transform overflows there."""
_CLEAR_SHARE = 1e-5
"""A difference from that limit is used only if it is above this share of it, and so has about 11
digits."""


def _sample(transform: Transform, points: np.ndarray, t: Array) -> Array:
    """transform(point/t)/t for each point, on a new first axis."""
    return jax.vmap(lambda point: transform(point / t) / t)(jnp.asarray(points, complex))


def _weighted_sum(weights: np.ndarray, values: Array) -> Array:
    """The real part of the weighted sum over the first axis of `values`."""
    return jnp.tensordot(jnp.asarray(weights, complex), values, 1).real


@dataclasses.dataclass(frozen=True)
class Euler:
    """Abate and Whitt's Fourier series on the line Re s = damping/t, with Euler summation.

    About 1e-10 on smooth functions. Steep ones need more `terms`; a jump nearby defeats it.

    Source: Abate and Whitt, "Numerical inversion of Laplace transforms of probability
    distributions".

    Args:
        terms: how many are summed as they are.
        averaged: how many more are averaged with binomial weights.
        damping: aliasing is exp(-2·damping), and rounding grows by exp(damping).

    Examples:
        >>> found = jq.invert(lambda s: 1 / (s + 1), 1.0, jq.Euler())
        >>> print(f"{found:.4f}")
        0.3679
    """

    terms: int = 32
    averaged: int = 16
    damping: float = 12.0

    def __post_init__(self) -> None:
        ranges.count("Euler", "terms", self.terms, 1, 100_000)
        ranges.count("Euler", "averaged", self.averaged, 0, 1000)
        ranges.known("Euler", "damping", self.damping, ranges.POSITIVE)

    def _invert(self, transform: Transform, t: Array) -> Array:
        return self._with_last_change(transform, t)[0]

    def _with_last_change(self, transform: Transform, t: Array) -> tuple[Array, Array]:
        """f(t), and how much the last term changed it, as a modulus so that no phase hides it."""
        # An average of the last partial sums is one sum, whose last terms are weighted down.
        count = self.averaged
        binomial = [math.comb(count, j) / 2**count for j in range(count + 1)]
        kept = np.concatenate([[0.5], np.ones(self.terms - 1), np.cumsum(binomial)[::-1]])
        k = np.arange(len(kept))
        signs = math.exp(self.damping) * (-1.0) ** k
        values = _sample(transform, self.damping + 1j * np.pi * k, t)
        last = jnp.asarray(signs[self.terms :] * binomial, complex)
        change = jnp.abs(jnp.tensordot(last, lax.stop_gradient(values[self.terms :]), 1))
        return _weighted_sum(signs * kept, values), change


@dataclasses.dataclass(frozen=True)
class Talbot:
    """Abate and Valkó's fixed Talbot contour.

    About 1e-12, if the transform is analytic off the negative real axis and can be evaluated left
    of the imaginary axis. It fails on delays and on functions that oscillate.

    Source: Abate and Valkó, "Multi-precision Laplace transform inversion".

    Args:
        terms: the points on the contour, up to 64.

    Examples:
        >>> found = jq.invert(lambda s: 1 / (s + 1), 1.0, jq.Talbot())
        >>> print(f"{found:.4f}")
        0.3679
    """

    terms: int = 24

    def __post_init__(self) -> None:
        ranges.count("Talbot", "terms", self.terms, 2, 64)

    def _invert(self, transform: Transform, t: Array) -> Array:
        # The contour is s·t = r·angle·(cot(angle) + i), and this is the trapezoidal rule on its
        # upper half. `derivatives` holds ds/d(angle) over i·r/t, halved at the angle 0.
        angle = np.pi * np.arange(1, self.terms) / self.terms
        cotangent = 1 / np.tan(angle)
        points = TALBOT_CROSSING * self.terms * np.append(1, angle * (cotangent + 1j))
        derivatives = np.append(0.5, 1 + 1j * (angle * (1 + cotangent**2) - cotangent))
        weights = TALBOT_CROSSING * derivatives * np.exp(points)
        return _weighted_sum(weights, _sample(transform, points, t))


@dataclasses.dataclass(frozen=True)
class DeHoog:
    """De Hoog, Knight and Stokes's continued fraction for 2·terms + 1 Fourier terms.

    About 1e-10 on smooth functions, and better than Euler near a jump.

    Source: De Hoog, Knight and Stokes, "An improved method for numerical inversion of Laplace
    transforms".

    Args:
        terms: half the depth of the continued fraction.
        damping: the line of inversion is Re s = damping/t.

    Examples:
        >>> found = jq.invert(lambda s: 1 / (s + 1), 1.0, jq.DeHoog())
        >>> print(f"{found:.4f}")
        0.3679
    """

    terms: int = 20
    damping: float = 7.0

    def __post_init__(self) -> None:
        ranges.count("DeHoog", "terms", self.terms, 1, 500)
        ranges.known("DeHoog", "damping", self.damping, ranges.POSITIVE)

    def _invert(self, transform: Transform, t: Array) -> Array:
        # The Fourier series of period 4t is a power series, to be summed at the point i. The
        # quotient-difference algorithm turns it into the continued fraction
        # a₀/(1 - q₁i/(1 - e₁i/(1 - q₂i/...))), which is evaluated from its far end.
        k = np.arange(2 * self.terms + 1)
        series = _sample(transform, self.damping + 0.5j * np.pi * k, t).at[0].divide(2)

        def ratio(top: Array, bottom: Array) -> Array:
            empty = jnp.abs(bottom) < _EMPTY
            return jnp.where(empty, 0, top / jnp.where(empty, 1, bottom))

        def ahead(x: Array) -> Array:
            return jnp.concatenate([x[1:], x[-1:]])

        def quotient_difference(state: tuple[Array, Array], _: None) -> tuple[tuple, Array]:
            q, e = state
            e = ahead(q) - q + ahead(e)
            return (ahead(q) * ratio(ahead(e), e), e), jnp.stack([q[0], e[0]])

        size = lax.stop_gradient(jnp.abs(series).max(0))
        scaled = series / jnp.where(size > 0, size, 1)
        start = ratio(ahead(scaled), scaled), jnp.zeros_like(series)
        _, pairs = lax.scan(quotient_difference, start, length=self.terms)
        partials = -1j * pairs.reshape(-1, *pairs.shape[2:])
        fraction, _ = lax.scan(
            lambda rest, partial: (1 + ratio(partial, rest), None),
            jnp.ones_like(series[0]),
            partials,
            reverse=True,
        )
        return math.exp(self.damping) / 2 * ratio(series[0], fraction).real


Inverter = Euler | Talbot | DeHoog


def at_positive_times(method: Inverter, transform: Transform, t: Array) -> Array:
    """`invert` for times that are known to be positive and finite, with no checks."""
    return method._invert(transform, t)


@dataclasses.dataclass(frozen=True)
class Classical(Solver):
    """`Euler` or `DeHoog` on a distribution's own transform.

    `Talbot` cannot serve, as its contour goes left of the imaginary axis, where the transform of a
    distribution may not exist.
    """

    method: Euler | DeHoog
    with_stop_loss: bool = True
    """Whether to give the stop-loss function. It needs the mean, which may be slow to compile."""

    @property
    def name(self) -> Method:
        return Method.EULER if isinstance(self.method, Euler) else Method.DE_HOOG

    def narrowed(self, request: Request) -> Solver:
        return dataclasses.replace(self, with_stop_loss=request.function == "stop_loss")

    def solve(self, problem: Problem, t: Array) -> Answer:
        method = self.method
        inside = jnp.where(t > 0, t, 1)
        lst = jax.jit(problem.dist._lst)
        terms = -(-3 * method.terms // 4)
        atom = problem.mass_at_zero()
        coarser = dataclasses.replace(
            method, terms=terms, damping=_COARSER_DAMPING * method.damping
        )

        def tail(s: Array) -> Array:
            return (1 - lst(s)) / s

        if isinstance(method, Euler):
            sf, change = method._with_last_change(tail, inside)
        else:
            sf, change = method._invert(tail, inside), jnp.zeros(())
        other = coarser._invert(tail, inside)
        pdf = method._invert(lambda s: lst(s) - atom, inside)
        logpdf = jnp.where(t > 0, safe_log(pdf), problem.early_logpdf(0 * t))
        error = _MARGIN * (jnp.abs(sf - other) + change) + _ROUNDING * math.exp(method.damping)
        if isinstance(problem, SumOfServices):
            # Both series miss the waves past their terms, so their difference does not show those.
            spacing, square_cv = problem.renewals()
            share = first_unseen(inside / spacing, square_cv, terms / 2)
            error += share * jnp.abs(pdf) * spacing / 2
        error = jnp.where(t > 0, error, 0)
        sf = jnp.where(t > 0, sf, 1 - atom)
        stop_loss = jnp.nan * sf
        if self.with_stop_loss:
            area = method._invert(lambda s: (1 - lst(s)) / s**2, inside)
            stop_loss = (problem.dist._mean() - jnp.where(t > 0, area, sf * t)).clip(0)
        return Answer.of(self.name, 1 - sf, sf, logpdf, stop_loss, error)


@own_rules()
def invert(transform: Transform, t: Numeric, method: Inverter = Euler()) -> Array:  # noqa: B008
    """The real function f(t) whose Laplace transform ∫ exp(-st) f(t) dt is `transform(s)`.

    `transform` is a JAX function. It gets complex s shaped like `t`, and may broadcast that against
    a batch of its own. The result is 0 for t < 0, the limit from the right at t = 0, and NaN at
    t = inf.

    Args:
        transform: a function of complex s.
        t: times.
        method: `Euler()`, `Talbot()` or `DeHoog()`.

    Returns:
        f(t), with the shape of `t` broadcast against the batch of the transform.

    Examples:
        >>> found = jq.invert(lambda s: 1 / (s + 1), 1.0)
        >>> print(f"{found:.4f}")
        0.3679
    """
    if not isinstance(method, Inverter):
        raise ValueError(
            f"invert: method must be Euler(), Talbot() or DeHoog(), got {method!r} "
            "(for the Platzman sum, call Platzman(...).sf)"
        )
    ranges.require_float64("Transform inversion")
    ranges.refuse_missing("invert", "t", t)
    t = jnp.asarray(t, float)
    inside = (t > 0) & (t < jnp.inf)
    value = method._invert(transform, jnp.where(inside, t, 1))
    start = _initial_value(transform, t)
    if ranges.is_traced(t):
        start += _rising(t, lax.stop_gradient(_initial_derivative(transform, t, start)))
    outside = jnp.where(t == 0, start, jnp.where(t < 0, 0, jnp.nan))
    return jnp.where(inside, value, outside)


def _initial_value(transform: Transform, t: Array) -> Array:
    """f(0), as the limit of s·transform(s). It is infinite if that still doubles at a large s.

    The times other than 0 get a harmless s, which keeps their gradients finite.
    """

    def at(s: Numeric) -> Array:
        s = jnp.where(t == 0, s, 1.0 + 0j)
        return (s * transform(s)).real

    near, far = lax.stop_gradient(jax.vmap(at)(jnp.array(_LARGE_ARGUMENTS)))
    value = at(jnp.where(jnp.isfinite(far).all(), _LARGE_ARGUMENTS[1], _LARGE_ARGUMENTS[0]))
    return jnp.where(jnp.abs(far) > 2 * jnp.abs(near), jnp.where(far > 0, jnp.inf, -jnp.inf), value)


def _initial_derivative(transform: Transform, t: Array, start: Array) -> Array:
    """f'(0), as the limit of s·(s·transform(s) - start), where `start` is f(0).

    The difference loses its digits as s grows. So this finds the largest s on a ladder at which it
    still has them, and extrapolates from s, s/2, s/4 and s/8. Richardson's weights remove the terms
    in 1/s, 1/s² and 1/s³. If the values still change by 1% from s/2 to s, they follow a power of s,
    and the limit is infinite or 0.
    """

    def excess(s: Array) -> Array:
        s = jnp.where(t == 0, s, 1.0) + 0j
        return (s * transform(s)).real - start

    ladder = 2.0 ** jnp.arange(-40, 53, 2)
    clear = jnp.abs(jax.vmap(excess)(ladder)) > _CLEAR_SHARE * jnp.abs(start)[None] + 1e-150
    top = jnp.where(clear, ladder.reshape(-1, *(1,) * start.ndim), 0).max(0)
    derivatives = jax.vmap(lambda share: share * top * excess(share * top))(2.0 ** -jnp.arange(4))
    limit = jnp.tensordot(jnp.array([64, -56, 14, -1]) / 21, derivatives, 1)
    growth = jnp.abs(derivatives[0] / derivatives[1])
    limit = jnp.where(growth > 1.01, derivatives[0] * jnp.inf, jnp.where(growth < 0.99, 0, limit))
    return jnp.where((t == 0) & (top > 0), limit, 0)


@jax.custom_jvp
def _rising(t: Array, derivative: Array) -> Array:
    """0, with this `derivative` in t. Plain derivative·t would be NaN for an infinite one."""
    return jnp.zeros_like(derivative)


_rising.defjvps(
    lambda move, _, t, derivative: (
        move.reshape((1,) * (derivative.ndim - t.ndim) + t.shape) * derivative
    ),
    None,
)
