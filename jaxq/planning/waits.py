"""What the customers of each slot meet with given servers: `MGC`'s measures, averaged over loads.

A slot's customers meet many loads, as the rate varies within the slot and has a random level. With
plain exponential service, or with one load, the queue is solved at each of them. Otherwise that
would take minutes, so it is solved at a few and interpolated, in one of two ways:

- With patience, along a *curve* of loads, for each slot's own servers.
- With any other service time, from one *table* of loads and servers, which all slots and rates
  share. It holds how far a measure is from that of exponential service, which changes slowly.

The arithmetic between the calls of `MGC` is in small compiled functions, as a plain call would
otherwise compile each operation anew for each shape.

Arrays of servers have the axes (candidate, slot, *batch), and arrays of loads one more in front.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxq.core import unchecked
from jaxq.distributions import Exponential
from jaxq.engine.placement import runs_now
from jaxq.numerics import quadrature
from jaxq.planning.traffic import Traffic
from jaxq.queues.many_servers.queue import MAX_SERVERS, MGC

_BULK = np.array([-8, -4, -2, 0, 2, 4, 8])
"""Panel edges that cover a standard normal variable, but for a probability of 1e-15."""
_AROUND = np.array([-100, -30, -10, -4, -1.5, -0.5, 0, 1.5, 4, 7, 12, 30])
"""More edges around full load, in units of `_width`, where the late share changes fastest."""
_POINTS = 6
"""The Gauss nodes in each panel."""
_CURVE_LOADS = 40
"""The loads on a curve. `benchmarks/staffing.py` measures the error of these grids and rules."""
_MARGIN = 1e-3
"""A curve reaches this far past its loads, so that it has a slope even if they are all equal."""
_TABLE_SERVERS = np.array([1, 2, 3, 5, 9, 20, 50, 150, 600, 2500, MAX_SERVERS], float)
"""The servers in the table. The ratio to exponential service changes most among the first few."""
_TABLE_LOADS = 8
"""The loads in the table, for each number of servers."""
_HEAVIEST = -0.25
"""The `_score` of the table's heaviest load. Nearer to full load, a queue is slow to solve."""
_LEAST_LOAD = 1e-12
"""A lighter load, as at a site that is closed, is raised to this. A queue needs some arrivals."""
_LEAST_DIVISOR = 1e-12
"""A level's spread or a total weight may be 0, so each is raised to this before a division."""
_TINY = 1e-300
"""The floor of a measure whose logarithm is taken."""
_ROUNDING = 1e-15
"""The floor of a share that is found as a difference from 1."""
_NEVER = 1e-9
"""An overload that a smaller share of the customers meets does not make the mean wait infinite."""

Measure = Callable[[MGC, Array], tuple[Array, ...]]
"""Gives some positive measures of a batch of queues, and takes the time allowed for a wait."""


class Lateness(NamedTuple):
    """Shares of a slot's customers."""

    late: Array
    """Those whose service does not start in time."""
    error: Array
    """The error in `late` that `MGC` estimates."""
    overload: Array
    """Those who arrive while the load is at least the servers, and who cannot leave."""


def _late(queue: MGC, within: Array) -> tuple[Array, ...]:
    """The share that is late, and the most that it may be by its estimated error."""
    if queue.patience is not None:
        return (jnp.maximum(1 - queue.service_level(within), _ROUNDING),) * 2
    found = queue.waiting_time().solve(within)
    return found.sf, jnp.minimum(found.sf + lax.stop_gradient(found.error), 1)


def _mean_wait(queue: MGC, _: Array) -> tuple[Array, ...]:
    return (queue.waiting_time().mean,)


def _abandoning(queue: MGC, _: Array) -> tuple[Array, ...]:
    return (queue.abandon_probability,)


@jax.jit
def _width(servers: Array, within: Array, mean: Array) -> Array:
    """The fall in the log of the load, from full load, that divides the late share by about e.

    By Erlang's C formula, the probability of a wait falls over 1/√servers, and that of its lasting
    too long over mean/(servers·within).
    """
    return 1 / (jnp.sqrt(servers) + servers * within / mean)


def _score(loads: Array, servers: Array, width: Array) -> Array:
    """The coordinate in which loads are interpolated. It is 0 at full load, and finest there."""
    return jnp.arcsinh(jnp.log(loads / servers) / width)


@jax.jit
def _load_at(score: Array, servers: Array, width: Array) -> Array:
    """The inverse of `_score`."""
    return servers * jnp.exp(width * jnp.sinh(score))


@jax.jit
def _table_step(servers: Array, width: Array) -> Array:
    """The change in `_score` from one of the table's loads to the next, which is lighter.

    The lightest is 6 standard deviations of the number present below full load, so that hardly
    anyone waits at all. A bound from the time allowed would not hold for a heavy tail.
    """
    return (-jnp.arcsinh(6 / (jnp.sqrt(servers) * width)) - _HEAVIEST) / (_TABLE_LOADS - 1)


