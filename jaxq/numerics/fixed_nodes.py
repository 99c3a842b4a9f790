"""Quadrature nodes that are fixed multiples of t, for transforms at Euler's arguments.

On them exp(-s·x) is one constant matrix for every function and time. Its entries integrate each
panel's polynomial exactly, so the nodes need only resolve the function, and the last Legendre
coefficients of each panel say whether they do. A function with kinks is integrated on panels that
are split there, and enters the matrix as its projection on each whole panel's polynomials.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxq.numerics.collocation import (
    gauss_to_series,
    lagrange_matrix,
    product_basis,
    running_shares,
)
from jaxq.numerics.euler import ARGUMENTS, REACH, TERMS

_POINTS = 16
_X, _W = legendre.leggauss(_POINTS)
_SERIES = gauss_to_series(_POINTS)
_RUNNING = np.append(running_shares(_POINTS), np.ones((_POINTS, 1)), 1)
"""Takes a panel's masses to its integral up to each node, and last to its end. With `row_sums`,
the rounding of that end would depend on a time's place in the call."""
_NEAR = 0.6
_ROUGH_SHARE = 0.1
_SMOOTH_SHARE = 3e-3
_EVEN_FROM = 0.2
_EARLY = 0, 1e-9, 1e-7, 4e-6, 5e-5, 3e-4, 1.1e-3, 3e-3, 7e-3, 0.015, 0.03, 0.06, 0.11
_EDGES = *_EARLY, 0.2, 0.34, 0.53, 0.75, 1, 1.4, REACH
# Up to 1 these resolve exp(-s·x) itself, so a projection loses nothing that the time t depends on.
_NARROW_EDGES = *_EARLY, 0.155, *np.linspace(0.2, 0.95, 15), 1, 1.06, 1.2, 1.4, REACH


def by_panel(x: Any) -> Any:
    return x.reshape(-1, _POINTS)


