"""Arrival rates that repeat with a period."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Model, Numeric, Requirement, parameter, part, ranges
from jaxq.distributions.base import Derived
from jaxq.engine import over_batch
from jaxq.numerics import quadrature
from jaxq.numerics.derivatives import within_period
from jaxq.numerics.roots import rank
from jaxq.numerics.special import orders
from jaxq.numerics.vectorised import cos_and_sin, remainder

_PANELS = 32
"""The default number of quadrature panels in a period. More would cost more, and resolve a rate
that changes faster."""


class Rate(Model):
    """A batch of periodic arrival rates.

    A new rate declares its parameters, `period` among them, and defines `_rate`; if it has jumps or
    kinks, also `_breakpoints`. A hook sees one rate, with no batch axes.

    Examples:
        >>> class Wave(jq.Rate):
        ...     period: float = jq.parameter()
        ...
        ...     def _rate(self, t):
        ...         return 2 + jax.numpy.sin(2 * np.pi * t / self.period)
        >>> print(f"{Wave(period=24.0).rate(6.0):.4f}")
        3.0000
    """

    if TYPE_CHECKING:  # every subclass has `period`, as a parameter or as a property

        @property
        def period(self) -> Array: ...

    @Derived
    def mean(self) -> Array:
        """The rate averaged over a period."""
        return over_batch(type(self)._mean, self)

    def rate(self, t: Numeric) -> Array:
        """The rate at any time t."""
        return over_batch(_rate_anywhere, self, t=t)

    def arrivals(self, t: Numeric) -> Array:
        """The mean number of arrivals in [0, t]."""
        return over_batch(_arrivals_anywhere, self, t=t)

    def _rate(self, t: Array) -> Array:
        """The rate at an array of times in [0, period)."""
        raise NotImplementedError(f"{type(self).__name__} needs `_rate`")

    def _breakpoints(self) -> Array:
        """The times in [0, period) at which the rate, or its derivative, jumps."""
        return jnp.zeros(0, self.period.dtype)

    def _edges(self) -> Array:
        """Edges of panels on [0, period], in each of which the rate is smooth and varies little."""
        # The offset of 0.37 keeps these edges off round times, where breakpoints tend to lie.
        even = np.append((np.arange(_PANELS) + 0.37) / _PANELS, [0, 1]).astype(self.period.dtype)
        return jnp.sort(jnp.append(self.period * even, self._breakpoints()))

    def _mean(self) -> Array:
        """The rate averaged over a period."""
        nodes, weights = quadrature.gauss(self._edges())
        return (weights * rate_at(self, nodes)).sum() / self.period


def rate_at(rate: Rate, t: Array) -> Array:
    """The value of one rate at times t, or NaN where it is negative.

    The times should be within some thousands of periods of 0, as `remainder` loses digits beyond.
    """
    value = rate._rate(remainder(t, rate.period))
    return jnp.where(value >= 0, value, jnp.nan)


def peak_rate(rate: Rate) -> Array:
    """About the highest value of one rate: the greatest at two nodes in each panel."""
    return rate_at(rate, quadrature.gauss(rate._edges(), 2).nodes).max()


def mean_arrivals(rate: Rate, t: Array) -> Array:
    """The integral of one rate from 0 to t."""
    edges = rate._edges()
    within = within_period(t, rate.period)
    whole = lax.stop_gradient(t // rate.period)
    nodes, weights = quadrature.gauss(edges)
    before = jnp.append(0, jnp.cumsum((weights * rate_at(rate, nodes)).sum(-1)))
    panel = rank(edges[1:-1], within)
    nodes, weights = quadrature.between(edges[panel], within)
    in_panel = (weights * rate_at(rate, nodes)).sum(-1)
    return whole * before[-1] + before[panel] + in_panel


def _rate_anywhere(rate: Rate, t: Array) -> Array:
    """The kernel of `Rate.rate`.

    A time that falls short of a breakpoint only by rounding takes the step that begins there.
    """
    past = 4 * jnp.finfo(t.dtype).eps * (jnp.abs(t) + rate.period) * bool(rate._breakpoints().size)
    within = within_period(t + lax.stop_gradient(past), rate.period)
    return jnp.where(jnp.isfinite(t), rate_at(rate, within), jnp.nan)


def _arrivals_anywhere(rate: Rate, t: Array) -> Array:
    """The kernel of `Rate.arrivals`."""
    return jnp.where(jnp.isfinite(t), mean_arrivals(rate, t), t)


class StepRate(Rate):
    """A rate that takes the values `rates` in equal steps of each `period`. A rate may be 0.

    Args:
        rates: arrivals per unit of time in each step, on the last axis.
        period: the time after which the rate repeats.

    Examples:
        >>> print(f"{jq.StepRate(rates=[0, 4.0], period=24.0).rate(12.0):g}")
        4
    """

    rates: Numeric = parameter(ranges.NONNEGATIVE, ndim=1)
    period: Numeric = parameter()

    def _requirements(self) -> list[Requirement]:
        return [Requirement(self.rates.sum(-1) > 0, "rates must not all be 0")]

    def _rate(self, t: Array) -> Array:
        # Find the nearest edge and compare t with it. Taking the floor of t/width instead could, by
        # rounding, put a time on the wrong side of a breakpoint.
        count = len(self.rates)
        edge = jnp.round(t * (count / self.period)).astype(np.int32).clip(0, count - 1)
        return self.rates[edge - (t < self._breakpoints()[edge])]

    def _breakpoints(self) -> Array:
        return self.period * (orders(len(self.rates), self.period) - 1) / len(self.rates)

    def _edges(self) -> Array:
        # Split the steps evenly, so that there are at least 16 panels.
        count = len(self.rates) * -(-16 // len(self.rates))
        return self.period * jnp.append(0, orders(count, self.period)) / count


class HarmonicRate(Rate):
    """A smooth rate whose logarithm is a Fourier sum.

    It is level·exp(Σ cosines[k - 1]·cos(2πkt/period) + sines[k - 1]·sin(2πkt/period)).

    Args:
        level: the geometric mean of the rate.
        cosines: the coefficient of the cosine of each harmonic, on the last axis.
        sines: the coefficient of the sine of each harmonic, on the last axis.
        period: the time after which the rate repeats.

    Examples:
        >>> rate = jq.HarmonicRate(level=2.0, cosines=[-1.0], sines=[0.0], period=24.0)
        >>> print(f"{rate.rate(12.0):.4f}")
        5.4366
    """

    level: Numeric = parameter()
    cosines: Numeric = parameter(ranges.FINITE, ndim=1)
    sines: Numeric = parameter(ranges.FINITE, ndim=1)
    period: Numeric = parameter()

    def _complete(self) -> None:
        self._require_lengths(cosines=self.cosines.shape[-1], sines=self.sines.shape[-1])

    def _rate(self, t: Array) -> Array:
        # Each harmonic comes from the one before by the formulas for the sum of two angles.
        first = cosine, sine = cos_and_sin(t * (1 / self.period))
        total = jnp.zeros_like(t)
        for a, b in zip(self.cosines, self.sines):
            total += a * cosine + b * sine
            cosine, sine = cosine * first[0] - sine * first[1], sine * first[0] + cosine * first[1]
        return self.level * jnp.exp(total)


class WeeklyRate(Rate):
    """The rate `daily`, multiplied on each day by that day's entry of `factors`, from day 0.

    Args:
        daily: a rate whose period is a day.
        factors: one for each day, on the last axis.

    Examples:
        >>> day = jq.StepRate(rates=[0, 4.0], period=24.0)
        >>> print(f"{jq.WeeklyRate(daily=day, factors=[1] * 5 + [0.5] * 2).rate(140.0):g}")
        2
    """

    daily: Rate = part(Rate)
    factors: Numeric = parameter(ranges.NONNEGATIVE, ndim=1)

    @property
    def period(self) -> Array:
        """The day's period times the number of factors."""
        return self.factors.shape[-1] * self.daily.period

    def _requirements(self) -> list[Requirement]:
        return [Requirement(self.factors.sum(-1) > 0, "factors must not all be 0")]

    def _rate(self, t: Array) -> Array:
        day = jnp.round((t - remainder(t, self.daily.period)) / self.daily.period).astype(int)
        return rate_at(self.daily, t) * self.factors[day.clip(0, len(self.factors) - 1)]

    def _each_day(self, times: Array) -> Array:
        """These times of day on every day of the period, as one vector."""
        midnights = self.daily.period * (orders(len(self.factors), times) - 1)
        return (midnights[:, None] + times).ravel()

    def _breakpoints(self) -> Array:
        return self._each_day(jnp.append(0, self.daily._breakpoints()))

    def _edges(self) -> Array:
        return jnp.append(self._each_day(self.daily._edges()[:-1]), self.period)
