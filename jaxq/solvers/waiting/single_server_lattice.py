"""The wait and the response time at a single server whose services are multiples of one step.

The wait is not a multiple of the step, but within a step its tail is a Poisson mixture of a few
tables. Each table holds the coefficients of a power series, which one inverse FFT finds. So the
atoms and the kinks, which all lie on the lattice, cost no accuracy.

Cost: the transform at 512 arguments, or at 8,192 if later times need them, shared by all times.

Where it fails: past the table's end, and if the atoms have no step in common. The adaptive solver
answers there, and in a small tail if it has more digits.

The error estimate is the sum of:

- aliasing: exp(-23) of the tail;
- rounding: a few epsilons times the problem's `condition`, which grows along the table;
- the effect of the distance by which the atoms miss the lattice.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import unchecked
from jaxq.distributions import Deterministic, Empirical, Values
from jaxq.numerics.poisson_weights import poisson_table
from jaxq.numerics.series import tail_sums
from jaxq.numerics.special import safe_log
from jaxq.solvers.problem import Solvable
from jaxq.solvers.solver import Answer, Method, Solver
from jaxq.solvers.sums.lattice import ALIASING, DAMPING, Step
from jaxq.solvers.waiting.single_server_adaptive import (
    AdaptiveWait,
    chosen,
    only_needed,
    with_known_values,
)
from jaxq.solvers.waiting.single_server_problem import MOST_ARRIVALS, OneServer

_SHORT = 1 << 9
"""The length of the table that is tried first. It costs a sixteenth of the longest one."""
_USED = 0.5
"""The short table serves times up to this share of its length, where the damping has raised the
rounding only 300 times."""
_ROUNDING = 2e-15
"""The rounding error of the first entries of a table, per unit of the problem's `condition`. With
it, `benchmarks/calibrate.py` finds no error above the estimate."""


def _tables(problem: OneServer, step: Array, length: int) -> Array:
    """The tables Tᵢ of `OneServer.wait_on_lattice`, for the time that is asked for.

    An atom past the table is cut off at its end, which changes no tail before that.
    """
    places, masses = problem.service._atoms()
    index = jnp.round(lax.stop_gradient(places / step)).clip(0, length).astype(int)
    tails = tail_sums(jnp.zeros(length + 1).at[index].add(masses))[1:]
    damped = jnp.exp(-DAMPING / length * jnp.arange(length))
    one_step = -jnp.expm1(-(DAMPING + 1j * jnp.pi * jnp.arange(length + 1)) / length)

    def spectrum(sequences: Array) -> Array:
        return one_step * jnp.fft.rfft(sequences * damped, 2 * length)

    of_wait = problem.wait_on_lattice(step, tails, spectrum)
    complements = problem.with_own_service(of_wait, spectrum(tails))
    return jnp.fft.irfft(complements / one_step)[:, :length] / damped


def _read(problem: OneServer, grid: Step, length: int, t: Array) -> Answer:
    """The answer from tables of this length. Past their end, its error is infinite."""
    step = problem.moving_step(grid.step)
    rate = problem.rate
    tables = _tables(problem, step, length)
    steps = grid.reached(t)
    index = steps.clip(0, length - 1).astype(int)
    here = tables[:, index]
    counts = poisson_table(rate * ((steps + 1) * step - t).clip(0), MOST_ARRIVALS)
    sf = (counts * here[:-1]).sum(0)
    pdf = rate * (counts * jnp.diff(here, axis=0)).sum(0)
    # Up to the end of a step, the probability of i batches integrates to P(more than i)/rate.
    areas = tail_sums(poisson_table(rate * step, MOST_ARRIVALS))[1:] @ tables[:-2] / rate
    rest = (tail_sums(counts, 0)[1:] * here[:-2]).sum(0) / rate
    mean = problem.dist._mean()
    stop_loss = (mean - jnp.cumsum(areas)[index] + rest).clip(0)
    rounding = _ROUNDING * problem.condition * jnp.exp(DAMPING * index / length)
    error = rounding + ALIASING * jnp.abs(sf) + grid.misfit * (jnp.abs(sf) + t * jnp.abs(pdf))
    error = jnp.where(steps < length, error, jnp.inf)
    of_stop_loss = t * error + (ALIASING + grid.misfit * problem.condition) * mean
    return Answer.of(Method.LATTICE, 1 - sf, sf, safe_log(pdf), stop_loss, error, of_stop_loss)


def _tabled(problem: OneServer, grid: Step, t: Array) -> Answer:
    """The answer from the shortest table that will do, with an infinite error if there is none."""
    # Shorten the step until at most one batch is expected in it.
    parts = jnp.ceil(lax.stop_gradient(problem.rate) * grid.step)
    grid = grid._replace(step=grid.step / parts)
    longest = problem.lattice_length
    steps = grid.reached(t)
    latest = jnp.where(steps < longest, steps, -1).max()

    def no_table(t: Array) -> Answer:
        return Answer.of(Method.LATTICE, t, t, t, t, jnp.full_like(t, jnp.inf))

    lengths = sorted({min(_SHORT, longest), longest})
    ways: list[Callable] = [
        no_table,
        *(functools.partial(_read, problem, grid, x) for x in lengths),
    ]
    needed = jnp.where(latest < 0, 0, jnp.where(latest < _USED * _SHORT, 1, len(lengths)))
    return lax.switch(needed, ways, t)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _moved(solver: AdaptiveWait, dist: Solvable, t: Array, offsets: Array) -> Values:
    """Zeros, with the derivative of the values as the service's atoms move by `offsets` from 0."""
    return Values(*(jnp.zeros_like(t),) * len(Values._fields))


