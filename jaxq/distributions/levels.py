"""Quantiles and draws, and their implicit derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions.law import Law
from jaxq.numerics.roots import first_crossing
from jaxq.numerics.special import safe_log


def search(law: Law, lower: Array, upper: Array, typical: Array) -> Array:
    """Solve for the quantile on the logarithm of the smaller tail, from a `typical` time."""
    fixed, below, above = lax.stop_gradient((law, lower, upper))
    # A level that is a sum of atoms, up to rounding, belongs to the last of them.
    slack = 4 * jnp.finfo(lower.dtype).eps

    def shortfall(t: Array) -> tuple[Array, Array]:
        at = fixed._values(t)
        left = below <= 0.5
        tail = jnp.where(left, at["cdf"], at["sf"])
        gap = jnp.where(left, 1, -1) * (safe_log(tail) - jnp.log(jnp.where(left, below, above)))
        return jnp.where(jnp.isnan(tail), jnp.nan, gap + slack), t * at["pdf"] / tail

    start = jnp.nan_to_num(typical) * jnp.maximum(-jnp.log(above), 0.1)
    return at_level(law, lower, first_crossing(shortfall, start))


@jax.custom_jvp
def at_level(law: Law, level: Array, t: Array) -> Array:
    """t, as the time at which the law reaches `level`."""
    return jnp.where(*law._nearest_atom(t), t)


@at_level.defjvp
def _level_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    law, level, _ = primals
    law_move, level_move, _ = tangents
    t = at_level(*primals)
    finite = jnp.where(jnp.isfinite(t), t, 0)
    at, moves = jax.jvp(lambda law: law._values(finite), (law,), (law_move,))
    rise = jnp.where(at["cdf"] < 0.5, moves["cdf"], -moves["sf"])
    (on_atom, _), (_, atom_move) = jax.jvp(lambda law: law._nearest_atom(t), (law,), (law_move,))
    smooth = jnp.where((t > 0) & (t < jnp.inf), (level_move - rise) / at["pdf"], 0)
    return t, jnp.where(on_atom, atom_move, smooth)


def open_uniform(key: Array, count: int, dtype: np.dtype) -> Array:
    return jax.random.uniform(key, (count,), dtype, float(jnp.finfo(dtype).eps) / 2)


def key_from(high: Array, low: Array) -> Array:
    """One draw is made for each pair of uniform numbers, of which the first pair seeds them all."""
    key = jax.random.key(0)
    for seed in (high, low):
        key = jax.random.fold_in(key, (lax.stop_gradient(seed[0]) * 2.0**31).astype(jnp.uint32))
    return key
