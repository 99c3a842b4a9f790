"""Piecewise Chebyshev interpolation, against NumPy's polynomials and known functions."""

import jax
import jax.numpy as jnp
import numpy as np
from as_kernel import compiled
from numpy.polynomial import chebyshev as numpy_chebyshev
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxq.numerics.chebyshev import Falling, Panels, horner, in_powers, polynomials


def test_polynomials_are_cosines_of_multiple_angles():
    angle = np.linspace(0, np.pi, 21)
    expected = np.cos(np.arange(16)[:, None] * angle)
    assert_allclose(polynomials(np.cos(angle), 16), expected, rtol=0, atol=3e-14)


def test_horner_in_powers_sums_a_chebyshev_series():
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(16, 3)) * 0.3 ** np.arange(16)[:, None]
    place = np.linspace(-1, 1, 30)
    panel = np.arange(30) % 3
    expected = numpy_chebyshev.chebval(place, terms[:, panel], tensor=False)
    found = compiled(lambda terms: horner(in_powers(terms), place, panel))(terms)
    assert_allclose(found, expected, rtol=0, atol=2e-15)
    assert_allclose(in_powers(terms)[:, 0], numpy_chebyshev.cheb2poly(terms[:, 0]), rtol=1e-13)


def test_equal_panels_include_their_ends_and_others_do_not():
    lobatto = (1 + numpy_chebyshev.chebpts2(5)) / 2
    assert_allclose(Panels.nodes(2, 5), [lobatto / 2, (1 + lobatto) / 2], atol=1e-15)
    gauss = (1 + numpy_chebyshev.chebpts1(5)) / 2
    found = compiled(Panels.nodes, 5)(np.array([1.0, 2, 5]))
    assert_allclose(found, [1 + gauss, 2 + 3 * gauss], rtol=1e-15)


def test_equal_panels_reproduce_a_smooth_function_and_its_derivative():
    panels = Panels.through(np.sin(5 * Panels.nodes(4, 16)))
    x = np.linspace(0, 1, 41)
    value, slope = compiled(lambda panels, x: jax.jvp(panels, (x,), (x**0,)))(panels, x)
    assert_allclose(value, np.sin(5 * x), rtol=0, atol=5e-15)
    assert_allclose(slope, 5 * np.cos(5 * x), rtol=0, atol=5e-12)


def test_panels_hold_several_complex_functions():
    frequencies = np.array([1j, -2 + 3j])
    panels = Panels.through(np.exp(Panels.nodes(4, 14)[..., None] * frequencies))
    found = compiled(Panels.__call__)(panels, np.float64(0.61))
    assert_allclose(found, np.exp(0.61 * frequencies), rtol=1e-14)


def test_the_error_estimate_covers_the_error_and_finds_a_jump():
    def runge(x):
        return 1 / (1 + 25 * (2 * x - 1) ** 2)

    panels = Panels.through(runge(Panels.nodes(4, 10)))
    x = (np.arange(400) + 0.5) / 400
    error = np.abs(compiled(Panels.__call__)(panels, x) - runge(x)).reshape(4, -1).max(-1)
    assert (error <= panels.error).all() and (panels.error <= 1000 * error).all()
    # This jump lies between the end of the first panel and the node next to that end.
    stepped = Panels.through(1.0 * (Panels.nodes(4, 10) > 0.2499))
    assert_array_equal(stepped.error > 1e-3, [True, False, False, False])


def test_a_function_may_jump_at_an_edge():
    edges = np.array([0, 1, 1, 3.0])  # the middle panel is empty

    def function(x):
        return jnp.where(x < 1, x**2, 5 - x)

    def interpolate(edges, x):
        panels = Panels.through(function(Panels.nodes(edges, 4)), edges)
        return panels(x), panels.locate(x), panels.locate(x, x - 0.01)

    x = np.array([0.25, 1, 3])
    value, (panel, place), (left_panel, left_place) = compiled(interpolate)(edges, x)
    assert_allclose(value, [0.0625, 4, 2], rtol=1e-14)
    assert_array_equal([panel, place], [[0, 2, 2], [-0.5, -1, 1]])
    assert_array_equal([left_panel, left_place], [[0, 0, 2], [-0.5, 1, 1]])


@compiled
def falling(edges, values, x):
    tail = Falling(edges, values)
    return *jax.jvp(tail, (x,), (x**0,)), tail.in_logs, tail.error, tail(x, x - 1e-9)


def nodes(edges):
    return np.asarray(compiled(Panels.nodes, 16)(edges))


def test_falling_keeps_relative_accuracy_in_a_tiny_tail():
    edges = np.array([0, 1, 2, 4, 8, 16, 30.0])
    x = np.linspace(0, 30, 61)
    value, slope, in_logs, error, _ = falling(edges, stats.norm.sf(nodes(edges)), x)
    assert_allclose(value, stats.norm.sf(x), rtol=1e-11)
    inside = ~np.isin(x, edges)
    assert_allclose(slope[inside], -stats.norm.pdf(x[inside]), rtol=1e-9)
    assert in_logs[2:].all() and error.max() < 1e-13


def test_falling_has_its_derivative_at_an_edge():
    edges = np.array([0, 1, 2, 4, 8, 16, 30.0])
    slope = falling(edges, stats.norm.sf(nodes(edges)), edges)[1]
    assert_allclose(slope, -stats.norm.pdf(edges), rtol=1e-9)


def test_falling_follows_a_function_through_a_jump_and_into_zero():
    def tail(x):
        return np.where(x < 1, np.exp(-x), (3 - x).clip(0) / 10)

    edges = np.array([0, 0.5, 1, 2, 3, 4, 5])
    x = np.linspace(0, 5, 61)
    value, _, in_logs, _, from_left = falling(edges, tail(nodes(edges)), x)
    assert_allclose(value, tail(x), rtol=0, atol=1e-14)
    assert (value >= 0).all() and not in_logs[3:].any()
    assert_allclose(from_left[x == 1], np.exp(-1), rtol=1e-14)
