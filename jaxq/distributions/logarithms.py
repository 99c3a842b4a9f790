"""The logarithms of the cdf and of the tail, and the hazard, also where the tails underflow."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions.abstract import AbstractDistribution, Values, evaluate
from jaxq.distributions.line import on_whole_line
from jaxq.engine import Checked
from jaxq.numerics.special import log_sum_exp, safe_log

_NODES, _WEIGHTS = np.polynomial.laguerre.laggauss(10)
"""The Gauss-Laguerre rule of `_from_density`. Its integrand is nearly exp(-u), so few nodes do."""


class Logs(NamedTuple):
    """log P(X <= t), log P(X > t), and the hazard pdf/sf, which is not a logarithm."""

    logcdf: Array
    logsf: Array
    hazard: Array


def _is_clear_of_underflow(x: Array) -> Array:
    """Whether x is far enough above underflow to have all its digits."""
    return x > jnp.finfo(x.dtype).tiny / jnp.finfo(x.dtype).eps


def of_values(at: Values) -> Logs:
    """The `Logs` from plain values. A tail near 1 takes its logarithm from the other tail."""

    def log(tail: Array, other: Array) -> Array:
        return jnp.where(other < 0.5, jnp.log1p(-jnp.minimum(other, 0.5)), safe_log(tail))

    return Logs(log(at.cdf, at.sf), log(at.sf, at.cdf), at.pdf / at.sf)


def direct(dist: AbstractDistribution, t: Array) -> tuple[Logs, Logs]:
    """The `Logs` from the plain values at t, and a mask for each of where it can be trusted."""
    at = evaluate(dist, t)
    low, high = dist._support()
    sf = at.sf
    logs = of_values(at)
    upper = _is_clear_of_underflow(sf) | jnp.isnan(sf) | (t >= high)
    hazard = jnp.exp(at.logpdf - logs.logsf)
    return logs._replace(hazard=hazard), Logs(
        _is_clear_of_underflow(at.cdf) | (t <= low), upper, upper
    )


def _from_density(dist: AbstractDistribution, t: Array, side: int) -> tuple[Array, Array]:
    """The log of the mass after t (side 1) or before t (side -1), and the density over that mass.

    It integrates over u = side·log((x - low)/(t - low)), where `low` is the start of the support.
    Far out in a tail, the log of the integrand is nearly a straight line in u, which suits
    Gauss-Laguerre.
    """
    low = dist._support()[0]
    eps = float(jnp.finfo(t.dtype).eps)

    def log_height(u: Array) -> Array:
        since = (t - low)[:, None] * jnp.exp(side * u)
        return dist._logpdf((low + since).ravel()).reshape(since.shape) + jnp.log(since)

    # A central difference gives the slope of that line, which sets the scale of the nodes.
    step = eps ** (1 / 3)
    before, here, after = log_height(jnp.asarray([-step, 0, step], t.dtype)).T
    fall = (before - after) / (2 * step)
    scale = lax.stop_gradient(jnp.where(fall > 0, fall, 1))[:, None]
    nodes, weights = (jnp.asarray(x, t.dtype) for x in (_NODES, _WEIGHTS))
    ratios = log_height(nodes / scale) - here[:, None] + nodes
    summed = log_sum_exp(ratios, weights=weights / scale)
    # Where the log-density is huge, `ratios` is lost in rounding. The integral of the straight line
    # alone, 1/fall, is then as accurate.
    log_width = jnp.where(jnp.abs(here) > eps**-0.5, -jnp.log(fall), summed)
    return jnp.where(here == -jnp.inf, here, here + log_width), jnp.exp(-log_width) / (t - low)


@functools.singledispatch
def log_values(dist: AbstractDistribution, t: Array) -> Logs:
    """The `Logs` at finite t > 0: by `direct`, or from the density where a tail underflows."""
    near, trusted = direct(dist, t)
    low = dist._support()[0]
    inside = jnp.where(t > low, t, low + dist._mean())
    logcdf, _ = _from_density(dist, inside, -1)
    far = Logs(logcdf, *_from_density(dist, inside, 1))
    # A solver's log-density is -inf where it is too small to compute, so the result is unknown.
    if dist._is_computed:
        far = Logs(*(jnp.where(x == -jnp.inf, jnp.nan, x) for x in far))
    return Logs(*(jnp.where(*row) for row in zip(trusted, near, far)))


def _on_whole_line(dist: AbstractDistribution, t: Array, name: str, inside: Array) -> Array:
    """`inside` at finite t > 0. Elsewhere the plain values give the limits and the derivatives."""
    at = on_whole_line(dist, t)
    return jnp.where((t > 0) & (t < jnp.inf), inside, getattr(of_values(at), name))


def _positive(t: Array) -> Array:
    """t, with 1 in place of each time that is not finite and positive."""
    return jnp.where((t > 0) & (t < jnp.inf), t, 1)


def if_no_underflow(dist: AbstractDistribution, t: Array, name: str) -> Checked:
    """The cheap kernel of the field of `Logs` called `name`, and where its result is accurate."""
    logs, trusted = direct(dist, _positive(t))
    return Checked(_on_whole_line(dist, t, name, getattr(logs, name)), getattr(trusted, name))


def anywhere(dist: AbstractDistribution, t: Array, name: str) -> Array:
    """The kernel of the field of `Logs` called `name`, which also works where a tail underflows."""
    return _on_whole_line(dist, t, name, getattr(log_values(dist, _positive(t)), name))
