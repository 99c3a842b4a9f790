"""Quantiles and draws, and their implicit derivatives."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.numerics.roots import first_crossing
from jaxq.numerics.special import safe_log

if TYPE_CHECKING:
    from jaxq.distributions.base import Distribution


def quantile(law: "Distribution", p: Array) -> Array:
    inside = (p > 0) & (p < 1)
    lower = jnp.where(inside, p, 0.5)
    low, high = law._support()
    ends = jnp.where(p == 0, low, jnp.where(p == 1, high, jnp.nan))
    return jnp.where(inside, law._quantile(lower, 1 - lower), ends).astype(p.dtype)


def search(law: "Distribution", lower: Array, upper: Array) -> Array:
    """Solve for the quantile on the logarithm of the smaller tail."""
    fixed, below, above = lax.stop_gradient((law, lower, upper))
    # A level that is a sum of atoms, up to rounding, belongs to the last of them.
    slack = 4 * jnp.finfo(lower.dtype).eps

    def shortfall(t: Array) -> tuple[Array, Array]:
        at = fixed._values(t)
        left = below <= 0.5
        tail = jnp.where(left, at["cdf"], at["sf"])
        gap = jnp.where(left, 1, -1) * (safe_log(tail) - jnp.log(jnp.where(left, below, above)))
        return jnp.where(jnp.isnan(tail), jnp.nan, gap + slack), t * at["pdf"] / tail

    start = jnp.nan_to_num(fixed._typical_time()) * jnp.maximum(-jnp.log(above), 0.1)
    return _at_level(law, lower, first_crossing(shortfall, start))


@jax.custom_jvp
def _at_level(law: "Distribution", level: Array, t: Array) -> Array:
    """t, as the time at which the law reaches `level`."""
    return jnp.where(*law._nearest_atom(t), t)


@_at_level.defjvp
def _level_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    law, level, _ = primals
    law_move, level_move, _ = tangents
    t = _at_level(*primals)
    finite = jnp.where(jnp.isfinite(t), t, 0)
    at, moves = jax.jvp(lambda law: law._values(finite), (law,), (law_move,))
    rise = jnp.where(at["cdf"] < 0.5, moves["cdf"], -moves["sf"])
    (on_atom, _), (_, atom_move) = jax.jvp(lambda law: law._nearest_atom(t), (law,), (law_move,))
    smooth = jnp.where((t > 0) & (t < jnp.inf), (level_move - rise) / at["pdf"], 0)
    return t, jnp.where(on_atom, atom_move, smooth)


def nearest(places: Array, t: Array) -> tuple[Array, Array]:
    """Whether each t is one of `places`, up to the search's tolerance, and that place."""
    if not places.size:
        return jnp.zeros(t.shape, bool), t
    tolerance = max(4e-12, 32 * float(jnp.finfo(t.dtype).eps))
    places = jnp.sort(places)
    place = places[jnp.maximum(jnp.searchsorted(places, t * (1 + tolerance), side="right") - 1, 0)]
    return jnp.abs(place - t) <= tolerance * place, place


def open_uniform(key: Array, count: int, dtype: np.dtype) -> Array:
    return jax.random.uniform(key, (count,), dtype, float(jnp.finfo(dtype).eps) / 2)


def sample(law: "Distribution", high: Array, low: Array) -> Array:
    """One draw for each pair of uniform numbers, of which the first pair seeds them all."""
    key = jax.random.key(0)
    for seed in (high, low):
        key = jax.random.fold_in(key, (lax.stop_gradient(seed[0]) * 2.0**31).astype(jnp.uint32))
    draws = lax.stop_gradient(law)._draw(key, len(high)).astype(high.dtype)
    return _at_level(law, jnp.zeros_like(draws), draws)
