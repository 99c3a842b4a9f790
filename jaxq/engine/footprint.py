"""Estimate the memory that a traced function needs, and so how many elements can run at once."""

import contextlib
import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

from jaxq.core.types import PyTree
from jaxq.engine import placement

_CPU_CACHE = 2 << 20
"""The bytes of scratch memory that a chunk aims for on a CPU: about the cache of one core."""
_POOLED_SOLVE = 10_000
"""A LAPACK call with more multiply-adds than this is assumed to use XLA's thread pool."""
_LAPACK = threading.RLock()
"""Held while a program with such a call runs: see `turn`."""


def peak_bytes(program: Jaxpr, varying: list[bool] | None = None) -> int:
    """An estimate of the most bytes of intermediate values that are alive at one time.

    `varying` has a flag for each input. If it is given, only values that depend on a flagged input
    count, since `vmap` computes the others once for all elements. The inputs themselves never
    count. XLA fuses some values away and keeps others longer, so the estimate is good to a small
    factor.
    """

    def size(variable: Any) -> int:
        value = variable.aval
        return math.prod(value.shape) * value.dtype.itemsize if hasattr(value, "shape") else 0

    # Walk through the equations in order. A value lives from the step that makes it until the last
    # step that reads it, and a loop or a call adds the peak of its own body while it runs.
    reads = [[x for x in step.invars if not isinstance(x, Literal)] for step in program.eqns]
    last_read = {x: index for index, read in enumerate(reads) for x in read}
    last_read |= {x: len(reads) for x in program.outvars if not isinstance(x, Literal)}
    alive = {x: 0 for x, varies in zip(program.invars, varying or []) if varies}
    peak = total = 0
    for index, (step, read) in enumerate(zip(program.eqns, reads)):
        if varying is None or any(x in alive for x in read):
            # The flags carry over only to the body of a `jit`. In other bodies every value counts.
            called = step.primitive.name == "jit" and varying is not None
            flags = [not isinstance(x, Literal) and x in alive for x in step.invars]
            called_with = flags if called else None
            inner = [peak_bytes(x, called_with) for x in jaxprs_in_params(step.params)]
            made = {x: size(x) for x in step.outvars if x in last_read}
            alive |= made
            total += sum(made.values())
            peak = max(peak, total + max(inner, default=0))
            total -= sum(alive.pop(x, 0) for x in read if last_read[x] == index)
    return peak


def solving(program: Jaxpr) -> int:
    """Roughly the multiply-adds in the program's largest LAPACK call: n³ for each n×n matrix."""
    own = [
        step.invars[0].aval.shape  # type: ignore[attr-defined]
        for step in program.eqns
        if step.primitive.name in ("lu", "triangular_solve")
    ]
    inner = (solving(x) for step in program.eqns for x in jaxprs_in_params(step.params))
    return max([0, *(math.prod(shape) * shape[-1] for shape in own), *inner])


def turn(work: int) -> contextlib.AbstractContextManager:
    """A context that lets only one program with a large LAPACK call run at a time on a CPU.

    `work` is the size of that call, from `solving`. A large call hands work to XLA's thread pool
    and waits for it. Two such programs at once can occupy every thread of the pool, and deadlock.
    """
    return _LAPACK if work > _POOLED_SOLVE and placement.on_cpu() else contextlib.nullcontext()


def room() -> int:
    """The bytes of scratch memory that one thread may use: its share of the budget."""
    return placement.budget.value // placement.threads()


def at_once(need: int) -> int:
    """How many elements to vectorise over, if each needs `need` bytes. It is a power of 2.

    A CPU is fastest with a chunk that fits its cache, and an accelerator with the widest chunk that
    fits the budget.
    """
    size = min(room(), _CPU_CACHE) if placement.on_cpu() else room()
    fit = size // max(need, 64)  # The floor bounds the chunk when an element needs almost nothing.
    # On a CPU, run elements singly if fewer than 4 fit. So small a `vmap` has little to gain, and
    # it makes every element take both sides of a branch and wait for the longest loop.
    return 1 if fit < (4 if placement.on_cpu() else 1) else 1 << fit.bit_length() - 1


def map_in_chunks(function: Callable, x: jax.Array) -> PyTree:
    """`jax.vmap(function)(x)`, in chunks that fit in memory. It is for use inside a kernel."""
    if len(x) == 1:
        return jax.tree.map(lambda result: result[None], function(x[0]))
    function = jax.jit(function)  # The estimate and the loop then share one trace.
    most = at_once(peak_bytes(jax.make_jaxpr(function)(x[0]).jaxpr))
    if most >= len(x):
        return jax.vmap(function)(x)
    # Use the fewest chunks that fit, and make them equally long so that little is padding.
    length = -(-len(x) // -(-len(x) // most))
    groups = jnp.pad(x, (0, -len(x) % length), "edge").reshape(-1, length)
    found = jax.lax.map(jax.vmap(function), groups)
    return jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:])[: len(x)], found)
