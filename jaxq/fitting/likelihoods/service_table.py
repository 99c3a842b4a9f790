"""A service distribution, represented by a table of its log-density.

The table has the same shape for every family, so one compiled likelihood serves them all.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxq.numerics.chebyshev import Panels, polynomials

_PANELS = 96
"""The number of equal panels in log t. Over a span of ten decades, each covers a factor of 1.27."""
_NODES = 8
"""The Chebyshev nodes in each panel. More nodes or panels would resolve narrower distributions."""
LEAST_LOG = -600.0
"""The floor of the log-density. It keeps the table finite, and exp(-600) does not underflow."""


def table_times(span: Array) -> Array:
    """The times of the table, with a row for each panel. `span` holds its two ends, in log t."""
    logs = span[0] + (span[1] - span[0]) * Panels.nodes(_PANELS, _NODES)
    return span.__array_namespace__().exp(logs)


def _integration_matrix() -> np.ndarray:
    """The matrix from a panel's values to their integral up to each node, for a panel of width
    1."""
    series = chebyshev.chebint(Panels.through(np.eye(_NODES)).coefficients.T, lbnd=-1)
    return chebyshev.chebval(2 * Panels.nodes(1, _NODES)[0] - 1, series) / 2


class ServiceTable:
    """The cdf, tail and density of a service time, from its log-density at `table_times(span)`.

    To find the mass beyond each end of the table, the density is continued as a power of t.
    """

    def __init__(self, logpdf: Array, span: Array) -> None:
        self.low = span[0]
        self.width = span[1] - span[0]
        # The integration is over log t, whose density is t times that of the service time.
        log_masses = logpdf + jnp.log(table_times(span))
        step = self.width / _PANELS
        running = step * jnp.exp(log_masses) @ _integration_matrix()
        each = running[:, -1]
        # A power of t is an exponential in log t, so the mass beyond an end is the density there
        # over its rate of decay. That rate comes from the end panel, and is kept above 0.
        ends = jnp.stack([log_masses[0], log_masses[-1, ::-1]])
        below, beyond = jnp.exp(ends[:, 0]) * step / (ends[:, -1] - ends[:, 0]).clip(1e-3)
        self.mass = below + each.sum() + beyond
        """The total probability, which is 1 unless the nodes miss some of the distribution."""
        earlier = np.triu(np.ones((_PANELS, _PANELS)), 1)
        cdf = (below + each @ earlier)[:, None] + running
        sf = (beyond + each @ earlier.T + each)[:, None] - running
        self._panels = Panels.through(jnp.stack([cdf / self.mass, sf / self.mass, logpdf], -1))

    def _read(self, t: Array, columns: slice) -> Array:
        """Interpolate at `t`. `columns` selects among the cdf, the tail and the log-density."""
        # One gather of whole rows has a far cheaper reverse pass than a gather for each term.
        share = (jnp.log(t.clip(1e-300)) - self.low) / self.width
        panel, place = self._panels.locate(share.clip(0, 1))
        rows = self._panels.coefficients.swapaxes(1, 2)[:, columns][panel]
        return (rows * jnp.stack(polynomials(place, _NODES), -1)[..., None, :]).sum(-1)

    def sf(self, t: Array) -> Array:
        return self._read(t, slice(1, 2))[..., 0].clip(0)

    def values(self, t: Array) -> tuple[Array, Array, Array]:
        """The cdf, the tail and the density."""
        cdf, sf, logpdf = jnp.moveaxis(self._read(t, slice(None)), -1, 0)
        cdf = jnp.where(t > 0, cdf.clip(0), 0)
        sf = jnp.where(t > 0, sf.clip(0), 1)
        return cdf, sf, jnp.exp(logpdf) / self.mass
