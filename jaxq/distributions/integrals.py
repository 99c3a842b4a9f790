"""What a distribution leaves out, by quadrature of its tail or its density."""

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

# Powers of two, in units of the mean. The fractions keep them off round breakpoints.
_FINE = np.concatenate([np.arange(-44, 40), np.arange(40, 121, 4)]) + 0.07
_COARSE = np.concatenate([np.arange(-36, -8, 2), np.arange(-8, 8), np.arange(8, 28, 2)]) + 0.07
_COARSE = np.concatenate([_COARSE, [30, 36, 44, 56, 72, 96, 120]])


def ladder(dist: AbstractDistribution, fine: bool) -> Array:
    """Geometric edges from far below the mean to far above it."""
    mean = lax.stop_gradient(dist._mean())
    powers = _FINE if fine else _COARSE
    return mean * jnp.asarray(2.0 ** powers[powers < jnp.finfo(mean.dtype).maxexp / 3], mean.dtype)


def points(dist: AbstractDistribution) -> int:
    """The nodes in each panel of `edges`: fewer when breakpoints make the panels narrow."""
    count = dist._breakpoints().size
    return quadrature.POINTS if count < 64 else 8 if count < 2048 else 4


def edges(dist: AbstractDistribution, low: Numeric, high: Numeric, *more: Array) -> Array:
    """Sorted edges of panels on [low, high]. Only those at breakpoints have derivatives."""
    fixed = lax.stop_gradient(jnp.concatenate([dist._landmarks(), *more]))
    ends = jnp.asarray([low, high], fixed.dtype)
    if points(dist) < quadrature.POINTS:
        # Panels that hold no breakpoint must be narrow too.
        fixed = jnp.sort(jnp.append(fixed, lax.stop_gradient(ends))).clip(0)
        for _ in range(2 if points(dist) == 8 else 4):
            fixed = quadrature.halved(fixed)
    inner = jnp.clip(jnp.concatenate([fixed, dist._breakpoints()]), low, high)
    return jnp.concatenate([ends[:1], jnp.sort(inner), ends[1:]])


def log_relative_moments(dist: AbstractDistribution, order: int) -> Array:
    """From ∫ k t^(k-1) sf(t) dt. A power tail is summed past the last panel, or diverges."""
    mean = dist._mean()
    steps = ladder(dist, fine=True)
    t, weights = quadrature.log_gauss(edges(dist, 0, steps[-1], steps))
    k = orders(order, mean)[:, None]
    terms = (k - 1) * safe_log(t.ravel() / mean).clip(-700) + safe_log(dist._sf(t)).ravel()
    body = log_sum_exp(terms, weights=k * weights.ravel() / mean)

    # The derivative of the tail, at the last edge where it has not underflowed.
    sf = dist._sf(steps)
    tiny = float(jnp.finfo(sf.dtype).tiny) ** 0.9
    last = jnp.maximum((sf > tiny).sum() - 1, 1)
    index = (jnp.log(sf[last - 1]) - jnp.log(sf[last])) / jnp.log(steps[last] / steps[last - 1])
    k = k[:, 0]
    rest = jnp.log(k / (index - k)) + k * jnp.log(steps[last] / mean) + safe_log(sf[last])
    rest = jnp.where(index <= k + 1e-9, jnp.inf, jnp.where(last == len(sf) - 1, rest, -jnp.inf))
    power_tail = (sf[last] < math.sqrt(tiny)) | (last == len(sf) - 1)
    total = log_sum_exp(jnp.stack([body, jnp.where(power_tail, rest, -jnp.inf)]), 0)
    return total.at[0].set(0)


def central_moments(dist: AbstractDistribution, order: int) -> Array:
    """From the cdf below the mean and the tail above it, on panels that shrink towards the mean."""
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
    above = running_integral(dist, dist._sf, jnp.append(t, 0), above=True)
    return above[:-1].reshape(t.shape) + missing(dist._mean(), above[-1])


def missing(whole: Array, found: Array) -> Array:
    """The part of a slowly converging integral that lies past the last panel."""
    noise = max(1e-11, 30 * float(jnp.finfo(found.dtype).eps))
    return jnp.where(whole - found > noise * whole, whole - found, 0)


def filon_rule(dist: AbstractDistribution) -> Rule:
    """Panels over the whole line, fine enough for `quadrature.decay`."""
    steps = ladder(dist, fine=True)
    return quadrature.gauss(edges(dist, 0, steps[-1], steps, _midpoints(dist)), points(dist))


def _midpoints(dist: AbstractDistribution) -> Array:
    marks = jnp.sort(dist._landmarks())
    return (marks[1:] + marks[:-1]) / 2


def right_half_plane(s: Array, value: Array) -> Array:
    return value * jnp.where(s.real >= 0, 1, jnp.nan).astype(s.real.dtype)


def transform(dist: AbstractDistribution, s: Array) -> Array:
    steps = ladder(dist, fine=True)
    rules = measure(dist, jnp.stack([0 * steps[0], steps[-1]]), steps, filon=True)

    def at(s: Array) -> Array:
        parts = [(quadrature.decay(nodes, s), masses) for nodes, masses in rules]
        direct = sum((kept * masses).sum() for (kept, _), masses in parts)
        complement = sum((lost * masses).sum() for (_, lost), masses in parts)
        return jnp.where(jnp.abs(complement) < 0.5, 1 - complement, direct)

    return right_half_plane(s, jax.vmap(at)(s))


def atoms_between(places: Array, masses: Array, edges: Array) -> Rule:
    inside = ((places > edges[0]) | (edges[0] <= 0)) & (places <= edges[-1])
    nodes = jnp.where(inside, places, edges[-1])
    return Rule(nodes[:, None], jnp.where(inside, masses, 0)[:, None])


@functools.singledispatch
def measure(
    dist: AbstractDistribution, cuts: Array, steps: Array, filon: bool = False
) -> list[Rule]:
    """Nodes and masses for the distribution on (cuts[0], cuts[-1]], with 0 if that is a cut.

    They are the density on panels, and the atoms. All mass below `steps[0]` is lumped into one.
    """
    floor = steps[0]
    low, high = jnp.maximum(cuts[0], floor), jnp.maximum(cuts[-1], floor)
    more = [_midpoints(dist)] if filon else []
    # Moving edges stay moving: a shifted distribution passes edges that depend on its delay.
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
    """`measure`, with the mass past the last edge put on that edge."""
    end = edges[-1:]
    return [*measure(dist, edges, steps, filon), Rule(end[None], dist._sf(end)[None])]


def running_integral(
    dist: AbstractDistribution,
    integrand: Callable[[Array], Array],
    t: Array,
    *,
    above: bool = False,
) -> Array:
    """The integral from 0 to t, or from t on, of a function that is smooth where `dist` is."""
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
    """masses·xᵏ/norm for k = 1, 2, ..., a row for each of a column of norms; 0 if that is inf."""
    power = orders(len(log_norms), x)[:, None] * safe_log(x) - log_norms
    rows = masses * jnp.exp(jnp.minimum(power, 0.98 * math.log(jnp.finfo(x.dtype).max)))
    # A mass at 0 adds nothing, but to the derivative of the first moment.
    rows = rows.at[0].set(masses * x * jnp.exp(-log_norms[0]))
    return jnp.where(log_norms < jnp.inf, rows, 0)
