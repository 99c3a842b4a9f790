"""Extract the periodic part of a noisy series, without knowing its periods.

A periodic part shows in the spectrum as sharp peaks, or lines, that stand above the noise.
"""

import numpy as np

_MOST_POINTS = 1 << 21
"""A longer series is thinned out, to bound the memory."""
_NARROWEST_BAND = 32
"""The fewest frequencies in a band. The noise level is the median power within a band."""
_BANDS_IN_AN_OCTAVE = 4
"""Bands widen with frequency, to a quarter of an octave, within which the noise changes little."""
_LINE = 15
"""A frequency is a line if its power exceeds this multiple of the median.

The power of noise is exponentially distributed, so it does that at 1 frequency in 2¹⁵.
"""
_ROUNDS = 3
"""Missing samples weaken every line, so the search runs this many times, on what is left over."""


def repeating_part(times: np.ndarray, values: np.ndarray, step: float) -> np.ndarray:
    """The sum of the waves that stand far above the noise around them, at each of the times.

    The times are in order, and about `step` apart.
    """
    elapsed = times - times[0]
    places = elapsed / (step * np.ceil(elapsed[-1] / step / _MOST_POINTS))
    nearest = np.round(places).astype(int)
    size = nearest[-1] + 1
    found = np.zeros(len(times))
    for _ in range(_ROUNDS):
        series = np.zeros(size)
        series[nearest] = values - found
        spectrum = np.fft.rfft(series)
        power = np.abs(spectrum) ** 2
        lines = np.fft.irfft(spectrum * (power > _LINE * _noise(power)), size)
        found += np.interp(places, np.arange(size), lines)
    return found


def _noise(power: np.ndarray) -> np.ndarray:
    """The median power around each frequency."""
    edges = [0]
    while edges[-1] < len(power):
        edges.append(
            max(edges[-1] + _NARROWEST_BAND, int(edges[-1] * 2 ** (1 / _BANDS_IN_AN_OCTAVE)))
        )
    # The last band would be cut short, so it joins the one before.
    bands = np.split(power, edges[1:-2])
    sizes = np.array([len(band) for band in bands])
    return np.interp(np.arange(len(power)), sizes.cumsum() - sizes / 2, list(map(np.median, bands)))
