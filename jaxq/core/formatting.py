"""Format tables as plain text, or as HTML for a notebook."""

import html
from collections.abc import Sequence
from typing import Any


def _cells(rows: Sequence[Sequence[Any]]) -> list[list[str]]:
    """The rows as text. Numbers get six significant digits."""
    return [[x if isinstance(x, str) else f"{float(x):.6g}" for x in row] for row in rows]


def html_table(
    header: Sequence[str], rows: Sequence[Sequence[Any]], title: str = "", notes: Sequence[str] = ()
) -> str:
    """An HTML table with `title` as its caption, followed by a paragraph for each note."""

    def tagged(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in _cells(rows))
    caption = tagged("caption", [title] * bool(title))
    head = f"{caption}<thead><tr>{tagged('th', header)}</tr></thead>"
    return f"<table>{head}<tbody>{body}</tbody></table>{tagged('p', notes)}"


def format_table(
    header: Sequence[str], rows: Sequence[Sequence[Any]], least: int = 0, gap: int = 2
) -> str:
    """A plain-text table, with the first column aligned left and the others aligned right.

    Every column is at least `least` characters wide, and `gap` spaces separate the columns.
    """
    cells = _cells([header, *rows])
    widths = [max(least, *map(len, column)) for column in zip(*cells)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in cells)
    return "\n".join(map((" " * gap).join, lines))
