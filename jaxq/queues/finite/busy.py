"""The busy periods of M^X/G/1/n, as a distribution."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, Requirement, parameter, ranges, static
from jaxq.derived import dense
from jaxq.derived.computed import (
    MOMENTS,
    SPREAD,
    Summary,
    every_value,
    in_service_units,
    is_smooth,
    is_wide,
)
from jaxq.derived.transformed import BandTransform, ServiceRows
from jaxq.distributions import Distribution, integrals
from jaxq.engine import Checked, Stages, loops, over_batch, working_dtype
from jaxq.engine.batching import frozen_counts, strongly_typed
from jaxq.engine.placement import platform
from jaxq.numerics import quadrature, series
from jaxq.numerics.inversion import fixed
from jaxq.numerics.inversion.fourier import Band
from jaxq.numerics.markov import earliest_atoms, run_chain
from jaxq.numerics.special import log_factorials, orders, whole_steps
from jaxq.queues import low_load
from jaxq.queues.finite import moments
from jaxq.queues.single_server.arrivals import compound
from jaxq.queues.single_server.counts import poisson_edges, poisson_table
from jaxq.queues.single_server.period import SingleServer, SingleServerBusy

MAX_CAPACITY = 10_000
_FEW_TIMES = 4
_MOST_PLACES_FOR_ATOMS = 400
_LATTICE_PRODUCTS = 1 << 29


# Array sizes, so that a new capacity seldom compiles anew.
_SIZES = [16, 32, 50, 64, 80, 100, 128, 160, 200, 256, 320, 400, 512, 640, 800, 1000]
_SIZES += [10 * size for size in _SIZES if size > 100]


class DefaultSize(int):
    """A `max_capacity` that nobody asked for, so that `dataclasses.replace` may choose anew."""


class Finite(SingleServer):
    """A single server with `capacity` places, the one in service included."""

    capacity: Numeric = parameter(ranges.whole(1, MAX_CAPACITY), discrete=True)
    max_capacity: Any = static(default=None)

    def _complete(self) -> None:
        size = self.max_capacity
        if size is not None and not isinstance(size, DefaultSize):
            size = max(ranges.count("MXG1N", "max_capacity", size, 1, MAX_CAPACITY), 2)
        elif not ranges.is_traced(self.capacity):
            largest = np.asarray(self.capacity).max(initial=1)
            size = DefaultSize(next(size for size in _SIZES if size >= largest))
        elif size is None:
            raise ValueError("MXG1N: capacity is traced, so give its upper limit as max_capacity")
        vars(self)["max_capacity"] = size

    def _requirements(self) -> list[Requirement]:
        fits = self.capacity <= self.max_capacity
        return [Requirement(fits, f"capacity must be at most max_capacity, {self.max_capacity}")]

    def _for_every_capacity(self, hook: str, *settings: Any, stages: Stages | None = None) -> Any:
        """Run a hook once for each (λ, service, batch), on vectors of capacities and starts."""
        dtype, given = working_dtype(self), vars(self)
        names = [name for name in ("capacity", "initial") if given.get(name) is not None]
        counts = {name: strongly_typed(getattr(frozen_counts(self), name), dtype) for name in names}
        rest = self._with(**dict.fromkeys(counts, 1.0))
        call = tuple(counts), hook, *settings
        return over_batch(stages or _with_counts, rest, call, fewest_points=1, **counts)


def _with_counts(model: Finite, *arguments: Any, **options: Any) -> Any:
    *counts, (names, hook, *settings) = arguments
    model = model._with(**dict(zip(names, counts)))
    valid = jnp.where(model._valid(), 1, jnp.nan)
    safe = {name: jnp.where(valid == 1, vars(model)[name], 1) for name in names}
    results = getattr(model._with(**safe), hook)(*settings, **options)
    values = results.values if isinstance(results, Checked) else results
    values = jax.tree.map(lambda x: (x.T * valid.astype(x.dtype)).T, values)
    return results._replace(values=values) if isinstance(results, Checked) else values


_BANDED = {width: functools.partial(_with_counts, width=width) for width in (48, 192)}
_NARROW = functools.partial(_with_counts, narrow=True)
_BAND_SAVING = 4
"""A band is tried if the capacity is this many times as wide."""
_LUMPED = 1e-10
"""The relative error in a moment that a band may cause."""


class FiniteBusyPeriod(Finite, SingleServerBusy):
    """The time for M^X/G/1/n to empty, from the start of a service."""

    def _requirements(self) -> list[Requirement]:
        if self.initial is None:
            return super()._requirements()
        fits = Requirement(self.initial <= self.capacity, "initial must be at most capacity")
        return [*super()._requirements(), fits]

    def _in_own_units(self) -> tuple[Any, Numeric]:
        return in_service_units(self)

    def _summary(self, order: int, central: bool) -> Summary:
        busy, unit = self._in_own_units()
        # On an accelerator each band would cost as many launches as the whole scheme.
        widest = self.max_capacity // _BAND_SAVING if platform(self) == "cpu" else 0
        widths = [x for x in _BANDED if x <= widest]
        sharpness = self.max_capacity / 4 * (self.batch is None)
        smooth = (SPREAD if central else MOMENTS)._replace(sharpness=sharpness)
        kernels: list[Any] = [*map(_BANDED.__getitem__, widths), _with_counts, *[_NARROW] * central]
        stages = Stages(tuple(kernels), smooth)
        found = busy._for_every_capacity("_staged_moments", order, central, stages=stages)
        return Summary.of(found, unit)

    def _staged_moments(
        self, order: int, central: bool, width: int | None = None, narrow: bool = False
    ) -> Any:
        if narrow:
            wide = jax.tree.map(lambda x: x.astype(float), self)
            found = wide._log_mean(), wide._central_moments(order)
            return tuple(x.astype(self.capacity.dtype) for x in found)
        one = self._one_busy(order, width)
        log_mean, terms = self._mean_and_relative(one)
        accurate = (one.lumped * order * self.capacity <= _LUMPED) | (width is None)
        if central:
            terms = jax.vmap(series.central)(jnp.expm1(terms))
            accurate &= is_wide(terms)
        return Checked((log_mean, terms), accurate) if width or central else (log_mean, terms)

    def _central_moments(self, order: int) -> Array:
        """The 1-busy periods are independent, so their cumulants add up."""

        def each_capacity(factor: Array) -> Array:
            one = self._with(arrival_rate=factor * self.arrival_rate)._one_busy(order)
            k, means = orders(order, factor), one.coefficients[:, :1]
            raw = one.coefficients / means**k * jnp.exp(log_factorials(order, factor)[1:])
            return jax.vmap(series.central)(jnp.where(one.exists, raw - 1, jnp.inf)).at[0].set(own)

        own, one = self.service._central_moments(order), self._one_busy(1)
        cumulants = series.to_cumulants(low_load.central_moments(each_capacity, self._load(), own))
        log_means = one.log_units + jnp.log(one.coefficients[:, 0])
        below = jnp.arange(self.max_capacity)

        def mixed(capacity: Array, initial: Array | None) -> Array:
            rows = (capacity.astype(int) - 1 - below).clip(0)
            above = jnp.where(below < capacity, self._with(initial=initial)._starts_above(below), 0)
            means = jnp.exp(log_means[rows] - lax.stop_gradient(log_means[rows[0]])) * (above > 0)
            scaled = cumulants[rows] * means[:, None] ** orders(order, own)[1:]
            sums = jnp.cumsum(jnp.where(means[:, None] > 0, scaled, 0), 0)
            origin, weights = lax.stop_gradient(means @ above), above - jnp.append(above[1:], 0)
            found = series.about_the_mean(
                jnp.cumsum(means) - origin, weights, order, origin, series.to_cumulants(sums, 1)
            )
            return jnp.where(own == jnp.inf, jnp.inf, found)

        return (jax.vmap(mixed) if self.capacity.ndim else mixed)(self.capacity, self.initial)

    def _room(self) -> Numeric:
        return self.capacity

    def _one_busy(self, order: int, width: int | None = None) -> moments.OneBusy:
        law, size = self.service._prepared(), self.max_capacity
        return moments.one_busy_periods(self.arrival_rate, law, self.batch, size, order, width)

    def _mean_and_relative(self, one: moments.OneBusy) -> tuple[Array, Array]:
        order = len(one.exists)
        capacity = jnp.atleast_1d(self.capacity)
        most = capacity if self.initial is None else jnp.minimum(self.initial, capacity)
        depth = most.max().clip(0, self.max_capacity).astype(int)
        logs, log_unit = moments.busy_series(
            one, capacity, depth, lambda i: jnp.broadcast_to(self._starts_above(i), capacity.shape)
        )
        logs = series.to_log_moments(logs)
        relative = logs - orders(order, logs) * logs[:, :1]
        own = self.service._log_relative_moments(order)
        relative = jnp.where(capacity[:, None] == 1, own, relative)
        shape = self.capacity.shape
        return (log_unit + logs[:, 0]).reshape(shape), relative.reshape(*shape, order)

    def _log_mean(self) -> Array:
        return self._mean_and_relative(self._one_busy(1))[0]

    def _log_relative_moments(self, order: int) -> Array:
        return self._mean_and_relative(self._one_busy(order))[1]

    def _horner(self, plain: Array, complements: Array) -> tuple[Array, Array]:
        """1 - E exp(-sB), and whether every step converges, as it must for real s.

        The arguments hold P(j batches arrive) and E[1 - exp(-sS); j batches arrive]. Working with
        complements keeps the digits of an overloaded queue, where s is tiny.
        """
        plain, complements = compound(self.batch, plain), compound(self.batch, complements)
        reached, lacking = series.tail_sums(plain), series.tail_sums(complements, 0)

        def add_place(done: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            partial, total, converges = state
            leave = plain[0] + partial[0]
            period = (complements[0] + partial[0]) / leave
            onward = jnp.concatenate([partial[1:], partial[-1:]])
            partial = complements[1:-1] + period * reached[2:, None] + (1 - period) * onward
            total = self._starts_above(capacity - 2 - done) * period + (1 - period) * total
            return partial, total, converges & (leave.real > 0)

        capacity = self.capacity.clip(1, self.max_capacity).astype(int)
        first = self._starts_above(capacity - 1) * lacking[0]
        start = lacking[1:-1], first, jnp.ones(first.shape, bool)
        return loops.repeat(capacity - 1, add_place, start, self.max_capacity)[1:]

    def _lst(self, s: Array) -> Array:
        law, size = self.service._prepared(), self.max_capacity
        steps = integrals.ladder(law, fine=True)
        inner = quadrature.halved(jnp.sort(poisson_edges(law, self.arrival_rate, size)))
        edges = jnp.concatenate([0 * steps[:1], inner.clip(max=steps[-1]), steps[-1:]])
        plain: Any = 0
        complements: Any = 0
        for nodes, masses in integrals.measure(law, edges, steps, filon=True):
            rows = (masses * poisson_table(self.arrival_rate * nodes, size)).reshape(size + 1, -1)
            lost = jax.vmap(lambda s, x=nodes: quadrature.decay(x, s)[1].ravel(), out_axes=1)(s)
            plain, complements = plain + rows.sum(1), complements + rows @ lost
        value = 1 - self._horner(jnp.asarray(plain), jnp.asarray(complements))[0]
        return integrals.right_half_plane(s, jnp.where((s == 0) & jnp.isnan(value), 1, value))

    def _in_band(self, band: Band) -> BandTransform:
        law, size = self.service._prepared(), self.max_capacity
        marks = poisson_edges(law, self.arrival_rate, size)
        rows = ServiceRows(law, band, lambda x: poisson_table(self.arrival_rate * x, size), marks)
        plain, complements = rows.real()

        def real(s: Array) -> Array:
            value, converges = self._horner(plain, complements(s))
            return jnp.where(converges, value, jnp.nan)

        def on_line(shift: Array) -> Any:
            spectrum = rows.spectrum(shift)

            def at(block: Array) -> tuple[Array, Array]:
                own = spectrum.complements(band, block)
                s = band.arguments(shift, block) / band.top
                first = self._first_transform(s, spectrum.plain[0] - own[0])
                return self._horner(spectrum.plain, own)[0], first

            return at

        return BandTransform(real, on_line)

    def _has_estimate(self, points: int) -> bool:
        # Each time costs a pass of Horner's scheme, which the times of a band would share.
        return points <= _FEW_TIMES and is_smooth(self.service)

    def _estimate(self, t: Array) -> dense.Estimate:
        law, size = self.service._prepared(), self.max_capacity
        nodes, masses = dense.service_rule(law, t, poisson_edges(law, self.arrival_rate, size))
        rows = masses * poisson_table(self.arrival_rate * nodes, size)
        complements = lax.complex(*jnp.split(rows @ fixed.complements(nodes / t), 2, -1))
        return dense.from_complement(self._horner(rows.sum(1), complements)[0], law, t)

    def _start_and_step(self, duration: Array) -> tuple[Array, Array]:
        """The chain of the number present as a service starts, over 1..n and then 0."""
        size = self.max_capacity
        exactly = compound(self.batch, poisson_table(self.arrival_rate * duration, size))
        present = jnp.arange(1, size + 1)
        left = jnp.append(present, 0)
        arrivals = left - present[:, None] + 1
        index = arrivals.clip(0)
        fills = left == self.capacity - 1
        step = jnp.where(fills, series.tail_sums(exactly)[index], exactly[index])
        step = jnp.where((arrivals >= 0) & (left < self.capacity), step, 0)
        above = jnp.where(present <= self.capacity, self._starts_above(present - 1), 0)
        return above - jnp.append(above[1:], 0), step

    def _lattice_length(self) -> int:
        affordable = _LATTICE_PRODUCTS // self.max_capacity**2
        return min(super()._lattice_length(), 1 << max(affordable, 256).bit_length() - 1)

    def _lattice_complement(self, spectrum: Any) -> Array:
        return self._horner(*self._arrival_rows(spectrum, self.max_capacity))[0]

    def _follows_atoms(self) -> bool:
        return self.max_capacity <= _MOST_PLACES_FOR_ATOMS and super()._follows_atoms()

    def _atoms(self) -> tuple[Array, Array]:
        if not self._follows_atoms():
            return Distribution._atoms(self)
        places, masses = self.service._atoms()
        starts, steps = jax.vmap(self._start_and_step)(places)
        return earliest_atoms(starts[0], places, lambda at: masses[:, None] * (at @ steps))

    def _values(self, t: Array) -> dict[str, Array]:
        if self._on_lattice():
            return self._lattice_values(t)
        # With one place the busy period is one service.
        own = self.service._values(t) | {"error": jnp.zeros_like(t)}
        values = super()._values(t)
        return {name: jnp.where(self.capacity == 1, own[name], values[name]) for name in values}

    def _lattice_values(self, t: Array) -> dict[str, Array]:
        mean, size = self.service.mean, self.max_capacity
        start, step = self._start_and_step(mean)
        ended = jnp.zeros(size + 1).at[-1].set(1)
        # States above the capacity are never entered, and only need a row that sums to 1.
        step = jnp.where(jnp.arange(size)[:, None] < self.capacity, step, ended)
        served = jnp.floor(whole_steps(t, mean))
        rows = jnp.tile(jnp.append(start, 0), (len(t), 1))
        at = run_chain(jnp.vstack([step, ended]), rows, served)
        inside = at.shares * jnp.exp(at.log_scale)[:, None]
        one = self._one_busy(1)
        below = self.capacity.astype(int) - 1 - jnp.arange(size)
        means = jnp.where(below >= 0, (one.coefficients[:, 0] * jnp.exp(one.log_units))[below], 0)
        sf, left = inside.sum(-1), jnp.cumsum(means)
        stop_loss = jnp.where(inside > 0, inside * left, 0).sum(-1)
        stop_loss -= sf * (t - served * mean).clip(0, mean)
        return every_value(at.absorbed, sf, jnp.full_like(sf, -jnp.inf), stop_loss, 1e-13 * sf)
