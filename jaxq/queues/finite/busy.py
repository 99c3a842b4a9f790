"""The busy periods of M^X/G/1/n, as a distribution."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import Numeric, Requirement, parameter, ranges, static
from jaxq.derived import dense
from jaxq.derived.computed import MOMENTS, Summary, every_value, in_service_units, is_smooth
from jaxq.derived.transformed import BandTransform, ServiceRows
from jaxq.distributions import Distribution, integrals
from jaxq.engine import Checked, Stages, over_batch, working_dtype
from jaxq.engine.batching import frozen_counts, strongly_typed
from jaxq.engine.placement import platform
from jaxq.numerics import quadrature, series
from jaxq.numerics.inversion import fixed
from jaxq.numerics.inversion.fourier import Band
from jaxq.numerics.markov import earliest_atoms, run_chain
from jaxq.numerics.special import orders, whole_steps
from jaxq.queues.finite import moments
from jaxq.queues.single_server.arrivals import compound
from jaxq.queues.single_server.counts import poisson_edges, poisson_table
from jaxq.queues.single_server.period import SingleServer, SingleServerBusy

MAX_CAPACITY = 10_000
_FEW_TIMES = 4
_MOST_ATOMS, _MOST_PLACES_FOR_ATOMS = 16, 400


class Finite(SingleServer):
    """A single server with `capacity` places, the one in service included."""

    capacity: Numeric = parameter(ranges.whole(1, MAX_CAPACITY), discrete=True)
    max_capacity: Any = static(default=None)

    def _requirements(self) -> list[Requirement]:
        fits = self.capacity <= self.max_capacity
        return [Requirement(fits, f"capacity must be at most max_capacity, {self.max_capacity}")]

    def _for_every_capacity(self, hook: str, *settings: Any, stages: Stages | None = None) -> Any:
        """Run a hook once for each (λ, service, batch), on vectors of capacities and starts."""
        dtype, given = working_dtype(self), vars(self)
        names = [name for name in ("capacity", "initial") if given.get(name) is not None]
        counts = {name: strongly_typed(getattr(frozen_counts(self), name), dtype) for name in names}
        rest = self._with(**dict.fromkeys(counts, 1.0))
        return over_batch(
            stages or _with_counts,
            rest,
            (tuple(counts), hook, *settings),
            fewest_points=1,
            **counts,
        )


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

    def _summary(self, order: int) -> Summary:
        busy, unit = self._in_own_units()
        # On an accelerator each band would cost as many launches as the whole scheme.
        widths = [
            x for x in _BANDED if _BAND_SAVING * x <= self.max_capacity and platform(self) == "cpu"
        ]
        smooth = MOMENTS._replace(sharpness=self.max_capacity / 4 * (self.batch is None))
        stages = Stages((*map(_BANDED.__getitem__, widths), _with_counts), smooth)
        return Summary.of(
            busy._for_every_capacity("_mean_and_relative", order, stages=stages), unit
        )

    def _room(self) -> Numeric:
        return self.capacity

    def _one_busy(self, order: int, width: int | None = None) -> moments.OneBusy:
        return moments.one_busy_periods(
            self.arrival_rate, self.service._prepared(), self.batch, self.max_capacity, order, width
        )

    def _mean_and_relative(self, order: int, width: int | None = None) -> Any:
        one = self._one_busy(order, width)
        capacity = jnp.atleast_1d(self.capacity)
        most = capacity if self.initial is None else jnp.minimum(self.initial, capacity)
        logs, log_unit = moments.busy_series(
            one,
            capacity,
            most.max().clip(0, self.max_capacity).astype(int),
            lambda below: jnp.broadcast_to(self._starts_above(below), capacity.shape),
        )
        logs = series.to_log_moments(logs)
        relative = logs - orders(order, logs) * logs[:, :1]
        own = self.service._log_relative_moments(order)
        relative = jnp.where(capacity[:, None] == 1, own, relative)
        shape = self.capacity.shape
        found = (log_unit + logs[:, 0]).reshape(shape), relative.reshape(*shape, order)
        return Checked(found, one.lumped * order * self.capacity <= _LUMPED) if width else found

    def _log_mean(self) -> Array:
        return self._mean_and_relative(1)[0]

    def _log_relative_moments(self, order: int) -> Array:
        return self._mean_and_relative(order)[1]

    def _horner(self, plain: Array, complements: Array) -> tuple[Array, Array]:
        """1 - E exp(-sB), and whether every step converges, as it must for real s.

        The arguments hold P(j batches arrive) and E[1 - exp(-sS); j batches arrive]. Working with
        complements keeps the digits of an overloaded queue, where s is tiny.
        """
        plain, complements = compound(self.batch, plain), compound(self.batch, complements)
        reached, lacking = series.tail_sums(plain), series.tail_sums(complements, 0)

        def add_place(n: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            partial, total, converges = state
            leave = plain[0] + partial[0]
            period = (complements[0] + partial[0]) / leave
            onward = jnp.concatenate([partial[1:], partial[-1:]])
            partial = complements[1:-1] + period * reached[2:, None] + (1 - period) * onward
            total = self._starts_above(capacity - n) * period + (1 - period) * total
            return partial, total, converges & (leave.real > 0)

        capacity = self.capacity.clip(1, self.max_capacity).astype(int)
        first = self._starts_above(capacity - 1) * lacking[0]
        start = lacking[1:-1], first, jnp.ones(first.shape, bool)
        return lax.fori_loop(2, capacity + 1, add_place, start)[1:]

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
        step = jnp.where(
            left == self.capacity - 1, series.tail_sums(exactly)[index], exactly[index]
        )
        step = jnp.where((arrivals >= 0) & (left < self.capacity), step, 0)
        above = jnp.where(present <= self.capacity, self._starts_above(present - 1), 0)
        return above - jnp.append(above[1:], 0), step

    def _atoms(self) -> tuple[Array, Array]:
        places, masses = self.service._atoms()
        few = 0 < places.size <= _MOST_ATOMS and self.max_capacity <= _MOST_PLACES_FOR_ATOMS
        if not (few and self.service._breakpoints().size):
            return Distribution._atoms(self)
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
        rows = run_chain(jnp.vstack([step, ended]), rows, served)
        one = self._one_busy(1)
        below = self.capacity.astype(int) - 1 - jnp.arange(size)
        means = jnp.where(below >= 0, (one.coefficients[:, 0] * jnp.exp(one.log_units))[below], 0)
        sf, left = rows[:, :-1].sum(-1), jnp.cumsum(means)
        stop_loss = jnp.where(rows[:, :-1] > 0, rows[:, :-1] * left, 0).sum(-1)
        stop_loss -= sf * (t - served * mean).clip(0, mean)
        return every_value(rows[:, -1], sf, jnp.full_like(sf, -jnp.inf), stop_loss, 1e-13 * sf)
