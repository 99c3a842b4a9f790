"""Every service distribution passes the same checks against SciPy."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from helpers import assert_gradient, assert_tail_matches, simulate_infinite
from numpy.testing import assert_allclose
from scipy import integrate, linalg, special, stats

import jaxq as jq


class LogLogistic(jq.Distribution):
    """A user's own distribution, with nothing but a mean and a tail."""

    mean: float = jq.parameter()
    shape: float = jq.parameter()

    def _sf(self, t):
        return 1 / (1 + (t / (self.mean * jnp.sinc(1 / self.shape))) ** self.shape)


GENERATOR = np.array([[-3.0, 2.0], [0.5, -1.0]])


def riccati_tail(t):
    return -math.expm1(-1) * 1.3 / (1 + math.exp(-1) * math.expm1(min(1.3 * t, 700)))


# name: (distribution, its tail, where that is not smooth)
DISTRIBUTIONS = {
    "deterministic": (jq.Deterministic(mean=1.3), lambda t: float(t < 1.3), [1.3]),
    "exponential": (jq.Exponential(mean=1.3), stats.expon(scale=1.3).sf, []),
    "gamma": (jq.Gamma(mean=1.3, shape=0.4), stats.gamma(0.4, scale=1.3 / 0.4).sf, []),
    "steep gamma": (jq.Gamma(mean=1.3, shape=50), stats.gamma(50, scale=1.3 / 50).sf, []),
    "lognormal": (
        jq.LogNormal(mean=1.3, sigma=0.7),
        stats.lognorm(0.7, scale=1.3 * math.exp(-0.245)).sf,
        [],
    ),
    "weibull": (
        jq.Weibull(mean=1.3, shape=2),
        stats.weibull_min(2, scale=1.3 / math.gamma(1.5)).sf,
        [],
    ),
    "pareto": (jq.Pareto(mean=1.5, shape=6), stats.pareto(6, scale=1.25).sf, [1.25]),
    "lomax": (jq.Lomax(mean=1.3, shape=6), stats.lomax(6, scale=6.5).sf, []),
    "uniform": (jq.Uniform(low=0.5, high=2), stats.uniform(0.5, 1.5).sf, [0.5, 2]),
    "hyperexponential": (
        jq.HyperExponential(weights=[3, 1], means=[0.5, 4]),
        lambda t: 0.75 * math.exp(-2 * t) + 0.25 * math.exp(-t / 4),
        [],
    ),
    "phase type": (
        jq.PhaseType(initial=[0.6, 0.3], generator=GENERATOR),
        lambda t: ([0.6, 0.3] @ linalg.expm(GENERATOR * min(t, 1e4))).sum(),
        [],
    ),
    "empirical": (
        jq.Empirical(values=[2, 0.5, 1.0], weights=[1, 2, 4]),
        lambda t: np.dot(np.array([2, 0.5, 1]) > t, [1, 2, 4]) / 7,
        [0.5, 1, 2],
    ),
    "mixture": (
        jq.Mixture(
            components=[jq.Deterministic(mean=1), jq.Exponential(mean=2)], weights=[0.4, 0.6]
        ),
        lambda t: 0.4 * (t < 1) + 0.6 * math.exp(-t / 2),
        [1],
    ),
    "shifted": (
        jq.Shifted(base=jq.Exponential(mean=0.8), delay=0.5),
        stats.expon(0.5, 0.8).sf,
        [0.5],
    ),
    "piecewise hazard": (
        jq.PiecewiseHazard(rates=[0.5, 2], knots=[1], atom=0.2),
        lambda t: 0.8 * math.exp(-0.5 * min(t, 1) - 2 * max(t - 1, 0)),
        [1],
    ),
    "riccati": (jq.Riccati(arrival_rate=1, mean=1, beta=0.3), riccati_tail, []),
    "user's own": (
        LogLogistic(mean=1.3, shape=6.0),
        lambda t: 1 / (1 + (t / 1.3 / np.sinc(1 / 6)) ** 6),
        [],
    ),
}
T = np.array([0.3, 0.9, 1.4, 2.5, 4.0])
each_dist = pytest.mark.parametrize(
    ("dist", "tail", "breaks"), DISTRIBUTIONS.values(), ids=DISTRIBUTIONS
)


def integral(function, breaks, start=0.0):
    edges = [start, *(x for x in sorted([*breaks, 8.0]) if x > start), np.inf]
    return sum(
        integrate.quad(function, a, b, epsabs=1e-13, epsrel=1e-11, complex_func=True)[0]
        for a, b in zip(edges, edges[1:])
    )


@each_dist
def test_functions_of_time(dist, tail, breaks):
    sf = np.array([tail(t) for t in T])
    assert_allclose(dist.sf(T), sf, rtol=1e-11)
    assert_allclose(dist.cdf(T), 1 - sf, atol=1e-14)
    assert_allclose(
        dist.pdf(T), [(tail(t - 1e-6) - tail(t + 1e-6)) / 2e-6 for t in T], rtol=1e-6, atol=1e-9
    )
    assert_allclose(np.exp(dist.logpdf(T)), dist.pdf(T), rtol=1e-12)
    assert_allclose(
        dist.stop_loss(T), [integral(tail, breaks, t).real for t in T], rtol=1e-9, atol=1e-13
    )

    ends = np.array([-2, -np.inf, 0, np.inf, np.nan])
    assert_allclose(dist.sf(ends), [1, 1, tail(0), 0, np.nan])
    assert_allclose(dist.stop_loss(ends), [dist.mean + 2, np.inf, dist.mean, 0, np.nan])
    assert_allclose(np.delete(dist.pdf(ends), 2), [0, 0, 0, np.nan])


