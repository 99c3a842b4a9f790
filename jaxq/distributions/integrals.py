"""Quadrature over a distribution's tail or its density.

It gives the moments, the stop-loss function and the transform of a distribution that has no closed
form for them. Solvers also take their panels and their quadrature rules from here.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric
from jaxq.distributions.abstract import AbstractDistribution
from jaxq.numerics import quadrature
from jaxq.numerics.quadrature import Rule
from jaxq.numerics.series import tail_sums
from jaxq.numerics.special import log_sum_exp, orders, safe_log

_FINE = np.concatenate([np.arange(-44, 40), np.arange(40, 121, 4)]) + 0.07
"""The edges of the fine `ladder`, as log₂(t/mean). The 0.07 keeps them off round breakpoints."""
_COARSE = np.concatenate([np.arange(-36, -8, 2), np.arange(-8, 8), np.arange(8, 28, 2)]) + 0.07
_COARSE = np.concatenate([_COARSE, [30, 36, 44, 56, 72, 96, 120]])
"""The edges of the coarse `ladder`. They are one octave apart only near the mean."""


def ladder(dist: AbstractDistribution, fine: bool) -> Array:
    """Edges of panels that grow geometrically, from far below the mean to far above it."""
    mean = lax.stop_gradient(dist._mean())
    powers = _FINE if fine else _COARSE
    # In a narrow float type the highest edges are left out, so that their cubes do not overflow.
    return mean * jnp.asarray(2.0 ** powers[powers < jnp.finfo(mean.dtype).maxexp / 3], mean.dtype)


def points(dist: AbstractDistribution) -> int:
    """The number of nodes to use in each panel of `edges`.

    Each breakpoint adds a panel. Many breakpoints make the panels narrow, so fewer nodes are
    enough. The thresholds are a judgement, which trades accuracy for the total number of nodes.
    """
    count = dist._breakpoints().size
    return quadrature.POINTS if count < 64 else 8 if count < 2048 else 4


def edges(dist: AbstractDistribution, low: Numeric, high: Numeric, *more: Array) -> Array:
    """Sorted edges of panels on [low, high], at the landmarks, the breakpoints and `more`.

    The edges at breakpoints move with the parameters, so that a derivative sees a jump move. The
    landmarks and `more` are held constant.
    """
    fixed = lax.stop_gradient(jnp.concatenate([dist._landmarks(), *more]))
    ends = jnp.asarray([low, high], fixed.dtype)
    if points(dist) < quadrature.POINTS:
        # With fewer nodes, the panels that lie away from the breakpoints must be narrow too.
        fixed = jnp.sort(jnp.append(fixed, lax.stop_gradient(ends))).clip(0)
        for _ in range(2 if points(dist) == 8 else 4):
            fixed = quadrature.halved(fixed)
    inner = jnp.clip(jnp.concatenate([fixed, dist._breakpoints()]), low, high)
    return jnp.concatenate([ends[:1], jnp.sort(inner), ends[1:]])


def log_relative_moments(dist: AbstractDistribution, order: int) -> Array:
    """log E(X/mean)ᵏ for k = 1..order, from E Xᵏ = ∫ k·t^(k - 1)·sf(t) dt.

    A tail that falls as a power of t is continued past the last panel in closed form. If it falls
    too slowly, the moment is inf.
    """
    mean = dist._mean()
    steps = ladder(dist, fine=True)
    t, weights = quadrature.log_gauss(edges(dist, 0, steps[-1], steps))
    k = orders(order, mean)[:, None]
    terms = (k - 1) * safe_log(t.ravel() / mean).clip(-700) + safe_log(dist._sf(t)).ravel()
    body = log_sum_exp(terms, weights=k * weights.ravel() / mean)

    # Fit sf ∝ t^-index to the last two edges at which the tail has not underflowed. Past such an
    # edge T, the integral is k/(index - k)·Tᵏ·sf(T), and it diverges if index <= k.
    sf = dist._sf(steps)
    tiny = float(jnp.finfo(sf.dtype).tiny) ** 0.9
    last = jnp.maximum((sf > tiny).sum() - 1, 1)
    index = (jnp.log(sf[last - 1]) - jnp.log(sf[last])) / jnp.log(steps[last] / steps[last - 1])
    k = k[:, 0]
    rest = jnp.log(k / (index - k)) + k * jnp.log(steps[last] / mean) + safe_log(sf[last])
    rest = jnp.where(index <= k + 1e-9, jnp.inf, jnp.where(last == len(sf) - 1, rest, -jnp.inf))
    # A tail that drops from a fair size straight to underflow is no power, and its fit is ignored.
    power_tail = (sf[last] < math.sqrt(tiny)) | (last == len(sf) - 1)
    total = log_sum_exp(jnp.stack([body, jnp.where(power_tail, rest, -jnp.inf)]), 0)
    # The first relative moment is exactly 1.
    return total.at[0].set(0)


def central_moments(dist: AbstractDistribution, order: int) -> Array:
    """E(X/mean - 1)ᵏ for k = 2..order, with no cancellation of raw moments.

    It integrates k·(t/mean - 1)^(k - 1) against -cdf(t) below the mean and sf(t) above it. The
    panels halve towards the mean, so that they resolve even a very narrow distribution.
    """
    mean = dist._mean()
    steps = ladder(dist, fine=True)
    offsets = np.outer([-1, 1], 0.97 * 0.5 ** np.arange(30)).ravel()
    near = mean * jnp.asarray(1 + offsets, mean.dtype)
    cuts = jnp.append(edges(dist, 0, steps[-1], steps, near), mean)
    t, weights = quadrature.gauss(jnp.sort(cuts))
    at = dist._tails(t)
    gap = t / mean - 1
    beyond = weights / mean * jnp.where(t < mean, -at.cdf, at.sf)
    gap = jnp.where(beyond == 0, 0, gap)
    return jnp.stack([(k * gap ** (k - 1) * beyond).sum() for k in range(2, order + 1)])


def stop_loss(dist: AbstractDistribution, t: Array) -> Array:
    """E(X - t)⁺, as the integral of the tail from t on."""
    above = running_integral(dist, dist._sf, jnp.append(t, 0), above=True)
    return above[:-1].reshape(t.shape) + missing(dist._mean(), above[-1])


def missing(whole: Array, found: Array) -> Array:
    """The part of an integral that lies past the last panel, given its known `whole` value.

    It is whole - found, or 0 if that is so small that it may be the error of the quadrature.
    """
    noise = max(1e-11, 30 * float(jnp.finfo(found.dtype).eps))
    return jnp.where(whole - found > noise * whole, whole - found, 0)


def filon_rule(dist: AbstractDistribution) -> Rule:
    """Gauss panels from 0 to far above the mean, fine enough for `quadrature.decay`."""
    steps = ladder(dist, fine=True)
    return quadrature.gauss(edges(dist, 0, steps[-1], steps, _midpoints(dist)), points(dist))


def _midpoints(dist: AbstractDistribution) -> Array:
    """The points halfway between neighbouring landmarks."""
    marks = jnp.sort(dist._landmarks())
    return (marks[1:] + marks[:-1]) / 2


def right_half_plane(s: Array, value: Array) -> Array:
    """`value` where Re s >= 0, and NaN elsewhere, both in the value and in its derivatives."""
    return value * jnp.where(s.real >= 0, 1, jnp.nan).astype(s.real.dtype)


def transform(dist: AbstractDistribution, s: Array) -> Array:
    """E exp(-sX) at a vector of s, by Filon's quadrature. It is NaN for Re s < 0."""
    steps = ladder(dist, fine=True)
    rules = measure(dist, jnp.stack([0 * steps[0], steps[-1]]), steps, filon=True)

    def at(s: Array) -> Array:
        parts = [(quadrature.decay(nodes, s), masses) for nodes, masses in rules]
        direct = sum((kept * masses).sum() for (kept, _), masses in parts)
        complement = sum((lost * masses).sum() for (_, lost), masses in parts)
        # Near 1, the transform is more accurate as 1 - E(1 - exp(-sX)).
        return jnp.where(jnp.abs(complement) < 0.5, 1 - complement, direct)

    return right_half_plane(s, jax.vmap(at)(s))


