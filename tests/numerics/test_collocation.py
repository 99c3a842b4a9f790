"""Polynomials on a collocation panel or a Gauss panel, against NumPy and SciPy."""

import math

import numpy as np
import pytest
from as_kernel import compiled
from numpy.polynomial import legendre
from numpy.testing import assert_allclose
from scipy.interpolate import BarycentricInterpolator
from scipy.special import eval_chebyt, roots_jacobi

from jaxq.numerics import collocation

PLACES = np.linspace(0, 1, 13)


def lagrange(nodes):
    return BarycentricInterpolator(nodes, np.eye(len(nodes)), rng=0)


@pytest.mark.parametrize("count", [1, 4, 7, 17])
def test_product_basis_is_products_of_chebyshev_polynomials(count):
    side = math.ceil(math.sqrt(count))
    degree = np.arange(count)[:, None]
    low = degree % side
    expected = eval_chebyt(low, 2 * PLACES - 1) * eval_chebyt(degree - low, 2 * PLACES - 1)
    assert_allclose(collocation.product_basis(PLACES, count), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("degree", [2, 5, 12])
def test_radau_has_the_nodes_of_jacobi_and_exact_matrices(degree):
    rule = collocation.radau(degree)
    inner = (1 + roots_jacobi(degree - 1, 1, 0)[0]) / 2
    assert_allclose(rule.nodes, [0, *inner, 1], rtol=0, atol=2e-15)
    assert rule.nodes[0] == 0 and rule.nodes[-1] == 1

    coefficients = np.random.default_rng(degree).normal(size=degree + 1)
    polynomial = legendre.Legendre(coefficients, domain=[0, 1])
    values = polynomial(rule.nodes)
    assert_allclose(values @ rule.to_series, coefficients, rtol=0, atol=1e-13)
    assert_allclose(values @ rule.derivatives, polynomial.deriv()(rule.nodes), rtol=0, atol=1e-11)


@pytest.mark.parametrize("degree", [3, 12])
def test_every_form_of_the_lagrange_polynomials_agrees_with_scipy(degree):
    rule = collocation.radau(degree)
    place = np.append(PLACES, rule.nodes)
    expected = lagrange(rule.nodes)(place)
    assert_allclose(compiled(rule.basis)(place), expected, rtol=0, atol=1e-14)

    products = collocation.product_basis(place, degree + 1).T
    assert_allclose(products @ collocation.lagrange_matrix(rule.nodes), expected, atol=1e-13)

    values = np.random.default_rng(0).normal(size=(3, degree + 1))
    panel = np.arange(len(place)) % 3
    found = compiled(rule.interpolate)(values, panel, place)
    assert_allclose(found, (expected * values[panel]).sum(-1), rtol=0, atol=1e-14)


@pytest.mark.parametrize("points", [4, 16])
def test_a_gauss_panel_gives_its_series_and_its_running_integral(points):
    coefficients = np.random.default_rng(points).normal(size=points)
    polynomial = legendre.Legendre(coefficients)
    x, weights = legendre.leggauss(points)
    masses = weights * polynomial(x)
    assert_allclose(masses @ collocation.gauss_to_series(points), coefficients, rtol=0, atol=1e-13)
    running = masses @ collocation.running_shares(points)
    assert_allclose(running, polynomial.integ(lbnd=-1)(x), rtol=0, atol=1e-14)
    # On a panel of width 6, the weights are three times those on [-1, 1].
    last = collocation.last_legendre_terms(3 * masses)
    assert_allclose(last, 3 * np.abs(coefficients[-2:]).sum(), rtol=1e-12)
