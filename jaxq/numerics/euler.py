"""Euler inversion with no loop, at the fixed arguments s = ARGUMENTS/t.

With nodes that are fixed multiples of t, exp(-s·x) is one constant matrix for every function and
time. Its entries integrate each panel's polynomial exactly, so the nodes need only resolve the
function, and the last Legendre coefficients of each panel say whether they do.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxq.numerics.collocation import running_shares

DAMPING = 11.5
"""Aliasing is exp(-2·DAMPING), and rounding grows by exp(DAMPING)."""
TERMS = 40
MORE_ARGUMENTS = DAMPING + 1j * np.pi * np.arange(64)
"""For a sum of service times, which ripples for longer than a period of M/G/∞ does."""
ARGUMENTS = MORE_ARGUMENTS[:TERMS]
ALIASING = math.exp(-2 * DAMPING)
REACH = 2.0
"""What a function does past REACH·t is damped, and lies where Euler's averaging removes it best."""

_AVERAGED = 16
_POINTS = 16
_NEAR, _ROUGH_SHARE, _SMOOTH_SHARE = 0.6, 0.1, 3e-3
_EVEN_FROM = 0.2
_EDGES = np.array([0, 1e-9, 1e-7, 4e-6, 5e-5, 3e-4, 1.1e-3, 3e-3, 7e-3, 0.015, 0.03, 0.06, 0.11])
_EDGES = np.append(_EDGES, [_EVEN_FROM, 0.34, 0.53, 0.75, 1, 1.4, REACH])


class Sum(NamedTuple):
    value: Array
    error: Array


def invert(transform: Array, noise: Array) -> Sum:
    """f(t), from f's transform over t at the arguments, whose terms are off by up to `noise`.

    The truncation error is the size of what the series holds at its cut-off, whatever its phase.
    """
    window = np.array([math.comb(_AVERAGED, j) for j in range(_AVERAGED + 1)]) / 2**_AVERAGED
    window, index = np.pad(window, (len(transform) - len(window), 0)), np.arange(len(transform))
    signs = math.exp(DAMPING) * (-1.0) ** index
    kept = signs * np.cumsum(window[::-1])[::-1] / np.where(index, 1, 2)
    at_cut_off = ((part * signs * window).sum() for part in (transform.real, transform.imag))
    truncation = jnp.hypot(*at_cut_off)
    rounding = jnp.sqrt(((noise * kept) ** 2).sum())
    return Sum((transform.real * kept).sum(), lax.stop_gradient(truncation + rounding))


def hidden_ripple(spacing: Array, square_cv: Array, terms: int = TERMS) -> Array:
    """The relative size of the waves that regular renewals leave past the terms of the series.

    `spacing` is the mean time between renewals, in units of t.
    """
    is_past = 2 / spacing > terms - _AVERAGED / 2
    return jnp.where(is_past, (1 + 4 * np.pi**2 * square_cv) ** (-0.5 / spacing), 0)


def complements(u: Array) -> Array:
    """1 - exp(-z·u) for each u and each z of MORE_ARGUMENTS: real parts, then imaginary ones."""

    def joined(a: Array, b: Array) -> Array:
        return a + b - a * b  # keeps the digits of a tiny u

    side = 8
    fine = -jnp.expm1(-u[:, None] * MORE_ARGUMENTS[:side])
    coarse = -jnp.expm1(-u[:, None] * (MORE_ARGUMENTS[::side] - DAMPING))
    values = joined(coarse[:, :, None], fine[:, None]).reshape(len(u), -1)
    return jnp.hstack([values.real, values.imag])


class Nodes(NamedTuple):
    """Gauss panels on [0, REACH], a row for each. Masses are values times `weights`."""

    nodes: np.ndarray
    weights: np.ndarray
    before_one: np.ndarray
    """Which panels lie below 1."""
    running: np.ndarray
    """Takes a panel's masses to its integral up to each of its nodes."""
    last_terms: np.ndarray
    decay: np.ndarray
    complement: np.ndarray

    def integrals(self, masses: Any) -> tuple[Array, Array, Array]:
        """From 0 to each node, to 1, and to the end."""
        sums = masses.sum(-1)
        before = sums @ np.triu(np.ones((len(sums),) * 2), 1)
        return before[:, None] + masses @ self.running, (sums * self.before_one).sum(), sums.sum()

    def unresolved(self, masses: Any) -> Array:
        """The error that each panel's polynomial may leave in an inversion.

        Far below 1 the result depends smoothly on the place, so Gauss's rule cancels most of the
        error, but only if the coefficients fall fast, which those of a hidden step do not.
        """
        terms = jnp.abs(lax.stop_gradient(masses) @ self.last_terms)
        earlier, last = terms[:, :2].sum(-1), terms[:, 2:].sum(-1)
        least = np.where(_EDGES[1:] > _NEAR, _ROUGH_SHARE, _SMOOTH_SHARE)
        slowness = last / jnp.maximum(earlier, last + 1e-300)
        return last * jnp.maximum(least, 2 * _ROUGH_SHARE * slowness)

    def transform(self, masses: Any, complement: bool = False) -> Array:
        """The integral against exp(-z·u), or 1 - exp(-z·u), for each z of ARGUMENTS."""
        matrix = self.complement if complement else self.decay
        return lax.complex(*jnp.split(masses.ravel() @ matrix, 2))


@functools.cache
def fixed_nodes() -> Nodes:
    low, high = _EDGES[:-1, None], _EDGES[1:, None]
    even = (low == 0) | (low >= _EVEN_FROM)
    ratio = np.log(high / np.where(even, high, low))

    def place(x: np.ndarray) -> np.ndarray:
        return np.where(even, low + (high - low) * (1 + x) / 2, low * np.exp(ratio * (1 + x) / 2))

    (x, w), (fine, fine_weights) = legendre.leggauss(_POINTS), legendre.leggauss(6 * _POINTS)
    series = legendre.legvander(x, _POINTS - 1) * (np.arange(_POINTS) + 0.5)
    basis = series @ legendre.legvander(fine, _POINTS - 1).T * fine_weights
    exponents = -place(fine)[..., None] * ARGUMENTS

    def matrix(values: np.ndarray) -> np.ndarray:
        rows = (basis @ values).reshape(-1, TERMS)
        return np.hstack([rows.real, rows.imag])

    weights = w / 2 * np.where(even, high - low, ratio * place(x))
    running, last_terms = running_shares(_POINTS), series[:, [-6, -5, -2, -1]]
    decay, complement = matrix(np.exp(exponents)), matrix(-np.expm1(exponents))
    return Nodes(place(x), weights, _EDGES[1:] <= 1, running, last_terms, decay, complement)
