"""Widen a random level until the record passes its 99% quantile no more often than it should.

A lognormal level with the right variance has too low a quantile for jobs that start in large
groups: those leave a site nearly empty for most of the time, and far above its mean now and then.
"""

import numpy as np
from scipy import special

from jaxq.fitting.forecasting.shape import bounded

_TAIL = 0.01
"""The usual target of a plan, and about the least that some weeks of record can check."""
_FACTORS = 1, 1.3, 1.7, 2.2, 3, 4.5, 7
"""Those on the squared cv that are tried, in order."""
_SCORES = np.linspace(-4, 6, 101)
_SHARES = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
"""The nodes and weights of a mean over a standard normal score, in steps of a tenth."""
_MOST_SAMPLES = 20_000
"""A longer record is thinned out. So many hold 200 in the tail."""


def _share_in_the_tail(
    present: np.ndarray, means: np.ndarray, squared_cvs: np.ndarray, weights: np.ndarray
) -> float:
    """Of the counts, those that a plan for the tail's share would not have had the servers for."""
    high = present > means + np.sqrt(means + squared_cvs * means**2)
    variance = np.log1p(squared_cvs[high])[:, None]
    loads = means[high, None] * np.exp(np.sqrt(variance) * _SCORES - variance / 2)
    as_many_or_more = special.gammainc(present[high, None], loads) @ _SHARES
    return weights[high] @ (as_many_or_more <= _TAIL) / weights.sum()


def widening(
    present: np.ndarray, means: np.ndarray, squared_cvs: np.ndarray, weights: np.ndarray
) -> float:
    """The least factor on the squared cvs with which at most 1% of the counts are in the 1% tail.

    If none is enough, it is the one that leaves the fewest there.
    """
    kept = slice(None, None, len(present) // _MOST_SAMPLES + 1)
    shares = {}
    for factor in _FACTORS:
        widened = bounded(factor * squared_cvs[kept])
        shares[factor] = _share_in_the_tail(present[kept], means[kept], widened, weights[kept])
        if shares[factor] <= _TAIL:
            break
    return min(shares, key=shares.__getitem__)
