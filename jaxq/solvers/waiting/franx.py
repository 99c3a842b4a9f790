"""M/D/c by Franx's formula, from "A simple solution for the M/D/c waiting time distribution".

Let α be the service time, Q the number of customers who are waiting, and k = ⌊t/α⌋ + 1. Then

    P(W > t) = P(Q + Poisson(λ(kα - t)) >= kc)

Q obeys Q' = (Q + Poisson(ρ) - c)⁺, so it is the maximum of a random walk. By Spitzer's identity,
the log of its generating function is a constant less the part with positive powers of z in
log(1 - exp(ρ(z - 1))/zᶜ). A Fourier transform takes that part. The two real roots, 1 and z₀ > 1,
are divided out first, so that a load near c needs no more points than any other.

Cost: three Fourier transforms for each queue, and half as many terms as those have points for each
time. About 36√c points are needed.

Where it fails: at a light load, a tail below about 1e-50 may be lost in the transform's rounding.

The error estimate is the difference from a solution with fewer points, on another circle.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, replaced, unchecked
from jaxq.distributions import Distribution, Shifted, Tails
from jaxq.distributions.base import FromTails
from jaxq.numerics.derivatives import value_and_derivative
from jaxq.numerics.special import exp_remainder, log_poisson, log_sum_exp, whole_steps
from jaxq.solvers.solver import Method
from jaxq.solvers.waiting.problem import ConstantService
from jaxq.solvers.waiting.solved import Solved, Wait, WaitSolver

_DAMPING = 28
"""The circle lies a factor exp(-28/points) inside z₀. Aliasing is then exp(-28), about 1e-12, and
rounding grows by at most exp(14), in the last of the probabilities that are kept."""
_NEWTON_STEPS = 7
"""Newton's method for z₀ starts within a factor of 2 in log z₀, and has converged after five."""
_KINKS = 16
"""The tail has a kink at each multiple of α. They fade by at least e² each, so later ones are lost
in rounding."""


def _decay_rate(load: Array, servers: Array) -> Array:
    """θ = log z₀, the root above 0 of (exp(θ) - 1)/θ = c/ρ."""
    target = jnp.log1p((servers - load) / load)

    def step(_: Array, theta: Array) -> Array:
        gap, slope = value_and_derivative(lambda x: x + jnp.log(exp_remainder(-x, 1)), theta)
        return theta - (gap - target) / slope

    return lax.fori_loop(0, _NEWTON_STEPS, step, 2 * target)


