"""The classical inversions, on transforms whose inverses are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxq as jq

ERRORS = {jq.Euler(): 1e-10, jq.Talbot(): 1e-12, jq.DeHoog(): 1e-10}
"""The absolute error of each method on a smooth function, as its docstring states it."""
each_method = pytest.mark.parametrize("method", ERRORS, ids=repr)


@each_method
def test_a_batch_and_its_derivative(method):
    t, rates = np.array([[-1], [0], [0.3], [4]]), jnp.array([0.5, 2.0])
    want = np.where(t < 0, 0, np.exp(-np.asarray(rates) * t))

    @jax.jit
    def tails(rates):
        return jq.invert(lambda s: 1 / (s + rates), t, method)

    assert_allclose(tails(rates), want, rtol=0, atol=ERRORS[method])
    assert_allclose(
        jax.grad(lambda rates: tails(rates).sum())(rates), (-t * want).sum(0), atol=1e-6
    )


@each_method
def test_a_transform_of_zero(method):
    assert np.all(
        jax.jit(lambda t: jq.invert(lambda s: 0 * s, t, method))(jnp.array([0.0, 1.0])) == 0
    )


def test_methods_on_a_busy_period():
    busy = jq.MGInf(
        arrival_rate=1.0, service=jq.Riccati(arrival_rate=1.0, mean=1.0, beta=0.2)
    ).busy_period()
    t = np.array([-1, 0, 0.5, 4, np.inf])
    for method in (jq.Euler(), jq.DeHoog()):
        assert_allclose(busy.cdf(t, method=method), busy.cdf(t), rtol=0, atol=2e-10)


def test_the_platzman_sum_keeps_its_guarantee_on_a_users_transform():
    method, t = jq.Platzman(accuracy=0.01, precision=1e-4), np.array([-1, 0.5, 3, 9, 100])

    def tail(scale):
        return method.sf(lambda s: (1 + scale * s) ** -3, t, lower=0, upper=40)

    assert np.all(tail(1.0) >= stats.gamma.sf(t + 0.01, 3) - 1e-4)
    assert np.all(tail(1.0) <= stats.gamma.sf(t - 0.01, 3) + 1e-4)
    assert_allclose(
        jax.grad(lambda scale: tail(scale)[2])(1.0), 3 * stats.gamma.pdf(3, 3), rtol=1e-4
    )


@pytest.mark.parametrize("method", [jq.Euler(), jq.DeHoog()], ids=repr)
def test_the_estimate_shows_the_ripple_that_both_series_miss(method):
    service = jq.Gamma(mean=1.0, shape=200.0)
    stay = jq.Network(arrival_rates=[1.0], routing=[[0.9]], services=[service]).sojourn()
    n = np.arange(1, 500)
    want = 0.1 * 0.9 ** (n - 1) @ stats.gamma.sf(30.25, 200 * n, scale=1 / 200)
    found = stay.with_method(method).solve(30.25)
    assert 1e-6 < abs(found.sf - want) <= found.error
