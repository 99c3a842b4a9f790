"""Several sources in one record, which would make nonsense of each other, found from the data."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxq.core.warning import warn_caller
from jaxq.io.parsing.values import words

NAME = r"\b(entity|sensor|device|meter|station|site|room|detector|machine|channel|id|name)\b"
_LEFT = 0.1
"""A column sorts a symptom out if it leaves at most this share of it."""


class _Symptoms(NamedTuple):
    """Counts, over the rows that follow each other within a source."""

    clashes: int
    """The time repeats, goes back, or lies within the interval before."""
    repeats: int
    flips: int
    covered: float
    """The sum of the times that the sources span."""
    changing: int
    """The sources whose state changes."""


def _symptoms(record: pd.DataFrame, sources: np.ndarray) -> _Symptoms:
    order = np.argsort(sources, kind="stable")
    t, ends, states = (record[x].to_numpy()[order] for x in ("time", "end", "state"))
    same = np.diff(sources[order]) == 0
    forward = ((t[1:] <= t[:-1]) | (t[1:] < ends[:-1])) & same
    backward = ((t[1:] >= t[:-1]) | (t[:-1] < ends[1:])) & same
    first = np.flatnonzero(np.append(True, ~same))
    covered = (np.maximum.reduceat(t, first) - np.minimum.reduceat(t, first)).sum()
    flips = (np.diff(states) != 0) & same
    changing = len(np.unique(sources[order][1:][flips]))
    clashes = min(forward.sum(), backward.sum())
    return _Symptoms(clashes, same.sum() - flips.sum(), flips.sum(), covered, changing)


def _sorts_out(whole: _Symptoms, split: _Symptoms, sources: np.ndarray) -> bool:
    if split.covered < 1.2 * whole.covered:  # such as a column of months
        return False
    # A column that only mirrors the state leaves nothing that changes.
    apart = split.changing >= 2
    if whole.clashes and split.clashes <= _LEFT * whole.clashes:
        return apart or whole.clashes > len(sources) / 4 or whole.repeats > len(sources) / 2
    events = whole.repeats >= 4 and split.repeats <= _LEFT * whole.repeats
    in_turn = (np.diff(sources) != 0).mean() > 0.8 and 2 * split.flips < whole.flips
    return (apart and events) or (in_turn and split.changing > 0)


def require_one(table: pd.DataFrame, record: pd.DataFrame, labels: list[str]) -> None:
    """`table` has the columns without a role, and `labels` those that are known to part sources.

    `record` has the time, the end and the state of each row that says on or off.
    """
    if len(record) < 2:
        return
    table = table.loc[record.index]
    numbered = {name: pd.factorize(column)[0] for name, column in table.items()}

    def together(names: list) -> np.ndarray:
        found = np.zeros(len(record), int)
        for name in names:
            found = pd.factorize(found * (numbered[name].max() + 1) + numbered[name])[0]
        return found

    whole = _symptoms(record, together(labels))
    few = [x for x in table if x not in labels and 1 <= numbered[x].max() < len(record) / 2]
    few.sort(key=lambda x: not re.search(NAME, words(x)))
    jointly = [few] if len(few) > 1 and whole.clashes > len(record) / 4 else []
    for names in [[x] for x in few] + jointly:
        sources = together([*labels, *names])
        name = names[0]
        values = table[name][table[name] != ""].unique()
        by_name = re.search(NAME, words(name)) and 1 < len(values) <= len(table) / 3
        if (by_name and not labels) or _sorts_out(whole, _symptoms(record, sources), sources):
            raise ValueError(
                f"the record mixes {sources.max() + 1:,} values of {' and '.join(names)}, such as "
                f"{values[0]}: read each on its own by read_groups or --by, or give where to keep "
                "one, or any_of for the time in which any is busy"
            )
    times = record.groupby([together(labels), record.time]).state if whole.clashes else None
    if times is not None and (doubtful := (times.max() > times.min()).mean()) > _LEFT:
        warn_caller(
            f"{doubtful:.0%} of the times say both on and off, and the last row is taken: "
            "the record may mix several sources"
        )
