"""Euler inversion with no loop, at the fixed arguments s = ARGUMENTS/t."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric

DAMPING = 11.5
"""Aliasing is exp(-2·DAMPING), and rounding grows by exp(DAMPING)."""
TERMS = 40
SUM_TERMS = 64
KINKED_TERMS = 128
"""For a smooth tail of M/G/∞; a sum of service times, which ripples for longer; and kinks."""
ARGUMENTS = DAMPING + 1j * np.pi * np.arange(KINKED_TERMS)
ALIASING = math.exp(-2 * DAMPING)
REACH = 2.0
"""What a function does past REACH·t is damped, and lies where Euler's averaging removes it best."""

_AVERAGED = 16
_KINKED_WIDTH = 12


class Sum(NamedTuple):
    value: Array
    error: Array


def invert(transform: Array, noise: Array, kinked: bool = False) -> Sum:
    """f(t), from f's transform over t at the arguments, whose terms are off by up to `noise`.

    The truncation error is the size of what the series holds at its cut-off, whatever its phase.
    With kinks, a wide Gaussian takes the place of Euler's binomial weights, and damps the waves
    from those that are a quarter of t away. One next to t stops the terms from alternating, so that
    many more of them would count.
    """
    index = np.arange(len(transform))
    if kinked:
        window = np.exp(-((_KINKED_WIDTH * (index / len(index) - 0.5)) ** 2))
    else:
        window = np.array([float(math.comb(_AVERAGED, j)) for j in index[::-1]])
    window /= window.sum()
    signs = math.exp(DAMPING) * (-1.0) ** index
    kept = signs * np.cumsum(window[::-1])[::-1] / np.where(index, 1, 2)
    at_cut_off = ((part * signs * window).sum() for part in (transform.real, transform.imag))
    truncation = jnp.hypot(*at_cut_off) * (len(transform) / 4 if kinked else 1)
    rounding = jnp.sqrt(((noise * kept) ** 2).sum())
    return Sum((transform.real * kept).sum(), lax.stop_gradient(truncation + rounding))


def hidden_ripple(spacing: Array, square_cv: Array, terms: int = TERMS) -> Array:
    """The relative size of the waves that regular renewals leave past the terms of the series.

    `spacing` is the mean time between renewals, in units of t.
    """
    is_past = 2 / spacing > terms - _AVERAGED / 2
    return jnp.where(is_past, (1 + 4 * np.pi**2 * square_cv) ** (-0.5 / spacing), 0)


def complements(u: Array, masses: Array) -> tuple[Array, Array]:
    """masses·(1 - exp(-z·u)), with a row for each of SUM_TERMS arguments z: real and imaginary."""

    def joined(a: tuple, b: tuple, mass: Numeric) -> tuple:
        """From mass·(1 - x) and 1 - y to mass·(1 - xy), which keeps the digits of a tiny u."""
        return a[0] + (mass - a[0]) * b[0] + a[1] * b[1], a[1] + (mass - a[0]) * b[1] - a[1] * b[0]

    def multiples(first: Array, step: tuple, mass: Numeric) -> tuple:
        return lax.scan(lambda x, _: (joined(x, step, mass), x), (first, 0 * u), length=8)

    stride, fine = multiples(0 * u, (2 * jnp.sin(np.pi / 2 * u) ** 2, jnp.sin(np.pi * u)), 1)
    _, coarse = multiples(-masses * jnp.expm1(-DAMPING * u), stride, masses)
    real, imaginary = joined(tuple(x[:, None] for x in coarse), fine, masses)
    return real.reshape(-1, len(u)), imaginary.reshape(-1, len(u))
