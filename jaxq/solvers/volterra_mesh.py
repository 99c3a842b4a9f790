"""The Volterra equation of a busy period on one fixed mesh, for many starts at once.

With E the chance that nobody who came after the start is present, and dE the distribution of the
newest one's arrival s, the tail solves H(t)·E = (1 - G)·E + ∫(H(s) - H(t)) dE, and so does the cdf
with G for 1 - G. This form keeps the kernel's mass exactly, so it does not drift at high load. It
is collocated on continuous polynomials through Radau nodes. Times count from the start.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.legendre import leggauss
from numpy.polynomial.polynomial import polyvander

from jaxq.engine import on_cpu
from jaxq.numerics import quadrature
from jaxq.numerics.collocation import radau, running_shares
from jaxq.numerics.roots import rank


def newest_present(staying: Array) -> tuple[Array, Array]:
    """The chance that the newest customer present came at each lag, and that nobody is present.

    `staying` holds the mean number from each Gauss node who still are, by panel and node.
    """
    sums = staying.sum(-1)
    before = sums @ np.triu(np.ones((sums.shape[-1],) * 2), 1)
    within = staying @ running_shares(staying.shape[-1])
    return staying * jnp.exp(-before[..., None] - within), jnp.exp(-sums.sum(-1))


def _moments(masses: Array, nodes: Array, degree: int) -> Array:
    """Σ masses·nodesⁿ over each Gauss panel, by n = 0..degree and then by panel.

    They are taken about the panel's middle and then moved, which needs no array of all the powers.
    """
    x, _ = leggauss(nodes.shape[-1])
    low, high = nodes[..., None, :, 0], nodes[..., None, :, -1]
    middle, half = (high + low) / 2, (high - low) / (x[-1] - x[0])
    central = (masses @ polyvander(x, degree)).mT
    total = jnp.zeros_like(central)
    for j in range(degree + 1):  # Horner's scheme in the middle, which ends at j = n
        binomials = np.array([[math.comb(n, j)] for n in range(degree + 1)], float)
        term = central[..., j, None, :] * half**j
        total = total * jnp.where(binomials > 0, middle, 1) + binomials * term
    return total


class Mesh:
    """Panels between `edges`, and for each of their nodes a Gauss rule over the lags before it.

    The lags are cut where the arrival crosses an edge, and at the `marks` that resolve the service.
    """

    def __init__(self, edges: Array, marks: Array, degree: int, points: int) -> None:
        self.edges = edges
        self.widths = jnp.diff(edges)
        self.degree = degree
        self.rule = radau(degree)
        self.t = jnp.append(0, edges[:-1, None] + self.widths[:, None] * self.rule.nodes[1:])
        t = self.t[:, None]
        cuts = jnp.hstack([t - edges, jnp.broadcast_to(marks, (len(t), len(marks)))])
        self.lags, self.weights = quadrature.gauss(jnp.sort(cuts.clip(0, t)), points)
        self.arrived = t[..., None] - self.lags

    def locate(self, x: Array, inside: Array | None = None) -> tuple[Array, Array]:
        """The panel of each x, or of a point `inside` it, and the place in that panel."""
        panel = rank(self.edges[1:-1], x if inside is None else inside)
        width = jnp.where(self.widths > 0, self.widths, 1)[panel]
        return panel, ((x - self.edges[panel]) / width).clip(0, 1.1)

    def columns(self, panel: Array | np.ndarray) -> Array | np.ndarray:
        """The indices in `t` of each panel's nodes, on a new last axis."""
        return self.degree * panel[..., None] + np.arange(self.degree + 1)

    def solve(
        self, staying: Array, cdf: Array, sf: Array, falls: Array | None = None
    ) -> tuple[Array, Array, Array, Array]:
        """At `t`, with a row for each start: the cdf and the tail of the busy period, E, and the
        kernel's mass with E, which is 1 but for the error of the rule.

        `staying` is the arrival rate times the service tail, by start and then as `lags`. `cdf` and
        `sf` are those of the service at `t`. With `falls`, a panel holds a polynomial times
        exp(-fall·place), which follows a steep tail.
        """
        masses, nobody = newest_present(self.weights * staying)
        panel, place = self.locate(self.arrived, self.arrived.mean(-1, keepdims=True))
        count, size = len(self.widths), len(self.t)
        inside = jax.nn.one_hot(panel[..., 0], count)
        mass = masses.sum((2, 3)) + nobody
        placed = np.eye(size)[self.columns(np.arange(count))]
        if falls is not None:
            masses *= jnp.exp(-falls[panel] * place)
            placed = placed * jnp.exp(falls[:, None] * self.rule.nodes)[..., None]
        placed = np.linalg.inv(polyvander(2 * self.rule.nodes - 1, self.degree)) @ placed
        moments = _moments(masses, 2 * place - 1, self.degree)
        by_panel = jnp.einsum("utnc,tcp->utpn", moments, inside)
        matrix = jnp.eye(size) * mass[..., None]
        matrix -= by_panel.reshape(*nobody.shape, -1) @ placed.reshape(-1, size)
        known = nobody[..., None] * jnp.stack([cdf, sf], -1)
        # One dense solve is more work, and fewer launches.
        found = jax.vmap(self._panel_by_panel if on_cpu() else jnp.linalg.solve)(matrix, known)
        return found[..., 0], found[..., 1], nobody, mass

    def _panel_by_panel(self, matrix: Array, known: Array) -> Array:
        """Forward substitution in blocks, as a node depends on no later panel."""
        count, degree = len(self.widths), self.degree
        rows, sides = (x[1:].reshape(count, degree, -1) for x in (matrix, known))
        blocks = jnp.einsum("pipj->pij", rows[..., 1:].reshape((count, degree) * 2))
        inverses = jnp.linalg.inv(blocks)

        def advance(found: Array, panel: tuple[Array, ...]) -> tuple[Array, None]:
            first, row, side, inverse = panel
            values = inverse @ (side - row @ found)
            return lax.dynamic_update_slice_in_dim(found, values, first, 0), None

        start = jnp.zeros_like(known).at[0].set(known[0] / matrix[0, 0])
        return lax.scan(advance, start, (1 + degree * jnp.arange(count), rows, sides, inverses))[0]
