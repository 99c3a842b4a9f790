"""The driver of every adaptive inversion: times in one band (top/2, top] share a Fourier series.

A band starts with 128 terms for each level, and doubles them for the times whose error estimate
asks for it. A time's result depends on its own band and estimate alone. The estimate is the sum of:

- truncation: the size of what the series holds near t, at the filter's cut-off;
- rounding: 4e-15 of the sum of the terms' sizes, and the caller's `noise`;
- ripple: waves from regular renewals that are too short for the series to show.

Aliasing is exp(-33) of the tilted function, and is left out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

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

_CPU_TILE = 128
_WIDE_TILE = 8192
"""How many times of one band are read off its series at once."""
_SEEN_WAVES = 24
"""The most waves up to the top that a series of level 1 would notice."""
# Keeps the edges of cells off the round numbers where distributions have their breakpoints: a
# breakpoint that ties with a fixed edge has no well-defined derivative.
_OFFSET = 1.0137


class Series(NamedTuple):
    """What a solver gives for one band. Time is in units of its top."""

    coefficients: Callable[[Array], Array]
    """For a block of `Band.arguments`: the transforms of a tail, its density, and any others."""
    shift: Array
    direct: Numeric
    """The size of the tail's terms that are not inverted, which counts in relative errors."""
    renewals: tuple[Array, Array] | None = None
    """The mean and the squared cv of the time between them."""
    noise: Numeric = 0.0
    constants: tuple[Array, ...] = ()
    """Handed back with each time of the band."""


class Inverted(NamedTuple):
    """At each time. Values and errors are in units of the top, and times exp(-exponent)."""

    values: tuple[Array, ...]
    errors: tuple[Array, ...]
    exponent: Array
    top: Array
    constants: tuple[Array, ...]


def _read(
    band: Band, series: Series, spectrum: Array, tolerances: tuple[float | None, ...], t: Array
) -> tuple[Inverted, Array]:
    """The results at times in the band, and each one's error over its tolerance, if it misses."""
    values, truncation, rounding = fourier.synthesise(band, spectrum, t)
    exponent = series.shift * t / band.top
    rounding = rounding + series.noise
    if series.renewals:
        spacing, square_cv = series.renewals
        size = hidden_ripple(spacing * band.top / t, square_cv) * jnp.abs(values[1]) * spacing / 2
        ripple = jnp.where(_SEEN_WAVES * band.level * spacing < 1, size, 0)
        truncation = truncation.at[0].add(lax.stop_gradient(ripple))
    tail = jnp.abs(values[0]) + grown(series.direct, -exponent)
    scales = tail, jnp.abs(values[1]) + tail / 8, *(jnp.abs(values[2:]) + tail)
    rows = zip(truncation, rounding, tolerances, scales)
    checked = [(error, x * scale + noise) for error, noise, x, scale in rows if x]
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
    """At a vector of positive times. Each row of the series has a relative tolerance, or None.

    Twice the terms divide an error by about `most_gain` at best, so a level may be skipped.
    """
    count = len(t)
    tile = min(_CPU_TILE if on_cpu() else _WIDE_TILE, len(t))
    unit = lax.stop_gradient(unit) * _OFFSET
    order = jnp.argsort(t)
    t = jnp.pad(t[order], (0, tile), mode="edge")
    exponents = jnp.ceil(jnp.log2(lax.stop_gradient(t)) - jnp.log2(unit))
    # A level of 0 marks a time that is finished, or that has no band.
    levels = jnp.where((jnp.arange(len(t)) < count) & jnp.isfinite(exponents), first_level, 0)
    blank = jnp.full(len(t), jnp.nan)
    rows = (blank,) * len(tolerances)
    results = Inverted(rows, rows, blank, blank, (blank,) * constants)

    def one_band(state: tuple[Array, Any]) -> tuple[Array, Any]:
        first = jnp.argmax(state[0] > 0)
        exponent = exponents[first]
        level = jnp.where((state[0] > 0) & (exponents == exponent), state[0], max_level).min()
        band = Band(jnp.exp2(exponent + jnp.log2(unit)), level)
        series = expand(band)
        spectrum = fourier.by_block(level, max_level, series.coefficients)
        end = jnp.where((state[0] > 0) & (exponents == exponent), jnp.arange(len(t)), 0).max()

        def one_tile(index: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
            start = first + index * tile

            def cut(x: Array) -> Array:
                return lax.dynamic_slice(x, (start,), (tile,))

            mine = (cut(state[0]) == level) & (cut(exponents) == exponent)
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
    """`value`, or if a tiny error swamps it, the nearest to `guess` that the error allows.

    `absolute` is the error as a probability.
    """
    # The guess keeps its own derivative: that of a swamped value is noise.
    allowed = clip_value(guess, value - error, value + error)
    allowed = jnp.where(guess > 1e6 * error, value + error, allowed)
    return jnp.where((error > 1e-3 * value) & (absolute < 1e-9), allowed, value)
