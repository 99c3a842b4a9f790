"""Fit a random level of the rate to busy periods, starting from a Poisson fit.

`screen` looks for a level on a coarse grid, which is cheap. `from_periods` then runs the full
search from the best point. The likelihood itself is in `random_level.py`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.fitting import initial_values
from jaxq.fitting.inference.decoding import decode
from jaxq.fitting.likelihoods import Fine, Refined, Small
from jaxq.fitting.likelihoods.base import each_set, for_each_set, stack
from jaxq.fitting.random_level import RandomLevel, Stretches, levels_of
from jaxq.fitting.search import Estimate, estimate

_SIGMAS = np.array([0, 0.1, 0.2, 0.4, 0.8])
"""The grid of standard deviations of the level's logarithm. The first, 0, is the Poisson fit."""
_CYCLES = np.array([2, 10, 50, 250.0])
"""The grid of memories, in units of the mean time between the starts of busy periods."""
_LEAST_GAIN = 2
"""A level is taken to be absent unless the grid gains more than this in log-likelihood.

That is AIC's penalty for its two parameters.
"""


def _on_grid(level: RandomLevel, sigma: Array, terms: Array) -> Array:
    """The log-likelihood at this `sigma` for each memory in `_CYCLES`."""

    def at(cycles: Array) -> Array:
        moved = level._replace(sigma=sigma, memory=level.memory * cycles)
        return moved.over_paths(jnp.zeros(len(level.names)), terms)

    return jax.vmap(at)(jnp.asarray(_CYCLES))


def screen(poisson: Estimate) -> list[RandomLevel]:
    """For each data set, the best level on a coarse grid, with the other parameters as fitted.

    The terms of the busy periods come from the Poisson likelihood at scaled rates. So the costlier
    program with a level is not compiled for data that turn out not to need it.
    """
    likelihood = poisson.likelihood
    fitted = each_set(decode(poisson)[0])
    samples = list(likelihood.samples)
    settings = likelihood.settings._replace(overdispersed=True)
    problems = []
    levels = []
    length = Stretches.length_for(samples)
    for problem, sample, own in zip(each_set(likelihood.problems), samples, fitted):
        rate = own.rate if settings.cycle else None
        base: Any = initial_values.arrivals_of(sample, rate, settings)
        spacing = np.ptp(np.asarray(sample.starts)) / len(sample.busy)
        levels.append(RandomLevel(base, Stretches.of(sample, length), 0.0, spacing, own.load))
        problems.append(problem._replace(service=own.service, arrivals=base))
    kind = type(likelihood) if isinstance(likelihood, Small) else Refined
    placed = kind(settings, likelihood.coordinates, problems, samples)
    stacked = stack(levels)

    def terms_at(level: float) -> np.ndarray:
        u = np.zeros(poisson.optimum.u.shape)
        # The last coordinate is the logarithm of a factor on the whole rate.
        u[:, -1] = np.log(level)
        return placed.busy_terms(u)

    def grid_row(sigma: np.float64) -> np.ndarray:
        terms = np.stack([terms_at(x) for x in levels_of(np.asarray(sigma))], 1)
        return for_each_set(_on_grid, (), stacked, np.full(len(samples), sigma), terms)

    found = []
    grid = np.nan_to_num(np.stack(list(map(grid_row, _SIGMAS)), 1), nan=-np.inf)
    for level, totals in zip(levels, grid):
        gains = totals - totals[0, 0]
        row, column = np.unravel_index(gains.argmax(), gains.shape)
        found.append(
            level._replace(
                sigma=_SIGMAS[row] * (gains.max() > _LEAST_GAIN),
                memory=level.memory * _CYCLES[column],
                # The log-likelihood falls by 0.5 at one standard error from its maximum.
                least_sigma=np.interp(0.5, np.maximum.accumulate(-gains.max(1)), _SIGMAS),
                poisson=totals[0, 0],
            )
        )
    return found


def from_periods(poisson: Estimate, levels: list[RandomLevel]) -> Estimate:
    """Fit all the parameters together, starting at the Poisson fit and the `levels` of `screen`."""
    samples = poisson.likelihood.samples
    settings = poisson.likelihood.settings
    services = each_set(decode(poisson)[0].service)
    # If the Poisson fit needed the finer mesh, this one will too, so skip the coarse one.
    kinds = (Fine, Refined) if type(poisson.likelihood) is Fine else ()
    settings = settings._replace(overdispersed=True)
    return estimate(samples, levels, settings, services=services, kinds=kinds)
