"""The number present in an infinite-server queue whose customers come in batches.

Let aⱼ be the mean number of batches of which exactly j customers are present; the code calls these
`groups`. The numbers of such batches are independent and Poisson, so the number of customers is
compound Poisson, and Panjer's recursion gives its distribution:

    P₀ = exp(-Σ aⱼ),   n·Pₙ = Σⱼ j·aⱼ·Pₙ₋ⱼ.

A table has a fixed length, so short tables are tried first, and longer ones where those fall short.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core.types import PyTree
from jaxq.distributions import integrals
from jaxq.distributions.abstract import prepared
from jaxq.engine import Checked, Stages
from jaxq.numerics import quadrature
from jaxq.numerics.derivatives import log_of_tiny
from jaxq.numerics.series import tail_sums
from jaxq.numerics.special import orders
from jaxq.queues.steady import SteadyQueue, load_of

SIZES = (128, 128), (1024, 1024), (16_384, 2048), (16_384, 16_384), (65_536, 65_536)
"""For each stage, the length of its table, and the most customers of one batch that it counts. The
work of a stage is about their product."""
LOST = 1e-11
"""An entry is trusted if what lies past the end of the table is at most this share of it."""
_RESCALED_AT = 1e200
"""The recursion divides its values by this when they exceed it, so that they cannot overflow."""


class Table(NamedTuple):
    """The logarithms of three measures of the number present N, for c = 0, 1, 2, ... servers."""

    overflow: Array
    """log P(N > c)."""
    excess: Array
    """log E(N - c)⁺."""
    starts: Array
    """The log of the rate at which periods above c start, over the arrival rate of batches."""
    trusted: Array
    """How many of the first entries are accurate, although the table is cut off."""

    def read(self, logs: Array, servers: Array) -> Checked:
        """Interpolate `logs`, a column of this table, at any numbers of servers.

        Past the trusted entries the result is NaN and inaccurate, unless the overflow probability
        has all but underflowed by then. In that case it is -inf.
        """
        # The floor replaces -inf, which would make the cubic NaN. Its exponential is still 0.
        value = between_whole_numbers(logs.clip(-800), servers)
        underflows = (self.trusted > 0) & (self.overflow[jnp.maximum(self.trusted - 1, 0)] < -650)
        # The cubic reads up to two entries past the whole part of `servers`.
        inside = servers + 3 < self.trusted
        outside = jnp.where(underflows, -jnp.inf, jnp.nan)
        return Checked(jnp.where(inside, value, outside), inside | underflows | jnp.isnan(servers))


def between_whole_numbers(logs: Array, servers: Array) -> Array:
    """Interpolate `logs` at fractional `servers`, by cubics with a continuous derivative."""
    index = jnp.floor(lax.stop_gradient(servers)).clip(0, len(logs) - 3).astype(int)
    derivatives = jnp.gradient(logs)
    x = servers - index
    rise = logs[index + 1] - logs[index]
    bend = (1 - x) * (derivatives[index] - rise) - x * (derivatives[index + 1] - rise)
    return logs[index] + x * rise + x * (1 - x) * bend


class Ages(NamedTuple):
    """A quadrature rule in the time since a batch arrived, with a row for each panel."""

    weights: Array
    sf: Array
    """The service time's tail at the nodes: the probability that a customer is still present."""
    cdf: Array
    """The service time's cdf at the nodes."""
    past_the_end: Array
    """The mean total time that a batch's customers stay beyond the last panel. By then each is
    taken to be the only one left of its batch."""


def ages(queue: SteadyQueue, width: int) -> Ages:
    """A rule that is fine enough for up to `width` customers of one batch."""
    assert queue.batch
    dist = prepared(queue.service)
    batch = queue.batch
    steps = integrals.ladder(dist, fine=True)
    # steps[44] is the edge of the ladder next to the mean.
    marks = quadrature.halved(jnp.sort(jnp.append(dist._landmarks(), steps[44])))
    # For a large batch, the probability that exactly j remain is a narrow binomial peak in time.
    # These peaks are equally wide in the arcsine of √cdf, so edges are spaced evenly in that.
    if width > SIZES[0][1]:
        angles = np.linspace(0, np.pi / 2, math.isqrt(width) // 2)[1:-1]
        marks = jnp.append(marks, dist._quantile(jnp.sin(angles) ** 2, jnp.cos(angles) ** 2))
    edges = integrals.edges(dist, 0, steps[-1], steps, marks)
    x, weights = quadrature.log_gauss(edges, integrals.points(dist))
    cdf, sf, _ = dist._tails(x)
    past_the_end = batch._mean() * dist._tails(steps[-1:]).stop_loss[0]
    return Ages(weights, sf, cdf, past_the_end)


def is_whole(queue: SteadyQueue, groups: Array, total: Array) -> Array:
    """Whether nothing was lost: the groups hold the whole load, and the probabilities sum to 1.

    The tolerances leave room for the error of the quadrature and the rounding in the recursion.
    """
    customers = orders(len(groups), groups) @ groups
    return (jnp.abs(customers / load_of(queue) - 1) < 1e-9) & (jnp.abs(total - 1) < 1e-8)


def table(queue: SteadyQueue, size: int, width: int) -> Table:
    """The `Table` of length `size`, counting up to `width` customers of one batch."""
    batch = queue.batch
    assert batch
    weights, sf, cdf, past_the_end = ages(queue, width)
    counts = orders(width, weights)

    def add_panel(total: Array, panel: tuple[Array, ...]) -> tuple[Array, None]:
        weights, sf, cdf = panel
        return total + weights @ batch._thinned(sf, cdf, counts), None

    # groups[j - 1] is the mean number of batches of which exactly j customers are present.
    groups, _ = lax.scan(add_panel, jnp.zeros_like(counts), (weights, sf, cdf))
    groups = queue.arrival_rate * groups.at[0].add(past_the_end)

    # One step of Panjer's recursion. `recent` holds the latest probabilities, newest first, divided
    # by exp(log_scale), as P₀ underflows at a high load.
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
    # A period above c starts when a batch finds n <= c present, and brings more than c - n.
    starts = jnp.convolve(pmf, batch._above(counts - 1))[:size]
    whole = is_whole(queue, groups, pmf.sum())
    # Estimate the probability that was cut off, from the last eighth of the table and from the
    # largest groups. That last eighth is never trusted.
    cut = jnp.maximum(pmf[-size // 8 :].max() * size / 8, groups[-1] * counts[-1] ** 2)
    trusted = jnp.where(whole, (cut <= LOST * overflow).sum(), 0)
    trusted = jnp.minimum(trusted, size - size // 8)
    columns = overflow, tail_sums(overflow), starts
    log_overflow, log_excess, log_starts = map(log_of_tiny, columns)
    return Table(log_overflow, log_excess, log_starts, trusted)


def _on_table(
    queue: SteadyQueue, *points: Array, function: Callable, size: tuple[int, int]
) -> PyTree:
    return function(queue, table(queue, *size), *points)


@functools.cache
def in_stages(function: Callable) -> Stages:
    """`function(queue, table, *points)` on ever longer tables, until it meets the tolerance."""
    return Stages(tuple(functools.partial(_on_table, function=function, size=x) for x in SIZES))
