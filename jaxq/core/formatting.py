"""Tables, as plain text and for a notebook."""

import html
from collections.abc import Sequence
from typing import Any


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


def format_table(
    header: Sequence[str], rows: Sequence[Sequence[Any]], least: int = 0, gap: int = 2
) -> str:
    """The first column is set to the left, and the others to the right, at `least` so wide."""
    cells = _cells([header, *rows])
    widths = [max(least, *map(len, column)) for column in zip(*cells)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in cells)
    return "\n".join(map((" " * gap).join, lines))
