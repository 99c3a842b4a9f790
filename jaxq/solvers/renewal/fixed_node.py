"""The M/G/∞ busy period and busy cycle, by Euler inversion on fixed nodes.

The tail is (c + c*c + ...)/λ. The first term is taken at t itself, and the rest is inverted after
an exponential tilt that makes it level, so a tiny tail keeps its digits. There is no loop.

Cost: for each time, the service's tail at 304 nodes, and a product with a constant matrix for 40
terms. With kinks, 528 nodes and 16 more for each kink, and 128 terms. Times share nothing.

Where it fails: a service that is narrow beside t, or shorter than 1e-9·t; a kink of the tail near
t, which lies at a sum of a few of the service's; the ripples of a nearly constant service at low
load.

The error estimate is the sum of:

- truncation: the size of the series at its cut-off;
- rounding: 4e-16 of each part of 1 - ĉ, through the quotient and the weights of the sum;
- aliasing: exp(-23) of the tilted function at 3t;
- resolution: the last Legendre coefficients of each panel, and how far the nodes are from two exact
  integrals, those of 1 - G and of c, which show a step that lies between them;
- ripple: waves from regular renewals that are too short for the series to show.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric
from jaxq.distributions import Distribution
from jaxq.distributions.abstract import prepared
from jaxq.distributions.families import if_wide
from jaxq.numerics import euler, fixed_nodes
from jaxq.numerics.derivatives import clip_value
from jaxq.numerics.euler import Sum
from jaxq.numerics.fixed_nodes import by_panel
from jaxq.solvers import newton_quantile
from jaxq.solvers.inversion.each_time import Sums, at_each_time, better, with_zero
from jaxq.solvers.renewal.problem import Cycle, Renewal
from jaxq.solvers.solver import Answer, Method, Request, Solver

_ROUNDING = 4e-16


def _tilt(nodes: Any, masses: Array, limit: Array) -> Array:
    """About the θ with Σ masses·exp(θu) = 1, which makes the tail level, if c falls that fast."""
    # Each four nodes count as one.
    lumps, moments = (by_panel(x) @ np.eye(4).repeat(4, 0) for x in (masses, masses * nodes))
    each = lumps.sum(-1)
    moment = moments.sum(-1)
    each = jnp.append(each, each.sum())
    moment = jnp.append(moment, moment.sum())
    # By Jensen's inequality none of these is too small, so Newton's steps come from above.
    bounds = jnp.where(each > 1e-290, -jnp.log(each) * each / moment, jnp.inf)
    theta = bounds.min().clip(0, limit)
    places = jnp.where(lumps > 1e-290, moments / lumps, 0).ravel()
    for _ in range(3):
        tilted = lumps.ravel() * jnp.exp(jnp.minimum(theta * places, 700))
        total = tilted.sum()
        theta = jnp.clip(theta - jnp.log(total) * total / (tilted * places).sum(), 0, limit)
    return theta


class _Series(NamedTuple):
    """A transform at the tilted arguments, its rounding, and the error that it cannot show."""

    terms: Array
    noise: Array
    unseen: Array


class _Expansion:
    """The renewal equation at one time t, which is its unit. Tails are times λt, and tilted."""

    def __init__(self, rate: Array, dist: Distribution, t: Array, cycle: bool) -> None:
        grid = self.grid = fixed_nodes.panels(dist._breakpoints() / t)
        nodes = grid.nodes
        self.arrivals = rate * t
        xp = nodes.__array_namespace__()  # fixed nodes stay one constant
        cdf, sf, _ = dist._tails(t * xp.append(nodes, 1))
        cdf, self.cdf_now = cdf[:-1], cdf[-1]
        sf, self.sf_now = sf[:-1], sf[-1]
        staying = self.arrivals * grid.weights * sf
        present, present_now, self.cut_load = grid.integrals(staying)
        empty, self.empty_now, last = (jnp.exp(-x) for x in (present, present_now, self.cut_load))
        masses = staying * empty
        limit = jnp.minimum(-jnp.log(sf[-1] * empty[-1]) / euler.REACH, 690)
        limit = jnp.minimum(limit, self.arrivals) if cycle else limit
        theta = self.theta = _tilt(*lax.stop_gradient((nodes, masses, limit)))
        growth = jnp.expm1(jnp.minimum(theta * nodes, 700))
        self.s = grid.arguments - theta
        tilted = masses * (1 + growth)
        self.done = grid.weights * cdf * empty * (1 + growth)

        # 1 - ĉ comes from complements and the exact mass of c, so it keeps its digits at high load.
        moved = (masses * growth).sum()
        complement = grid.transform(tilted, complement=True)
        total = tilted.sum()
        self.first = total - complement
        self.renewals = self.first / (last - moved + complement)
        size = jnp.abs(self.renewals)
        self.noise = _ROUNDING * size * (total + (size + 1) * (last + moved + jnp.abs(complement)))
        self.renewal_noise = self.noise / jnp.abs(self.first)

        spacing = (tilted * nodes).sum() / total
        spread = (tilted * nodes**2).sum() / total / spacing**2 - 1
        middles = by_panel(nodes).mean(-1)
        # What lies past t reaches the result only through the series, which damps it.
        self.damping = jnp.exp(-euler.DAMPING * (middles - 1).clip(0))
        missed = grid.unresolved(tilted) @ (self.damping * jnp.minimum((1 + theta) * middles, 1))
        load = rate * dist._mean()
        self.load_beyond = rate * dist._tails(euler.REACH * t[None]).stop_loss[0]
        off = jnp.abs(load - self.load_beyond - self.cut_load) - 32 * _ROUNDING * load
        self.relative_error = lax.stop_gradient(
            missed / total * (2 + total / spacing)
            + (1 + theta) * (grid.unresolved(staying).sum() + jnp.maximum(off, 0))
            + jnp.abs(masses.sum() + jnp.expm1(-self.cut_load))
            + euler.hidden_ripple(spacing, spread)
        )
        self.aliasing = euler.ALIASING * jnp.exp(3 * jnp.maximum(moved - last, 0) / spacing)
        self.renewal_rate = total / spacing
        self.settled = total * self.renewal_rate * jnp.minimum(self.renewal_rate, 1)

    def series(self, terms: Array, noise: Array, settled: Numeric) -> _Series:
        """For a tail, which tends to `settled`."""
        level = jnp.maximum(euler.DAMPING * jnp.abs(terms[0]), settled)
        return _Series(terms, noise, level * (self.aliasing + self.relative_error))

    def head(self, whole: bool) -> _Series:
        """Of the cdf Gp + Gp * c + ..., with its first term or without."""
        ended = self.grid.transform(self.done)
        factor = self.renewals + whole
        noise = _ROUNDING * ended[0].real * jnp.abs(factor) + jnp.abs(ended) * self.renewal_noise
        missed = self.grid.unresolved(self.done) @ self.damping
        density = self.renewal_rate + whole * self.arrivals
        unseen = (self.aliasing * self.done.sum() + missed) * density
        terms = ended * factor * (self.idle() if whole else 1)
        noise *= jnp.abs(self.idle()) if whole else 1
        return _Series(terms, noise, unseen + euler.DAMPING * terms[0].real * self.relative_error)

    def idle(self) -> Array:
        return self.arrivals / (self.s + self.arrivals)

    def derivative(self, series: _Series, growth: Numeric) -> _Series:
        terms, noise, unseen = series
        return _Series(self.s * terms, jnp.abs(self.s) * noise, unseen * growth)

    def invert(self, direct: Numeric, series: _Series, unit: Numeric) -> Sum:
        """`direct`, plus the function of the series over `unit`."""
        value, error = euler.invert(*series[:2], kinked=self.grid.projection is not None)
        scale = jnp.exp(-self.theta) / unit
        error += series.unseen
        # An error of 0 would claim that a value which has underflowed is exact.
        error = error * scale + 1e-300 * (error > 0) + self.relative_error * jnp.abs(direct)
        return Sum(direct + value * scale, error)

    def stop_loss(self, rate: Array) -> Sum:
        """That of the queue whose services are cut at 2t, and the exact mean that this loses."""
        whole = jnp.expm1(self.cut_load)
        size = jnp.abs(self.s)
        noise = (self.renewal_noise + _ROUNDING * (1 + self.cut_load) * whole) / size
        settled = jnp.minimum(self.settled / self.theta, whole)
        series = self.series((whole - self.renewals) / self.s, noise, settled)
        return self.invert(jnp.expm1(self.load_beyond) * (1 + whole) / rate, series, rate)


def _busy_period(rate: Array, dist: Distribution, with_cdf: bool, t: Array) -> Sums:
    at = _Expansion(rate, dist, t, cycle=False)
    alone = at.sf_now * at.empty_now
    done = at.cdf_now * at.empty_now
    density = jnp.exp(dist._logpdf(t[None])[0]) * at.empty_now
    later = at.series(at.first * at.renewals, at.noise, at.settled)
    ended = at.head(whole=False)
    tail = at.invert(alone, later, at.arrivals)
    head = at.invert(done, ended, 1.0)
    falls = at.derivative(later._replace(terms=-later.terms), 1 + at.theta)
    falling = at.invert(density + rate * alone * at.sf_now, falls, at.arrivals * t)
    rising = at.invert(density - rate * alone * at.cdf_now, at.derivative(ended, euler.DAMPING), t)
    # Exact bounds, which rounding must not cross: Gp <= cdf <= G.
    tail = tail._replace(value=clip_value(tail.value, at.sf_now, 1 - done))
    return _best(head, tail, at.stop_loss(rate), better(rising, falling), with_cdf)


def _cycle(rate: Array, dist: Distribution, with_cdf: bool, t: Array) -> Sums:
    at = _Expansion(rate, dist, t, cycle=True)
    idle = at.idle()
    ended = at.head(whole=True)
    # The tilted tail grows at most in step with time, so by 3t threefold.
    later = at.series(at.renewals * idle, at.renewal_noise * jnp.abs(idle), 0.0)
    value = jnp.abs(euler.invert(later.terms, later.noise).value)
    later = at.series(later.terms, later.noise, 3 * value)
    waiting = jnp.exp(-at.arrivals)
    tail = at.invert(waiting, later, at.arrivals)
    head = at.invert(0.0, ended, 1.0)
    falls = at.derivative(later._replace(terms=-later.terms), 1 + at.theta)
    falling = at.invert(rate * waiting, falls, at.arrivals * t)
    rising = at.invert(0.0, at.derivative(ended, euler.DAMPING), t)
    tail = tail._replace(value=clip_value(tail.value, None, 1))
    left = Sum(*(x + y / rate for x, y in zip(at.stop_loss(rate), tail)))
    return _best(head, tail, left, better(rising, falling), with_cdf)


def _best(head: Sum, tail: Sum, stop_loss: Sum, pdf: Sum, with_cdf: bool) -> Sums:
    head = better(head, Sum(1 - tail.value, tail.error))
    tail = better(Sum(1 - head.value, head.error), tail) if with_cdf else tail
    return Sums(head, tail, stop_loss, pdf)


@dataclasses.dataclass(frozen=True)
class FixedNodeRenewal(Solver):
    name = Method.FIXED_NODE

    with_cdf: bool = True
    """Whether the series of the cdf may serve a tail near 1. It costs a second transform."""

    def solve(self, problem: Renewal, t: Array) -> Answer:
        service = if_wide(prepared(problem.service))
        one = _cycle if isinstance(problem, Cycle) else _busy_period
        sums = functools.partial(one, problem.rate, service, self.with_cdf)
        return with_zero(problem.at_zero(t), t, self.name, functools.partial(at_each_time, sums))

    def narrowed(self, request: Request) -> Solver:
        return dataclasses.replace(self, with_cdf=not request.is_lean)

    def quantile(self, problem: Renewal, lower: Array, upper: Array) -> Sum:
        return newton_quantile.level_by_level(problem, self, lower)
