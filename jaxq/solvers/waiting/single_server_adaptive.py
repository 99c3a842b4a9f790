"""The wait and the response time at a single server, by adaptive inversion in bands.

The inversion is that of `sums.adaptive`. This module adds the values that are known exactly: at 0,
past the end of the support, and in an overloaded queue.

Cost: 128 to 2,048 values of the transform for each octave of time, shared by the times in it. With
n places, each value takes n² products.

Where it fails: the atoms and kinks that the problem does not list are smoothed over. A small cdf or
density is right only to its absolute error.

The error estimate is that of `sums.adaptive`, plus a term for atoms that lie too close together for
the series to show them.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.numerics.derivatives import clip_value
from jaxq.solvers.solver import Answer, Method, Solver
from jaxq.solvers.sums.adaptive import AdaptiveSum
from jaxq.solvers.sums.problem import SUM_ROUNDING
from jaxq.solvers.sums.service_rows import MAX_LEVEL
from jaxq.solvers.waiting.single_server_problem import OneServer

_ERROR_AT_ZERO = 2e-10
"""The relative error that is allowed at t = 0, for the quadrature over the service time. It is the
share that `sums.adaptive` allows for the same."""


def only_needed(t: Array, needed: Array, otherwise: Array) -> Array:
    """t where it is needed. The other times repeat a needed one, so that they add no band."""
    spare = jnp.where(needed.any(), jnp.where(needed, t, 0).max(), otherwise)
    return jnp.where(needed, t, lax.stop_gradient(spare))


def chosen(is_first: Array, first: Answer, second: Answer) -> Answer:
    """The first answer at the times where `is_first` holds, and the second at the others."""
    return Answer(*jax.tree.map(lambda x, y: jnp.where(is_first, x, y), first[:3], second[:3]))


def with_known_values(problem: OneServer, t: Array, solve: Callable[[Array], Answer]) -> Answer:
    """The values that need no solver, and those of `solve` at the other times."""
    is_endless = problem.is_overloaded
    is_past = (t >= problem.dist._support()[1] * (1 - SUM_ROUNDING)) & (t > 0)
    needed = (t > 0) & ~is_past & jnp.logical_not(is_endless)
    found = solve(only_needed(t, needed, problem.time_unit()))
    waits = problem.above_zero()
    at_once = problem.mass_at_zero()
    # No error of a solver may take away from the atom at 0.
    sf = clip_value(found.values.sf, 0, waits)
    cdf = clip_value(found.values.cdf, at_once, 1)
    found = found._replace(values=found.values._replace(cdf=cdf, sf=sf))
    mean = problem.dist._mean()
    known = Answer.of(
        Method.CLOSED_FORM,
        cdf=jnp.where(is_past, 1, at_once),
        sf=jnp.where(is_past, 0, waits),
        logpdf=jnp.where(is_past | is_endless, -jnp.inf, problem.asymptotes(jnp.zeros(1))[1]),
        stop_loss=jnp.where(is_past, 0, mean),
        error=jnp.where(is_past | is_endless, 0, _ERROR_AT_ZERO * waits),
        of_stop_loss=jnp.where(mean < jnp.inf, _ERROR_AT_ZERO * mean, 0),
    )
    return chosen(needed, found, known)


@dataclasses.dataclass(frozen=True)
class AdaptiveWait(Solver):
    """Inversion in bands, for `OneServer` with any service time."""

    name = Method.ADAPTIVE

    def solve(self, problem: OneServer, t: Array) -> Answer:
        return with_known_values(problem, t, lambda t: self.inverted(problem, t, jnp.nan))

    def inverted(self, problem: OneServer, t: Array, step: Array | float) -> Answer:
        """The answer at positive times. `step` is that of the service's lattice, or else NaN."""
        # The sums of a few atoms leave waves far shorter than a service, which a short series would
        # neither hold nor notice. `benchmarks/calibrate.py` found 4 times the estimate with one.
        level = MAX_LEVEL if problem.has_few_atoms() else 1
        found = AdaptiveSum(level, tolerance=self.tolerance).solve(problem, t)
        masses = problem.service._atoms()[1]
        if not masses.size:
            return found
        # An atom that is smoothed over holds the mass of about one gap between atoms, and the tail
        # is off by half of that. Without a lattice, the gap is the rule of thumb of `sums.lattice`.
        gap = jnp.where(jnp.isnan(step), problem.time_unit() * masses.max() ** 2, step)
        unseen = jnp.minimum(gap / 2 * found.values.pdf, problem.unlisted_mass(t))
        errors = found.errors
        of_tail = errors.sf + unseen
        errors = errors._replace(cdf=of_tail, sf=of_tail, stop_loss=errors.stop_loss + unseen * gap)
        return found._replace(errors=lax.stop_gradient(errors))
