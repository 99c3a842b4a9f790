"""What differs from one machine to the next: devices, cores, code pages and home folders."""

import inspect
import os
import subprocess
import sys

import numpy as np
import pytest

import jaxq as jq
from jaxq.engine import placement

SHARDED = """
import jax, numpy as np, jaxq as jq
from jax.sharding import AxisType, NamedSharding, PartitionSpec

def queue(rate):
    return jq.MGInf(arrival_rate=rate, service=jq.Exponential(mean=1.0))

def mean(queue):
    return queue.busy_period().mean

def check(found, want):
    np.testing.assert_allclose(np.asarray(found), want, rtol=1e-8)
    assert found.sharding.is_equivalent_to(rate.sharding, 1), found.sharding

host = np.linspace(0.5, 2, 64)
means, slopes = np.expm1(host) / host, (np.exp(host) - np.expm1(host) / host) / host
for kind in AxisType.Explicit, AxisType.Auto:
    mesh = jax.make_mesh((4,), ("x",), axis_types=(kind,))
    rate = jax.device_put(host, NamedSharding(mesh, PartitionSpec("x")))
    check(mean(queue(rate)), means)
    check(jq.sweep(mean, queue(rate)), means)
    check(queue(rate).busy_period().lst(0.0).real, 1)
    check(jq.planning.overflow_probability(queue(rate), 0), -np.expm1(-host))
    with jax.set_mesh(mesh):
        check(jq.sweep(mean, queue(rate)), means)
        check(jax.jit(lambda x: mean(queue(x)))(rate), means)
        if kind == AxisType.Explicit:
            check(jax.grad(lambda x: mean(queue(x)).sum())(rate), slopes)
committed = jax.device_put(host, jax.devices()[1])
np.testing.assert_allclose(jax.jit(lambda x: jq.sweep(mean, queue(x)))(committed), means)
"""


def run(*words, **settings):
    environment = {x: y for x, y in (os.environ | settings).items() if y is not None}
    done = subprocess.run([sys.executable, *words], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode(errors="replace")[-3000:]
    return done.stdout


@pytest.mark.slow
@pytest.mark.newest
def test_sharded_arguments_give_results_that_are_sharded_alike():
    run("-c", SHARDED, JAX_NUM_CPU_DEVICES="4")


def test_threads_keep_within_the_memory_budget():
    with jq.memory_budget(1000):
        assert placement.threads(600) == placement.threads(5000) == 1


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000"}, 2),
        ({"cpu.max": "max 100000"}, np.inf),
        ({"cpu/cpu.cfs_quota_us": "100000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
    ],
)
def test_the_quota_of_a_container(files, cores, tmp_path):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert placement._cpu_quota(tmp_path) == cores


def test_output_in_a_code_page():
    assert b"M/G/inf" in run("-m", "jaxq", "eval", "--help", PYTHONIOENCODING="cp1252")


@pytest.mark.slow
def test_the_cache_moves_or_is_left_out(tmp_path):
    words = "-m jaxq eval --arrival-rate 1 --mean 1".split()
    run(*words, JAX_COMPILATION_CACHE_DIR=str(tmp_path / "moved"))
    assert any((tmp_path / "moved").iterdir())
    (tmp_path / "file").touch()
    run(*words, JAX_COMPILATION_CACHE_DIR=None, XDG_CACHE_HOME=None, HOME=str(tmp_path / "file"))


def test_every_public_class_shows_its_source():
    for cls in filter(inspect.isclass, vars(jq).values()):
        assert f"class {cls.__name__}" in inspect.getsource(cls)
