"""Where wrong numbers look right: narrow distributions, far logarithms, t = 0 and float32."""

import dataclasses

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxq as jq

UNIT = jq.Exponential(mean=1.0)


def shape_of(raw):
    """cv, skewness and kurtosis from a function that gives raw moments in mpmath."""
    with mpmath.workdps(80):
        m = [raw(k) for k in range(5)]
        second, third, fourth = (
            sum(mpmath.binomial(n, j) * m[j] * (-m[1]) ** (n - j) for j in range(n + 1))
            for n in (2, 3, 4)
        )
        return [float(x) for x in (second**0.5 / m[1], third / second**1.5, fourth / second**2)]


def gamma_raw(shape):
    return lambda k: mpmath.rf(shape, k) / mpmath.mpf(shape) ** k


def constant_busy(rate):
    def raw(n):
        load = mpmath.mpf(rate)
        m = [mpmath.gammainc(k + 1, 0, load) / load**k for k in range(n)]
        later = sum(mpmath.binomial(n, k) * m[k] * raw(n - k) for k in range(1, n))
        return mpmath.exp(load) * (n * m[n - 1] / load + later) if n else 1

    return raw


def borel(rate, initial, capacity=40):
    """Constant service: the number served. Far from the capacity it is Borel and Tanner's."""

    def raw(k):
        load = mpmath.mpf(rate)
        return sum(
            mpmath.mpf(n) ** k
            * initial
            / n
            * mpmath.exp(-load * n)
            * (load * n) ** (n - initial)
            / mpmath.factorial(n - initial)
            for n in range(initial, initial + capacity)
        )

    return raw


class Logistic(jq.Distribution):
    mean: float = jq.parameter()

    def _sf(self, t):
        return jax.nn.sigmoid((self.mean - t) / (1e-3 * self.mean))


CONSTANT = jq.Deterministic(mean=1.0)
DAYS = [86400.0, 86401, 86403, 86407]
NARROW = {
    "empirical": (jq.Empirical(values=DAYS), lambda k: sum(mpmath.mpf(x) ** k for x in DAYS) / 4),
    "weibull": (jq.Weibull(mean=1.0, shape=5e5), lambda k: mpmath.gamma(1 + k / mpmath.mpf(5e5))),
    "gamma": (jq.Gamma(mean=1e9, shape=1e10), gamma_raw(1e10)),
    "lognormal": (
        jq.LogNormal(mean=1.0, sigma=1e-5),
        lambda k: mpmath.exp((k * mpmath.mpf(1e-5)) ** 2 / 2),
    ),
    "pareto": (jq.Pareto(mean=1.0, shape=1e5), lambda k: 1 / (1 - k / mpmath.mpf(1e5))),
    "mixture": (
        jq.Mixture(
            components=[jq.Gamma(mean=1.0, shape=1e9), jq.Deterministic(mean=1.0001)],
            weights=[3, 1],
        ),
        lambda k: (3 * gamma_raw(1e9)(k) + mpmath.mpf(1.0001) ** k) / 4,
    ),
    "hazard": (
        jq.PiecewiseHazard(rates=[0, 1e4], knots=[1]),
        lambda k: sum(mpmath.ff(k, j) / mpmath.mpf(1e4) ** j for j in range(k + 1)),
    ),
    "a user's": (
        Logistic(mean=2.0),
        lambda k: sum(
            mpmath.binomial(k, j) * mpmath.mpf(1e-3) ** j * x
            for j, x in {0: 1, 2: mpmath.pi**2 / 3, 4: 7 * mpmath.pi**4 / 15}.items()
        ),
    ),
    "M/D/inf": (jq.MGInf(arrival_rate=1e-13, service=CONSTANT).busy_period(), constant_busy(1e-13)),
    "M/D/inf, a batch": (
        jq.MGInf(arrival_rate=[1e-7], service=CONSTANT).busy_period(),
        constant_busy(1e-7),
    ),
    "M/D/1": (jq.MXG1(arrival_rate=1e-12, service=CONSTANT).busy_period(1000), borel(1e-12, 1000)),
    "M/D/1/n": (
        jq.MXG1N(arrival_rate=[1e-12], service=CONSTANT, capacity=16).busy_period(9),
        borel(1e-12, 9),
    ),
    "tandem": (
        jq.Network(
            arrival_rates=[1, 0],
            routing=[[0, 1], [0, 0]],
            services=[jq.Gamma(mean=1.0, shape=1e9)] * 2,
        ).sojourn(),
        gamma_raw(2e9),
    ),
}


