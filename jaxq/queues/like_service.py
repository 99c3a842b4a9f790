"""What the busy periods of infinite servers share, whatever their arrivals."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxq.core import Numeric


class LikeItsService:
    """A period that starts, jumps and bends where its service law does."""

    service: Any

    def _support(self) -> tuple[Numeric, Numeric]:
        return self.service._support()[0], jnp.inf

    def _mass_at_zero(self) -> Array:
        return self.service._mass_at_zero()

    def _nearest_atom(self, t: Array) -> tuple[Array, Array]:
        return self.service._nearest_atom(t)

    def _breakpoints(self) -> Array:
        return self.service._breakpoints()
