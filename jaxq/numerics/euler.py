"""Euler's inversion of a Laplace transform, with a fixed number of terms and so with no loop.

Take the time t as the unit. The trapezoidal rule on the line Re s = A turns the inversion into an
alternating series in the transform F:

    f(1) + Σ_{j>=1} exp(-2jA)·f(2j + 1) = exp(A)·(F(A)/2 + Σ_{k>=1} (-1)ᵏ·Re F(A + iπk)).

The sum on the left is the aliasing error, which a large damping A makes small. The factor exp(A) on
the right magnifies rounding. The series converges slowly, so its last partial sums are averaged
with binomial weights, which is Euler's summation.

Source: Abate and Whitt, "Numerical inversion of Laplace transforms of probability distributions".
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric

DAMPING = 11.5
"""A, for float64. Aliasing is exp(-23) = 1e-10, and rounding of 1e-16 grows to about 1e-11."""
TERMS = 40
"""The terms for a smooth tail of M/G/∞. Fewer would send more elements on to a dearer solver."""
SUM_TERMS = 64
"""The terms for a sum of service times, whose tail ripples for longer."""
KINKED_TERMS = 128
"""The terms for a function with kinks, whose transform falls only as a power."""
AVERAGED = 16
"""The order of Euler's binomial average, which spans this many terms at the end of the series."""
ARGUMENTS = DAMPING + 1j * np.pi * np.arange(KINKED_TERMS)
"""Where the transform is needed, if the time t is the unit."""
ALIASING = math.exp(-2 * DAMPING)
REACH = 2.0
"""A service may be cut off at this multiple of t. That changes nothing up to t, and the kink that
it makes lies half a period of the series from t, where Euler's average removes it best."""

_KINKED_WIDTH = 12
"""The Gaussian window for kinks is exp(-(12·x)²) for x in [-1/2, 1/2], and so 2e-16 at its ends."""


class Sum(NamedTuple):
    """A computed value, and an estimate of its absolute error."""

    value: Array
    error: Array


def invert(
    transform: Array,
    noise: Array,
    kinked: bool = False,
    damping: float = DAMPING,
    averaged: int = AVERAGED,
) -> Sum:
    """f(1), from its transform at damping + iπk for k = 0, 1, ..., each right to within `noise`.

    The error is that of truncation and of rounding; the caller adds aliasing. One more term would
    change the result by the window's average of the real parts of the terms. That may vanish by
    chance, so the truncation error is the modulus of the average of the complex terms.

    With `kinked`, a wide Gaussian takes the place of Euler's binomial weights. It damps the waves
    from kinks that are a quarter of t away. A kink next to t stops the terms from alternating, and
    they then fall as 1/k², so the estimate counts a quarter as many again as the series has.
    """
    index = np.arange(len(transform))
    if kinked:
        window = np.exp(-((_KINKED_WIDTH * (index / len(index) - 0.5)) ** 2))
    else:
        window = np.array([float(math.comb(averaged, j)) for j in index[::-1]])
    window /= window.sum()
    signs = math.exp(damping) * (-1.0) ** index
    # A term counts with the total weight of the partial sums that include it.
    kept = (signs * np.cumsum(window[::-1])[::-1] / np.where(index, 1, 2)).astype(noise.dtype)
    at_cut_off = (signs * window).astype(noise.dtype)
    change = (part @ at_cut_off for part in (transform.real, transform.imag))
    truncation = jnp.hypot(*change) * (len(transform) / 4 if kinked else 1)
    rounding = jnp.sqrt(noise**2 @ kept**2)
    return Sum((transform.real * kept).sum(), lax.stop_gradient(truncation + rounding))


def hidden_ripple(
    spacing: Array, square_cv: Array, terms: int = TERMS, averaged: int = AVERAGED
) -> Array:
    """The relative size of the waves that regular renewals leave, if the series cannot show them.

    `spacing` is the mean time between renewals in units of t, and `square_cv` the squared cv of
    that time. The waves have the period `spacing`, so they lie at term 2/spacing of the series.
    Each of the 1/spacing renewals up to t damps them by about (1 + 4π²·cv²)^(-1/2).
    """
    is_past = 2 / spacing > terms - averaged / 2
    return jnp.where(is_past, jnp.exp(-0.5 / spacing * jnp.log(1 + 4 * np.pi**2 * square_cv)), 0)


def complements(u: Array, masses: Array) -> tuple[Array, Array]:
    """The real and the imaginary part of masses·(1 - exp(-z·u)), with a row for each argument z.

    The rows are those of the first `SUM_TERMS` of `ARGUMENTS`. Sines and cosines are slow, so only
    one turn exp(-iπu) is computed. Its powers 0 to 7, and those of its 8th power, give all 64.
    """

    def joined(a: tuple, b: tuple, mass: Numeric) -> tuple:
        """From mass·(1 - x) and 1 - y to mass·(1 - xy), which keeps the digits of a tiny u."""
        return a[0] + (mass - a[0]) * b[0] + a[1] * b[1], a[1] + (mass - a[0]) * b[1] - a[1] * b[0]

    def multiples(first: Array, step: tuple, mass: Numeric) -> tuple:
        """The result of joining 8 steps to `first`, and the results of joining 0 to 7."""
        return lax.scan(lambda x, _: (joined(x, step, mass), x), (first, 0 * u), length=8)

    stride, fine = multiples(0 * u, (2 * jnp.sin(np.pi / 2 * u) ** 2, jnp.sin(np.pi * u)), 1)
    _, coarse = multiples(-masses * jnp.expm1(-DAMPING * u), stride, masses)
    real, imaginary = joined(tuple(x[:, None] for x in coarse), fine, masses)
    return real.reshape(-1, len(u)), imaginary.reshape(-1, len(u))
