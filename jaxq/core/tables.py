"""Tables, as plain text and for a notebook."""

import html
import itertools
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

_MOST_ROWS = 60
_Class = TypeVar("_Class", bound=type)


def _cells(rows: Sequence[Sequence[Any]]) -> list[list[str]]:
    return [[x if isinstance(x, str) else f"{float(x):.6g}" for x in row] for row in rows]


def html_table(
    header: Sequence[str], rows: Sequence[Sequence[Any]], title: str = "", notes: Sequence[str] = ()
) -> str:
    def tagged(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in _cells(rows))
    caption = tagged("caption", [title] * bool(title))
    head = f"{caption}<thead><tr>{tagged('th', header)}</tr></thead>"
    return f"<table>{head}<tbody>{body}</tbody></table>{tagged('p', notes)}"


def format_table(header: Sequence[str], rows: Sequence[Sequence[Any]], least: int = 0) -> str:
    """The first column is set to the left, and the others to the right, at `least` so wide."""
    cells = _cells([header, *rows])
    widths = [max(least, *map(len, column)) for column in zip(*cells)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in cells)
    return "\n".join(map("  ".join, lines))


def _columns(name: str, value: Any) -> dict[str, np.ndarray]:
    if hasattr(value, "_asdict"):
        value = getattr(value, "_everything", value._asdict)()
    if not isinstance(value, dict):
        return {} if value is None else {name: np.asarray(value)}
    inner = (_columns(f"{name} {key}".strip(), x) for key, x in value.items())
    return {key: x for columns in inner for key, x in columns.items()}


def _plan_as_html(plan: Any) -> str:
    columns = _columns("", plan)
    # A value for a whole row of the batch has fewer axes, and stands in each of its lines.
    ndim = max(x.ndim for x in columns.values())
    arrays = np.broadcast_arrays(*(x[(..., *[None] * (ndim - x.ndim))] for x in columns.values()))
    rows = [
        [", ".join(map(str, at)), *(str(x[at]) if x.dtype == bool else x[at] for x in arrays)]
        for at in itertools.islice(np.ndindex(arrays[0].shape), _MOST_ROWS)
    ]
    notes = [f"and {arrays[0].size - len(rows):,} more rows"] * (arrays[0].size > len(rows))
    return html_table(["", *columns], rows, type(plan).__name__, notes)


def shown_as_table(cls: _Class) -> _Class:
    """Let a notebook show a named tuple of arrays as a table, a row for each element."""
    cls._repr_html_ = _plan_as_html  # type: ignore[attr-defined]
    return cls
