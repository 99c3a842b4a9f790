"""The helpers that take or control a derivative, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
from as_kernel import compiled
from numpy.testing import assert_allclose, assert_array_equal

from jaxq.numerics.derivatives import clip_value, log_of_tiny, value_and_derivative, within_period


def test_value_and_derivative_is_elementwise():
    x = np.linspace(-2, 2, 6).reshape(2, 3)
    found = compiled(lambda x: value_and_derivative(jnp.sin, x))(x)
    assert_allclose(found, [np.sin(x), np.cos(x)], rtol=1e-15)


def test_log_of_tiny_is_the_logarithm():
    x = np.array([-1, 0, 1e-300, 0.5, 1e300])
    assert_allclose(compiled(log_of_tiny)(x), [-np.inf, -np.inf, *np.log(x[2:])], rtol=1e-15)


def test_log_of_tiny_has_a_second_derivative_where_the_square_underflows():
    def log_tail(t):
        return log_of_tiny(jnp.exp(-(t**2)))

    def both(t):
        return value_and_derivative(lambda t: value_and_derivative(log_tail, t)[1], t)

    t = np.array([1.0, 20, 25])
    slope, curvature = compiled(both)(t)
    assert_allclose(slope, -2 * t, rtol=1e-15)
    assert_allclose(curvature, -2, rtol=1e-12)


def test_clip_value_clips_the_value_and_not_the_derivative():
    x = np.array([-1e-9, 0, 1e-300, 0.5, 1, 1 + 1e-9])
    value, slope = compiled(jax.vmap(jax.value_and_grad(lambda x: clip_value(x, 0, 1))))(x)
    assert_array_equal(value, x.clip(0, 1))
    assert_array_equal(slope, 1)


def test_the_derivative_of_a_remainder_counts_the_periods_that_its_value_does():
    t = np.array([1.0, 0.3, 0.2, 0.25, -1.0, -0.05, 0.0])
    whole_periods, expected = np.divmod(t, 0.1)
    both = jax.vmap(jax.value_and_grad(within_period, (0, 1)), (0, None))
    value, (in_time, in_period) = compiled(lambda t: both(t, 0.1))(t)
    assert_array_equal(value, expected)
    assert_array_equal(in_time, 1)
    assert_array_equal(in_period, -whole_periods)
