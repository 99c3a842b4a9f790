"""Detects a record of counts that mixes several sources, such as the rows of two car parks.

The thresholds are judgements. They trade refusing a good record against accepting a mixed one.
"""

import re

import numpy as np
import pandas as pd

from jaxq.io.parsing.sources import NAME
from jaxq.io.parsing.values import kind_of, words
from jaxq.io.periods import spacing

ADVICE = "read each on its own by read_groups or --by, or give where to keep one"
"""The end of every error about mixed sources."""
MANY_REPEATS = 0.1
"""If a larger share of the times repeat, that is more than a few rows written twice."""
_LEFT = 0.1
"""A column explains the repeated times if splitting by it leaves at most this share of them."""
_IN_TURN = 0.3
"""Sources are interleaved if the source changes after more than this share of the rows."""
_FEW_ROWS = 3
"""A column with fewer rows than this for each distinct value is not taken to name sources."""
_CALENDAR = r"\b(minute|hour|day|weekday|week|month|year|date|time|shift|slot|period|season)\b"
"""The names of columns that only describe the time of a row."""


def _moves(record: pd.DataFrame, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The waits, and the absolute changes of the count, between successive rows of each source."""
    order = np.argsort(sources, kind="stable")
    same = np.diff(sources[order]) == 0
    waits = np.diff(record["time"].to_numpy()[order])[same]
    changes = np.diff(record["count"].to_numpy()[order])[same]
    return waits, np.abs(changes)


def _separates_sources(
    record: pd.DataFrame, whole: tuple[np.ndarray, np.ndarray], sources: np.ndarray, is_text: bool
) -> bool:
    """Whether splitting the record by `sources` makes it more regular than it is as a whole.

    `sources` numbers each row's source, and `whole` is `_moves` of the unsplit record. The split
    must remove the repeated times, reveal a regular step, or halve the changes of the count.
    """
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
    # At uneven times, mixed sources show as a count that jumps back and forth between their levels.
    return not step and 2 * own_changes.mean() < changes.mean()


def require_one(others: pd.DataFrame, record: pd.DataFrame, labels: list[str]) -> None:
    """Raise if the record seems to mix several sources.

    `record` has the time and the count of each row, in order of time. `others` has the columns
    without a role, of which `labels` are known to tell sources apart.
    """
    if len(record) < 2 or not len(others.columns):
        return
    others = others.loc[record.index]
    numbered = {name: pd.factorize(column)[0] for name, column in others.items()}
    varied = [name for name in others if numbered[name].max() > 0]
    if known := [name for name in varied if name in labels]:
        raise ValueError(_mixed_sources_message(others, known[:1]))
    candidates = [x for x in varied if _FEW_ROWS * (numbered[x].max() + 1) <= len(record)]
    candidates = [name for name in candidates if not re.search(_CALENDAR, words(name))]
    candidates.sort(key=lambda name: numbered[name].max())
    texts = [name for name in candidates if kind_of(others[name]) == "text"]
    for name in candidates:
        if re.search(NAME, words(name)) and others[name][others[name] != ""].nunique() > 1:
            raise ValueError(_mixed_sources_message(others, [name]))
    whole = _moves(record, np.zeros(len(record), int))
    for name in texts + [name for name in candidates if name not in texts]:
        if _separates_sources(record, whole, numbered[name], name in texts):
            raise ValueError(_mixed_sources_message(others, [name]))
    if len(texts) > 1:
        # A source may be identified only by several columns together, such as a site and a floor.
        jointly = others.groupby(texts).ngroup().to_numpy()
        if _separates_sources(record, whole, jointly, False):
            raise ValueError(_mixed_sources_message(others, texts))


def _mixed_sources_message(others: pd.DataFrame, names: list[str]) -> str:
    distinct = others[names].drop_duplicates()
    return (
        f"the record mixes {len(distinct):,} values of {' and '.join(names)}, such as "
        f"{distinct.iloc[0, 0]}: {ADVICE}"
    )