class GaussPanels(NamedTuple):
    """Gauss panels on [0, REACH]. Masses are values times `weights`.

    The nodes of all panels are one vector, as a CPU does not vectorise a loop over a short row.
    """

    nodes: Any
    weights: Any
    ends: Any
    decay: np.ndarray
    complement: np.ndarray
    projection: tuple[Array | slice, Array, Array] | None = None
    """The rows beside a kink, `product_basis` at their nodes, and each row's whole panel."""

    @property
    def arguments(self) -> np.ndarray:
        return ARGUMENTS[: self.decay.shape[1] // 2]

    def integrals(self, masses: Any) -> tuple[Array, Array, Array]:
        """From 0 to each node, to 1, and to the end."""
        within = by_panel(masses) @ _RUNNING
        sums = within[:, -1]
        before = sums @ np.triu(np.ones((len(sums),) * 2), 1)
        running = jnp.repeat(before, _POINTS) + within[:, :-1].ravel()
        return running, (sums * (self.ends <= 1)).sum(), sums.sum()

    def _on_whole_panels(self, masses: Any) -> Array:
        if self.projection is None:
            return masses
        parts, polynomials, belongs = self.projection
        rows = by_panel(masses)
        moments = (polynomials * rows[parts]).sum(-1).T
        to_nodes = lagrange_matrix((1 + _X) / 2)
        if isinstance(parts, slice):  # in the other order, XLA fails to compile this for a GPU
            return belongs @ moments @ to_nodes
        return belongs @ rows.at[parts].set(moments @ to_nodes)

    def unresolved(self, masses: Any) -> Array:
        """The error that each panel's polynomial may leave in an inversion."""
        # Far below 1 the result depends smoothly on the place, so Gauss's rule cancels most of the
        # error, but only if the coefficients fall fast, which those of a hidden step do not.
        terms = jnp.abs(by_panel(lax.stop_gradient(masses)) @ _SERIES[:, [-6, -5, -2, -1]])
        earlier = terms[:, :2].sum(-1)
        last = terms[:, 2:].sum(-1)
        least = jnp.where(self.ends > _NEAR, _ROUGH_SHARE, _SMOOTH_SHARE)
        slowness = last / jnp.maximum(earlier, last + 1e-300)
        return last * jnp.maximum(least, 2 * _ROUGH_SHARE * slowness)

    def transform(self, masses: Any, complement: bool = False) -> Array:
        """The integral against exp(-z·u), or 1 - exp(-z·u), for each z of `arguments`."""
        matrix = self.complement if complement else self.decay
        return lax.complex(*jnp.split(self._on_whole_panels(masses).ravel() @ matrix, 2))


def _scales(edges: tuple[float, ...]) -> tuple[np.ndarray, ...]:
    """A share x of a panel lies at low·exp(ratio·x) + width·x: early panels are geometric."""
    low, high = np.array(edges[:-1]), np.array(edges[1:])
    even = (low == 0) | (low >= _EVEN_FROM)
    return low, np.log(high / np.where(even, high, low)), np.where(even, high - low, 0)


def _place(xp: Any, scales: Any, share: Any) -> tuple[Any, Any]:
    """Where it lies, and the derivative of that."""
    low, ratio, width = (x[:, None] for x in scales)
    grown = low * xp.exp(ratio * share)
    return grown + width * share, ratio * grown + width


@functools.cache
def _whole(edges: tuple[float, ...], terms: int) -> GaussPanels:
    fine, fine_weights = legendre.leggauss(6 * _POINTS)
    basis = _SERIES @ legendre.legvander(fine, _POINTS - 1).T * fine_weights
    exponents = -_place(np, _scales(edges), (1 + fine) / 2)[0][..., None] * ARGUMENTS[:terms]

    def matrix(values: np.ndarray) -> np.ndarray:
        rows = (basis @ values).reshape(-1, terms)
        return np.hstack([rows.real, rows.imag])

    nodes, slopes = _place(np, _scales(edges), (1 + _X) / 2)
    decay = matrix(np.exp(exponents))
    complement = matrix(-np.expm1(exponents))
    return GaussPanels(
        nodes.ravel(), (_W / 2 * slopes).ravel(), np.array(edges[1:]), decay, complement
    )


def panels(kinks: Array) -> GaussPanels:
    """The fixed panels, split at these multiples of t."""
    if not kinks.size:
        return _whole(_EDGES, TERMS)
    whole = _whole(_NARROW_EDGES, len(ARGUMENTS))
    scales = jnp.asarray(_scales(_NARROW_EDGES))
    count = len(whole.ends)
    kinks = kinks.clip(0, REACH)
    holder = (kinks[:, None] > whole.ends).sum(1)
    low, ratio, width = scales[:, holder]
    even = width > 0
    logged = jnp.log(jnp.where(even, 1, kinks) / jnp.where(even, 1, low))
    shares = jnp.where(even, kinks - low, logged) / (ratio + width)
    places = jnp.sort(holder + shares.clip(0, 1))
    cuts = jnp.sort(jnp.append(np.arange(count + 1.0), places))
    owner = cuts[:-1].astype(int).clip(max=count - 1)
    spans = jnp.diff(cuts)[:, None]
    share = (cuts[:-1] - owner)[:, None] + spans * (1 + _X) / 2
    nodes, slopes = _place(jnp, scales[:, owner], share)
    belongs = (np.arange(count)[:, None] == owner).astype(float)
    before = places.astype(int) + np.arange(len(kinks))
    beside_a_kink = jnp.append(before, before + 1).clip(max=len(spans) - 1)
    parts = beside_a_kink if len(beside_a_kink) < len(spans) else slice(None)
    return whole._replace(
        nodes=nodes.ravel(),
        weights=(spans * _W / 2 * slopes).ravel(),
        ends=jnp.asarray(whole.ends)[owner],
        projection=(parts, product_basis(share[parts], _POINTS), belongs),
    )
