"""Functions of the time since an M/G/∞ queue started, for one queue and a vector of times."""

import jax.numpy as jnp
from jax import Array

from jaxq.core import replaced, unchecked
from jaxq.distributions import Values
from jaxq.distributions.abstract import prepared
from jaxq.distributions.integrals import running_integral
from jaxq.distributions.line import on_whole_line
from jaxq.queues.infinite.busy import BusyCycle
from jaxq.queues.steady import SteadyQueue, customer_rate, load_of


def _finite(t: Array) -> Array:
    """The times, with 0 in place of any that is negative, infinite or NaN."""
    return jnp.where((t >= 0) & (t < jnp.inf), t, 0)


def _service_at(queue: SteadyQueue, t: Array) -> Values:
    """The service time's functions at t, with negative times taken as 0."""
    found = on_whole_line(queue.service, jnp.where(t < 0, 0, t).ravel())
    return Values(*(x.reshape(t.shape) for x in found))


def empty_probability(queue: SteadyQueue, t: Array) -> Array:
    """p(t) = exp(-λ∫₀ᵗ P(S > x) dx): the probability of being empty at t, if empty at 0."""
    return jnp.exp(queue.arrival_rate * _service_at(queue, t).stop_loss - load_of(queue))


def mean_occupancy(queue: SteadyQueue, t: Array, initial: Array) -> Array:
    """The mean number present at t, if `initial` customers start their service at 0."""
    service = prepared(queue.service)
    arrived = customer_rate(queue) * running_integral(service, service._sf, _finite(t))
    staying = initial * on_whole_line(service, t).sf
    return jnp.where(t == jnp.inf, load_of(queue), arrived + staying)


def renewal_function(queue: SteadyQueue, t: Array) -> Array:
    """R(t) = p(t) + λ∫₀ᵗ p: the mean number of busy periods that start in [0, t]."""
    queue = replaced(queue, service=prepared(queue.service))
    finite = _finite(t)
    area = running_integral(queue.service, lambda x: empty_probability(queue, x), finite)
    count = empty_probability(queue, finite) + queue.arrival_rate * area
    return jnp.where(t < 0, 0, jnp.where(t == jnp.inf, jnp.inf, count))


def renewal_density(queue: SteadyQueue, t: Array) -> Array:
    """R'(t) = λ·P(S <= t)·p(t)."""
    density = queue.arrival_rate * _service_at(queue, t).cdf * empty_probability(queue, t)
    return jnp.where(t < 0, 0, density)


def renewal_asymptote(queue: SteadyQueue, t: Array) -> Array:
    """The line t/E Z + E Z²/(2(E Z)²) that R(t) tends to, where Z is the busy cycle."""
    cycle = unchecked(BusyCycle, arrival_rate=queue.arrival_rate, service=queue.service)
    return t / cycle._mean() + jnp.exp(cycle._log_relative_moments(2)[1]) / 2
