"""The Volterra equation of a busy period as a linear system on one mesh, for many starts at once.

Times count from the start. λ is the arrival rate, G the service cdf, and H the busy period's tail.
Of the customers who come after s, a Poisson number with mean m(s, t) = ∫ λ(v)·(1 - G(t - v)) dv are
present at t. So nobody who came after the start is present with the chance E = exp(-m(0, t)), and
the newest customer present came at s with the density k(t, s) = λ(s)·(1 - G(t - s))·exp(-m(s, t)).
That customer either opened the period, or came while it was on:

    H(t) = (1 - G(t))·E + ∫ k(t, s) H(s) ds.

The kernel's mass ∫k ds is 1 - E. At high load the tail falls only by the tiny E, which any error in
that mass would swamp. So the left side is multiplied by E + ∫k ds, as the same rule computes it:

    H(t)·E = (1 - G(t))·E + ∫ k(t, s) (H(s) - H(t)) ds.

The cdf solves this equation too, with G for 1 - G in the first term. Either is taken to be a
continuous piecewise polynomial, which satisfies the equation at the Radau nodes of each panel.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.polynomial import polyvander

from jaxq.engine import on_cpu
from jaxq.numerics import quadrature
from jaxq.numerics.collocation import radau, running_shares
from jaxq.numerics.roots import rank
from jaxq.numerics.vectorised import row_sums

_SHORT_AXIS = 128
"""Up to this length, running sums are taken by a matrix product, whose work grows as the square."""
_FURTHEST_PLACE = 1.1
"""A time past the last edge is extrapolated only up to this place, as a polynomial soon strays."""


def sums_before(x: Array) -> Array:
    """For each entry, the sum of those before it on the last axis."""
    if x.shape[-1] > _SHORT_AXIS:
        return jnp.cumsum(jnp.insert(x[..., :-1], 0, 0, -1), -1)
    return x @ np.triu(np.ones((x.shape[-1],) * 2), 1)


def newest_present(staying: Array, before: Array) -> Array:
    """The chance that the newest customer present came at each lag.

    This is the kernel k times the weights of the rule. `staying` is λ·(1 - G) times those weights,
    by piece and Gauss node: the mean number who came at that lag and are still present. `before` is
    its sum over all the pieces of shorter lags.
    """
    return staying * jnp.exp(-before[..., None] - staying @ running_shares(staying.shape[-1]))


def _moments(masses: Array, middle: Array, half: Array, degree: int) -> tuple[Array, Array]:
    """Σ masses·(middle + half·x)ⁿ over the Gauss nodes x of each piece, for n = 0 and 1..degree.

    The sums are taken about the piece's middle, and moved by the binomial theorem, which needs no
    array of all the powers. That for n = 0 is returned apart from the others, as
    a CPU vectorises a row of 8 and not one of 9.
    """
    central = masses @ polyvander(quadrature.nodes_and_weights(masses.shape[-1])[0], degree)
    total = jnp.zeros_like(central[..., 1:])
    power = jnp.ones_like(half)
    for j in range(degree + 1):  # Horner's scheme in the middle, which ends at j = n
        binomials = np.array([math.comb(n, j) for n in range(1, degree + 1)], float)
        term = central[..., j, None] * power
        power = power * half
        total = total * jnp.where(binomials > 0, middle, 1) + binomials * term
    return central[..., :1], total


def _merged(rows: Array, shared: Array) -> tuple[Array, Array]:
    """Merge the sorted `shared` values into each sorted row. A sort takes several times as long.

    Also returns, for each position in a merged row, how many of the row's own entries lie up to it.
    """
    index = np.arange(rows.shape[1] + len(shared))
    places = index[: len(shared)] + (rows[:, None] <= shared[:, None]).sum(-1, dtype=np.int32)
    passed = (places[:, None] <= index[:, None]).sum(-1, dtype=np.int32)
    own = index + 1 - passed
    from_rows = jnp.take_along_axis(rows, own - 1, 1, mode="clip")
    return jnp.where(jnp.diff(passed, prepend=0) > 0, shared[passed - 1], from_rows), own


class Mesh:
    """Panels between `edges`, and for each of their nodes a Gauss rule over the lags before it.

    A lag is t - s, the time since an arrival. The lags are cut into pieces where s crosses an edge,
    and at the sorted `marks`, between which the service's tail is smooth. Each piece has `points`
    Gauss nodes. The pieces of all the nodes `t` lie end to end, on the first axis of `lags`,
    `weights` and `arrived`, which holds s.
    """

    def __init__(self, edges: Array, marks: Array, degree: int, points: int) -> None:
        self.edges = edges
        self.widths = jnp.diff(edges)
        self.degree = degree
        self.rule = radau(degree)
        self.t = jnp.append(0, edges[:-1, None] + self.widths[:, None] * self.rule.nodes[1:])
        count = len(self.widths)
        cuts, crossed = _merged(self.t[:, None] - edges[::-1], marks)
        # The panels after a node's own give it empty pieces, which are left out.
        later = count - 1 - np.arange(-1, count * degree) // degree
        self._is_kept = np.arange(count + len(marks)) >= later[:, None]
        self.rows, pieces = self._kept = np.nonzero(self._is_kept)
        """The index in `t` of each piece's node."""
        t = self.t[self.rows]
        low, high = (cuts[self.rows, x].clip(0, t) for x in (pieces, pieces + 1))
        self.lags, self.weights = quadrature.between(low, high, points)
        self.middles = (low + high)[:, None] / 2
        """The lag in the middle of each piece."""
        self.arrived = t[:, None] - self.lags
        self.panels = (count - crossed[self._kept]).clip(0, count - 1)
        """The panel in which each piece's arrivals lie."""
        late, early = (self._place(t - x, self.panels) for x in (low, high))
        self._spans = (early + late - 1)[:, None], (early - late)[:, None]
        """The middle and the half-width of each piece, with its panel scaled to [-1, 1]. The
        half-width is negative, as a longer lag is an earlier arrival."""

    def _by_row(self, x: Array) -> Array:
        """Split a last axis of pieces into a row for each node, with 0 for the pieces left out."""
        places = self._is_kept.cumsum().reshape(self._is_kept.shape) - 1
        return jnp.where(self._is_kept, x[..., places], 0)

    def _place(self, x: Array, panel: Array) -> Array:
        width = jnp.where(self.widths > 0, self.widths, 1)[panel]
        return ((x - self.edges[panel]) / width).clip(0, _FURTHEST_PLACE)

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The panel of each x, and its place in that panel, from 0 to 1."""
        panel = rank(self.edges[1:-1], x)
        return panel, self._place(x, panel)

    def columns(self, panel: Array | np.ndarray) -> Array | np.ndarray:
        """The indices in `t` of each panel's nodes, on a new last axis."""
        return self.degree * panel[..., None] + np.arange(self.degree + 1)

    def solve(
        self, staying: Array, cdf: Array, sf: Array, falls: Array | None = None
    ) -> tuple[Array, Array, Array, Array]:
        """The cdf and the tail of the busy period, E, and E + ∫k ds, at the nodes `t`.

        Each has a row for each start. The last is 1 but for the error of the rule.

        `staying` is the arrival rate times the service tail, by start and then as `lags`. `cdf` and
        `sf` are those of the service at `t`. With `falls`, a panel holds a polynomial times
        exp(-fall·place), which follows a steep tail.
        """
        staying = self.weights * staying
        sums = self._by_row(row_sums(staying))
        masses = newest_present(staying, sums_before(sums)[:, *self._kept])
        nobody = jnp.exp(-row_sums(sums))
        mass = row_sums(self._by_row(row_sums(masses))) + nobody
        matrix = jnp.eye(len(self.t)) * mass[..., None] - self._kernel(masses, falls)
        known = nobody[..., None] * jnp.stack([cdf, sf], -1)
        # One dense solve is more arithmetic, but an accelerator gains by launching fewer kernels.
        found = (self._panel_by_panel if on_cpu() else jnp.linalg.solve)(matrix, known)
        return found[..., 0], found[..., 1], nobody, mass

    def _kernel(self, masses: Array, falls: Array | None) -> Array:
        """For each start, the matrix that takes H at the nodes to ∫k(t, s) H(s) ds at the nodes.

        The kernel's moments over each panel give the integral of any polynomial there. The inverse
        of a Vandermonde matrix turns them into the weights of the panel's nodes.
        """
        middle, half = self._spans
        degree = self.degree
        starts, _, points = masses.shape
        size = len(self.t)
        if falls is not None:
            places = (1 + middle + half * quadrature.nodes_and_weights(points)[0]) / 2
            masses *= jnp.exp(-falls[self.panels][..., None] * places)

        def by_panel(x: Array) -> Array:
            blank = jnp.zeros((starts, size, len(self.widths), x.shape[-1]))
            return blank.at[:, self.rows, self.panels].add(x)

        plain, higher = map(by_panel, _moments(masses, middle, half, degree))
        to_nodes = np.linalg.inv(polyvander(2 * self.rule.nodes - 1, degree))
        by_node = plain * to_nodes[0] + higher @ to_nodes[1:]
        if falls is not None:
            by_node *= jnp.exp(falls[:, None] * self.rule.nodes)
        # A panel's first node is the last one of the panel before it.
        firsts = (by_node[..., :1] * (np.arange(degree) == 0)).reshape(starts, size, -1)
        others = by_node[..., 1:].reshape(starts, size, -1)
        blank = jnp.zeros((starts, size, 1))
        return jnp.append(firsts, blank, -1) + jnp.append(blank, others, -1)

    def _panel_by_panel(self, matrix: Array, known: Array) -> Array:
        """Solve the system by block forward substitution, as a node depends on no later panel."""
        degree = self.degree
        own = self.columns(np.arange(len(self.widths)))[:, 1:]
        blocks = matrix[:, own[..., None], own[:, None]].swapaxes(0, 1)

        def advance(found: Array, panel: tuple[Array, Array]) -> tuple[Array, None]:
            first, block = panel
            row, side = (lax.dynamic_slice_in_dim(x, first, degree, 1) for x in (matrix, known))
            values = jnp.linalg.solve(block, side - row @ found)
            return lax.dynamic_update_slice_in_dim(found, values, first, 1), None

        start = jnp.zeros_like(known).at[:, 0].set(known[:, 0] / matrix[:, 0, :1])
        return lax.scan(advance, start, (jnp.asarray(own[:, 0], np.uint32), blocks))[0]
