"""What was read from a file."""

import collections
import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True, repr=False)
class Observations:
    """Periods ready for `fit`.

    Attributes:
        busy: the lengths of the busy periods.
        idle: those of the idle periods, or None if the file has none.
        censored: for a list with a column of that name, which periods were cut short; else None.
        resolution: the step that the times look rounded to, or 0.
        unit: the unit of time, or None if the file holds plain numbers.
        rows: how many rows of data the file has.
        skipped: (line, reason) for each row that could not be used.
    """

    busy: np.ndarray
    idle: np.ndarray | None
    censored: np.ndarray | None
    resolution: float
    unit: str | None
    rows: int
    skipped: list[tuple[int, str]]

    @property
    def skipped_summary(self) -> str:
        """The unusable rows, counted by reason, with their first line numbers."""
        lines = collections.defaultdict(list)
        for line, reason in self.skipped:
            lines[reason].append(line)
        parts = [
            f"{len(at):,} where {reason} (line{'s' * (len(at) > 1)} "
            f"{', '.join(map(str, at[:10]))}{', ...' * (len(at) > 10)})"
            for reason, at in lines.items()
        ]
        return f"skipped {len(self.skipped):,} of {self.rows:,} rows: {'; '.join(parts)}"

    def __repr__(self) -> str:
        text = f"{len(self.busy):,} busy periods"
        text += "" if self.idle is None else f" and {len(self.idle):,} idle periods"
        text += f" from {self.rows:,} rows" + (f", in {self.unit}" if self.unit else "")
        text += f", rounded to {self.resolution:g}" if self.resolution else ""
        return f"{text}\n{self.skipped_summary}" if self.skipped else text
