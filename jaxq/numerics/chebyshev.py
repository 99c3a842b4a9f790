"""Piecewise Chebyshev interpolation with an error estimate, on NumPy or on traced arrays."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.chebyshev import cheb2poly, chebvander

from jaxq.numerics.derivatives import log_of_tiny
from jaxq.numerics.roots import rank

_FLOOR = 1e-280


def _points(count: int, closed: bool) -> np.ndarray:
    """In [-1, 1]: Lobatto's, which include both ends, or else Gauss's."""
    index = np.arange(count)
    return -np.cos(np.pi * (index / (count - 1) if closed and count > 1 else (index + 0.5) / count))


@functools.cache
def _to_series(count: int, closed: bool) -> np.ndarray:
    return np.linalg.inv(chebvander(_points(count, closed), count - 1))


def polynomials(place: Any, count: int) -> list:
    """Tₙ(place) for each n below `count`."""
    terms = [1 + 0 * place, place]
    while len(terms) < count:
        terms.append(2 * place * terms[-1] - terms[-2])
    return terms


@functools.cache
def _to_powers(count: int) -> np.ndarray:
    return np.array([np.pad(cheb2poly([0] * n + [1]), (0, count - n - 1)) for n in range(count)]).T


def in_powers(terms: Any) -> Any:
    """From Chebyshev coefficients on the first axis to those of the powers, for `horner`.

    Rounding grows by 2.4 for each term, so up to 16 it stays far below the last terms' own size.
    """
    matrix = _to_powers(len(terms)).astype(terms.real.dtype)
    return terms.__array_namespace__().tensordot(matrix, terms, 1)


def horner(powers: Array, place: Array, index: Array) -> Array:
    """Σ powers[n][index]·placeⁿ. Unlike Clenshaw's recurrence, XLA fuses it into one loop."""

    def step(total: Array, term: Array) -> tuple[Array, None]:
        return total * place + term[index], None

    zero = jnp.zeros_like(powers[0][index] * place)
    return lax.scan(step, zero, powers, reverse=True, unroll=True)[0]  # it is traced only once


class Panels(NamedTuple):
    """A polynomial on each panel.

    Without `edges` the panels are equal parts of [0, 1], and their nodes include their ends, so
    that no jump can lie outside the nodes. With `edges` the nodes lie inside, so a function may
    jump at an edge.
    """

    coefficients: Array
    """By panel and then by term. Further axes hold further functions."""
    edges: Array | None = None

    @staticmethod
    def nodes(panels: int | Array, count: int) -> Any:
        """A row for each of so many equal panels, or of those between these edges."""
        if isinstance(panels, int):
            return (np.arange(panels)[:, None] + (1 + _points(count, True)) / 2) / panels
        return panels[:-1, None] + jnp.diff(panels)[:, None] * (1 + _points(count, False)) / 2

    @staticmethod
    def through(values: Any, edges: Array | None = None) -> "Panels":
        """From the values at `nodes`."""
        matrix = _to_series(values.shape[1], edges is None).astype(values.real.dtype)
        return Panels(values.__array_namespace__().einsum("nk,pk...->pn...", matrix, values), edges)

    @property
    def error(self) -> Array:
        """An estimate for each panel: the size of its last two terms."""
        return abs(self.coefficients[:, -2:]).sum(1)

    def locate(self, x: Array, inside: Array | None = None) -> tuple[Array, Array]:
        """The panel of x, or of a point `inside` it, and the place of x there, in [-1, 1]."""
        count = len(self.coefficients)
        if self.edges is None:
            panel = jnp.floor(jnp.nan_to_num(x * count)).clip(0, count - 1)
            return panel.astype(np.int32), 2 * (x * count - panel) - 1
        panel = rank(self.edges[1:-1], x if inside is None else inside)
        low, high = self.edges[panel], self.edges[panel + 1]
        return panel, (2 * x - low - high) / jnp.where(high > low, high - low, jnp.inf)

    def __call__(self, x: Array) -> Array:
        """At one x, or for one function at an array of them."""
        panel, place = self.locate(x)
        return horner(in_powers(jnp.moveaxis(self.coefficients, 1, 0)), place, panel)


class Falling:
    """A positive, falling function on panels between `edges`, from its values at their nodes.

    A panel holds its logarithm, unless the function runs into 0 or into noise there.
    """

    def __init__(self, edges: Array, values: Array) -> None:
        self.edges = edges
        low = values.min(-1)
        high = values.max(-1)
        plain, logs = (Panels.through(x, edges) for x in (values, log_of_tiny(values.clip(_FLOOR))))
        allowed = jnp.maximum(plain.error, 1e-7 * high * (low < 1e-4 * high))
        self.in_logs = (low > _FLOOR) & (logs.error * high <= allowed)
        self.error = lax.stop_gradient(jnp.minimum(plain.error, logs.error * high))
        """The estimated absolute error in each panel."""
        self.panels = Panels(jnp.where(self.in_logs[:, None], logs[0], plain[0]), edges)

    def __call__(self, x: Array, inside: Array | None = None) -> Array:
        """At x, by the panel that holds x, or that holds the point `inside`."""
        panel, place = self.panels.locate(x, inside)
        value = horner(in_powers(self.panels.coefficients.T), place.clip(-1, 1), panel)
        return jnp.where(self.in_logs[panel], jnp.exp(value.clip(max=700)), value.clip(0))
