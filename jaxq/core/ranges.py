"""Validate arguments: the ranges that they may take, and the errors for values outside them.

Throughout, `owner` is the class or function that the user called and `name` is the argument. Both
appear in the error. A value is known if it is concrete, as opposed to traced by JAX.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

Numeric = Any
"""A Python number, a nested list, or a NumPy or JAX array."""


class Range(NamedTuple):
    """A set of allowed values: its description, and a test that takes NumPy or traced arrays."""

    text: str
    contains: Callable[[Any], Any]


# A range is a static argument of `_nan_outside`. Returning the same object avoids recompiling it.
@functools.cache
def above(limit: float) -> Range:
    """The finite numbers greater than `limit`."""
    return Range(f"finite and greater than {limit:g}", lambda x: (x > limit) & (x < np.inf))


@functools.cache
def whole(low: int, high: float = np.inf) -> Range:
    """The whole numbers from `low` to `high`, both included."""
    text = f"of at least {low}" if high == np.inf else f"from {low} to the limit of {high:,}"
    name = f"a whole number {text}"
    return Range(name, lambda x: (x >= low) & (x <= high) & (x < np.inf) & (x == x.round()))


FINITE = Range("finite", lambda x: abs(x) < np.inf)
POSITIVE = above(0)
NONNEGATIVE = Range("finite and at least 0", lambda x: (x >= 0) & (x < np.inf))
AT_LEAST_ONE = Range("finite and at least 1", lambda x: (x >= 1) & (x < np.inf))
PROBABILITY = Range("in [0, 1]", lambda x: (x >= 0) & (x <= 1))
OPEN_UNIT = Range("in (0, 1)", lambda x: (x > 0) & (x < 1))
BELOW_ONE = Range("in [0, 1)", lambda x: (x >= 0) & (x < 1))


@contextlib.contextmanager
def own_rules() -> Iterator[None]:
    """A context with the JAX settings that jaxq's arithmetic needs, whatever the caller has set.

    Ranks and dtypes are promoted by JAX's default rules, and matrix products have the highest
    precision, so that a GPU does not round their operands.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


_scalar_to_device = jax.jit(lambda x: x)


def to_device(x: Numeric, device: Any = None) -> Array:
    """`jax.device_put`, except that a scalar takes a compiled call, which is five times as fast."""
    return jax.device_put(x, device) if device or getattr(x, "ndim", 0) else _scalar_to_device(x)


_LARGE = 1 << 15
"""A JAX array of this size is checked on its device. A smaller one is quicker to copy than to
compile a program for."""


def _stays_on_device(x: object) -> bool:
    return isinstance(x, Array) and x.size >= _LARGE


def for_reducing(x: Numeric) -> Any:
    """A known value as an array to reduce to a number: on its device if large, and else in NumPy.

    Use only the operators and methods that both kinds of array have.
    """
    return x if _stays_on_device(x) else np.asarray(x)


@functools.partial(jax.jit, static_argnums=0)
def _contains_all(allowed: Range, x: Array) -> Array:
    return allowed.contains(x).all()


