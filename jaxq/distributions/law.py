"""What every law must answer about itself. A hook sees one law, with no batch axes."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Model, Numeric
from jaxq.engine import working_dtype
from jaxq.numerics.roots import nearest
from jaxq.numerics.special import safe_log

SCORES = np.array([-16, -8.1, -4.6, -2.2, 0.03, 1.9, 3.7, 5.6, 8.3])
"""Where landmarks sit, as scores of a normal law."""


class Tails(NamedTuple):
    """What a law gives at the same times for little more than the price of one."""

    cdf: Array
    sf: Array
    stop_loss: Array


class Law(Model):
    """The part of `Distribution` that its fallbacks are built on. Times are finite and >= 0."""

    def _mean(self) -> Array:
        if "mean" not in vars(self):
            raise NotImplementedError(f"{type(self).__name__} needs a `mean` parameter or `_mean`")
        return vars(self)["mean"]

    def _log_mean(self) -> Array:
        return jnp.log(self._mean())

    def _sf(self, t: Array) -> Array:
        raise NotImplementedError

    def _logpdf(self, t: Array) -> Array:
        return safe_log(-jax.jvp(self._sf, (t,), (jnp.ones_like(t),))[1])

    def _early_logpdf(self, t: Array) -> Array:
        """Right to first order at t = 0, and cheap; NaN if that is not known."""
        return self._logpdf(t)

    def _values(self, t: Array) -> dict[str, Array]:
        """cdf, sf, stop_loss, pdf and logpdf."""
        raise NotImplementedError

    def _support(self) -> tuple[Numeric, Numeric]:
        return 0.0, jnp.inf

    def _atoms(self) -> tuple[Array, Array]:
        """The places and masses of the atoms."""
        none = jnp.zeros(0, working_dtype(self))
        return none, none

    def _nearest_atom(self, t: Array) -> tuple[Array, Array]:
        return nearest(self._atoms()[0], t)

    def _mass_at_zero(self) -> Array:
        places, masses = self._atoms()
        return jnp.where(places == 0, masses, 0).sum()

    def _breakpoints(self) -> Array:
        """The times above 0 at which the tail or one of its derivatives jumps."""
        return self._atoms()[0]

    def _landmarks(self) -> Array:
        """Times that cut the law's bulk and tails into pieces smooth enough for one panel each."""
        law = lax.stop_gradient(self)
        mean = law._mean()
        shares = [math.erfc(max(score, -7.5) * math.sqrt(0.5)) / 2 for score in SCORES]
        targets = jnp.asarray(shares, mean.dtype) * law._sf(jnp.zeros(1, mean.dtype))

        def refine(step: Array, log_t: Array) -> Array:
            move = 32 * 0.5 ** step.astype(mean.dtype)
            return log_t + jnp.where(law._sf(mean * jnp.exp(log_t)) > targets, move, -move)

        return mean * jnp.exp(lax.fori_loop(0, 22, refine, jnp.zeros_like(targets)) + 3e-5)

    def _prepared(self) -> Any:
        """The same law, in the form that is cheapest to evaluate many times."""
        return self
