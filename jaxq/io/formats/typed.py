"""Converts data frames, Parquet, JSON and workbooks, whose cells have types, to strings.

Every format then goes through the same parsing as text.
"""

import datetime
import decimal
import io
import itertools
import json
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet
from openpyxl.utils.datetime import WINDOWS_EPOCH, to_excel

from jaxq.io import zones
from jaxq.io.formats import cells, prometheus, strict
from jaxq.io.times import MICRO

_COMMENT = re.compile(r"\s*((#|//).*)?")
"""A line of JSON Lines that is blank or a comment."""


def _zoned_as_text(column: pd.Series, zone: str) -> pd.Series:
    """Zoned timestamps as ISO text: the local time, followed by its offset from UTC.

    The offsets are computed here because Arrow's own formatting has no summer time after 2037.
    """
    moments = pa.array(column).cast(pa.timestamp("us", "UTC"), safe=False).cast(pa.int64())
    utc = moments.fill_null(0).to_numpy()
    # Whole seconds are exact as floats in any year, and microseconds are not.
    rounded = utc // int(MICRO) * MICRO
    minutes = np.round((zones.on_the_wall(rounded, zone) - rounded) / (60 * MICRO)).astype(int)
    wall = pa.array(utc + minutes * int(60 * MICRO), pa.timestamp("us"), column.isna().to_numpy())
    distinct, index = np.unique(minutes, return_inverse=True)
    offsets = [f"{'-' if x < 0 else '+'}{abs(x) // 60:02}:{abs(x) % 60:02}" for x in distinct]
    text = pa.large_string()
    suffixes = pa.array(["Z"] if zone == "UTC" else offsets, text).take(index)
    joined = pc.binary_join_element_wise(wall.cast(text), suffixes, pa.scalar("", text))
    return joined.fill_null("").to_pandas()


def _as_text(column: pd.Series) -> pd.Series:
    """A column of any type as strings, with "" for a missing value."""
    if column.dtype.kind == "M" and (zone := zones.carried_by(column)):
        return _zoned_as_text(column, zone)
    if column.dtype.kind == "m":
        return (_as_text(column.dt.total_seconds()) + "s").where(column.notna(), "")
    if column.dtype.kind in "Mfiub":
        return pa.array(column).cast(pa.large_string()).fill_null("").to_pandas()
    return cells.tidy(column.astype(object).where(column.notna(), "").map(str).astype(str))


def _has_floats(column: pd.Series) -> bool:
    if column.dtype == object:
        return any(isinstance(x, float | decimal.Decimal) for x in column.dropna())
    return column.dtype.kind == "f"


def _zone_of(column: pd.Series) -> str | None:
    """The name of the zone of a column of datetimes, or None."""
    if column.dtype == object:
        first = column.head(cells.SAMPLE)
        if not any(isinstance(x, datetime.datetime) for x in first):
            return None
    return zones.carried_by(column)


def from_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """A data frame as a table of strings. An index with a name, or of times, becomes a column."""
    cells.check_size(*frame.shape)
    own_index = frame.index.dtype.kind in "Mm" or any(frame.index.names)
    frame = frame.reset_index(drop=not own_index, allow_duplicates=True)
    names = cells.distinct_names(dict(enumerate(map(str, frame.columns))))
    columns = (_as_text(column) for _, column in frame.items())
    table = pd.DataFrame(dict(zip(names, columns)))
    table.index += 1
    table.attrs["points"] = [name for name, (_, x) in zip(names, frame.items()) if _has_floats(x)]
    table.attrs["zones"] = {name: _zone_of(x) for name, (_, x) in zip(names, frame.items())}
    return table


def from_parquet(raw: bytes) -> pd.DataFrame:
    try:
        # In nanoseconds, the default for INT96, a date after 2262 silently overflows.
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw), coerce_int96_timestamp_unit="us")
        cells.check_size(file.metadata.num_rows, file.metadata.num_columns)
        size = 0
        batches = []
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        cells.check_bytes(sum(group.total_byte_size for group in groups))
        for batch in file.iter_batches(4096):
            cells.check_bytes(size := size + batch.nbytes)  # Dictionary encoding can hide the size.
            batches.append(batch)
        frame = pa.Table.from_batches(batches, file.schema_arrow).to_pandas(
            ignore_metadata=True,
            # pandas would turn a column of integers into floats if it has an empty cell.
            types_mapper=lambda kind: pd.ArrowDtype(kind) if pa.types.is_integer(kind) else None,
        )
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"not a whole Parquet file: {error}") from error
    return from_frame(frame)


def is_json(text: str) -> bool:
    """Whether the text begins, after any comments, with a JSON object or an array of objects."""
    lines = (x for x in text[:65_536].split("\n") if not _COMMENT.fullmatch(x))
    return bool(re.match(r"\s*(\[\s*){0,2}\{", "".join(lines)))


