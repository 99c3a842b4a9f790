"""The first stage of a computed law: values and quantiles from an estimate at one time each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import part
from jaxq.distributions import Distribution, integrals, levels
from jaxq.distributions.law import Law
from jaxq.distributions.line import with_slopes_at_zero
from jaxq.engine import Checked, chebyshev, loops, map_in_chunks, on_cpu
from jaxq.numerics import quadrature
from jaxq.numerics.inversion import fixed
from jaxq.numerics.inversion.fixed import Sum
from jaxq.numerics.special import safe_log

TAIL_TOLERANCE, DENSITY_TOLERANCE = 1e-8, 1e-7
"""Relative errors above these go on to the careful method."""
LEAST_ELASTICITY = 1e-3
_SMALLEST = 1e-280
_TABLE_FROM, _TABLE_PANELS, _TABLE_NODES = 512, 24, 14
_AT_ONCE = 4
_CELLS = 22
_ROUNDING = 2e-15
_NEWTON_STEPS, _LAST_STEP = 12, 2e-5


class Estimate(NamedTuple):
    sf: Sum
    cdf: Sum
    pdf: Sum


def better(first: Sum, second: Sum) -> Sum:
    return Sum(*(jnp.where(first.error < second.error, *pair) for pair in zip(first, second)))


def service_rule(law: Distribution, t: Array, marks: Array) -> tuple[Array, Array]:
    """Nodes and masses for a service law cut off at REACH·t, fine enough for every argument."""
    mean, cell = lax.stop_gradient(law._mean()), fixed.REACH * t / _CELLS
    floor = 1e-10 * jnp.minimum(jnp.minimum(mean, cell), marks.min())
    middle = jnp.minimum(1.3e3 * mean, cell / 3)
    early = quadrature.geometric(floor, middle, 13)
    steps = jnp.append(early, quadrature.geometric(middle, cell / 3, 4)[1:])
    cuts = jnp.sort(jnp.append(cell * np.arange(_CELLS + 1), marks.clip(0, _CELLS * cell)))
    rules = integrals.truncated(law, cuts, lax.stop_gradient(steps))
    nodes, masses = (jnp.concatenate([x.ravel() for x in column]) for column in zip(*rules))
    return nodes, masses


def from_complement(complement: Array, service: Distribution, t: Array) -> Estimate:
    """For a sum of services, from its 1 - E exp(-sX) at MORE_ARGUMENTS/t. Errors are absolute."""
    noise, z = _ROUNDING * jnp.abs(complement), fixed.MORE_ARGUMENTS
    sf = fixed.euler_sum(complement / z, noise / np.abs(z))
    pdf = fixed.euler_sum(-complement / t, noise / t)
    ripple = fixed.hidden_ripple(service._mean() / t, service._central_moments(2)[0], len(z))
    ripple = lax.stop_gradient(ripple * jnp.abs(pdf.value) + fixed.ALIASING * jnp.abs(sf.value) / t)
    sf = Sum(sf.value.clip(max=1), sf.error + ripple * t)
    return Estimate(sf, Sum(1 - sf.value, sf.error), Sum(pdf.value, pdf.error + ripple))


def _each(function: Callable[[Array], Any], t: Array) -> Any:
    """`vmap`, but a CPU skips the copies of the last time that pad a small call."""
    if len(t) <= _AT_ONCE or len(t) % _AT_ONCE or not on_cpu():
        return map_in_chunks(function, t)
    index, groups = jnp.arange(len(t)), t.reshape(-1, _AT_ONCE)
    last = jnp.where(t != t[-1], index + 1, 0).max()
    function = jax.jit(jax.vmap(function))  # traced once, for its shapes and for the loop
    shapes = jax.eval_shape(function, groups[0])
    blank = jax.tree.map(lambda x: jnp.zeros(groups.shape, x.dtype), shapes)

    def fill(turn: Array, found: Any) -> Any:
        return jax.tree.map(lambda x, new: x.at[turn].set(new), found, function(groups[turn]))

    found = loops.repeat(last // _AT_ONCE + 1, fill, blank, len(groups))
    return jax.tree.map(lambda x: x.ravel()[jnp.minimum(index, last)], found)


def tabulated(law: Any, t: Array, panels: int = _TABLE_PANELS) -> Estimate:
    """The estimates at many positive times, by polynomials through their logarithms in log t."""
    y = jnp.log(t)
    low, high = lax.stop_gradient((y.min(), y.max()))
    width = jnp.maximum(high - low, panels / 16)  # narrow panels would turn rounding into slope
    nodes = jnp.exp(low + width * chebyshev.nodes(panels, _TABLE_NODES))
    panel, place = chebyshev.locate((y - low) / width, panels)

    def read(at: Sum) -> Sum:
        values, errors = (x.reshape(nodes.shape) for x in at)
        series = chebyshev.series(jnp.log(values), 1)
        value = jnp.exp(chebyshev.total(series.T, place, panel))
        error = chebyshev.error(series, 1) + 2 * (errors / values).max(1)
        return Sum(value, lax.stop_gradient(error[panel] * value))

    stacked = jax.tree.map(lambda *x: jnp.stack(x), *map_in_chunks(law._estimate, nodes.ravel()))
    return Estimate(*map(Sum, *jax.vmap(read)(stacked)))


def values(law: Any, t: Array, with_cdf: bool = True) -> dict[str, Checked]:
    """At any times, with the limits at t <= 0 and t = inf."""
    given, inside = t, (t > 0) & (t < jnp.inf)
    typical = lax.stop_gradient(jnp.where(inside.any(), t[jnp.argmax(inside)], 1))
    t = jnp.where(inside, t, typical)
    sf, cdf, pdf = tabulated(law, t) if len(t) >= _TABLE_FROM else _each(law._estimate, t)

    if with_cdf:
        sf = better(Sum(1 - cdf.value, cdf.error), sf)

    def checked(at: Sum, tolerance: float, before: Any, at_zero: Any, beyond: float) -> Checked:
        outside = jnp.select([given < 0, given == 0, given > 0], [before, at_zero, beyond], jnp.nan)
        accurate = (at.error <= tolerance * at.value) & (at.value > _SMALLEST)
        known = (given != 0) | ~jnp.isnan(at_zero)
        return Checked(jnp.where(inside, at.value, outside), jnp.where(inside, accurate, known))

    mass, start = law._at_zero()
    tail = checked(sf, TAIL_TOLERANCE, 1, 1 - mass, 0)
    head = checked(cdf, TAIL_TOLERANCE, 0, mass, 1)
    density = checked(pdf, DENSITY_TOLERANCE, 0, start, 0)
    error = jnp.where(inside, sf.error + 1e-11 * sf.value, 0 * tail.values)
    found = {
        "sf": tail,
        "cdf": head._replace(accurate=head.accurate & tail.accurate),  # so one error holds for both
        "pdf": density,
        "logpdf": density._replace(values=safe_log(density.values)),
        "error": tail._replace(values=lax.stop_gradient(error)),
    }
    sloped = with_slopes_at_zero(law, given, {name: x.values for name, x in found.items()})
    return {name: x._replace(values=sloped[name]) for name, x in found.items()}


class _Estimated(Law):
    """A law as its estimates show it, for the derivative of a quantile."""

    law: Any = part(Law)

    def _values(self, t: Array) -> dict[str, Array]:
        return {name: at.value for name, at in self.law._estimate(t)._asdict().items()}


def quantile(law: Any, p: Array) -> Checked:
    """By Newton's method in log t, on the logarithm of the cumulative hazard."""
    known = lax.stop_gradient(law)

    def solve(p: Array) -> Checked:
        target = -jnp.log1p(-lax.stop_gradient(p))

        def improve(state: tuple) -> tuple:
            t, _, _, steps = state
            sf, cdf, pdf = known._estimate(t)
            early = cdf.value < 0.5
            hazard = jnp.where(early, -jnp.log1p(-cdf.value), -jnp.log(sf.value))
            move = jnp.log(target / hazard) * hazard * sf.value / (t * pdf.value)
            slope = t * pdf.value
            error = (jnp.where(early, cdf.error, sf.error) + jnp.abs(move) * t * pdf.error) / slope
            return t * jnp.exp(move.clip(-2, 2)), jnp.abs(move), error, steps + 1

        start = known._mean() * jnp.maximum(target, 0.3), jnp.ones_like(p), jnp.ones_like(p), 0
        t, move, error, _ = lax.while_loop(
            lambda x: (x[1] > _LAST_STEP) & (x[3] < _NEWTON_STEPS), improve, start
        )
        accurate = (move <= _LAST_STEP) & (error >= 0) & (error <= TAIL_TOLERANCE)
        return Checked(levels.at_level(_Estimated._unchecked(law=law), p, t), accurate)

    return _each(solve, p)
