"""The M/G/∞ busy period of a smooth law at one time, by a fixed program with an error estimate.

It sums the series of `inversion`, with time in units of t. All masses are those of c = λ(1 - G)p.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.derived.dense import Estimate, better
from jaxq.distributions import Distribution
from jaxq.numerics.inversion import fixed
from jaxq.numerics.inversion.fixed import ARGUMENTS, Sum

_NEWTON_STEPS = 4
_ROUNDING = 4e-16


def _tilt(masses: Array, last: Array) -> Array:
    """About the θ with Σ masses·exp(θu) = 1, which makes the tail level, if c falls that fast."""
    nodes = fixed.panels().nodes
    each, moment = masses.sum(-1), (masses * nodes).sum(-1)
    each, moment = jnp.append(each, each.sum()), jnp.append(moment, moment.sum())
    # By Jensen's inequality none of these is too small, so Newton's steps come from above.
    bounds = jnp.where(each > 1e-290, -jnp.log(each) * each / moment, jnp.inf)
    limit = jnp.minimum(-jnp.log(last) / fixed.REACH, 690)
    theta = bounds.min().clip(0, limit)
    for _ in range(_NEWTON_STEPS):
        tilted = masses * jnp.exp(jnp.minimum(theta * nodes, 700))
        total = tilted.sum()
        theta = jnp.clip(theta - jnp.log(total) * total / (tilted * nodes).sum(), 0, limit)
    return theta


def estimate(rate: Array, law: Distribution, t: Array) -> Estimate:
    grid, arrivals = fixed.panels(), rate * t
    nodes, reach = grid.nodes, grid.nodes.mean(-1)
    cdf, sf, _ = law._tails(t * np.append(nodes, [0, 1]))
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

    # What the series cannot show: aliasing, a law that the nodes miss, and a ripple past its terms.
    spacing = (tilted * nodes).sum() / total
    spread = (tilted * nodes**2).sum() / total / spacing**2 - 1
    missed = (grid.unresolved(tilted) * jnp.minimum((1 + theta) * reach, 1)).sum()
    doubt = missed / total * (2 + total / spacing) + (1 + theta) * grid.unresolved(staying).sum()
    doubt += fixed.hidden_ripple(spacing, spread)
    # So long a time may leave the law, or the fall of p, before the first node.
    unaccounted = jnp.abs(masses.sum() + jnp.expm1(-present_last))
    doubt += arrivals * nodes[0, 0] * (sf_start - sf[0, 0]) + unaccounted
    overshoot = jnp.maximum(moved - jnp.exp(-present_last), 0) / spacing
    settled = total**2 / spacing * jnp.minimum(total / spacing, 1)
    level = jnp.maximum(fixed.DAMPING * size[0] * jnp.abs(first[0]), settled)
    blind = lax.stop_gradient(level * (fixed.ALIASING * jnp.exp(3 * overshoot) + doubt))

    def untilted(direct: Array, series: Any, noise: Array, blind: Array, unit: Any) -> Sum:
        value, error = fixed.euler_sum(series, noise)
        scale = jnp.exp(-theta) / unit
        return Sum(direct + value * scale, (error + blind) * scale + doubt * jnp.abs(direct))

    # The tail is (1 - G)p + ..., and the cdf is Gp + ..., which has the digits of a short time.
    s, alone = ARGUMENTS - theta, sf_now * empty_now
    density = jnp.exp(law._logpdf(t[None])[0]) * empty_now
    tail = untilted(alone, first * renewals, noise, blind, arrivals)
    direct, slope = density + rate * alone * sf_now, -s * first * renewals
    falling = untilted(direct, slope, jnp.abs(s) * noise, blind * (1 + theta), arrivals * t)
    done = grid.weights * cdf * empty * (1 + growth)
    ended = grid.transform(done)
    noise = _ROUNDING * (ended[0].real * size + jnp.abs(ended) * noise / _ROUNDING / size)
    series = ended * renewals
    level = fixed.DAMPING * series[0].real
    missed = (grid.unresolved(done) * np.exp(-fixed.DAMPING * (reach - 1).clip(0))).sum()
    aliased = fixed.ALIASING * jnp.exp(3 * overshoot) * done.sum()
    blind = (aliased + missed) * total / spacing + level * doubt
    head = untilted(cdf_now * empty_now, series, noise, blind, 1.0)
    direct = density - rate * alone * cdf_now
    rising = untilted(direct, s * series, jnp.abs(s) * noise, blind * fixed.DAMPING, t)
    # Exact bounds, which rounding must not cross: Gp <= cdf <= G.
    bounded = jnp.clip(tail.value, sf_now, 1 - cdf_now * empty_now)
    tail = tail._replace(value=tail.value + lax.stop_gradient(bounded - tail.value))
    return Estimate(tail, better(head, Sum(1 - tail.value, tail.error)), better(rising, falling))
