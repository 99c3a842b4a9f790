"""The single-server queue with unlimited room, M^X/G/1."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc

from jaxq.core import Numeric, own_rules, ranges
from jaxq.derived.computed import Computed, every_value
from jaxq.derived.transformed import BandTransform, best_tilt
from jaxq.distributions import BatchSize, Distribution, Exponential, FixedBatch, Gamma, integrals
from jaxq.distributions.families import gamma_shape
from jaxq.engine import call_hook, over_batch
from jaxq.numerics import quadrature, series
from jaxq.numerics.inversion import fourier
from jaxq.numerics.inversion.fourier import Band
from jaxq.numerics.special import orders, whole_steps
from jaxq.queues import low_load
from jaxq.queues.finite import MXG1N
from jaxq.queues.finite.busy import MAX_CAPACITY, FiniteBusyPeriod
from jaxq.queues.single_server.period import SingleServer, SingleServerBusy

Complement = Callable[[Array], tuple[Array, Array]]
_MOST_ARRIVALS = 256
"""On a lattice, a service that sees more batches than this counts as seeing so many."""
_MOST_LATTICE_TERMS = 1 << 18


@functools.singledispatch
def _complement(law: Distribution, reach: Array) -> Complement:
    """s -> 1 - E exp(-sY) and its slope, for some Y that equals the service time below `reach`."""
    floor = 1e-9 * jnp.minimum(lax.stop_gradient(law._mean()), reach)
    steps = quadrature.geometric(floor, jnp.minimum(reach, 1e26 * floor), 60)
    rules = integrals.truncated(law, jnp.stack([0 * reach, reach]), steps, filon=True)

    def at(s: Array) -> tuple[Array, Array]:
        # Growth stays out of the interpolation, whose error it would blow up.
        growth = jnp.where(s.real < 0, s.real, 0)
        lost = []
        for nodes, _ in rules:
            gain = jnp.expm1(jnp.minimum(-growth * nodes, 700))
            lost.append(quadrature.decay(nodes, s - growth)[1] * (1 + gain) - gain)
        value = sum((x * masses).sum() for x, (_, masses) in zip(lost, rules))
        slope = sum(((1 - x) * nodes * masses).sum() for x, (nodes, masses) in zip(lost, rules))
        return jnp.asarray(value), jnp.asarray(slope)

    return jax.vmap(at)


@_complement.register
def _(law: Gamma | Exponential, reach: Array) -> Complement:
    shape = gamma_shape(law)

    def at(s: Array) -> tuple[Array, Array]:
        x = s * (law.mean / shape)
        log_lst = -shape * jnp.where(x.real > -1, jnp.log1p(x), jnp.nan)
        return -jnp.expm1(log_lst), law.mean * jnp.exp(log_lst) / (1 + x)

    return at


class UnlimitedBusyPeriod(SingleServerBusy):
    """The time for M^X/G/1 to empty. Above a load of 1 it may be infinite."""

    def _starters(self) -> BatchSize:
        return self._sizes() if self.initial is None else FixedBatch._unchecked(size=self.initial)

    def _log_mean(self) -> Array:
        work = self._starters()._mean() * self.service._mean()
        return jnp.where(self._load() < 1, jnp.log(work) - jnp.log1p(-self._load()), jnp.inf)

    def _log_relative_moments(self, order: int) -> Array:
        # The transform solves φ = g(s + λ - λX(φ)), which fixes one coefficient after another.
        load, sizes = self._load(), self._sizes()
        own, log_idle = self.service._log_relative_moments(order), jnp.log1p(-load)
        service = series.from_log_moments(own + orders(order, load) * log_idle)[1:]
        arrivals = sizes._log_binomial_moments(order) + jnp.log(load / sizes._mean()) - log_idle
        nothing = jnp.full(order + 1, -jnp.inf, load.dtype)

        def solve(n: Array, period: Array) -> Array:
            inner = series.compose(arrivals, period).at[1].set(-log_idle)
            return period.at[n].set(series.compose(service, inner)[n] - log_idle)

        period = lax.fori_loop(2, order + 1, solve, nothing.at[1].set(0))
        logs = series.compose(self._starters()._log_binomial_moments(order), period)
        logs = series.to_log_moments(logs) - orders(order, load) * logs[1]
        return jnp.where(load < 1, logs, jnp.inf)

    def _central_moments(self, order: int) -> Array:
        def one(factor: Array) -> Array:
            rate = factor * self.arrival_rate
            alone = self._with(arrival_rate=rate, initial=jnp.ones_like(factor))
            return Computed._central_moments(alone, order)

        starters = self._starters()
        if not isinstance(starters, FixedBatch):
            return super()._central_moments(order)
        # The 1-busy periods are independent, so their cumulants add up.
        own = low_load.central_moments(one, self._load(), self.service._central_moments(order))
        summed = series.to_cumulants(own) / starters.size ** orders(order - 1, own)
        return jnp.where(own == jnp.inf, jnp.inf, series.to_cumulants(summed, 1))

    def _solve(self, service: Complement, s: Array, real: bool = False) -> Array:
        """1 - E exp(-sB), by Newton's method from φ = 0. NaN for a real s at which it diverges."""
        rate, sizes = self.arrival_rate, self._sizes()

        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            u, settled, steps = state
            arrived, arrived_slope = jax.jvp(sizes._complement, (u,), (jnp.ones_like(u),))
            value, slope = service(s + rate * arrived)
            slope = 1 - slope * rate * arrived_slope
            # In this form a root far below the last iterate is not lost to rounding.
            better = (value - (1 - slope) * u) / slope
            # On the real line, either sign shows that the iterates have passed a singularity.
            sound = (slope.real > 0) & (not real or arrived.real * u.real >= 0)
            better = jnp.where(sound, better, jnp.nan if real else value)
            close = ~(jnp.abs(better - u) > 1e-7 * jnp.abs(better))
            return better, jnp.where(close, settled + 1, 0), steps + 1

        start = jnp.ones_like(s), jnp.zeros(s.shape, int), jnp.array(0)
        u, settled, _ = lax.while_loop(lambda x: (x[1] < 2).any() & (x[2] < 100), improve, start)
        return self._starters()._complement(jnp.where(real & (settled < 2), jnp.nan, u))

    def _whole_complement(self) -> Complement:
        law = self.service._prepared()
        return _complement(law, 1e12 * lax.stop_gradient(law._mean()))

    def _lst(self, s: Array) -> Array:
        return integrals.right_half_plane(s, 1 - self._solve(self._whole_complement(), s))

    def _mass_at_infinity(self) -> Numeric:
        escapes = lambda: self._solve(self._whole_complement(), jnp.zeros(1, complex)).real[0]  # noqa: E731
        return lax.cond(self._load() > 1, escapes, lambda: jnp.zeros(()))

    def _quantile(self, lower: Array, upper: Array) -> Array:
        never = upper <= self._mass_at_infinity()
        reachable = jnp.where(never, (1 + self._mass_at_infinity()) / 2, upper)
        found = super()._quantile(jnp.where(never, 1 - reachable, lower), reachable)
        return jnp.where(never, jnp.inf, found)

    def _in_band(self, band: Band) -> BandTransform:
        service = _complement(self.service._prepared(), band.reach)

        def on_line(shift: Array) -> Any:
            def at(block: Array) -> tuple[Array, Array]:
                s = band.arguments(shift, block) / band.top
                first = self._first_transform(s, 1 - service(s + self.arrival_rate)[0])
                return self._solve(service, s), first

            return at

        served = service(jnp.zeros(1, complex))[1].real[0]
        load = self.arrival_rate * self._sizes()._mean() * served
        mean = self._starters()._mean() * served / (1 - load)
        return BandTransform(lambda s: self._solve(service, s + 0j, real=True), on_line, mean)

    def _lattice_complement(self, spectrum: Any) -> Array:
        plain, complements = self._arrival_rows(spectrum, _MOST_ARRIVALS)
        rows = plain[:, None] - complements

        def service(loss: Array) -> tuple[Array, Array]:
            """The transform at each argument plus `loss`, as a polynomial in 1 - loss/λ."""
            kept = 1 - loss / self.arrival_rate
            polynomial = functools.partial(jnp.polyval, rows[::-1], unroll=4)
            value, slope = jax.jvp(polynomial, (kept,), (jnp.ones_like(kept),))
            return 1 - value, slope / self.arrival_rate

        return self._solve(service, jnp.zeros_like(rows[0]))

    def _atoms(self) -> tuple[Array, Array]:
        # The first atoms are those of a queue with more room than they have time to use.
        room = {"capacity": jnp.array(128.0), "max_capacity": 128}
        places, masses = FiniteBusyPeriod._unchecked(**vars(self), **room)._atoms()
        return places, jnp.where(places < 127 * self.service._support()[0], masses, 0)

    def _values(self, t: Array) -> dict[str, Array]:
        if not self._on_lattice():
            return super()._values(t)
        mean = self.service.mean
        served = jnp.floor(whole_steps(t, mean))
        sf, excess = lax.map(self._lattice_tail, served).T
        sf = jnp.where(t < self._support()[0] * (1 - 1e-15), 1, sf)
        stop_loss = jnp.where(self._load() < 1, mean * (excess + sf * served) - sf * t, jnp.inf)
        return every_value(1 - sf, sf, jnp.full_like(sf, -jnp.inf), stop_loss, 1e-10 * sf)

    def _lattice_tail(self, served: Array) -> Array:
        """P(N > served) and E(N - served)⁺ for the number served, by a discrete Fourier sum."""
        mean, top = self.service.mean, lax.stop_gradient(served).clip(4)

        def service(s: Array) -> tuple[Array, Array]:
            return -jnp.expm1(-s * mean), mean * jnp.exp(-s * mean)

        real = lambda s: lax.stop_gradient(self._solve(service, s / mean + 0j, real=True))  # noqa: E731
        tilt = jnp.where(served < 4, 0, best_tilt(real, 2 * top) / 2)
        shift = fourier.clear_of_zero(fourier.DAMPING - tilt)
        terms = jnp.minimum(2 * top, _MOST_LATTICE_TERMS)

        def add(block: Array, total: Array) -> Array:
            k = block * fourier.TERMS + jnp.arange(fourier.TERMS)
            z = (shift + 0.5j * jnp.pi * k) / top
            step = -jnp.expm1(-z)
            tail = self._solve(service, z / mean) / step
            excess = (self._mean() / mean - jnp.exp(-z) * tail) / step
            exact = jnp.where(k == terms, 0.5, k < terms)
            kept = jnp.where(terms < 2 * top, erfc(12 * (k / terms - 0.5)) / 2, exact)
            weights = jnp.where(k == 0, 0.5, kept) * jnp.exp(z * served) / (2 * top)
            return total + (jnp.stack([tail, excess]) @ weights).real

        blocks = jnp.nan_to_num(terms // fourier.TERMS + 1).astype(int)
        return lax.fori_loop(0, blocks, add, jnp.zeros(2))


class MXG1(SingleServer):
    """Poisson batches at one server with unlimited room. Moments are inf from a load of 1."""

    @property
    def load(self) -> Array:
        """The work offered per unit time."""
        return over_batch(call_hook, self, "_load")

    def busy_period(self, initial: Numeric = 1) -> UnlimitedBusyPeriod:
        """The time to empty from `initial` customers, one of whom is just starting service."""
        initial = ranges.checked("MXG1.busy_period", "initial", initial, ranges.whole(1))
        return UnlimitedBusyPeriod(**vars(self), initial=initial)

    def batch_busy_period(self) -> UnlimitedBusyPeriod:
        """The busy period that a batch starts when it finds the queue empty."""
        return UnlimitedBusyPeriod._unchecked(**vars(self), initial=None)

    @property
    def loss_probability(self) -> Array:
        """0, as nobody is turned away."""
        return 0 * self.load

    @property
    def utilization(self) -> Array:
        """The long-run share of time that the server is busy."""
        return jnp.minimum(self.load, 1)

    @property
    @own_rules()
    def throughput(self) -> Array:
        """The long-run number of customers served per unit time."""
        return self.utilization / self.service.mean

    @property
    def mean_number(self) -> Array:
        """The long-run mean number of customers present; inf from a load of 1."""
        return over_batch(call_hook, self, "_mean_number")

    def _mean_number(self) -> Array:
        load, sizes = self._load(), self._sizes()
        companions = sizes._variance() / sizes._mean() + sizes._mean() - 1
        second = jnp.exp(self.service._log_relative_moments(2)[1])
        waiting = load * (load * second + companions) / (2 * (1 - load))
        return jnp.where(load < 1, load + waiting, jnp.inf)

    @own_rules()
    def stationary_distribution(self, most: int) -> Array:
        """The long-run share of time with 0..most customers present, on a new last axis."""
        most = ranges.count("MXG1", "most", most, 0, MAX_CAPACITY - 1)
        # Below its capacity, a finite queue has the same shares up to a factor.
        shares = MXG1N(**vars(self), capacity=most + 1).stationary_distribution()[..., : most + 1]
        idle = 1 - self.utilization[..., None]
        return idle * shares / jnp.where(idle > 0, shares[..., :1], 1)
