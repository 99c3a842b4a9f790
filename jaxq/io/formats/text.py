"""Reads delimited text, such as CSV, after detecting its encoding and its separator."""

import codecs
import csv
import io
import re
import statistics
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from jaxq.io.formats import aligned, cells
from jaxq.io.options import Options

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
"""UTF-32 comes first, because its little-endian mark begins with that of UTF-16."""
_END = "\uffff"
"""A sentinel line added to the text. It comes back as its own row only if every quote was
closed."""
_LARGE = 1 << 20
"""Text of at least this many characters is tried with Arrow's faster parser. For shorter text the
speed matters little."""
_SPACES = r"\s+"
"""The separator that stands for any run of blanks."""


def decode(raw: bytes, encoding: str | None) -> str:
    """The bytes as text with LF line endings. The encoding is detected unless it is given."""
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark))
    encoding = encoding or next(marked, None)
    # UTF-16 without a byte-order mark shows by the zero byte in each ASCII character.
    if encoding is None and b"\0" in raw[:4]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise ValueError(f"cannot be read as {encoding}; give another encoding") from error
        # Digits and separators are the same in every Windows code page.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text[:4096]:
        raise ValueError("not a text file or an .xlsx workbook")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").rstrip("\x1a")


def read(text: str, options: Options) -> pd.DataFrame:
    """The table in delimited text, with its header found."""
    text = text if options.separator else aligned.with_one_separator(text)
    limit = csv.field_size_limit(cells.MAX_BYTES)
    try:
        separator = options.separator or _find_separator(text, options.decimal, bool(options.named))
        rows = _read_with_arrow(text, separator)
        rows = cells.from_rows(_rows(text, separator)) if rows is None else rows
    except (csv.Error, TypeError) as error:
        raise ValueError(
            f"not a table with the separator {options.separator!r}: {error}"
        ) from error
    finally:
        csv.field_size_limit(limit)
    table = cells.with_header(rows, ragged=True, quoted=text[:100].lstrip().startswith('"'))
    table.attrs["separator"] = separator
    return table


def _read_with_arrow(text: str, separator: str) -> pd.DataFrame | None:
    """The rows as parsed by Arrow, which is many times quicker, or None if it does not apply.

    The text must be large, and every line must be one row of the same width. Arrow does not
    recognise a quote that follows a space, so such text is left to the `csv` module.
    """
    if (
        len(text) < _LARGE
        or len(separator.encode()) > 1
        or ('"' in text and f'{separator} "' in text)
    ):
        return None
    width = len(next(csv.reader(text[:_LARGE].split("\n", 1)[:1], delimiter=separator)))
    content = text.encode()
    names = list(map(str, range(width)))
    lines = np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")) + (text[-1] != "\n")
    cells.check_size(int(lines) - 1, width)
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=separator),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != lines or not width:
        return None
    return table.to_pandas().set_axis(range(width), axis=1).set_axis(range(1, lines + 1))


def _rows(text: str, separator: str) -> Iterator[list[str]]:
    """One row for each line. A row that spans lines is followed by empty rows, to keep count."""
    if separator == _SPACES:
        text = re.sub(r"(?m)^ | $", "", re.sub(r"[^\S\n]+", " ", text))
        separator = " "
    stream = io.StringIO(f"{text}\n{_END}")
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=separator != "\t")
    done = 0
    for row in reader:
        if row == [_END]:
            return
        yield row
        start = done + 1
        done = reader.line_num
        if done > start:
            yield from [[]] * (done - start)
    raise ValueError(f"line {start}: a quote is never closed")


def _find_separator(text: str, decimal: str | None, columns_named: bool) -> str:
    """The separator that best splits the first lines into values.

    The commonest character will not do, because a cell may hold a list with separators of its own.
    So each candidate gets two scores: the share of the text that ends up in cells that look like
    values, and how many rows it splits evenly. If none fits, the result is `_SPACES` for lines of
    numbers, and otherwise a tab, which leaves one column.
    """
    # The cuts here and below only bound the work on very long lines and cells.
    head = text[:2_000_000].split("\n", cells.SAMPLE)[: cells.SAMPLE]
    lines = [line[:100_000] for line in head if line.strip()]
    scores: dict[str, tuple[float, int]] = {}
    for separator in "\t;|, " if lines and lines[0].startswith('"') else "\t;|,":
        rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t"))
        split = [row for row in rows if len(row) > 1]
        if 2 * len(split) > len(rows) and (separator != " " or not scores):
            short = (x for row in split for x in row if len(x) < 36)
            values = sum(len(x) for x in short if cells.is_value(x.strip()))
            even = len(split) + list(map(len, rows)).count(statistics.mode(map(len, split)))
            scores[separator] = values / sum(map(len, lines)), even
    most = max((values for values, _ in scores.values()), default=0)
    # Among the separators that give nearly the most values (a judgement), take the most even.
    nearly_best = (x for x in scores if scores[x][0] >= 0.8 * most)
    best = max(nearly_best, key=lambda x: scores[x][1], default=None)
    if best and not (best == "," and _is_one_column(lines, decimal, columns_named)):
        return best
    spaced = sum(
        bool(re.fullmatch(r"\s*[-+\d.eE]+( +[-+\d.eE]+)+\s*", line[:1000])) for line in lines
    )
    return _SPACES if 2 * spaced > len(lines) else "\t"


def _is_one_column(lines: list[str], decimal: str | None, columns_named: bool) -> bool:
    """Whether lines such as 23,5 hold one number with a decimal comma, and not two columns."""
    numbers = [re.fullmatch(r"\s*(-?[\d.]*\d)(?:,(\d+))?\s*", line[:100]) for line in lines]
    found = [match for match in numbers if match]
    if decimal == "." or 2 * len(found) <= len(lines):
        return False
    above = lines[: numbers.index(found[0])]
    if decimal == "," or not all(match[2] for match in found):
        return True
    if above:
        return len(next(csv.reader(above[-1:]))) == 1
    if columns_named or any("." in match[1] for match in found):
        return False
    left, right = ([int(match[i]) for match in found] for i in (1, 2))
    # A left part that is sorted, or never above the right, may be the start of a job.
    if left == sorted(left) or all(map(int.__le__, left, right)):
        raise ValueError(
            f"{found[0][0].strip()!r} may be one number or two columns: give decimal=',', "
            f"or name the columns"
        )
    return True