@functools.partial(jax.jit, static_argnums=0)
def _loads_met(
    can_leave: bool, loads: Array, rates: Array, sigma: Array | None, servers: Array, width: Array
) -> tuple[Array, Array, Array]:
    """A quadrature rule over the loads that a slot's customers meet, and the share in overload.

    Unless customers can leave, the rule stops at full load, and its weights lack that share.
    """
    loads = jnp.maximum(loads[:, None], _LEAST_LOAD) + 0 * servers
    # In a slot without arrivals the times count alike, so it is planned for one who might come.
    rates = jnp.where(rates.sum(0) == 0, 1, rates)
    shares = (rates / rates.sum(0))[:, None]
    if sigma is None:
        beyond = jnp.where(can_leave, 0.0, loads >= servers)
        weights = shares * (1 - beyond)
    else:
        # A high level brings more customers. The log of the level that they meet is therefore
        # normal with a mean of +σ²/2, where that over time has -σ²/2.
        sigma = sigma[:, None]
        median = loads * jnp.exp(sigma**2 / 2)
        near = _AROUND if can_leave else _AROUND[_AROUND <= 0]
        distances = jnp.log(servers / median)[..., None] + width[..., None] * near
        edges = distances / jnp.maximum(sigma, _LEAST_DIVISOR)[..., None]
        top = jnp.full_like(median, np.inf) if can_leave else edges[..., -1]
        edges = jnp.append(edges, jnp.broadcast_to(_BULK, (*median.shape, len(_BULK))), -1)
        edges = jnp.minimum(edges, top[..., None]).clip(_BULK[0], _BULK[-1])
        rule = quadrature.gauss(jnp.sort(edges), _POINTS)
        x, weights = (jnp.moveaxis(y.reshape(*median.shape, -1), -1, 0) for y in rule)
        weights *= jnp.exp(-(x**2) / 2)
        beyond = jnp.zeros_like(median) if can_leave else ndtr(-top)
        weights *= shares * (1 - beyond) / jnp.maximum(weights.sum(0), _LEAST_DIVISOR)
        weights = weights.reshape(-1, *servers.shape)
        loads = jnp.maximum(median * jnp.exp(sigma * x), _LEAST_LOAD).reshape(weights.shape)
    # A load that does not count is replaced by one that does, or else by one that is easy to solve.
    counts = (weights > 0) & (can_leave | (loads < servers))
    lightest = jnp.where(counts.any(0), jnp.where(counts, loads, np.inf).min(0), servers / 2)
    return jnp.where(counts, loads, lightest + 0 * loads), weights, (shares * beyond).sum(0)


