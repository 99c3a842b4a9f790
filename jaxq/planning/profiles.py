"""Planning for a forecast, whose load and `rate_cv` are tables over its period.

The tables are a `Profile`, with an entry for each cell: a quarter of an hour of the day or week.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric, ranges
from jaxq.engine import elementwise
from jaxq.fitting.forecasting.scenario import Profile, Scenario
from jaxq.numerics.derivatives import within_period
from jaxq.numerics.special import log_sum_exp
from jaxq.planning.demand import combined_cv, repeat_doubts
from jaxq.planning.reserves import fewest_servers
from jaxq.queues.overflow.occupancy import at_load


def has_profile(source: Any) -> bool:
    return isinstance(source, Scenario) and source.profile is not None


def profile_of(owner: str, forecast: Scenario, rate_cv: Numeric) -> Profile:
    """The forecast's profile, with the caller's `rate_cv` and the load's error in its `rate_cv`."""
    assert forecast.profile is not None
    repeat_doubts(owner, forecast)
    more = ranges.argument(owner, "rate_cv", rate_cv, ranges.NONNEGATIVE)
    levels = combined_cv(forecast.load_error, forecast.profile.rate_cv, more[..., None])
    return dataclasses.replace(forecast.profile, rate_cv=levels)


def _at(table: Array, cell: Array) -> Array:
    """The table's value in each cell. Its batch axes broadcast against those of the cells."""
    return table[(*np.indices(table.shape[:-1], sparse=True), cell % table.shape[-1])]


def values_at(profile: Profile, t: Array) -> tuple[Array, Array, Array]:
    """The load, the rate and the `rate_cv` at the times t. The load is interpolated."""
    within = within_period(t, profile.period)
    whole, share = jnp.divmod(within * (profile.load.shape[-1] / profile.period), 1)
    cell = jnp.nan_to_num(whole).astype(int)
    load = (1 - share) * _at(profile.load, cell) + share * _at(profile.load, cell + 1)
    return load, _at(profile.rate, cell), _at(profile.rate_cv, cell)


def measure_at(name: str, profile: Profile, servers: Array, t: Array) -> Array:
    """The measure of `occupancy` with this name, at the times t."""
    load, rate, rate_cv = values_at(profile, t)
    return at_load(name, load, rate, servers, rate_cv=rate_cv)


def measure(name: str, profile: Profile, servers: Array) -> Array:
    """The measure with this name over the whole period, from the load at each cell's middle."""
    load = (profile.load + jnp.roll(profile.load, -1, -1)) / 2

    def in_cells(name: str, servers: Array) -> Array:
        return at_load(name, load, profile.rate, servers[..., None], rate_cv=profile.rate_cv)

    if name == "crossings":
        return in_cells("rate", servers).sum(-1) / in_cells("rate", 0 * servers).sum(-1)
    values = in_cells(name, servers)
    if name == "log_overflow":
        return log_sum_exp(values) - np.log(values.shape[-1])
    if name == "blocking":
        # This is a share of the customers, so each cell counts by its arrivals.
        return (profile.rate * values).sum(-1) / profile.rate.sum(-1)
    return values.mean(-1)


def peaks_in_cells(profile: Profile) -> Array:
    """The highest load in each cell. The load is linear there, so that is at one of its ends."""
    return jnp.maximum(profile.load, jnp.roll(profile.load, -1, -1))


def highest_in_slots(table: Array, slots: int) -> Array:
    """The table's highest value among the cells that each slot overlaps."""
    # `touched` lists those cells for each slot, and repeats the last to make the rows equally long.
    cells = table.shape[-1]
    first = np.arange(slots) * cells // slots
    last = (np.arange(1, slots + 1) * cells - 1) // slots
    touched = np.minimum(first[:, None] + np.arange((last - first).max() + 1), last[:, None])
    return table[..., touched].max(-1)


def servers_in_slots(profile: Profile, target: Array, slots: int) -> list[Array]:
    """The whole and the fractional servers of each slot, and its peak load."""
    peaks = peaks_in_cells(profile)
    whole, fractional = elementwise(
        fewest_servers, queue=peaks, overflow=target[..., None], rate_cv=profile.rate_cv
    )
    return [highest_in_slots(x, slots) for x in (whole, fractional, peaks)]
