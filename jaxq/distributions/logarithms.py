"""The logarithms of both tails, and the hazard, which outlast the tails' own underflow."""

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


class Logs(NamedTuple):
    logcdf: Array
    logsf: Array
    hazard: Array


def _is_normal(x: Array) -> Array:
    return x > jnp.finfo(x.dtype).tiny / jnp.finfo(x.dtype).eps


def of_values(at: Values) -> Logs:
    def log(tail: Array, other: Array) -> Array:
        return jnp.where(other < 0.5, jnp.log1p(-jnp.minimum(other, 0.5)), safe_log(tail))

    return Logs(log(at.cdf, at.sf), log(at.sf, at.cdf), at.pdf / at.sf)


def direct(dist: AbstractDistribution, t: Array) -> tuple[Logs, Logs]:
    """From the distribution's values, and where each of the three can be trusted."""
    at = evaluate(dist, t)
    low, high = dist._support()
    sf = at.sf
    logs = of_values(at)
    upper = _is_normal(sf) | jnp.isnan(sf) | (t >= high)
    hazard = jnp.exp(at.logpdf - logs.logsf)
    return logs._replace(hazard=hazard), Logs(_is_normal(at.cdf) | (t <= low), upper, upper)


def _from_density(dist: AbstractDistribution, t: Array, side: int) -> tuple[Array, Array]:
    """The log of the mass after t (side 1) or before it (-1), and the density over that mass.

    So far out, the log-density is nearly straight in log t, which suits Gauss-Laguerre.
    """
    low = dist._support()[0]
    eps = float(jnp.finfo(t.dtype).eps)

    def log_height(u: Array) -> Array:
        since = (t - low)[:, None] * jnp.exp(side * u)
        return dist._logpdf((low + since).ravel()).reshape(since.shape) + jnp.log(since)

    step = eps ** (1 / 3)
    before, here, after = log_height(jnp.asarray([-step, 0, step], t.dtype)).T
    fall = (before - after) / (2 * step)
    scale = lax.stop_gradient(jnp.where(fall > 0, fall, 1))[:, None]
    nodes, weights = (jnp.asarray(x, t.dtype) for x in (_NODES, _WEIGHTS))
    ratios = log_height(nodes / scale) - here[:, None] + nodes
    summed = log_sum_exp(ratios, weights=weights / scale)
    # Farther still, the differences drown in rounding, and the derivative alone is as good.
    log_width = jnp.where(jnp.abs(here) > eps**-0.5, -jnp.log(fall), summed)
    return jnp.where(here == -jnp.inf, here, here + log_width), jnp.exp(-log_width) / (t - low)


@functools.singledispatch
def log_values(dist: AbstractDistribution, t: Array) -> Logs:
    """`direct`, and an integral of the density where a tail underflows."""
    near, trusted = direct(dist, t)
    low = dist._support()[0]
    inside = jnp.where(t > low, t, low + dist._mean())
    logcdf, _ = _from_density(dist, inside, -1)
    far = Logs(logcdf, *_from_density(dist, inside, 1))
    if dist._is_computed:  # a computed distribution gives -inf where it cannot tell
        far = Logs(*(jnp.where(x == -jnp.inf, jnp.nan, x) for x in far))
    return Logs(*(jnp.where(*row) for row in zip(trusted, near, far)))


def _on_whole_line(dist: AbstractDistribution, t: Array, name: str, inside: Array) -> Array:
    """At t <= 0 and at infinity, the plain values have the limits and the derivatives."""
    at = on_whole_line(dist, t)
    return jnp.where((t > 0) & (t < jnp.inf), inside, getattr(of_values(at), name))


def _positive(t: Array) -> Array:
    return jnp.where((t > 0) & (t < jnp.inf), t, 1)


def if_no_underflow(dist: AbstractDistribution, t: Array, name: str) -> Checked:
    logs, trusted = direct(dist, _positive(t))
    return Checked(_on_whole_line(dist, t, name, getattr(logs, name)), getattr(trusted, name))


def anywhere(dist: AbstractDistribution, t: Array, name: str) -> Array:
    return _on_whole_line(dist, t, name, getattr(log_values(dist, _positive(t)), name))
