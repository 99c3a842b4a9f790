"""Detects a record of states that mixes several sources, such as the rows of two sensors.

Read as one series, such rows would give meaningless periods. The record is split by each column
without a role, to see whether the symptoms of mixing disappear. The thresholds are judgements that
trade refusing a good record against accepting a mixed one.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxq.core.warning import warn_caller
from jaxq.io.parsing.values import words

NAME = r"\b(entity|sensor|device|meter|station|site|room|detector|machine|channel|id|name)\b"
"""The names of columns that usually identify a source."""
_LEFT = 0.1
"""A column explains a symptom if splitting by it leaves at most this share of the cases. It is also
the share of contradictory times above which a warning is given."""


class _Symptoms(NamedTuple):
    """The signs of mixed sources, counted over successive rows within each source."""

    clashes: int
    """The rows whose time repeats, goes back, or lies within the previous row's interval."""
    repeats: int
    """The rows with the same state as the previous row."""
    flips: int
    """The rows with a different state from the previous row."""
    covered: float
    """The sum of the times that the sources span."""
    changing: int
    """The number of sources whose state ever changes."""


def _symptoms(record: pd.DataFrame, sources: np.ndarray) -> _Symptoms:
    """The symptoms that remain when the record is split by `sources`, a number for each row."""
    order = np.argsort(sources, kind="stable")
    t, ends, states = (record[x].to_numpy()[order] for x in ("time", "end", "state"))
    same = np.diff(sources[order]) == 0
    forward = ((t[1:] <= t[:-1]) | (t[1:] < ends[:-1])) & same
    backward = ((t[1:] >= t[:-1]) | (t[:-1] < ends[1:])) & same
    first = np.flatnonzero(np.append(True, ~same))
    covered = (np.maximum.reduceat(t, first) - np.minimum.reduceat(t, first)).sum()
    flips = (np.diff(states) != 0) & same
    changing = len(np.unique(sources[order][1:][flips]))
    # The file may run forwards or backwards in time, so take the direction that fits better.
    clashes = min(forward.sum(), backward.sum())
    return _Symptoms(clashes, same.sum() - flips.sum(), flips.sum(), covered, changing)


def _explains_symptoms(whole: _Symptoms, split: _Symptoms, sources: np.ndarray) -> bool:
    """Whether splitting the record by `sources` removes the symptoms that it has as a whole."""
    # Real sources overlap in time, so their spans add up to clearly more than the whole. The values
    # of a column such as the month only follow each other.
    if split.covered < 1.2 * whole.covered:
        return False
    # Splitting by a column that only mirrors the state leaves no source whose state changes.
    several_change = split.changing >= 2
    if whole.clashes and split.clashes <= _LEFT * whole.clashes:
        return (
            several_change or whole.clashes > len(sources) / 4 or whole.repeats > len(sources) / 2
        )
    # Sources that report only changes never repeat a state, but their mixture does.
    explains_repeats = whole.repeats >= 4 and split.repeats <= _LEFT * whole.repeats
    # Sources that are polled in turn make the state flip far more often than it does in each.
    in_turn = (np.diff(sources) != 0).mean() > 0.8 and 2 * split.flips < whole.flips
    return (several_change and explains_repeats) or (in_turn and split.changing > 0)


def require_one(table: pd.DataFrame, record: pd.DataFrame, labels: list[str]) -> None:
    """Raise if the record seems to mix several sources, or warn if its rows often contradict.

    `record` has the time, the end and the state of each row that says on or off. `table` has the
    columns without a role, of which `labels` are already known to separate sources.
    """
    if len(record) < 2:
        return
    table = table.loc[record.index]
    numbered = {name: pd.factorize(column)[0] for name, column in table.items()}

    def source_numbers(names: list) -> np.ndarray:
        """A number for each row that identifies its combination of values in these columns."""
        found = np.zeros(len(record), int)
        for name in names:
            found = pd.factorize(found * (numbered[name].max() + 1) + numbered[name])[0]
        return found

    whole = _symptoms(record, source_numbers(labels))
    candidates = [x for x in table if x not in labels and 1 <= numbered[x].max() < len(record) / 2]
    candidates.sort(key=lambda x: not re.search(NAME, words(x)))
    jointly = [candidates] if len(candidates) > 1 and whole.clashes > len(record) / 4 else []
    for names in [[x] for x in candidates] + jointly:
        sources = source_numbers([*labels, *names])
        name = names[0]
        values = table[name][table[name] != ""].unique()
        # A column named like a source needs no symptoms, if it averages three rows or more a value.
        by_name = re.search(NAME, words(name)) and 1 < len(values) <= len(table) / 3
        if (by_name and not labels) or _explains_symptoms(
            whole, _symptoms(record, sources), sources
        ):
            raise ValueError(
                f"the record mixes {sources.max() + 1:,} values of {' and '.join(names)}, such as "
                f"{values[0]}: read each on its own by read_groups or --by, or give where to keep "
                "one, or any_of for the time in which any is busy"
            )
    times = record.groupby([source_numbers(labels), record.time]).state if whole.clashes else None
    if times is not None and (doubtful := (times.max() > times.min()).mean()) > _LEFT:
        warn_caller(
            f"{doubtful:.0%} of the times say both on and off, and the last row is taken: "
            "the record may mix several sources"
        )
