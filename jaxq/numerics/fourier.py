"""Inversion of a Laplace transform by a filtered Fourier series, for a whole band of times.

A band is the times in (top/2, top]. On it, the damped function exp(-shift·t/top)·f(t) is a Fourier
series of period 4·top, whose coefficient k is the transform of f at s = (shift + iπk/2)/top. All
the times of a band therefore share one set of transform values. At level m, the series has m blocks
of TERMS terms. `synthesise` sums it. The caller chooses `shift`: DAMPING, less any tilt that it
gives to f.

The rest of the module computes those transform values from a quadrature rule, at all frequencies at
once. Only the values of f on [0, REACH·top] matter, so every integral stops there. That range is
cut into equal cells, and there are three steps:

    1. `project` moves the rule's weights onto fixed nodes, the same in every cell.
    2. `over_cells` sums over the cells with an FFT.
    3. `turning` sums over the nodes of a cell, for one block of frequencies.

The caller multiplies the weights by exp(-shift·x/top) first. Step 3 gives what the waves exp(-iωx)
take off the sum of those damped weights, so the transform is that sum less the result.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from jaxq.core.types import PyTree
from jaxq.engine import loops
from jaxq.numerics.quadrature import Rule

TERMS = 128
"""The number of terms in a block. The series grows by whole blocks, so arrays keep one shape."""
MAX_LEVEL = 32
"""The most blocks in a series. `turning` needs every level to divide this."""
REACH = 1.5
"""Integrals stop at REACH·top. The margin keeps the jump at that cut away from the band's times."""
CELLS = 18
"""At level m, [0, REACH·top] is cut into m blocks of this many equal cells."""
DAMPING = 8.25
"""How far the line of inversion lies right of the rightmost singularity, in units of 1/top.

It balances two errors. Aliasing from later periods is about exp(-4·DAMPING), and undoing the
damping magnifies rounding by up to exp(DAMPING).
"""

_CELLS_PER_PERIOD = round(4 * CELLS / REACH)
"""The number of cells in the period 4·top, at level 1."""
_LOW_LEVEL = 4
"""Up to this level there are few cells, and `over_cells` takes a shorter, cheaper FFT."""
_CELL_NODES = 24
"""The fixed nodes in a cell. They must interpolate the fastest wave, which makes
TERMS/_CELLS_PER_PERIOD, or about 2.7, turns in a cell."""
_ANGLES = np.pi * (np.arange(_CELL_NODES) + 0.5) / _CELL_NODES
_CHEBYSHEV = (1 - np.cos(_ANGLES)) / 2
"""The places of those nodes in a cell, in (0, 1): Chebyshev points of the first kind."""
_BARYCENTRIC = np.sin(_ANGLES) * (-1.0) ** np.arange(_CELL_NODES)
"""Their weights in the barycentric formula of interpolation."""
_ROUNDING = 4e-15
"""The rounding error that is assumed for a series, relative to the summed sizes of its terms. It is
about 18 times the machine epsilon, and is an allowance, not a proven bound."""


class Band(NamedTuple):
    """The times in (top/2, top], and the number of blocks of terms (`level`) in their series."""

    top: Array
    level: Array

    @property
    def reach(self) -> Array:
        """The time at which integrals stop."""
        return REACH * self.top

    @property
    def cell(self) -> Array:
        """The width of a cell."""
        return self.reach / (CELLS * self.level)

    def cell_edges(self, block: Array | int) -> Array:
        """The edges of the cells of one block."""
        return self.cell * (block * CELLS + jnp.arange(CELLS + 1.0))

    def arguments(self, shift: Array, block: Array | int) -> Array:
        """The arguments s of the transform for one block of terms, multiplied by `top`."""
        return shift + 0.5j * jnp.pi * (block * TERMS + jnp.arange(TERMS))


def clear_of_zero(shift: Array) -> Array:
    """`shift`, or 0.5 if it is nearer to 0 than that.

    This keeps the line of inversion off s = 0, where the transform of a stop-loss function is 0/0.
    """
    return jnp.where(jnp.abs(shift) < 0.5, 0.5, shift)