def atoms_between(places: Array, masses: Array, edges: Array) -> Rule:
    """The atoms in (edges[0], edges[-1]], as a rule with one node in each panel.

    An atom at 0 counts too if the edges start at 0. The atoms outside get a weight of 0.
    """
    inside = ((places > edges[0]) | (edges[0] <= 0)) & (places <= edges[-1])
    nodes = jnp.where(inside, places, edges[-1])
    return Rule(nodes[:, None], jnp.where(inside, masses, 0)[:, None])


@functools.singledispatch
def measure(
    dist: AbstractDistribution, cuts: Array, steps: Array, filon: bool = False
) -> list[Rule]:
    """Quadrature rules for the distribution on (cuts[0], cuts[-1]], and at 0 if that is a cut.

    Summed over the rules, Σ weights·f(nodes) is the integral of f against the distribution. By
    default there are two: the density on panels, and the atoms. The panels have edges at `cuts` and
    at `steps`, which is a `ladder`. The continuous mass below `steps[0]` is lumped into one atom.
    With `filon`, the panels suit `quadrature.decay`.
    """
    floor = steps[0]
    low, high = jnp.maximum(cuts[0], floor), jnp.maximum(cuts[-1], floor)
    more = [_midpoints(dist)] if filon else []
    # The cuts keep their derivatives, since `Shifted` passes cuts that depend on its delay.
    inner = jnp.concatenate([edges(dist, low, high, steps, *more), jnp.clip(cuts[1:-1], low, high)])
    rule = quadrature.gauss if filon else quadrature.log_gauss
    nodes, weights = rule(jnp.sort(inner), points(dist))
    places, masses = dist._atoms()
    lump = dist._tails(floor[None]).cdf - jnp.where(places <= floor, masses, 0).sum()
    atoms = atoms_between(jnp.append(places, floor / 2), jnp.append(masses, lump), cuts)
    return [Rule(nodes, weights * jnp.exp(dist._logpdf(nodes))), atoms]


