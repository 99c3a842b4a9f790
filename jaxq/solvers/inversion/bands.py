"""Adaptive inversion of a Laplace transform, in which the times of a band share a Fourier series.

A band is an octave of time, (top/2, top]. A solver supplies the transforms for a band, and
`numerics.fourier` sums their series. This module runs the loop over the bands. A series has as many
blocks of 128 terms as its level says. The level doubles for the times whose error estimate asks for
it. So a time's result does not depend on which other times were asked for.

The error estimate is the sum of:

- truncation: the size of what the series holds near t, at the filter's cut-off;
- rounding: 4e-15 of the sum of the terms' sizes, and the caller's `noise`;
- ripple: waves from regular renewals that are too short for the series to show.

Aliasing is exp(-33) of the tilted function, and is left out. docs/solvers/inversion.md has the
formulas.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric
from jaxq.engine import loops, on_cpu
from jaxq.numerics import fourier
from jaxq.numerics.derivatives import clip_value
from jaxq.numerics.euler import hidden_ripple
from jaxq.numerics.fourier import Band, grown
from jaxq.solvers.inversion.ripple import first_unseen

_CPU_TILE = 128
"""How many times of one band a CPU reads off its series at once. A small tile wastes little work on
a band that holds few times."""
_WIDE_TILE = 8192
"""The same for an accelerator, where each turn of a loop costs more than a wide array does."""
_SEEN_WAVES = 19
"""A series of level 1 notices a ripple with up to this many waves before the top. The truncation
error is measured in a window around 16 waves, which still has about half of a wave's size at 19.
With 24, `benchmarks/calibrate.py` found tails that were off by 80 times their estimate."""
_OFFSET = 1.0137
"""The tops are this many units of time, times a power of 2. It keeps the edges of cells off the
round numbers at which distributions have their breakpoints, as a breakpoint that ties with a fixed
edge has no well-defined derivative."""
_DENSITY_FLOOR = 1 / 8
"""The density's tolerance is relative to its value plus this share of tail/top, so that a density
near 0 does not ask for the longest series."""
_SWAMPED = 1e-3
"""A value whose error is above this share of it may give way to a guess."""
_TINY_ERROR = 1e-9
"""It does so only if that error is below this probability: rounding, and not a smoothed jump."""
_WILD_GUESS = 1e6
"""A guess above this many times the error gives only the top of the error's range, and its own
derivative is dropped."""


class Series(NamedTuple):
    """What a solver gives for one band. Time is in units of its top."""

    coefficients: Callable[[Array], Array]
    """Maps a block to the transforms at its `Band.arguments`. The rows are those of a tail, of its
    density, and of any other functions."""
    shift: Array
    """The real part of those arguments."""
    direct: Numeric
    """The size of the part of the tail that is not inverted. It counts in the relative error."""
    renewals: tuple[Array, Array] | None = None
    """The mean and the squared cv of the time between renewals, if they may leave a ripple."""
    noise: Numeric = 0.0
    """An error to add to the rounding. If it is infinite, no longer series is tried."""
    constants: tuple[Array, ...] = ()
    """Numbers that `invert` hands back with each time of the band."""
    stop_loss_row: int | None = None
    """The row of the tail's integral, if its error should count the ripple too."""


class Inverted(NamedTuple):
    """The results of `invert`. Each array has an entry for each time."""

    values: tuple[Array, ...]
    """A row for each function, with time in units of `top`. Multiply it by exp(exponent)."""
    errors: tuple[Array, ...]
    """The estimated absolute errors of `values`, on the same scale."""
    exponent: Array
    top: Array
    constants: tuple[Array, ...]


_Progress = tuple[Array, Inverted]
"""The level that each time needs next, and the results so far."""


def _read(
    band: Band, series: Series, spectrum: Array, tolerances: tuple[float | None, ...], t: Array
) -> tuple[Inverted, Array]:
    """The results at times in the band, and by what factor each misses its tolerance, or else 0."""
    values, truncation, rounding = fourier.synthesise(band, spectrum, t)
    exponent = series.shift * t / band.top
    rounding = rounding + series.noise
    if series.renewals:
        # A ripple in the density leaves one in the tail, of at most its size times half its period.
        spacing, square_cv = series.renewals
        count = t / (spacing * band.top)
        # `hidden_ripple` allows for times far from normal, but it starts only at 16 renewals. So
        # the first harmonic of normal peaks counts too. Halving it drops the factor 2 for a
        # conjugate pair of waves, which `hidden_ripple` lacks as well.
        normal = first_unseen(count, square_cv, 0) / 2
        share = jnp.maximum(hidden_ripple(1 / count, square_cv), normal)
        size = lax.stop_gradient(share * jnp.abs(values[1]) * spacing / 2)
        ripple = jnp.where(_SEEN_WAVES * band.level * spacing < 1, size, 0)
        truncation = truncation.at[0].add(ripple)
        if series.stop_loss_row is not None:
            integrated = lax.stop_gradient(ripple * spacing / (2 * np.pi))
            truncation = truncation.at[series.stop_loss_row].add(integrated)
    tail = jnp.abs(values[0]) + grown(series.direct, -exponent)
    scales = tail, jnp.abs(values[1]) + tail * _DENSITY_FLOOR, *(jnp.abs(values[2:]) + tail)
    # More terms cannot lower the rounding, so a truncation error as large as that is allowed too.
    rows = zip(truncation, rounding, tolerances, scales)
    checked = [(error, share * scale + noise) for error, noise, share, scale in rows if share]
    errors, allowed = map(jnp.stack, zip(*checked))
    excess = jnp.where(errors <= allowed, 0, errors / allowed).max(0)
    found = Inverted((*values,), (*truncation + rounding,), exponent, band.top, series.constants)
    is_lost = jnp.isnan(values[0]) | (series.noise == jnp.inf)
    return found, jnp.where(is_lost, 0, lax.stop_gradient(excess))