def by_block(level: Array, max_level: int, function: Callable[[Array], PyTree]) -> PyTree:
    """`function(block)` for each block below `level`, stacked on a new first axis.

    That axis has the fixed length `max_level`, and is zero from `level` on.
    """
    function = jax.jit(function)  # traced once for its shape and for the loop
    shapes = jax.eval_shape(function, level)
    leaves, structure = jax.tree.flatten(shapes)
    # A GPU scatters complex numbers one at a time, so their parts are stacked apart.
    parts = [(jnp.real, jnp.imag) if x.dtype.kind == "c" else (jnp.real,) for x in leaves]
    blank = [[jnp.zeros((max_level, *x.shape)) for _ in own] for x, own in zip(leaves, parts)]

    def fill(block: Array, stack: PyTree) -> PyTree:
        new = [[part(x) for part in own] for x, own in zip(jax.tree.leaves(function(block)), parts)]
        return jax.tree.map(lambda x, new: x.at[block].set(new), stack, new)

    filled = loops.repeat(level, fill, blank, max_level)
    return jax.tree.unflatten(structure, [lax.complex(*x) if x[1:] else x[0] for x in filled])


def project(band: Band, block: Array, rule: Rule) -> Array:
    """Move the weights of `rule` onto the fixed nodes in the cells of one block.

    The new weights give the same Σ weights·(1 - exp(-iωx)) at every frequency of the series.
    `rule.weights` has a leading axis of rows, one for each integrand, and no panel may cross the
    edge of a cell. The result has the axes (row, cell, node).
    """
    position = rule.nodes / band.cell
    cell = jnp.clip(jnp.floor(position.mean(-1)) - block * CELLS, 0, CELLS - 1)
    # A node outside its cell is clipped to just past the edge, so the basis does not blow up.
    gap = jnp.clip(position - (cell + block * CELLS)[:, None], -0.01, 1.01)[..., None] - _CHEBYSHEV
    # The barycentric formula divides by the gap, so a gap of exactly 0 becomes a tiny one.
    basis = _BARYCENTRIC / jnp.where(gap == 0, 1e-30, gap)
    # The function that is interpolated is (1 - exp(-iωx))/x, so the weights are multiplied by x
    # here and divided by it at the end. That keeps the digits of nodes far smaller than a cell.
    scaled = rule.weights * (position / (basis @ np.ones(_CELL_NODES)))
    by_panel = scaled.swapaxes(0, 1) @ basis
    by_cell = jnp.einsum("cp,prn->rcn", (cell == jnp.arange(CELLS)[:, None]) * 1.0, by_panel)
    return by_cell / (block * CELLS + jnp.arange(CELLS)[:, None] + _CHEBYSHEV)


@functools.cache
def _phases_within_a_cell() -> np.ndarray:
    """exp(-iωx) at the fixed nodes of the first cell, with a row for each term at MAX_LEVEL."""
    turns = np.arange(TERMS * MAX_LEVEL)[:, None] * _CHEBYSHEV / (_CELLS_PER_PERIOD * MAX_LEVEL)
    return np.exp(-2j * np.pi * turns)


class Spectra(NamedTuple):
    """The result of `over_cells`."""

    values: Array
    """The FFT over the cells, with the axes (row, node in a cell, frequency)."""
    level: Array
    """The number of blocks that the FFT covered, which is at least the band's level."""


