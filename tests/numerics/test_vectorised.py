"""The vectorised forms of plain operations, against the plain operations."""

import math

import jax
import mpmath as mp
import numpy as np
from as_kernel import compiled
from numpy.testing import assert_allclose, assert_array_equal

from jaxq.numerics import vectorised

INFO = np.finfo(float)


def test_vector_log_over_the_whole_range_of_floats():
    rng = np.random.default_rng(0)
    # The reduction to a number near 1 changes its exponent at √½ and at √2.
    seams = np.outer([0.5**0.5, 1, 2**0.5], 1 + INFO.eps * np.arange(-3, 4)).ravel()
    spread = np.exp(rng.uniform(-708, 709, 500))
    x = np.concatenate([spread, rng.uniform(0.5, 2, 500), seams, [INFO.tiny, INFO.max]])
    assert_allclose(compiled(vectorised.vector_log)(x), np.log(x), rtol=3 * INFO.eps)


def test_vector_log_outside_the_positive_numbers():
    x = np.array([0, -0.0, np.inf, -1, -np.inf, np.nan])
    expected = [-np.inf, -np.inf, np.inf, np.nan, np.nan, np.nan]
    assert_array_equal(compiled(vectorised.vector_log)(x), expected)


def test_vector_log_keeps_float32():
    x = np.array([1e-30, 0.7, 3e30], np.float32)
    assert_allclose(compiled(vectorised.vector_log)(x), np.log(x), rtol=1e-6, strict=True)


def test_the_derivatives_of_vector_log():
    x = np.array([1e-100, 0.7, 1, 1e100])
    both = jax.value_and_grad(jax.grad(vectorised.vector_log))
    assert_allclose(compiled(jax.vmap(both))(x), [1 / x, -1 / x**2], rtol=1e-15)


def test_cos_and_sin_and_their_derivatives_over_a_whole_turn():
    turns = np.arange(257) / 256
    cosine = np.array([float(mp.cospi(2 * x)) for x in turns])
    sine = np.array([float(mp.sinpi(2 * x)) for x in turns])
    values, slopes = compiled(lambda x: jax.jvp(vectorised.cos_and_sin, (x,), (x**0,)))(turns)
    assert_allclose(values, [cosine, sine], rtol=0, atol=1.5e-15)
    assert_allclose(slopes, [-2 * np.pi * sine, 2 * np.pi * cosine], rtol=0, atol=1e-14)


def test_remainder_is_within_the_rounding_of_t():
    rng = np.random.default_rng(1)
    period = np.array([[0.1], [7], [24]])
    multiples = period * np.arange(-50, 3000, 7)
    beside = [np.nextafter(multiples, side) for side in (-np.inf, np.inf)]
    t = np.hstack([period * rng.uniform(-3000, 3000, 200), multiples, *beside])
    found = np.asarray(compiled(vectorised.remainder)(t, period))
    assert ((found >= 0) & (found < period)).all()
    # Next to a multiple of the period, a result near 0 and one near the period are both right.
    error = np.abs(found - t % period)
    assert (np.minimum(error, period - error) <= INFO.eps * (np.abs(t) + period)).all()


def test_row_sums():
    x = np.random.default_rng(2).uniform(size=(2, 3, 50))
    expected = np.apply_along_axis(math.fsum, -1, x)
    assert_allclose(compiled(vectorised.row_sums)(x), expected, rtol=1e-15)
