"""Gauss panels and Filon's method, against integrals in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from as_kernel import compiled
from numpy.testing import assert_allclose
from scipy.special import roots_legendre

from jaxq.numerics import quadrature


@pytest.mark.parametrize("points", [2, 16])
def test_gauss_is_exact_up_to_twice_its_points(points):
    assert_allclose(quadrature.nodes_and_weights(points), roots_legendre(points), rtol=1e-13)
    edges = np.array([[0, 0.5, 0.5, 2], [1, 2, 3, 4]])
    nodes, weights = map(np.asarray, compiled(quadrature.gauss, points)(edges))
    for power in range(1, 2 * points + 1):
        found = (weights * power * nodes ** (power - 1)).sum(-1)
        assert_allclose(found, np.diff(edges**power), rtol=2e-14)


def test_between_keeps_float32_and_moves_with_its_limits():
    def integral(low, high):
        nodes, weights = quadrature.between(low, high)
        return (weights * nodes**2).sum()

    value, slopes = compiled(jax.value_and_grad(integral, (0, 1)))(np.float32(1), np.float32(4))
    assert value.dtype == np.float32
    assert_allclose([value, *slopes], [21, -1, 16], rtol=1e-6)


def test_log_gauss_spans_decades_and_may_start_at_zero():
    edges = np.array([0, 1e-200, 1e-196, 1e-196, 1e-192])
    nodes, weights = map(np.asarray, compiled(quadrature.log_gauss)(edges))
    assert_allclose(weights.sum(-1), np.diff(edges), rtol=1e-14)
    found = (weights / (2 * np.sqrt(nodes))).sum(-1)
    assert_allclose(found[1:], np.diff(np.sqrt(edges))[1:], rtol=1e-14)


def test_halved_does_not_overflow_or_underflow():
    found = compiled(quadrature.halved)(np.array([0, 1e-300, 1e-200, 1e200, 1e300]))
    expected = [0, 5e-301, 1e-300, 1e-250, 1e-200, 1, 1e200, 1e250, 1e300]
    assert_allclose(found, expected, rtol=1e-15)


def test_geometric():
    found = compiled(quadrature.geometric, 8)(np.float64(1e-200), np.float64(1e200))
    assert_allclose(found, np.geomspace(1e-200, 1e200, 9), rtol=2e-13)


@compiled
def transforms(edges, s):
    """The transform of the density exp(-x) on the panels, and its complement."""
    nodes, weights = quadrature.gauss(edges)
    masses = weights * jnp.exp(-nodes)
    return jax.vmap(lambda s: [(masses * x).sum() for x in quadrature.decay(nodes, s)])(s)


@pytest.mark.parametrize("angle", [0, 0.8, np.pi / 2, -np.pi / 2])
def test_decay_integrates_against_any_frequency(angle):
    # The panels are 1 wide, so Filon's method takes over at |s| = 16.
    edges = np.arange(41.0)
    s = np.array([1e-12, 0.1, 3, 15.9, 16.1, 40, 1e3, 1e8]) * np.exp(1j * angle)
    direct, complement = transforms(edges, s)
    assert_allclose(direct, 1 / (1 + s), rtol=1e-10, atol=2e-16)
    assert_allclose(complement, s / (1 + s), rtol=1e-11)


def test_decay_at_zero_and_at_point_masses():
    assert_allclose(transforms(np.arange(41.0), np.zeros(8, complex)), [[1] * 8, [0] * 8])
    nodes = np.array([[0], [1e-20], [2.0]])
    s = np.complex128(1 + 1e3j)
    expected = [np.exp(-s * nodes), -np.expm1(-s * nodes)]
    assert_allclose(compiled(quadrature.decay)(nodes, s), expected, rtol=1e-14)
