"""The special functions, against mpmath and SciPy."""

import math

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.special
from as_kernel import compiled
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxq.engine import loops
from jaxq.numerics import special

EPS = np.finfo(float).eps


def precisely(function, *arrays, dtype=float):
    """`function` of each element, computed with 50 digits."""

    def one(*values):
        return dtype(function(*map(mp.mpmathify, values)))

    with mp.workdps(50):
        return np.vectorize(one, otypes=[dtype])(*arrays)


def exact_log_poisson(count, mean):
    return count * mp.log(mean) - mean - mp.loggamma(count + 1)


def test_tables_of_orders_take_the_dtype_that_is_asked_for():
    like = np.zeros(1, np.float32)
    assert special.orders(3, like).dtype == special.log_factorials(3, like).dtype == np.float32
    assert_array_equal(special.orders(3, like), [1, 2, 3])
    expected = [math.log(math.factorial(k)) for k in range(33)]
    assert_allclose(special.log_factorials(32, np.zeros(1)), expected, rtol=1e-15)


def test_safe_log_is_flat_at_and_below_zero():
    x = np.array([-1, 0, 1e-300, 2, np.inf, np.nan])
    value, slope = compiled(jax.vmap(jax.value_and_grad(special.safe_log)))(x)
    assert_allclose(value, [-np.inf, -np.inf, *np.log(x[2:])], rtol=1e-15)
    assert_allclose(slope, [0, 0, *(1 / x[2:])], rtol=1e-15)


def test_log_power_has_the_limits_at_zero():
    x, exponent = np.meshgrid([0, 1e-300, 0.5, 1e300], [-2, 0, 0.5, 1e6])
    found = compiled(special.log_power)(x, exponent)
    assert_allclose(found, scipy.special.xlogy(exponent, x), rtol=1e-15)


def test_log_sum_exp_and_its_gradient():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 5)) + np.array([[-2000], [0], [2000]])
    weights = rng.uniform(size=(3, 5))

    def both(x):
        gradient = jax.grad(lambda x: special.log_sum_exp(x, weights=weights).sum())(x)
        return special.log_sum_exp(x, weights=weights), special.log_sum_exp(x, 0), gradient

    weighted, by_column, gradient = compiled(both)(x)
    assert_allclose(weighted, scipy.special.logsumexp(x, -1, weights), rtol=1e-14)
    assert_allclose(by_column, scipy.special.logsumexp(x, 0), rtol=1e-14)
    assert_allclose(gradient, scipy.special.softmax(x + np.log(weights), -1), rtol=1e-12)


def test_log_sum_exp_ignores_terms_of_weight_zero():
    x = np.array([[np.inf, 1], [5000, 1], [-np.inf, -np.inf], [np.inf, 1], [1, 2]])
    weights = np.array([[0, 1], [0, 1], [1, 1], [1, 1], [0, 0]], float)
    found = compiled(lambda x, weights: special.log_sum_exp(x, weights=weights))(x, weights)
    assert_array_equal(found, [1, 1, -np.inf, np.inf, -np.inf])


def test_log_add_exp():
    terms = np.array(np.meshgrid(*[[-np.inf, -900, 0.3, 900, np.inf]] * 3))
    found = compiled(special.log_add_exp)(*terms)
    assert_allclose(found, np.logaddexp.reduce(terms), rtol=1e-15)


def test_log_expm1():
    x = np.array([0, 1e-300, 1e-9, 0.1, 2, 40, 800, 1e300])
    expected = precisely(lambda x: mp.log(mp.expm1(x)) if x < 1e3 else x, x)
    assert_allclose(compiled(special.log_expm1)(x), expected, rtol=1e-15)


@pytest.mark.parametrize("terms", [1, 2, 3])
def test_exp_remainder_on_both_sides_of_its_switch(terms):
    real = np.array([0, 1e-200, 1e-8, 0.999, 1, 1.001, 30, -1e-8, -0.999, -1.001, -800])
    for x in real, real * np.exp(0.9j):
        expected = precisely(mp.hyp1f1, 1, terms + 1, x, dtype=complex) / math.factorial(terms)
        assert_allclose(compiled(special.exp_remainder, terms)(x), expected, rtol=5e-15)


def test_polynomial():
    x = np.linspace(-2, 2, 7)
    for coefficients in [4.0], [1, -2, 0.5, 3]:
        expected = np.polynomial.polynomial.polyval(x, coefficients)
        assert_allclose(special.polynomial(coefficients, x), expected, rtol=1e-15, strict=True)


