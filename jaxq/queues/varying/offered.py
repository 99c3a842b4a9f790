"""The offered load m(t) = ∫ λ(t - x)(1 - G(x)) dx, and averages over a period."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.distributions import Distribution, integrals
from jaxq.distributions.abstract import prepared
from jaxq.distributions.rates import Rate, mean_arrivals, rate_at
from jaxq.engine import map_in_chunks
from jaxq.numerics import quadrature
from jaxq.numerics.series import tail_sums

_NEAR_PERIODS = 5
_HARMONICS = 32
_AFTER_A_STEP = np.array([0, 1e-4, 2e-3, 0.02, 0.12, 0.45])
"""Where a panel is cut for an average: with short services the load settles soon after a step."""


def lags_of_edges(rate: Rate, t: Array, periods: int) -> Array:
    """How long before t the rate's edges lie, over so many periods."""
    period = rate.period
    return (((t - rate._edges()[:-1]) % period)[:, None] + period * np.arange(periods)).ravel()


def _taper(x: Array, period: Array) -> Array:
    """From 1 at x = 0 to nothing at _NEAR_PERIODS."""
    return jnp.exp(-(jnp.minimum(x / (2 * lax.stop_gradient(period)), 3) ** 4))


def offered_load(rate: Rate, service: Distribution) -> Callable[[Array], Array]:
    """m at a vector of times. Recent arrivals are summed in time, older ones by their harmonics."""
    dist, period = prepared(service), rate.period
    places, masses = dist._atoms()
    order = jnp.argsort(places)
    above = jnp.append(tail_sums(masses[order]), 0) if places.size else None

    def continuous_tail(x: Array) -> Array:
        atomic = 0 if above is None else above[jnp.searchsorted(places[order], x, side="right")]
        return dist._sf(x) - atomic

    x, weights = integrals.filon_rule(dist)
    old = weights * continuous_tail(x) * (1 - _taper(x, period))
    frequencies = 2j * np.pi * np.arange(1, _HARMONICS + 1) / period
    t, shares = (y.ravel() for y in quadrature.gauss(rate._edges()))
    harmonics = jnp.exp(-frequencies[:, None] * t) @ (shares * rate_at(rate, t)) / period
    harmonics *= lax.map(lambda s: (quadrature.decay(x, s)[0] * old).sum(), frequencies)
    old_mean = old.sum() + dist._tails(integrals.ladder(dist, fine=True)[-1:]).stop_loss[0]

    def at(t: Array) -> Array:
        steps = integrals.ladder(dist, fine=False)
        edges = integrals.edges(dist, 0, _NEAR_PERIODS * period, steps)
        edges = jnp.sort(jnp.append(edges, lags_of_edges(rate, t, _NEAR_PERIODS)))
        x, weights = quadrature.gauss(edges, integrals.points(dist))
        recent = (weights * rate_at(rate, t - x) * continuous_tail(x) * _taper(x, period)).sum()
        in_atoms = (
            masses @ (mean_arrivals(rate, t) - mean_arrivals(rate, t - places))
            if places.size
            else 0
        )
        waves = 2 * (harmonics @ jnp.exp(frequencies * t)).real
        total = recent + in_atoms + rate._mean() * old_mean + waves
        return (total - lax.stop_gradient(jnp.minimum(total, 0))).astype(t.dtype)

    return lambda t: map_in_chunks(at, t % period)


class Phases(NamedTuple):
    """A rule for the average over one period."""

    shares: Array
    rates: Array
    loads: Array


def phases(rate: Rate, service: Distribution) -> Phases:
    edges = rate._edges()
    cuts = jnp.append(edges[:-1, None] + jnp.diff(edges)[:, None] * _AFTER_A_STEP, edges[-1])
    t, weights = (x.ravel() for x in quadrature.gauss(cuts.astype(edges.dtype), 8))
    return Phases(weights / rate.period, rate_at(rate, t), offered_load(rate, service)(t))


def slot_peaks(rate: Rate, service: Distribution, slots: int) -> Array:
    """The highest load in each of so many equal slots of the period."""
    period, load = rate.period, offered_load(*lax.stop_gradient((rate, service)))
    bounds = period * np.arange(slots + 1) / slots
    # The load turns where the rate jumps, and one constant service time later.
    delays = jnp.append(0, service._breakpoints()[:4])
    turns = (rate._breakpoints()[:, None] + delays).ravel() % period
    count = 8 * max(slots, len(rate._edges()))
    even = period * np.arange(count) / count
    t = jnp.concatenate([bounds, turns, even])
    inside = (t >= bounds[:-1, None]) & (t <= bounds[1:, None])
    best = t[jnp.where(inside, load(lax.stop_gradient(t)), -1).argmax(-1)]

    def zoom(turn: Array, best: Array) -> Array:
        near = best[:, None] + even[1] * 0.25**turn * np.linspace(-1, 1, 9)
        near = near.clip(bounds[:-1, None], bounds[1:, None])
        values = load(lax.stop_gradient(near.ravel())).reshape(near.shape)
        return jax.vmap(lambda x, y: x[y.argmax()])(near, values)

    return offered_load(rate, service)(lax.fori_loop(0, 6, zoom, best).astype(period.dtype))
