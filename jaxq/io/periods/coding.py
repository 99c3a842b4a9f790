"""Whether each row of a record says on, off or neither."""

import re
from typing import Any

import numpy as np

ON = frozenset("on true 1 open busy yes occupied active running detected present high".split())
OFF = frozenset(
    "off false 0 closed idle no vacant free unoccupied inactive stopped clear absent low".split()
)
UNKNOWN = frozenset(
    """unavailable unknown undefined nan na n/a [n/a] #n/a <na> nat none null missing invalid error
    fault offline disconnected ? - --""".split()
) | {"", "no data", "not available"}
OTHER_EVENT = 2.0
"""The code of a row that says nothing of the state."""


def word(value: Any) -> str:
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", str(value).strip().casefold())


def listed(values: Any) -> set[str]:
    return set(map(word, values if np.ndim(values) or isinstance(values, set) else [values]))


def meanings(values: Any, on: Any, off: Any) -> list[float]:
    """For each distinct value: 1 if it says on, 0 if off, NaN if not known, or OTHER_EVENT."""
    words = list(map(word, values))
    lit, dark = (None if x is None else listed(x) for x in (on, off))

    def rest(given: set[str], usual: frozenset[str], name: str) -> set[str]:
        others = set(words) - given - UNKNOWN
        usual = (ON | OFF) - usual if given & usual else usual
        if len(others) > 1 and not others & usual:
            raise ValueError(f"the state may also be {', '.join(sorted(others)[:6])}: give {name}")
        return others & usual or others

    if lit is None:
        lit = set(ON) if dark is None else rest(dark, ON, "on")
    if not lit & set(words):
        raise ValueError(
            f"the state is never on, and its values include {', '.join(words[:6])}: give on and off"
        )
    if dark is None:
        dark = set(OFF) if on is None else rest(lit, OFF, "off")
    if lit & dark:
        raise ValueError(f"on and off both hold {', '.join(sorted(lit & dark))}")
    other = np.nan if on is None or off is None else OTHER_EVENT
    codes = dict.fromkeys(UNKNOWN, np.nan) | dict.fromkeys(dark, 0.0) | dict.fromkeys(lit, 1.0)
    return [codes.get(x, other) for x in words]


def described(values: Any, codes: Any) -> dict[str, list[str]]:
    """The values that were taken as on, and as off."""
    pairs = list(zip(map(str, values), codes))
    return {name: [x for x, own in pairs if own == code] for name, code in (("on", 1), ("off", 0))}


def over(levels: np.ndarray, above: float) -> np.ndarray:
    return np.where(np.isfinite(levels), levels > above, np.nan)


def is_running_total(levels: np.ndarray) -> bool:
    """Whether they rise often, and fall only seldom and far, as a counter does at a reset."""
    known = levels[np.isfinite(levels)]
    moves = np.diff(known)
    rises = (moves > 0).sum()
    falls = (moves < 0).sum()
    slight = ((moves < 0) & (known[1:] > known[:-1] / 2)).sum()
    return bool(rises >= 5 + 10 * falls + 40 * slight)


def rises(totals: np.ndarray) -> np.ndarray:
    """From each reading to the next. After a reset the total counts from 0."""
    moves = np.diff(totals)
    usual = np.median(moves[moves > 0]) if (moves > 0).any() else 0
    # A meter that reads 0 once, and then its old total, has only missed a reading.
    missed = (totals[1:-1] == 0) & (totals[2:] >= totals[:-2]) & (totals[:-2] > 100 * usual)
    totals = np.where(np.r_[False, missed, False][: len(totals)], np.nan, totals)
    moves = np.diff(totals)
    reset = totals[1:] <= totals[:-1] / 2
    return np.where(moves < 0, np.where(reset, totals[1:], np.nan), moves)
