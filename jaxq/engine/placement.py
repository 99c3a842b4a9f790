"""Where work runs, how much memory it may take, and on how many threads."""

import collections
import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from jaxq.core import Numeric, ranges
from jaxq.core.types import PyTree

# These two contexts are thread-local, and JAX keys its compiled programs on their values.
budget = jax.make_user_context(2 << 30)
"""The bytes of scratch memory that a call may use: see `memory_budget`."""
target = jax.make_user_context(None)
"""The platform that the enclosing call runs on, if known. Traced arguments do not reveal it."""

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()
    """The state of JAX's tracing outside any transformation."""

_THREAD_SETTINGS = """enable_x64 default_device default_matmul_precision numpy_rank_promotion
    numpy_dtype_promotion debug_nans debug_infs default_prng_impl threefry_partitionable
    transfer_guard_device_to_device transfer_guard_device_to_host transfer_guard_host_to_device
    check_tracer_leaks log_compiles""".split()
"""The thread-local settings of JAX that a worker thread copies from its caller."""


def memory_budget(size: int) -> contextlib.AbstractContextManager:
    """A context in which a call takes about `size` bytes of scratch memory at most.

    The default is 2 GiB. Inputs and results do not count against it. One element of a batch is
    never split, so it may need more.

    Args:
        size: in bytes.

    Returns:
        The context manager.

    Examples:
        >>> with jq.memory_budget(256 << 20):
        ...     print(f"{jq.Exponential(mean=1.0).sf(1.0):.4f}")
        0.3679
    """
    return budget(ranges.count("memory_budget", "size", size, 1))


def home(arguments: PyTree) -> set:
    """The devices that the arguments are committed to."""
    arrays = (x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array))
    known = (x for x in arrays if not isinstance(x, jax.core.Tracer))
    return {device for x in known if x.committed for device in x.devices()}


def platform(arguments: PyTree = ()) -> str:
    """The name of the platform that work on these arguments will run on, such as "cpu".

    It is that of a device that they are committed to, else the current `target`, else the default.
    """
    place = next(iter(home(arguments)), None) or target.value or jax.default_device.value
    return getattr(place, "platform", place) or jax.default_backend()


def on_cpu() -> bool:
    return platform() == "cpu"


def runs_now(arguments: PyTree) -> bool:
    """Whether a computation on these arguments would run at once, rather than be traced."""
    # Under `jit`, even an operation on constants is traced, so try one to find out. The trial is
    # skipped outside any transformation, which is the usual case.
    plain = get_opaque_trace_state() == _UNTRANSFORMED
    return not ranges.is_traced(arguments if plain else (arguments, jax.lax.stop_gradient(0.0)))


def has_known_nan(values: Numeric) -> bool:
    """Whether the values contain a NaN. It is False under a trace, where they are unknown."""
    if not runs_now(values):
        return False
    found = ranges.for_reducing(values)
    return bool((found != found).any())


@functools.cache
def _cpu_quota(root: Path = Path("/sys/fs/cgroup")) -> float:
    """The container's CPU quota in whole cores, from cgroups v2 or v1. Infinite if it has none."""
    for names in ["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]:
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((root / x).read_text() for x in names).split())
            if quota > 0:
                return math.ceil(quota / period)
    return math.inf


def threads(need: int = 1) -> int:
    """How many calls to run at once, if each needs `need` bytes of the memory budget.

    XLA runs a loop of small steps on about one core, so it takes several calls to fill a CPU.
    """
    if not on_cpu():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(max(min(cores or 1, _cpu_quota(), budget.value // max(need, 1)), 1))


def in_threads(function: Callable, items: Any, need: int = 1) -> Iterator:
    """Yield `function(item)` for each item in order, computing a few items ahead in threads.

    The threads get the caller's JAX settings. `need` is the scratch memory of one call, in bytes.
    """
    count = min(len(items), threads(need)) if len(items) > 1 else 1
    if count == 1:
        yield from map(function, items)
        return
    states = [budget, target, *(getattr(jax, name) for name in _THREAD_SETTINGS)]
    settings = [(state, state.value) for state in states]

    def run(item: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for state, value in settings:
                stack.enter_context(state(value))
            return jax.block_until_ready(function(item))

    with ThreadPoolExecutor(count) as pool:
        waiting: collections.deque[Future] = collections.deque()
        for item in items:
            waiting.append(pool.submit(run, item))
            if len(waiting) > count:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)
