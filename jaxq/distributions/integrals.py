"""What a law leaves out, by quadrature of its tail or its density."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.numerics import quadrature
from jaxq.numerics.quadrature import Rule
from jaxq.numerics.series import tail_sums
from jaxq.numerics.special import incomplete_gamma, log_poisson, log_sum_exp, orders, safe_log

if TYPE_CHECKING:
    from jaxq.distributions.base import Distribution

SCORES = np.array([-16, -8.1, -4.6, -2.2, 0.03, 1.9, 3.7, 5.6, 8.3])
"""Where landmarks sit, as scores of a normal law."""

# Powers of two, in units of the mean. The fractions keep them off round breakpoints.
_FINE = np.concatenate([np.arange(-44, 40), np.arange(40, 121, 4)]) + 0.07
_COARSE = np.concatenate([np.arange(-36, -8, 2), np.arange(-8, 8), np.arange(8, 28, 2)]) + 0.07
_COARSE = np.concatenate([_COARSE, [30, 36, 44, 56, 72, 96, 120]])


def ladder(law: "Distribution", fine: bool) -> Array:
    """Geometric edges from far below the mean to far above it."""
    mean = lax.stop_gradient(law._mean())
    powers = _FINE if fine else _COARSE
    return mean * jnp.asarray(2.0 ** powers[powers < jnp.finfo(mean.dtype).maxexp / 3], mean.dtype)


def quantile_landmarks(law: "Distribution") -> Array:
    law = lax.stop_gradient(law)
    mean = law._mean()
    shares = [math.erfc(max(score, -7.5) * math.sqrt(0.5)) / 2 for score in SCORES]
    targets = jnp.asarray(shares, mean.dtype) * law._sf(jnp.zeros(1, mean.dtype))

    def refine(step: Array, log_t: Array) -> Array:
        move = 32 * 0.5 ** step.astype(mean.dtype)
        return log_t + jnp.where(law._sf(mean * jnp.exp(log_t)) > targets, move, -move)

    return mean * jnp.exp(lax.fori_loop(0, 22, refine, jnp.zeros_like(targets)) + 3e-5)


def log_relative_moments(law: "Distribution", order: int) -> Array:
    """From ∫ k t^(k-1) sf(t) dt. A power tail is summed past the last panel, or diverges."""
    mean, steps = law._mean(), ladder(law, fine=True)
    t, weights = quadrature.log_gauss(law._edges(0, steps[-1], steps))
    k = orders(order, mean)[:, None]
    terms = (k - 1) * safe_log(t.ravel() / mean).clip(-700) + safe_log(law._sf(t)).ravel()
    body = log_sum_exp(terms, weights=k * weights.ravel() / mean)

    # The slope of the tail, at the last edge where it has not underflowed.
    sf = law._sf(steps)
    tiny = float(jnp.finfo(sf.dtype).tiny) ** 0.9
    last = jnp.maximum((sf > tiny).sum() - 1, 1)
    index = (jnp.log(sf[last - 1]) - jnp.log(sf[last])) / jnp.log(steps[last] / steps[last - 1])
    k = k[:, 0]
    rest = jnp.log(k / (index - k)) + k * jnp.log(steps[last] / mean) + safe_log(sf[last])
    rest = jnp.where(index <= k + 1e-9, jnp.inf, jnp.where(last == len(sf) - 1, rest, -jnp.inf))
    power_tail = (sf[last] < math.sqrt(tiny)) | (last == len(sf) - 1)
    total = log_sum_exp(jnp.stack([body, jnp.where(power_tail, rest, -jnp.inf)]), 0)
    return total.at[0].set(0)


def stop_loss(law: "Distribution", t: Array) -> Array:
    above = running_integral(law, law._sf, jnp.append(t, 0), above=True)
    return above[:-1].reshape(t.shape) + missing(law._mean(), above[-1])


def missing(whole: Array, found: Array) -> Array:
    """The part of a slowly converging integral that lies past the last panel."""
    noise = max(1e-11, 30 * float(jnp.finfo(found.dtype).eps))
    return jnp.where(whole - found > noise * whole, whole - found, 0)


def filon_rule(law: "Distribution") -> Rule:
    """Panels over the whole line, fine enough for `quadrature.decay`."""
    steps = ladder(law, fine=True)
    edges = law._edges(0, steps[-1], steps, _midpoints(law))
    return quadrature.gauss(edges, law._points())


def _midpoints(law: "Distribution") -> Array:
    marks = jnp.sort(law._landmarks())
    return (marks[1:] + marks[:-1]) / 2


def right_half_plane(s: Array, value: Array) -> Array:
    return value * jnp.where(s.real >= 0, 1, jnp.nan).astype(s.real.dtype)


def transform(law: "Distribution", s: Array) -> Array:
    steps = ladder(law, fine=True)
    rules = law._measure(jnp.stack([0 * steps[0], steps[-1]]), steps, filon=True)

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


def measure(law: "Distribution", edges: Array, steps: Array, filon: bool) -> list[Rule]:
    """The density on panels, and the atoms. All mass below `steps[0]` is lumped into one."""
    floor = steps[0]
    low, high = jnp.maximum(edges[0], floor), jnp.maximum(edges[-1], floor)
    more = [_midpoints(law)] if filon else []
    # Moving edges stay moving: a shifted law passes edges that depend on its delay.
    cuts = jnp.concatenate([law._edges(low, high, steps, *more), jnp.clip(edges[1:-1], low, high)])
    rule = quadrature.gauss if filon else quadrature.log_gauss
    nodes, weights = rule(jnp.sort(cuts), law._points())
    places, masses = law._atoms()
    lump = law._tails(floor[None]).cdf - jnp.where(places <= floor, masses, 0).sum()
    atoms = atoms_between(jnp.append(places, floor / 2), jnp.append(masses, lump), edges)
    return [Rule(nodes, weights * jnp.exp(law._logpdf(nodes))), atoms]


def truncated(law: "Distribution", edges: Array, steps: Array, filon: bool = False) -> list[Rule]:
    """`measure`, with the mass past the last edge put on that edge."""
    end = edges[-1:]
    return [*law._measure(edges, steps, filon), Rule(end[None], law._sf(end)[None])]


def complement(law: "Distribution", reach: Array) -> Callable[[Array], tuple[Array, Array]]:
    floor = 1e-9 * jnp.minimum(lax.stop_gradient(law._mean()), reach)
    steps = quadrature.geometric(floor, jnp.minimum(reach, 1e26 * floor), 60)
    rules = truncated(law, jnp.stack([0 * reach, reach]), steps, filon=True)

    def at(s: Array) -> tuple[Array, Array]:
        # Growth stays out of the interpolation, whose error it would blow up.
        growth = jnp.where(s.real < 0, s.real, 0)
        lost = []
        for nodes, _ in rules:
            gain = jnp.expm1(jnp.minimum(-growth * nodes, 700))
            lost.append(quadrature.decay(nodes, s - growth)[1] * (1 + gain) - gain)
        value = sum((x * masses).sum() for x, (_, masses) in zip(lost, rules))
        slope = sum(((1 - x) * nodes * masses).sum() for x, (nodes, masses) in zip(lost, rules))
        return jnp.asarray(value), jnp.asarray(slope)

    return jax.vmap(at)


def running_integral(
    law: "Distribution", integrand: Callable[[Array], Array], t: Array, *, above: bool = False
) -> Array:
    """The integral from 0 to t, or from t on, of a function that is smooth where the law is."""
    steps = ladder(law, fine=True)
    edges = law._edges(0, steps[-1], steps)
    inside = jnp.where(t < edges[-1], t, edges[-1])
    panel = jnp.minimum(jnp.searchsorted(edges, inside, side="right"), len(edges) - 1) - 1
    nodes, weights = quadrature.log_gauss(edges, law._points())
    areas = (weights * integrand(nodes)).sum(-1)
    if above:
        whole, limits = jnp.append(tail_sums(areas), 0)[panel + 1], (inside, edges[panel + 1])
    else:
        whole = jnp.append(0, jnp.cumsum(areas))[panel]
        whole += (t - inside) * integrand(edges[-1:])[0]
        limits = edges[panel], inside
    nodes, weights = quadrature.between(*limits)
    return whole + (weights * integrand(nodes)).sum(-1)


class Counts(NamedTuple):
    """The number N of Poisson arrivals during one draw S of a law.

    `shares[k, j]` is E[Sᵏ; N = j] / E Sᵏ, and the last column holds N >= j. A row whose moment is
    infinite is 0. `log_none` is log P(N = 0), which outlasts underflow.
    """

    shares: Array
    log_none: Array


def poisson_edges(law: "Distribution", rate: Array, size: int) -> Array:
    """Edges that resolve every Poisson weight up to `size`, and exp(-rate·t) from the start."""
    roots = np.arange(1.03, math.sqrt(size) + 11, 2)
    start = jnp.asarray([1.1, 5, 15, 40], rate.dtype) / rate + law._support()[0]
    return lax.stop_gradient(jnp.concatenate([jnp.asarray(roots**2, rate.dtype) / rate, start]))


def poisson_table(mean: Array, size: int) -> Array:
    """P(N = 0..size - 1) and P(N >= size), on a new first axis."""
    counts = jnp.arange(size, dtype=mean.dtype).reshape(-1, *(1,) * mean.ndim)
    scaled = jnp.where(counts > 0, counts * (safe_log(mean) - jnp.log(counts.clip(1))), 0)
    exact = jnp.exp(scaled + (counts - mean) + log_poisson(counts, counts))
    return jnp.concatenate([exact, incomplete_gamma(jnp.asarray(size, mean.dtype), mean)[0][None]])


def size_biased(masses: Array, x: Array, log_norms: Array) -> Array:
    """masses·xᵏ/norm for k = 1, 2, ..., a row for each of a column of norms; 0 if that is inf."""
    power = orders(len(log_norms), x)[:, None] * safe_log(x) - log_norms
    rows = masses * jnp.exp(jnp.minimum(power, 0.98 * math.log(jnp.finfo(x.dtype).max)))
    # A mass at 0 adds nothing, but to the slope of the first moment.
    rows = rows.at[0].set(masses * x * jnp.exp(-log_norms[0]))
    return jnp.where(log_norms < jnp.inf, rows, 0)


def poisson_counts(law: "Distribution", rate: Array, size: int, order: int) -> Counts:
    steps = ladder(law, fine=False)
    inner = poisson_edges(law, rate, size + order).clip(max=steps[-1])
    rules = law._measure(jnp.concatenate([0 * steps[:1], inner, steps[-1:]]), steps)
    t, masses = (jnp.concatenate([x.ravel() for x in column]) for column in zip(*rules))
    relative = law._log_relative_moments(order)[:, None]
    biased = jnp.concatenate([masses[None], size_biased(masses, t / law._mean(), relative)])
    shares = biased @ poisson_table(rate * t, size).T
    exists = jnp.append(True, relative[:, 0] < jnp.inf).astype(t.dtype)
    shares = shares.at[:, -1].add(missing(exists, biased.sum(-1)))
    return Counts(shares, log_sum_exp(-rate * t, weights=masses))
