"""Sums of service times: exact where those lie on one step, and otherwise smoothed."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.derived import lattice
from jaxq.derived.computed import every_value
from jaxq.derived.transformed import Transformed
from jaxq.distributions import levels

_LATTICE_FLOOR = 1e-6
"""Below this a tail may have more digits when it is tilted and smoothed."""
_LOUD_ERROR = 2e-3
_NARROW = 0.02
"""The cv of a service below which the series may miss that error."""


class Summed(Transformed):
    """A single-server busy period, or a stay in a network."""

    def _lattice_complement(self, spectrum: lattice.Spectrum) -> Array:
        """1 - E exp(-sX), from the spectra of the services' atoms."""
        raise NotImplementedError

    def _lattice_length(self) -> int:
        return lattice.LONG

    def _lattice(self) -> lattice.Lattice | None:
        if not all(map(lattice.is_atomic, self._services())):
            return None
        atoms = (law._atoms() for law in self._services())
        return lattice.Lattice.of(*map(jnp.concatenate, zip(*atoms)))

    def _lattice_tails(self, grid: lattice.Lattice, is_enough: Callable[[Array], Array]) -> Array:
        """A short table if that is enough, or a long one. What a table lacks is NaN."""
        longest = self._lattice_length()
        short = grid.tails(self._lattice_complement, min(lattice.SHORT, longest))
        padded = jnp.pad(short, (0, longest - len(short)), constant_values=jnp.nan)
        if len(short) < longest:
            done = is_enough(short) | jnp.isnan(grid.step)
            padded = lax.cond(
                done, lambda: padded, lambda: grid.tails(self._lattice_complement, longest)
            )
        return jnp.where(jnp.isnan(grid.step), jnp.nan, padded)

    def _values(self, t: Array) -> dict[str, Array]:
        grid = self._lattice()
        if grid is None:
            return super()._values(t)
        steps, longest = grid.reached(t), self._lattice_length()
        needed = jnp.where(steps >= longest, 0, steps).max()
        table = self._lattice_tails(grid, lambda short: needed < len(short))
        index, within = jnp.nan_to_num(steps).clip(0, longest - 1).astype(int), steps < longest
        # Past the table the smoothed tail is best halfway between two atoms.
        at = super()._values(jnp.where(steps >= longest, (steps + 0.5) * grid.step, t))
        exact = within & ((table[index] > _LATTICE_FLOOR) | ~(at["error"] < lattice.ERROR))
        sf = jnp.where(exact, table[index].clip(0, 1), at["sf"])
        sf = jnp.where(t < self._support()[0] * (1 - 1e-14), 1, sf)
        step = jnp.nan_to_num(grid.step)
        passed = step * jnp.cumsum(table)[index] - sf * ((index + 1) * step - t)
        stop_loss = jnp.where(exact, self._mean() - passed, at["stop_loss"]).clip(0)
        error = jnp.where(exact, lattice.ERROR, at["error"])
        return every_value(1 - sf, sf, jnp.full_like(sf, -jnp.inf), stop_loss, error)

    def _search(self, lower: Array, upper: Array) -> Array:
        typical = jnp.where(self._mean() < jnp.inf, self._mean(), self._time_unit())
        return levels.search(self, lower, upper, typical)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        grid = self._lattice()
        if grid is None:
            return self._search(lower, upper)
        fixed = lax.stop_gradient(self)
        table = fixed._lattice_tails(grid, lambda short: (short[-1] < upper).all())
        reached = lax.cummin(jnp.nan_to_num(table, nan=1))
        steps = jnp.searchsorted(-reached, -(upper + lattice.ERROR))
        found = (steps < len(table)) & (upper > _LATTICE_FLOOR) & (lower > _LATTICE_FLOOR)
        tabled = levels.at_level(self, lower, steps * grid.step)
        return lax.cond(
            found.all(),
            lambda: tabled,
            lambda: jnp.where(found, tabled, self._search(lower, upper)),
        )

    def _nearest_atom(self, t: Array) -> tuple[Array, Array]:
        followed, place = super()._nearest_atom(t)
        if not all(map(lattice.is_atomic, self._services())):
            return followed, place
        # Any other atom is taken to move with the mean of the services.
        unit = sum(law._mean() for law in self._services())
        return jnp.isfinite(t), jnp.where(followed, place, lax.stop_gradient(t / unit) * unit)

    def _doubt(self) -> tuple[float, str] | None:
        if any(map(lattice.has_atoms, self._services())):
            return (
                _LOUD_ERROR,
                "atoms of the service law that are not on one step are smoothed over",
            )
        if any((np.asarray(law.cv) < _NARROW).any() for law in self._services()):
            return _LOUD_ERROR, "the steps that a nearly constant service leaves are smoothed over"
        return None
