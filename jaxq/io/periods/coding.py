"""Codes each row of a record as on (1), off (0) or unknown (NaN), from its state or reading."""

import re
from typing import Any

import numpy as np

ON = frozenset("on true 1 open busy yes occupied active running detected present high".split())
"""The usual words for a busy state."""
OFF = frozenset(
    "off false 0 closed idle no vacant free unoccupied inactive stopped clear absent low".split()
)
"""The usual words for an idle state."""
UNKNOWN = frozenset(
    """unavailable unknown undefined nan na n/a [n/a] #n/a <na> nat none null missing invalid error
    fault offline disconnected ? - --""".split()
) | {"", "no data", "not available"}
"""The usual words for a state that is not known, which make a gap."""
OTHER_EVENT = 2.0
"""The code of a row that says nothing of the state."""


def word(value: Any) -> str:
    """A value as text for comparison: stripped, in lower case, and with 1.0 written as 1."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", str(value).strip().casefold())


def listed(values: Any) -> set[str]:
    """One value, or a collection of values, as a set of words."""
    return set(map(word, values if np.ndim(values) or isinstance(values, set) else [values]))


def meanings(values: Any, on: Any, off: Any) -> list[float]:
    """The code of each distinct value: 1 for on, 0 for off, NaN for unknown, or OTHER_EVENT.

    `on` and `off` are the caller's values for each state, or None. If only one is given, the other
    is inferred from the remaining values. OTHER_EVENT occurs only if both are given.
    """
    words = list(map(word, values))
    on_words, off_words = (None if x is None else listed(x) for x in (on, off))

    def opposite_words(given: set[str], usual: frozenset[str], name: str) -> set[str]:
        """The words for the state `name`, when only those of the other state were `given`."""
        others = set(words) - given - UNKNOWN
        # The caller may reverse the usual sense, as with on="closed".
        usual = (ON | OFF) - usual if given & usual else usual
        if len(others) > 1 and not others & usual:
            raise ValueError(f"the state may also be {', '.join(sorted(others)[:6])}: give {name}")
        return others & usual or others

    if on_words is None:
        on_words = set(ON) if off_words is None else opposite_words(off_words, ON, "on")
    if not on_words & set(words):
        raise ValueError(
            f"the state is never on, and its values include {', '.join(words[:6])}: give on and off"
        )
    if off_words is None:
        off_words = set(OFF) if on is None else opposite_words(on_words, OFF, "off")
    if on_words & off_words:
        raise ValueError(f"on and off both hold {', '.join(sorted(on_words & off_words))}")
    other = np.nan if on is None or off is None else OTHER_EVENT
    codes = (
        dict.fromkeys(UNKNOWN, np.nan)
        | dict.fromkeys(off_words, 0.0)
        | dict.fromkeys(on_words, 1.0)
    )
    return [codes.get(x, other) for x in words]


def described(values: Any, codes: Any) -> dict[str, list[str]]:
    """The values that were taken as on, and as off."""
    pairs = list(zip(map(str, values), codes))
    return {name: [x for x, own in pairs if own == code] for name, code in (("on", 1), ("off", 0))}


def over(levels: np.ndarray, above: float) -> np.ndarray:
    """The code of each reading: 1 if it exceeds `above`, 0 if not, and NaN if it is missing."""
    return np.where(np.isfinite(levels), levels > above, np.nan)


def is_running_total(levels: np.ndarray) -> bool:
    """Whether the readings rise often, and fall only seldom and far, as a counter does at a
    reset."""
    known = levels[np.isfinite(levels)]
    moves = np.diff(known)
    rises = (moves > 0).sum()
    falls = (moves < 0).sum()
    slight = ((moves < 0) & (known[1:] > known[:-1] / 2)).sum()
    # Each fall must be outweighed by 10 rises, and one that leaves more than half, and so is no
    # reset, by 40 more. These weights are judgements.
    return bool(rises >= 5 + 10 * falls + 40 * slight)


def rises(totals: np.ndarray) -> np.ndarray:
    """The rise of a running total from each reading to the next.

    A fall to half or less is a reset, after which the total counts from 0. A smaller fall gives
    NaN.
    """
    moves = np.diff(totals)
    usual = np.median(moves[moves > 0]) if (moves > 0).any() else 0
    # A meter that reads 0 once, and then its old total, has only missed a reading. The total must
    # exceed 100 usual rises (a judgement), so that it cannot have regrown after a real reset.
    missed = (totals[1:-1] == 0) & (totals[2:] >= totals[:-2]) & (totals[:-2] > 100 * usual)
    totals = np.where(np.r_[False, missed, False][: len(totals)], np.nan, totals)
    moves = np.diff(totals)
    reset = totals[1:] <= totals[:-1] / 2
    return np.where(moves < 0, np.where(reset, totals[1:], np.nan), moves)
