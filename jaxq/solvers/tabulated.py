"""A computed distribution on Chebyshev panels, so that it can be the service time of a queue.

A queue's solver reads its service time at thousands of points, which would be too costly if each
were an inversion. So a busy period or a stay in a network is solved once, at the nodes of a table.

Cost: about a thousand times of the distribution's own solver, once.

Where it fails: past 2^24 means the table ends, and the problem's `far_tails` stand in for it.

The error estimate is the size of each panel's last two coefficients, plus the solver's own estimate
at the nodes.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, part, unchecked
from jaxq.distributions import Tails
from jaxq.distributions.base import FromTails
from jaxq.distributions.families import bulk_landmarks
from jaxq.numerics import quadrature
from jaxq.numerics.chebyshev import Falling, Panels
from jaxq.numerics.series import tail_sums
from jaxq.solvers.problem import Solvable
from jaxq.solvers.solver import Solver

_OFFSET = 0.04
"""In octaves. It keeps the edges off round multiples of the mean, where kinks often lie."""
_OCTAVES = np.concatenate([np.arange(-20, -4), np.arange(-4, 6, 0.5), np.arange(6, 25)]) + _OFFSET
"""The fixed edges, as log₂(t/mean). A panel spans an octave, or half of one from 1/16 to 64 means,
where most of the mass lies. The range is a judgement, which trades reach for cost."""
_LEAST_SPREAD = 1e-12
"""This is added to log(1 + cv²), whose root is taken, as rounding may leave it just below 0."""


class Tabulated(FromTails):
    """Piecewise polynomials through the tail of `source`, or through its logarithm."""

    source: Solvable = part(Solvable)
    edges: Numeric
    """The edges of the panels, from 0 up."""
    tail: Numeric
    """The tail at the nodes, with a row for each panel."""
    excess: Numeric
    """The stop-loss function at the nodes."""
    errors: Numeric
    """The estimated absolute error of the tail at the nodes."""
    atoms: Numeric
    """The places and the masses of the source's atoms."""
    marks: Numeric
    """Landmarks in the bulk of the distribution, where a quadrature should put edges."""
    breaks: Numeric
    """The source's breakpoints: its kinks and atoms."""

    @classmethod
    def of(cls, source: Solvable, solver: Solver) -> "Tabulated":
        """The table of one distribution, from the values that this solver gives."""
        mean = source._mean()
        steps = lax.stop_gradient(mean) * 2.0**_OCTAVES
        log_second = source._log_relative_moments(2)[1] + _LEAST_SPREAD
        marks = lax.stop_gradient(bulk_landmarks(mean, log_second))
        breaks = source._breakpoints()
        cuts = jnp.concatenate([steps, marks, breaks]).clip(max=steps[-1])
        edges = jnp.append(0, jnp.sort(cuts))
        nodes = Panels.nodes(edges, quadrature.POINTS)
        at = solver.solve(source._problem(), nodes.ravel())
        tail, error = (x.sf.reshape(nodes.shape).clip(0) for x in (at.values, at.errors))
        # The stop-loss function is the integral of the tabulated tail, so the two agree however far
        # out. `rest` integrates to the end of each panel, from its start and from each node, and
        # `above` from each edge to infinity. The result is scaled to give the exact mean at 0.
        starts = jnp.hstack([edges[:-1, None], nodes])
        inner, inner_weights = quadrature.between(starts, edges[1:, None])
        rest = (inner_weights * Falling(edges, tail)(inner)).sum(-1)
        areas = jnp.append(rest[:, 0], source._problem().far_tails(edges[-1:]).stop_loss)
        above = tail_sums(areas)
        return unchecked(
            cls,
            source=source,
            edges=edges,
            tail=tail,
            excess=(rest[:, 1:] + above[1:, None]) * (mean / above[0]),
            errors=error + Falling(edges, tail).error[:, None],
            atoms=source._atoms(),
            marks=marks,
            breaks=breaks,
        )

    def _mean(self) -> Array:
        return self.source._mean()

    def _log_relative_moments(self, order: int) -> Array:
        return self.source._log_relative_moments(order)

    def _tails(self, t: Array) -> Tails:
        far = self.source._problem().far_tails(t)
        beyond = t >= self.edges[-1]
        sf = jnp.where(beyond, far.sf, Falling(self.edges, self.tail)(t))
        stop_loss = jnp.where(beyond, far.stop_loss, Falling(self.edges, self.excess)(t))
        return Tails(1 - sf, sf, stop_loss)

    def tail_error(self, t: Array) -> tuple[Array, Array]:
        """The estimated error of the tail at t, and its integral over the whole line."""
        panel, _ = Panels(self.errors, self.edges).locate(t)
        # Far out, an error above the tail itself would dominate the integral over wide panels.
        total = (quadrature.gauss(self.edges).weights * self.errors.clip(max=self.tail)).sum()
        return self.errors.max(-1)[panel], total

    def _support(self) -> tuple[Numeric, Numeric]:
        return self.source._support()

    def _atoms(self) -> tuple[Array, Array]:
        return self.atoms

    def _breakpoints(self) -> Array:
        return self.breaks

    def _landmarks(self) -> Array:
        return self.marks
