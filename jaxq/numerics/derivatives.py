"""Small helpers that take a derivative, or that control the derivative of a plain operation."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric


def value_and_derivative(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The value and the derivative of an elementwise function, at each element of x."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def log_of_tiny(x: Array) -> Array:
    """log x, or -inf if x <= 0, for an x that may be so small that x² underflows.

    The second derivative of `jnp.log` divides by x², and fails there. This computes log c +
    log(x/c), where c is the value of x held constant, so only a number near 1 is differentiated.
    """
    size = lax.stop_gradient(x).clip(0)
    return jnp.log(size) + jnp.log(jnp.where(x > 0, x / jnp.where(x > 0, size, 1), 1))


def clip_value(x: Array, low: Numeric, high: Numeric) -> Array:
    """x clipped to [low, high], with the derivative of the unclipped x.

    Use it for a bound that only a numerical error can cross, where a derivative of 0 would be
    wrong.
    """
    return x + lax.stop_gradient(jnp.clip(x, low, high) - x)


@jax.custom_jvp
def within_period(t: Array, period: Array) -> Array:
    """`t % period`, with a derivative that is right next to a multiple of the period too.

    JAX takes the number of whole periods for its derivative from the rounded quotient. For 1 % 0.1
    that is 10, though the remainder is just under 0.1, and so comes from taking away 9.
    """
    return t % period


@within_period.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    t, period = primals
    of_time, of_period = tangents
    within = within_period(t, period)
    whole_periods = jnp.round(lax.stop_gradient((t - within) / period))
    return within, of_time - whole_periods * of_period


@jax.custom_jvp
def is_differentiated(x: Array) -> Array:
    """Zeros like x, or ones if x depends on something that a derivative is being taken in."""
    return jnp.zeros_like(x)


@functools.partial(is_differentiated.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # JAX calls this rule only if x has a tangent.
    (x,) = primals
    return jnp.ones_like(x), jnp.zeros_like(x)
