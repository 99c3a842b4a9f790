"""An interval for a share that a backtest measured, by a bootstrap of whole blocks of time.

Resampling blocks, which are usually days, keeps the dependence between the times within a block.
"""

import numpy as np

_RESAMPLES = 2000
"""The number of bootstrap resamples of the days. 50 lie beyond each end of the 95% interval."""
_BLOCKS = 20
"""A log of under two days is cut into this many parts, which are resampled in place of days."""


def block_length(span: float, block: float) -> float:
    """The length of the blocks for a record of this span: `block`, if it holds two of them."""
    return block if span >= 2 * block else span / _BLOCKS


def interval(parts: np.ndarray, wholes: np.ndarray, seed: int) -> np.ndarray:
    """The ends of a 95% interval for Σ parts/Σ wholes, from the totals of each block."""
    parts = parts[wholes > 0]
    wholes = wholes[wholes > 0]
    random = np.random.default_rng(seed)
    draws = (random.integers(len(parts), size=len(parts)) for _ in range(_RESAMPLES))
    return np.quantile([parts[x].sum() / wholes[x].sum() for x in draws], [0.025, 0.975])
