"""Move a parameter of a user's own distribution within the range that its class declares.

A search works with unbounded coordinates. This file finds the ends of the declared range, and maps
the real line into it.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Range

_FARTHEST = 1e300
"""A range that contains this number, or its negative, is taken to be unbounded on that side."""
_HALVINGS = 2100
"""Enough bisections to narrow any interval of floats, from 2¹⁰²⁴ wide down to 2⁻¹⁰⁷⁴."""
_NUDGE = 0.05
"""How far an initial value on an end of its range is moved inside, where a step can change it.

It is a share of the width for a bounded range, and otherwise an absolute distance.
"""
_LEAST_SCALE = 1e-6
"""An initial value nearer to 0 says nothing of the parameter's scale, which is then taken as 1."""


class Interval(NamedTuple):
    """The ends of a parameter's range. Either may be infinite."""

    low: float
    high: float

    @staticmethod
    def of(allowed: Range, inside: float) -> "Interval":
        """Find the ends of `allowed` by bisection, starting from a value `inside` it.

        A `Range` only tests whether it contains a value, and does not expose its ends.
        """

        def end(outside: float) -> float:
            if allowed.contains(np.float64(outside)):
                return math.copysign(math.inf, outside)
            near = inside
            for _ in range(_HALVINGS):
                middle = near / 2 + outside / 2
                if middle in (near, outside):
                    break
                if allowed.contains(np.float64(middle)):
                    near = middle
                else:
                    outside = middle
            # The end is one of these two adjacent floats. Take the shorter to write, such as 0
            # rather than 5e-324.
            return min(near, outside, key=lambda x: len(repr(x)))

        return Interval(end(-_FARTHEST), end(_FARTHEST))

    def moved(self, start: Array, step: Array) -> Array:
        """The value that lies `step` from `start`. It is inside the interval for any step.

        The step is in the log-odds if both ends are finite, and in the logarithm of the distance
        from the end if only one is.
        """
        low, high = self
        width = high - low
        nudge = _NUDGE * (width if width < math.inf else 1)
        start = jnp.where(start <= low, low + nudge, jnp.where(start >= high, high - nudge, start))
        if width < math.inf:
            odds = (start - low) / (high - start) * jnp.exp(step)
            return low + width * odds / (1 + odds)
        if low > -math.inf:
            return low + (start - low) * jnp.exp(step)
        if high < math.inf:
            return high - (high - start) * jnp.exp(-step)
        # With no ends, the value changes linearly near 0, and exponentially far from it.
        scale = jnp.where(jnp.abs(start) > _LEAST_SCALE, jnp.abs(start), 1)
        return scale * jnp.sinh(jnp.arcsinh(start / scale) + step)
