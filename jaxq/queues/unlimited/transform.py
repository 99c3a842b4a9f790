"""The busy period of M^X/G/1 as a problem for the solvers: its transform, from Takács's equation.

The period that one customer starts has the transform φ(s) = g(s + λ - λX(φ(s))), where g is the
service time's transform and X the generating function of the batch size. The code works with
complements such as 1 - φ, which keep their digits at a small s.
"""

import functools
from collections.abc import Callable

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
"""A function that maps a vector of s to 1 - E exp(-sS) and its derivative in s."""


@functools.singledispatch
def _complement(dist: Distribution, reach: Array) -> Complement:
    """The `Complement` of a service time that may be changed at will beyond the time `reach`.

    This general version uses quadrature, and puts the mass beyond `reach` at that time.
    """
    # The panels are geometric, from far below the mean up to `reach`. Their number is fixed, so the
    # range is capped to keep each one narrow enough.
    floor = 1e-9 * jnp.minimum(lax.stop_gradient(dist._mean()), reach)
    steps = quadrature.geometric(floor, jnp.minimum(reach, 1e26 * floor), 60)
    rules = integrals.truncated(dist, jnp.stack([0 * reach, reach]), steps, filon=True)

    def at(s: Array) -> tuple[Array, Array]:
        # For Re s < 0, exp(-sx) grows with x. That factor is applied exactly at the nodes, as it
        # would magnify the error of the interpolation in `decay`. The cap avoids overflow.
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
    """The distribution of the number of customers that the period starts with."""
    return sizes(busy) if busy.initial is None else unchecked(FixedBatch, size=busy.initial)


class UnlimitedProblem(SingleServerProblem, UnlimitedRoom):
    """The busy period of M^X/G/1, in the form that the solvers for sums of service times need."""

    def complement(self, service: Complement, s: Array, real: bool = False) -> Array:
        """1 - E exp(-sB), by Newton's method for u = 1 - φ(s), starting from u = 1.

        With `real`, the result is NaN at an s where the transform diverges. Otherwise a Newton step
        that is unsafe is replaced by a plain fixed-point step.
        """
        rate = self.rate
        batch = sizes(self.dist)

        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            u, settled, steps = state
            arrived, arrived_derivative = value_and_derivative(batch._complement, u)
            value, derivative = service(s + rate * arrived)
            derivative = 1 - derivative * rate * arrived_derivative
            # This is Newton's step, written so that a root far below the last iterate is not lost
            # to rounding.
            better = (value - (1 - derivative) * u) / derivative
            # For real s, a derivative that is not positive, or a batch's complement whose sign
            # differs from that of u, shows that the iterates have passed a singularity.
            sound = (derivative.real > 0) & (not real or arrived.real * u.real >= 0)
            better = jnp.where(sound, better, jnp.nan if real else value)
            close = ~(jnp.abs(better - u) > 1e-7 * jnp.abs(better))
            return better, jnp.where(close, settled + 1, 0), steps + 1

        # Newton's method squares the error, so two steps in a row below 1e-7 leave only rounding.
        # The limit of 100 steps ends a search that does not converge.
        start = jnp.ones_like(s), jnp.zeros(s.shape, int), jnp.array(0)
        u, settled, _ = lax.while_loop(lambda x: (x[1] < 2).any() & (x[2] < 100), improve, start)
        return starters(self.dist)._complement(jnp.where(real & (settled < 2), jnp.nan, u))

    def in_band(self, band: Band) -> BandTransform:
        service = _complement(prepared(self.service), band.reach)

        def on_line(shift: Array) -> Callable[[Array], tuple[Array, Array]]:
            def at(block: Array) -> tuple[Array, Array]:
                s = band.arguments(shift, block) / band.top
                first = self.first_transform(s, 1 - service(s + self.rate)[0])
                return self.complement(service, s), first

            return at

        # The mean is that of the queue whose service time is cut off at the band's reach.
        served = service(jnp.zeros(1, complex))[1].real[0]
        load = self.rate * sizes(self.dist)._mean() * served
        mean = starters(self.dist)._mean() * served / (1 - load)
        return BandTransform(lambda s: self.complement(service, s + 0j, real=True), on_line, mean)

    def lattice_complement(self, spectrum: Spectrum) -> Array:
        plain, complements = self.arrival_rows(spectrum, self.most_arrivals)
        rows = plain[:, None] - complements

        def service(loss: Array) -> tuple[Array, Array]:
            """The service's complement at s + `loss`, and its derivative, for each s of the
            lattice.

            The transform there is Σⱼ E[exp(-sS); j batches arrive]·(1 - loss/λ)ʲ.
            """
            kept = 1 - loss / self.rate
            polynomial = functools.partial(jnp.polyval, rows[::-1], unroll=4)
            value, derivative = value_and_derivative(polynomial, kept)
            return 1 - value, derivative / self.rate

        return self.complement(service, jnp.zeros_like(rows[0]))

    def uncut_complement(self, s: Array) -> Array:
        """1 - E exp(-sB) for Re s >= 0, with the service time cut off only at 1e12 means."""
        service = prepared(self.service)
        return self.complement(_complement(service, 1e12 * lax.stop_gradient(service._mean())), s)

    def mass_at_infinity(self) -> Array:
        """The probability that the period never ends, which is the complement at s = 0."""

        def escapes() -> Array:
            return self.uncut_complement(jnp.zeros(1, complex)).real[0]

        return lax.cond(load_of(self.dist) > 1, escapes, lambda: jnp.zeros(()))
