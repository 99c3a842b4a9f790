"""The transform of a service time in one band, cut off at the band's reach."""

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


class ServiceRows(NamedTuple):
    """E[f(S)] and E[f(S)·(1 - exp(-sS))] for some rows of functions f, with S cut off."""

    dist: Distribution
    band: Band
    rows: Callable[[Array], Array]
    marks: Array
    """Edges that the rows need."""

    def _rules(self, band: Band, block: Array | int) -> list[Rule]:
        mean = lax.stop_gradient(self.dist._mean())
        floor = 1e-10 * jnp.minimum(jnp.minimum(mean, band.cell), self.marks.min(initial=jnp.inf))
        middle = jnp.minimum(1.3e3 * mean, band.cell / 9)
        early = quadrature.geometric(floor, middle, 12)
        later = quadrature.geometric(middle, band.cell / 9, 6)
        cells = band.cell_edges(block)
        edges = jnp.sort(jnp.append(cells, self.marks.clip(cells[0], cells[-1])))
        ladder = jnp.concatenate([early, later, band.cell[None] / 3])
        *rules, (end, beyond) = integrals.truncated(self.dist, edges, ladder)
        rules.append(Rule(end, jnp.where(block == band.level - 1, beyond, 0)))
        return [Rule(nodes, masses * self.rows(nodes)) for nodes, masses in rules]

    def real(self) -> tuple[Array, Callable[[Array], Array]]:
        """The plain means of the rows, and the complements as a function of real s."""
        rules = self._rules(Band(self.band.top, jnp.ones_like(self.band.level)), 0)
        x = jnp.concatenate([nodes.ravel() for nodes, _ in rules])
        weights = jnp.concatenate([rows.reshape(len(rows), -1) for _, rows in rules], 1)
        longest = jnp.where((weights > 0).any(0), x, 0).max()

        def complements(s: Array) -> Array:
            # A capped exponential would make an ever larger tilt look ever better.
            capped = weights @ -jnp.expm1(jnp.minimum(-x[:, None] * s, 700))
            return jnp.where(-longest * s > 700, jnp.nan, capped)

        return weights.sum(1), complements

    def spectrum(self, shift: Array) -> "RowSpectrum":
        band = self.band

        def project(block: Array) -> tuple[Array, Array, Array]:
            parts = []
            for nodes, rows in self._rules(band, block):
                exponent = jnp.minimum(-shift * nodes / band.top, 700)
                projected = fourier.project(band, block, Rule(nodes, grown(rows, exponent)))
                damped = -(rows * jnp.expm1(exponent)).sum((1, 2))
                parts.append((projected, rows.sum((1, 2)), damped))
            return jax.tree.map(lambda *x: sum(x), *parts)

        projected, plain, damped = fourier.by_block(band.level, MAX_LEVEL, project)
        return RowSpectrum(plain.sum(0), damped.sum(0), fourier.over_cells(band, projected))


class RowSpectrum(NamedTuple):
    """`ServiceRows` on the line of inversion."""

    plain: Array
    damped: Array
    spectra: fourier.Spectra

    def complements(self, band: Band, block: Array) -> Array:
        return self.damped[:, None] + fourier.turning(band, self.spectra, block)
