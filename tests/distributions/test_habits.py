"""SciPy's names and distributions, indexing, and pictures."""

import datetime

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxq as jq

FROZEN = [
    stats.expon(scale=3),
    stats.gamma(2.5, 1, 3),
    stats.erlang(a=3),
    stats.lognorm(0.7, scale=2),
    stats.weibull_min(1.7, scale=2),
    stats.lomax(2.5, scale=2),
    stats.pareto(2.5, scale=2),
    stats.pareto(2.5, -1, 2),
    stats.uniform(1, 9),
]


@pytest.mark.parametrize("frozen", FROZEN, ids=lambda x: x.dist.name)
def test_members_mean_what_they_do_in_scipy(frozen):
    dist, t = jq.from_scipy(frozen), np.array([-1, 0, 0.5, 2.5, 9, 80, np.inf])
    for name in ("logsf", "logcdf"):
        assert_allclose(getattr(dist, name)(t), getattr(frozen, name)(t), rtol=1e-10, atol=1e-15)
    assert_allclose(dist.hazard(t[:5]), frozen.pdf(t[:5]) / frozen.sf(t[:5]), rtol=1e-10)
    q = np.array([0, 1e-30, 0.3, 1])
    assert_allclose(dist.isf(q), frozen.isf(q), rtol=1e-9)
    assert_allclose(
        [dist.median, dist.ppf(0.2), *dist.interval(0.9), *dist.support],
        [frozen.median(), frozen.ppf(0.2), *frozen.interval(0.9), *frozen.support()],
        rtol=1e-9,
    )


def test_where_the_tails_underflow():
    t, dist = np.array([400, 1e4, 1e13]), jq.Gamma(mean=1.0, shape=2.0)
    assert_allclose(dist.logsf(t), np.log1p(2 * t) - 2 * t, rtol=1e-12)
    assert_allclose(dist.hazard(t), 4 * t / (1 + 2 * t), rtol=1e-7)
    assert_allclose(jax.grad(dist.logsf)(400.0), -1600 / 801, rtol=1e-7)
    want = mpmath.log(mpmath.gammainc(500, 0, 5, regularized=True))
    assert_allclose(jq.Gamma(mean=500.0, shape=500.0).logcdf(5.0), float(want), rtol=1e-12)
    narrow, t = stats.lognorm(0.01), np.array([0.5, 2])
    for name in ("logsf", "logcdf"):
        assert_allclose(getattr(jq.from_scipy(narrow), name)(t), getattr(narrow, name)(t), 1e-11)
    mixed = jq.HyperExponential(weights=[0.5, 0.5], means=[1.0, 2.0])
    assert_allclose([mixed.logsf(4e3), mixed.hazard(4e3)], [np.log(0.5) - 2e3, 0.5])
    steps = jq.PiecewiseHazard(rates=[1.0, 0.01], knots=[1000.0])
    assert_allclose(steps.logsf([999.0, 1100.0]), [-999, -1001])
    rare = jq.Empirical(values=[1.0, 2.0, 3.0], weights=[1, 1e-20, 1e-40])
    assert_allclose(rare.isf([0.5, 1e-30, 1e-50]), [1, 2, 3])


@pytest.mark.slow
def test_a_busy_period_far_out():
    busy = jq.MGInf(arrival_rate=1.5, service=jq.Gamma(mean=1.0, shape=2.0)).busy_period()
    q = np.array([0.1, 1e-30])
    assert_allclose(busy.sf(busy.isf(q)), q, rtol=1e-6)
    # Far out the tail is one exponential.
    near, far = np.log(busy.sf(np.array([100.0, 200.0])))
    assert_allclose(
        busy.logsf([2.0, 5000.0]), [np.log(busy.sf(2.0)), near + 49 * (far - near)], 1e-6
    )
    assert_allclose(busy.hazard(5000.0), (near - far) / 100, rtol=1e-5)
    assert_allclose(busy.support, [0, np.inf])
    # With a constant service time of 1 at a rate of 1, that exponential has the rate 1.
    constant = jq.MGInf(arrival_rate=1.0, service=jq.Deterministic(mean=1.0)).busy_period()
    t = np.array([100.0, 1000.0, 5000.0])
    assert_allclose(constant.logsf(t), np.log(2) - t, rtol=1e-9)


def test_a_parameter_may_have_the_name_of_a_property():
    class Own(jq.Distribution):
        median: float = jq.parameter()

        def _mean(self):
            return self.median / np.log(2)

        def _sf(self, t):
            return 0.5 ** (t / self.median)

    assert_allclose([Own(median=3.0).median, Own(median=3.0).isf(0.25)], [3, 6])


@pytest.mark.parametrize(
    "index",
    [
        1,
        (-1, 2),
        np.s_[:, 1:],
        np.s_[..., 0],
        np.s_[None],
        [1, 0],
        ([0, 1], [2, 0]),
        np.eye(2, 3) > 0,
    ],
    ids=str,
)
def test_indexing(index):
    values, rates = np.arange(1.0, 13).reshape(3, 4), np.array([[1.0], [2.0]])
    queue = jq.MGInf(arrival_rate=rates, service=jq.Empirical(values=values))
    assert_allclose(queue[index].load, (rates * values.mean(-1))[index])
    assert queue[index].batch_shape == np.zeros((2, 3))[index].shape


def test_refusals():
    dist = jq.Empirical(values=np.ones((3, 4)))
    for index in (3, (0, 0)):
        with pytest.raises(IndexError, match=r"batch shape \(3,\)"):
            dist[index]
    for t in ("5 min", datetime.timedelta(minutes=5), np.timedelta64(5, "m")):
        with pytest.raises(ValueError, match="t must be numbers"):
            dist.sf(t)
    with pytest.raises(ValueError, match="from_scipy"):
        jq.MGInf(arrival_rate=1.0, service=stats.expon())
    causes = {
        "got 'norm'": stats.norm(),
        "negative": stats.expon(-1),
        "finite mean": stats.lomax(1),
    }
    for cause, frozen in causes.items():
        with pytest.raises(ValueError, match=cause):
            jq.from_scipy(frozen)


def test_plot_shows_atoms_as_stems():
    busy = jq.MGInf(arrival_rate=[0.5, 1.0], service=jq.Deterministic(mean=2.0)).busy_period()
    stems = [np.ravel(x.markerline.get_xydata()) for x in jq.plot(busy).axes[2].containers]
    assert_allclose(stems, [[2, np.exp(-1)], [2, np.exp(-2)]])
    assert len(jq.plot(jq.Exponential(mean=1.0)).axes) == 2


def test_scipys_discrete_distributions_convert_and_its_new_classes_get_true_advice():
    for frozen in stats.poisson(3, loc=1), stats.rv_discrete(values=([1, 4], [0.3, 0.7])):
        found = jq.from_scipy(frozen)
        assert_allclose([found.mean, found.variance], [frozen.mean(), frozen.var()], rtol=1e-12)
    if hasattr(stats, "Uniform"):
        with pytest.raises(ValueError, match="name it, as in jaxq.Gamma"):
            jq.MGInf(arrival_rate=1, service=stats.Uniform(a=0, b=1))
