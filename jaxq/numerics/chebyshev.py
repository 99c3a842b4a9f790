"""Piecewise Chebyshev interpolation with an error estimate, on NumPy or on traced arrays."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.chebyshev import cheb2poly, chebvander

from jaxq.core import Numeric
from jaxq.numerics.derivatives import log_of_tiny
from jaxq.numerics.roots import rank

_FLOOR = 1e-280
"""`Falling` treats a value at or below this as 0, as it is close to underflow."""


def _points(count: int, closed: bool) -> np.ndarray:
    """Chebyshev points in [-1, 1]: Lobatto's, with both ends, if `closed`, and else Gauss's."""
    index = np.arange(count)
    return -np.cos(np.pi * (index / (count - 1) if closed and count > 1 else (index + 0.5) / count))


@functools.cache
def _to_series(count: int, closed: bool) -> np.ndarray:
    """The matrix that takes a column of values at `_points` to Chebyshev coefficients."""
    return np.linalg.inv(chebvander(_points(count, closed), count - 1))


def polynomials(place: Numeric, count: int) -> list:
    """The Chebyshev polynomials Tₙ(place) for each n below `count`, which is at least 2."""
    terms = [1 + 0 * place, place]
    while len(terms) < count:
        terms.append(2 * place * terms[-1] - terms[-2])
    return terms


@functools.cache
def _to_powers(count: int) -> np.ndarray:
    """The matrix whose column n holds the coefficients of 1, x, x², ... in Tₙ(x)."""
    return np.array([np.pad(cheb2poly([0] * n + [1]), (0, count - n - 1)) for n in range(count)]).T


def in_powers(terms: Numeric) -> Numeric:
    """Convert Chebyshev coefficients, on the first axis, to coefficients of powers for `horner`.

    The conversion magnifies the rounding of term n by about (1 + √2)ⁿ, or 2.4 times for each term.
    With up to 16 terms, that error stays far below the size of the last terms themselves.
    """
    matrix = _to_powers(len(terms)).astype(terms.real.dtype)
    return terms.__array_namespace__().tensordot(matrix, terms, 1)


def horner(powers: Array, place: Array, index: Array) -> Array:
    """Σ powers[n][index]·placeⁿ, by Horner's rule. `index` picks the panel of each place.

    Unlike Clenshaw's recurrence on the Chebyshev coefficients, XLA fuses this into one loop.
    """

    def step(total: Array, term: Array) -> tuple[Array, None]:
        return total * place + term[index], None

    zero = jnp.zeros_like(powers[0][index] * place)
    # An unrolled scan computes what a Python loop would, but traces the step only once.
    return lax.scan(step, zero, powers, reverse=True, unroll=True)[0]


class Panels(NamedTuple):
    """A piecewise polynomial, held as a Chebyshev series on each panel.

    Without `edges`, the panels are equal parts of [0, 1]. Their nodes include both ends, so a jump
    cannot hide between the last node of one panel and the first of the next. With `edges`, the
    nodes lie strictly inside the panels, so the function may jump at an edge.
    """

    coefficients: Array
    """The first axis is the panel and the second is the term. Further axes hold more functions."""
    edges: Array | None = None

    @staticmethod
    def nodes(panels: int | Array, count: int) -> Numeric:
        """The points at which to sample a function: a row of `count` for each panel.

        `panels` is either the number of equal panels of [0, 1], or an array of edges.
        """
        if isinstance(panels, int):
            return (np.arange(panels)[:, None] + (1 + _points(count, True)) / 2) / panels
        return panels[:-1, None] + jnp.diff(panels)[:, None] * (1 + _points(count, False)) / 2

    @staticmethod
    def through(values: Numeric, edges: Array | None = None) -> "Panels":
        """The interpolant of a function that has these `values` at `nodes`."""
        matrix = _to_series(values.shape[1], edges is None).astype(values.real.dtype)
        return Panels(values.__array_namespace__().einsum("nk,pk...->pn...", matrix, values), edges)

    @property
    def error(self) -> Array:
        """The estimated error in each panel: the summed sizes of its last two coefficients."""
        return abs(self.coefficients[:, -2:]).sum(1)

    def locate(self, x: Array, inside: Array | None = None) -> tuple[Array, Array]:
        """The index of the panel that holds x, and the place of x in it, scaled to [-1, 1].

        If there are `edges` and `inside` is given, the panel is the one that holds `inside`. That
        lets a caller choose the side of an edge.
        """
        count = len(self.coefficients)
        if self.edges is None:
            panel = jnp.floor(jnp.nan_to_num(x * count)).clip(0, count - 1)
            return panel.astype(np.int32), 2 * (x * count - panel) - 1
        panel = rank(self.edges[1:-1], x if inside is None else inside)
        low, high = self.edges[panel], self.edges[panel + 1]
        return panel, (2 * x - low - high) / jnp.where(high > low, high - low, jnp.inf)

    def __call__(self, x: Array) -> Array:
        """The value at x. If the panels hold several functions, x must be a single point."""
        panel, place = self.locate(x)
        return horner(in_powers(jnp.moveaxis(self.coefficients, 1, 0)), place, panel)


class Falling:
    """An interpolant of a positive, falling function, such as the tail of a distribution.

    It is made from the function's `values` at `Panels.nodes(edges, count)`. Where it can, a panel
    interpolates the logarithm, which keeps relative accuracy in small values. A panel in which the
    function reaches 0, or sinks into noise, interpolates the values themselves.
    """

    def __init__(self, edges: Array, values: Array) -> None:
        self.edges = edges
        low = values.min(-1)
        high = values.max(-1)
        log_values = log_of_tiny(values.clip(_FLOOR))
        plain = Panels.through(values, edges)
        logs = Panels.through(log_values, edges)
        # Use logarithms if their absolute error is no worse. Where the function falls by more than
        # 1e4 within a panel, accept an error of up to 1e-7 of its top as well. These two numbers
        # are a judgement: they give up absolute accuracy to keep the small end's digits.
        allowed = jnp.maximum(plain.error, 1e-7 * high * (low < 1e-4 * high))
        self.in_logs = (low > _FLOOR) & (logs.error * high <= allowed)
        self.error = lax.stop_gradient(jnp.where(self.in_logs, logs.error * high, plain.error))
        """The estimated absolute error in each panel."""
        self.panels = Panels(jnp.where(self.in_logs[:, None], logs[0], plain[0]), edges)

    def __call__(self, x: Array, inside: Array | None = None) -> Array:
        """The value at x, from the panel that holds x, or that holds `inside` if that is given."""
        panel, place = self.panels.locate(x, inside)
        # The bounds lie just outside the panel, as `clip` halves the derivative at a bound itself.
        bound = 1 + 4 * jnp.finfo(place.dtype).eps
        place = place.clip(-bound, bound)
        value = horner(in_powers(self.panels.coefficients.T), place, panel)
        # The cap of 700 keeps exp finite where the value is not a logarithm and is not used.
        return jnp.where(self.in_logs[panel], jnp.exp(value.clip(max=700)), value.clip(0))
