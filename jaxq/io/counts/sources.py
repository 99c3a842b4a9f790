"""Several sources in one record of counts, found from the data."""

import re

import numpy as np
import pandas as pd

from jaxq.io.parsing.sources import NAME
from jaxq.io.parsing.values import kind_of, words
from jaxq.io.periods import spacing

ADVICE = "read each on its own by read_groups or --by, or give where to keep one"
MANY_REPEATS = 0.1
"""If a larger share of the times repeat, that is more than a few rows written twice."""
_LEFT = 0.1
"""A column sorts the repeated times out if it leaves at most this share of them."""
_IN_TURN = 0.3
"""Sources take turns if the source changes after a larger share of the rows."""
_FEW_ROWS = 3
"""A column with fewer rows than this for each of its values names no source."""
_CALENDAR = r"\b(minute|hour|day|weekday|week|month|year|date|time|shift|slot|period|season)\b"
"""The names of columns that only describe the time of a row."""


def _moves(record: pd.DataFrame, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The waits, and the changes of the count, between the rows that follow within a source."""
    order = np.argsort(sources, kind="stable")
    same = np.diff(sources[order]) == 0
    waits = np.diff(record["time"].to_numpy()[order])[same]
    changes = np.diff(record["count"].to_numpy()[order])[same]
    return waits, np.abs(changes)


def _parts_them(
    record: pd.DataFrame, whole: tuple[np.ndarray, np.ndarray], sources: np.ndarray, is_text: bool
) -> bool:
    """Whether the record is more orderly within each of these sources than as a whole."""
    waits, changes = whole
    repeats = (waits == 0).sum()
    many_repeats = repeats > MANY_REPEATS * len(waits)
    in_turn = is_text and (np.diff(sources) != 0).mean() > _IN_TURN
    if not (many_repeats or in_turn):
        return False
    own_waits, own_changes = _moves(record, sources)
    if many_repeats and (own_waits == 0).sum() <= _LEFT * repeats:
        return True
    if not in_turn:
        return False
    step = spacing.even_step(waits)
    own_step = spacing.even_step(own_waits)
    if own_step:
        return not step or own_step > (1 + spacing.JITTER) * step
    # Uneven sources show by a count that jumps back and forth between their levels.
    return not step and 2 * own_changes.mean() < changes.mean()


def require_one(others: pd.DataFrame, record: pd.DataFrame, labels: list[str]) -> None:
    """`record` has the time and the count of each row, in order of time.

    `others` has the columns without a role, of which `labels` are known to tell sources apart.
    """
    if len(record) < 2 or not len(others.columns):
        return
    others = others.loc[record.index]
    numbered = {name: pd.factorize(column)[0] for name, column in others.items()}
    varied = [name for name in others if numbered[name].max() > 0]
    if known := [name for name in varied if name in labels]:
        raise ValueError(_mixes(others, known[:1]))
    few = [x for x in varied if _FEW_ROWS * (numbered[x].max() + 1) <= len(record)]
    few = [name for name in few if not re.search(_CALENDAR, words(name))]
    few.sort(key=lambda name: numbered[name].max())
    texts = [name for name in few if kind_of(others[name]) == "text"]
    for name in few:
        if re.search(NAME, words(name)) and others[name][others[name] != ""].nunique() > 1:
            raise ValueError(_mixes(others, [name]))
    whole = _moves(record, np.zeros(len(record), int))
    for name in texts + [name for name in few if name not in texts]:
        if _parts_them(record, whole, numbered[name], name in texts):
            raise ValueError(_mixes(others, [name]))
    if len(texts) > 1:
        jointly = others.groupby(texts).ngroup().to_numpy()
        if _parts_them(record, whole, jointly, False):
            raise ValueError(_mixes(others, texts))


def _mixes(others: pd.DataFrame, names: list[str]) -> str:
    distinct = others[names].drop_duplicates()
    return (
        f"the record mixes {len(distinct):,} values of {' and '.join(names)}, such as "
        f"{distinct.iloc[0, 0]}: {ADVICE}"
    )