@each_dist
def test_moments_and_transform(dist, tail, breaks):
    moments = [
        integral(lambda t, k=k: k * t ** (k - 1) * tail(t), breaks).real for k in (1, 2, 3, 4)
    ]
    assert_allclose(dist.moments(4), moments, rtol=1e-9)
    s = np.array([0, 0.7, 1 + 4j])
    assert_allclose(
        dist.lst(s),
        [1 - x * integral(lambda t, x=x: np.exp(-x * t) * tail(t), breaks) for x in s],
        atol=1e-10,
    )


@each_dist
def test_quantiles_and_draws(dist, tail, breaks):
    p = np.array([0.05, 0.4, 0.9, 1 - 1e-8])
    for level, t in zip(p, np.asarray(dist.quantile(p))):
        assert tail(t * (1 + 1e-9)) <= 1 - level
        assert t == 0 or tail(t * (1 - 1e-9)) > 1 - level
    assert_tail_matches(dist.sf(T), dist.sample(jax.random.key(1), (4000,)), T)


@each_dist
@pytest.mark.slow
def test_gradient(dist, tail, breaks):
    assert_gradient(lambda dist: dist.stop_loss(T).sum() + dist.moment(2), dist, step=3e-4)


def test_shape_statistics():
    dist = jq.Gamma(mean=2, shape=np.array([0.5, 1e4]))
    twin = stats.gamma([0.5, 1e4], scale=[4, 2e-4])
    assert_allclose([dist.variance, dist.skewness, dist.kurtosis - 3], twin.stats("vsk"), rtol=1e-6)
    assert_allclose([dist.moment(0), dist.cv * 2], [[1, 1], dist.std])


def test_missing_moments_are_infinite():
    for dist in (jq.Lomax(mean=1, shape=2.5), LogLogistic(mean=1.0, shape=2.5)):
        assert list(np.isfinite(dist.moments(4))) == [True, True, False, False]
    assert jq.Lomax(mean=1, shape=2.5).kurtosis == np.inf
    derivative = jax.grad(lambda shape: jq.Lomax(mean=1, shape=shape).moments(4)[1])(2.5)
    assert_allclose(derivative, -8)


def test_transform_at_high_frequency():
    s = np.array([1e3j, 2 + 1e5j, 40j])
    assert_allclose(jq.Weibull(mean=1, shape=1).lst(s), 1 / (1 + s), atol=1e-11)


@pytest.mark.parametrize(
    "family",
    [jq.Gamma, jq.LogNormal, jq.Weibull, jq.Pareto, jq.Lomax, jq.Uniform, jq.HyperExponential],
)
def test_from_mean_cv(family):
    cv = np.array(
        [0.01, 0.5]
        if family is jq.Uniform
        else [1.1, 9]
        if family in (jq.Lomax, jq.HyperExponential)
        else [0.02, 9]
    )
    dist = family.from_mean_cv(3, cv)
    assert_allclose(dist.mean, 3)
    assert_allclose(dist.cv, cv, rtol=1e-9)


@pytest.mark.slow
def test_gamma_tail_has_digits_and_a_second_derivative_in_its_shape():
    shape = np.array([0.01, 0.7, 30, 1e5])[:, None]
    x = shape + np.sqrt(shape + 4) * np.array([0.001, 1, 3, 20])
    assert_allclose(jq.Gamma(mean=shape, shape=shape).sf(x), special.gammaincc(shape, x), rtol=1e-9)
    curvature = jax.hessian(lambda a: jq.Gamma(mean=a, shape=a).sf(2.5))(3.0)
    assert_allclose(
        curvature,
        float(mpmath.diff(lambda a: mpmath.gammainc(a, 2.5, regularized=True), 3, 2)),
        rtol=1e-9,
    )


def test_a_users_distribution_works_in_every_queue():
    dist, twin = LogLogistic(mean=1.3, shape=6.0), stats.fisk(6, scale=1.3 * np.sinc(1 / 6))
    random = np.random.default_rng(0)
    lengths, _ = simulate_infinite(random, 0.8, lambda n: twin.rvs(n, random_state=random), 100_000)
    assert_tail_matches(jq.MGInf(arrival_rate=0.8, service=dist).busy_period().sf(T), lengths, T)
    two_places = jq.MXG1N(arrival_rate=0.8, service=dist, capacity=2).busy_period()
    assert_allclose(two_places.mean, 1.3 / twin.expect(lambda t: np.exp(-0.8 * t)), rtol=1e-8)


def test_piecewise_riccati_solves_its_equation():
    dist = jq.Riccati(arrival_rate=1, mean=1, beta=[0, 5], knots=[1])
    cdf, beta = np.asarray(dist.cdf(T)), np.where(T < 1, 0, 5)
    assert_allclose(dist.pdf(T), -(cdf**2) + (1 - beta) * cdf + beta, atol=1e-12)
    assert_allclose(integral(lambda t: float(dist.sf(t)), [1]), 1, rtol=1e-9)


@pytest.mark.parametrize(
    ("dist", "twin"),
    [
        (jq.FixedBatch(size=3), stats.randint(3, 4)),
        (jq.GeometricBatch(mean=2.5), stats.geom(0.4)),
        (jq.DiscreteBatch(probs=[2, 0, 3]), stats.rv_discrete(values=([1, 3], [0.4, 0.6]))),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_batch_sizes(dist, twin):
    k = np.arange(-1, 7)
    assert_allclose([dist.pmf(k), dist.cdf(k)], [twin.pmf(k), twin.cdf(k)], atol=1e-14)
    assert_allclose([dist.mean, dist.variance], [twin.mean(), twin.var()], atol=1e-14)
    assert_tail_matches(twin.sf(k), dist.sample(jax.random.key(0), (4000,)), k)
