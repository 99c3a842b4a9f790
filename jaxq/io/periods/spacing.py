"""Finds the step between a record's rows from the waits between them.

The thresholds are judgements. They trade tolerance of untidy samples against finding a step in
times that are random.
"""

import numpy as np

JITTER = 0.25
"""The share of a step by which a wait may differ from it, and still count as one step."""
_MOSTLY_EVEN = 0.7
"""The share of the waits that must be one step. The rest allows for lost rows and closed hours."""
_MOSTLY_ON_GRID = 0.9
"""The share of the waits that must be a whole number of steps. Random waits give about a half."""
_TELLING_STEPS = 20
"""Waits of more steps than this are not tested for being a whole number of steps, because a small
error in the step adds up over them."""


def typical(waits: np.ndarray) -> float:
    """The median of the positive waits, or 0 if there are none."""
    return float(np.median(waits[waits > 0])) if (waits > 0).any() else 0


def even_step(waits: np.ndarray) -> float:
    """The median wait if most of the waits are close to it, and otherwise 0."""
    step = typical(waits)
    if not step:
        return 0
    alike = np.abs(waits[waits > 0] - step) <= JITTER * step
    return step if alike.mean() >= _MOSTLY_EVEN else 0


def grid_step(waits: np.ndarray) -> float:
    """The step of regular samples of which any number were left out, or 0 if there is none."""
    waits = waits[waits > 0]
    if not len(waits):
        return 0
    if step := even_step(waits):
        return step
    # Guess the step from the short waits, and test whether the others are multiples of it. The very
    # shortest is tried last, since one stray row can produce it.
    for short in np.quantile(waits, [0.1, 0], method="lower"):
        step = typical(waits[(waits >= short) & (waits <= (1 + 2 * JITTER) * short)])
        steps = waits[waits <= _TELLING_STEPS * step] / step
        whole = np.abs(steps - np.maximum(steps.round(), 1)) <= JITTER
        if 2 * len(steps) >= len(waits) and whole.mean() >= _MOSTLY_ON_GRID:
            return step
    return 0
