"""A wait on Chebyshev panels, for a convolution or for draws, which read it at many times."""

from jax import Array

from jaxq.core import Numeric, part, unchecked
from jaxq.distributions import Distribution, Tails
from jaxq.distributions.base import FromTails
from jaxq.numerics.chebyshev import Falling, Panels


class Interpolated(FromTails):
    """The tails of a smooth `source`, from their values at the nodes of each panel."""

    source: Distribution = part(Distribution)
    edges: Numeric
    at_nodes: Tails

    @classmethod
    def of(cls, source: Distribution, edges: Array, points: int) -> "Interpolated":
        at_nodes = source._tails(Panels.nodes(edges, points))
        return unchecked(cls, source=source, edges=edges, at_nodes=at_nodes)

    def _mean(self) -> Array:
        return self.source._mean()

    def _log_relative_moments(self, order: int) -> Array:
        return self.source._log_relative_moments(order)

    def _lst(self, s: Array) -> Array:
        return self.source._lst(s)

    def _tails(self, t: Array) -> Tails:
        sf, stop_loss = (Falling(self.edges, x)(t) for x in self.at_nodes[1:])
        return Tails(1 - sf, sf, stop_loss)
