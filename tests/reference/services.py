"""Service distributions and batch sizes in mpmath, written independently of jaxq.

A distribution is given as in the reference files, by a `spec` such as
{"law": "Gamma", "mean": 1, "shape": 0.5}.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import mpmath as mp

mp.mp.dps = 40

_LARGEST_EXPONENT = 3000
"""exp(-x) is negligible beyond this, and mpmath's incomplete gamma function gets slow."""


class Service(NamedTuple):
    """The functions of a service time S."""

    sf: Callable
    pdf: Callable
    limited_mean: Callable
    """t -> E min(S, t), which is the integral of `sf` from 0 to t."""
    mean: mp.mpf
    breakpoints: list
    """The times at which the tail has a jump or a kink."""


def _deterministic(mean):
    return Service(lambda t: mp.mpf(t < mean), lambda t: 0, lambda t: min(t, mean), mean, [mean])


def _exponential(mean):
    def sf(t):
        return mp.exp(-t / mean)

    return Service(sf, lambda t: sf(t) / mean, lambda t: -mean * mp.expm1(-t / mean), mean, [])


def _gamma(mean, shape):
    scale = mean / shape

    @lru_cache(4)
    def sf(t):
        x = t / scale
        return mp.gammainc(shape, x, regularized=True) if x < _LARGEST_EXPONENT else mp.mpf(0)

    def pdf(t):
        x = t / scale
        return mp.exp((shape - 1) * mp.log(x) - x - mp.loggamma(shape)) / scale

    def limited_mean(t):
        return mean - ((mean - t) * sf(t) + scale * t * pdf(t))

    return Service(sf, pdf, limited_mean, mean, [])


def _lognormal(mean, sigma):
    def score(t):
        return (mp.log(t / mean) + sigma**2 / 2) / sigma

    def sf(t):
        return mp.ncdf(-score(t))

    def limited_mean(t):
        return mean * mp.ncdf(score(t) - sigma) + t * sf(t)

    return Service(sf, lambda t: mp.npdf(score(t)) / (sigma * t), limited_mean, mean, [])


def _weibull(mean, shape):
    scale = mean / mp.gamma(1 + 1 / shape)

    def hazard(t):
        return min((t / scale) ** shape, mp.mpf(_LARGEST_EXPONENT))

    def sf(t):
        return mp.exp(-hazard(t))

    def limited_mean(t):
        return mean * mp.gammainc(1 / shape, 0, hazard(t), regularized=True)

    return Service(sf, lambda t: shape * hazard(t) / t * sf(t), limited_mean, mean, [])


def _pareto(mean, shape):
    least = mean * (shape - 1) / shape

    def sf(t):
        return (least / t) ** shape if t > least else mp.mpf(1)

    def limited_mean(t):
        return mean - t * sf(t) / (shape - 1) if t > least else t

    return Service(sf, lambda t: shape / t * sf(t) * (t >= least), limited_mean, mean, [least])


def _lomax(mean, shape):
    scale = mean * (shape - 1)

    def sf(t):
        return (1 + t / scale) ** -shape

    def limited_mean(t):
        return mean * (1 - (1 + t / scale) ** (1 - shape))

    return Service(sf, lambda t: shape / (scale + t) * sf(t), limited_mean, mean, [])


def _uniform(low, high):
    width = high - low
    mean = (low + high) / 2

    def sf(t):
        return min(1, max(0, (high - t) / width))

    def limited_mean(t):
        return t if t <= low else mean - max(high - t, 0) ** 2 / (2 * width)

    return Service(sf, lambda t: (low <= t < high) / width, limited_mean, mean, [low, high])


def _shifted(base, delay):
    return Service(
        lambda t: base.sf(t - delay) if t > delay else mp.mpf(1),
        lambda t: base.pdf(t - delay) if t > delay else mp.mpf(0),
        lambda t: delay + base.limited_mean(t - delay) if t > delay else t,
        base.mean + delay,
        [delay] + [delay + x for x in base.breakpoints],
    )


def _mixture(parts, weights):
    return Service(
        lambda t: mp.fdot(weights, [part.sf(t) for part in parts]),
        lambda t: mp.fdot(weights, [part.pdf(t) for part in parts]),
        lambda t: mp.fdot(weights, [part.limited_mean(t) for part in parts]),
        mp.fdot(weights, [part.mean for part in parts]),
        sorted({x for part in parts for x in part.breakpoints}),
    )


_FAMILIES = {
    "Deterministic": _deterministic,
    "Exponential": _exponential,
    "Gamma": _gamma,
    "LogNormal": _lognormal,
    "Weibull": _weibull,
    "Pareto": _pareto,
    "Lomax": _lomax,
    "Uniform": _uniform,
}


def _parameters(spec):
    return {name: mp.mpf(value) for name, value in spec.items() if name != "law"}


def _components(spec):
    """The specs of a mixture's parts, and their weights scaled to a sum of 1."""
    if spec["law"] == "HyperExponential":
        parts = [{"law": "Exponential", "mean": mean} for mean in spec["means"]]
    elif spec["law"] == "Empirical":
        parts = [{"law": "Deterministic", "mean": value} for value in spec["values"]]
    else:
        parts = spec["components"]
    weights = spec.get("weights", [1] * len(parts))
    return parts, [mp.mpf(x) / mp.fsum(weights) for x in weights]


