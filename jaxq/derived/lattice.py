"""Sums of service times that all lie on one step, as rounded data do: exact, by an FFT."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxq.distributions import Deterministic, Distribution, Empirical, Mixture, Shifted

SHORT, LONG = 1 << 11, 1 << 15
"""How many steps a table covers."""
ERROR = 3e-10
_DAMPING = 11.5
_FEW_ATOMS = 16

Spectrum = Callable[[Array, Array], Array]
"""(places, rows of masses) -> Σ masses·(1 - exp(-s·place)) for each row, at each argument."""


def has_atoms(law: Distribution) -> bool:
    """Above 0, and by its kind."""
    return any(isinstance(part, Deterministic | Empirical) for part in law._models())


def is_atomic(law: Distribution) -> bool:
    kinds = Deterministic | Empirical | Mixture | Shifted
    return all(isinstance(part, kinds) for part in law._models())


class Lattice(NamedTuple):
    step: Array
    """NaN if the atoms have none in common."""
    misfit: Array
    """How far they lie off it, relative to their size."""

    @staticmethod
    def of(places: Array, masses: Array) -> "Lattice":
        places = jnp.sort(lax.stop_gradient(jnp.where(masses > 0, places, 0)))
        # Many atoms do not come this near to a step by chance, and float32 data come no nearer.
        tolerance, top = 2e-7 if len(places) > _FEW_ATOMS else 1e-12, places[-1]
        gaps = jnp.diff(places, prepend=0)
        gap = jnp.where(gaps > 2 * tolerance * top, gaps, jnp.inf).min()
        divisors = jnp.arange(1, min(max(4_000_000 // len(places), 1), 4096) + 1)
        steps = top / jnp.round(top / gap * divisors)
        counts = places / steps[:, None]
        off = jnp.abs(counts - jnp.round(counts))
        fits = (off <= jnp.minimum(tolerance * counts, 0.01)).all(-1)
        best = jnp.argmax(fits)
        misfit = (off[best] / counts[best].clip(1)).max()
        return Lattice(jnp.where(fits[best], steps[best], jnp.nan), 2 * misfit + 1e-14)

    def reached(self, t: Array) -> Array:
        return jnp.floor(lax.stop_gradient(t) / self.step * (1 + self.misfit))

    def tails(self, complement: Callable[[Spectrum], Array], length: int) -> Array:
        """P(X > n steps) for n < length, from a function that gives 1 - E exp(-sX)."""
        damped = jnp.exp(-_DAMPING / length * jnp.arange(length))

        def spectrum(places: Array, rows: Array) -> Array:
            index = jnp.nan_to_num(jnp.round(lax.stop_gradient(places) / self.step)).clip(0, length)
            binned = jnp.zeros((len(rows), length)).at[:, index.astype(int)].add(rows, mode="drop")
            return rows.sum(-1, keepdims=True) - jnp.fft.rfft(binned * damped, 2 * length)

        one_step = -jnp.expm1(-(_DAMPING + 1j * jnp.pi * jnp.arange(length + 1)) / length)
        return jnp.fft.irfft(complement(spectrum) / one_step)[:length] / damped
