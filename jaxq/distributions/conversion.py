"""Conversion of SciPy's frozen distributions to jaxq's."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import gamma

from jaxq.core import ranges
from jaxq.distributions.base import Distribution
from jaxq.distributions.composite import Shifted
from jaxq.distributions.empirical import Empirical
from jaxq.distributions.families import (
    Exponential,
    Gamma,
    LogNormal,
    Lomax,
    Pareto,
    Uniform,
    Weibull,
)

_AT_ORIGIN: dict[str, Callable[..., Distribution]] = {
    "expon": lambda scale: Exponential(mean=scale),
    "gamma": lambda scale, a: Gamma(mean=a * scale, shape=a),
    "erlang": lambda scale, a: Gamma(mean=a * scale, shape=a),
    "lognorm": lambda scale, s: LogNormal(mean=scale * np.exp(s**2 / 2), sigma=s),
    "weibull_min": lambda scale, c: Weibull(mean=scale * gamma(1 + 1 / c), shape=c),
    "lomax": lambda scale, c: Lomax(mean=scale / (c - 1), shape=c),
    "pareto": lambda scale, b: Pareto(mean=scale * b / (b - 1), shape=b),
}
"""For each SciPy name, the same distribution with loc = 0, from its scale and its shape."""
_MOST_VALUES = 10_000
"""The most values that a discrete distribution may have. Each is an atom, and adds to the cost."""
_CUT_TAIL = 1e-15
"""A discrete distribution is cut where its tail falls to this, a few rounding errors of 1."""
_NAMES = (*_AT_ORIGIN, "uniform")
"""The continuous distributions that can be converted."""
_FINITE_MEAN = ranges.Range("above 1, for a finite mean", ranges.above(1).contains)
"""The range of the shape of a Pareto or a Lomax distribution."""


def _from_discrete(frozen: Any) -> Empirical:
    """An `Empirical` with the values and the probabilities of a discrete SciPy distribution."""
    low, high = frozen.support()
    if np.ndim(low) or np.ndim(frozen.mean()) or not low >= 0:
        raise ValueError("from_scipy takes one discrete distribution at a time, of times >= 0")
    # `rv_discrete(values=...)` keeps its own table, in `xk` and `pk`, without the `loc`.
    if (table := getattr(getattr(frozen, "dist", frozen), "xk", None)) is not None:
        weights = getattr(frozen, "dist", frozen).pk
        return Empirical(values=table + (low - table[0]), weights=weights)
    values = low + np.arange(min(high - low + 1, _MOST_VALUES))
    if frozen.sf(values[-1]) > _CUT_TAIL:
        raise ValueError(f"from_scipy: this distribution takes more than {_MOST_VALUES:,} values")
    values = values[: np.argmax(frozen.sf(values) <= _CUT_TAIL) + 1]
    return Empirical(values=values, weights=frozen.pmf(values))


def from_scipy(frozen: Any) -> Distribution:
    """Convert a frozen distribution of `scipy.stats`. Array parameters become a batch.

    It takes expon, gamma, erlang, lognorm, weibull_min, lomax, pareto and uniform, with their
    `loc`. A discrete distribution becomes an `Empirical`, cut where its tail is below 1e-15.

    Args:
        frozen: such as `scipy.stats.gamma(2, scale=3)`.

    Returns:
        The same distribution as a jaxq class, which has a mean where SciPy has a scale.

    Examples:
        >>> from scipy import stats
        >>> jq.from_scipy(stats.gamma(2, scale=3))
        Gamma(mean=6., shape=2.)
    """
    name = getattr(getattr(frozen, "dist", None), "name", None)
    if hasattr(frozen, "pmf") and (name or hasattr(frozen, "xk")):
        return _from_discrete(frozen)
    if name not in _NAMES:
        raise ValueError(
            f"from_scipy takes a frozen distribution, such as scipy.stats.gamma(2, scale=3), of "
            f"{', '.join(_NAMES)}; got {name or frozen!r:.80}"
        )
    owner = f"from_scipy({name})"
    names = [frozen.dist.shapes] if frozen.dist.shapes else []
    given = {"loc": 0, "scale": 1} | dict(zip([*names, "loc", "scale"], frozen.args)) | frozen.kwds
    allowed = _FINITE_MEAN if name in ("lomax", "pareto") else ranges.POSITIVE
    shapes = [ranges.known(owner, x, given[x], allowed) for x in names]
    scale = ranges.known(owner, "scale", given["scale"], ranges.POSITIVE)
    loc = ranges.known(owner, "loc", given["loc"], ranges.FINITE)
    # `Shifted` takes no negative delay. A Pareto time is a Lomax time plus its scale, so use that.
    if name == "pareto" and (loc < 0).any():
        name = "lomax"
        loc = loc + scale
    if (loc < 0).any():
        raise ValueError(f"{owner}: with this loc the distribution takes negative times")
    if name == "uniform":
        return Uniform(low=loc, high=loc + scale)
    dist = _AT_ORIGIN[name](scale, *shapes)
    return Shifted(base=dist, delay=loc) if loc.any() or loc.ndim else dist
