"""The terms of a log-likelihood of lengths: densities, intervals and censored tails."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric
from jaxq.fitting.data import TIE, Sample, condense

_DENSITY, _INTERVAL, _CENSORED = range(3)
FEWEST_ROWS = 1024


class Terms(NamedTuple):
    times: Numeric
    """A row for each term. If any can be an interval, each has two ends."""
    kinds: Numeric
    weights: Numeric
    starts: Numeric

    @staticmethod
    def pooled(sample: Sample, width: float, atoms: np.ndarray | None) -> "Terms":
        """For lengths of one distribution, rounded to `width`. With `atoms` None, each is one."""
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
            half = (kind == _INTERVAL) * (width / 2 if width else 2 * TIE * times + 1e-300)
            ends = times[:, None] + np.outer(half, sides)
            parts.append((ends, np.full(len(times), kind), weights, 0 * times))
        return Terms(*map(np.concatenate, zip(*parts)))

    @staticmethod
    def placed(sample: Sample, width: float) -> "Terms":
        """A term for each period, as each has a distribution of its own."""
        kinds = np.where(sample.censored, _CENSORED, _INTERVAL if width else _DENSITY)
        reach = [-width / 2, width / 2] if width else [0]
        times = sample.busy[:, None] + np.outer(kinds == _INTERVAL, reach)
        return Terms(times, kinds, np.ones(len(times)), sample.starts)

    def padded(self, length: int) -> "Terms":
        rows = np.arange(length)
        times, kinds, weights, starts = (x[rows.clip(max=len(self.times) - 1)] for x in self)
        return Terms(times, kinds, weights * (rows < len(self.times)), starts)

    def logs(self, cdf: Array, sf: Array, logpdf: Array, unit: Array) -> Array:
        """Each term times its weight, from the distribution's values at `times`."""
        within = jnp.where(cdf[:, 0] < 0.5, cdf[:, -1] - cdf[:, 0], sf[:, 0] - sf[:, -1])
        chance = jnp.where(self.kinds == _CENSORED, sf[:, 0], within)
        interval = self.kinds == _INTERVAL
        # Where the difference is lost to rounding, the density still says how unlikely a length is.
        lost = (chance <= 1e-290) | (interval & (chance < 1e-11 * jnp.minimum(cdf, sf)[:, 0]))
        span = jnp.where(interval, self.times[:, -1] - self.times[:, 0], unit)
        logs = jnp.where(lost, logpdf.max(-1) + jnp.log(span), jnp.log(jnp.where(lost, 1, chance)))
        logs = jnp.where(self.kinds == _DENSITY, logpdf[:, 0], logs)
        return jnp.where(self.weights > 0, self.weights * logs, 0)


def padded_length(rows: int) -> int:
    """Few lengths, so that few programs are compiled."""
    return FEWEST_ROWS << (max(rows - 1, 0) // FEWEST_ROWS).bit_length()
