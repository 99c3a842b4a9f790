"""Sums of service times that are all multiples of one step, as rounded data are, by an FFT.

The sum is then a multiple of the step too. Its tails at 0, 1, 2, ... steps are the coefficients of
a power series, so one inverse FFT of the transform on a circle gives a whole table of them.

Cost: the transform at 2,048 arguments, or at 32,768 if later times need them, shared by all times.

Where it fails: past the table's end, if the atoms have no step in common, and in M^X/G/1 once more
than 256 batches may have arrived in one service. The adaptive solver answers there, and in tails
below 1e-6 if it has more digits.

The error estimate of the table is a constant, for aliasing of exp(-23) and rounding that grows by
exp(11.5), plus the problem's `lattice_error`. To that of the adaptive solver it adds a term for the
atoms that lie too close together for its series to show.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxq.distributions import levels
from jaxq.solvers.solver import Answer, Method, Solver
from jaxq.solvers.sums.adaptive import AdaptiveSum
from jaxq.solvers.sums.problem import SUM_ROUNDING, Spectrum, SumOfServices

_SHORT = 1 << 11
"""The length of the table that is tried first. It costs a sixteenth of the longest one."""
_FLOOR = 1e-6
"""A tabled probability below this has under four digits, so the adaptive solver may do better."""
DAMPING = 11.5
"""The sequence is damped by exp(-DAMPING) over the table, which is half the period of the FFT.
Aliasing is then exp(-2·DAMPING), and rounding grows by up to exp(DAMPING): the two are alike."""
ALIASING = math.exp(-2 * DAMPING)
"""The share of a later tail that aliasing adds to an entry of the table."""
_ERROR = 3e-10
"""The absolute error of a tabled tail: 1e-10 of aliasing, and twice that for rounding."""
_FEW_ATOMS = 16
"""Up to this many atoms might come near to some step by chance, so they must fit it closely."""
_CLOSE_FIT = 1e-12
"""The relative distance from a multiple of the step that few atoms may have: rounding alone."""
_LOOSE_FIT = 2e-7
"""The distance that many atoms may have. Data that were stored in float32 come no nearer."""
_MOST_OFF = 0.01
"""No atom may be further off than this share of a step, or a tiny step would fit anything."""
_MOST_DIVISORS = 4096
"""The step is sought among this many whole fractions of the least gap between atoms."""
_MOST_TRIALS = 4_000_000
"""A limit on the divisors times the atoms, which bounds the memory of that search."""


class Step(NamedTuple):
    """The longest step of which every atom of the service times is a multiple."""

    step: Array
    """Its length, or NaN if the atoms have none in common."""
    misfit: Array
    """A bound on how far the atoms lie from their multiples, relative to their size."""

    @staticmethod
    def of(problem: SumOfServices) -> "Step":
        """Find the step. It divides the least gap between atoms, so try gap/1, gap/2 and so on."""
        places, masses = map(jnp.concatenate, zip(*(x._atoms() for x in problem.services)))
        places = jnp.sort(lax.stop_gradient(jnp.where(masses > 0, places, 0)))
        tolerance = _LOOSE_FIT if len(places) > _FEW_ATOMS else _CLOSE_FIT
        top = places[-1]
        gaps = jnp.diff(places, prepend=0)
        gap = jnp.where(gaps > 2 * tolerance * top, gaps, jnp.inf).min()
        divisors = jnp.arange(1, min(max(_MOST_TRIALS // len(places), 1), _MOST_DIVISORS) + 1)
        # A gap has few digits, so each candidate is adjusted to divide the last atom exactly.
        steps = top / jnp.round(top / gap * divisors)
        counts = places / steps[:, None]
        off = jnp.abs(counts - jnp.round(counts))
        fits = (off <= jnp.minimum(tolerance * counts, _MOST_OFF)).all(-1)
        best = jnp.argmax(fits)
        misfit = (off[best] / counts[best].clip(1)).max()
        return Step(jnp.where(fits[best], steps[best], jnp.nan), 2 * misfit + SUM_ROUNDING)

    def reached(self, t: Array) -> Array:
        """The number of whole steps in t. A time within the misfit of a step has reached it."""
        return jnp.floor(lax.stop_gradient(t) / self.step * (1 + self.misfit))

    def tails(self, complement: Callable[[Spectrum], Array], length: int) -> Array:
        """P(X > n steps) for n < length, from a function that gives 1 - E exp(-sX).

        With z = s·step, the sum of exp(-zn)·P(X > n steps) is (1 - E exp(-sX))/(1 - exp(-z)). At
        z = (DAMPING + iπk)/length, that is the discrete Fourier transform of the damped tails. An
        atom past the table is dropped from E exp(-sS), as if that service never ended.
        """
        damped = jnp.exp(-DAMPING / length * jnp.arange(length))

        def spectrum(places: Array, rows: Array) -> Array:
            index = jnp.nan_to_num(jnp.round(lax.stop_gradient(places) / self.step)).clip(0, length)
            binned = jnp.zeros((len(rows), length)).at[:, index.astype(int)].add(rows, mode="drop")
            return rows.sum(-1, keepdims=True) - jnp.fft.rfft(binned * damped, 2 * length)

        one_step = -jnp.expm1(-(DAMPING + 1j * jnp.pi * jnp.arange(length + 1)) / length)
        return jnp.fft.irfft(complement(spectrum) / one_step)[:length] / damped


def _table(problem: SumOfServices, grid: Step, is_enough: Callable[[Array], Array]) -> Array:
    """A short table of tails if that is enough, or a long one. What a table lacks is NaN."""
    longest = problem.lattice_length
    complement = problem.lattice_complement
    short = grid.tails(complement, min(_SHORT, longest))
    padded = jnp.pad(short, (0, longest - len(short)), constant_values=jnp.nan)
    if len(short) < longest:
        done = is_enough(short) | jnp.isnan(grid.step)
        padded = lax.cond(done, lambda: padded, lambda: grid.tails(complement, longest))
    return jnp.where(jnp.isnan(grid.step), jnp.nan, padded)


def _unseen_atoms(problem: SumOfServices) -> Array:
    """The error that smoothed atoms leave in the tail, over the density times a mean service.

    Far out, atoms lie too close together for the series of the adaptive solver to show them, so its
    own estimate misses them. With constant service they hold the mass of one service time, and the
    error is half of that. Other services spread the mass over more atoms. The square of their
    largest mass allows for that. It is a rule of thumb, which `benchmarks/calibrate.py` checks for
    services with two atoms.
    """
    masses = jnp.concatenate([x._atoms()[1] for x in problem.services])
    return lax.stop_gradient(masses.max() ** 2 / 2)


@dataclasses.dataclass(frozen=True)
class Lattice(Solver):
    """A table of tails by an FFT, for a `SumOfServices` whose services have nothing but atoms."""

    name = Method.LATTICE

    def solve(self, problem: SumOfServices, t: Array) -> Answer:
        grid = Step.of(problem)
        longest = problem.lattice_length
        steps = grid.reached(t)
        needed = jnp.where(steps >= longest, 0, steps).max()
        table = _table(problem, grid, lambda short: needed < len(short))
        index = jnp.nan_to_num(steps).clip(0, longest - 1).astype(int)
        within = steps < longest
        # Past the table, the adaptive solver smooths the steps of the tail over. Its curve is
        # nearest to the true tail halfway between two atoms, so it is read there.
        halfway = jnp.where(steps >= longest, (steps + 0.5) * grid.step, t)
        at, errors, method, *_ = AdaptiveSum().solve(problem, halfway)
        spacing, _ = problem.renewals()
        unseen = _unseen_atoms(problem) * spacing * at.pdf
        smoothed_error = errors.sf + unseen
        table_error = _ERROR + problem.lattice_error(t)
        has_digits = (table[index] > _FLOOR) & (table_error < 2 * _ERROR)
        exact = within & (has_digits | ~(smoothed_error < table_error))
        sf = jnp.where(exact, table[index].clip(0, 1), at.sf)
        sf = jnp.where(t < problem.dist._support()[0] * (1 - SUM_ROUNDING), 1, sf)
        step = jnp.nan_to_num(grid.step)
        # The stop-loss function is the mean, less the area under the tail up to t.
        passed = step * jnp.cumsum(table)[index] - sf * ((index + 1) * step - t)
        smoothed = at.stop_loss + sf * (halfway - t)
        stop_loss = jnp.where(exact, problem.dist._mean() - passed, smoothed).clip(0)
        method = jnp.where(exact, Method.LATTICE, method)
        error = jnp.where(exact, table_error, smoothed_error)
        of_stop_loss = jnp.where(exact, table_error * t, errors.stop_loss + unseen * spacing / 4)
        return Answer.of(
            method, 1 - sf, sf, jnp.full_like(sf, -jnp.inf), stop_loss, error, of_stop_loss
        )

    def search_quantile(self, problem: SumOfServices, lower: Array, upper: Array) -> Array:
        """Read the quantiles off the table, and search only for a level that it does not hold."""
        grid = Step.of(problem)
        table = lax.stop_gradient(_table(problem, grid, lambda short: (short[-1] < upper).all()))
        # The search needs tails that never rise, which rounding and the NaN padding would break.
        reached = lax.cummin(jnp.nan_to_num(table, nan=1))
        steps = jnp.searchsorted(-reached, -(upper + _ERROR))
        found = (steps < len(table)) & (upper > _FLOOR) & (lower > _FLOOR)
        found &= problem.lattice_error(steps * grid.step) < _ERROR
        tabled = levels.at_level(problem.dist, lower, steps * grid.step)

        def with_search() -> Array:
            return jnp.where(found, tabled, Solver.search_quantile(self, problem, lower, upper))

        return lax.cond(found.all(), lambda: tabled, with_search)
