"""Widen the rate's random level until the record exceeds its 99% quantile at most 1% of the time.

For jobs that start in large groups, a lognormal level with the right variance has too low a
quantile. Such jobs leave a site nearly empty most of the time, and far above its mean now and then.
"""

import numpy as np
from scipy import special

from jaxq.fitting.forecasting.shape import bounded

_TAIL = 0.01
"""The tail probability that is checked.

It is the usual target of a plan, and about the smallest that some weeks of data can check.
"""
_FACTORS = 1, 1.3, 1.7, 2.2, 3, 4.5, 7
"""The factors on the squared cv that are tried, in order. Each is about 1.4 times the last."""
_SCORES = np.linspace(-4, 6, 101)
"""The nodes for averaging over a standard normal variable, in steps of 0.1.

They reach further up than down, because it is high levels that give high counts.
"""
_SHARES = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
"""The weights of those nodes: the normal density, scaled to sum to 1."""
_MOST_SAMPLES = 20_000
"""A longer record is thinned to at most this many samples, of which 1% is still 200."""


def _share_in_the_tail(
    present: np.ndarray, means: np.ndarray, squared_cvs: np.ndarray, weights: np.ndarray
) -> float:
    """The weighted share of the counts that lie in the model's upper 1% tail.

    In the model, a count is Poisson with its mean multiplied by a lognormal level.
    """
    # Only counts that are more than one standard deviation above their mean are examined.
    high = present > means + np.sqrt(means + squared_cvs * means**2)
    variance = np.log1p(squared_cvs[high])[:, None]
    loads = means[high, None] * np.exp(np.sqrt(variance) * _SCORES - variance / 2)
    # For a Poisson N, P(N >= n) is the regularised incomplete gamma function of n and the mean.
    as_many_or_more = special.gammainc(present[high, None], loads) @ _SHARES
    return weights[high] @ (as_many_or_more <= _TAIL) / weights.sum()


def widening(
    present: np.ndarray, means: np.ndarray, squared_cvs: np.ndarray, weights: np.ndarray
) -> float:
    """The least factor on the squared cvs with which at most 1% of the counts are in the 1% tail.

    If none is enough, the result is the factor that leaves the fewest there.
    """
    kept = slice(None, None, len(present) // _MOST_SAMPLES + 1)
    shares = {}
    for factor in _FACTORS:
        widened = bounded(factor * squared_cvs[kept])
        shares[factor] = _share_in_the_tail(present[kept], means[kept], widened, weights[kept])
        if shares[factor] <= _TAIL:
            break
    return min(shares, key=shares.__getitem__)
