"""Filtered Fourier series for the times of one band (top/2, top], from a Laplace transform.

The series has the period 4·top, and its coefficients are the transform at s = (shift + iπk/2)/top.
Only the function's values on [0, REACH·top] matter, so every integral stops there. At level m the
series has m blocks of TERMS terms.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from jaxq.engine import loops
from jaxq.numerics.quadrature import Rule

TERMS = 128
MAX_LEVEL = 32
REACH = 1.5
CELLS = 18
"""At level m, [0, REACH·top] is m blocks of this many equal cells."""
DAMPING = 8.25
"""The shift past the rightmost singularity: aliasing is exp(-4·DAMPING), rounding exp(DAMPING)."""

_CELLS_PER_PERIOD = round(4 * CELLS / REACH)
_LOW_LEVEL = 4
"""Up to this level there are so few cells that a short FFT will do."""
_CELL_NODES = 24
_ANGLES = np.pi * (np.arange(_CELL_NODES) + 0.5) / _CELL_NODES
_CHEBYSHEV = (1 - np.cos(_ANGLES)) / 2
_BARYCENTRIC = np.sin(_ANGLES) * (-1.0) ** np.arange(_CELL_NODES)


class Band(NamedTuple):
    top: Array
    level: Array

    @property
    def reach(self) -> Array:
        return REACH * self.top

    @property
    def cell(self) -> Array:
        return self.reach / (CELLS * self.level)

    def cell_edges(self, block: Array | int) -> Array:
        return self.cell * (block * CELLS + jnp.arange(CELLS + 1.0))

    def arguments(self, shift: Array, block: Array | int) -> Array:
        """s·top for one block of terms."""
        return shift + 0.5j * jnp.pi * (block * TERMS + jnp.arange(TERMS))


def clear_of_zero(shift: Array) -> Array:
    """Move the line off s = 0, where the transform of a stop-loss function is 0/0."""
    return jnp.where(jnp.abs(shift) < 0.5, 0.5, shift)


def by_block(level: Array, max_level: int, function: Callable[[Array], Any]) -> Any:
    """`function(block)` for each block below `level`, stacked, and zero for the others."""
    function = jax.jit(function)  # traced once for its shape and for the loop
    shapes = jax.eval_shape(function, level)
    leaves, structure = jax.tree.flatten(shapes)
    # A GPU scatters complex numbers one at a time, so their parts are stacked apart.
    parts = [(jnp.real, jnp.imag) if x.dtype.kind == "c" else (jnp.real,) for x in leaves]
    blank = [[jnp.zeros((max_level, *x.shape)) for _ in own] for x, own in zip(leaves, parts)]

    def fill(block: Array, stack: Any) -> Any:
        new = [[part(x) for part in own] for x, own in zip(jax.tree.leaves(function(block)), parts)]
        return jax.tree.map(lambda x, new: x.at[block].set(new), stack, new)

    filled = loops.repeat(level, fill, blank, max_level)
    return jax.tree.unflatten(structure, [lax.complex(*x) if x[1:] else x[0] for x in filled])


def project(band: Band, block: Array, rule: Rule) -> Array:
    """Move weighted nodes onto fixed nodes in the cells of one block, for `over_cells`.

    `rule.weights` has a leading axis of rows. No panel may cross the edge of a cell.
    """
    position = rule.nodes / band.cell
    cell = jnp.clip(jnp.floor(position.mean(-1)) - block * CELLS, 0, CELLS - 1)
    gap = jnp.clip(position - (cell + block * CELLS)[:, None], -0.01, 1.01)[..., None] - _CHEBYSHEV
    basis = _BARYCENTRIC / jnp.where(gap == 0, 1e-30, gap)
    # Interpolating (1 - exp(-iωx))/x keeps the digits of nodes far below the cell's size.
    scaled = rule.weights * (position / (basis @ np.ones(_CELL_NODES)))
    by_panel = scaled.swapaxes(0, 1) @ basis
    by_cell = jnp.einsum("cp,prn->rcn", (cell == jnp.arange(CELLS)[:, None]) * 1.0, by_panel)
    return by_cell / (block * CELLS + jnp.arange(CELLS)[:, None] + _CHEBYSHEV)


@functools.cache
def _phases_within_a_cell() -> np.ndarray:
    turns = np.arange(TERMS * MAX_LEVEL)[:, None] * _CHEBYSHEV / (_CELLS_PER_PERIOD * MAX_LEVEL)
    return np.exp(-2j * np.pi * turns)


class Spectra(NamedTuple):
    """The FFT over the cells of so many blocks, by row, node in a cell, and frequency."""

    values: Array
    level: Array


def over_cells(band: Band, projected: Array) -> Spectra:
    """From `project`, stacked over the blocks."""

    def transform(level: int) -> Spectra:
        by_cell = projected[:level].transpose(1, 3, 0, 2).reshape(-1, _CELL_NODES, level * CELLS)
        found = jnp.fft.rfft(by_cell, _CELLS_PER_PERIOD * level)
        blank = jnp.zeros((*found.shape[:2], _CELLS_PER_PERIOD * len(projected) // 2 + 1), complex)
        return Spectra(lax.dynamic_update_slice_in_dim(blank, found, 0, 2), jnp.array(level))

    is_low = band.level <= _LOW_LEVEL
    return lax.cond(is_low, lambda: transform(_LOW_LEVEL), lambda: transform(len(projected)))


def turning(band: Band, found: Spectra, block: Array) -> Array:
    """Σ weights·(1 - exp(-iωx)) for each row, at a block of frequencies."""
    spectra, level = found
    k = block * TERMS + jnp.arange(TERMS)
    period = _CELLS_PER_PERIOD * level
    place = k * (level // band.level) % period
    folded = spectra[..., jnp.minimum(place, period - place)]
    folded = jnp.where(2 * place > period, folded.conj(), folded)
    within = jnp.asarray(_phases_within_a_cell())[k * (MAX_LEVEL // band.level)]
    return (spectra[..., :1].real - folded * within.T).sum(1)


class Synthesis(NamedTuple):
    """One row for each series, one column for each time."""

    values: Array
    truncation: Array
    rounding: Array


def synthesise(band: Band, coefficients: Array, t: Array) -> Synthesis:
    """exp(-shift·t/top)·f(t), from f's transform over top: an array (blocks, series, TERMS).

    The truncation error is the size of what the series holds near t, at the filter's cut-off.
    """
    angle = 0.5 * jnp.pi * t / band.top
    side = math.isqrt(TERMS // 2)
    fine = _powers(jnp.exp(1j * angle), side + 1)
    coarse = _powers(fine[side], TERMS // side + 1)
    phases = (coarse[:-1, None] * fine[:side]).reshape(TERMS, -1)
    phases = jnp.concatenate([phases.real, phases.imag])
    sharpness = jnp.where(band.level == 1, 10.0, 12.0)
    series = coefficients.shape[1]

    def add_block(block: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, size, rotation = state
        k = block * TERMS + jnp.arange(TERMS)
        distance = sharpness * (k / (TERMS * band.level) - 0.5)
        kept = coefficients[block] * jnp.where(k == 0, 0.125, 0.25) * erfc(distance)
        edge = coefficients[block] * jnp.exp(-(distance**2))
        rows = jnp.concatenate([kept, edge])
        matrix = jnp.block([[rows.real, -rows.imag], [rows.imag, rows.real]])
        sums = lax.complex(*jnp.split(matrix @ phases, 2))
        size += (jnp.abs(kept.real) + jnp.abs(kept.imag)).sum(-1)
        return total + rotation * sums, size, rotation * coarse[-1]

    start = jnp.zeros((2 * series, len(t)), complex), jnp.zeros(series), jnp.ones(len(t), complex)
    total, size, _ = loops.repeat(band.level, add_block, start, len(coefficients))
    truncation = lax.stop_gradient(jnp.abs(total[series:]))
    return Synthesis(total[:series].real, truncation, 4e-15 * lax.stop_gradient(size)[:, None])


def _powers(z: Array, count: int) -> Array:
    return lax.scan(lambda power, _: (power * z, power), jnp.ones_like(z), length=count)[1]


def grown(x: Array | float, exponent: Array) -> Array:
    """x·exp(exponent), where a large exponent only ever meets a small x."""
    return x * jnp.exp(jnp.minimum(exponent, 700))
