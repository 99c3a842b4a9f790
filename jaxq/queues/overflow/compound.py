"""The number present when customers come in batches: compound Poisson, by Panjer's recursion."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions import integrals
from jaxq.distributions.abstract import prepared
from jaxq.engine import Checked, Stages
from jaxq.numerics import quadrature
from jaxq.numerics.derivatives import log_of_tiny
from jaxq.numerics.series import tail_sums
from jaxq.numerics.special import orders
from jaxq.queues.steady import SteadyQueue, load_of

SIZES = (128, 128), (1024, 1024), (16_384, 2048), (16_384, 16_384), (65_536, 65_536)
"""The most customers present, and the most of them from one batch, in each stage."""
LOST = 1e-11
"""An entry is trusted if the end of the table takes at most this share off it."""
_RESCALED_AT = 1e200


class Table(NamedTuple):
    """Logarithms, for c = 0, 1, 2, ... servers."""

    overflow: Array
    excess: Array
    starts: Array
    """The rate of periods above c, over that of the batches."""
    trusted: Array
    """How many entries the table's end leaves exact."""

    def read(self, logs: Array, servers: Array) -> Checked:
        """One of the table's columns, at any numbers of servers."""
        value = between_whole_numbers(logs.clip(-800), servers)
        gone = (self.trusted > 0) & (self.overflow[jnp.maximum(self.trusted - 1, 0)] < -650)
        inside = servers + 3 < self.trusted
        outside = jnp.where(gone, -jnp.inf, jnp.nan)
        return Checked(jnp.where(inside, value, outside), inside | gone | jnp.isnan(servers))


def between_whole_numbers(logs: Array, servers: Array) -> Array:
    """By a cubic through the logarithms that has a continuous derivative."""
    index = jnp.floor(lax.stop_gradient(servers)).clip(0, len(logs) - 3).astype(int)
    derivatives = jnp.gradient(logs)
    x = servers - index
    rise = logs[index + 1] - logs[index]
    bend = (1 - x) * (derivatives[index] - rise) - x * (derivatives[index + 1] - rise)
    return logs[index] + x * rise + x * (1 - x) * bend


class Ages(NamedTuple):
    """A rule for an integral over the time since a batch came, with a row for each panel."""

    weights: Array
    sf: Array
    cdf: Array
    """The service's tail and cdf at the nodes."""
    past_the_end: Array
    """The customers' mean total stay past the last panel, by when each is alone."""


def ages(queue: SteadyQueue, width: int) -> Ages:
    """Fine enough for up to `width` customers of one batch."""
    assert queue.batch
    dist = prepared(queue.service)
    batch = queue.batch
    steps = integrals.ladder(dist, fine=True)
    marks = quadrature.halved(jnp.sort(jnp.append(dist._landmarks(), steps[44])))
    if width > SIZES[0][1]:  # a large batch thins out in narrow binomial peaks
        angles = np.linspace(0, np.pi / 2, math.isqrt(width) // 2)[1:-1]
        marks = jnp.append(marks, dist._quantile(jnp.sin(angles) ** 2, jnp.cos(angles) ** 2))
    edges = integrals.edges(dist, 0, steps[-1], steps, marks)
    x, weights = quadrature.log_gauss(edges, integrals.points(dist))
    cdf, sf, _ = dist._tails(x)
    past_the_end = batch._mean() * dist._tails(steps[-1:]).stop_loss[0]
    return Ages(weights, sf, cdf, past_the_end)


def is_whole(queue: SteadyQueue, groups: Array, total: Array) -> Array:
    """Whether the groups hold the whole load, and the `total` of a table's chances is 1."""
    customers = orders(len(groups), groups) @ groups
    return (jnp.abs(customers / load_of(queue) - 1) < 1e-9) & (jnp.abs(total - 1) < 1e-8)


def table(queue: SteadyQueue, size: int, width: int) -> Table:
    batch = queue.batch
    assert batch
    weights, sf, cdf, past_the_end = ages(queue, width)
    counts = orders(width, weights)

    def add_panel(total: Array, panel: tuple[Array, ...]) -> tuple[Array, None]:
        weights, sf, cdf = panel
        return total + weights @ batch._thinned(sf, cdf, counts), None

    # The mean number of batches of which so many customers are present.
    groups, _ = lax.scan(add_panel, jnp.zeros_like(counts), (weights, sf, cdf))
    groups = queue.arrival_rate * groups.at[0].add(past_the_end)

    def add(state: tuple[Array, Array], n: Array) -> tuple[tuple, Array]:
        recent, log_scale = state
        value = (counts * groups) @ recent / n
        shrink = lax.stop_gradient(jnp.where(value > _RESCALED_AT, 1 / _RESCALED_AT, 1))
        rescaled = jnp.append(value, recent[:-1]) * shrink, log_scale - jnp.log(shrink)
        return rescaled, jnp.stack([value, log_scale])

    start = jnp.zeros_like(counts).at[0].set(1), -groups.sum()
    values, log_scales = lax.scan(add, start, orders(size - 1, counts))[1].T
    pmf = jnp.append(jnp.exp(start[1]), jnp.exp(log_of_tiny(values) + log_scales))
    overflow = tail_sums(jnp.append(pmf[1:], 0))
    starts = jnp.convolve(pmf, batch._above(counts - 1))[:size]
    whole = is_whole(queue, groups, pmf.sum())
    cut = jnp.maximum(pmf[-size // 8 :].max() * size / 8, groups[-1] * counts[-1] ** 2)
    trusted = jnp.where(whole, (cut <= LOST * overflow).sum(), 0)
    trusted = jnp.minimum(trusted, size - size // 8)
    columns = overflow, tail_sums(overflow), starts
    log_overflow, log_excess, log_starts = map(log_of_tiny, columns)
    return Table(log_overflow, log_excess, log_starts, trusted)


def _on_table(queue: SteadyQueue, *points: Array, function: Callable, size: tuple[int, int]) -> Any:
    return function(queue, table(queue, *size), *points)


@functools.cache
def in_stages(function: Callable) -> Stages:
    """`function(queue, table, *points)` on ever longer tables, until it meets the tolerance."""
    return Stages(tuple(functools.partial(_on_table, function=function, size=x) for x in SIZES))
