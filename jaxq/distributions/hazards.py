"""The two families of M. A. M. Ferreira that are built on a piecewise constant rate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Leaf, Numeric, Requirement, parameter, ranges
from jaxq.distributions.base import Distribution, FromTails, Tails
from jaxq.distributions.logarithms import Logs, direct, log_values
from jaxq.numerics.markov import at_least_zero
from jaxq.numerics.special import exp_remainder, log_expm1, safe_log


class _Decay(NamedTuple):
    """φ(t) = exp(-∫ rate), for a rate that is constant between knots. Batch axes may lead."""

    rates: Array
    starts: Array
    hazards: Array
    """∫ rate up to the start of each piece."""
    lives: Array
    """∫ φ from the start of each piece on, over φ there."""

    @staticmethod
    def of(rates: Array, knots: Array | None) -> "_Decay":
        knots = rates[..., :0] if knots is None else knots
        rates, starts = jnp.broadcast_arrays(rates, jnp.insert(knots, 0, 0, -1))
        widths = jnp.diff(starts)
        falls = rates[..., :-1] * widths
        areas = widths * exp_remainder(-falls, 1)

        def back(life: Array, piece: tuple[Array, Array]) -> tuple[Array, Array]:
            return (piece[0] + jnp.exp(-piece[1]) * life,) * 2

        last = 1 / rates[..., -1]
        pieces = jnp.moveaxis(areas, -1, 0), jnp.moveaxis(falls, -1, 0)
        lives = jnp.moveaxis(jax.lax.scan(back, last, pieces, reverse=True)[1], 0, -1)
        hazards = jnp.insert(jnp.cumsum(falls, -1), 0, 0, -1)
        return _Decay(rates, starts, hazards, jnp.concatenate([lives, last[..., None]], -1))

    def at(self, t: Array) -> tuple[Array, Array, Array]:
        """The rate, its integral, and ∫ φ from t on over φ(t)."""
        piece = jnp.searchsorted(self.starts, t, side="right") - 1
        following = jnp.minimum(piece + 1, len(self.starts) - 1)
        rate = self.rates[piece]
        left = jnp.where(following > piece, self.starts[following] - t, 0)
        life = left * exp_remainder(-rate * left, 1) + jnp.exp(-rate * left) * self.lives[following]
        return rate, self.hazards[piece] + rate * (t - self.starts[piece]), life


class _Piecewise(FromTails):
    knots: Numeric = parameter(ndim=1, default=None)

    def _require_pieces(self, name: str, values: Array) -> None:
        pieces = 1 if self.knots is None else self.knots.shape[-1] + 1
        if values.shape[-1] != pieces:
            raise ValueError(
                f"{type(self).__name__}: {name} needs one value more than knots has, "
                f"so {pieces}, got {values.shape[-1]}"
            )

    def _requirements(self) -> list[Requirement]:
        if self.knots is None:
            return []
        return [Requirement((jnp.diff(self.knots) > 0).all(-1), "knots must increase")]

    def _decay(self) -> _Decay:
        raise NotImplementedError

    def _central_moments(self, order: int) -> Array:
        return Distribution._central_moments(self, order)

    def _breakpoints(self) -> Array:
        return self._decay().starts[1:]

    def _landmarks(self) -> Array:
        decay = self._decay()
        spans = jnp.asarray([1.1, 6, 25], decay.rates.dtype) / decay.rates[:, None]
        return jnp.concatenate([super()._landmarks(), (decay.starts[:, None] + spans).ravel()])


class PiecewiseHazard(_Piecewise):
    """A time that is 0 with probability `atom`, or else has hazard `rates` between `knots`.

    P(X > t) = (1 - atom)·exp(-∫₀ᵗ hazard).

    Args:
        knots: the rising times at which the hazard changes.
        rates: one more than there are knots.
        atom: P(X = 0).

    Examples:
        >>> time = jq.PiecewiseHazard(rates=[1.0, 2.0], knots=[0.5])
        >>> print(f"{time.sf(1.0):.4f}")
        0.2231
    """

    rates: Numeric = parameter(ranges.NONNEGATIVE, ndim=1)
    atom: Numeric = parameter(ranges.BELOW_ONE, default=0.0)

    def __post_init__(self) -> None:
        if not isinstance(self.rates, list | tuple) and np.ndim(self.rates) == 0:
            vars(self)["rates"] = [self.rates]
        super().__post_init__()

    def _complete(self) -> None:
        self._require_pieces("rates", self.rates)

    def _requirements(self) -> list[Requirement]:
        ends = Requirement(self.rates[..., -1] > 0, "the last of rates must be greater than 0")
        return [*super()._requirements(), ends]

    def _decay(self) -> _Decay:
        return _Decay.of(self.rates, self.knots)

    def _mean(self) -> Array:
        return (1 - self.atom) * self._decay().lives[0]

    def _tails(self, t: Array) -> Tails:
        _, hazard, life = self._decay().at(t)
        sf = (1 - self.atom) * jnp.exp(-hazard)
        return Tails(self.atom - (1 - self.atom) * jnp.expm1(-hazard), sf, sf * life)

    def _logpdf(self, t: Array) -> Array:
        rate, hazard, _ = self._decay().at(t)
        return jnp.log1p(-self.atom) + safe_log(rate) - hazard

    def _support(self) -> tuple[Numeric, Numeric]:
        decay = self._decay()
        return jnp.where(self.atom > 0, 0, decay.starts[jnp.argmax(decay.rates > 0)]), jnp.inf

    def _atoms(self) -> tuple[Array, Array]:
        return jnp.zeros(1, self.atom.dtype), self.atom[None]


class Riccati(_Piecewise):
    """The cdf G with this mean that solves G' = -λG² + (λ - β)G + β, for λ = `arrival_rate`.

    `beta` is one number, or one for each piece between `knots`. With one number, the M/G/∞ busy
    period at that arrival rate is exponential but for an atom at 0.

    Source: Ferreira, "Laplace transform effectiveness in the M|G|∞ queue busy period probabilistic
    study".

    Args:
        knots: the rising times at which β changes.
        arrival_rate: λ.
        mean: the mean time, above 0.
        beta: β. A constant one lies in (-λ, λ/(exp(λ·mean) - 1)].

    Examples:
        >>> time = jq.Riccati(arrival_rate=1.0, mean=1.0, beta=0.0)
        >>> print(f"{time.sf(1.0):.4f}")
        0.3873
    """

    arrival_rate: Numeric = parameter()
    mean: Numeric = parameter()
    beta: Numeric = parameter(ranges.FINITE)

    def _declaration(self, name: str) -> Leaf:
        piecewise = name == "beta" and self.knots is not None
        return Leaf(ndim=1) if piecewise else super()._declaration(name)

    def _betas(self) -> Array:
        return self.beta[..., None] if self.knots is None else self.beta

    def _complete(self) -> None:
        self._require_pieces("beta", self._betas())

    def _decay(self) -> _Decay:
        return _Decay.of(self.arrival_rate[..., None] + self._betas(), self.knots)

    def _requirements(self) -> list[Requirement]:
        # G' has the sign of β + λG, so it is enough to look at the start of each piece.
        decay = self._decay()
        rate = self.arrival_rate[..., None]
        load = self._load()[..., None]
        odds = self._log_odds(decay.hazards, decay.lives, decay.lives[..., :1], load)
        sf = jax.nn.sigmoid(odds) / (rate * decay.lives)
        rounding = ranges.rounding(self._betas()).min(-1, keepdims=True)
        slack = 1 + 4096 * jnp.maximum(jnp.finfo(sf.dtype).eps, rounding)
        return [
            *super()._requirements(),
            Requirement((decay.rates > 0).all(-1), "beta must be greater than -arrival_rate"),
            Requirement(
                (sf <= slack)[..., 0],
                "beta is too large, and puts a negative mass at 0 "
                "(a constant beta may be at most arrival_rate/(exp(load) - 1))",
            ),
            Requirement(
                rate * sf <= decay.rates * slack,
                "beta + arrival_rate·cdf must be at least 0, or the cdf falls",
                "piece",
            ),
        ]

    def _load(self) -> Array:
        return self.arrival_rate * self.mean

    @staticmethod
    def _log_odds(hazard: Array, life: Array, whole_life: Array, load: Array) -> Array:
        """log(p(t)·exp(load) - 1), for p the probability that the queue is empty."""
        return log_expm1(load) - hazard + jnp.log(life / whole_life)

    def _log_tail(self, t: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        decay = self._decay()
        rate, hazard, life = decay.at(t)
        odds = self._log_odds(hazard, life, decay.lives[0], self._load())
        return jax.nn.log_sigmoid(odds) - jnp.log(self.arrival_rate * life), odds, (rate, life)

    def _tails(self, t: Array) -> Tails:
        log_sf, odds, _ = self._log_tail(t)
        stop_loss = jax.nn.softplus(odds) / self.arrival_rate
        return Tails(at_least_zero(-jnp.expm1(log_sf)), jnp.exp(log_sf), stop_loss)

    def _logpdf(self, t: Array) -> Array:
        log_sf, odds, (rate, life) = self._log_tail(t)
        # The hazard rate - λ·sf, written so that it does not cancel in the last piece.
        last = t >= self._decay().starts[-1]
        earlier = safe_log(rate - 1 / life + jax.nn.sigmoid(-odds) / life)
        return log_sf + jnp.where(last, jax.nn.log_sigmoid(-odds) - jnp.log(life), earlier)

    def _atoms(self) -> tuple[Array, Array]:
        zero = jnp.zeros(1, self.mean.dtype)
        return zero, self._tails(zero).cdf


@log_values.register
def _(dist: PiecewiseHazard, t: Array) -> Logs:
    rate, hazard, _ = dist._decay().at(t)
    return Logs(direct(dist, t)[0].logcdf, jnp.log1p(-dist.atom) - hazard, rate)


@log_values.register
def _(dist: Riccati, t: Array) -> Logs:
    logs = direct(dist, t)[0]
    logsf = dist._log_tail(t)[0]
    return Logs(logs.logcdf, logsf, jnp.exp(dist._logpdf(t) - logsf))
