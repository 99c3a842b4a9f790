"""What a plan has to print, to write and to draw."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any


@dataclasses.dataclass
class PlanOutput:
    """The results of one plan or one holdout, ready to be printed, written as CSV or drawn."""

    rows: Iterable[dict[str, Any]]
    """Blocks of named columns. Those after the first may be computed only as they are written."""
    print_table: Callable[[], None]
    """Prints the same rows as a readable table."""
    draw: Callable[[], Any] | None = None
    """Returns the matplotlib figure for --plot."""
    findings: list[str] = dataclasses.field(default_factory=list)
    """Paragraphs that follow the table."""
    hints: list[str] = dataclasses.field(default_factory=list)
    """Advice. It goes to standard error, so that programs can still parse the table."""
