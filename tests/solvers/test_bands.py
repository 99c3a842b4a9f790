"""Inversion band by band, on a transform whose inverse is known."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxq.core import own_rules
from jaxq.solvers.inversion import bands


@own_rules()
def test_an_error_estimate_of_nan_is_a_miss():
    def expand(band):
        """Of the tail and the density of exp(-t). The shortest series has no density."""
        tops = jnp.array([[1], [jnp.where(band.level == 1, jnp.nan, band.top)]])
        return bands.Series(lambda block: tops / (band.arguments(5.0, block) + band.top), 5.0, 0.0)

    t = np.array([0.5, 2.0])
    found = bands.invert(jnp.asarray(t), jnp.ones(()), expand, (1e-6, 1e-6), max_level=4)
    assert_allclose(found.values[1] * np.exp(found.exponent) / found.top, np.exp(-t), rtol=1e-6)
