"""Results as JSON, as CSV and as printed tables."""

import csv
from collections.abc import Iterable
from typing import IO, Any

import numpy as np

from jaxq.core.formatting import format_table

_MANY_CELLS = 1 << 16
"""A first block with more cells than this may be followed by others.

Its columns then get a fixed least width, so that the blocks line up.
"""
_LEAST_WIDTH = 12
"""The characters of the longest number that a table prints, such as -1.2345e-100."""


def plain(value: Any) -> Any:
    """Numbers, arrays or dicts of them as values for JSON, with None for any that is not finite."""
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    array = np.asarray(value, float)
    return np.ma.masked_invalid(array).tolist()


def as_text(name: str) -> str:
    """Text for a CSV cell. A leading quote keeps a spreadsheet from running it as a formula."""
    is_formula = name.lstrip().startswith(tuple("=+-@＝＋－＠")) or name.startswith(("\t", "\r"))
    return "'" + name if is_formula else name


def _rows(columns: dict[str, Any]) -> np.ndarray:
    """Broadcast the columns together, and return a matrix with a row for each element."""
    arrays = np.broadcast_arrays(*map(np.asarray, columns.values()))
    return np.stack([x.ravel() for x in arrays], -1)


def write_csv(blocks: Iterable[dict[str, Any]], file: IO[str]) -> None:
    """Write each block of named columns before the next is computed, under one header."""
    for index, columns in enumerate(blocks):
        header = "" if index else ",".join(columns)
        np.savetxt(file, _rows(columns), "%.15g", ",", header=header, comments="")


def write_mixed_csv(blocks: list[dict[str, Any]], file: IO[str]) -> None:
    """Write blocks that may hold text, and may each lack some of the columns."""
    names = list(dict.fromkeys(name for columns in blocks for name in columns))
    writer = csv.DictWriter(file, names, lineterminator="\n")
    writer.writeheader()
    for columns in blocks:
        arrays = np.broadcast_arrays(*map(np.atleast_1d, columns.values()))
        for row in zip(*(x.ravel().tolist() for x in arrays)):
            cells = (as_text(x) if isinstance(x, str) else f"{x:.15g}" for x in row)
            writer.writerow(dict(zip(columns, cells)))


def print_table(blocks: Iterable[dict[str, Any]]) -> None:
    """Print each block of named columns before the next is computed, under one header."""
    for index, columns in enumerate(blocks):
        rows = _rows(columns)
        least = _LEAST_WIDTH if index or rows.size > _MANY_CELLS else 0
        table = format_table(list(columns), rows.tolist(), least=least)
        print(table.split("\n", 1)[1] if index else table)
