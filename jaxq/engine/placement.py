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
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxq.core import ranges

# JAX keys its compiled programs on these two, and keeps them for each thread.
budget = jax.make_user_context(2 << 30)
target = jax.make_user_context(None)

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()

_THREAD_SETTINGS = """enable_x64 default_device default_matmul_precision numpy_rank_promotion
    numpy_dtype_promotion debug_nans debug_infs default_prng_impl threefry_partitionable
    transfer_guard_device_to_device transfer_guard_device_to_host transfer_guard_host_to_device
    check_tracer_leaks log_compiles""".split()


def memory_budget(size: int) -> contextlib.AbstractContextManager:
    """A context in which a call takes about `size` bytes of scratch memory at most.

    The default is 2 GiB. Inputs and results come on top, and one element is never split.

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


def home(arguments: Any) -> set:
    """The devices that the arguments are committed to."""
    arrays = (x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array))
    known = (x for x in arrays if not isinstance(x, jax.core.Tracer))
    return {device for x in known if x.committed for device in x.devices()}


def platform(arguments: Any = ()) -> str:
    """That of the arguments, else of the work around this call, else of the default device."""
    place = next(iter(home(arguments)), None) or target.value or jax.default_device.value
    return getattr(place, "platform", place) or jax.default_backend()


def on_cpu() -> bool:
    return platform() == "cpu"


def runs_now(arguments: Any) -> bool:
    """Whether a computation on these arguments would run, and not be staged under `jit`."""
    plain = get_opaque_trace_state() == _UNTRANSFORMED  # the usual case, and quicker to see
    return not ranges.is_traced(arguments if plain else (arguments, jax.lax.stop_gradient(0.0)))


def has_known_nan(values: Any) -> bool:
    """Traced values never do: only a plain call can raise or warn of a NaN."""
    return runs_now(values) and bool(np.isnan(np.asarray(values, float)).any())


@functools.cache
def _cpu_quota(root: Path = Path("/sys/fs/cgroup")) -> float:
    """The cores' worth of time that a container allows, by either version of cgroups."""
    for names in ["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]:
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((root / x).read_text() for x in names).split())
            if quota > 0:
                return math.ceil(quota / period)
    return math.inf


def threads(need: int = 1) -> int:
    """How many calls should run at once, if each needs so many bytes.

    XLA runs a loop of small steps on about one core.
    """
    if not on_cpu():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(max(min(cores or 1, _cpu_quota(), budget.value // max(need, 1)), 1))


def in_threads(function: Callable, items: Any, need: int = 1) -> Iterator:
    """`function` of each item in order, under the caller's settings, a few items ahead."""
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
