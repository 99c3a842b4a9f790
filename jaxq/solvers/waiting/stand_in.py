"""A matrix-exponential stand-in of few phases for any service time of mean 1.

Its phases are the main components of the shifted tails P(S > s + t), as functions of t. These are
what is left of a service at each age s, so their span is nearly closed under ageing. Projecting
d/dt onto that span gives a generator that is always stable. This is balanced truncation (Moore,
"Principal component analysis in linear systems"), with more weight on the great ages. The initial
vector is then fitted by least squares to the transform of the equilibrium distribution.

Every step is smooth in the service time's parameters, so the derivatives of a wait agree with its
differences. The settings were chosen by comparing waits with long simulations.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions import Distribution
from jaxq.numerics.special import safe_log
from jaxq.solvers.waiting.matrix_exponential import Representation

_EDGES = np.append(0, 2.0 ** (np.arange(-9 * 12, 18 * 12 + 1) / 12))
"""The edges of the cells over which the tail is averaged, twelve to an octave."""
_WIDTHS = np.diff(_EDGES)
_MIDDLES = _EDGES[:-1] + _WIDTHS / 2
_AGES = np.append(0, 2.0 ** (np.arange(-5 * 4, 18 * 4 + 1) / 4))
"""The ages by which the tail is shifted, four to an octave."""
_AGE_POWER = 1.5
"""An age s has the weight (1 + s)^1.5, since one long service delays many customers."""
_BLUR = np.array([math.comb(24, k) for k in range(25)]) / 2**24
"""The phases come from a tail that is blurred by 14% of the time. A jump would make them ring."""
_SPARE_MEANS = 2.0 ** np.arange(-3, 3.1, 0.5)[:, None]
_SPARE_WEIGHT = 0.005
"""Exponential tails of these means join the shifted ones, with this weight. They supply the phases
that a simple service time has no use for, which would otherwise be noise."""
_ITERATIONS = 3
"""The rounds of subspace iteration. The span matters, and it need not have converged."""
_POINTS = 2.0 ** np.arange(-16, 5.1, 0.75) * np.exp(1.2j)
"""Where the transform is fitted: near the imaginary axis, on which it decides the wait."""
_RIDGE = 0.1
"""The weight that holds the fitted initial vector near the plain projection of the tail."""
_MEAN_WEIGHT = 100
"""The weight of the mean in the fit. What error is left in it is then scaled away."""
_FAR_TIMES = 2.0 ** np.array([30, 35, 40])
"""A tail counts as a power if it falls at one rate between these times."""


def power_of_stop_loss(service: Distribution) -> Array:
    """The p for which E(S - t)⁺ falls as t⁻ᵖ, or inf if it falls faster than any power."""
    fixed = lax.stop_gradient(service)
    logs = safe_log(fixed._sf(fixed._mean() * _FAR_TIMES))
    near, far = -jnp.diff(logs) / np.diff(np.log(_FAR_TIMES))
    return jnp.where(jnp.abs(far - near) < 1e-3, far - 1, jnp.inf)


class Equilibrium(NamedTuple):
    """The distribution of density P(S > t), in units of the mean service time."""

    masses: Array
    """The probability of each cell."""
    beyond: Array
    """The probability past the last cell."""
    mean: Array
    """E S²/2, or a large number if that is infinite."""

    @classmethod
    def of(cls, service: Distribution) -> "Equilibrium":
        unit = service._mean()
        tail = jnp.append(1, service._tails(unit * _EDGES[1:]).stop_loss / unit)
        masses = -jnp.diff(tail)
        # Past the last cell, the tail is taken to fall as the power that it shows over the last
        # octave, which is twelve cells. A power of 1 or less would make the mean infinite, so a
        # power below 1.2 counts as 1.2. A tail that has sunk into rounding is given the power 2.
        is_long = tail[-1] > 1e-12
        power = jnp.log2(jnp.where(is_long, tail[-13], 4) / jnp.where(is_long, tail[-1], 1))
        far = tail[-1] * _EDGES[-1] * (1 + 1 / jnp.maximum(power - 1, 0.2))
        return cls(masses, tail[-1], masses @ _MIDDLES + far)

    def components(self, count: int) -> Array:
        """The main components of the shifted tails, as orthonormal rows of values on the cells."""
        padded = jnp.pad(self.masses / _WIDTHS, len(_BLUR) // 2, "edge")
        blurred = jnp.convolve(padded, _BLUR, "valid")
        # Each shifted tail is interpolated between the middles of the cells.
        places = np.interp(_MIDDLES + _AGES[:-1, None], _MIDDLES, np.arange(len(_MIDDLES)))
        cells = np.minimum(places.astype(np.int32), len(_MIDDLES) - 2)
        left, right = (blurred.at[cells + k].get(mode="promise_in_bounds") for k in (0, 1))
        shifted = left + (places - cells) * (right - left)
        weights = np.sqrt(np.diff(_AGES) * (1 + _AGES[:-1]) ** _AGE_POWER)[:, None]
        spare = _SPARE_WEIGHT * np.exp(-_MIDDLES / _SPARE_MEANS) / np.sqrt(_SPARE_MEANS)
        tails = jnp.vstack([weights * shifted, spare]) * np.sqrt(_WIDTHS)

        def iterate(_: Array, columns: Array) -> Array:
            return jnp.linalg.qr(tails.T @ jnp.linalg.qr(tails @ columns)[0])[0]

        # Any independent start will do. Cosines in the log of the time cover all the time scales.
        waves = np.cos(np.outer(np.log1p(4 * _MIDDLES), np.arange(count)))
        start = waves * np.sqrt(_WIDTHS / (1 + _MIDDLES))[:, None]
        return lax.fori_loop(0, _ITERATIONS, iterate, jnp.asarray(start)).T / np.sqrt(_WIDTHS)

    def misfit(self, components: Array) -> Array:
        """The share of the tail's square integral that lies outside the span of the components."""
        inside = ((components @ self.masses) ** 2).sum()
        return 1 - inside / (self.masses**2 / _WIDTHS).sum()

    def stand_in(self, components: Array) -> Representation:
        """The service time of mean 1 that has these components as its phases."""
        ended = jnp.pad(components, ((0, 0), (0, 1)))
        generator = jnp.diff(ended) @ (ended[:, 1:] + ended[:, :-1]).T / 2
        closing = components[:, 0]
        identity = np.eye(len(closing))
        means = jnp.linalg.solve(-generator, closing)

        def complement(s: Array) -> Array:
            """One less the equilibrium's transform at s, for each phase."""
            return s * jnp.linalg.solve(s * identity - generator, means + 0j)

        spans = _POINTS[:, None] * _WIDTHS
        lost = 1 + np.exp(-_POINTS[:, None] * _EDGES[:-1]) * np.expm1(-spans) / spans
        wanted = lax.complex(lost.real @ self.masses + self.beyond, lost.imag @ self.masses)
        ratios = jax.vmap(complement)(_POINTS) / wanted[:, None]
        equations = [
            (ratios.real, np.ones(len(_POINTS))),
            (ratios.imag, np.zeros(len(_POINTS))),
            (_MEAN_WEIGHT * means, _MEAN_WEIGHT),
            (jnp.linalg.solve(-generator, means) / self.mean, 1),
            (_RIDGE * identity, _RIDGE * components @ self.masses),
        ]
        rows, targets = zip(*equations)
        orthonormal, triangle = jnp.linalg.qr(jnp.vstack(rows))
        initial = jnp.linalg.solve(triangle, jnp.hstack(targets) @ orthonormal)
        return Representation(initial / (initial @ means), generator, closing)
