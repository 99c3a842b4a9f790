"""The terms of a log-likelihood of lengths: densities, intervals and censored tails."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric
from jaxq.fitting.data import TIE, Sample, condense

_DENSITY, _INTERVAL, _CENSORED = range(3)
FEWEST_ROWS = 1024
"""Terms are padded to at least this many rows, so all small data sets share a compiled program."""


class Terms(NamedTuple):
    """The terms of one data set's log-likelihood. Each field has a row for each term."""

    times: Numeric
    """Where the distribution is evaluated. There is one column, or two if any term can be an
    interval: its lower and its upper end."""
    kinds: Numeric
    """Whether the term is a density, the probability of an interval, or a censored length's
    tail."""
    weights: Numeric
    """How many observations the term stands for. It is 0 for padding."""
    starts: Numeric
    """When the period started, or 0 if that does not matter."""

    @staticmethod
    def pooled(sample: Sample, width: float, atoms: np.ndarray | None) -> "Terms":
        """The terms for lengths that share one distribution, so that equal ones can be merged.

        `width` is the step that they were rounded to, or 0. `atoms` holds the lengths that have a
        positive probability. None means that every observed length is such an atom.
        """
        complete = sample.complete
        on_atom = np.full(len(complete), atoms is None and not width)
        for atom in () if atoms is None or width else atoms:
            on_atom |= np.abs(complete - atom) <= TIE * atom
        parts = []
        sides = [-1, 1] if width or atoms is None or len(atoms) else [0]
        for values, kind in (
            (complete[~on_atom], _INTERVAL if width else _DENSITY),
            (complete[on_atom], _INTERVAL),
            (sample.busy[sample.censored], _CENSORED),
        ):
            times, weights = condense(values)
            # An atom's probability is that of a very narrow interval around it. The 1e-300 gives an
            # atom at 0 such an interval too.
            half = (kind == _INTERVAL) * (width / 2 if width else 2 * TIE * times + 1e-300)
            ends = times[:, None] + np.outer(half, sides)
            parts.append((ends, np.full(len(times), kind), weights, 0 * times))
        return Terms(*map(np.concatenate, zip(*parts)))

    @staticmethod
    def placed(sample: Sample, width: float) -> "Terms":
        """One term for each period, for when its distribution depends on its start."""
        kinds = np.where(sample.censored, _CENSORED, _INTERVAL if width else _DENSITY)
        reach = [-width / 2, width / 2] if width else [0]
        times = sample.busy[:, None] + np.outer(kinds == _INTERVAL, reach)
        return Terms(times, kinds, np.ones(len(times)), sample.starts)

    def padded(self, length: int) -> "Terms":
        """Extend to `length` rows, with copies of the last term that have a weight of 0."""
        rows = np.arange(length)
        times, kinds, weights, starts = (x[rows.clip(max=len(self.times) - 1)] for x in self)
        return Terms(times, kinds, weights * (rows < len(self.times)), starts)

    def logs(self, cdf: Array, sf: Array, logpdf: Array, unit: Array) -> Array:
        """The weighted logarithm of each term, from the distribution's values at `times`.

        `unit` is a typical length. It turns a density into a rough probability where a tail
        underflows.
        """
        # Subtract whichever of the cdf and the tail is the smaller, to lose the fewest digits.
        within = jnp.where(cdf[:, 0] < 0.5, cdf[:, -1] - cdf[:, 0], sf[:, 0] - sf[:, -1])
        chance = jnp.where(self.kinds == _CENSORED, sf[:, 0], within)
        interval = self.kinds == _INTERVAL
        # A probability is lost if it nearly underflows, or is a difference with under five digits
        # left. The density times the width then takes its place, and still gives the search a
        # gradient.
        lost = (chance <= 1e-290) | (interval & (chance < 1e-11 * jnp.minimum(cdf, sf)[:, 0]))
        span = jnp.where(interval, self.times[:, -1] - self.times[:, 0], unit)
        logs = jnp.where(lost, logpdf.max(-1) + jnp.log(span), jnp.log(jnp.where(lost, 1, chance)))
        logs = jnp.where(self.kinds == _DENSITY, logpdf[:, 0], logs)
        return jnp.where(self.weights > 0, self.weights * logs, 0)


def padded_length(rows: int) -> int:
    """The least power of 2 times FEWEST_ROWS that holds `rows`. Each length needs a compilation."""
    return FEWEST_ROWS << (max(rows - 1, 0) // FEWEST_ROWS).bit_length()