def test_normal_tail_has_every_digit_down_to_underflow():
    # The squares of these numbers are exact, so the exponential adds no error of its own.
    z = np.arange(-37.5, 37.6, 1 / 8)
    expected = precisely(lambda z: mp.ncdf(-abs(z)), z)
    tail = compiled(special.normal_tail)
    assert_allclose(tail(z), expected, rtol=6 * EPS)
    assert_array_equal(tail(np.array([39, 1e200, np.inf, -np.inf, np.nan])), [0, 0, 0, 0, np.nan])


def test_the_derivatives_of_normal_tail():
    z = np.array([-30, -1.5, 0, 1e-9, 2, 30])
    first = jax.grad(special.normal_tail)
    slope, curvature = compiled(jax.vmap(jax.value_and_grad(first)))(z)
    # At 0 it takes the derivative from the left, the side on which `LogNormal` counts 0.
    expected = np.where(z > 0, -1, 1) * stats.norm.pdf(z)
    assert_allclose(slope, expected, rtol=1e-14)
    assert_allclose(curvature, -z * expected, rtol=1e-14)


def test_log_factorial_and_its_derivatives():
    x = np.array([0, 1e-12, 0.3, 1, 2, 7.5, 14.999, 15, 15.001, 170, 1e6, 1e15])
    first = jax.grad(special.log_factorial)
    found = compiled(jax.vmap(lambda x: (special.log_factorial(x), *jax.value_and_grad(first)(x))))
    value, slope, curvature = found(x)
    assert_allclose(value, precisely(lambda x: mp.loggamma(1 + x), x), rtol=1e-15, atol=1e-14)
    assert_allclose(slope, scipy.special.digamma(1 + x), rtol=1e-14)
    assert_allclose(curvature, scipy.special.polygamma(1, 1 + x), rtol=1e-13)


def test_log_poisson_keeps_its_digits_at_large_counts():
    count = np.array([[0], [1e-3], [1], [14.5], [15], [300], [1e6], [1e12]])
    ratios = np.array([1e-30, 0.1, 0.749, 0.751, 1 - 1e-6, 1, 1 + 1e-6, 1.249, 1.251, 50])
    mean = np.maximum(count, 1) * ratios
    expected = precisely(exact_log_poisson, count, mean)
    assert_allclose(compiled(special.log_poisson)(count, mean), expected, rtol=5e-15, atol=1e-14)


def test_log_poisson_at_a_mean_of_zero():
    found = compiled(special.log_poisson)(np.array([0, 0.5, 20]), np.zeros(3))
    assert_allclose(found, [0, -np.inf, -np.inf], atol=1e-14)


def test_the_gradient_of_log_poisson():
    count = np.array([0.2, 3, 3, 40, 1e6])
    mean = np.array([5, 3.1, 0.01, 44, 1.001e6])
    by_count, by_mean = compiled(jax.vmap(jax.grad(special.log_poisson, (0, 1))))(count, mean)
    expected = precisely(lambda count, mean: mp.log(mean) - mp.digamma(count + 1), count, mean)
    assert_allclose(by_count, expected, rtol=1e-12)
    assert_allclose(by_mean, (count - mean) / mean, rtol=1e-12)


def exact_gamma_ratio(shape, x):
    """P(shape, x) below the switch and Q(shape, x) above it, over the Poisson term."""
    if x < shape + 3:
        return mp.hyp1f1(1, shape + 1, x, maxterms=10**6)
    # The integral of the density from x on, after dividing by its value at x.
    width = min(x / (x - shape + 1), mp.sqrt(shape) + 1)
    with mp.workdps(25 + int(mp.log10(shape + 1))):
        cuts = [width * k for k in (0, 3, 12, 60)]
        area = mp.quad(
            lambda u: mp.exp((shape - 1) * mp.log1p(u / x) - u), cuts, method="gauss-legendre"
        )
    return shape / x * area


