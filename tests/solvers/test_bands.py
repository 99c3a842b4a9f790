"""Inversion band by band, on transforms whose inverses are known."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxq as jq
from jaxq.core import own_rules
from jaxq.numerics import fourier
from jaxq.solvers.inversion import bands


@own_rules()
def test_an_error_estimate_of_nan_is_a_miss():
    def expand(band):
        """Of the tail and the density of exp(-t). The shortest series has no density."""
        tops = jnp.array([[1], [jnp.where(band.level == 1, jnp.nan, band.top)]])
        return bands.Series(lambda block: tops / (band.arguments(8.0, block) + band.top), 8.0, 0.0)

    t = np.array([0.5, 2.0])
    found = bands.invert(jnp.asarray(t), jnp.ones(()), expand, (1e-8, 1e-7), max_level=4)
    assert_allclose(found.values[1] * np.exp(found.exponent) / found.top, np.exp(-t), rtol=1e-7)


@pytest.mark.parametrize(("is_cpu", "tile"), [(True, 128), (False, 8192)])
def test_the_tiles_of_each_platform(monkeypatch, is_cpu, tile):
    """One band holds more times than the wider tile. `invert` is traced anew on each call."""
    widths = set()
    synthesise = fourier.synthesise

    def watched(band, coefficients, t):
        widths.add(len(t))
        return synthesise(band, coefficients, t)

    def expand(band):
        """Of the tail and the density of exp(-t), tilted so that they are level."""
        tops = jnp.array([[1], [band.top]])
        shift = fourier.DAMPING - band.top
        return bands.Series(
            lambda block: tops / (band.arguments(shift, block) + band.top), shift, 0.0
        )

    monkeypatch.setattr(bands, "on_cpu", lambda: is_cpu)
    monkeypatch.setattr(fourier, "synthesise", watched)
    t = np.append(np.linspace(1.1, 2, 9000), np.geomspace(1e-3, 300, 500))
    t = np.random.default_rng(0).permutation(t)
    with own_rules():
        found = bands.invert(jnp.asarray(t), jnp.ones(()), expand, (1e-8, 1e-7), max_level=4)
    assert widths == {tile}
    assert_allclose(found.values[0] * np.exp(found.exponent), np.exp(-t), rtol=1e-8)
    assert_allclose(found.values[1] * np.exp(found.exponent) / found.top, np.exp(-t), rtol=1e-7)


@pytest.mark.slow
def test_the_second_harmonic_of_a_narrow_service_is_not_missed():
    """With two places, a period goes on for as long as each service sees an arrival."""
    rate, shape, t = 2.0, 900.0, 17.8
    quiet = (1 + rate / shape) ** -shape
    # The transform falls off so quickly that a plain Fourier sum of period 400 inverts it.
    omega = 2 * np.pi / 400 * np.arange(1, 20_000)
    last = (1 + (rate + 1j * omega) / shape) ** -shape
    period = last / (1 - (1 + 1j * omega / shape) ** -shape + last)
    want = 0.5 + (1 / quiet - t) / 400 - (period * np.exp(1j * omega * t) / omega).imag.sum() / 200
    service = jq.Gamma(mean=1.0, shape=shape)
    found = jq.MXG1N(arrival_rate=rate, service=service, capacity=2).busy_period().solve(t)
    assert_allclose(found.sf, want, rtol=1e-8)
