"""Runs a numerical tool the way that jaxq's own kernels do."""

import jax

from jaxq.core import own_rules


def compiled(function, *static, **settings):
    """`function` under `jit`, with its last arguments fixed to `static` and `settings`.

    The tests forbid implicit rank promotion, but a kernel is traced with NumPy's broadcasting.
    """

    def kernel(*arguments):
        with own_rules():
            return function(*arguments, *static, **settings)

    return jax.jit(kernel)