@pytest.mark.parametrize(
    ("expansion", "shapes"),
    [
        (special.SHORT, [1e-3, 0.5, 7, 150, 1e4, 1.001e4, 1e6]),
        (special.LONG, [0.5, 20, 20.5, 60, 3e3]),
    ],
    ids=["short", "long"],
)
def test_gamma_ratios_on_both_sides_of_every_switch(expansion, shapes):
    ratios = compiled(special.gamma_ratios, expansion)
    # One shape at a time, since the largest shape of a call sets the depth for all.
    for shape in shapes:
        edges = 1 + expansion.reach * np.array([-1.01, -0.99, 0.99, 1.01])
        bulk = shape + np.array([0, 2.999, 3.001, 3 + 2 * shape**0.5])
        x = np.concatenate([[0, shape / 100], shape * edges, bulk, [30 * shape + 800]])
        below, found = ratios(np.float64(shape), x)
        assert_array_equal(below, x < shape + 3)
        error = np.abs(found / precisely(exact_gamma_ratio, shape, x) - 1)
        # The short expansion loses digits at the end of its reach, where a tail is below 1e-100.
        allowed = np.full(len(x), 2e-14)
        if expansion == special.SHORT and shape > expansion.least_shape:
            allowed[np.isin(x, shape * edges[1:3])] = 3e-12
        assert (error <= allowed).all(), (shape, error)


def test_without_an_expansion_only_a_large_shape_is_nan():
    shape = np.array([3, 1e4, 1.001e4])
    lower, _ = compiled(special.incomplete_gamma, special.NONE)(shape, shape)
    assert_allclose(lower, [*scipy.special.gammainc(shape, shape)[:2], np.nan], rtol=1e-13)


def test_incomplete_gamma_keeps_the_digits_of_both_tails():
    shape = np.array([[0.1], [1], [12.5], [400], [5e4]])
    levels = np.array([1e-25, 1e-6, 0.3])
    x = np.hstack([stats.gamma.ppf(levels, shape), stats.gamma.isf(levels**8, shape), 0 * shape])
    lower, upper = compiled(special.incomplete_gamma)(shape, x)
    exact = precisely(lambda a, x: mp.gammainc(a, x, regularized=True), shape, x)
    assert_allclose(upper, exact, rtol=3e-13)
    assert_allclose(lower, scipy.special.gammainc(shape, x), rtol=1e-12)


def test_incomplete_gamma_has_second_derivatives_in_both_arguments():
    points = np.array([[0.4, 0.2], [2.5, 9], [30, 28], [2e4, 2.01e4]])
    hessian = jax.jacfwd(jax.jacfwd(lambda point: special.incomplete_gamma(*point)[1]))
    found = compiled(hessian)

    def upper(shape, x):
        return 1 - mp.exp(exact_log_poisson(shape, x)) * mp.hyp1f1(1, shape + 1, x, maxterms=10**5)

    for point in points:
        with mp.workdps(30):
            aa, ax, xx = (float(mp.diff(upper, list(point), n)) for n in [(2, 0), (1, 1), (0, 2)])
        assert_allclose(found(point), [[aa, ax], [ax, xx]], rtol=1e-10)


def test_incomplete_gamma_can_be_differentiated_in_reverse():
    shape = np.float64(9e3)  # its fraction needs nearly the most steps that the loop allows
    x = np.float64(9.05e3)
    with loops.reversing(True):
        slope = compiled(jax.grad(lambda x: special.incomplete_gamma(shape, x, special.NONE)[0]))(x)
    expected = precisely(lambda a, x: mp.exp(exact_log_poisson(a - 1, x)), shape, x)
    assert_allclose(slope, expected, rtol=1e-12)


def test_beta_fraction_up_to_the_mean():
    fraction = compiled(special.beta_fraction)
    for a, b in [(1, 1), (0.5, 0.01), (3, 40), (200, 0.3), (2000, 3000)]:
        x = (a + 1) / (a + b + 2) * np.array([0, 1e-9, 0.5, 0.999])
        expected = precisely(lambda a, b, x: mp.hyp2f1(a + b, 1, a + 1, x), a, b, x)
        assert_allclose(fraction(np.float64(a), np.float64(b), x), expected, rtol=1e-12)


def test_whole_steps_counts_a_step_that_rounding_would_lose():
    k = np.arange(1, 200)
    t = k / 10
    step = np.full_like(t, 0.1)
    assert (np.floor(t / step) < k).any()
    steps = compiled(lambda t, step: jax.jvp(special.whole_steps, (t, step), (t**0, 0 * step)))
    found, slope = steps(t, step)
    assert_array_equal(jnp.floor(found), k)
    assert_allclose(slope, 10, rtol=1e-15)
    assert_array_equal(jnp.floor(steps(t * (1 - 1e-14), step)[0]), k - 1)
