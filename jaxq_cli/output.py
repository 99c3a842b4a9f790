"""Results as JSON and as CSV."""

import contextlib
import sys
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """As JSON has it, with null for a number that is not finite."""
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    array = np.asarray(value, float)
    return np.where(np.isfinite(array), array.astype(object), None).tolist()  # type: ignore[call-overload]


def opened(path: str) -> Any:
    return (
        contextlib.nullcontext(sys.stdout)
        if path == "-"
        else open(path, "w", encoding="utf-8", newline="")
    )  # noqa: SIM115


def as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return (
        "'" + name
        if name.lstrip().startswith(tuple("=+-@＝＋－＠")) or name[:1] in "\t\r"
        else name
    )
