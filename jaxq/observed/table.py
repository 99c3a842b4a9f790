"""A file as a table of strings, indexed by line number, with its header found."""

import codecs
import collections
import csv
import io
import os
import re
import zipfile
from pathlib import Path

import pandas as pd

MAX_ROWS = 10_000_000
_SAMPLE = 200
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_VALUE = re.compile(
    r"[-+−']?[.,]?\d[\d\s.,:/'+\-TZeE]*(\s*(AM|PM|UTC|GMT))?|\d+ days?,? .*"
    r"|(\w{3,9},? )?(\d{1,2}[ -]\w{3,9}\.?[ -]|\w{3,9}\.? \d{1,2},? )\d{2,4}\b.*",
    re.IGNORECASE,
)
_NOT_NAMES = {"", "na", "n/a", "nan", "inf", "-inf", "null", "none", "-", "#n/a"}
_LIKELY_NAME = re.compile("busy|length|dur|start|begin|end|time|minute|second|hour", re.IGNORECASE)


def read_table(
    path: str | os.PathLike,
    separator: str | None,
    encoding: str | None,
    sheet: str | int | None,
    decimal: str | None,
    columns_named: bool,
) -> pd.DataFrame:
    """Without a header, columns are named by position. `attrs["above"]` lists data above it."""
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    _check_size(path)
    raw = path.read_bytes()
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path}: an old .xls workbook; save it as .xlsx or CSV")
    if raw.startswith(b"PK\x03\x04"):
        cells = _read_workbook(path, sheet)
    else:
        text = _decode(path, raw, encoding)
        separator = separator or _find_separator(text, decimal, columns_named)
        cells = _read_text(path, text, separator)
    cells = cells.fillna("").astype(str).apply(lambda column: column.str.strip())
    cells = cells.loc[(cells != "").any(axis=1), (cells != "").any(axis=0)]
    table = _under_header(cells) if len(cells) else cells
    if not len(table):
        raise ValueError(f"{path}: the file holds no data")
    table.attrs["separator"] = separator
    return table


def _check_size(path: Path) -> None:
    feeds = returns = 0
    with path.open("rb") as file:
        while block := file.read(1 << 24):
            feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
            if max(feeds, returns) > MAX_ROWS + 1:
                raise ValueError(f"{path}: more than the limit of {MAX_ROWS:,} rows; cut the file")


def _decode(path: Path, raw: bytes, encoding: str | None) -> str:
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    if encoding is None and b"\0" in raw[:4]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise ValueError(
                f"{path}: cannot be read as {encoding}; give another encoding"
            ) from error
        # Digits and separators are the same in every Windows code page.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text[:4096]:
        raise ValueError(f"{path}: not a text file or an .xlsx workbook")
    return re.sub("\r+\n?", "\n", text.replace("\ufeff", "")).rstrip("\x1a")


def _find_separator(text: str, decimal: str | None, columns_named: bool) -> str:
    lines = [line for line in text[:1_000_000].split("\n")[:_SAMPLE] if line.strip()]
    for separator in "\t;|,":
        widths = [len(row) for row in csv.reader(lines, delimiter=separator)]
        if 2 * sum(width > 1 for width in widths) > len(widths):
            if separator == "," and _is_one_column(lines, decimal, columns_named):
                break
            return separator
    spaced = sum(bool(re.fullmatch(r"\s*[-+\d.eE]+( +[-+\d.eE]+)+\s*", line)) for line in lines)
    return r"\s+" if 2 * spaced > len(lines) else "\t"


def _is_one_column(lines: list[str], decimal: str | None, columns_named: bool) -> bool:
    """Whether lines such as 23,5 hold one number each."""
    numbers = [re.fullmatch(r"\s*(-?[\d.]*\d)(?:,(\d+))?\s*", line) for line in lines]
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
    if left == sorted(left) or all(map(int.__le__, left, right)):
        raise ValueError(
            f"{found[0][0].strip()!r} may be one number or two columns: give decimal=',', "
            f"or name the columns"
        )
    return True


def _read_text(path: Path, text: str, separator: str) -> pd.DataFrame:
    if not text.strip():
        return pd.DataFrame()
    try:
        if separator == r"\s+":
            width = max(len(line.split()) for line in text.split("\n"))
        else:
            width = max(map(len, csv.reader(io.StringIO(text), delimiter=separator)))
        cells = pd.read_csv(
            io.StringIO(text),
            sep=separator,
            header=None,
            names=range(width),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=separator != "\t",
        )
    except (csv.Error, pd.errors.ParserError, TypeError) as error:
        raise ValueError(
            f"{path}: not a table with the separator {separator!r}: {error}"
        ) from error
    cells.index += 1
    if text.count("\n") > len(cells):
        # A quoted cell may hold line breaks, which push the later rows down.
        breaks = sum(cells[column].fillna("").str.count("\n") for column in cells)
        cells.index += pd.Series(breaks).cumsum().shift(fill_value=0).to_numpy()
    return cells


def _read_workbook(path: Path, sheet: str | int | None) -> pd.DataFrame:
    try:
        sheets = pd.read_excel(
            path, sheet_name=None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise ValueError(f"{path}: not an .xlsx workbook") from error
    names = list(sheets)
    if sheet is None:
        chosen = [name for name in names if not sheets[name].empty] or names[:1]
    else:
        chosen = [
            name
            for i, name in enumerate(names)
            if str(sheet).casefold() in (name.casefold(), str(i))
        ]
    if len(chosen) != 1:
        raise ValueError(f"{path}: give sheet, one of {', '.join(names)}")
    cells = sheets[chosen[0]].map(str)
    cells.index += 1
    return cells


def _under_header(cells: pd.DataFrame) -> pd.DataFrame:
    sample = cells.head(_SAMPLE)
    is_value = sample.map(lambda cell: bool(_VALUE.fullmatch(cell)))
    body = is_value.tail(-(-len(sample) // 2))
    columns = body.columns[body.mean() > 0.3]
    if columns.empty:
        return cells.iloc[1:].set_axis(list(cells.iloc[0]), axis=1)
    is_data = is_value[columns].mean(axis=1) > 0.5
    two_in_a_row = is_data & is_data.shift(-1, fill_value=True)
    names = ~is_value[columns] & ~sample[columns].map(lambda cell: cell.casefold() in _NOT_NAMES)
    # A table's index column may have no name.
    is_header = (names.sum(axis=1) >= max(1, len(columns) - 1)) & ~is_value[columns].any(axis=1)
    candidates = list(sample.index[is_header & (sample.index < two_in_a_row.idxmax())])
    likely = [line for line in candidates if sample.loc[line].str.contains(_LIKELY_NAME).any()]
    if not candidates:
        table = cells.loc[(sample[columns] != "").all(axis=1).idxmax() :]
        return table.set_axis([str(position) for position in table.columns], axis=1)
    line = (likely or candidates)[-1]
    seen: collections.Counter[str] = collections.Counter()
    header = []
    for position, name in cells.loc[line].items():
        name = " ".join(name.split()) or str(position)
        seen[name] += 1
        header.append(name if seen[name] == 1 else f"{name} {seen[name]}")
    table = cells.loc[line + 1 :].set_axis(header, axis=1)
    table.attrs["above"] = list(sample.index[is_data & (sample.index < line)])
    table.attrs["width"] = int((cells.loc[line] != "").to_numpy().nonzero()[0][-1]) + 1
    return table