def invert(
    t: Array,
    unit: Array,
    expand: Callable[[Band], Series],
    tolerances: tuple[float | None, ...],
    max_level: int,
    constants: int = 0,
    first_level: int = 1,
    most_gain: float = np.inf,
) -> Inverted:
    """Invert the transforms that `expand` gives for each band, at a vector of positive times.

    Args:
        t: the times, in any order.
        unit: a typical time, which fixes where the bands lie.
        expand: gives the `Series` of a band.
        tolerances: a relative tolerance for each row of the series, or None if it needs none.
        max_level: the most blocks of terms. A time that still misses there keeps its result.
        constants: the length of `Series.constants`.
        first_level: the number of blocks to start with.
        most_gain: the most by which twice the terms can divide an error. A time that misses by
            more than this gets an extra doubling, and by more than its square, two.
    """
    count = len(t)
    tile = min(_CPU_TILE if on_cpu() else _WIDE_TILE, len(t))
    unit = lax.stop_gradient(unit) * _OFFSET
    # Sorting puts the times of a band together, and the padding lets a tile start at any of them.
    order = jnp.argsort(t)
    t = jnp.pad(t[order], (0, tile), mode="edge")
    octaves = jnp.ceil(jnp.log2(lax.stop_gradient(t)) - jnp.log2(unit))
    # A level of 0 marks a time that is finished, or that has no band.
    levels = jnp.where((jnp.arange(len(t)) < count) & jnp.isfinite(octaves), first_level, 0)
    blank = jnp.full(len(t), jnp.nan)
    rows = (blank,) * len(tolerances)
    results = Inverted(rows, rows, blank, blank, (blank,) * constants)

    def one_band(state: _Progress) -> _Progress:
        """Expand the earliest unfinished band, at the lowest level that a time in it needs."""
        first = jnp.argmax(state[0] > 0)
        octave = octaves[first]
        level = jnp.where((state[0] > 0) & (octaves == octave), state[0], max_level).min()
        band = Band(jnp.exp2(octave + jnp.log2(unit)), level)
        series = expand(band)
        spectrum = fourier.by_block(level, max_level, series.coefficients)
        end = jnp.where((state[0] > 0) & (octaves == octave), jnp.arange(len(t)), 0).max()

        def one_tile(index: Array, state: _Progress) -> _Progress:
            """Store the results of the times in this tile that wait for this band and level."""
            start = first + index * tile

            def cut(x: Array) -> Array:
                return lax.dynamic_slice(x, (start,), (tile,))

            mine = (cut(state[0]) == level) & (cut(octaves) == octave)
            times = jnp.where(mine, cut(t), band.top)
            values, excess = _read(band, series, spectrum, tolerances, times)
            skipped = (excess[:, None] > most_gain ** np.arange(1, 3)).sum(-1)
            next_level = jnp.minimum(level << (1 + skipped), max_level)
            next_level = jnp.where((excess == 0) | (level >= max_level), 0, next_level)

            def store(old: Array, new: Array) -> Array:
                return lax.dynamic_update_slice(old, jnp.where(mine, new, cut(old)), (start,))

            return jax.tree.map(store, state, (next_level, values))

        return loops.repeat((end - first) // tile + 1, one_tile, state, -(-count // tile))

    most = count * max_level.bit_length()
    _, results = loops.until(lambda state: (state[0] > 0).any(), one_band, (levels, results), most)
    return jax.tree.map(lambda x: x[:count].at[order].set(x[:count], unique_indices=True), results)


def nearest_within(guess: Array, value: Array, error: Array, absolute: Array) -> Array:
    """`value`, unless rounding swamps it: then the number within its error nearest to `guess`.

    `absolute` is the same error, expressed as a probability.
    """
    # The guess keeps its own derivative: that of a swamped value is noise.
    allowed = clip_value(guess, value - error, value + error)
    allowed = jnp.where(guess > _WILD_GUESS * error, value + error, allowed)
    return jnp.where((error > _SWAMPED * value) & (absolute < _TINY_ERROR), allowed, value)
