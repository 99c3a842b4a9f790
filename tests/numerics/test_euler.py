"""Euler's inversion and the fixed nodes that feed it, against transforms in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxq.core import own_rules
from jaxq.numerics import euler, fixed_nodes

Z = euler.ARGUMENTS


@pytest.mark.parametrize("rate", [0.01, 1.0, 5.0])
def test_an_exponential_is_inverted_within_the_estimate(rate):
    transform = jnp.asarray(1 / (Z[: euler.TERMS] + rate))
    value, error = euler.invert(transform, 2e-16 * abs(transform))
    assert abs(value - np.exp(-rate)) <= error + euler.ALIASING * np.exp(-3 * rate) < 1e-9


@pytest.mark.parametrize(("kink", "most"), [(0.5, 1e-9), (0.98, np.inf), (1.01, np.inf)])
def test_the_estimate_shows_a_kink_next_to_the_time(kink, most):
    transform = jnp.asarray(np.exp(-kink * Z) / Z**2)
    value, error = euler.invert(transform, 2e-16 * abs(transform), kinked=True)
    assert abs(value - max(1 - kink, 0)) <= error + 3 * euler.ALIASING < most


@own_rules()
def test_complements_keep_the_digits_of_a_tiny_place():
    u, masses = np.array([1e-14, 1e-3, 0.7, 2.0]), np.array([1.0, 2, 3, 4])
    real, imaginary = euler.complements(jnp.asarray(u), jnp.asarray(masses))
    wanted = -masses * np.expm1(-np.outer(Z[: euler.SUM_TERMS], u))
    assert_allclose(real + 1j * imaginary, wanted, rtol=1e-13)


def test_the_fixed_nodes_give_integrals_and_transforms():
    grid = fixed_nodes.whole_panels(fixed_nodes.FINE)
    masses = jnp.asarray(grid.weights * np.exp(-3 * grid.nodes))
    running, to_one, to_end = grid.integrals(masses)
    assert_allclose(running, -np.expm1(-3 * grid.nodes) / 3, rtol=0, atol=1e-14)
    assert_allclose([to_one, to_end], -np.expm1([-3, -6]) / 3, rtol=1e-14)
    s = grid.arguments + 3
    assert_allclose(grid.transform(masses), -np.expm1(-2 * s) / s, rtol=1e-11)
    assert grid.unresolved(masses).sum() < 1e-13


@own_rules()
def test_a_step_is_unresolved_unless_the_panels_are_split_there():
    whole = fixed_nodes.whole_panels(fixed_nodes.FINE)
    masses = jnp.asarray(whole.weights * (whole.nodes < 0.42))
    assert whole.unresolved(masses).sum() > 1e-4
    split = fixed_nodes.split_panels(jnp.array([0.42]))
    masses = split.weights * (split.nodes < 0.42)
    # The panels resolve the waves of the first terms, and the window damps the others.
    z = split.arguments[: euler.TERMS]
    found = split.transform(masses)[: euler.TERMS]
    assert_allclose(found, -np.expm1(-0.42 * z) / z, rtol=0, atol=1e-12)
    assert split.unresolved(masses).sum() < 1e-13
