"""Bounds on the M/G/∞ busy period, after M. A. M. Ferreira. docs/errata.md lists the corrections.

Each function takes an `MGInf` or a `Network`, and gives a value for each element of its batch.

B is the busy period, λ the arrival rate, ρ the load, and N a Poisson number of mean ρ. The bounds
on Var B rest on this formula, in which r is the stop-loss function of the service time:

    E B² = 2·exp(ρ)·J/λ,   J = ∫₀^∞ (exp(λ·r(t)) - 1) dt.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.core import Model, Numeric, own_rules, part, ranges, unchecked
from jaxq.core.results import Result
from jaxq.distributions import Distribution, Exponential, integrals, statistics
from jaxq.distributions.abstract import log_mean_of, prepared
from jaxq.engine import over_batch
from jaxq.numerics import quadrature
from jaxq.numerics.special import exp_remainder, incomplete_gamma, log_poisson
from jaxq.queues.infinite.queue import InfiniteServer, MGInf, as_queue
from jaxq.queues.steady import load_of

_MOST_TERMS = 10_000
"""The most terms of a series that a caller may ask for. It only bounds the time and the memory."""


class Bounds(Result):
    """A lower and an upper bound, which unpack as a pair.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> found = jq.bounds.variance(queue)
        >>> print(f"{found.lower:.4f} {found.upper:.4f}")
        3.6708 4.8575
    """

    lower: Array
    upper: Array


def _for_each(kernel: Callable, queue: InfiniteServer, *settings: Any) -> Any:
    """Run `kernel` on each element of the batch, with a network seen as one M/G/∞ queue."""
    return over_batch(kernel, as_queue("bounds", queue), *settings)


def _from_excess(queue: MGInf, excess: Array) -> Array:
    """Var B, given the `excess` of exp(-ρ)·λ·J over its value for constant service.

    The formula is Var B = 2·exp(2ρ)/λ²·(exp(-ρ)·(sinh ρ - ρ) + excess). Both terms are positive, so
    nothing cancels at a low load.
    """
    load = load_of(queue)
    # `constant` is exp(-ρ)·(sinh ρ - ρ). Below a load of 1 it comes from a series.
    small = load**3 * (exp_remainder(load, 3) + exp_remainder(-load, 3)) / 2 * jnp.exp(-load)
    constant = jnp.where(load < 1, small, -jnp.expm1(-2 * load) / 2 - load * jnp.exp(-load))
    return 2 * (constant + excess) * jnp.exp(2 * (load - jnp.log(queue.arrival_rate)))


def _above_one(load: Array) -> Array:
    """P(N >= 2) for a Poisson N: exp(-ρ)(exp(ρ) - 1 - ρ)."""
    return incomplete_gamma(jnp.full_like(load, 2), load)[0]


def _two_sided(queue: MGInf, square: Array) -> Bounds:
    """Bounds on Var B for a service time whose squared cv is `square`.

    The excess lies between square·P(N = 2) and square·P(N >= 2).
    """
    load = load_of(queue)
    least = jnp.exp(log_poisson(jnp.full_like(load, 2), load))
    lower, upper = (_from_excess(queue, square * x) for x in (least, _above_one(load)))
    return Bounds(jnp.where(square == jnp.inf, jnp.inf, lower), upper)


def _squared_cv(queue: MGInf) -> Array:
    return queue.service._central_moments(2)[0]


def _variance(queue: MGInf) -> Bounds:
    return _two_sided(queue, _squared_cv(queue))


def _variance_from_cv(queue: MGInf, cv: Array) -> Bounds:
    return _two_sided(queue, cv**2)


def variance(queue: InfiniteServer) -> Bounds:
    """(lower, upper) for Var B, from the load and the service cv alone. Equal for cv = 0.

    Source: Ferreira, "Considerations on M/G/∞ queue busy period variance".

    Args:
        queue: an `MGInf` or a `Network`.

    Returns:
        (lower, upper).

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> low, high = jq.bounds.variance(queue)
        >>> print(f"{low:.4f} {high:.4f}")
        3.6708 4.8575
    """
    return _for_each(_variance, queue)


def variance_from_cv(arrival_rate: Numeric, mean: Numeric, cv: Numeric) -> Bounds:
    """`variance` for any service distribution with this mean and cv.

    Source: Ferreira, "Considerations on M/G/∞ queue busy period variance".

    Args:
        arrival_rate: arrivals per unit of time.
        mean: the mean service time.
        cv: the standard deviation of the service time over its mean.

    Returns:
        (lower, upper).

    Examples:
        >>> low, high = jq.bounds.variance_from_cv(1.0, 1.0, 1.0)
        >>> print(f"{low:.4f} {high:.4f}")
        3.6708 4.8575
    """
    queue = MGInf(arrival_rate=arrival_rate, service=Exponential(mean=mean))
    cv = ranges.argument("variance_from_cv", "cv", cv, ranges.NONNEGATIVE)
    return over_batch(_variance_from_cv, queue, cv=cv)


def _coefficients(queue: MGInf, terms: int) -> Array:
    """bₙ = 2(n + 2)·∫ (r(t)/mean)ⁿ⁺¹ dt/(mean·(1 + cv²)), for n = 1..terms."""
    dist = prepared(queue.service)
    steps = integrals.ladder(dist, fine=True)
    rule = quadrature.log_gauss(integrals.edges(dist, 0, steps[-1], steps))
    t = rule.nodes.ravel()
    weights = rule.weights.ravel()
    share = dist._tails(t).stop_loss / dist._mean()

    def next_power(power: Array, _: None) -> tuple[Array, Array]:
        return power * share, weights @ (power * share) / dist._mean()

    _, areas = lax.scan(next_power, share, length=terms)
    return 2 * (jnp.arange(1, terms + 1) + 2) * areas / (1 + _squared_cv(queue))


def series_coefficients(queue: InfiniteServer, terms: int) -> Array:
    """b₁..b_terms of the variance series, on a new last axis. Each lies in [2/(1 + cv²), 2].

    Source: Ferreira, "Considerations on M/G/∞ queue busy period variance".

    Args:
        queue: an `MGInf` or a `Network`.
        terms: how many terms of the series.

    Returns:
        The coefficients.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> print(np.round(jq.bounds.series_coefficients(queue, 2), 4))
        [1.5    1.3333]
    """
    return _for_each(_coefficients, queue, ranges.count("bounds", "terms", terms, 1, _MOST_TERMS))


def _series(queue: MGInf, terms: int) -> Bounds:
    """Bounds on Var B from the first terms of the series for the excess.

    That series is cv²·P(N = 2) + Σ P(N = n + 2)·((1 + cv²)·bₙ/2 - 1). Each factor that is left out
    lies between 0 and cv².
    """
    load = load_of(queue)
    square = _squared_cv(queue)
    weights = jnp.exp(log_poisson(jnp.arange(2, terms + 3, dtype=load.dtype), load))
    known = jnp.append(square, (1 + square) * _coefficients(queue, terms) / 2 - 1) @ weights
    rest = square * incomplete_gamma(jnp.full_like(load, terms + 3), load)[0]
    ends = (
        jnp.where(square == jnp.inf, jnp.inf, _from_excess(queue, x)) for x in (known, known + rest)
    )
    return Bounds(*ends)


def variance_series(queue: InfiniteServer, terms: int) -> Bounds:
    """(lower, upper) for Var B from b₁..b_terms. They meet once `terms` is well above the load.

    Source: Ferreira, "Considerations on M/G/∞ queue busy period variance".

    Args:
        queue: an `MGInf` or a `Network`.
        terms: how many terms of the series.

    Returns:
        (lower, upper).

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> low, high = jq.bounds.variance_series(queue, 3)
        >>> print(f"{low:.4f} {high:.4f}")
        4.2107 4.2194
    """
    return _for_each(_series, queue, ranges.count("bounds", "terms", terms, 1, _MOST_TERMS))


def _exponential_excess(load: Array, terms: int = 1500) -> Array:
    """The excess for exponential service, Σ_{n>=2} P(N = n)/(n - 1), up to n = `terms`.

    The default is enough for every load at which the variance does not overflow.
    """
    n = jnp.arange(2, terms + 1, dtype=load.dtype)
    return (jnp.exp(log_poisson(n, load)) / (n - 1)).sum()


def _exponential(queue: MGInf) -> Array:
    return _from_excess(queue, _exponential_excess(load_of(queue)))


def exponential_variance(queue: InfiniteServer) -> Array:
    """Var B, were the service exponential with the same mean.

    Source: Ferreira, "Considerations on M/G/∞ queue busy period variance".

    Args:
        queue: an `MGInf` or a `Network`.

    Returns:
        The variance.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> print(f"{jq.bounds.exponential_variance(queue):.4f}")
        4.2124
    """
    return _for_each(_exponential, queue)


def _truncated(queue: MGInf, terms: int) -> Array:
    """The series for exponential service, with 1/terms in place of each later 1/(n - 1)."""
    load = load_of(queue)
    rest = incomplete_gamma(jnp.full_like(load, terms + 1), load)[0] / terms
    return _from_excess(queue, _exponential_excess(load, terms) + rest)


def exponential_truncated(queue: InfiniteServer, terms: int) -> Array:
    """An upper bound on `exponential_variance` from its series, cut after `terms` >= 2.

    Source: Ferreira, "Considerations on M/G/∞ queue busy period variance".

    Args:
        queue: an `MGInf` or a `Network`.
        terms: how many terms of the series.

    Returns:
        The bound.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> print(f"{jq.bounds.exponential_truncated(queue, 3):.4f}")
        4.2174
    """
    return _for_each(_truncated, queue, ranges.count("bounds", "terms", terms, 2, _MOST_TERMS))


def nbue(queue: InfiniteServer) -> Array:
    """An upper bound on Var B, if the service time is new better than used in expectation.

    Source: Ferreira, "Considerations on M/G/∞ queue busy period variance".

    Args:
        queue: an `MGInf` or a `Network`.

    Returns:
        The bound, which is `exponential_variance`.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> print(f"{jq.bounds.nbue(queue):.4f}")
        4.2124
    """
    return exponential_variance(queue)


def nwue(queue: InfiniteServer) -> Array:
    """A lower bound on Var B, if the service distribution is new worse than used in expectation.

    Source: Ferreira, "Considerations on M/G/∞ queue busy period variance".

    Args:
        queue: an `MGInf` or a `Network`.

    Returns:
        The bound, which is `exponential_variance`.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> print(f"{jq.bounds.nwue(queue):.4f}")
        4.2124
    """
    return exponential_variance(queue)


def _from_exponential_floor(queue: MGInf, height: Array, length: Array) -> Array:
    """Var B, if the service time's stop-loss function were height·mean·exp(-t/(length·mean)).

    Var B rises with the stop-loss function. So where this exponential lies below the true function,
    the result is a lower bound.
    """
    load = load_of(queue)
    # As in `_exponential_excess`, the variance overflows before these terms run out.
    n = jnp.arange(1, 1500, dtype=load.dtype)
    area = (jnp.exp(log_poisson(n, load * height) + load * (height - 1)) / n).sum()
    scaled = 2 * load * length * area - jnp.expm1(-load) ** 2
    return scaled * jnp.exp(2 * (load - jnp.log(queue.arrival_rate)))


def _dfr(queue: MGInf) -> Array:
    square = _squared_cv(queue)
    bound = _from_exponential_floor(queue, jnp.exp((1 - square) / 2), jnp.ones_like(square))
    return jnp.where(square == jnp.inf, jnp.inf, bound)


def dfr(queue: InfiniteServer) -> Array:
    """A lower bound on Var B, if the service time has a falling hazard. It never beats `nwue`.

    Source: Ferreira, "Considerations on M/G/∞ queue busy period variance".

    Args:
        queue: an `MGInf` or a `Network`.

    Returns:
        The bound.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> print(f"{jq.bounds.dfr(queue):.4f}")
        4.2124
    """
    return _for_each(_dfr, queue)


def _imrl(queue: MGInf) -> Array:
    _, second, third = jnp.exp(queue.service._log_relative_moments(3))
    height = jnp.where(third < jnp.inf, jnp.exp(1 - 2 * third / (3 * second**2)), 0)
    return jnp.where(second == jnp.inf, jnp.inf, _from_exponential_floor(queue, height, second / 2))


def imrl(queue: InfiniteServer) -> Array:
    """A lower bound on Var B, if the service distribution has a rising mean residual life.

    Source: Ferreira, "Considerations on M/G/∞ queue busy period variance".

    Args:
        queue: an `MGInf` or a `Network`.

    Returns:
        The bound.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> print(f"{jq.bounds.imrl(queue):.4f}")
        4.2124
    """
    return _for_each(_imrl, queue)


class _Pair(Model):
    """Two distributions as one model, so that their batches broadcast together."""

    first: Distribution = part(Distribution)
    second: Distribution = part(Distribution)


def _ordered(pair: _Pair) -> Array:
    """1 if the means agree and the first stop-loss function is nowhere the larger; otherwise 0."""
    first = prepared(pair.first)
    second = prepared(pair.second)
    steps = integrals.ladder(first, fine=True)
    edges = integrals.edges(first, 0, steps[-1], steps, second._landmarks(), second._breakpoints())
    t = jnp.append(edges, quadrature.gauss(edges).nodes)
    small = first._tails(t).stop_loss
    large = second._tails(t).stop_loss
    # The comparisons allow for a relative rounding error, and ignore values near underflow.
    slack = max(1e-9, 100 * float(jnp.finfo(t.dtype).eps))
    same_mean = jnp.abs(small[0] - large[0]) <= slack * large[0]
    floor = jnp.finfo(t.dtype).tiny ** 0.5 * large[0]
    return (same_mean & (small <= large * (1 + slack) + floor).all()).astype(t.dtype)


def less_variable(first: Distribution, second: Distribution) -> Array:
    """Whether both have one mean, and `first` nowhere has the larger stop-loss function.

    Its busy period then has the smaller variance at every arrival rate. The test is on a grid of
    about 2,000 times. Against an exponential distribution, it tests for NBUE and NWUE.

    Source: Ferreira, "Considerations on M/G/∞ queue busy period variance".

    Args:
        first: a service distribution.
        second: another.

    Returns:
        True or false for each element.

    Examples:
        >>> print(jq.bounds.less_variable(jq.Deterministic(mean=1.0), jq.Exponential(mean=1.0)))
        True
    """
    return over_batch(_ordered, _Pair(first=first, second=second)) == 1


@own_rules()
def cdf(queue: InfiniteServer, t: Numeric) -> Bounds:
    """exp(-load)·G(t) <= P(B <= t) <= G(t), for G the service cdf.

    Source: Ferreira, "M|D|∞ queue busy period distribution".

    Args:
        queue: an `MGInf` or a `Network`.
        t: times, which broadcast against the batch.

    Returns:
        (lower, upper).

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> low, high = jq.bounds.cdf(queue, 1.0)
        >>> print(f"{low:.4f} {high:.4f}")
        0.2325 0.6321
    """
    upper = as_queue("bounds.cdf", queue).service.cdf(t)
    lower = jnp.exp(-queue.load) * upper
    return Bounds(lower, jnp.where(jnp.isnan(lower), jnp.nan, upper))


def _chebyshev(busy: Distribution, t: Array) -> Array:
    """Chebyshev's bound 1 - Var B/(t - E B)² above the mean, or 0 where it says nothing."""
    distance = t * jnp.exp(-log_mean_of(busy)) - 1
    bound = 1 - (statistics.cv(busy) / distance) ** 2
    return jnp.where(t == jnp.inf, 1, jnp.where((distance <= 0) | (bound < 0), 0, bound))


