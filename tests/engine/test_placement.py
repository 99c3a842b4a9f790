"""Memory, platforms, threads and compiling."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from helpers import compilations
from numpy.testing import assert_allclose

import jaxq as jq
from jaxq.engine import placement


def run(program, **environment):
    return subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | environment,
        check=True,
        capture_output=True,
        text=True,
    )


def test_the_budget_bounds_the_scratch_memory_of_an_accelerators_program(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def scratch(budget):
        def variance(sigma):
            return (
                jq.MGInf(arrival_rate=1.0, service=jq.HyperExponential(weights=[1, 1], means=sigma))
                .busy_period()
                .variance
            )

        with jq.memory_budget(budget):
            return (
                jax.jit(variance)
                .lower(np.ones((1024, 2)))
                .compile()
                .memory_analysis()
                .temp_size_in_bytes
            )

    assert scratch(1 << 20) < 1 << 20 < scratch(1 << 30)
    with pytest.raises(ValueError, match="memory_budget: size"):
        jq.memory_budget(0)


def test_a_small_budget_changes_no_value():
    dist, s = jq.Lomax(mean=[[1.0], [2.0]], shape=3.0), np.linspace(0, 5, 37)
    with jq.memory_budget(1 << 20):
        cut_up = dist.lst(s)
    assert_allclose(cut_up, dist.lst(s), rtol=1e-14)


def test_the_platform_is_where_the_work_runs(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    cpu, seen = jax.devices("cpu")[0], set()
    assert placement.platform(jax.device_put(1.0)) == "gpu"
    assert placement.platform(jax.device_put(1.0, cpu)) == "cpu"
    with jax.default_device(cpu):
        assert placement.platform() == "cpu"
    jq.sweep(
        lambda dist: seen.add(placement.platform()) or dist.std,
        jq.Exponential(mean=[1, 2]),
        devices=[cpu],
    )
    assert seen == {"cpu"}


def test_threads_keep_the_callers_settings():
    program = """
import jax, numpy as np, jaxq as jq
with jax.enable_x64(True):
    rates = np.linspace(1, 100, 600_000)
    queue = jq.MGInf(arrival_rate=rates, service=jq.Exponential(mean=1.0))
    for means in (queue.busy_period().mean, jq.sweep(lambda q: q.busy_period().mean, queue)):
        np.testing.assert_allclose(means, np.expm1(rates) / rates, rtol=1e-12)
    busy = np.random.default_rng(0).exponential(2.0, (40, 50))
    fit = jq.fit(busy, jq.Exponential, arrival_rate=1.0, method="moments")
    np.testing.assert_allclose(fit.service.mean, np.log1p(busy.mean(1)), rtol=1e-6)
"""
    run(program, JAX_ENABLE_X64="0")


def test_a_new_shape_seldom_compiles():
    def ask(queues, times):
        busy = jq.MGInf(
            arrival_rate=np.linspace(1, 2, queues)[:, None], service=jq.Exponential(mean=1.0)
        ).busy_period()
        return (
            busy.variance,
            busy.moments(2),
            busy.sf(np.linspace(1, 2, times)),
            busy.pdf(np.arange(1.0, times)),
        )

    ask(3, 5)
    with compilations() as compiled:
        ask(4, 3), ask(9, 50)
    assert not compiled


@pytest.mark.slow
def test_the_cache_is_bounded_and_replaces_an_entry_that_was_cut_off(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    run("import jaxq", XDG_CACHE_HOME=str(tmp_path))
    assert not list(tmp_path.iterdir())
    program = "import jaxq as jq; jq.enable_cache(); jq.Exponential(mean=2.0).variance"
    run(program, XDG_CACHE_HOME=str(tmp_path))
    entry = max((tmp_path / "jaxq").iterdir(), key=lambda path: path.stat().st_size)
    size = entry.stat().st_size
    os.truncate(entry, size // 2)
    stale, notes = entry.with_name(f"old-{'0' * 64}-cache"), entry.with_name("notes-cache")
    notes.touch(), stale.touch(), os.truncate(stale, 1 << 30), os.utime(stale, (0, 0))
    assert "Error reading" not in run(program, XDG_CACHE_HOME=str(tmp_path)).stderr
    assert entry.stat().st_size > 0.9 * size and notes.exists() and not stale.exists()


@pytest.mark.parametrize("family", [jq.Gamma, jq.HyperExponential, jq.Uniform])
def test_a_second_plain_gradient_compiles_nothing(family):
    cv = 1.5 if family is jq.HyperExponential else 0.5
    gradient = jax.grad(lambda cv: family.from_mean_cv(2.0, cv).std)
    gradient(cv)
    with compilations() as compiled:
        assert gradient(1.01 * cv) == pytest.approx(2.0)
    assert not compiled
