"""Weighted transforms of a service time S in one band, by quadrature.

A finite queue needs E[f(S)·(1 - exp(-sS))] for many functions f, the "rows": one for each number of
arrivals during the service. A network needs it for f = 1. S is cut off at the band's reach, so the
transforms exist at every s.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.distributions import Distribution, integrals
from jaxq.numerics import fourier, quadrature
from jaxq.numerics.fourier import Band, grown
from jaxq.numerics.quadrature import Rule

MAX_LEVEL = 16
"""The most blocks in the series of a sum of service times. Memory grows with it, for every row."""
FLOOR = 1e-10
"""Geometric panels start at this share of the shortest time that matters. One panel lies below."""
BULK = 1.3e3
"""Narrow geometric panels go up to this many mean service times. Past it only a heavy tail has any
mass, and that is smooth enough for wider ones."""
_EARLY_PANELS = 12
"""The geometric panels from the floor to the end of the bulk, or to a ninth of the first cell."""
_LATER_PANELS = 6
"""The geometric panels from the end of the bulk to a ninth of the first cell."""
_LARGEST_EXPONENT = 700
"""The exponential of anything much larger overflows."""


class ServiceRows(NamedTuple):
    """E[f(S)] and E[f(S)·(1 - exp(-sS))] for some rows of functions f, with S cut off."""

    dist: Distribution
    band: Band
    rows: Callable[[Array], Array]
    """Maps service times to the values of the functions f, on a new first axis."""
    marks: Array
    """Further edges of panels, which those functions need."""
    typical: Array | None = None
    """A time in the bulk of `dist`, to place the panels by. By default it is the mean."""

    @staticmethod
    def alone(dist: Distribution, band: Band, typical: Array | None = None) -> "ServiceRows":
        """The one row f = 1, which gives the transform of the distribution itself."""
        return ServiceRows(dist, band, lambda x: jnp.ones_like(x)[None], jnp.zeros(0), typical)

    def _rules(self, band: Band, block: Array | int) -> list[Rule]:
        """The quadrature rules for the cells of one block, with a row of weights for each f."""
        mean = lax.stop_gradient(self.dist._mean() if self.typical is None else self.typical)
        floor = FLOOR * jnp.minimum(jnp.minimum(mean, band.cell), self.marks.min(initial=jnp.inf))
        middle = jnp.minimum(BULK * mean, band.cell / 9)
        early = quadrature.geometric(floor, middle, _EARLY_PANELS)
        later = quadrature.geometric(middle, band.cell / 9, _LATER_PANELS)
        cells = band.cell_edges(block)
        edges = jnp.sort(jnp.append(cells, self.marks.clip(cells[0], cells[-1])))
        ladder = jnp.concatenate([early, later, band.cell[None] / 3])
        *rules, (end, beyond) = integrals.truncated(self.dist, edges, ladder)
        # The mass past the reach sits at the reach, and so belongs to the last block alone.
        rules.append(Rule(end, jnp.where(block == band.level - 1, beyond, 0)))
        return [Rule(nodes, masses * self.rows(nodes)) for nodes, masses in rules]

    def real(self) -> tuple[Array, Callable[[Array], Array]]:
        """E f(S) for each row, and a function that gives E[f(S)·(1 - exp(-sS))] at real s."""
        rules = self._rules(Band(self.band.top, jnp.ones_like(self.band.level)), 0)
        x = jnp.concatenate([nodes.ravel() for nodes, _ in rules])
        weights = jnp.concatenate([rows.reshape(len(rows), -1) for _, rows in rules], 1)
        longest = jnp.where((weights > 0).any(0), x, 0).max()

        def complements(s: Array) -> Array:
            # Where the cap acts the result is NaN, or an ever larger tilt would look ever better.
            capped = weights @ -jnp.expm1(jnp.minimum(-x[:, None] * s, _LARGEST_EXPONENT))
            return jnp.where(-longest * s > _LARGEST_EXPONENT, jnp.nan, capped)

        return weights.sum(1), complements

    def spectrum(self, shift: Array) -> "RowSpectrum":
        """The work that all the arguments s = a + iω on the line a = shift/top share.

        It uses 1 - exp(-sS) = (1 - exp(-aS)) + exp(-aS)·(1 - exp(-iωS)). The first part is the same
        for every ω, and `numerics.fourier` gives the second for all ω by an FFT.
        """
        band = self.band

        def project(block: Array) -> tuple[Array, Array, Array]:
            parts = []
            for nodes, rows in self._rules(band, block):
                exponent = jnp.minimum(-shift * nodes / band.top, _LARGEST_EXPONENT)
                projected = fourier.project(band, block, Rule(nodes, grown(rows, exponent)))
                damped = -(rows * jnp.expm1(exponent)).sum((1, 2))
                parts.append((projected, rows.sum((1, 2)), damped))
            return jax.tree.map(lambda *x: sum(x), *parts)

        projected, plain, damped = fourier.by_block(band.level, MAX_LEVEL, project)
        return RowSpectrum(plain.sum(0), damped.sum(0), fourier.over_cells(band, projected))


class RowSpectrum(NamedTuple):
    """`ServiceRows` on the line of inversion."""

    plain: Array
    """E f(S) for each row."""
    damped: Array
    """E[f(S)·(1 - exp(-aS))] for each row, where a is the real part of s."""
    spectra: fourier.Spectra

    def complements(self, band: Band, block: Array) -> Array:
        """E[f(S)·(1 - exp(-sS))] for each row, at the arguments of one block."""
        return self.damped[:, None] + fourier.turning(band, self.spectra, block)
