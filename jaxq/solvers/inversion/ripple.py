"""The waves that a nearly constant service time leaves, where a series is too short to see them.

A sum of service times with the mean m and a small squared cv v has a peak of density near each
multiple of m. That comb is a sum of waves, its harmonics, with the periods m, m/2, m/3 and so on. A
series is small between two harmonics, and so seems to have converged if it ends there.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric


def first_unseen(renewals: Array, square_cv: Array, seen: Numeric) -> Array:
    """The amplitude at t of the first harmonic that a series misses, relative to the density.

    `renewals` is t/m, and the series notices up to `seen` waves before t. Harmonic h has h·t/m
    waves. Near t the peaks are about normal, with the variance v·m·t, so its amplitude is
    2·exp(-2π²h²v·t/m).
    """
    renewals = jnp.maximum(renewals, 1)  # The first peak is as wide as one service time.
    harmonic = jnp.floor(seen / renewals) + 1
    return lax.stop_gradient(2 * jnp.exp(-2 * jnp.pi**2 * harmonic**2 * square_cv * renewals))