def is_traced(value: Any) -> bool:
    """Whether any leaf of the value is a JAX tracer."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree_util.tree_leaves(value))


def first_failure(ok: Numeric) -> tuple[int, ...]:
    """The index of the first False in `ok`."""
    return tuple(int(i) for i in np.unravel_index(np.argmin(ok), np.shape(ok)))


def refuse_missing(owner: str, name: str, value: Any) -> None:
    """Raise if the value has masked entries, or missing values in the sense of pandas.

    NumPy's conversion silently drops a mask, and the values under it would then count as data.
    """
    if type(value) is float or isinstance(value, Array):
        return
    items = value if isinstance(value, list | tuple) else [value]
    # Skip the Python loop if the list holds only plain numbers, as it may be long.
    for item in items if set(map(type, items)) - {float, int} else ():
        if isinstance(item, list | tuple):
            refuse_missing(owner, name, item)
        elif np.ma.isMaskedArray(item) and np.ma.is_masked(item):
            raise ValueError(
                f"{owner}: {name} has masked entries; drop them by .compressed(), or fill them"
            )
        elif type(item).__name__ in ("NAType", "NaTType") or (
            hasattr(item, "isna") and np.any(item.isna())
        ):
            raise ValueError(
                f"{owner}: {name} has missing values; drop them, as with .dropna(), or fill them"
            )


def rounding(x: Array) -> Array:
    """The relative rounding error to allow in each entry of x.

    An entry that float32 can represent exactly may have been widened from float32, so it gets
    float32's epsilon. Any other entry gets the epsilon of its dtype.
    """
    x = jax.lax.stop_gradient(x)
    narrow = jax.lax.reduce_precision(x, 8, 23) == x  # float32's exponent and mantissa bits
    return jnp.where(narrow, jnp.finfo(np.float32).eps, jnp.finfo(x.dtype).eps).astype(x.dtype)


def known(owner: str, name: str, value: Numeric, allowed: Range) -> np.ndarray:
    """A value that is not traced, as a NumPy float array. Raises if it is out of range."""
    refuse_missing(owner, name, value)
    try:
        array = np.asarray(value)
        real = array.dtype.kind in "fiub"
    except ValueError:
        real = False
    if not real:
        raise ValueError(f"{owner}: {name} must be an array of real numbers, got {value!r:.80}")
    if array.dtype.kind != "f":
        array = array.astype(float)
    ok = allowed.contains(array[()])
    if not (ok.all() if ok.ndim else ok):
        index = first_failure(ok)
        place = f" at index {list(index)}" if index else ""
        raise ValueError(f"{owner}: {name} must be {allowed.text}, got {array[index]:g}{place}")
    return array


def one_number(owner: str, name: str, value: Numeric, allowed: Range) -> float:
    """A compiled-in setting as a float. Raises if it is traced, an array, or out of range."""
    if is_traced(value) or np.ndim(value):
        raise ValueError(f"{owner}: {name} must be one number, known before tracing")
    return float(known(owner, name, value, allowed))


def checked(owner: str, name: str, value: Numeric, allowed: Range) -> Array:
    """`value` as a JAX float array. Raises if it is known and out of range; passes if traced."""
    # A Python number stays weakly typed, so that it does not widen float32 parameters.
    if type(value) is float and allowed.contains(np.float64(value)):
        return _concrete(value)  # This is the usual case, so it skips the slower checks.
    if is_traced(value):
        traced = value if isinstance(value, Tracer) else jnp.asarray(value)
        return traced if jnp.issubdtype(traced.dtype, jnp.floating) else traced.astype(float)
    if _stays_on_device(value) and jnp.issubdtype(value.dtype, jnp.floating):
        with jax.ensure_compile_time_eval():
            if _contains_all(allowed, value):
                return value
    array = known(owner, name, value, allowed)
    if isinstance(value, Array) and value.dtype == array.dtype:
        return value
    return _concrete(float(value) if type(value) is int else array.copy())


def _concrete(own: Numeric) -> Array:
    """The value as a JAX array that is concrete, and not a tracer, even under `jit`."""
    if not isinstance(placed := to_device(own), Tracer):
        return placed
    with jax.ensure_compile_time_eval():
        return jax.device_put(own)


def argument(owner: str, name: str, value: Numeric, allowed: Range) -> Array:
    """Like `checked`, but a traced element that is out of range becomes NaN."""
    array = checked(owner, name, value, allowed)
    return _nan_outside(allowed, array) if is_traced(array) else array


@functools.partial(jax.jit, static_argnums=0)
def _nan_outside(allowed: Range, x: Array) -> Array:
    """x, with NaN where it is out of range. Multiplying makes the derivative NaN there too."""
    return x * jnp.where(allowed.contains(x), 1, jnp.nan)


def count(owner: str, name: str, value: Any, low: int, high: float = np.inf) -> int:
    """The value as an integer from `low` to `high`. It sets a size, so it cannot be traced."""
    if is_traced(value) or np.ndim(value):
        raise ValueError(f"{owner}: {name} must be one whole number, known before tracing")
    known(owner, name, value, whole(low, high))
    return int(value)


broadcast = functools.lru_cache(256)(np.broadcast_shapes)
"""`np.broadcast_shapes` with a cache, since small calls ask for the same shapes over and over."""


def common_shape(owner: str, shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The shape that the named shapes broadcast to. The error lists them if there is none."""
    try:
        return broadcast(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"{owner}: these shapes do not broadcast: {listed}") from None


def require_float64(what: str) -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise RuntimeError(
            f"{what} needs float64, which is off: unset JAX_ENABLE_X64 or set it to 1"
        )