def service_of(spec):
    """The `Service` that a spec describes."""
    if spec["law"] in _FAMILIES:
        return _FAMILIES[spec["law"]](**_parameters(spec))
    if spec["law"] == "Shifted":
        return _shifted(service_of(spec["base"]), mp.mpf(spec["delay"]))
    parts, weights = _components(spec)
    return _mixture([service_of(part) for part in parts], weights)


def tail_index(spec):
    """The order from which the moments are infinite. It does not look inside mixtures."""
    if spec["law"] in ("Pareto", "Lomax"):
        return spec["shape"]
    return tail_index(spec["base"]) if spec["law"] == "Shifted" else math.inf


def raw_moment(spec, k):
    """E Sᵏ in closed form, for the distributions in finite.jsonl."""
    law = spec["law"]
    if law not in _FAMILIES:
        parts, weights = _components(spec)
        return mp.fdot(weights, [raw_moment(part, k) for part in parts])
    given = _parameters(spec)
    if law == "Uniform":
        low, high = given["low"], given["high"]
        return (high ** (k + 1) - low ** (k + 1)) / ((k + 1) * (high - low))
    mean = given["mean"]
    shape = given.get("shape", mp.mpf(1))
    if law == "Deterministic":
        return mean**k
    if law in ("Exponential", "Gamma"):
        return mp.rf(shape, k) * (mean / shape) ** k
    if law == "Pareto":
        return shape * (mean * (shape - 1) / shape) ** k / (shape - k) if k < shape else mp.inf
    if law == "LogNormal":
        return mean**k * mp.exp(k * (k - 1) * given["sigma"] ** 2 / 2)
    if law == "Weibull":
        return (mean / mp.gamma(1 + 1 / shape)) ** k * mp.gamma(1 + k / shape)
    raise ValueError(f"no formula for the moments of {law}")


def arrival_probabilities(rate, spec, count):
    """P(j Poisson arrivals during one service), for j = 0..count - 1."""
    law = spec["law"]
    if law not in _FAMILIES:
        parts, weights = _components(spec)
        rows = [arrival_probabilities(rate, part, count) for part in parts]
        return [mp.fdot(weights, column) for column in zip(*rows)]
    given = _parameters(spec)
    counts = range(count)
    if law == "Uniform":
        low, high = rate * given["low"], rate * given["high"]
        return [mp.gammainc(j + 1, low, high, regularized=True) / (high - low) for j in counts]
    load = rate * given["mean"]
    shape = given.get("shape", mp.mpf(1))
    if law == "Deterministic":
        return [mp.exp(-load) * load**j / mp.factorial(j) for j in counts]
    if law in ("Exponential", "Gamma"):
        q = load / (shape + load)
        return [mp.rf(shape, j) / mp.factorial(j) * q**j * (1 - q) ** shape for j in counts]
    if law == "Pareto":
        x = load * (shape - 1) / shape
        return [shape * x**shape * mp.gammainc(j - shape, x) / mp.factorial(j) for j in counts]
    if law == "LogNormal":
        return _by_trapezoids(rate, service_of(spec), count, -24 * given["sigma"])
    if law == "Weibull":
        return _by_trapezoids(rate, service_of(spec), count, -170 / shape)
    raise ValueError(f"no formula for the arrivals during a {law} service")


def _by_trapezoids(rate, service, count, lowest):
    """`arrival_probabilities` by the trapezoid rule in log(t/mean), from `lowest` upwards.

    The integrand is smooth in that variable and vanishes at both ends, so the rule converges
    geometrically. It ends where the mean number of arrivals is far above `count`.
    """
    step = mp.mpf(1) / 128
    highest = mp.log((4 * count + 400) / (rate * service.mean))
    negligible = mp.mpf(10) ** -90
    found = [mp.mpf(0)] * count
    for i in range(int(lowest / step), int(highest / step)):
        t = service.mean * mp.exp(i * step)
        term = step * t * service.pdf(t) * mp.exp(-rate * t)
        for j in range(count):
            found[j] += term
            term *= rate * t / (j + 1)
            if j > rate * t and term < negligible:
                break
    return found


def batch_sizes(batch, count):
    """P(X = j) for j = 0..count - 1, and E X. A `batch` of None means single arrivals."""
    if batch is None or batch["law"] == "FixedBatch":
        size = batch["size"] if batch else 1
        return [mp.mpf(j == size) for j in range(count)], mp.mpf(size)
    if batch["law"] == "GeometricBatch":
        p = 1 / mp.mpf(batch["mean"])
        return [mp.mpf(0)] + [p * (1 - p) ** (j - 1) for j in range(1, count)], 1 / p
    pmf = [mp.mpf(x) / mp.fsum(batch["probs"]) for x in [0, *batch["probs"]]]
    return (pmf + [mp.mpf(0)] * count)[:count], mp.fdot(range(len(pmf)), pmf)