def truncated(
    dist: AbstractDistribution, edges: Array, steps: Array, filon: bool = False
) -> list[Rule]:
    """The rules of `measure`, and one more that puts the mass past the last edge on that edge."""
    end = edges[-1:]
    return [*measure(dist, edges, steps, filon), Rule(end[None], dist._sf(end)[None])]


def running_integral(
    dist: AbstractDistribution,
    integrand: Callable[[Array], Array],
    t: Array,
    *,
    above: bool = False,
) -> Array:
    """The integral of `integrand` from 0 to t, or from t on if `above`.

    The integrand must be smooth wherever `dist` is. Past the last panel, it is taken as constant
    for an integral from 0, and as 0 for an integral from t on.
    """
    steps = ladder(dist, fine=True)
    cuts = edges(dist, 0, steps[-1], steps)
    inside = jnp.where(t < cuts[-1], t, cuts[-1])
    panel = jnp.minimum(jnp.searchsorted(cuts, inside, side="right"), len(cuts) - 1) - 1
    nodes, weights = quadrature.log_gauss(cuts, points(dist))
    areas = (weights * integrand(nodes)).sum(-1)
    if above:
        whole = jnp.append(tail_sums(areas), 0)[panel + 1]
        limits = (inside, cuts[panel + 1])
    else:
        whole = jnp.append(0, jnp.cumsum(areas))[panel]
        whole += (t - inside) * integrand(cuts[-1:])[0]
        limits = cuts[panel], inside
    nodes, weights = quadrature.between(*limits)
    return whole + (weights * integrand(nodes)).sum(-1)


def size_biased(masses: Array, x: Array, log_norms: Array) -> Array:
    """masses·xᵏ/exp(log_norms[k - 1]), with a row for each k = 1, 2, ...

    `log_norms` is a column. A row whose norm is inf is 0.
    """
    power = orders(len(log_norms), x)[:, None] * safe_log(x) - log_norms
    rows = masses * jnp.exp(jnp.minimum(power, 0.98 * math.log(jnp.finfo(x.dtype).max)))
    # The first row avoids log x. A mass at x = 0 adds nothing to it, but does add to its
    # derivative.
    rows = rows.at[0].set(masses * x * jnp.exp(-log_norms[0]))
    return jnp.where(log_norms < jnp.inf, rows, 0)
