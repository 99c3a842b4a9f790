"""Plain-text tables."""

from collections.abc import Sequence
from typing import Any


def format_table(header: Sequence[str], rows: Sequence[Sequence[Any]], least: int = 0) -> str:
    """The first column is set to the left, and the others to the right, at `least` so wide."""
    cells = [list(header)]
    cells += [[x if isinstance(x, str) else f"{float(x):.6g}" for x in row] for row in rows]
    widths = [max(least, *map(len, column)) for column in zip(*cells)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    )
