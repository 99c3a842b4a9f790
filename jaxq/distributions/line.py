"""Extends a distribution's values from finite times t >= 0 to every t.

It adds the values at negative times, at infinity and at NaN. It also supplies the derivatives from
the right at t = 0, which a distribution's own formulas often lose.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxq.core import Numeric
from jaxq.distributions.abstract import (
    AbstractDistribution,
    Values,
    early_logpdf,
    evaluate,
    mass_at_infinity,
)
from jaxq.engine import loops
from jaxq.numerics.derivatives import clip_value, value_and_derivative


def on_whole_line(dist: AbstractDistribution, t: Array) -> Values:
    """The `Values` of a distribution at any times, including negative and infinite ones."""
    return extended(dist, t, evaluate(dist, within_line(t)))


def within_line(t: Array) -> Array:
    """t, with 0 in place of each time that is not finite and positive."""
    return jnp.where((t > 0) & (t < jnp.inf), t, 0)


def extended(dist: AbstractDistribution, t: Array, at: Values) -> Values:
    """The `Values` at any times t, given `at`, the values at `within_line(t)`."""
    at = _with_derivatives_at_zero(dist, t, at)
    endless = mass_at_infinity(dist)
    cdf, sf = (clip_value(x, 0, 1) for x in (at.cdf, at.sf))
    # The cdf, sf, stop-loss, pdf and logpdf at a time below 0, and then at infinity.
    before: tuple[Numeric, ...] = 0, 1, at.stop_loss - t, 0, -np.inf
    beyond: tuple[Numeric, ...] = 1 - endless, endless, 0, 0, -np.inf
    where = [t < 0, t == jnp.inf, jnp.isnan(t)]
    rows = zip(at._replace(cdf=cdf, sf=sf), before, beyond)
    values = (jnp.select(where, [*limits, jnp.nan], x).astype(x.dtype) for x, *limits in rows)
    return Values(*values)


@jax.custom_jvp
def _with_derivatives_at_zero(dist: AbstractDistribution, t: Array, at: Values) -> Values:
    """`at` unchanged, but with the derivatives in t from the right added where t = 0.

    `within_line` has cut those derivatives off. A hook could not give them, as a formula in log t
    or t^shape has no usable derivative at 0.
    """
    return at


@functools.partial(_with_derivatives_at_zero.defjvp, symbolic_zeros=True)
def _(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    dist, t, at = primals
    _, move, given = tangents
    at = _with_derivatives_at_zero(dist, t, at)
    moves = [jnp.zeros_like(x) if isinstance(dx, SymbolicZero) else dx for x, dx in zip(at, given)]
    if isinstance(move, SymbolicZero):
        return at, Values(*moves)
    rise = _density_derivative(lax.stop_gradient(dist), t.dtype)
    relative = jnp.where(at.pdf == jnp.inf, -jnp.inf, jnp.where(rise == 0, 0, rise / at.pdf))
    # These are the derivatives in t of the cdf, sf, stop-loss, pdf and logpdf.
    at_zero = at.pdf, -at.pdf, -at.sf, rise, relative
    # A derivative at 0 may be infinite. Where t does not move, leave it out, or 0·inf would spoil
    # the derivative in a parameter. Reverse mode cannot test the tangent, as it must be linear in
    # it.
    moved = (t == 0) & (loops.reversing.value or move != 0)
    return at, Values(*(dx + move * jnp.where(moved, x, 0) for dx, x in zip(moves, at_zero)))


def _density_derivative(dist: AbstractDistribution, dtype: np.dtype) -> Array:
    """The derivative of the density from the right at t = 0.

    It is judged from the derivatives at two tiny times. If they agree, that is the limit. If not,
    the limit is infinite when they grow towards t = 0, and 0 when they shrink.
    """
    eps = float(jnp.finfo(dtype).eps)
    t = jnp.asarray([eps**3, eps**2], dtype) * dist._mean()
    logs, derivatives = value_and_derivative(lambda t: early_logpdf(dist, t), t)
    near, far = jnp.where(logs == -jnp.inf, 0, derivatives * jnp.exp(logs))
    unsettled = jnp.where(jnp.abs(near) > jnp.abs(far), near * jnp.inf, 0 * near)
    return jnp.where(jnp.abs(near - far) <= eps**0.5 * jnp.abs(far), far, unsettled)
