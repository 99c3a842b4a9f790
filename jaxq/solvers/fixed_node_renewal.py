"""TODO."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions import Distribution
from jaxq.distributions.abstract import prepared
from jaxq.distributions.families import if_wide
from jaxq.numerics import euler
from jaxq.numerics.euler import ARGUMENTS, Sum
from jaxq.solvers.fixed_node import Sums, at_each_time, better, not_found, with_zero
from jaxq.solvers.problems import Renewal
from jaxq.solvers.solver import Answer, Method

_NEWTON_STEPS = 4
_ROUNDING = 4e-16


def _tilt(masses: Array, last: Array) -> Array:
    """About the θ with Σ masses·exp(θu) = 1, which makes the tail level, if c falls that fast."""
    nodes = euler.fixed_nodes().nodes
    each, moment = masses.sum(-1), (masses * nodes).sum(-1)
    each, moment = jnp.append(each, each.sum()), jnp.append(moment, moment.sum())
    # By Jensen's inequality none of these is too small, so Newton's steps come from above.
    bounds = jnp.where(each > 1e-290, -jnp.log(each) * each / moment, jnp.inf)
    limit = jnp.minimum(-jnp.log(last) / euler.REACH, 690)
    theta = bounds.min().clip(0, limit)
    for _ in range(_NEWTON_STEPS):
        tilted = masses * jnp.exp(jnp.minimum(theta * nodes, 700))
        total = tilted.sum()
        theta = jnp.clip(theta - jnp.log(total) * total / (tilted * nodes).sum(), 0, limit)
    return theta


def _sums(rate: Array, dist: Distribution, with_cdf: bool, t: Array) -> Sums:
    grid, arrivals = euler.fixed_nodes(), rate * t
    nodes, reach = grid.nodes, grid.nodes.mean(-1)
    cdf, sf, _ = dist._tails(t * np.append(nodes, [0, 1]))
    sf_start = sf[-2]
    (cdf, cdf_now), (sf, sf_now) = ((x[:-2].reshape(nodes.shape), x[-1]) for x in (cdf, sf))
    staying = arrivals * grid.weights * sf
    present, present_now, present_last = grid.integrals(staying)
    empty, empty_now = jnp.exp(-present), jnp.exp(-present_now)
    masses = staying * empty
    theta = _tilt(*lax.stop_gradient((masses, sf[-1, -1] * empty[-1, -1])))
    growth = jnp.expm1(jnp.minimum(theta * nodes, 700))
    tilted = masses * (1 + growth)

    # 1 - ĉ comes from complements and the exact mass of c, so it keeps its digits at high load.
    moved, complement = (masses * growth).sum(), grid.transform(tilted, complement=True)
    total = tilted.sum()
    gap, first = jnp.exp(-present_last) - moved + complement, total - complement
    renewals = first / gap
    size = jnp.abs(renewals)
    gap_terms = jnp.exp(-present_last) + moved + jnp.abs(complement)
    noise = _ROUNDING * size * (total + (size + 1) * gap_terms)

    # What the series cannot show: aliasing, a distribution that the nodes miss, and a ripple past
    # its terms.
    spacing = (tilted * nodes).sum() / total
    spread = (tilted * nodes**2).sum() / total / spacing**2 - 1
    missed = (grid.unresolved(tilted) * jnp.minimum((1 + theta) * reach, 1)).sum()
    relative_error = (
        missed / total * (2 + total / spacing) + (1 + theta) * grid.unresolved(staying).sum()
    )
    relative_error += euler.hidden_ripple(spacing, spread)
    # So long a time may leave the distribution, or the fall of p, before the first node.
    unaccounted = jnp.abs(masses.sum() + jnp.expm1(-present_last))
    relative_error += arrivals * nodes[0, 0] * (sf_start - sf[0, 0]) + unaccounted
    overshoot = jnp.maximum(moved - jnp.exp(-present_last), 0) / spacing
    settled = total**2 / spacing * jnp.minimum(total / spacing, 1)
    level = jnp.maximum(euler.DAMPING * size[0] * jnp.abs(first[0]), settled)
    unseen = lax.stop_gradient(level * (euler.ALIASING * jnp.exp(3 * overshoot) + relative_error))

    def untilted(direct: Array, series: Any, noise: Array, unseen: Array, unit: Any) -> Sum:
        value, error = euler.invert(series, noise)
        scale = jnp.exp(-theta) / unit
        return Sum(
            direct + value * scale, (error + unseen) * scale + relative_error * jnp.abs(direct)
        )

    # The tail is (1 - G)p + ..., and the cdf is Gp + ..., which has the digits of a short time.
    s, alone = ARGUMENTS - theta, sf_now * empty_now
    density = jnp.exp(dist._logpdf(t[None])[0]) * empty_now
    tail = untilted(alone, first * renewals, noise, unseen, arrivals)
    direct, derivative = density + rate * alone * sf_now, -s * first * renewals
    falling = untilted(direct, derivative, jnp.abs(s) * noise, unseen * (1 + theta), arrivals * t)
    done = grid.weights * cdf * empty * (1 + growth)
    ended = grid.transform(done)
    noise = _ROUNDING * (ended[0].real * size + jnp.abs(ended) * noise / _ROUNDING / size)
    series = ended * renewals
    level = euler.DAMPING * series[0].real
    missed = (grid.unresolved(done) * np.exp(-euler.DAMPING * (reach - 1).clip(0))).sum()
    aliased = euler.ALIASING * jnp.exp(3 * overshoot) * done.sum()
    unseen = (aliased + missed) * total / spacing + level * relative_error
    head = untilted(cdf_now * empty_now, series, noise, unseen, 1.0)
    direct = density - rate * alone * cdf_now
    rising = untilted(direct, s * series, jnp.abs(s) * noise, unseen * euler.DAMPING, t)
    # Exact bounds, which rounding must not cross: Gp <= cdf <= G.
    bounded = jnp.clip(tail.value, sf_now, 1 - cdf_now * empty_now)
    tail = tail._replace(value=tail.value + lax.stop_gradient(bounded - tail.value))
    head = better(head, Sum(1 - tail.value, tail.error))
    tail = better(Sum(1 - head.value, head.error), tail) if with_cdf else tail
    return Sums(head, tail, not_found(t), better(rising, falling))


@dataclasses.dataclass(frozen=True)
class FixedNodeRenewal:
    with_cdf: bool = True
    """Whether the series of the cdf may serve a tail near 1. It costs a second transform."""

    def solve(self, problem: Renewal, t: Array) -> Answer:
        service = if_wide(prepared(problem.service))
        sums = functools.partial(_sums, problem.rate, service, self.with_cdf)
        return with_zero(problem, t, Method.FIXED_NODE, functools.partial(at_each_time, sums))
