"""The sum of a wait and an independent service time, by quadrature over the service time.

Cost: about 1,500 values of the wait's tail for each time, or one for each atom of the service.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import part
from jaxq.distributions import Distribution, Tails, Values, integrals
from jaxq.distributions.abstract import evaluate, log_mean_of, mass_at_zero
from jaxq.distributions.base import FromTails
from jaxq.numerics import series
from jaxq.numerics.special import orders, safe_log

_NEAR_END = 0.25 ** np.arange(1, 9)
"""Panels shrink by these factors towards the end of the integral, where the wait is short. A wait
of many phases falls fastest there."""


class IndependentSum(FromTails):
    """The sum of two independent times. The `first` may have an atom at 0, but no other."""

    first: Distribution = part(Distribution)
    second: Distribution = part(Distribution)

    def _mean(self) -> Array:
        return self.first._mean() + self.second._mean()

    def _tails(self, t: Array) -> Tails:
        return Tails(*evaluate(self, t)[:3])

    def _logpdf(self, t: Array) -> Array:
        return evaluate(self, t).logpdf

    def _log_relative_moments(self, order: int) -> Array:
        def moment_series(x: Distribution) -> Array:
            log_share = log_mean_of(x) - jnp.log(self._mean())
            powers = orders(order, log_share) * log_share
            return series.from_log_moments(x._log_relative_moments(order) + powers)

        return series.to_log_moments(series.product(*map(moment_series, (self.first, self.second))))

    def _lst(self, s: Array) -> Array:
        return self.first._lst(s) * self.second._lst(s)

    def _atoms(self) -> tuple[Array, Array]:
        places, masses = self.second._atoms()
        return places, masses * mass_at_zero(self.first)


@evaluate.register
def _(dist: IndependentSum, t: Array) -> Values:
    """Each value has a part where the second time is above t, and an integral over the rest."""
    first, second = dist.first, dist.second
    marks = jnp.sort(first._landmarks())
    marks = jax.lax.stop_gradient(jnp.append(marks, marks[-1] * _NEAR_END))
    steps = integrals.ladder(second, fine=False)

    def integral(t: Array) -> Array:
        cuts = jnp.concatenate([jnp.zeros(1), jnp.sort(t - marks).clip(0), t[None]])
        rules = integrals.measure(second, cuts, steps)
        nodes, masses = (jnp.concatenate([x.ravel() for x in field]) for field in zip(*rules))
        rest = jnp.where(nodes <= t, t - nodes, 0)
        return jnp.stack(evaluate(first, rest)[:4]) @ masses

    cdf, sf, stop_loss, pdf = jax.lax.map(integral, t.ravel()).T.reshape(4, *t.shape)
    at = evaluate(second, t)
    stop_loss += at.stop_loss + at.sf * first._mean()
    pdf += mass_at_zero(first) * at.pdf
    return Values(cdf, sf + at.sf, stop_loss, pdf, safe_log(pdf))
