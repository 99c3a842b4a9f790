"""The Fourier series of a band, against direct sums and transforms with known inverses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from as_kernel import compiled
from numpy.testing import assert_allclose, assert_array_equal

from jaxq.numerics import fourier
from jaxq.numerics.fourier import CELLS, DAMPING, MAX_LEVEL, REACH, TERMS, Band
from jaxq.numerics.quadrature import Rule

TOP = 3.0
TIMES = np.linspace(TOP / 2, TOP, 41)


def arguments(level):
    """The s of every term of a series at this level."""
    return (DAMPING + 0.5j * np.pi * np.arange(level * TERMS)) / TOP


def test_the_blocks_of_a_band_tile_its_reach_and_its_terms():
    band = Band(TOP, 2)
    edges = np.linspace(0, REACH * TOP, 2 * CELLS + 1)
    assert_allclose(compiled(band.cell_edges)(1), edges[CELLS:], rtol=1e-15)
    assert_allclose(compiled(band.arguments)(DAMPING, 1), TOP * arguments(2)[TERMS:], rtol=1e-15)


def test_clear_of_zero_moves_only_a_shift_near_zero():
    found = compiled(fourier.clear_of_zero)(np.array([-3, -0.5, -0.4, 0, 0.4, 3]))
    assert_array_equal(found, [-3, -0.5, 0.5, 0.5, 0.5, 3])


def test_grown_is_never_zero_times_infinity():
    found = compiled(fourier.grown)(np.array([2, 1e-300, 0]), np.array([-3, 690, 1e6]))
    assert_allclose(found, [2 * np.exp(-3), 1e-300 * np.exp(690), 0], rtol=1e-15)


def test_by_block_stacks_real_and_complex_results():
    def function(block):
        return {"real": block + 0.5, "complex": (block + 1j) * np.array([1, 2])}

    found = compiled(fourier.by_block, 4, function)(2)
    assert_array_equal(found["real"], [0.5, 1.5, 0, 0])
    assert_array_equal(found["complex"], [[1j, 2j], [1 + 1j, 2 + 2j], [0, 0], [0, 0]])


@compiled
def turned(level, nodes, weights):
    """Σ weights·(1 - exp(-iωx)) at every frequency, from a rule for each block."""
    band = Band(TOP, level)

    def project(block):
        return fourier.project(band, block, Rule(nodes[block], weights[block]))

    spectra = fourier.over_cells(band, fourier.by_block(level, MAX_LEVEL, project))
    return fourier.by_block(level, MAX_LEVEL, lambda block: fourier.turning(band, spectra, block))


@pytest.mark.parametrize("level", [1, 2, 4, 8, 32])
def test_the_sums_by_fft_agree_with_direct_sums(level):
    rng = np.random.default_rng(level)
    cell = REACH * TOP / (CELLS * level)
    cells = np.arange(MAX_LEVEL * CELLS).reshape(MAX_LEVEL, CELLS, 1)
    nodes = cell * (cells + rng.uniform(size=(MAX_LEVEL, CELLS, 2)))
    weights = rng.uniform(size=(MAX_LEVEL, 2, CELLS, 2))
    # The second row has all its weight at one node that is far smaller than a cell.
    nodes[0, 0, 0] = 1e-30
    weights[:, 1] = 0
    weights[0, 1, 0, 0] = 1

    found = np.asarray(turned(level, nodes, weights))[:level].swapaxes(0, 1).reshape(2, -1)
    terms = np.append(np.arange(0, level * TERMS, 2 * level + 1), level * TERMS - 1)
    frequencies = arguments(level).imag[terms]
    factors = -np.expm1(-1j * np.outer(nodes[:level], frequencies))
    total = weights[:level, 0].sum()
    error = np.abs(found[0, terms] - weights[:level, 0].ravel() @ factors) / total
    # The fastest waves are interpolated less well, but the filter all but removes them.
    assert error.max() < 1e-9 and error[terms < level * TERMS / 2].max() < 1e-13
    assert_allclose(found[1, terms], factors[0], rtol=1e-8, atol=1e-42)


@compiled
def inverted(level, transforms, t):
    """f(t) and its estimated error, from a row of values of the transform for each function."""
    coefficients = transforms.reshape(-1, MAX_LEVEL, TERMS).swapaxes(0, 1) / TOP
    values, truncation, rounding = fourier.synthesise(Band(TOP, level), coefficients, t)
    growth = jnp.exp(DAMPING * t / TOP)
    return values * growth, (truncation + rounding) * growth


@pytest.mark.parametrize("level", [1, 2, 32])
def test_synthesise_inverts_smooth_functions(level):
    s = arguments(MAX_LEVEL)
    values, errors = inverted(level, np.array([1 / (s + 1), 5 / (s**2 + 25), s**-0.5]), TIMES)
    expected = [np.exp(-TIMES), np.sin(5 * TIMES), (np.pi * TIMES) ** -0.5]
    # The shortest series begins to filter at the frequency of this sine.
    assert_allclose(values, expected, rtol=0, atol=2e-9 if level == 1 else 1e-10)
    assert (np.abs(values - np.array(expected)) <= errors).all() and errors.max() < 1e-7


def test_the_error_estimate_sees_a_kink_and_more_terms_reduce_the_error():
    s = arguments(MAX_LEVEL)
    kinks = np.array([[1.6], [2.2], [2.9]])
    transforms = np.exp(-kinks * s) / s**2
    expected = (TIMES - kinks).clip(0)
    worst = []
    for level in 1, 4, 32:
        values, errors = map(np.asarray, inverted(level, transforms, TIMES))
        error = np.abs(values - expected)
        assert (error <= errors + 1e-10).all()
        worst.append(error.max())
    assert worst[0] > 3 * worst[1] > 9 * worst[2]


def test_synthesise_has_a_derivative_in_time():
    transforms = 1 / (arguments(MAX_LEVEL)[None] + 1)
    slope = compiled(lambda t: jax.jvp(lambda t: inverted(2, transforms, t)[0], (t,), (t**0,))[1])
    assert_allclose(slope(TIMES)[0], -np.exp(-TIMES), rtol=0, atol=1e-9)
