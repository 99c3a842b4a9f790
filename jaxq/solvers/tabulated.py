"""A computed distribution on Chebyshev panels, so that it can be the service time of a queue.

Cost: about 900 times of its own solver, once. Past 2^24 means only its far asymptote is left.

The error estimate is each panel's last two coefficients, plus the solver's own at the nodes.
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

_OCTAVES = np.concatenate([np.arange(-20, -4), np.arange(-4, 6, 0.5), np.arange(6, 25)]) + 0.04


class Tabulated(FromTails):
    """Piecewise polynomials through the tail of `source`, or through its logarithm."""

    source: Solvable = part(Solvable)
    edges: Numeric
    tail: Numeric
    excess: Numeric
    errors: Numeric
    atoms: Numeric
    marks: Numeric
    breaks: Numeric

    @classmethod
    def of(cls, source: Solvable, solver: Solver) -> "Tabulated":
        mean = source._mean()
        steps = lax.stop_gradient(mean) * 2.0**_OCTAVES
        marks = lax.stop_gradient(bulk_landmarks(mean, source._log_relative_moments(2)[1] + 1e-12))
        breaks = source._breakpoints()
        cuts = jnp.concatenate([steps, marks, breaks]).clip(max=steps[-1])
        edges = jnp.append(0, jnp.sort(cuts))
        nodes = Panels.nodes(edges, quadrature.POINTS)
        at = solver.solve(source._problem(), nodes.ravel())
        tail, error = (x.sf.reshape(nodes.shape).clip(0) for x in (at.values, at.errors))
        # The excess is the integral of the table itself, so the two agree however far out.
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
        left = jnp.where(beyond, far.stop_loss, Falling(self.edges, self.excess)(t))
        return Tails(1 - sf, sf, left)

    def tail_error(self, t: Array) -> tuple[Array, Array]:
        """The estimated error of the tail at t, and its integral over the whole line."""
        panel, _ = Panels(self.errors, self.edges).locate(t)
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