@pytest.mark.parametrize("name", NARROW)
@pytest.mark.slow
def test_the_shape_of_a_narrow_distribution(name):
    dist, raw = NARROW[name]
    assert_allclose(
        np.ravel([dist.cv, dist.skewness, dist.kurtosis]), shape_of(raw), rtol=1e-6, atol=1e-10
    )


@pytest.mark.slow
def test_log_densities_where_the_density_underflows():
    erlang = jq.PhaseType(initial=np.eye(30)[0], generator=np.eye(30, k=1) - np.eye(30))
    t = np.array([1e-20, 30, 720, 1e6])
    assert_allclose(erlang.logpdf(t), stats.gamma(30).logpdf(t), rtol=1e-12)
    assert_allclose(jax.grad(erlang.logpdf)(2000.0), 29 / 2000 - 1, rtol=1e-10)
    # The slow phase is never entered, and must not set the scale.
    assert_allclose(
        jq.PhaseType(initial=[1, 0], generator=[[-5, 0], [0, -1]]).logpdf(1e3), np.log(5) - 5e3
    )
    assert_allclose(jq.Weibull(mean=0.5 * np.pi**0.5, shape=2.0).logpdf(1e100), -1e200)
    assert_allclose(
        jq.Riccati(arrival_rate=1.0, mean=800.0, beta=-0.5).logpdf(0.0), np.log(0.25) - 800
    )


@pytest.mark.parametrize("shape", [2e4, 1e8, 1e15])
def test_the_incomplete_gamma_function_of_a_huge_shape(shape):
    t = shape + np.round(np.sqrt(shape) * np.array([-30, -3, 0, 0.5, 12, 36]))
    with mpmath.workdps(40):

        def smaller_tail(x):
            def log_pdf(y):
                return (shape - 1) * mpmath.log(y) - y - mpmath.loggamma(shape)

            cuts = x + np.sign(x - shape + 0.1) * np.sqrt(shape) * np.array(
                [0, 0.05, 0.2, 1, 4, 12]
            )
            return mpmath.exp(log_pdf(x)) * mpmath.quad(
                lambda y: mpmath.exp(log_pdf(y) - log_pdf(x)), cuts
            )

        want = [smaller_tail(mpmath.mpf(x)) for x in t]
    dist = jq.Gamma(mean=shape, shape=shape)
    assert_allclose(
        np.where(t < shape, dist.cdf(t), dist.sf(t)), np.abs(np.array(want, float)), rtol=1e-10
    )
    pool = jq.MGInf(arrival_rate=t[3], service=UNIT)
    assert_allclose(
        jq.planning.overflow_probability(pool, shape - 1), 1 - float(want[3]), rtol=1e-10
    )


@pytest.mark.parametrize("family", [jq.Gamma, jq.Weibull])
@pytest.mark.slow
def test_right_hand_derivatives_at_zero(family):
    dist = family(mean=2.0, shape=np.array([0.5, 1, 2, 3]))

    def derivative(function):
        return jax.jvp(function, (0.0,), (1.0,))[1]

    assert_allclose(derivative(dist.cdf), [np.inf, 0.5, 0, 0])
    assert_allclose(derivative(dist.stop_loss), -1)
    assert_allclose(derivative(dist.pdf)[1:], [-0.25, 1 if family is jq.Gamma else np.pi / 8, 0])
    queue = jq.MGInf(arrival_rate=3.0, service=family(mean=2.0, shape=1.0))
    assert_allclose(
        [derivative(queue.renewal_density), derivative(lambda t: queue.mean_occupancy(t, 2))],
        [1.5, 2],
    )
    if family is jq.Weibull:
        assert_allclose(
            [derivative(queue.busy_period().sf), derivative(queue.busy_period().pdf)], [-0.5, -1.75]
        )


