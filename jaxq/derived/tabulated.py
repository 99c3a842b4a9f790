"""A costly law held as a table, so that it can serve in another queue."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, part
from jaxq.distributions import Distribution, Tails
from jaxq.distributions.families import bulk_landmarks
from jaxq.numerics import quadrature
from jaxq.numerics.series import tail_sums
from jaxq.numerics.special import safe_log

_OCTAVES = np.concatenate([np.arange(-20, -4), np.arange(-4, 6, 0.5), np.arange(6, 25)]) + 0.04
_FLOOR = 1e-280


class Tabulated(Distribution):
    """Piecewise polynomials through the tail of `source`, or through its logarithm."""

    source: Any = part(Distribution)
    edges: Numeric
    tail: Numeric
    excess: Numeric
    errors: Numeric
    atoms: Numeric
    marks: Numeric
    breaks: Numeric

    @classmethod
    def of(cls, source: Any) -> "Tabulated":
        mean = source._mean()
        steps = lax.stop_gradient(mean) * 2.0**_OCTAVES
        marks = lax.stop_gradient(bulk_landmarks(mean, source._log_relative_moments(2)[1] + 1e-12))
        breaks = source._breakpoints()
        cuts = jnp.concatenate([steps, marks, breaks]).clip(max=steps[-1])
        edges = jnp.append(0, jnp.sort(cuts))
        nodes, weights = quadrature.gauss(edges)
        at = source._on_any_shape(nodes)
        tail = at["sf"].clip(0)
        # The excess is the integral of the table itself, so the two agree however far out.
        inner, inner_weights = quadrature.between(nodes, edges[1:, None])
        rest = (inner_weights * _read(edges, tail, inner)).sum(-1)
        areas = jnp.append((weights * tail).sum(-1), source._far_tails(edges[-1:]).stop_loss)
        above = tail_sums(areas)
        return cls._unchecked(
            source=source,
            edges=edges,
            tail=tail,
            excess=(rest + above[1:, None]) * (mean / above[0]),
            errors=at["error"] + lax.stop_gradient(jnp.minimum(*_errors(tail)))[:, None],
            atoms=source._atoms(),
            marks=marks,
            breaks=breaks,
        )

    def _mean(self) -> Array:
        return self.source._mean()

    def _log_relative_moments(self, order: int) -> Array:
        return self.source._log_relative_moments(order)

    def _tails(self, t: Array) -> Tails:
        far, beyond = self.source._far_tails(t), t >= self.edges[-1]
        sf = jnp.where(beyond, far.sf, _read(self.edges, self.tail, t))
        left = jnp.where(beyond, far.stop_loss, _read(self.edges, self.excess, t))
        return Tails(1 - sf, sf, left)

    def tail_error(self, t: Array) -> tuple[Array, Array]:
        """The estimated error of the tail at t, and its integral over the whole line."""
        _, panel = quadrature.interpolate(self.edges, self.errors, t)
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


def _errors(values: Array) -> tuple[Array, Array]:
    """Each panel's absolute error if the values are interpolated, and if their logarithms are."""
    in_logs = quadrature.interpolation_error(jnp.log(values.clip(_FLOOR))) * values.max(-1)
    return quadrature.interpolation_error(values), in_logs


def _read(edges: Array, values: Array, t: Array) -> Array:
    """Interpolate a falling function: on a log scale, unless it runs into 0 or into noise."""
    plain, in_logs = _errors(values)
    low, high = values.min(-1), values.max(-1)
    smooth = (low > _FLOOR) & (in_logs <= jnp.maximum(plain, 1e-7 * high * (low < 1e-4 * high)))
    table = jnp.where(smooth[:, None], safe_log(values), values)
    value, panel = quadrature.interpolate(edges, table, jnp.minimum(t, edges[-1]))
    return jnp.where(smooth[panel], jnp.exp(value), value.clip(0))
