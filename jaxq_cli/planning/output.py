"""What a plan has to print, to write and to draw."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any


@dataclasses.dataclass
class PlanOutput:
    rows: Iterable[dict[str, Any]]
    """Blocks of named columns. Those after the first may be computed only as they are written."""
    print_table: Callable[[], None]
    """It prints the same rows for a reader."""
    draw: Callable[[], Any] | None = None
    findings: list[str] = dataclasses.field(default_factory=list)
    """Paragraphs that follow the table."""
    hints: list[str] = dataclasses.field(default_factory=list)
    """Paragraphs for the error stream, as programs read the table."""