@_moved.defjvp
def _(solver: AdaptiveWait, primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    dist, t, offsets = primals
    problem = dist._problem()
    places, masses = problem.service._atoms()

    def values(offsets: Array) -> Values:
        service = unchecked(Empirical, values=places + offsets, weights=masses)
        return solver.inverted(problem.with_service(service), t, jnp.nan).values

    return _moved(solver, *primals), jax.jvp(values, (offsets,), (tangents[2],))[1]


@dataclasses.dataclass(frozen=True)
class LatticeWait(Solver):
    """Tables of tails by an FFT, for `OneServer` with a service time that has nothing but atoms."""

    name = Method.LATTICE

    def solve(self, problem: OneServer, t: Array) -> Answer:
        return with_known_values(problem, t, functools.partial(self._best, problem))

    def _best(self, problem: OneServer, t: Array) -> Answer:
        """At each positive time, the answer of the table, unless the inversion has more digits."""
        adaptive = AdaptiveWait(tolerance=self.tolerance)
        grid = Step.of(problem)
        if isinstance(problem.service, Deterministic):
            tabled = _tabled(problem, grid, t)
        else:
            # The tables can follow only a change that stretches all the atoms alike. The inversion
            # supplies the derivative for the rest of their movement.
            places, masses = problem.service._atoms()
            stretched = problem.moving_step(lax.stop_gradient(places))
            service = unchecked(Empirical, values=stretched, weights=masses)
            tabled = _tabled(problem.with_service(service), grid, t)
            moved = _moved(adaptive, *lax.stop_gradient((problem.dist, t)), places - stretched)
            tabled = tabled._replace(values=Values(*map(jnp.add, tabled.values, moved)))
        needed = ~self.meets_tolerance(tabled, "sf")

        def with_inversion() -> tuple:
            times = only_needed(t, needed, problem.time_unit())
            inverted = adaptive.inverted(problem, times, grid.step)
            has_no_table = ~(tabled.errors.sf < jnp.inf)
            is_better = needed & (has_no_table | (inverted.errors.sf < tabled.errors.sf))
            return chosen(is_better, inverted, tabled)[:3]

        return Answer(*lax.cond(needed.any(), with_inversion, lambda: tabled[:3]))