def _interpolated(values: Array, position: Array, points: int) -> Array:
    """Local polynomial interpolation along the first axis, at fractional indices.

    It uses so many neighbouring `points`, and is constant beyond the ends.
    """
    last = len(values) - 1
    position = position.clip(0, last)
    first = (jnp.floor(position) - points // 2 + 1).clip(0, last + 1 - points)
    total = jnp.zeros(())
    for own in range(points):
        others = [(position - first - x) / (own - x) for x in range(points) if x != own]
        at = jnp.take_along_axis(values, first.astype(int) + own, 0, mode="clip")
        total += functools.reduce(jnp.multiply, others, at)
    return total


def _log(x: Array) -> Array:
    """A logarithm that is finite at 0, so that it can be interpolated."""
    return jnp.log(jnp.maximum(x, _TINY))


@jax.jit
def _curve(loads: Array, servers: Array, width: Array) -> tuple[Array, Array]:
    """A few loads that span the given ones, and the position of each given one among them."""
    scores = _score(loads, servers, width)
    low = scores.min(0) - _MARGIN
    high = scores.max(0) + _MARGIN
    nodes = _load_at(jnp.linspace(low, high, _CURVE_LOADS), servers, width)
    return nodes, (_CURVE_LOADS - 1) * (scores - low) / (high - low)


@jax.jit
def _along_curve(values: Array, position: Array) -> Array:
    """Cubic interpolation of the log of a measure that rises with the load.

    A cubic overshoots where the values reach their floor, so the value two loads on is a cap.
    """
    logs = _log(values)
    cap = jnp.take_along_axis(logs, position.astype(int) + 2, 0, mode="clip")
    return jnp.exp(jnp.minimum(_interpolated(logs, position, 4), cap))


@functools.partial(jax.jit, static_argnums=0)
def _distance(measure: Measure, values: Array) -> Array:
    """The scale on which two service times differ by a shift that changes slowly with the load.

    It is the log of a mean. For the late share it is the log of the exponent, as the service time
    mostly sets the rate at which that share falls.
    """
    return _log(-_log(values)) if measure is _late else _log(values)


@functools.partial(jax.jit, static_argnums=0)
def _from_table(
    measure: Measure, table: Array, plain: Array, loads: Array, servers: Array, width: Array
) -> Array:
    """The `plain` values of exponential service, shifted by what the table holds for each."""
    row = jnp.interp(jnp.log(servers), np.log(_TABLE_SERVERS), np.arange(len(_TABLE_SERVERS)))
    shifts = _interpolated(table[:, :, None, None], row[None, None], 2)[0]
    column = (_score(loads, servers, width) - _HEAVIEST) / _table_step(servers, width)
    factor = jnp.exp(_interpolated(shifts, column, 2))
    return jnp.exp(factor * _log(plain)) if measure is _late else factor * plain


@jax.jit
def _totals(weights: Array, values: tuple[Array, ...]) -> list[Array]:
    return [(weights * x).sum(0) for x in values]


@jax.jit
def _lateness(servers: Array, late: Array, most: Array, overload: Array) -> Lateness:
    shares = jnp.where(servers < 1, 1, jnp.minimum(late + overload, 1))
    return Lateness(shares, jnp.where(servers < 1, 0, most - late), overload)


class Waits(NamedTuple):
    """The measures of some traffic, for any servers. `Waits.of` builds it."""

    traffic: Traffic
    within: Array
    """The longest wait that counts as in time."""
    mean: Array
    """The mean service time."""
    late_table: tuple[Array, ...]
    """The table of `_late`, which is kept as each step of a search reads it."""

    @classmethod
    def of(cls, traffic: Traffic, within: Array, most: Array) -> "Waits":
        """`most` is about the most servers that will be asked about."""
        waits = cls(traffic, within, jnp.asarray(traffic.service.mean, float), ())
        return waits._replace(late_table=waits._table(_late, most))

    def lateness(self, servers: Array) -> Lateness:
        """How many are late. With no server, all are."""
        (late, most), overload = self._average(_late, self.late_table, jnp.maximum(servers, 1))
        return _lateness(servers, late, most, overload)

    def mean_wait(self, servers: Array, overload: Array) -> Array:
        """The mean wait, given the `overload` of these servers."""
        is_endless = overload > _NEVER
        if runs_now(is_endless) and is_endless.all():  # This saves compiling a solver.
            return servers + np.inf
        (mean,), _ = self._average(_mean_wait, self._table(_mean_wait, servers), servers)
        # A heavy tail can make the mean infinite at some loads, and interpolation then gives NaN.
        return jnp.where(jnp.isnan(mean) | is_endless, np.inf, mean)

    def abandon_probability(self, servers: Array) -> Array:
        if self.traffic.patience is None:
            return 0 * servers
        (share,), _ = self._average(_abandoning, (), servers)
        return share

    def _width(self, servers: Array) -> Array:
        # Those who leave are late however long a wait may be.
        return _width(servers, self.within if self.traffic.patience is None else 0.0, self.mean)

    def _solved(
        self, measure: Measure, loads: Array, servers: Array, as_exponential: bool = False
    ) -> tuple[Array, ...]:
        """The measure of `MGC` at each load."""
        exponential = unchecked(Exponential, mean=self.mean)
        queue = unchecked(
            MGC,
            arrival_rate=loads / self.mean,
            service=exponential if as_exponential else self.traffic.service,
            servers=servers,
            capacity=None,
            patience=self.traffic.patience,
        )
        # Most of these loads hardly count, so a plan judges the error of the average instead.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return measure(queue, self.within)

    def _table(self, measure: Measure, most: Array) -> tuple[Array, ...]:
        """The shifts from exponential service, with the axes (servers, load, *batch), if needed.

        The rows for many servers cost the most. If `most` is known, the first row at or above it
        stands in for the later ones.
        """
        has_one_load = self.traffic.starts is None and self.traffic.sigma is None
        if has_one_load or isinstance(self.traffic.service, Exponential):
            return ()
        batch = (1,) * (self.traffic.loads.ndim - 2)
        rows = np.arange(len(_TABLE_SERVERS))
        if runs_now(most):
            rows = rows.clip(max=np.searchsorted(_TABLE_SERVERS, np.max(most, initial=1)))
        servers = jnp.asarray(_TABLE_SERVERS[: rows[-1] + 1].reshape(-1, 1, *batch))
        width = self._width(servers)
        steps = np.arange(_TABLE_LOADS).reshape(-1, *batch)
        loads = _load_at(_HEAVIEST + _table_step(servers, width) * steps, servers, width)
        plain = _distance(measure, self._solved(measure, loads, servers, as_exponential=True)[0])
        own = self._solved(measure, loads, servers)
        return tuple((_distance(measure, x) - plain)[rows] for x in own)

    def _average(
        self, measure: Measure, table: tuple[Array, ...], servers: Array
    ) -> tuple[list[Array], Array]:
        """The measure summed over the customers who meet no overload, and the share who do."""
        traffic = self.traffic
        can_leave = traffic.patience is not None
        width = self._width(servers)
        loads, weights, overload = _loads_met(
            can_leave, traffic.loads, traffic.rates, traffic.sigma, servers, width
        )
        if table:
            plain = self._solved(measure, loads, servers, as_exponential=True)[0]
            values = tuple(_from_table(measure, x, plain, loads, servers, width) for x in table)
        elif can_leave and len(loads) > _CURVE_LOADS:
            nodes, position = _curve(loads, servers, width)
            values = tuple(_along_curve(x, position) for x in self._solved(measure, nodes, servers))
        else:
            values = self._solved(measure, loads, servers)
        return _totals(weights, values), overload
