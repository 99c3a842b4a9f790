"""What each trick that only steers XLA is worth: the plain form's time over that with the trick.

python tricks.py [NAME ...]
"""

import functools
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from race import in_turns
from timing import describe_machine

RUNS, ROUNDS = 3, 12


def masked(needed, times):
    return jax.tree.map(lambda x: jnp.where(needed, x, jnp.inf), times())


def plain_cos_and_sin(turns):
    return jnp.cos(2 * np.pi * turns), jnp.sin(2 * np.pi * turns)


def sorted_together(rows, shared):
    both = jnp.hstack([rows, jnp.broadcast_to(shared, (len(rows), len(shared)))])
    order = jnp.argsort(both)
    return jnp.take_along_axis(both, order, 1), jnp.cumsum(order < rows.shape[1], 1)


# What is replaced: the plain form, and the work that shows the difference.
TRICKS = {
    "distributions.families.vector_log": (jnp.log, "service_tails"),
    "distributions.families.normal_tail": (lambda z: erfc(abs(z) / 2**0.5) / 2, "tail-own-sigma"),
    "distributions.rates.cos_and_sin": (plain_cos_and_sin, "varying-tail"),
    "distributions.rates.remainder": (jnp.remainder, "varying-tail"),
    "solvers.volterra.mesh.row_sums": (lambda x: x.sum(-1), "varying-tail"),
    "solvers.volterra.mesh._merged": (sorted_together, "varying-tail"),
    "solvers.volterra.steps.rank": (
        functools.partial(jnp.searchsorted, side="right"),
        "varying-heavy-stop-loss",
    ),
    "solvers.renewal.fixed_node.if_wide": (lambda x: x, "small_tails"),
    "solvers.inversion.each_time._AT_ONCE": (1 << 30, "small_tails"),
    "core.ranges._scalar_to_device": (jax.device_put, "small"),
    "engine.runner._aligned": (np.empty, "moments"),
    "engine.compiling._options": (lambda *_: {}, "notebook"),
    "engine.stages._TINY_ROW_BYTES": (0, "plans"),
    "queues.overflow.draws._or_inf": (masked, "overflow-draws"),
}


def leave_out(name):
    if name:
        mock.patch(f"jaxq.{name}", TRICKS[name][0]).start()


if __name__ == "__main__":
    describe_machine()
    for name in sys.argv[1:] or TRICKS:
        work, setups = TRICKS[name][1], [functools.partial(leave_out, x) for x in (name, None)]
        times = np.array([in_turns(work, setups, ROUNDS)[0] for _ in range(RUNS)])
        ratios = times[..., 0] / times[..., 1]
        first, warm = np.median(ratios[:, 0]), np.median(ratios[:, 1:])
        print(f"{name}, on {work}: warm {warm:.2f} x, first call {first:.2f} x", flush=True)