@pytest.mark.parametrize(
    ("transform", "derivative"),
    [
        (lambda s: 1 / (s + 3e4), -3e4),
        (lambda s: 1 / (s**2 + 4), 1),
        (lambda s: s / (s**2 + 4), 0),
        (lambda s: s**-1.5, np.inf),
    ],
)
def test_the_derivative_of_an_inverse_at_zero(transform, derivative):
    assert_allclose(jax.grad(lambda t: jq.invert(transform, t))(0.0), derivative, rtol=1e-8)


@pytest.mark.slow
def test_what_is_valid_in_float32_stays_valid_when_widened():
    routing = np.float32([[0, 0.4, 0.6], [0, 0, 0], [0, 0, 0]])
    network = jq.Network(arrival_rates=[1.0, 0, 0], routing=routing, services=[UNIT] * 3)
    assert_allclose([network.load, network.sojourn().sf(1.0)], [2, 2 / np.e], rtol=1e-6)
    chain = jq.PhaseType(
        initial=np.float32([0.4, 0.6, 0]), generator=routing - np.eye(3, dtype="f")
    )
    assert_allclose(chain.sf(np.array([0, 1.0])), [1, 1.4 / np.e], rtol=1e-6)
    steepest = jq.Riccati(
        arrival_rate=np.float32(1),
        mean=np.float32(1),
        beta=np.float32(1 / np.expm1(1)) + np.float32(1e-7),
    )
    assert_allclose(steepest.sf(np.zeros(1)), 1, rtol=1e-6)


@pytest.mark.parametrize(
    ("data", "word"),
    [
        (np.ma.masked_equal([1.0, 2, 3, 4, 5, 999], 999), "masked"),
        (pd.Series([1, 2, 3, 4, 5, None], dtype="Float64"), "missing"),
        ([1, 2, 3, 4, 5, pd.NA], "missing"),
    ],
)
def test_hidden_entries_are_refused_by_name(data, word):
    whole = np.arange(1.0, 7)
    for call in (
        lambda: jq.Empirical(values=[whole, data]),
        lambda: UNIT.sf(data),
        lambda: jq.busy_periods(0 * whole, data),
        lambda: jq.fit(data, jq.Gamma, arrival_rate=1),
        lambda: jq.fit(whole, jq.Gamma, arrival_rate=1, censored=data),
        lambda: jq.invert(jnp.exp, data),
    ):
        with pytest.raises(ValueError, match=word):
            call()


def test_replace_keeps_only_a_limit_that_was_given():
    link = jq.MXG1N(arrival_rate=0.9, service=UNIT, capacity=5)
    assert_allclose(
        dataclasses.replace(link, capacity=50).loss_probability, 0.1 * 0.9**50 / (1 - 0.9**51)
    )
    assert_allclose(dataclasses.replace(link.busy_period(), capacity=50).mean, 10 * (1 - 0.9**50))
    with pytest.raises(ValueError, match="at most max_capacity"):
        dataclasses.replace(dataclasses.replace(link, max_capacity=16), capacity=50)


def test_the_lognormal_tails_keep_their_digits():
    z = np.linspace(-37, 37, 297)
    dist = jq.LogNormal(mean=np.exp(0.5), sigma=1.0)
    with mpmath.workdps(40):
        want = [float(mpmath.ncdf(-abs(mpmath.log(t)))) for t in np.exp(z)]
    found = np.where(z < 0, dist.cdf(np.exp(z)), dist.sf(np.exp(z)))
    assert (np.abs(found / want - 1) < 1e-15 * (2 + z**2)).all()


@pytest.mark.parametrize("shape", [1e-3, 0.4, 3.0, 7.5, 21.0, 300.0, 9999.0])
def test_the_gamma_tails_keep_their_digits(shape):
    near = shape + 3 + np.array([-1e-9, 0])  # where the two continued fractions meet
    t = np.append(shape * np.exp(np.linspace(-3, 3, 31) / np.sqrt(max(shape, 1))), near)
    with mpmath.workdps(40):
        lower = [mpmath.gammainc(shape, 0, x, regularized=True) for x in t]
        cdf, sf = np.array([[float(x), float(1 - x)] for x in lower]).T
    dist = jq.Gamma(mean=shape, shape=shape)
    assert_allclose(dist.cdf(t), cdf, rtol=3e-14)
    assert_allclose(dist.sf(t), sf, rtol=3e-14, atol=1e-14)
