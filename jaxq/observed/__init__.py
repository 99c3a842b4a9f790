"""Observed periods from files as people save them. Only `read_observations` loads pandas."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from jaxq.observed.observations import Observations

Column = str | int | Sequence[str | int] | None


def read_observations(
    path: str | os.PathLike,
    *,
    length: Column = None,
    start: Column = None,
    end: Column = None,
    duration: Column = None,
    where: Mapping[str, Any] | None = None,
    window: tuple[str, str] | None = None,
    dates: tuple[str | None, str | None] | None = None,
    unit: str = "minutes",
    duration_unit: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Observations:
    """Read a list of busy periods, or a log of jobs, from a text or .xlsx file.

    What the file leaves in doubt raises a `ValueError` that names the option to give. Rows that
    cannot be used are listed in the result's `skipped`, and raise a warning.

    Args:
        length: the column of a list of busy periods: a name in any case, or a position from 0.
        start, end, duration: the columns of a log. A date and a time are a pair of columns.
        where: keep the rows with these values in these columns; `*` matches any text.
        window: keep the periods that start between these times of day, as in ("09:00", "18:00").
        dates: keep the periods that start from the first ISO date through the second.
        unit: "seconds", "minutes", "hours" or "days": the unit in which clock times are returned.
        duration_unit: the unit of a log's plain durations, if the header does not say.
        dayfirst: whether 01/02/2024 is in February.
        decimal: "." or ",".
        separator, encoding: of a text file. sheet: of a workbook.
    """
    try:
        from jaxq.observed import logs, table
    except ImportError as error:
        raise ImportError("reading files needs pandas: install jaxq's `cli` extra") from error
    named = {"length": length, "start": start, "end": end, "duration": duration}
    named = {role: column for role, column in named.items() if column is not None}
    cells = table.read_table(path, separator, encoding, sheet, decimal, bool(named))
    options = logs.Options(
        named, where or {}, window, dates, unit, duration_unit, dayfirst, decimal
    )
    return logs.observe(cells, options)
