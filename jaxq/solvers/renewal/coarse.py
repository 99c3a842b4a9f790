"""The fixed-node solver of the M/G/∞ busy period and cycle, cut down for four decimals.

It has 80 nodes and 16 terms, works in float32, and has no tilt, so its error is absolute. It takes
part only if the caller's `atol` is loose enough for that, and only for a smooth service time.

Cost: about a tenth of the full solver's, for each time.

Where it fails: wherever the full solver does, and sooner; and outside the range of float32.

The error estimate is that of the full solver, with the rounding and the aliasing of this design.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxq.distributions import Distribution
from jaxq.numerics import fixed_nodes
from jaxq.numerics.euler import Sum
from jaxq.numerics.fixed_nodes import Design
from jaxq.solvers.inversion.each_time import Sums
from jaxq.solvers.renewal.fixed_node import FixedNodeRenewal
from jaxq.solvers.solver import Method, Request, Solver

_LEAST_ATOL = 5e-5
"""Below this absolute tolerance, aliasing and rounding alone would make many values miss."""
_RANGE = 1e15
"""A time or a parameter must be 0, or within this factor of 1. A product of two then neither
overflows nor underflows in float32."""


def _fits_float32(x: Array) -> Array:
    return ((x == 0) | (jnp.abs(x) > 1 / _RANGE) & (jnp.abs(x) < _RANGE)).all()


@dataclasses.dataclass(frozen=True)
class CoarseRenewal(FixedNodeRenewal):
    name = Method.COARSE_FIXED_NODE
    is_rough = True

    design: Design = fixed_nodes.COARSE
    with_cdf: bool = False

    def at_one_time(self, is_cycle: bool, rate: Array, service: Distribution, t: Array) -> Sums:
        given = rate, service, t
        fits = jax.tree.reduce(jnp.logical_and, jax.tree.map(_fits_float32, given))
        narrow = jax.tree.map(lambda x: x.astype(self.design.dtype), given)
        found = jax.tree.map(lambda x: x.astype(t.dtype), super().at_one_time(is_cycle, *narrow))
        return Sums(*(Sum(value, jnp.where(fits, error, jnp.inf)) for value, error in found))

    def narrowed(self, request: Request) -> Solver | None:
        # The other functions need more relative digits than this solver usually has.
        is_plain = request.function in ("sf", "cdf", "pdf", "solve")
        return self if is_plain and self.tolerance.atol >= _LEAST_ATOL else None
