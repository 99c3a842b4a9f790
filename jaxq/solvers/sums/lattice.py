"""Sums of service times that all lie on one step, as rounded data do: exact, by an FFT.

Cost: the transform at 2,048 arguments, or at 32,768 if later times need them, shared by all times.

Where it fails: past the table's end, and if the atoms have no step in common. The adaptive solver
answers there, and in tails below 1e-6 if it has more digits.

The error estimate is a constant: aliasing of exp(-23), and rounding that grows by exp(11.5).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxq.distributions import levels
from jaxq.solvers.solver import Answer, Method, Solver
from jaxq.solvers.sums.adaptive import AdaptiveSum
from jaxq.solvers.sums.problem import Spectrum, SumOfServices

_SHORT = 1 << 11
_FLOOR = 1e-6
_ERROR = 3e-10
_DAMPING = 11.5
_FEW_ATOMS = 16


class _Step(NamedTuple):
    step: Array
    """NaN if the atoms have none in common."""
    misfit: Array
    """How far they lie off it, relative to their size."""

    @staticmethod
    def of(problem: SumOfServices) -> "_Step":
        places, masses = map(jnp.concatenate, zip(*(x._atoms() for x in problem.services)))
        places = jnp.sort(lax.stop_gradient(jnp.where(masses > 0, places, 0)))
        # Many atoms do not come this near to a step by chance, and float32 data come no nearer.
        tolerance = 2e-7 if len(places) > _FEW_ATOMS else 1e-12
        top = places[-1]
        gaps = jnp.diff(places, prepend=0)
        gap = jnp.where(gaps > 2 * tolerance * top, gaps, jnp.inf).min()
        divisors = jnp.arange(1, min(max(4_000_000 // len(places), 1), 4096) + 1)
        steps = top / jnp.round(top / gap * divisors)
        counts = places / steps[:, None]
        off = jnp.abs(counts - jnp.round(counts))
        fits = (off <= jnp.minimum(tolerance * counts, 0.01)).all(-1)
        best = jnp.argmax(fits)
        misfit = (off[best] / counts[best].clip(1)).max()
        return _Step(jnp.where(fits[best], steps[best], jnp.nan), 2 * misfit + 1e-14)

    def reached(self, t: Array) -> Array:
        return jnp.floor(lax.stop_gradient(t) / self.step * (1 + self.misfit))

    def tails(self, complement: Callable[[Spectrum], Array], length: int) -> Array:
        """P(X > n steps) for n < length, from a function that gives 1 - E exp(-sX)."""
        damped = jnp.exp(-_DAMPING / length * jnp.arange(length))

        def spectrum(places: Array, rows: Array) -> Array:
            index = jnp.nan_to_num(jnp.round(lax.stop_gradient(places) / self.step)).clip(0, length)
            binned = jnp.zeros((len(rows), length)).at[:, index.astype(int)].add(rows, mode="drop")
            return rows.sum(-1, keepdims=True) - jnp.fft.rfft(binned * damped, 2 * length)

        one_step = -jnp.expm1(-(_DAMPING + 1j * jnp.pi * jnp.arange(length + 1)) / length)
        return jnp.fft.irfft(complement(spectrum) / one_step)[:length] / damped


def _table(problem: SumOfServices, grid: _Step, is_enough: Callable[[Array], Array]) -> Array:
    """A short table of tails if that is enough, or a long one. What a table lacks is NaN."""
    longest = problem.lattice_length
    complement = problem.lattice_complement
    short = grid.tails(complement, min(_SHORT, longest))
    padded = jnp.pad(short, (0, longest - len(short)), constant_values=jnp.nan)
    if len(short) < longest:
        done = is_enough(short) | jnp.isnan(grid.step)
        padded = lax.cond(done, lambda: padded, lambda: grid.tails(complement, longest))
    return jnp.where(jnp.isnan(grid.step), jnp.nan, padded)


@dataclasses.dataclass(frozen=True)
class Lattice(Solver):
    name = Method.LATTICE

    def solve(self, problem: SumOfServices, t: Array) -> Answer:
        grid = _Step.of(problem)
        longest = problem.lattice_length
        steps = grid.reached(t)
        needed = jnp.where(steps >= longest, 0, steps).max()
        table = _table(problem, grid, lambda short: needed < len(short))
        index = jnp.nan_to_num(steps).clip(0, longest - 1).astype(int)
        within = steps < longest
        # Past the table the smoothed tail is best halfway between two atoms.
        halfway = jnp.where(steps >= longest, (steps + 0.5) * grid.step, t)
        at, errors, method, *_ = AdaptiveSum().solve(problem, halfway)
        exact = within & ((table[index] > _FLOOR) | ~(errors.sf < _ERROR))
        sf = jnp.where(exact, table[index].clip(0, 1), at.sf)
        sf = jnp.where(t < problem.dist._support()[0] * (1 - 1e-14), 1, sf)
        step = jnp.nan_to_num(grid.step)
        passed = step * jnp.cumsum(table)[index] - sf * ((index + 1) * step - t)
        smoothed = at.stop_loss + sf * (halfway - t)
        stop_loss = jnp.where(exact, problem.dist._mean() - passed, smoothed).clip(0)
        method = jnp.where(exact, Method.LATTICE, method)
        error = jnp.where(exact, _ERROR, errors.sf)
        of_stop_loss = jnp.where(exact, _ERROR * t, errors.stop_loss)
        return Answer.of(
            method, 1 - sf, sf, jnp.full_like(sf, -jnp.inf), stop_loss, error, of_stop_loss
        )

    def search_quantile(self, problem: SumOfServices, lower: Array, upper: Array) -> Array:
        """Read the quantiles off the table, and search only for a level that it does not hold."""
        grid = _Step.of(problem)
        table = lax.stop_gradient(_table(problem, grid, lambda short: (short[-1] < upper).all()))
        reached = lax.cummin(jnp.nan_to_num(table, nan=1))
        steps = jnp.searchsorted(-reached, -(upper + _ERROR))
        found = (steps < len(table)) & (upper > _FLOOR) & (lower > _FLOOR)
        tabled = levels.at_level(problem.dist, lower, steps * grid.step)

        def with_search() -> Array:
            return jnp.where(found, tabled, Solver.search_quantile(self, problem, lower, upper))

        return lax.cond(found.all(), lambda: tabled, with_search)
