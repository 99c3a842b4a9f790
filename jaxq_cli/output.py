"""Results as JSON and as CSV."""

import contextlib
import importlib.util
import itertools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxq.core.formatting import format_table

_MANY_CELLS = 1 << 16


def plain(value: Any) -> Any:
    """As JSON has it, with null for a number that is not finite."""
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    array = np.asarray(value, float)
    return np.ma.masked_invalid(array).tolist()


def opened(path: str) -> Any:
    if path == "-":
        return contextlib.nullcontext(sys.stdout)
    return open(path, "w", encoding="utf-8", newline="")


def as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    is_formula = name.lstrip().startswith(tuple("=+-@＝＋－＠")) or name[:1] in "\t\r"
    return "'" + name if is_formula else name


def check_target(flag: str, path: str | None, *sources: str | None) -> None:
    """Before any work: that a file can be written, and is none of those that are read."""
    if not path:
        return
    if not Path(path).parent.is_dir():
        raise ValueError(f"{flag}: there is no folder {Path(path).parent}")
    existing = (x for x in sources if x and Path(x).exists())
    if Path(path).exists() and any(map(Path(path).samefile, existing)):
        raise ValueError(f"{flag} would write over the data in {path}")
    if flag == "--plot" and importlib.util.find_spec("matplotlib") is None:
        raise ImportError("--plot needs matplotlib: install jaxq's `plot` extra")


def write_rows(blocks: Iterator[dict[str, Any]], path: str | None) -> None:
    """Each block's rows, before the next is computed."""
    first = next(blocks)
    with opened(path or "-") as file:
        for columns in itertools.chain([first], blocks):
            arrays = np.broadcast_arrays(*map(np.asarray, columns.values()))
            rows = np.stack([x.ravel() for x in arrays], -1)
            if path:
                header = ",".join(columns) * (columns is first)
                np.savetxt(file, rows, "%.15g", ",", header=header, comments="")
            else:
                many = rows.size > _MANY_CELLS or columns is not first
                table = format_table(list(columns), rows.tolist(), least=12 * many)
                print(table if columns is first else table.split("\n", 1)[1], file=file)
