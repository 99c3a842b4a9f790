"""The time for which a batch stays: the longest of its customers' service times."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxq.core import Numeric, parameter, part, replaced
from jaxq.distributions import integrals
from jaxq.distributions.abstract import Tails, prepared
from jaxq.distributions.base import Distribution
from jaxq.distributions.batch_sizes import BatchSize
from jaxq.numerics import quadrature
from jaxq.numerics.derivatives import value_and_derivative
from jaxq.numerics.special import safe_log


class Longest(Distribution):
    """The largest of N independent times of distribution `base`, where N is drawn from `batch`.

    Its cdf is the generating function of N at the cdf of `base`. The mean needs a quadrature, so
    `prepared` computes it once and stores it in `known_mean`.
    """

    base: Distribution = part(Distribution)
    batch: BatchSize = part(BatchSize)
    known_mean: Numeric = parameter(default=None)

    def _mean(self) -> Array:
        if self.known_mean is not None:
            return self.known_mean
        dist = prepared(self.base)
        steps = integrals.ladder(dist, fine=True)
        edges = integrals.edges(dist, 0, steps[-1], steps, self._landmarks())
        t, weights = quadrature.log_gauss(edges, integrals.points(dist))
        # Past the last panel the tail is tiny, and that of the longest is E N times that of the
        # base.
        beyond = self.batch._mean() * dist._tails(steps[-1:]).stop_loss[0]
        return (weights * self.batch._complement(dist._sf(t))).sum() + beyond

    def _log_relative_moments(self, order: int) -> Array:
        endless = self.base._log_relative_moments(order) == jnp.inf
        return jnp.where(endless, jnp.inf, integrals.log_relative_moments(prepared(self), order))

    def _sf(self, t: Array) -> Array:
        return self.batch._complement(self.base._sf(t))

    def _tails(self, t: Array) -> Tails:
        cdf, sf, _ = self.base._tails(t)
        return Tails(self.batch._generating(cdf), self.batch._complement(sf), self._stop_loss(t))

    def _logpdf(self, t: Array) -> Array:
        cdf = self.base._tails(t).cdf
        _, derivative = value_and_derivative(self.batch._generating, cdf)
        return self.base._logpdf(t) + safe_log(derivative)

    def _support(self) -> tuple[Numeric, Numeric]:
        return self.base._support()

    def _atoms(self) -> tuple[Array, Array]:
        places, masses = self.base._atoms()
        if not places.size:
            return places, masses
        # Atoms of the base at the same time make one jump of the cdf. `tied` is their total mass,
        # and they share the jump of the longest time in proportion to their own masses.
        first = jnp.searchsorted(jnp.sort(places), places)
        tied = jax.ops.segment_sum(masses, first, len(places))[first]
        cdf = self.base._tails(places).cdf
        jumps = self.batch._generating(cdf) - self.batch._generating((cdf - tied).clip(0))
        return places, jnp.where(tied > 0, jumps * masses / tied, 0)

    def _breakpoints(self) -> Array:
        return self.base._breakpoints()

    def _landmarks(self) -> Array:
        # The longest of many times is narrower than a single one, and lies in the base's upper
        # tail, so it needs landmarks that are closer together.
        marks = jnp.sort(self.base._landmarks())
        return quadrature.halved(marks) if marks.size > 1 else marks


@prepared.register
def _(dist: Longest) -> Distribution:
    return replaced(dist, base=prepared(dist.base), known_mean=dist._mean())
