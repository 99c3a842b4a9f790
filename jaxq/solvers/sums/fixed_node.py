"""The busy period of M^X/G/1/n for a smooth service time, by Euler inversion with 64 terms.

Cost: one pass of Horner's scheme on 64 arguments for each time. Unless the service is gamma or
exponential, a quadrature at about 1,000 nodes comes first. Times share nothing.

Where it fails: there is no tilt, so the error is absolute and a small tail misses the tolerance.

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
from jaxq.solvers.solver import Answer, Method, Request, Solver
from jaxq.solvers.sums.problem import FiniteRoom

_ARGUMENTS = euler.ARGUMENTS[: euler.SUM_TERMS]
_CELLS = 22
_ROUNDING = 2e-15


def _service_rule(dist: Distribution, t: Array, marks: Array) -> tuple[Array, Array]:
    """Nodes and masses for a service time cut off at REACH·t, fine enough for every argument."""
    mean = lax.stop_gradient(dist._mean())
    cell = euler.REACH * t / _CELLS
    floor = 1e-10 * jnp.minimum(jnp.minimum(mean, cell), marks.min())
    middle = jnp.minimum(1.3e3 * mean, cell / 3)
    early = quadrature.geometric(floor, middle, 13)
    steps = jnp.append(early, quadrature.geometric(middle, cell / 3, 4)[1:])
    cuts = jnp.sort(jnp.append(cell * np.arange(_CELLS + 1), marks.clip(0, _CELLS * cell)))
    rules = integrals.truncated(dist, cuts, lax.stop_gradient(steps))
    nodes, masses = (jnp.concatenate([x.ravel() for x in column]) for column in zip(*rules))
    return nodes, masses


@functools.singledispatch
def _by_arrivals(service: Distribution, rate: Array, size: int, t: Array) -> tuple[Array, Array]:
    """The arguments of `FiniteRoom.complement`."""
    nodes, masses = _service_rule(service, t, poisson_edges(service._support()[0], rate, size))
    rows = poisson_table(rate * nodes, size)
    return rows @ masses, lax.complex(*(rows @ x.T for x in euler.complements(nodes / t, masses)))


@_by_arrivals.register
def _(service: Gamma | Exponential, rate: Array, size: int, t: Array) -> tuple[Array, Array]:
    """The arrivals are negative binomial, and given j of them the service has j more in shape."""
    shape = gamma_shape(service)
    j = np.arange(size)
    speed = shape / service.mean
    s = _ARGUMENTS / t
    plain = jnp.exp(log_negative_binomial(shape, rate / speed, size))
    each = -plain[:, None] * jnp.expm1(-jnp.outer(shape + j, jnp.log1p(s / (speed + rate))))
    rest = -jnp.expm1(-shape * jnp.log1p(s / speed)) - each.sum(0)
    return jnp.append(plain, 1 - plain.sum()), jnp.vstack([each, rest])


def _sums(problem: FiniteRoom, with_stop_loss: bool, t: Array) -> Sums:
    service = prepared(problem.services[0])
    z = _ARGUMENTS
    complement, _ = problem.complement(*_by_arrivals(service, problem.rate, problem.size, t))
    noise = _ROUNDING * jnp.abs(complement)
    sf = euler.invert(complement / z, noise / np.abs(z))
    pdf = euler.invert(-complement / t, noise / t)
    ripple = euler.hidden_ripple(service._mean() / t, service._central_moments(2)[0], len(z))
    unseen = lax.stop_gradient(ripple * jnp.abs(pdf.value) + euler.ALIASING * jnp.abs(sf.value) / t)
    sf = Sum(sf.value.clip(max=1), sf.error + unseen * t)
    stop_loss = not_found(t)
    if with_stop_loss:
        # The area under the tail up to t, over t, has the transform complement/z².
        area = euler.invert(complement / z**2, noise / np.abs(z) ** 2)
        area_error = area.error + 3 * euler.ALIASING * area.value + unseen * t
        stop_loss = Sum((problem.dist._mean() - t * area.value).clip(0), t * area_error)
    return Sums(Sum(1 - sf.value, sf.error), sf, stop_loss, Sum(pdf.value, pdf.error + unseen))


@dataclasses.dataclass(frozen=True)
class FixedNodeSum(Solver):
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
