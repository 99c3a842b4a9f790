"""What each trick that only steers XLA is worth: the plain form's time over that with the trick."""

import functools
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from timing import describe_machine, in_fresh_process, once
from workloads import prepared


def masked(needed, times):
    return jax.tree.map(lambda x: jnp.where(needed, x, jnp.inf), times())


# What is replaced: the plain form, and the work that shows the difference.
TRICKS = {
    "numerics.special.vector_log": (jnp.log, "quantile-own-sigma"),
    "distributions.families.normal_tail": (lambda z: erfc(abs(z) / 2**0.5) / 2, "tail-own-sigma"),
    "solvers.adaptive_renewal.vector_stack": (lambda *x: jnp.stack(x), "tail-measured"),
    "solvers.volterra_mesh.short_sum": (lambda x: x.sum(-1), "varying-tail"),
    "solvers.fixed_node_renewal.if_wide": (lambda x: x, "notebook"),
    "solvers.fixed_node._AT_ONCE": (1 << 30, "small_tails"),
    "core.ranges._scalar_to_device": (jax.device_put, "small"),
    "engine.runner._aligned": (np.empty, "moments"),
    "engine.compiling._options": (lambda *_: {}, "notebook"),
    "engine.stages._TINY_ROW_BYTES": (0, "plans"),
    "queues.overflow.draws._or_inf": (masked, "overflow-draws"),
    "queues.overflow.draws._last_at_most": (
        lambda table, x: (jnp.searchsorted(table, x, side="right") - 1).clip(0),
        "overflow-draws",
    ),
}


def times(work):
    """Of the first call, and of the best later one."""
    first, *later = (once(prepared(work, seed))[0] for seed in range(5))
    return np.array([first, min(later)])


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1] in TRICKS:
        plain, work = TRICKS[sys.argv[1]]
        with mock.patch(f"jaxq.{sys.argv[1]}", plain):
            print(*times(work))
    elif sys.argv[1:]:
        print(*times(sys.argv[1]))
    else:
        describe_machine()
        seconds = functools.cache(lambda name: np.array(in_fresh_process(name).split(), float))
        for name, (_, work) in TRICKS.items():
            first, warm = seconds(name) / seconds(work)
            print(f"{name}, on {work}: warm {warm:.2f} x, first call {first:.2f} x", flush=True)
