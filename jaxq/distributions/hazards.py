"""`PiecewiseHazard` and `Riccati`, two families of M. A. M. Ferreira.

Both are built on a rate that is constant between knots, and on the decay exp(-∫ rate) it causes.
"""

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
    """The function φ(t) = exp(-∫₀ᵗ rate), for a rate that is constant between knots.

    Each field has the pieces on its last axis. Batch axes may come before it, except in `at`.
    """

    rates: Array
    starts: Array
    hazards: Array
    """∫ rate up to the start of each piece."""
    lives: Array
    """The mean remaining life at the start of each piece: ∫ φ from there on, divided by φ there."""

    @staticmethod
    def of(rates: Array, knots: Array | None) -> "_Decay":
        knots = rates[..., :0] if knots is None else knots
        rates, starts = jnp.broadcast_arrays(rates, jnp.insert(knots, 0, 0, -1))
        widths = jnp.diff(starts)
        falls = rates[..., :-1] * widths
        areas = widths * exp_remainder(-falls, 1)

        # From the last piece backwards: life = the piece's own area + exp(-fall)·the next life.
        def back(life: Array, piece: tuple[Array, Array]) -> tuple[Array, Array]:
            return (piece[0] + jnp.exp(-piece[1]) * life,) * 2

        last = 1 / rates[..., -1]
        pieces = jnp.moveaxis(areas, -1, 0), jnp.moveaxis(falls, -1, 0)
        lives = jnp.moveaxis(jax.lax.scan(back, last, pieces, reverse=True)[1], 0, -1)
        hazards = jnp.insert(jnp.cumsum(falls, -1), 0, 0, -1)
        return _Decay(rates, starts, hazards, jnp.concatenate([lives, last[..., None]], -1))

    def at(self, t: Array) -> tuple[Array, Array, Array]:
        """The rate, its integral from 0, and the mean remaining life, at each t."""
        piece = jnp.searchsorted(self.starts, t, side="right") - 1
        following = jnp.minimum(piece + 1, len(self.starts) - 1)
        rate = self.rates[piece]
        left = jnp.where(following > piece, self.starts[following] - t, 0)
        life = left * exp_remainder(-rate * left, 1) + jnp.exp(-rate * left) * self.lives[following]
        return rate, self.hazards[piece] + rate * (t - self.starts[piece]), life


class _Piecewise(FromTails):
    """The base of the distributions that are built on a `_Decay` with these `knots`."""

    knots: Numeric = parameter(ndim=1, default=None)

    def _require_pieces(self, name: str, values: Array) -> None:
        """Raise an error unless the parameter called `name` has one value for each piece."""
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
        # Skip the version of `FromTails`, which would lose digits if the distribution is narrow.
        return Distribution._central_moments(self, order)

    def _breakpoints(self) -> Array:
        return self._decay().starts[1:]

    def _landmarks(self) -> Array:
        decay = self._decay()
        # Each piece decays on its own scale, 1/rate, so it gets a few landmarks on that scale.
        spans = jnp.asarray([1.1, 6, 25], decay.rates.dtype) / decay.rates[:, None]
        return jnp.concatenate([super()._landmarks(), (decay.starts[:, None] + spans).ravel()])


class PiecewiseHazard(_Piecewise):
    """A time that is 0 with probability `atom`, or else has hazard `rates` between `knots`.

    P(X > t) = (1 - atom)·exp(-∫₀ᵗ hazard).

    Args:
        knots: the rising times at which the hazard changes.
        rates: the hazard before, between and after the knots, so one more than there are knots.
        atom: P(X = 0).

    Examples:
        >>> time = jq.PiecewiseHazard(rates=[1.0, 2.0], knots=[0.5])
        >>> print(f"{time.sf(1.0):.4f}")
        0.2231
    """

    rates: Numeric = parameter(ranges.NONNEGATIVE, ndim=1)
    atom: Numeric = parameter(ranges.BELOW_ONE, default=0.0)

    def __post_init__(self) -> None:
        # A single number is taken as a list of one rate.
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
    """The distribution whose cdf G solves G' = -λG² + (λ - β)G + β, and has this mean.

    `beta` is one number, or one for each piece between `knots`. With one number, the M/G/∞ busy
    period at that arrival rate is exponential but for an atom at 0.

    Source: Ferreira, "Laplace transform effectiveness in the M|G|∞ queue busy period probabilistic
    study".

    Args:
        knots: the rising times at which β changes.
        arrival_rate: λ, above 0.
        mean: the mean time, above 0.
        beta: β. If it is constant, it must lie in (-λ, λ/(exp(λ·mean) - 1)].

    Examples:
        >>> time = jq.Riccati(arrival_rate=1.0, mean=1.0, beta=0.0)
        >>> print(f"{time.sf(1.0):.4f}")
        0.3873
    """

    arrival_rate: Numeric = parameter()
    mean: Numeric = parameter()
    beta: Numeric = parameter(ranges.FINITE)

    def _declaration(self, name: str) -> Leaf:
        # With knots, `beta` is a vector of pieces. Without them, it is one number for each model.
        piecewise = name == "beta" and self.knots is not None
        return Leaf(ndim=1) if piecewise else super()._declaration(name)

    def _betas(self) -> Array:
        return self.beta[..., None] if self.knots is None else self.beta

    def _complete(self) -> None:
        self._require_pieces("beta", self._betas())

    def _decay(self) -> _Decay:
        return _Decay.of(self.arrival_rate[..., None] + self._betas(), self.knots)

    def _requirements(self) -> list[Requirement]:
        # The cdf must not fall. G' has the sign of β + λG, which can only grow within a piece once
        # it is at least 0, so it is enough to check the start of each piece.
        decay = self._decay()
        rate = self.arrival_rate[..., None]
        load = self._load()[..., None]
        odds = self._log_odds(decay.hazards, decay.lives, decay.lives[..., :1], load)
        sf = jax.nn.sigmoid(odds) / (rate * decay.lives)
        rounding = ranges.rounding(self._betas()).min(-1, keepdims=True)
        # A beta at its very limit must pass, although it and `sf` have both been rounded.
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
        """log(exp(λ·E(X - t)⁺) - 1), from which the other functions of t follow.

        The equation's solution is exp(λ·E(X - t)⁺) - 1 = (exp(load) - 1)·∫ₜ^∞ φ/∫₀^∞ φ, where φ
        decays at the rate λ + β. `hazard` and `life` are those of φ at t, and `whole_life` is its
        life at 0.
        """
        return log_expm1(load) - hazard + jnp.log(life / whole_life)

    def _log_tail(self, t: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        """log sf(t), the `_log_odds` at t, and the rate and the remaining life of the decay at t.

        Differentiating the stop-loss function gives sf = sigmoid(odds)/(λ·life).
        """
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
        # The hazard is rate - λ·sf. In the last piece rate = 1/life, and those two terms are
        # cancelled by hand, so the hazard keeps its digits where it is small.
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
