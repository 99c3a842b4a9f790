"""Quadrature nodes that are fixed multiples of t, for transforms at Euler's arguments.

With t as the unit, the nodes u and the arguments z are the same for every function and every time,
so exp(-z·u) is one constant matrix. Its entries integrate each panel's polynomial exactly. The
nodes therefore need only resolve the function, and not the waves, and the last Legendre
coefficients of each panel say whether they do.

A function with kinks is integrated on panels that are split at the kinks. It enters the matrix as
its projection on the polynomials of each whole panel.

A function is passed as its "masses": its values at the nodes times the quadrature weights.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxq.core import Numeric
from jaxq.numerics import euler
from jaxq.numerics.collocation import (
    gauss_to_series,
    lagrange_matrix,
    product_basis,
    running_shares,
)
from jaxq.numerics.euler import REACH

_EVEN_FROM = 0.2
"""Panels that start before this are geometric, with their nodes spaced in log u, but for the first.
A service time may have any scale below t, and a density that is infinite at 0."""

# The next three constants turn a panel's last coefficients into an error of the inversion. They are
# fitted: `benchmarks/calibrate.py renewal` shows how often the estimate is then too small.
_NEAR = 0.6
"""A panel that ends after this is near t, where the inversion sees its polynomial's own error."""
_ROUGH_SHARE = 0.1
"""The share of the last two coefficients that counts in a panel near t."""
_SMOOTH_SHARE = 3e-3
"""The least share that counts in an earlier panel, where Gauss's rule cancels most of the error."""


class Design(NamedTuple):
    """The size and the precision of a quadrature, and of the Euler series that it feeds."""

    edges: tuple[float, ...]
    """The edges of the panels, from 0 to `REACH`. One of them is 1."""
    points: int
    """The number of Gauss nodes in each panel."""
    terms: int
    averaged: int = euler.AVERAGED
    damping: float = euler.DAMPING
    dtype: type = np.float64
    is_tilted: bool = True
    """Whether a function is made level before it is inverted, for a relative accuracy."""


_EARLY = 0, 1e-9, 1e-7, 4e-6, 5e-5, 3e-4, 1.1e-3, 3e-3, 7e-3, 0.015, 0.03, 0.06, 0.11
"""The ratios widen towards 0, where a panel holds less of any integral."""
FINE = Design((*_EARLY, 0.2, 0.34, 0.53, 0.75, 1, 1.4, REACH), 16, euler.TERMS)
"""304 nodes, for eight digits of a smooth function."""
COARSE = Design((0, 0.004, 0.045, 0.25, 1, REACH), 16, 16, 8, 5.6, np.float32, is_tilted=False)
"""80 nodes, for four decimals of a smooth function. Aliasing is exp(-11.2) = 1.4e-5, and rounding
of 6e-8 grows to about as much. With 64 nodes or 14 terms the values are mostly as good, but the
error estimate cannot confirm a tenth of them or more."""
KINKED = Design(
    (*_EARLY, 0.155, *np.linspace(0.2, 0.95, 15), 1, 1.06, 1.2, 1.4, REACH), 16, euler.KINKED_TERMS
)
"""528 nodes. Up to 1 these resolve exp(-z·u) itself, so the projection of a function with kinks
loses nothing that its inverse at t depends on."""


class GaussPanels(NamedTuple):
    """Gauss panels on [0, REACH].

    The nodes of all panels are one vector, as a CPU does not vectorise a loop over a short row.
    Without kinks, every field is a NumPy constant.
    """

    design: Design
    nodes: Numeric
    weights: Numeric
    ends: Numeric
    """The right edge of the whole panel that each panel is, or is a part of."""
    decay: np.ndarray
    """`masses @ decay` holds the real parts of the transform, and then the imaginary ones."""
    complement: np.ndarray
    """The same matrix for 1 - exp(-z·u)."""
    projection: tuple[Array | slice, Array, Array] | None = None
    """With kinks: which panels lie beside one, `product_basis` at the nodes of those, and a matrix
    that adds each panel to its whole panel."""

    @property
    def arguments(self) -> np.ndarray:
        arguments = _arguments(self.design)
        return arguments.astype(np.result_type(self.design.dtype, np.complex64))

    def by_panel(self, x: Numeric) -> Numeric:
        """A vector over the nodes, as a row for each panel."""
        return x.reshape(-1, self.design.points)

    def integrals(self, masses: Array) -> tuple[Array, Array, Array]:
        """The integral from 0 to each node, that to 1, and that to the end."""
        points = self.design.points
        # The last column gives each panel's whole integral. If `row_sums` took that, its rounding
        # would depend on a time's place in the call.
        to_nodes = np.append(running_shares(points), np.ones((points, 1)), 1)
        within = self.by_panel(masses) @ to_nodes.astype(masses.dtype)
        sums = within[:, -1]
        before = sums @ np.triu(np.ones((len(sums),) * 2, masses.dtype), 1)
        running = jnp.repeat(before, points) + within[:, :-1].ravel()
        return running, (sums * (self.ends <= 1)).sum(), sums.sum()

    def _on_whole_panels(self, masses: Array) -> Array:
        """Masses at the nodes of the whole panels, with the same moments as those given."""
        if self.projection is None:
            return masses
        parts, polynomials, belongs = self.projection
        rows = self.by_panel(masses)
        moments = (polynomials * rows[parts]).sum(-1).T
        to_nodes = lagrange_matrix((1 + legendre.leggauss(self.design.points)[0]) / 2)
        if isinstance(parts, slice):  # In the other order, XLA fails to compile this for a GPU.
            return belongs @ moments @ to_nodes
        return belongs @ rows.at[parts].set(moments @ to_nodes)

    def unresolved(self, masses: Array) -> Array:
        """The error that each panel's polynomial may leave in an inversion.

        It is a share of the last two Legendre coefficients. Far below 1 the result depends smoothly
        on the place, so Gauss's rule cancels most of the error. That holds only if the coefficients
        fall fast, which those of a hidden step do not. So the share rises to twice `_ROUGH_SHARE`
        as the last two come near the two that lie four degrees earlier.
        """
        to_terms = gauss_to_series(self.design.points)[:, [-6, -5, -2, -1]].astype(masses.dtype)
        terms = jnp.abs(self.by_panel(lax.stop_gradient(masses)) @ to_terms)
        earlier = terms[:, 0] + terms[:, 1]
        last = terms[:, 2] + terms[:, 3]
        least = jnp.where(self.ends > _NEAR, _ROUGH_SHARE, _SMOOTH_SHARE)
        slowness = last / jnp.maximum(earlier, last + jnp.finfo(masses.dtype).tiny)
        return last * jnp.maximum(least, 2 * _ROUGH_SHARE * slowness)

    def transform(self, masses: Array, complement: bool = False) -> Array:
        """The integral against exp(-z·u), or against 1 - exp(-z·u), for each z of `arguments`."""
        matrix = self.complement if complement else self.decay
        return lax.complex(*jnp.split(self._on_whole_panels(masses).ravel() @ matrix, 2))

    def invert(self, transform: Array, noise: Array) -> euler.Sum:
        """The function at 1 that has this transform at `arguments`."""
        kinked = self.projection is not None
        return euler.invert(transform, noise, kinked, self.design.damping, self.design.averaged)


