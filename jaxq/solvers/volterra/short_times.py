"""The busy period of Mt/G/∞ at times by which a service has hardly ever ended.

The solvers find the tail to an absolute error, which would swamp the cdf and the density there. But
so short a period is nearly always one service, so exact bounds are tight. With g the density of a
service, G its cdf, λ the highest rate, and E the chance that nobody who came later is present:

- the density lies between g·E and (g + λG²)·E;
- the cdf lies between G·exp(-λt) and G.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxq.numerics.derivatives import clip_value

_RARE = 1e-6
"""The bounds are used while the service cdf is below this. It is the tolerance of the meshes."""


class FirstService(NamedTuple):
    """The service's distribution at the times `t`. `peak` is about the highest arrival rate."""

    t: Array
    cdf: Array
    sf: Array
    pdf: Array
    peak: Array

    @property
    def others(self) -> Array:
        """λG², which times E bounds what periods of several services add to the density."""
        return self.peak * self.cdf**2

    @property
    def is_all(self) -> Array:
        """Whether periods of one service make up all of the density, so that it is g·E."""
        return (self.cdf < _RARE) & (self.others <= _RARE * self.pdf)

    def bounded(self, sf: Array) -> tuple[Array, Array]:
        """The cdf and the tail of the busy period, from a solver's tail and the exact bounds."""
        sf = clip_value(sf, self.sf, 1)
        # The peak comes from a sample of the rate, so twice it is taken.
        cdf = jnp.clip(1 - sf, self.cdf * jnp.exp(-2 * self.peak * self.t), self.cdf)
        return jnp.where(self.cdf < _RARE, cdf, 1 - sf), sf
