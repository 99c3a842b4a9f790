"""Plain operations, in the forms that XLA runs fastest on a CPU."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.engine import on_cpu
from jaxq.numerics.special import polynomial


@jax.custom_jvp
def vector_log(x: Array) -> Array:
    """log x, in a form that XLA vectorises. On a CPU, its own float64 `log` is not."""
    if x.dtype != np.float64 or not on_cpu():
        return jnp.log(x)
    # Write x = 2^exponent·near_one, with near_one in [√½, √2), by editing the exponent field that
    # lies above the 52 bits of the mantissa.
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    near_one = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    # log(near_one) = 2·artanh(ratio). As |ratio| < 0.172, eleven terms of the series reach
    # rounding.
    ratio = (near_one - 1) / (near_one + 1)
    series = polynomial([2 / k for k in range(1, 23, 2)], ratio**2)
    found = exponent.astype(jnp.int32) * math.log(2) + ratio * series
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), found, edge)


vector_log.defjvps(lambda tangent, _, x: tangent / x)


def cos_and_sin(turns: Array) -> tuple[Array, Array]:
    """The cosine and the sine of 2π·turns, for `turns` in [0, 1]. XLA's own are not vectorised."""
    # Sum Taylor series at half of (angle - π), which is within π/2 of 0. Then double the angle, and
    # change the signs to add π back.
    half = np.pi * (turns - 0.5)
    terms = [(-1) ** (k // 2) / math.factorial(k) for k in range(22)]
    cosine = polynomial(terms[::2], half**2)
    sine = half * polynomial(terms[1::2], half**2)
    return 2 * sine**2 - 1, -2 * sine * cosine


def remainder(t: Array, period: Array) -> Array:
    """`t % period`, with an error as large as the rounding of t. XLA's own is not vectorised."""
    rest = t - period * jnp.floor(t * (1 / period))
    return jnp.where(rest < 0, rest + period, jnp.where(rest >= period, rest - period, rest))


def row_sums(x: Array) -> Array:
    """The sums over the last axis, as a matrix product.

    XLA would fuse a plain `sum` and the operations around it into one slow loop.
    """
    return x @ np.ones(x.shape[-1])
