"""`jax.jit` for the costly entry points, with settings that shorten the wait on a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxq import ranges

# These programs are hundreds of small loops, for which XLA's older code generator is as good and
# much quicker.
_QUICK_CPU: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


def runs_now(arguments: Any) -> bool:
    """Whether a computation on these arguments would run, and not be staged under `jit`."""
    return not ranges.is_traced((arguments, jax.device_put(np.zeros(()))))


@functools.cache
def _options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: None).lower().compile(_QUICK_CPU)
    except jax.errors.JaxRuntimeError:
        return {}  # newer versions of XLA have dropped it
    return _QUICK_CPU


class Compiled:
    """A compiled function whose first `static` arguments are compiled in.

    JAX takes compiler settings only from the outermost `jit`, so inside another this is plain.
    """

    def __init__(self, function: Callable, static: int) -> None:
        self._jit = functools.partial(jax.jit, function, static_argnums=tuple(range(static)))
        self._inner = self._jit()

    @functools.cached_property
    def outermost(self) -> Any:
        return self._jit(compiler_options=_options())

    def __call__(self, *arguments: Any) -> Any:
        return (self.outermost if runs_now(arguments) else self._inner)(*arguments)


def compiled(static: int) -> Callable[[Callable], Compiled]:
    return functools.partial(Compiled, static=static)
