"""The M/G/∞ busy period and busy cycle, by Euler's inversion on fixed nodes.

Let λ be the arrival rate, G the service cdf, and p(t) the probability that the queue is empty at t
if it was at 0. With c = λ(1 - G)p, the tail of the busy period is (c + c*c + c*c*c + ...)/λ, where
* is convolution. The first term is taken at t itself. The rest has the transform ĉ²/(1 - ĉ), and is
inverted after an exponential tilt that makes it level, so that a tiny tail keeps its digits.

Cost: for each time, the service's tail at 304 nodes, and a product with a constant matrix for 40
terms. With kinks, 528 nodes and 16 more for each kink, and 128 terms. Times share nothing.

Where it fails: a service that is narrow beside t, or shorter than 1e-9·t; a kink of the tail near
t, which lies at a sum of a few of the service's; the ripples of a nearly constant service at low
load.

The error estimate is the sum of:

- truncation: the size of the series at its cut-off;
- rounding: that of each part of 1 - ĉ, carried through the quotient and the weights of the sum;
- aliasing: exp(-2·damping) of the tilted function at 3t;
- resolution: the last Legendre coefficients of each panel, and how far the nodes are from two exact
  integrals, those of 1 - G and of c, which show a step that lies between them;
- ripple: waves from regular renewals that are too short for the series to show.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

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
from jaxq.numerics.fixed_nodes import Design, GaussPanels
from jaxq.solvers import newton_quantile
from jaxq.solvers.inversion.each_time import Sums, at_each_time, better, with_zero
from jaxq.solvers.renewal.problem import Cycle, Renewal
from jaxq.solvers.solver import Answer, Method, Request, Solver

_ROUNDING = 1.8
"""The rounding error of a sum over the nodes, in machine epsilons: 4e-16 in float64. It is fitted,
and `benchmarks/calibrate.py renewal` checks it."""
_LOAD_ROUNDING = 32
"""The exact load and its quadrature may differ by this many such errors without a hidden step."""
_PROJECTION_ROUNDING = 4000
"""With kinks, the first panel is projected on its polynomials, which misplaces a renewal by up to
this many rounding errors of the panel's width. That counts if renewals are far shorter than the
panel. The factor is fitted with the same script."""
_SERVICE_ROUNDING = 5e-11
"""The first term is allowed this relative error, for the rounding in a service time's own formulas.
It is fitted with the same script."""
_COMPLEMENT_ROUNDING = 4
"""A cdf or a tail near 1 is off by about this many machine epsilons, and so is its complement."""
_HEAD_ALIASING = 4
"""The series of the cdf sees its function only up to 2t. By 3t that may have grown this many times.
The factor is fitted with the same script."""
_LINEAR = 0.1
"""The estimate takes an error in the nodes' integrals to act in proportion. Above this relative
size it does not, as when the whole service lies before the first node, and the error is unknown."""
_SAFE_TILT = 1
"""A tilt up to this, however wrong, magnifies aliasing by at most exp(3), which the estimate
shows."""
_WEAKER_DAMPING = 0.7
"""With atoms, the time between renewals has several peaks, and damps the ripple less than its cv
says. Only this share of the damping is counted. It is fitted with the same script."""
_LARGEST_EXPONENT = 700
"""Exponents are capped here, as exp(710) overflows."""
_NEGLIGIBLE = 1e-290
"""A mass below this is too near underflow to divide by."""
_LUMPED = 4
"""The tilt need not be exact, so it is found with this many neighbouring nodes as one."""
_TILT_STEPS = 3
"""Newton's steps for the tilt. They start close, and more would only cost time."""


