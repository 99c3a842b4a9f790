import json
import os
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import simulate_infinite
from numpy.testing import assert_allclose, assert_equal

import jaxq as jq
from jaxq.core import Model, submodels

GAMMA = jq.Gamma(mean=np.float32([0.1, 2]), shape=1 / 3)
ONE = jq.LogNormal(mean=1.0, sigma=np.float64(0.7))
RATE = jq.WeeklyRate(daily=jq.StepRate(rates=[0, 1], period=24), factors=[1, 2])
POOL = jq.MGInf(arrival_rate=0.3, service=GAMMA, batch=jq.DiscreteBatch(probs=[0.5, 0.5]))
LINK = jq.MXG1N(arrival_rate=0.3, service=ONE, capacity=[3, 9], max_capacity=12)
NETWORK = jq.Network(arrival_rates=[1, 0], routing=[[0, 1], [0, 0]], services=[ONE, GAMMA])
THINGS = [
    jq.Mixture(components=[jq.Shifted(base=GAMMA, delay=1), ONE], weights=[1, 3]),
    jq.PiecewiseHazard(rates=2.0),
    jq.Riccati(arrival_rate=1, mean=1, beta=0.1),
    jq.PhaseType(initial=[1, 0], generator=[[-1, 1], [0, -2]]),
    jq.Deterministic(mean=1),
    *(family(mean=1, shape=3) for family in (jq.Weibull, jq.Pareto, jq.Lomax)),
    jq.Exponential(mean=1),
    jq.Uniform(low=0, high=1),
    jq.HyperExponential(weights=[1, 2], means=[1, 5]),
    jq.Empirical(values=[1, 2]),
    jq.Empirical(values=[1, 2], weights=[2, 1]),
    jq.PiecewiseHazard(rates=[1, 2], knots=[1], atom=0.1),
    jq.HarmonicRate(level=1, cosines=[0.1], sines=[0], period=24),
    jq.MXG1N(arrival_rate=0.3, service=ONE, capacity=20, batch=jq.FixedBatch(size=2)),
    jq.MXG1N(arrival_rate=0.3, service=ONE, capacity=20).batch_busy_period(),
    jq.MXG1(arrival_rate=0.3, service=ONE, batch=jq.GeometricBatch(mean=2)),
    jq.MtGInf(arrivals=RATE, service=ONE).busy_period(start=3),
    jq.MGC(arrival_rate=0.3, service=jq.Exponential(mean=1.0), servers=2, capacity=4),
    NETWORK.sojourn(),
    jq.MtGInf(arrivals=RATE, service=ONE),
    POOL,
    POOL.busy_cycle(),
    POOL.overflow_period(2),
    LINK,
    LINK.busy_period(),
    jq.MXG1(arrival_rate=0.3, service=ONE).busy_period(2),
    NETWORK,
    NETWORK.busy_period(),
    jq.MtGInf(arrivals=RATE, service=ONE).busy_period(),
    jq.recover_service(np.arange(1.0, 30), 0.1),
    jq.recover_service(ONE, 0.1),
    jq.Simulated(values=[1.0, 3.0]),
]


@pytest.fixture(scope="module")
def fit():
    random = np.random.default_rng(0)
    busy, idle = simulate_infinite(random, 1.0, lambda n: random.gamma(3, 1 / 3, n), 300)
    return jq.fit(busy, jq.Gamma, idle=idle)


def saved_and_loaded(thing, folder):
    jq.save(thing, folder / "saved.json")
    json.loads((folder / "saved.json").read_text(), parse_constant=pytest.fail)
    return jq.load(folder / "saved.json")


@pytest.mark.parametrize("thing", THINGS, ids=lambda x: type(x).__name__)
def test_models_come_back_exactly(thing, tmp_path):
    back = saved_and_loaded(thing, tmp_path)
    assert jax.tree.structure(back) == jax.tree.structure(thing)
    for old, new in zip(jax.tree.leaves(thing), jax.tree.leaves(back)):
        assert jax.typeof(old) == jax.typeof(new) and np.array_equal(old, new)


def test_every_public_model_is_among_them():
    public = {
        x for x in map(vars(jq).get, jq.__all__) if isinstance(x, type) and issubclass(x, Model)
    }
    assert public - {type(x) for thing in THINGS for x in submodels(thing)} == {
        jq.BatchSize,
        jq.Computed,
        jq.Distribution,
        jq.Rate,
        jq.ResponseTime,
        jq.WaitingTime,
    }


@pytest.mark.parametrize(
    "method", [jq.Auto(), jq.Euler(), jq.Talbot(30), jq.DeHoog(), jq.Platzman(0.1, 0.01)]
)
def test_methods_come_back(method, tmp_path):
    assert saved_and_loaded(method, tmp_path) == method == pickle.loads(pickle.dumps(method))


def test_a_fit_is_saved_and_pickled(fit, tmp_path):
    fit = pickle.loads(pickle.dumps(fit))
    fit.stderr["shape"] = np.float64(np.inf)
    back = saved_and_loaded(fit, tmp_path)
    assert repr(back) == repr(fit) and back.stderr["shape"] == np.inf
    assert_equal(back.intervals(), fit.intervals())
    assert back.goodness_of_fit(5) == fit.goodness_of_fit(5)


def test_a_notebook_escapes_text(fit):
    fit = pickle.loads(pickle.dumps(fit))
    fit.warnings.append("<script>")
    assert "&lt;script&gt;" in fit._repr_html_() and "<script>" not in fit._repr_html_()


def test_version_1_still_opens():
    old = jq.load(Path(__file__).with_name("version-1.json"))
    assert old.family == "Gamma" and old.harmonics == 1 and old.rate_cv == 0
    assert_allclose(
        [old.service.mean, old.jobs, old.aic],
        [45.45550628134876, 241.75999495521765, 1222.3307734566984],
        rtol=1e-14,
    )


def test_version_3_still_opens():
    """It holds the fit to 24 simulated counts, taken two hours apart."""
    old = jq.load(Path(__file__).with_name("version-3.json"))["north"]
    assert (old.fitted_to, old.family, old.clock.zone) == ("counts", "Unknown", "Europe/Berlin")
    assert (old.clock.origin, old.clock.last) == ("2025-01-06 00:00:00", "2025-01-07 22:00:00")
    assert_allclose(old.queue.load, np.random.default_rng(0).poisson(20, 24).mean())


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:-9], "cut off"),
        (lambda text: "[" * 100_000, "cut off"),
        (lambda text: "{}", "not written by"),
        (lambda text: text.replace('"version": 1', '"version": 4'), "newer format version 4"),
        (lambda text: text.replace("0.7", "-0.7"), "sigma must be finite and greater than 0"),
        (lambda text: text.replace("0.7", '"x"'), "does not hold that many numbers"),
        (lambda text: text.replace("LogNormal", "os.system"), "no class 'os.system'"),
        (lambda text: text.replace("sigma", "width"), "width"),
    ],
)
def test_a_damaged_file_names_its_cause(damage, cause, tmp_path):
    jq.save(ONE, path := tmp_path / "distribution.json")
    path.write_text(damage(path.read_text()))
    with pytest.raises(ValueError, match=cause):
        jq.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    jq.save(ONE, path := tmp_path / "distribution.json")

    def full(_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        jq.save(GAMMA, path)
    assert list(tmp_path.iterdir()) == [path] and jq.load(path).sigma == 0.7
