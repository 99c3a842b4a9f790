"""A parameter of a user's own distribution, moved within the range that it declares."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Range

_FARTHEST = 1e300
"""A range that holds this number is taken to have no end."""
_HALVINGS = 2100
"""So many take any interval of floats down to two neighbours."""
_NUDGE = 0.05
"""A start on an end of its range moves inside by this much, or by this share of a finite range."""
_LEAST_SCALE = 1e-6
"""A start that is nearer to 0 says nothing of the parameter's scale, which is then taken as 1."""


class Interval(NamedTuple):
    low: float
    high: float

    @staticmethod
    def of(allowed: Range, inside: float) -> "Interval":
        """The ends of the range around a value in it. A range only says what it holds."""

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
            # Of the two neighbours, the end is the one that a person would have written.
            return min(near, outside, key=lambda x: len(repr(x)))

        return Interval(end(-_FARTHEST), end(_FARTHEST))

    def moved(self, start: Array, step: Array) -> Array:
        """The value at a step from the start. No step leaves the interval."""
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
        # This is linear around 0, and grows as an exponential far from it.
        scale = jnp.where(jnp.abs(start) > _LEAST_SCALE, jnp.abs(start), 1)
        return scale * jnp.sinh(jnp.arcsinh(start / scale) + step)
