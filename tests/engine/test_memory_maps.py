"""A process may compile any number of programs, though it may hold only so many memory maps."""

import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxq.engine import memory_maps
from jaxq.engine.compiling import compiled

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has this limit")

# Each small program below holds about three maps, so this is room for some 40 of them.
SPARE_MAPS = 120


@compiled(static=1)
def harmonic(order, x):
    return jnp.sin(order * x)


def assert_harmonic(order):
    np.testing.assert_allclose(harmonic(order, 0.5), np.sin(order * 0.5), rtol=1e-12)


def allow_only(monkeypatch, more):
    """Lower the limit to so many maps beyond those that the process holds with no programs."""
    assert_harmonic(0)  # The compiler's threads start here, and they take maps too.
    jax.clear_caches()
    limit = memory_maps._in_use() + more
    monkeypatch.setattr(memory_maps, "_limit", lambda: limit)
    monkeypatch.setattr(memory_maps, "_held_by_others", 0)
    return limit


def test_many_programs_stay_within_the_limit(monkeypatch):
    limit = allow_only(monkeypatch, SPARE_MAPS)
    for order in range(1, 80):
        assert_harmonic(order)
        assert memory_maps._in_use() < limit


def test_programs_are_kept_when_it_is_other_maps_that_fill_the_process(monkeypatch):
    allow_only(monkeypatch, SPARE_MAPS)
    traces = []

    @compiled(static=1)
    def power(exponent, x):
        traces.append(exponent)
        return x**exponent

    for _ in range(3):
        traces.clear()
        assert [power(2, 3.0), power(3, 3.0)] == [9, 27]
    assert not traces


def test_programs_may_be_dropped_while_other_threads_compile_and_run(monkeypatch):
    allow_only(monkeypatch, 0)
    monkeypatch.setattr(memory_maps, "_USABLE_SHARE", 0)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(assert_harmonic, [1, 2, 3, 4, 5] * 8))


def test_a_system_without_the_limit_runs_as_usual(monkeypatch):
    def no_such_file():
        raise FileNotFoundError("/proc/sys/vm/max_map_count")

    monkeypatch.setattr(memory_maps, "_limit", no_such_file)
    assert_harmonic(1000)