def chebyshev(queue: InfiniteServer, t: Numeric) -> Array:
    """A lower bound on P(B <= t) from the mean and variance of B; 0 where it says nothing.

    Source: Ferreira, "M|D|∞ queue busy period distribution".

    Args:
        queue: an `MGInf` or a `Network`.
        t: times, which broadcast against the batch.

    Returns:
        The bound.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> print(f"{jq.bounds.chebyshev(queue, 6.0):.4f}")
        0.7702
    """
    return over_batch(_chebyshev, as_queue("bounds.chebyshev", queue).busy_period(), t=t)


def heavy_traffic(queue: InfiniteServer) -> Distribution:
    """The exponential distribution of rate λ·exp(-load), which B tends to for constant service.

    Source: Ferreira, "M|D|∞ queue busy period distribution".

    Args:
        queue: an `MGInf` or a `Network`.

    Returns:
        An `Exponential`.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Deterministic(mean=1.0))
        >>> print(f"{jq.bounds.heavy_traffic(queue).mean:.4f}")
        2.7183
    """
    return unchecked(Exponential, mean=as_queue("bounds.heavy_traffic", queue).busy_cycle().mean)


def _distance(queue: MGInf) -> Array:
    """The largest gap between the cdf of B and that of the heavy-traffic exponential.

    The first grid covers both time scales: that of a service, and that of the exponential. A second
    grid refines it around the largest gap. The cdf may jump at a breakpoint, so both sides of those
    are tried too, thinned to a few hundred if there are more.
    """
    busy = queue.busy_period()
    mean = queue.service._mean()
    rate = queue.arrival_rate * jnp.exp(-load_of(queue))
    # The cap keeps the longest time of the grid finite in float64.
    log_scale = jnp.minimum(-jnp.log(rate), 690)
    far = jnp.exp(log_scale + np.linspace(-6, 2.5, 64))
    breaks = busy._breakpoints()[:: max(1, busy._breakpoints().size // 256)]
    near = mean * np.geomspace(1e-4, 100, 192)
    t = lax.stop_gradient(jnp.sort(jnp.concatenate([jnp.zeros(1), near, far])))

    def gap(t: Array) -> Array:
        return jnp.abs(busy._tails(t).cdf + jnp.expm1(-rate * t))

    def zoom(t: Array, _: None) -> tuple[Array, Array]:
        gaps = gap(jnp.concatenate([t, breaks, breaks * (1 - 1e-12)]))
        best = jnp.argmax(gaps[: len(t)])
        around = t[jnp.maximum(best - 1, 0)], t[jnp.minimum(best + 1, len(t) - 1)]
        return jnp.linspace(*around, len(t)), gaps.max()

    return lax.scan(zoom, t, length=2)[1].max()


def heavy_traffic_distance(queue: InfiniteServer) -> Array:
    """The largest gap between the cdf of B and that of `heavy_traffic`, found on a refined grid.

    Args:
        queue: an `MGInf` or a `Network`.

    Returns:
        Kolmogorov's distance between the two.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Deterministic(mean=1.0))
        >>> print(f"{jq.bounds.heavy_traffic_distance(queue):.3f}")
        0.308
    """
    return over_batch(_distance, as_queue("bounds", queue), wide=True)


@own_rules()
def _renewal(queue: InfiniteServer, start: Array, t: Numeric) -> Bounds:
    """The pair start + exp(-ρ)·λt and start + λt, or 0 at a negative time."""
    t = jnp.asarray(t)
    arrivals = as_queue("bounds", queue).arrival_rate * t
    lower = start + jnp.exp(-queue.load) * arrivals
    return Bounds(jnp.where(t < 0, 0, lower), jnp.where(t < 0, 0, start + arrivals))


def renewal(queue: InfiniteServer, t: Numeric) -> Bounds:
    """p + λ·exp(-load)·t <= R(t) <= p + λt, for p = `empty_probability(t)`.

    R(t) is the mean number of busy periods that start in [0, t].

    Source: Ferreira, "M|G|∞ queue busy cycle renewal function for some particular service time
    distributions".

    Args:
        queue: an `MGInf` or a `Network`.
        t: times, which broadcast against the batch.

    Returns:
        (lower, upper).

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> low, high = jq.bounds.renewal(queue, 2.0)
        >>> print(f"{low:.4f} {high:.4f}")
        1.1570 2.4212
    """
    return _renewal(queue, as_queue("bounds.renewal", queue).empty_probability(t), t)


def renewal_linear(queue: InfiniteServer, t: Numeric) -> Bounds:
    """exp(-load)(1 + λt) <= R(t) <= 1 + λt.

    R(t) is the mean number of busy periods that start in [0, t].

    Source: Ferreira, "M|G|∞ queue busy cycle renewal function for some particular service time
    distributions".

    Args:
        queue: an `MGInf` or a `Network`.
        t: times, which broadcast against the batch.

    Returns:
        (lower, upper).

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> low, high = jq.bounds.renewal_linear(queue, 2.0)
        >>> print(f"{low:.4f} {high:.4f}")
        1.1036 3.0000
    """
    limit = jnp.exp(-as_queue("bounds.renewal_linear", queue).load)
    return Bounds(_renewal(queue, limit, t).lower, _renewal(queue, 1 + 0 * limit, t).upper)


@own_rules()
def riccati_renewal(queue: InfiniteServer, t: Numeric) -> Array:
    """A lower bound on R(t) for `Riccati` service whose β never exceeds λ/(exp(load) - 1).

    Source: Ferreira, "M|G|∞ queue busy cycle renewal function for some particular service time
    distributions".

    Args:
        queue: an `MGInf` or a `Network`.
        t: times, which broadcast against the batch.

    Returns:
        The bound.

    Examples:
        >>> service = jq.Riccati(arrival_rate=1.0, mean=1.0, beta=0.0)
        >>> queue = jq.MGInf(arrival_rate=1.0, service=service)
        >>> print(f"{jq.bounds.riccati_renewal(queue, 2.0):.4f}")
        1.5130
    """
    limit = jnp.exp(-as_queue("bounds.riccati_renewal", queue).load)
    busy = -jnp.expm1(-queue.load)
    decay = jnp.exp(-as_queue("bounds", queue).arrival_rate * jnp.maximum(jnp.asarray(t), 0) / busy)
    return _renewal(queue, limit + busy * (busy + limit * decay), t).lower
