import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxq as jq

each_method = pytest.mark.parametrize("method", [jq.Euler(), jq.Talbot(), jq.DeHoog()], ids=repr)


@each_method
def test_a_batch_and_its_derivative(method):
    t, rates = np.array([[-1], [0], [0.3], [4]]), jnp.array([0.5, 2.0])
    want = np.where(t < 0, 0, np.exp(-np.asarray(rates) * t))

    @jax.jit
    def tails(rates):
        return jq.invert(lambda s: 1 / (s + rates), t, method)

    assert_allclose(tails(rates), want, atol=1e-8)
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
        assert_allclose(busy.cdf(t, method=method), busy.cdf(t), atol=1e-8)


def test_the_platzman_sum_keeps_its_guarantee_on_a_users_transform():
    method, t = jq.Platzman(accuracy=0.01, precision=1e-4), np.array([-1, 0.5, 3, 9, 100])

    def tail(scale):
        return method.sf(lambda s: (1 + scale * s) ** -3, t, lower=0, upper=40)

    assert np.all(tail(1.0) >= stats.gamma.sf(t + 0.01, 3) - 1e-4)
    assert np.all(tail(1.0) <= stats.gamma.sf(t - 0.01, 3) + 1e-4)
    assert_allclose(
        jax.grad(lambda scale: tail(scale)[2])(1.0), 3 * stats.gamma.pdf(3, 3), rtol=1e-4
    )