def _arguments(design: Design) -> np.ndarray:
    return design.damping + 1j * np.pi * np.arange(design.terms)


def _scales(edges: tuple[float, ...]) -> tuple[np.ndarray, ...]:
    """`low`, `ratio` and `width` for each panel, whose share x lies at low·exp(ratio·x) + width·x.

    A geometric panel has a `width` of 0, and an even one a `ratio` of 0.
    """
    low, high = np.array(edges[:-1]), np.array(edges[1:])
    even = (low == 0) | (low >= _EVEN_FROM)
    return low, np.log(high / np.where(even, high, low)), np.where(even, high - low, 0)


def _place(xp: Any, scales: Any, share: Numeric) -> tuple[Numeric, Numeric]:
    """Where these shares of each panel lie, and the derivative of that. `xp` is NumPy or JAX's."""
    low, ratio, width = (x[:, None] for x in scales)
    grown = low * xp.exp(ratio * share)
    return grown + width * share, ratio * grown + width


@functools.cache
def whole_panels(design: Design) -> GaussPanels:
    """The panels of a design, for a function without kinks."""
    x, w = legendre.leggauss(design.points)
    scales = _scales(design.edges)
    # An entry of a matrix is the integral of a node's Lagrange polynomial against exp(-z·u), over
    # the node's weight. A rule with 96 points takes it to rounding.
    fine, fine_weights = legendre.leggauss(96)
    polynomials = legendre.legvander(fine, design.points - 1).T
    basis = gauss_to_series(design.points) @ polynomials * fine_weights
    exponents = -_place(np, scales, (1 + fine) / 2)[0][..., None] * _arguments(design)

    def matrix(values: np.ndarray) -> np.ndarray:
        rows = (basis @ values).reshape(-1, design.terms)
        return np.hstack([rows.real, rows.imag])

    nodes, slopes = _place(np, scales, (1 + x) / 2)
    weights = w / 2 * slopes
    matrices = matrix(np.exp(exponents)), matrix(-np.expm1(exponents))
    fields = nodes.ravel(), weights.ravel(), np.array(design.edges[1:]), *matrices
    typed: list[np.ndarray] = [x.astype(design.dtype) for x in fields]
    nodes, weights, ends, decay, complement = typed
    return GaussPanels(design, nodes, weights, ends, decay, complement)


def split_panels(kinks: Array) -> GaussPanels:
    """The panels of `KINKED`, split at these multiples of t."""
    whole = whole_panels(KINKED)
    x, w = legendre.leggauss(KINKED.points)
    scales = jnp.asarray(_scales(KINKED.edges))
    count = len(whole.ends)
    # Write each kink as one number: the index of the panel that holds it, plus its share of that.
    kinks = kinks.clip(0, REACH)
    holder = (kinks[:, None] > whole.ends).sum(1)
    low, ratio, width = scales[:, holder]
    even = width > 0
    logged = jnp.log(jnp.where(even, 1, kinks) / jnp.where(even, 1, low))
    shares = jnp.where(even, kinks - low, logged) / (ratio + width)
    places = jnp.sort(holder + shares.clip(0, 1))
    # In those numbers the whole panels end at 1, 2, ..., so one sort gives all the new panels.
    cuts = jnp.sort(jnp.append(np.arange(count + 1.0), places))
    owner = cuts[:-1].astype(int).clip(max=count - 1)
    spans = jnp.diff(cuts)[:, None]
    share = (cuts[:-1] - owner)[:, None] + spans * (1 + x) / 2
    nodes, slopes = _place(jnp, scales[:, owner], share)
    belongs = (np.arange(count)[:, None] == owner).astype(float)
    # Only the two panels beside a kink need projecting. With many kinks, that is all of them.
    before = places.astype(int) + np.arange(len(kinks))
    beside_a_kink = jnp.append(before, before + 1).clip(max=len(spans) - 1)
    parts = beside_a_kink if len(beside_a_kink) < len(spans) else slice(None)
    return whole._replace(
        nodes=nodes.ravel(),
        weights=(spans * w / 2 * slopes).ravel(),
        ends=jnp.asarray(whole.ends)[owner],
        projection=(parts, product_basis(share[parts], KINKED.points), belongs),
    )
