"""A law on the whole line: its limits at both ends, and its right-hand slopes at 0."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxq.core import Numeric
from jaxq.distributions.law import Law
from jaxq.engine import loops


def on_whole_line(
    law: Law, t: Array, names: tuple[str, ...], endless: Numeric = 0.0
) -> dict[str, Array]:
    """The named values at any times. The mass `endless` lies at infinity."""
    inside = (t > 0) & (t < jnp.inf)
    values = with_slopes_at_zero(law, t, law._values(jnp.where(inside, t, 0)))
    limits = {"cdf": (0, 1 - endless), "sf": (1, endless), "logpdf": (-np.inf, -np.inf)}

    def extended(name: str) -> Array:
        below, beyond = limits.get(name, (0, 0))
        value = values[name]
        if name in ("cdf", "sf"):
            value = value - lax.stop_gradient(value - jnp.clip(value, 0, 1))
        outside = jnp.where(t < 0, value - t if name == "stop_loss" else below, beyond)
        return jnp.where(inside | (t == 0), value, jnp.where(jnp.isnan(t), jnp.nan, outside))

    return {name: extended(name) for name in names}


@jax.custom_jvp
def with_slopes_at_zero(law: Law, t: Array, values: dict[str, Array]) -> dict[str, Array]:
    """`values`, which at t = 0 have no slope in t yet. A hook's own is lost in log t or t^shape."""
    return values


@functools.partial(with_slopes_at_zero.defjvp, symbolic_zeros=True)
def _(primals: tuple, tangents: tuple) -> tuple[dict, dict]:
    (law, t, values), (_, move, moves) = primals, tangents
    values = with_slopes_at_zero(law, t, values)
    still = [name for name, x in moves.items() if isinstance(x, SymbolicZero)]
    moves = moves | {name: jnp.zeros_like(values[name]) for name in still}
    if isinstance(move, SymbolicZero):
        return values, moves
    pdf, rise = values["pdf"], _density_slope(lax.stop_gradient(law), t.dtype)
    relative = jnp.where(pdf == jnp.inf, -jnp.inf, jnp.where(rise == 0, 0, rise / pdf))
    slopes = {"cdf": pdf, "sf": -pdf, "stop_loss": -values["sf"], "pdf": rise, "logpdf": relative}
    # An infinite slope must not spoil another direction. Reverse mode cannot look at the move.
    moved = (t == 0) & (loops.reversing.value or move != 0)
    for name in slopes.keys() & moves.keys():
        moves[name] += move * jnp.where(moved, slopes[name], 0)
    return values, moves


def _density_slope(law: Any, dtype: np.dtype) -> Array:
    """The limit of the slopes at two tiny times: theirs if they agree, else 0 or infinite."""
    eps = float(jnp.finfo(dtype).eps)
    t = jnp.asarray([eps**3, eps**2], dtype) * law._mean()
    logs, slopes = jax.jvp(law._early_logpdf, (t,), (jnp.ones_like(t),))
    near, far = jnp.where(logs == -jnp.inf, 0, slopes * jnp.exp(logs))
    unsettled = jnp.where(jnp.abs(near) > jnp.abs(far), near * jnp.inf, 0 * near)
    return jnp.where(jnp.abs(near - far) <= eps**0.5 * jnp.abs(far), far, unsettled)