def over_cells(band: Band, projected: Array) -> Spectra:
    """The FFT over the cells of the results of `project`, which are stacked over the blocks.

    A compiled FFT has a fixed length, so there are just two: one for the low levels, and one for
    all the blocks of `projected`. The short one's result is padded to the shape of the long one's.
    `projected` must have at least `_LOW_LEVEL` blocks.
    """

    def transform(level: int) -> Spectra:
        by_cell = projected[:level].transpose(1, 3, 0, 2).reshape(-1, _CELL_NODES, level * CELLS)
        found = jnp.fft.rfft(by_cell, _CELLS_PER_PERIOD * level)
        blank = jnp.zeros((*found.shape[:2], _CELLS_PER_PERIOD * len(projected) // 2 + 1), complex)
        return Spectra(lax.dynamic_update_slice_in_dim(blank, found, 0, 2), jnp.array(level))

    is_low = band.level <= _LOW_LEVEL
    return lax.cond(is_low, lambda: transform(_LOW_LEVEL), lambda: transform(len(projected)))


def turning(band: Band, found: Spectra, block: Array) -> Array:
    """Σ weights·(1 - exp(-iωx)) for each row of weights, at one block of frequencies ω.

    Term k has ω = πk/(2·top). With x = (start of a cell) + (offset of a node), the exponential
    splits into a factor that the FFT has summed over the cells, and a factor for the node.
    """
    spectra, level = found
    k = block * TERMS + jnp.arange(TERMS)
    period = _CELLS_PER_PERIOD * level
    # The FFT may be padded to a higher level than the band's, which spreads the terms apart.
    place = k * (level // band.level) % period
    # A real FFT holds half the frequencies. The others are their complex conjugates.
    folded = spectra[..., jnp.minimum(place, period - place)]
    folded = jnp.where(2 * place > period, folded.conj(), folded)
    within = jnp.asarray(_phases_within_a_cell())[k * (MAX_LEVEL // band.level)]
    return (spectra[..., :1].real - folded * within.T).sum(1)


class Synthesis(NamedTuple):
    """The sums of the series and two estimates of their error, with a row for each series.

    `values` and `truncation` have a column for each time. `rounding` has one column for all times.
    """

    values: Array
    truncation: Array
    rounding: Array


def synthesise(band: Band, coefficients: Array, t: Array) -> Synthesis:
    """Sum the filtered series, which gives exp(-shift·t/top)·f(t) at times t of the band.

    `coefficients` is the transform of f at the band's arguments, divided by `top`. Its axes are
    (block, series, term), so that several functions f are inverted together.

    The filter erfc(distance)/2 falls smoothly from 1 to 0 over the terms, which keeps the error of
    a jump or a kink close to it. The truncation error is estimated by a second sum, of only the
    terms around the filter's cut-off, which measures how much of f near t lies at those
    frequencies.
    """
    angle = 0.5 * jnp.pi * t / band.top
    # The phases exp(ik·angle) of a block are products of two short tables of powers.
    side = math.isqrt(TERMS // 2)
    fine = _powers(jnp.exp(1j * angle), side + 1)
    coarse = _powers(fine[side], TERMS // side + 1)
    phases = (coarse[:-1, None] * fine[:side]).reshape(TERMS, -1)
    phases = jnp.concatenate([phases.real, phases.imag])
    # At its ends the filter is within 1e-12 of 1 and of 0 for a sharpness of 10, and within
    # rounding for 12. The gentler one, for the shortest series, spreads the error of a kink less
    # far.
    sharpness = jnp.where(band.level == 1, 10.0, 12.0)
    series = coefficients.shape[1]

    def add_block(block: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, size, rotation = state
        k = block * TERMS + jnp.arange(TERMS)
        distance = sharpness * (k / (TERMS * band.level) - 0.5)
        # Over the period 4·top, the constant term has the factor 1/4, and the others 1/2 as they
        # stand for ±k. The filter's own 1/2 makes these 0.125 and 0.25.
        kept = coefficients[block] * jnp.where(k == 0, 0.125, 0.25) * erfc(distance)
        # The estimate has no such factor, which leaves it a margin over what the filter cuts off.
        edge = coefficients[block] * jnp.exp(-(distance**2))
        rows = jnp.concatenate([kept, edge])
        # This is the complex product of the rows and the phases, written as one real product.
        matrix = jnp.block([[rows.real, -rows.imag], [rows.imag, rows.real]])
        sums = lax.complex(*jnp.split(matrix @ phases, 2))
        size += (jnp.abs(kept.real) + jnp.abs(kept.imag)).sum(-1)
        return total + rotation * sums, size, rotation * coarse[-1]

    start = jnp.zeros((2 * series, len(t)), complex), jnp.zeros(series), jnp.ones(len(t), complex)
    total, size, _ = loops.repeat(band.level, add_block, start, len(coefficients))
    truncation = lax.stop_gradient(jnp.abs(total[series:]))
    return Synthesis(total[:series].real, truncation, _ROUNDING * lax.stop_gradient(size)[:, None])


def _powers(z: Array, count: int) -> Array:
    """1, z, z², ... up to `count` powers, on a new first axis."""
    return lax.scan(lambda power, _: (power * z, power), jnp.ones_like(z), length=count)[1]


def grown(x: Array | float, exponent: Array) -> Array:
    """x·exp(exponent), with the exponent capped at 700 so that the exponential stays finite.

    Callers have a large exponent only where x is tiny or 0, and 0·inf would be NaN.
    """
    return x * jnp.exp(jnp.minimum(exponent, 700))
