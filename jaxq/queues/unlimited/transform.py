"""What the solvers know of the busy period of M^X/G/1."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.core import unchecked
from jaxq.distributions import BatchSize, Distribution, Exponential, FixedBatch, Gamma, integrals
from jaxq.distributions.abstract import prepared
from jaxq.distributions.families import gamma_shape
from jaxq.numerics import quadrature
from jaxq.numerics.derivatives import value_and_derivative
from jaxq.numerics.fourier import Band
from jaxq.queues.single_server.arrivals import sizes
from jaxq.queues.single_server.period import SingleServerBusy, SingleServerProblem
from jaxq.queues.steady import load_of
from jaxq.solvers.sums.problem import BandTransform, Spectrum, UnlimitedRoom

Complement = Callable[[Array], tuple[Array, Array]]
_MOST_ARRIVALS = 256
"""On a lattice, a service that sees more batches than this counts as seeing so many."""


@functools.singledispatch
def _complement(dist: Distribution, reach: Array) -> Complement:
    """s -> 1 - E exp(-sY) and its derivative, for a Y that equals the service below `reach`."""
    floor = 1e-9 * jnp.minimum(lax.stop_gradient(dist._mean()), reach)
    steps = quadrature.geometric(floor, jnp.minimum(reach, 1e26 * floor), 60)
    rules = integrals.truncated(dist, jnp.stack([0 * reach, reach]), steps, filon=True)

    def at(s: Array) -> tuple[Array, Array]:
        # Growth stays out of the interpolation, whose error it would blow up.
        growth = jnp.where(s.real < 0, s.real, 0)
        lost = []
        for nodes, _ in rules:
            gain = jnp.expm1(jnp.minimum(-growth * nodes, 700))
            lost.append(quadrature.decay(nodes, s - growth)[1] * (1 + gain) - gain)
        value = sum((x * masses).sum() for x, (_, masses) in zip(lost, rules))
        derivative = sum(
            ((1 - x) * nodes * masses).sum() for x, (nodes, masses) in zip(lost, rules)
        )
        return jnp.asarray(value), jnp.asarray(derivative)

    return jax.vmap(at)


@_complement.register
def _(dist: Gamma | Exponential, reach: Array) -> Complement:
    shape = gamma_shape(dist)

    def at(s: Array) -> tuple[Array, Array]:
        x = s * (dist.mean / shape)
        log_lst = -shape * jnp.where(x.real > -1, jnp.log1p(x), jnp.nan)
        return -jnp.expm1(log_lst), dist.mean * jnp.exp(log_lst) / (1 + x)

    return at


def starters(busy: SingleServerBusy) -> BatchSize:
    """The number of customers that the period starts with."""
    return sizes(busy) if busy.initial is None else unchecked(FixedBatch, size=busy.initial)


class UnlimitedProblem(SingleServerProblem, UnlimitedRoom):
    def complement(self, service: Complement, s: Array, real: bool = False) -> Array:
        """By Newton's method on Takács's equation, from a transform of 0."""
        rate = self.rate
        batch = sizes(self.dist)

        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            u, settled, steps = state
            arrived, arrived_derivative = value_and_derivative(batch._complement, u)
            value, derivative = service(s + rate * arrived)
            derivative = 1 - derivative * rate * arrived_derivative
            # In this form a root far below the last iterate is not lost to rounding.
            better = (value - (1 - derivative) * u) / derivative
            # On the real line, either sign shows that the iterates have passed a singularity.
            sound = (derivative.real > 0) & (not real or arrived.real * u.real >= 0)
            better = jnp.where(sound, better, jnp.nan if real else value)
            close = ~(jnp.abs(better - u) > 1e-7 * jnp.abs(better))
            return better, jnp.where(close, settled + 1, 0), steps + 1

        start = jnp.ones_like(s), jnp.zeros(s.shape, int), jnp.array(0)
        u, settled, _ = lax.while_loop(lambda x: (x[1] < 2).any() & (x[2] < 100), improve, start)
        return starters(self.dist)._complement(jnp.where(real & (settled < 2), jnp.nan, u))

    def in_band(self, band: Band) -> BandTransform:
        service = _complement(prepared(self.service), band.reach)

        def on_line(shift: Array) -> Any:
            def at(block: Array) -> tuple[Array, Array]:
                s = band.arguments(shift, block) / band.top
                first = self.first_transform(s, 1 - service(s + self.rate)[0])
                return self.complement(service, s), first

            return at

        served = service(jnp.zeros(1, complex))[1].real[0]
        load = self.rate * sizes(self.dist)._mean() * served
        mean = starters(self.dist)._mean() * served / (1 - load)
        return BandTransform(lambda s: self.complement(service, s + 0j, real=True), on_line, mean)

    def lattice_complement(self, spectrum: Spectrum) -> Array:
        plain, complements = self.arrival_rows(spectrum, _MOST_ARRIVALS)
        rows = plain[:, None] - complements

        def service(loss: Array) -> tuple[Array, Array]:
            """The transform at each argument plus `loss`, as a polynomial in 1 - loss/λ."""
            kept = 1 - loss / self.rate
            polynomial = functools.partial(jnp.polyval, rows[::-1], unroll=4)
            value, derivative = value_and_derivative(polynomial, kept)
            return 1 - value, derivative / self.rate

        return self.complement(service, jnp.zeros_like(rows[0]))

    def uncut_complement(self, s: Array) -> Array:
        """1 - E exp(-sB), for Re s >= 0."""
        service = prepared(self.service)
        return self.complement(_complement(service, 1e12 * lax.stop_gradient(service._mean())), s)

    def mass_at_infinity(self) -> Array:
        def escapes() -> Array:
            return self.uncut_complement(jnp.zeros(1, complex)).real[0]

        return lax.cond(load_of(self.dist) > 1, escapes, lambda: jnp.zeros(()))
