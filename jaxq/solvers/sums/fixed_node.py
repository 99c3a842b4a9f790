"""The busy period of M^X/G/1/n for a smooth service time, by Euler inversion with 64 terms.

Cost: one pass of Horner's scheme on 64 arguments for each time. Unless the service is gamma or
exponential, a quadrature at about 1,000 nodes comes first. Times share nothing.

Where it fails: the line of inversion is not moved to suit the tail, so the error is absolute, and a
small tail misses the tolerance.

The error estimate is the sum of:

- truncation: the size of the series at its cut-off;
- rounding: 2e-15 of each term, through the weights of the sum;
- aliasing: exp(-23) of the tail;
- ripple: the waves that nearly constant services leave past the last term.
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions import Distribution, Exponential, Gamma, integrals
from jaxq.distributions.abstract import prepared
from jaxq.distributions.families import gamma_shape
from jaxq.numerics import euler, quadrature
from jaxq.numerics.euler import Sum
from jaxq.numerics.poisson_weights import log_negative_binomial, poisson_edges, poisson_table
from jaxq.solvers import newton_quantile
from jaxq.solvers.inversion.each_time import Sums, at_each_time, not_found, with_zero
from jaxq.solvers.inversion.ripple import first_unseen
from jaxq.solvers.solver import Answer, Method, Request, Solver
from jaxq.solvers.sums.problem import FiniteRoom
from jaxq.solvers.sums.service_rows import BULK, FLOOR

_ARGUMENTS = euler.ARGUMENTS[: euler.SUM_TERMS]
"""The arguments s of the transform, multiplied by t."""
_CELLS = 22
"""The quadrature has this many equal cells, so the fastest wave makes about three turns in each."""
_ROUNDING = 2e-15
"""The relative error that is allowed for each value of the transform. With it,
`benchmarks/calibrate.py` finds no wrong value that passes."""
_SEEN_WAVES = 28
"""The truncation error is measured around term 56, which has this many waves before t."""
_MEAN_ERROR = 1e-12
"""The relative error of the mean, from which the stop-loss function is found by subtraction."""
_EARLY_PANELS = 13
"""The geometric panels that cover the bulk of the service time, within the first cell."""
_LATER_PANELS = 4
"""The geometric panels from there to a third of that cell."""


def _service_rule(dist: Distribution, t: Array, marks: Array) -> tuple[Array, Array]:
    """Nodes and masses for a service time cut off at REACH·t, fine enough for every argument.

    `marks` are further edges of panels, which the Poisson weights of the arrivals need.
    """
    mean = lax.stop_gradient(dist._mean())
    cell = euler.REACH * t / _CELLS
    floor = FLOOR * jnp.minimum(jnp.minimum(mean, cell), marks.min())
    middle = jnp.minimum(BULK * mean, cell / 3)
    early = quadrature.geometric(floor, middle, _EARLY_PANELS)
    steps = jnp.append(early, quadrature.geometric(middle, cell / 3, _LATER_PANELS)[1:])
    cuts = jnp.sort(jnp.append(cell * np.arange(_CELLS + 1), marks.clip(0, _CELLS * cell)))
    rules = integrals.truncated(dist, cuts, lax.stop_gradient(steps))
    nodes, masses = (jnp.concatenate([x.ravel() for x in column]) for column in zip(*rules))
    return nodes, masses


@functools.singledispatch
def _by_arrivals(service: Distribution, rate: Array, size: int, t: Array) -> tuple[Array, Array]:
    """P(j batches arrive in a service), and E[1 - exp(-sS); j arrive] at s = _ARGUMENTS/t.

    There is a row for each j up to `size`, and the last stands for that many or more. These are
    what `FiniteRoom.complement` takes. This general version uses quadrature.
    """
    nodes, masses = _service_rule(service, t, poisson_edges(service._support()[0], rate, size))
    rows = poisson_table(rate * nodes, size)
    return rows @ masses, lax.complex(*(rows @ x.T for x in euler.complements(nodes / t, masses)))


@_by_arrivals.register
def _(service: Gamma | Exponential, rate: Array, size: int, t: Array) -> tuple[Array, Array]:
    """The closed form for a gamma service time, whose number of arrivals is negative binomial.

    Given j arrivals, the service time is gamma with the shape + j and the rate `speed` + `rate`.
    """
    shape = gamma_shape(service)
    j = np.arange(size)
    speed = shape / service.mean
    s = _ARGUMENTS / t
    plain = jnp.exp(log_negative_binomial(shape, rate / speed, size))
    each = -plain[:, None] * jnp.expm1(-jnp.outer(shape + j, jnp.log1p(s / (speed + rate))))
    rest = -jnp.expm1(-shape * jnp.log1p(s / speed)) - each.sum(0)
    return jnp.append(plain, 1 - plain.sum()), jnp.vstack([each, rest])


def _sums(problem: FiniteRoom, with_stop_loss: bool, t: Array) -> Sums:
    """The values and their estimated errors at one positive time."""
    service = prepared(problem.services[0])
    z = _ARGUMENTS
    complement, _ = problem.complement(*_by_arrivals(service, problem.rate, problem.size, t))
    noise = _ROUNDING * jnp.abs(complement)
    sf = euler.invert(complement / z, noise / np.abs(z))
    # The density has the transform 1 - complement, and a constant adds nothing at a positive time.
    pdf = euler.invert(-complement / t, noise / t)
    mean, square_cv = service._mean(), service._central_moments(2)[0]
    # The first term allows for a service time far from normal, and the second for higher harmonics.
    ripple = euler.hidden_ripple(mean / t, square_cv, len(z))
    ripple += first_unseen(t / mean, square_cv, _SEEN_WAVES)
    # The ripple and the aliasing do not show in the terms. `unseen` is their sum, as a density.
    unseen = lax.stop_gradient(ripple * jnp.abs(pdf.value) + euler.ALIASING * jnp.abs(sf.value) / t)
    sf = Sum(sf.value.clip(max=1), sf.error + unseen * t)
    stop_loss = not_found(t)
    if with_stop_loss:
        # The area under the tail up to t, over t, has the transform complement/z².
        area = euler.invert(complement / z**2, noise / np.abs(z) ** 2)
        # Aliasing adds the area up to 3t, which is at most three times as large.
        area_error = area.error + 3 * euler.ALIASING * area.value + unseen * t
        whole = problem.dist._mean()
        stop_loss = Sum((whole - t * area.value).clip(0), t * area_error + _MEAN_ERROR * whole)
    return Sums(Sum(1 - sf.value, sf.error), sf, stop_loss, Sum(pdf.value, pdf.error + unseen))


@dataclasses.dataclass(frozen=True)
class FixedNodeSum(Solver):
    """Euler inversion at fixed nodes, for `FiniteRoom` with a smooth service time."""

    name = Method.FIXED_NODE

    is_alone: bool = False
    """Whether no solver comes after this one. It then also gives the values at t = 0 and the
    stop-loss function, which need the mean. Otherwise those are left to the next solver."""

    def solve(self, problem: FiniteRoom, t: Array) -> Answer:
        each = functools.partial(at_each_time, functools.partial(_sums, problem, self.is_alone))
        at_zero = problem.at_zero(t) if self.is_alone else (jnp.nan,) * 3
        return with_zero(at_zero, t, self.name, each)

    def narrowed(self, request: Request) -> Solver | None:
        return None if request.function == "stop_loss" and not self.is_alone else self

    def quantile(self, problem: FiniteRoom, lower: Array, upper: Array) -> Sum:
        return newton_quantile.level_by_level(problem, self, lower)
