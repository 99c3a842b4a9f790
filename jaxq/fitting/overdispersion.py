"""Fit a random level of the rate on top of a Poisson fit to busy periods."""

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
_CYCLES = np.array([2, 10, 50, 250.0])
"""Where the search may start. A memory counts in busy cycles."""
_LEAST_GAIN = 2
"""A level that adds less to the log-likelihood, at the Poisson fit, is taken as absent."""


def _on_grid(level: RandomLevel, sigma: Array, terms: Array) -> Array:
    def at(cycles: Array) -> Array:
        moved = level._replace(sigma=sigma, memory=level.memory * cycles)
        return moved.over_paths(jnp.zeros(len(level.names)), terms)

    return jax.vmap(at)(jnp.asarray(_CYCLES))


def screen(poisson: Estimate) -> list[RandomLevel]:
    """For each data set, the likeliest level on a coarse grid, with all else as it was fitted.

    It takes the busy periods' terms from the Poisson program, so the dearer one is not compiled.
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
        cycle = np.ptp(np.asarray(sample.starts)) / len(sample.busy)
        levels.append(RandomLevel(base, Stretches.of(sample, length), 0.0, cycle, own.load))
        problems.append(problem._replace(service=own.service, arrivals=base))
    kind = type(likelihood) if isinstance(likelihood, Small) else Refined
    placed = kind(settings, likelihood.coordinates, problems, samples)
    stacked = stack(levels)

    def terms_at(level: float) -> np.ndarray:
        u = np.zeros(poisson.optimum.u.shape)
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
                least_sigma=np.interp(0.5, np.maximum.accumulate(-gains.max(1)), _SIGMAS),
                poisson=totals[0, 0],
            )
        )
    return found


def from_periods(poisson: Estimate, levels: list[RandomLevel]) -> Estimate:
    """The search from the Poisson fit and the `levels` of `screen`."""
    samples = poisson.likelihood.samples
    settings = poisson.likelihood.settings
    services = each_set(decode(poisson)[0].service)
    # A mesh that was too coarse without the level is so with it too.
    kinds = (Fine, Refined) if type(poisson.likelihood) is Fine else ()
    settings = settings._replace(overdispersed=True)
    return estimate(samples, levels, settings, services=services, kinds=kinds)
