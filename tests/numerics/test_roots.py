"""Root finding and searching in sorted arrays, against known roots and NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from as_kernel import compiled
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import lambertw

from jaxq.numerics import roots


def crossing(function, start):
    return compiled(lambda start: roots.first_crossing(function, start))(np.asarray(start))


def test_a_smooth_root_is_found_from_far_away():
    target, start = np.meshgrid([1e-200, 1e-3, 1, 50, 1e200], [0, 1e-250, 1, 1e30])
    found = crossing(lambda x: (jnp.log(x) + x - np.log(target), 1 + x), start)
    assert_allclose(found, lambertw(target).real, rtol=1e-12)


def test_a_power_is_solved_from_the_ends_of_the_range():
    found = crossing(lambda x: (jnp.log(x) / 3 - 50, 1 / 3 + 0 * x), [0, 1e-300, 1e300, np.inf])
    assert_allclose(found, np.exp(150), rtol=1e-12)


def test_a_linear_function_is_solved_from_far_above_its_root():
    assert_allclose(crossing(lambda x: (x - 2, x), [1e100]), 2, rtol=1e-12)


def test_a_jump_is_found_from_above():
    place = np.array([1e-250, 0.3, 1, 1e250])
    found = crossing(lambda x: (jnp.where(x >= place, 1.0, -1.0), 0 * x), np.ones(4))
    assert (found >= place).all()
    assert_allclose(found, place, rtol=1e-12)


def test_a_flat_stretch_at_zero_gives_its_left_end():
    def function(x):
        return jnp.minimum(x - 2, 0) + jnp.maximum(x - 5, 0), jnp.where((x < 2) | (x > 5), x, 0)

    assert_allclose(crossing(function, [0.1, 1.9, 3, 4.9]), 2, rtol=1e-12)


def test_a_useless_derivative_gives_way_to_bisection():
    slope = np.array([1e-6, -1, np.inf, np.nan, 0])
    assert_allclose(crossing(lambda x: (jnp.log(x / 7), slope), np.ones(5)), 7, rtol=1e-12)


def test_no_crossing_gives_zero_or_infinity_and_nan_stays_in_its_element():
    def function(x):
        return jnp.array([1, -1, np.nan, x[3] - 2, x[4] - 2]), x * np.array([0, 0, 1, 1, 1])

    assert_allclose(crossing(function, [1, 1, 1, np.nan, 1]), [0, np.inf, np.nan, np.nan, 2])


def test_float32_is_searched_to_its_own_precision():
    found = crossing(lambda x: (x**2 - 2, 2 * x**2), np.array([1e-9, 1e9], np.float32))
    assert found.dtype == np.float32
    assert_allclose(found, 2**0.5, rtol=1e-6)


@pytest.mark.parametrize("count", [0, 1, 32, 33, 63, 64, 65, 1000])
def test_rank_is_searchsorted(count):
    places = np.sort(np.random.default_rng(count).integers(0, count + 1, count)).astype(float)
    x = np.append(np.arange(-1, count + 2, 0.5), [-np.inf, np.inf]).reshape(2, -1)
    assert_array_equal(compiled(roots.rank)(places, x), np.searchsorted(places, x, side="right"))


def test_nearest_allows_the_tolerance_of_the_search_and_no_more():
    places = np.array([3e100, 0, 1e-100, 2])
    t = np.outer([1e-100, 2, 3e100], 1 + np.array([-1e-11, -1e-12, 0, 1e-12, 1e-11]))
    matches, place = compiled(roots.nearest)(places, t)
    assert_array_equal(matches, [[False, True, True, True, False]] * 3)
    assert_array_equal(place[:, 1:4], t[:, [2, 2, 2]])
    assert_array_equal(compiled(roots.nearest)(places, np.array([0, 1e-200]))[0], [True, False])
    assert not compiled(roots.nearest)(places[:0], t)[0].any()