def _scaled_probabilities(load: Array, servers: Array, decay: Array, points: int) -> Array:
    """P(Q = j)·z₀ʲ for j below points/2. These tend to a constant."""
    powers = np.arange(points)
    # The points are z₀·exp(offsets). Half a step of angle keeps them off the real roots.
    first = (-_DAMPING + 1j * np.pi) / points
    offsets = first + 2j * np.pi * np.fft.fftfreq(points)
    log_z = decay + offsets
    log_step = load * jnp.expm1(log_z) - servers * log_z
    quotient = -jnp.expm1(log_step) / (jnp.expm1(-log_z) * np.expm1(offsets))
    is_kept = (powers > 0) & (powers < points // 2)
    cepstrum = -jnp.fft.fft(jnp.log(quotient), norm="forward") * is_kept
    undamped = np.exp(-first * powers[: points // 2])
    at_one = (cepstrum[: points // 2] * undamped).real @ jnp.exp(-decay * powers[: points // 2])
    factor = jnp.exp(jnp.fft.ifft(cepstrum, norm="forward") - at_one)
    terms = (jnp.fft.fft(factor, norm="forward")[: points // 2] * undamped).real
    # Dividing by 1 - z/z₀ puts that root back, and is a running sum of the scaled terms.
    return -jnp.expm1(-decay) * jnp.cumsum(terms)


def _scaled_tail_sums(terms: Array, decay: Array) -> Array:
    """Σ terms[j + i]·z₀⁻ⁱ over i >= 0, for each j. Past their end the terms are constant."""

    def step(total: Array, term: Array) -> tuple[Array, Array]:
        total = term + jnp.exp(-decay) * total
        return total, total

    return lax.scan(step, -terms[-1] / jnp.expm1(-decay), terms, reverse=True)[1]


class _Delay(FromTails):
    """The wait of a customer who finds every server busy."""

    arrival_rate: Numeric
    service_time: Numeric
    servers: Numeric
    decay: Numeric
    """log z₀."""
    tables: Numeric
    """Three rows: P(Q = j - 1), P(Q >= j) and E(Q - j)⁺, each times z₀ʲ."""
    log_share: Numeric
    """log P(W > 0)."""

    def log_unconditional(self, t: Array) -> Array:
        """Over all customers, the logs of density/λ, the tail, and λ times the stop-loss."""
        size = self.tables.shape[-1]
        band = jnp.floor(whole_steps(t, self.service_time))[..., None] + 1
        mean = self.arrival_rate * (band * self.service_time - t[..., None])
        # The terms are Poisson probabilities times about z₀^arrivals, up to kc arrivals.
        peak = lax.stop_gradient(jnp.minimum(mean * jnp.exp(self.decay), band * self.servers))
        window = jnp.arange(size, dtype=t.dtype).reshape((1,) * t.ndim + (size,))
        arrivals = jnp.maximum(jnp.round(peak) - size // 2, 0) + window
        lacking = band * self.servers - arrivals
        weights = self.tables[:, lacking.clip(0, size - 1).astype(int)].clip(0)
        weights = weights.at[2].add(jnp.maximum(-lacking, 0))
        logs = log_poisson(arrivals, mean) - self.decay * jnp.maximum(lacking, 0)
        return log_sum_exp(jnp.broadcast_to(logs, weights.shape), weights=weights)

    def _mean(self) -> Array:
        return self._tails(jnp.zeros(1)).stop_loss[0]

    def _tails(self, t: Array) -> Tails:
        _, log_sf, log_excess = self.log_unconditional(t) - self.log_share
        return Tails(-jnp.expm1(log_sf), jnp.exp(log_sf), jnp.exp(log_excess) / self.arrival_rate)

    def _logpdf(self, t: Array) -> Array:
        return self.log_unconditional(t)[0] - self.log_share + jnp.log(self.arrival_rate)

    def _breakpoints(self) -> Array:
        return self.service_time * np.arange(1.0, _KINKS + 1)


def _wait(problem: ConstantService, points: int) -> Wait:
    decay = _decay_rate(problem.load, problem.servers)
    exactly = _scaled_probabilities(problem.load, problem.servers, decay, points)
    at_least = _scaled_tail_sums(exactly, decay)
    excess = _scaled_tail_sums(jnp.append(at_least[1:], at_least[-1]), decay) * jnp.exp(-decay)
    one_fewer = jnp.append(0, exactly[:-1]) * jnp.exp(decay)
    delay = unchecked(
        _Delay,
        arrival_rate=problem.arrival_rate,
        service_time=problem.service._mean(),
        servers=problem.servers,
        decay=decay,
        tables=jnp.stack([one_fewer, at_least, excess]),
        log_share=0.0,
    )
    log_share = delay.log_unconditional(jnp.zeros(1))[1, 0]
    return Wait.of(log_share, replaced(delay, log_share=log_share))


@dataclasses.dataclass(frozen=True)
class Franx(WaitSolver):
    name = Method.FRANX

    points: int

    def wait(self, problem: ConstantService) -> Solved:
        return Solved(_wait(problem, self.points), _wait(problem, self.points * 3 // 4))

    def plus_service(self, wait: Wait, problem: ConstantService) -> Distribution:
        return unchecked(Shifted, base=wait, delay=problem.service._mean())
