"""The busy period of M^X/G/1/n as a problem for the solvers: its transform and its Markov chain."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxq.distributions import integrals
from jaxq.distributions.abstract import no_atoms, prepared
from jaxq.engine import loops
from jaxq.numerics import quadrature, series
from jaxq.numerics.fourier import Band
from jaxq.numerics.markov import earliest_atoms
from jaxq.numerics.poisson_weights import poisson_edges, poisson_table
from jaxq.queues.finite import moments
from jaxq.queues.single_server.arrivals import compound
from jaxq.queues.single_server.period import SingleServerBusy, SingleServerProblem, starts_above
from jaxq.solvers.sums.problem import BandTransform, FiniteRoom, Spectrum
from jaxq.solvers.sums.service_rows import ServiceRows

_MOST_PLACES_FOR_ATOMS = 400
"""Above this capacity the atoms are not listed, as each step of the search multiplies by matrices
with capacity² entries. The limit is a judgement of that cost."""
_LATTICE_PRODUCTS = 1 << 29
"""A budget for a lattice's length times capacity², which is about its number of multiplications. A
larger budget would allow a finer lattice, and take longer."""


class FiniteProblem(SingleServerProblem, FiniteRoom):
    """The busy period of M^X/G/1/n, with arrays that hold capacities up to `size`."""

    def __init__(self, busy: SingleServerBusy, capacity: Array, size: int) -> None:
        super().__init__(busy, capacity)
        self.size = size
        # The length is the largest power of 2 within the budget, and at least 256.
        affordable = max(_LATTICE_PRODUCTS // size**2, 256)
        self.lattice_length = min(self.lattice_length, 1 << affordable.bit_length() - 1)

    def complement(self, plain: Array, complements: Array) -> tuple[Array, Array]:
        """1 - E exp(-sB), and whether it converges, by the Horner scheme of `moments`.

        `plain` holds P(j batches arrive in a service), and `complements` holds E[1 - exp(-sS); j
        batches arrive]. The scheme runs on complements throughout, which keep their digits in an
        overloaded queue at a tiny s.
        """
        plain = compound(self.dist.batch, plain)
        complements = compound(self.dist.batch, complements)
        at_least = series.tail_sums(plain)
        complement_tails = series.tail_sums(complements, 0)

        # `partial[l - 1]` is R[l] at s = 0 less R[l] at s, and `period` is 1 - φ for the next
        # capacity. `total` gathers the complement of the mixture over the starting numbers.
        def add_place(done: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            partial, total, converges = state
            denominator = plain[0] + partial[0]
            period = (complements[0] + partial[0]) / denominator
            onward = jnp.concatenate([partial[1:], partial[-1:]])
            partial = complements[1:-1] + period * at_least[2:, None] + (1 - period) * onward
            total = starts_above(self.dist, capacity - 2 - done) * period + (1 - period) * total
            return partial, total, converges & (denominator.real > 0)

        capacity = self.capacity.clip(1, self.size).astype(int)
        first = starts_above(self.dist, capacity - 1) * complement_tails[0]
        start = complement_tails[1:-1], first, jnp.ones(first.shape, bool)
        return loops.repeat(capacity - 1, add_place, start, self.size)[1:]

    def transform(self, s: Array) -> Array:
        """E exp(-sB) for Re s >= 0, by quadrature over the whole service distribution."""
        dist = prepared(self.service)
        size = self.size
        steps = integrals.ladder(dist, fine=True)
        inner = quadrature.halved(jnp.sort(poisson_edges(dist._support()[0], self.rate, size)))
        edges = jnp.concatenate([0 * steps[:1], inner.clip(max=steps[-1]), steps[-1:]])
        plain: Any = 0
        complements: Any = 0
        for nodes, masses in integrals.measure(dist, edges, steps, filon=True):
            rows = (masses * poisson_table(self.rate * nodes, size)).reshape(size + 1, -1)
            lost = jax.vmap(lambda s, x=nodes: quadrature.decay(x, s)[1].ravel(), out_axes=1)(s)
            plain = plain + rows.sum(1)
            complements = complements + rows @ lost
        value = 1 - self.complement(jnp.asarray(plain), jnp.asarray(complements))[0]
        return integrals.right_half_plane(s, jnp.where((s == 0) & jnp.isnan(value), 1, value))

    def in_band(self, band: Band) -> BandTransform:
        dist = prepared(self.service)
        size = self.size
        marks = poisson_edges(dist._support()[0], self.rate, size)
        rows = ServiceRows(dist, band, lambda x: poisson_table(self.rate * x, size), marks)
        plain, complements = rows.real()

        def real(s: Array) -> Array:
            value, converges = self.complement(plain, complements(s))
            return jnp.where(converges, value, jnp.nan)

        def on_line(shift: Array) -> Callable[[Array], tuple[Array, Array]]:
            spectrum = rows.spectrum(shift)

            def at(block: Array) -> tuple[Array, Array]:
                own = spectrum.complements(band, block)
                s = band.arguments(shift, block) / band.top
                first = self.first_transform(s, spectrum.plain[0] - own[0])
                return self.complement(spectrum.plain, own)[0], first

            return at

        return BandTransform(real, on_line)

    def chain(self, duration: Array) -> tuple[Array, Array]:
        """The first distribution and the transition matrix of the number present as a service
        starts.

        The service lasts `duration`. The columns are the states 1..size, and then 0.
        """
        size = self.size
        exactly = compound(self.dist.batch, poisson_table(self.rate * duration, size))
        present = jnp.arange(1, size + 1)
        left = jnp.append(present, 0)
        arrivals = left - present[:, None] + 1
        index = arrivals.clip(0)
        # Any number of arrivals that fills the queue leaves capacity - 1 behind.
        fills = left == self.capacity - 1
        step = jnp.where(fills, series.tail_sums(exactly)[index], exactly[index])
        step = jnp.where((arrivals >= 0) & (left < self.capacity), step, 0)
        above = jnp.where(present <= self.capacity, starts_above(self.dist, present - 1), 0)
        return above - jnp.append(above[1:], 0), step

    def mean_times_to_empty(self) -> Array:
        one = moments.one_busy_periods(self.rate, self.service, self.dist.batch, self.size, 1)
        below = self.capacity.astype(int) - 1 - jnp.arange(self.size)
        means = one.coefficients[:, 0] * jnp.exp(one.log_units)
        return jnp.cumsum(jnp.where(below >= 0, means[below], 0))

    def lattice_complement(self, spectrum: Spectrum) -> Array:
        return self.complement(*self.arrival_rows(spectrum, self.size))[0]

    def follows_atoms(self) -> bool:
        return self.size <= _MOST_PLACES_FOR_ATOMS and super().follows_atoms()

    def atoms(self) -> tuple[Array, Array]:
        """The places and masses of the earliest atoms, or none unless `follows_atoms()`."""
        if not self.follows_atoms():
            return no_atoms(self.dist)
        places, masses = self.service._atoms()
        starts, steps = jax.vmap(self.chain)(places)
        return earliest_atoms(starts[0], places, lambda at: masses[:, None] * (at @ steps))