def from_json(text: str) -> pd.DataFrame:
    """The table in JSON text.

    The text may be an array of objects, an object that holds one such array, an object on each
    line, or the reply of a Prometheus range query.
    """
    try:
        whole = json.loads(text)
    except (ValueError, RecursionError) as error:
        if text.lstrip().startswith("["):
            raise ValueError(f"not a whole JSON array: {error}") from None
        return _from_json_lines(text)
    if series := prometheus.series_in(whole):
        return prometheus.as_table(series)
    if isinstance(whole, dict):
        arrays = [x for x in whole.values() if isinstance(x, list) and x and isinstance(x[0], dict)]
        if len(arrays) != 1:
            return _from_json_lines(text)
        whole = arrays[0]
    items = (x for item in whole for x in (item if isinstance(item, list) else [item]))
    return _from_json_lines("\n".join(map(json.dumps, items)))


def _from_json_lines(text: str) -> pd.DataFrame:
    records = {}
    skipped = cells.Skipped()
    names = {}
    for line, content in enumerate(text.split("\n"), 1):
        try:
            record = None if _COMMENT.fullmatch(content) else json.loads(content)
        except (ValueError, RecursionError):
            record = ""
        if isinstance(record, dict):
            records[line] = record
            names.update(record)
            cells.check_size(len(records), len(names))
        elif record is not None:
            skipped[line] = "the line is not a JSON object"
    if skipped and not records:
        raise ValueError("not JSON Lines, which has one whole object on each line")
    table = from_frame(pd.DataFrame(list(records.values()), dtype=object)).set_axis(list(records))
    table.attrs["skipped"] = skipped
    return table


def _cell(value: Any, epoch: datetime.datetime) -> str:
    """A workbook's cell as text. Durations are written as h:mm:ss."""
    # A workbook holds a duration of a day or more as a date just after its origin.
    if isinstance(value, datetime.datetime) and value.year <= epoch.year + 1:
        value = datetime.timedelta(days=to_excel(value, epoch))
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(abs(value.total_seconds()), 3), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else str(value)


def _rows(sheet: Any, points: set[int]) -> Iterator[list[str]]:
    """Yield a sheet's rows as strings, and add to `points` each column that holds a float."""
    sheet.reset_dimensions()  # Otherwise one distant cell would pad every row.
    seen = 0
    for count, row in enumerate(sheet.iter_rows(values_only=True)):
        cells.check_size(count, 1)
        if (seen := seen + len(row)) > cells.MAX_CELLS:
            # This shape has just over the limit of cells, so the call raises the usual error.
            cells.check_size(seen // 1000 + 1, 1000)
        points.update(i for i, value in enumerate(row) if isinstance(value, float))
        yield [_cell(value, sheet.parent.epoch) for value in row]


def _sheet_rank(sheet: Any) -> int:
    """A sheet's rank: 2 for a table (half its rows, and at least 3, have values), 1 for notes, 0 if
    it is empty."""
    rows = list(itertools.islice(filter(any, _rows(sheet, set())), cells.SAMPLE))
    valued = sum(any(map(cells.is_value, row)) for row in rows)
    return 2 if valued >= max(3, len(rows) / 2) else bool(rows)


def from_workbook(raw: bytes, sheet: str | int | None) -> pd.DataFrame:
    """The table in an .xlsx workbook: the given sheet, or else the only one that holds data."""
    cells.check_bytes(sum(x.file_size for x in zipfile.ZipFile(io.BytesIO(raw)).infolist()))
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles and extensions.
            content = io.BytesIO(strict.in_usual_form(raw))
            book = openpyxl.load_workbook(content, read_only=True, data_only=True)
            sheets = book.worksheets
            if not sheets:
                raise ValueError("the workbook has no sheet that can be read; save it as CSV")
            if sheet is None:
                ranks = list(map(_sheet_rank, sheets))
                chosen = [x for x, rank in zip(sheets, ranks) if rank == max(ranks)]
                chosen = chosen if any(ranks) else chosen[:1]
            else:
                wanted = str(sheet).casefold()
                chosen = [x for i, x in enumerate(sheets) if wanted in (x.title.casefold(), str(i))]
            if len(chosen) != 1:
                raise ValueError(f"give sheet, one of {', '.join(x.title for x in sheets)}")
            points: set[int] = set()
            rows = cells.from_rows(_rows(chosen[0], points))
    except ValueError:
        raise
    except Exception as error:  # openpyxl lets every kind of error out of a damaged file
        raise ValueError(f"not a whole .xlsx workbook: {error!r:.80}") from error
    rows.attrs["points"] = points
    table = cells.with_header(rows)
    table.attrs["later_origin"] = (book.epoch - WINDOWS_EPOCH).days
    return table
