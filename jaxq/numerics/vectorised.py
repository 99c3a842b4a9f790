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
    """log x by the series of artanh. XLA's own, in float64 on a CPU, is not vectorised."""
    if x.dtype != np.float64 or not on_cpu():
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    near_one = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (near_one - 1) / (near_one + 1)
    series = polynomial([2 / k for k in range(1, 23, 2)], ratio**2)
    found = exponent.astype(jnp.int32) * math.log(2) + ratio * series
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), found, edge)


vector_log.defjvps(lambda tangent, _, x: tangent / x)


def cos_and_sin(turns: Array) -> tuple[Array, Array]:
    """Of 2π·turns in [0, 2π], by series for the half angle. XLA's are not vectorised."""
    half = np.pi * (turns - 0.5)
    terms = [(-1) ** (k // 2) / math.factorial(k) for k in range(22)]
    cosine = polynomial(terms[::2], half**2)
    sine = half * polynomial(terms[1::2], half**2)
    return 2 * sine**2 - 1, -2 * sine * cosine


def remainder(t: Array, period: Array) -> Array:
    """`t % period`, to the rounding of t. XLA's own is not vectorised."""
    rest = t - period * jnp.floor(t * (1 / period))
    return jnp.where(rest < 0, rest + period, jnp.where(rest >= period, rest - period, rest))


def row_sums(x: Array) -> Array:
    """Over the last axis, as a product. XLA fuses a `sum` and its neighbours into a slow loop."""
    return x @ np.ones(x.shape[-1])
