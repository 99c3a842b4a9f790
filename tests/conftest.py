import os
from pathlib import Path

# The suite's time is compilation. Workers and subprocesses share what is compiled, and the small
# arrays here do not repay heavy optimisation.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
)

import jax
import pytest

from jaxq.engine import compiling  # which turns on float64 before any test module makes an array


def pytest_configure(config):
    """The quick part leaves jaxq's own programs unoptimised too. The others run what users run."""
    if "not slow" in config.option.markexpr:
        compiling._CPU_OPTIONS["xla_backend_optimization_level"] = 0


@pytest.fixture(autouse=True, scope="module")
def _drop_compiled_programs():
    """Free the memory maps that compiled programs hold, as a process may have only so many.

    jaxq checks that limit only when it compiles a program of its own, and tests compile others too.
    """
    yield
    jax.clear_caches()
