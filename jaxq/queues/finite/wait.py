"""The wait in M^X/G/1/n as a problem for the solvers.

The chain of the number present as a service starts says how many whole services an admitted
customer has ahead, given the number of batches that came earlier in the same service. `residuals`
has the rest of that service. Given that number, the two are independent.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import replaced
from jaxq.numerics import series
from jaxq.numerics.fourier import Band
from jaxq.numerics.special import log_add_exp, log_factorials, orders, safe_log
from jaxq.queues.finite import residuals
from jaxq.queues.finite.chain import arrivals_in_service, service_starts
from jaxq.queues.single_server.arrivals import sizes
from jaxq.solvers.problem import Solvable
from jaxq.solvers.sums.problem import BandTransform
from jaxq.solvers.sums.service_rows import ServiceRows
from jaxq.solvers.waiting.single_server_problem import MOST_ARRIVALS, OneServer

_LATTICE_LENGTH = 1 << 13
"""The most steps in a table. The limit is a judgement, which trades reach for cost."""
_LATTICE_ENTRIES = 1 << 22
"""A budget for that length times the capacity, which keeps each complex array at 64 MB."""


@jax.jit
def _admitted(queue: Any) -> tuple[Array, Array, Array]:
    """Who is admitted, per service. That is also per admitted customer, as each is served once.

    Returns the number of batches that find the server free, the `chances` of the residuals, and a
    matrix. Its entry (k, p) is the mean number of customers with p whole services ahead, in a batch
    that comes after k others in a service.
    """
    size = queue.max_capacity
    batch = sizes(queue)
    free, starts = service_starts(queue, arrivals_in_service(queue))
    present = jnp.arange(size, dtype=starts.dtype)
    first = jnp.convolve(starts, batch._above(present))[:size]
    _, ahead = lax.scan(lambda row, _: (batch._added_to(row), row), first, length=size - 1)
    # One of those who are present is in service, and is not a whole service.
    ahead = jnp.where(present < queue.capacity, ahead, 0)[:, 1:]
    return free, residuals.chances(queue.service, queue.arrival_rate, size)[:-1], ahead


class FiniteWait(OneServer):
    """The wait in M^X/G/1/n, with arrays that hold capacities up to `max_capacity`."""

    def __init__(self, dist: Solvable, queue: Any, includes_service: bool) -> None:
        super().__init__(dist, queue, includes_service)
        self.rate = queue.arrival_rate
        self.capacity = queue.capacity
        self.condition = queue.capacity
        self.count = queue.max_capacity - 1
        self.free, self.chances, self.ahead = _admitted(replaced(queue, service=self.service))
        self.transforms = residuals.Transforms.of(self.service, self.rate, self.count)
        affordable = _LATTICE_ENTRIES // queue.max_capacity
        self.lattice_length = min(_LATTICE_LENGTH, 1 << affordable.bit_length() - 1)

    def _in_free_batch(self) -> Array:
        """The share whose batch finds the server free, and who have p = 0..count services ahead."""
        return self.whole_services(self.count + 1 + self.includes_service)[self.includes_service :]

    def _powers(self, of_service: Array) -> Array:
        """The transform of p services, with a row for each p below `count`.

        A power that no customer needs is left at 1, so that it cannot overflow.
        """
        p = jnp.arange(self.count)[:, None]
        # A transform of exactly 0 has no logarithm, so it is moved by one rounding error.
        logs = jnp.log1p(-of_service + jnp.where(of_service == 1, np.finfo(float).eps, 0))
        return jnp.exp(jnp.where(p < self.capacity - 1, p, 0) * logs)

    def _parts(self, of_service: Array) -> tuple[Array, Array]:
        """The complement of the whole services ahead, and the factor on that of each residual."""
        powers = self._powers(of_service)
        shares = self._in_free_batch() + jnp.append(self.chances @ self.ahead, 0)
        factors = self.ahead @ powers.real
        if jnp.iscomplexobj(powers):
            factors = lax.complex(factors, self.ahead @ powers.imag)
        return of_service * (series.tail_sums(shares)[1:] @ powers), factors

    def _complement(self, transforms: residuals.Transforms, s: Array, of_service: Array) -> Array:
        whole, factors = self._parts(of_service)
        return whole + (factors * transforms.complements(s, of_service)).sum(0)

    def wait_complement(self, s: Array, of_service: Array) -> Array:
        return self._complement(self.transforms, s, of_service)

    def in_band(self, band: Band) -> BandTransform:
        rows = ServiceRows.alone(self.service, band)
        _, real = rows.real()
        transforms = self.transforms.cut_at(self.service, band.reach)

        def complement(s: Array, of_service: Array) -> Array:
            return self.with_own_service(self._complement(transforms, s, of_service), of_service)

        def on_line(shift: Array) -> Callable[[Array], tuple[Array, Array]]:
            spectrum = rows.spectrum(shift)

            def at(block: Array) -> tuple[Array, Array]:
                of_service = spectrum.complements(band, block)[0]
                s = band.arguments(shift, block) / band.top
                return complement(s, of_service), self.first_weight() * of_service

            return at

        def noise(shift: Array, mean: Array) -> Array:
            # On the line, no transform is larger than at its real point. The errors of the terms
            # are taken to be independent, and those of the first block are the largest.
            z = band.arguments(shift, 0)
            of_service = real(shift[None] / band.top)[0]
            factors = self._parts(of_service)[1][:, 0] * (1 - self.includes_service * of_service)
            errors = transforms.error(z / band.top, jnp.abs(of_service * z / shift), factors)
            return jnp.linalg.norm(errors / jnp.abs(z)) / 2 + self.service_rounding(band, mean)

        return BandTransform(lambda s: complement(s, real(s)[0]), on_line, noise=noise)

    def wait_above_zero(self, serves: Array) -> Array:
        later = series.tail_sums(self._in_free_batch())[1:]
        return (self.chances @ self.ahead).sum() + serves * jnp.polyval(later[::-1], 1 - serves)

    def residual_density(self, count: int) -> Array:
        # The density of a residual starts at λ·P(exactly k batches). That of the first batch also
        # falls at each atom of the service, by λ times its mass.
        exactly = -jnp.diff(self.chances, prepend=1)
        jumps = self.rate * (jnp.append(exactly @ self.ahead, 0) - jnp.append(0, self.ahead[0]))
        return jnp.pad(jumps, (0, count))[:count]

    def wait_on_lattice(
        self, step: Array, tails: Array, spectrum: Callable[[Array], Array]
    ) -> Array:
        of_service = spectrum(tails)
        whole, factors = self._parts(of_service)
        own = spectrum(residuals.on_lattice(self.service, self.rate, self.count, step, tails))
        # With i batches in the rest of the step, residual k is residual k - i at the step's end.
        rows = jnp.vstack([jnp.tile(of_service, (MOST_ARRIVALS + 1, 1)), own])

        def table(i: Array) -> Array:
            shifted = lax.dynamic_slice_in_dim(rows, MOST_ARRIVALS + 1 - i, self.count)
            return whole + (factors * shifted).sum(0)

        return lax.map(table, jnp.arange(MOST_ARRIVALS + 2))

    def _by_services(self, order: int) -> Array:
        """E[Rʲ; p whole services ahead] over E Sʲ, for j = 0..order and p = 0..count.

        R is the residual, which is 0 in a batch that finds the server free.
        """
        rows = residuals.moments(self.service, self.rate, self.count, order) @ self.ahead
        return jnp.pad(rows, ((0, 0), (0, 1))).at[0].add(self._in_free_batch())

    def wait_log_series(self, order: int) -> Array:
        own = series.from_log_moments(self.service._log_relative_moments(order))
        # The series of p services is (1 + inner)ᵖ, so the sum over p needs the means of C(p, r).
        r = np.arange(order)
        choose = np.cumprod((np.arange(self.count + 1)[:, None] - r).clip(0) / (r + 1), 1)
        means = self._by_services(order) @ np.pad(choose, ((0, 0), (1, 0)), constant_values=1)
        inner = own.at[0].set(-jnp.inf)

        def horner(total: Array, column: Array) -> tuple[Array, None]:
            return log_add_exp(series.product(total, inner), series.times(column, own)), None

        nothing = jnp.full_like(own, -jnp.inf)
        found, _ = lax.scan(horner, nothing, safe_log(means.T), reverse=True)
        return jnp.where((own == jnp.inf) & (self.capacity > 1), jnp.inf, found)

    def wait_cumulants(self, order: int) -> Array:
        # A full queue has a narrow wait, whose raw moments would cancel. So take it as a mixture
        # over the number of whole services, and add the cumulants within each part.
        rows = self._by_services(order)
        weights = rows[0]
        own = jnp.exp(self.service._log_relative_moments(order))
        raw = own[:, None] * rows[1:] / jnp.where(weights > 0, weights, 1)
        factorials = jnp.exp(log_factorials(order, own))
        powers = jnp.vstack([jnp.ones_like(weights), raw]) / factorials[:, None]
        shifts = jnp.stack([(-raw[0]) ** k for k in range(order + 1)]) / factorials[:, None]
        central = [(powers[: k + 1] * shifts[k::-1]).sum(0) for k in range(2, order + 1)]
        cumulants = series.to_cumulants(jnp.stack(central, 1) * factorials[2:])
        p = jnp.arange(self.count + 1.0)
        cumulants += p[:, None] * series.to_cumulants(self.service._central_moments(order))
        means = p + raw[0]
        mean = weights @ means / weights.sum()
        origin = lax.stop_gradient(mean)
        within = series.to_cumulants(cumulants, 1)
        relative = series.about_the_mean(means - origin, weights, order, origin, within)
        found = series.to_cumulants(relative * mean ** orders(order, mean)[1:])
        return jnp.where(self.capacity > 1, found, 0)