def _tilt(grid: GaussPanels, nodes: Array, masses: Array, limit: Array) -> Array:
    """About the θ with Σ masses·exp(θu) = 1 over the nodes u, but at most `limit`.

    The tail falls as exp(-θu) if c falls at least that fast, so that this tilt makes it level.
    """
    lumping = np.eye(grid.design.points // _LUMPED).repeat(_LUMPED, 0)
    lumps, moments = (grid.by_panel(x) @ lumping for x in (masses, masses * nodes))
    # Any set of nodes with mass m and mean place x has m·exp(θx) <= 1, by Jensen's inequality. So
    # each panel, and all of them together, bound θ from above, and Newton's steps then only fall.
    each = lumps.sum(-1)
    moment = moments.sum(-1)
    each = jnp.append(each, each.sum())
    moment = jnp.append(moment, moment.sum())
    bounds = jnp.where(each > _NEGLIGIBLE, -jnp.log(each) * each / moment, jnp.inf)
    theta = bounds.min().clip(0, limit)
    places = jnp.where(lumps > _NEGLIGIBLE, moments / lumps, 0).ravel()
    for _ in range(_TILT_STEPS):
        tilted = lumps.ravel() * jnp.exp(jnp.minimum(theta * places, _LARGEST_EXPONENT))
        total = tilted.sum()
        theta = jnp.clip(theta - jnp.log(total) * total / (tilted * places).sum(), 0, limit)
    return theta


class _Series(NamedTuple):
    """The terms of one inversion."""

    terms: Array
    """The transform at the tilted arguments."""
    noise: Array
    """The rounding error of each term."""
    unseen: Array
    """The error that the terms cannot show: aliasing, resolution and ripple."""


class _Expansion:
    """The renewal equation at one time t, which is taken as the unit of time.

    Its functions are tilted: multiplied by exp(θu) at the time u. In this unit c is λt(1 - G)p, so
    the series for a tail gives λt times that tail. Services are cut off at `REACH`.
    """

    def __init__(
        self, design: Design, rate: Array, service: Distribution, t: Array, cycle: bool
    ) -> None:
        kinks = service._breakpoints()
        grid = (
            fixed_nodes.split_panels(kinks / t) if kinks.size else fixed_nodes.whole_panels(design)
        )
        self.grid = grid
        self.rounding = _ROUNDING * float(np.finfo(design.dtype).eps)
        self.arrivals = rate * t
        nodes = grid.nodes
        # Without kinks the nodes are a NumPy constant, and this keeps them one.
        xp = nodes.__array_namespace__()
        cdf, sf, _ = service._tails(t * xp.append(nodes, design.dtype(1)))
        cdf, self.cdf_now = cdf[:-1], cdf[-1]
        sf, self.sf_now = sf[:-1], sf[-1]

        # p = exp(-m), where m is the mean number present: the integral of λ(1 - G).
        staying = self.arrivals * grid.weights * sf
        present, present_now, self.cut_load = grid.integrals(staying)
        empty = jnp.exp(-present)
        self.empty_now = jnp.exp(-present_now)
        empty_at_end = jnp.exp(-self.cut_load)
        masses = staying * empty

        # The tilt must leave the tilted (1 - G)p below 1 at the last node, and must not overflow.
        # In a cycle it must also stay below the idle period's own rate.
        self.theta: Numeric = 0.0
        growth: Numeric = 0.0
        if design.is_tilted:
            limit = jnp.minimum(-jnp.log(sf[-1] * empty[-1]) / euler.REACH, _LARGEST_EXPONENT - 10)
            limit = jnp.minimum(limit, self.arrivals) if cycle else limit
            self.theta = _tilt(grid, *lax.stop_gradient((nodes, masses, limit)))
            growth = jnp.expm1(jnp.minimum(self.theta * nodes, _LARGEST_EXPONENT))
        self.s = grid.arguments - self.theta
        tilted = masses * (1 + growth)
        self.done = grid.weights * cdf * empty * (1 + growth)
        """The masses of G·p, which is the first term of the cdf."""

        # At high load ĉ is nearly 1, so 1 - ĉ is not taken as a difference. As c = -p', the mass of
        # c is exactly 1 - p at the end. The tilt adds `moved` to that, and the waves take off
        # `complement`.
        moved = (masses * growth).sum() if design.is_tilted else 0.0
        complement = grid.transform(tilted, complement=True)
        total = tilted.sum()
        self.first = total - complement
        """ĉ."""
        self.renewals = self.first / (empty_at_end - moved + complement)
        """ĉ/(1 - ĉ), the transform of c + c*c + ...."""
        size = jnp.abs(self.renewals)
        of_denominator = (size + 1) * (empty_at_end + moved + jnp.abs(complement))
        self.noise = self.rounding * size * (total + of_denominator)
        """The rounding error of ĉ²/(1 - ĉ)."""
        self.renewal_noise = self.noise / jnp.abs(self.first)

        # The tilted c is the density of the time between renewals, with this mean and squared cv.
        spacing = (tilted * nodes).sum() / total
        square_cv = (tilted * nodes**2).sum() / total / spacing**2 - 1
        middles = grid.by_panel(nodes).mean(-1)
        self.discount = jnp.exp(-design.damping * (middles - 1).clip(0))
        """How much a panel's error counts. What lies past t reaches the result only damped."""
        # An error next to 0 hardly counts, as 1 - ĉ takes it times 1 - exp(-s·u).
        weights = self.discount * jnp.minimum((1 + self.theta) * middles, 1)
        missed = grid.unresolved(tilted) @ weights
        load = rate * service._mean()
        self.load_beyond = rate * service._tails(euler.REACH * t[None]).stop_loss[0]
        off = jnp.abs(load - self.load_beyond - self.cut_load)
        off = jnp.maximum(off - _LOAD_ROUNDING * self.rounding * load, 0)
        self.load_error = lax.stop_gradient(off)
        # An error in m is a relative error in p, and so in the rate θ at which the tail falls.
        of_load = (1 + self.theta) * (grid.unresolved(staying).sum() + off)
        of_mass = jnp.abs(masses.sum() + jnp.expm1(-self.cut_load))
        # An error in c counts once for each of the renewals up to t, and for two more.
        resolution = missed / total * (2 + total / spacing) + of_load + of_mass
        if kinks.size:
            resolution += _PROJECTION_ROUNDING * self.rounding * grid.design.edges[1] / spacing
        ripple = euler.hidden_ripple(spacing, square_cv, design.terms, design.averaged)
        if kinks.size and service._atoms()[0].size:
            ripple **= _WEAKER_DAMPING
        self.relative_error = lax.stop_gradient(resolution + ripple)
        # The tilt comes from the nodes' own mass of c. If that is off by more than p at the end,
        # the tilt may carry the line of inversion past the pole, which no term of the series shows.
        overshoots = (moved > 2 * empty_at_end) & (self.theta > _SAFE_TILT)
        self.is_resolved = (resolution < _LINEAR) & (spacing > 0) & jnp.logical_not(overshoots)
        # If the tilted c has a mass above 1, the tilted tail grows on its way to 3t.
        excess = jnp.maximum(moved - empty_at_end, 0)
        self.aliasing = math.exp(-2 * design.damping) * jnp.exp(3 * excess / spacing)
        self.renewal_rate = total / spacing
        self.settled = total * self.renewal_rate * jnp.minimum(self.renewal_rate, 1)
        """About the level that the tilted c*c + c*c*c + ... tends to, by the renewal theorem."""

    def series(self, terms: Array, noise: Array, settled: Numeric) -> _Series:
        """The series of a tail that tends to `settled`, or to a level that is not known if that is
        0.

        The transform at the real argument, times the damping, is a mean of the function over early
        times. The larger of those two sizes is what the relative errors apply to.
        """
        level = jnp.maximum(self.grid.design.damping * jnp.abs(terms[0]), settled)
        return _Series(terms, noise, level * (self.aliasing + self.relative_error))

    def head(self, of_cycle: bool) -> _Series:
        """The series of the cdf, which keeps the digits of a cdf near 0.

        That of the busy period is Gp + Gp*c + Gp*c*c + ..., whose first term is left to the caller.
        That of the cycle is the whole of this, convolved with the idle period.
        """
        ended = self.grid.transform(self.done)
        factor = self.renewals + of_cycle
        noise = self.rounding * ended[0].real * jnp.abs(factor)
        noise += jnp.abs(ended) * self.renewal_noise
        missed = self.grid.unresolved(self.done) @ self.discount
        density = self.renewal_rate + of_cycle * self.arrivals
        unseen = (_HEAD_ALIASING * self.aliasing * self.done.sum() + missed) * density
        terms = ended * factor * (self.idle() if of_cycle else 1)
        noise *= jnp.abs(self.idle()) if of_cycle else 1
        level = self.grid.design.damping * jnp.abs(terms[0])
        return _Series(terms, noise, unseen + level * self.relative_error)

    def idle(self) -> Array:
        """The transform of the idle period's density."""
        return self.arrivals / (self.s + self.arrivals)

    def derivative(self, series: _Series, growth: Numeric) -> _Series:
        """The series of a function's derivative, whose unseen error is `growth` times as large."""
        terms, noise, unseen = series
        return _Series(self.s * terms, jnp.abs(self.s) * noise, unseen * growth)

    def invert(self, direct: Numeric, series: _Series, unit: Numeric) -> Sum:
        """`direct`, plus the series' function at t, with its tilt undone and divided by `unit`."""
        value, error = self.grid.invert(series.terms, series.noise)
        scale = jnp.exp(-self.theta) / unit
        error += series.unseen
        if self.grid.design.is_tilted:
            # A tilt that is capped leaves a function that grows in step with time, and so triples
            # by 3t. Its level at early times does not show that.
            error += 3 * lax.stop_gradient(self.aliasing * jnp.abs(value))
        # An error of 0 would claim that a value which has underflowed is exact.
        least = jnp.finfo(error.dtype).tiny * (error > 0)
        of_direct = self.relative_error + max(self.rounding, _SERVICE_ROUNDING)
        error = error * scale + least + of_direct * jnp.abs(direct)
        return Sum(direct + value * scale, jnp.where(self.is_resolved, error, jnp.inf))

    def stop_loss(self, rate: Array) -> Sum:
        """The busy period's stop-loss function.

        The series gives that of the queue whose services are cut off. The cut changes nothing up to
        t, so what it takes from the mean is what it takes from the stop-loss value.
        """
        whole = jnp.expm1(self.cut_load)
        size = jnp.abs(self.s)
        noise = (self.renewal_noise + self.rounding * (1 + self.cut_load) * whole) / size
        settled = jnp.minimum(self.settled / self.theta, whole)
        series = self.series((whole - self.renewals) / self.s, noise, settled)
        # An error in the load enters the mean as it stands, even if it arises past t.
        series = series._replace(unseen=series.unseen + self.load_error * (1 + whole))
        return self.invert(jnp.expm1(self.load_beyond) * (1 + whole) / rate, series, rate)


def _busy_period(solver: "FixedNodeRenewal", rate: Array, service: Distribution, t: Array) -> Sums:
    at = _Expansion(solver.design, rate, service, t, cycle=False)
    # In the first terms nobody else is present at t, and the first customer is there or has left.
    alone = at.sf_now * at.empty_now
    done = at.cdf_now * at.empty_now
    density = jnp.exp(service._logpdf(t[None])[0]) * at.empty_now
    later = at.series(at.first * at.renewals, at.noise, at.settled)
    ended = at.head(of_cycle=False)
    tail = at.invert(alone, later, at.arrivals)
    head = at.invert(done, ended, 1.0)
    # The density is the fall of the tail and the rise of the cdf. The more accurate one is taken.
    falls = at.derivative(later._replace(terms=-later.terms), 1 + at.theta)
    falling = at.invert(density + rate * alone * at.sf_now, falls, at.arrivals * t)
    rises = at.derivative(ended, solver.design.damping)
    rising = at.invert(density - rate * alone * at.cdf_now, rises, t)
    # Rounding must not cross the exact bounds Gp <= cdf <= G.
    tail = tail._replace(value=clip_value(tail.value, at.sf_now, 1 - done))
    return _best(head, tail, at.stop_loss(rate), better(rising, falling), solver.with_cdf)


def _cycle(solver: "FixedNodeRenewal", rate: Array, service: Distribution, t: Array) -> Sums:
    """The tail is that of the idle period, plus the busy period's convolved with the idle one."""
    at = _Expansion(solver.design, rate, service, t, cycle=True)
    idle = at.idle()
    ended = at.head(of_cycle=True)
    # The series' own first term shows the level of this tail, so no other is given.
    later = at.series(at.renewals * idle, at.renewal_noise * jnp.abs(idle), 0.0)
    waiting = jnp.exp(-at.arrivals)
    tail = at.invert(waiting, later, at.arrivals)
    head = at.invert(0.0, ended, 1.0)
    falls = at.derivative(later._replace(terms=-later.terms), 1 + at.theta)
    falling = at.invert(rate * waiting, falls, at.arrivals * t)
    rising = at.invert(0.0, at.derivative(ended, solver.design.damping), t)
    tail = tail._replace(value=clip_value(tail.value, None, 1))
    # The idle period has no memory, so it adds its mean 1/λ times the cycle's tail.
    stop_loss = Sum(*(x + y / rate for x, y in zip(at.stop_loss(rate), tail)))
    return _best(head, tail, stop_loss, better(rising, falling), solver.with_cdf)


def _best(head: Sum, tail: Sum, stop_loss: Sum, pdf: Sum, with_cdf: bool) -> Sums:
    """Take the cdf and the tail from whichever of their two series has the smaller error."""
    # Taking one from 1 adds the rounding of 1, and that of the service's own cdf.
    rounding = _COMPLEMENT_ROUNDING * float(jnp.finfo(tail.value.dtype).eps)
    from_head = Sum(1 - head.value, head.error + rounding * head.value)
    head = better(head, Sum(1 - tail.value, tail.error + rounding * tail.value))
    tail = better(from_head, tail) if with_cdf else tail
    return Sums(head, tail, stop_loss, pdf)


@dataclasses.dataclass(frozen=True)
class FixedNodeRenewal(Solver):
    name = Method.FIXED_NODE

    design: Design = fixed_nodes.FINE
    """The nodes and terms for a service time without kinks."""
    with_cdf: bool = True
    """Whether the series of the cdf may serve a tail near 1. It costs a second transform, which
    XLA drops from a program in which nothing else uses it."""

    def at_one_time(self, is_cycle: bool, rate: Array, service: Distribution, t: Array) -> Sums:
        """The values at one time above 0."""
        return (_cycle if is_cycle else _busy_period)(self, rate, service, t)

    def solve(self, problem: Renewal, t: Array) -> Answer:
        service = if_wide(prepared(problem.service))
        is_cycle = isinstance(problem, Cycle)
        sums = functools.partial(self.at_one_time, is_cycle, problem.rate, service)
        return with_zero(problem.at_zero(t), t, self.name, functools.partial(at_each_time, sums))

    def narrowed(self, request: Request) -> Solver | None:
        return dataclasses.replace(self, with_cdf=not request.is_lean)

    def quantile(self, problem: Renewal, lower: Array, upper: Array) -> Sum:
        # Newton's method needs only `lower`. An `upper` too small to survive in it is sent on.
        return newton_quantile.level_by_level(problem, self, lower)
