"""The memory that a traced function needs, and so how many of its elements run at once."""

import contextlib
import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

from jaxq.engine import placement

_CPU_CACHE = 2 << 20
_POOLED_SOLVE = 10_000
_LAPACK = threading.RLock()


def peak_bytes(program: Jaxpr, varying: list[bool] | None = None) -> int:
    """The most that is alive at once of what depends on the `varying` inputs, or of everything.

    XLA fuses some of it away and keeps some of it longer, so this is right to a small factor.
    """

    def size(variable: Any) -> int:
        value = variable.aval
        return math.prod(value.shape) * value.dtype.itemsize if hasattr(value, "shape") else 0

    reads = [[x for x in step.invars if not isinstance(x, Literal)] for step in program.eqns]
    last_read = {x: index for index, read in enumerate(reads) for x in read}
    last_read |= {x: len(reads) for x in program.outvars if not isinstance(x, Literal)}
    alive = {x: 0 for x, varies in zip(program.invars, varying or []) if varies}
    peak = total = 0
    for index, (step, read) in enumerate(zip(program.eqns, reads)):
        if varying is None or any(x in alive for x in read):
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
    """The multiply-adds in the program's largest call of LAPACK."""
    own = [
        step.invars[0].aval.shape  # type: ignore[attr-defined]
        for step in program.eqns
        if step.primitive.name in ("lu", "triangular_solve")
    ]
    inner = (solving(x) for step in program.eqns for x in jaxprs_in_params(step.params))
    return max([0, *(math.prod(shape) * shape[-1] for shape in own), *inner])


def turn(work: int) -> contextlib.AbstractContextManager:
    """A lock, for a program that solves so much that LAPACK waits on XLA's own pool of threads.

    Two such programs at once can take every thread of that pool, and wait for each other for ever.
    """
    return _LAPACK if work > _POOLED_SOLVE and placement.on_cpu() else contextlib.nullcontext()


def room() -> int:
    """The scratch bytes of one thread."""
    return placement.budget.value // placement.threads()


def at_once(need: int) -> int:
    """A power of 2. A CPU wants a chunk that fits its cache, and an accelerator a wide one."""
    size = min(room(), _CPU_CACHE) if placement.on_cpu() else room()
    fit = size // max(need, 64)
    return 1 if fit < (4 if placement.on_cpu() else 1) else 1 << fit.bit_length() - 1


def map_in_chunks(function: Callable, x: jax.Array) -> Any:
    """`vmap` inside a kernel, for a function whose every point needs much memory."""
    if len(x) == 1:
        return jax.tree.map(lambda result: result[None], function(x[0]))
    function = jax.jit(function)  # traced once, for its size and for the loop
    most = at_once(peak_bytes(jax.make_jaxpr(function)(x[0]).jaxpr))
    if most >= len(x):
        return jax.vmap(function)(x)
    length = -(-len(x) // -(-len(x) // most))
    groups = jnp.pad(x, (0, -len(x) % length), "edge").reshape(-1, length)
    found = jax.lax.map(jax.vmap(function), groups)
    return jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:])[: len(x)], found)
