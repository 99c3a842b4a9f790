"""Builds a table from rows of strings, enforces the limits on its size, and finds its header."""

import collections
import itertools
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

MAX_ROWS = 10_000_000
"""The most rows that a file may have. The limits on size are judgements that bound memory."""
MAX_CELLS = 100_000_000
"""The most cells, which limits a wide table before it reaches `MAX_ROWS`."""
MAX_BYTES = 1 << 30
"""The most bytes after unpacking, 1 GiB, so that a small archive cannot fill the memory."""
SAMPLE = 200
"""The number of rows from which the layout is guessed. More would cost time on every file."""
_MOST_COLUMNS = 2048
"""The most columns. Each is examined separately, which takes time even if there are few rows."""
_LONGEST_CELL = 1000
"""Cells are cut to this length, which no time or number reaches, to bound the work on free text."""
_BLOCK = 2000
"""Rows are converted to Arrow this many at a time, so that few are held as Python lists at once."""
_VALUE = re.compile(
    r"[-+−']?[.,]?\d[\d\s.,:/'+\-TZeE年月日]*(\s*[AP]M)?(\s*[a-z]{3,5}|\s\w+/\w+)?|\d+ days?,? .*"
    r"|(\w{3,9},? )?(\d{1,2}[ -]\w{3,9}\.?[ -]|\w{3,9}\.? +\d{1,2},? )\d{2,4}\b.*"
    r"|(PT?)?(\d[\d.,]* ?[dhms][a-z]{0,6}[ ,]*){1,4}|P(\d+[YMWD])+(T[\d.HMS]+)?",
    re.IGNORECASE,
)
"""A cell that looks like data and not like a name: a number, a date, a time or a duration."""
_STAMPED = re.compile(
    r"\[?(\d\d?/\w{3}/\d{4}:|\d{4}-\d\d-\d\d[T ]|(\w{3} ){2}\d\d (\d{4} )?)\d\d:\d\d[^,;|\t]*$"
)
"""A cell that begins with a timestamp in the style of Apache, ISO 8601, Java or JavaScript."""
_NOT_NAMES = {"", "na", "n/a", "nan", "inf", "-inf", "null", "none", "-", "#n/a"}
"""Marks for a missing value. They are not data, but do not make their row a header either."""
_LIKELY_NAME = re.compile("busy|length|dur|start|begin|end|time|minute|second|hour", re.IGNORECASE)
"""Words that tell the header from other lines of text above the data."""


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError("more than the limit of 1 GiB, once unpacked; cut the file")


def check_size(rows: int, columns: int) -> None:
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (rows * columns, MAX_CELLS, "cells"),
        (columns, _MOST_COLUMNS, "columns"),
    ):
        if count > limit:
            raise ValueError(f"more than the limit of {limit:,} {what}; cut the file")


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number, a time or a duration. Long cells are not examined."""
    return len(cell) < 100 and bool(
        _STAMPED.match(cell) or (len(cell) < 60 and _VALUE.fullmatch(cell))
    )


def tidy(column: pd.Series) -> pd.Series:
    """The cells stripped, cut to `_LONGEST_CELL`, and with full-width digits and spaces made
    plain."""
    cells = pa.array(column, pa.large_string())
    if not len(cells):
        return column
    if pc.max(pc.binary_length(cells)).as_py() > _LONGEST_CELL:
        cells = pc.utf8_slice_codeunits(cells, 0, _LONGEST_CELL)
    if pc.all(pc.string_is_ascii(cells)).as_py():
        cells = pc.ascii_trim_whitespace(cells)
    else:
        cells = pc.utf8_trim_whitespace(cells)
        if pc.any(pc.match_substring_regex(cells, "[０-９\u3000\xa0\u202f]")).as_py():
            cells = pc.utf8_normalize(cells, "NFKC")
    return cells.to_pandas().set_axis(column.index)


def from_rows(rows: Iterable[list[str]]) -> pd.DataFrame:
    """The rows as a table of equal width, indexed by row number from 1.

    `attrs["widths"]` has the original widths of the first rows, and `attrs["beyond"]` lists the
    rows that lost cells by being cut to the table's width.
    """
    rows = iter(rows)
    first = []
    filled = 0
    for row in rows:
        first.append(row)
        if (filled := filled + any(row)) == SAMPLE:
            break
    widths = {index: len(row) for index, row in enumerate(first, 1) if any(row)}
    usual = int(np.median(list(widths.values()) or [0]))
    # Cap the width generously above the median, so that one huge row does not pad all the others.
    width = min(max(widths.values(), default=0), 2 * usual + 16)
    pieces = []
    done = 0
    kept = 0
    rows = itertools.chain(first, rows)
    while block := list(itertools.islice(rows, _BLOCK)):
        index = np.arange(done, done + len(block)) + 1
        done = done + len(block)
        beyond = np.zeros(len(block), bool)
        if set(map(len, block)) != {width}:
            index = index[list(map(any, block))]
            block = list(filter(any, block))
            beyond = np.array([any(map(str.strip, row[width:])) for row in block], bool)
            block = [row[:width] + [""] * (width - len(row)) for row in block]
        check_size((kept := kept + len(block)) - 1, width)
        if block:
            pieces.append((index, beyond, [pa.array(x, pa.large_string()) for x in zip(*block)]))
    if not pieces or not width:
        return pd.DataFrame()
    lines, marks, columns = zip(*pieces)
    cells = pd.DataFrame({i: pa.chunked_array(x).to_pandas() for i, x in enumerate(zip(*columns))})
    cells = cells.set_axis(np.concatenate(lines))
    cells.attrs = {
        "widths": widths,
        "beyond": np.concatenate(lines)[np.concatenate(marks)].tolist(),
    }
    return cells


def with_header(cells: pd.DataFrame, ragged: bool = False, quoted: bool = False) -> pd.DataFrame:
    """The rows below the header, with named columns. With no header, the names are positions.

    `attrs["skipped"]` has the rows that cannot be used. In a `ragged` format such as CSV, a row
    with more cells than the header is misaligned, and is one of those. `quoted` says that the file
    begins with a quotation mark.
    """
    widths = cells.attrs.pop("widths", {})
    beyond = cells.attrs.pop("beyond", [])
    typed = cells.attrs.pop("points", ())
    cells = pd.DataFrame({name: tidy(column) for name, column in cells.items()})
    filled = cells != ""
    if not filled.all(axis=None):
        cells = cells.loc[filled.any(axis=1), filled.any(axis=0)]
    if cells.empty:
        return cells
    line, data = _find_header(cells.head(SAMPLE))
    skipped = {}
    if line is None:
        table = cells.loc[data[0] :].rename(columns=str)
    else:
        table = cells.loc[line + 1 :]
        names = dict(cells.loc[line])
        width = widths.get(line, max(names) + 1)
        if ragged and _has_row_names(table, width, quoted):
            names = {i: names.get(i - 1, "") for i in names}
            width = width + 1
        for _, extra in table.loc[:, width:].items():
            beyond += list(table.index[extra != ""])
        skipped = dict.fromkeys((x for x in data if x < line), "the row stands above the header")
        table = table.set_axis(distinct_names(names), axis=1)
    lost = table.index.intersection(beyond if ragged else [])
    too_long = dict.fromkeys(lost, "the row has more cells than the header")
    table.attrs["skipped"] = Skipped(too_long | skipped)
    table.attrs["points"] = [name for name, at in zip(table.columns, cells.columns) if at in typed]
    return table


class Skipped(dict):
    """The reason for skipping each line. It is never deep-copied, which pandas does to `attrs`."""

    def __deepcopy__(self, _: dict) -> "Skipped":
        return self


def distinct_names(names: dict) -> list[str]:
    """Unique column names, from names by position. A blank gets its position, a repeat a number."""
    seen: collections.Counter[str] = collections.Counter()
    header = []
    for position, name in names.items():
        name = " ".join(name.split()) or str(position)
        while seen[name]:
            seen[name] += 1
            name = f"{name} {seen[name]}"
        seen[name] = 1
        header.append(name)
    return header


def counts_rows(column: pd.Series) -> bool:
    """Whether the column just numbers the rows: its first values count up by one from 0 or 1."""
    first = pd.to_numeric(column.head(50), errors="coerce")
    return len(first) > 2 and first.iloc[0] in (0, 1) and bool((first.diff().iloc[1:] == 1).all())


def _has_row_names(table: pd.DataFrame, width: int, quoted: bool) -> bool:
    """Whether each row begins with a name for which the header has no cell, as R writes tables."""
    if table.empty or list(table.columns[[0, -1]]) != [0, width]:
        return False
    first = table[0].head(SAMPLE)
    last = table[width].head(SAMPLE)
    named = quoted or counts_rows(first) or not any(map(is_value, first))
    # The extra column must be nearly always filled, or it is only a trailing separator.
    return named and first.is_unique and (last != "").mean() > 0.9


def _find_header(sample: pd.DataFrame) -> tuple[int | None, list[int]]:
    """The header's line number, or None, and the lines of the sample that look like data.

    The header is a line above the data that has names where the data has values. If there is none,
    the list holds only the line at which the data begins.
    """
    values = sample.map(is_value)
    # Find the columns of values from the lower half of the sample, which is past any title. The
    # share is low so that columns with many empty cells count too.
    columns = values.columns[values.tail(-(-len(sample) // 2)).mean() > 0.3]
    if columns.empty:
        return sample.index[0], []
    is_data = values[columns].mean(axis=1) > 0.5
    # The data begins at two data rows in succession, since a single one may be a date in the title.
    two_in_a_row = is_data & is_data.shift(-1, fill_value=True)
    names = ~values[columns] & ~sample[columns].map(lambda cell: cell.casefold() in _NOT_NAMES)
    # A table's index column may have no name.
    is_header = (names.sum(axis=1) >= max(1, len(columns) - 1)) & ~values[columns].any(axis=1)
    candidates = list(sample.index[is_header & (sample.index < two_in_a_row.idxmax())])
    likely = [line for line in candidates if any(map(_LIKELY_NAME.search, sample.loc[line]))]
    if not candidates:
        return None, [(sample[columns] != "").all(axis=1).idxmax()]
    return (likely or candidates)[-1], list(sample.index[is_data])
