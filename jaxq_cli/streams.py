"""Keep printing from failing when a stream cannot encode a character, or its pipe is closed."""

import codecs
import io
import os
import sys
from typing import Any, TextIO

_SPELLED_OUT = {"∞": "inf", "λ": "lambda", "ρ": "rho", "±": "+-", "×": "x", "–": "-", "Δ": "d"}
"""ASCII spellings of the symbols that the reports use."""


def _spell_out(error: Any) -> tuple[str, int]:
    """A codec error handler that spells out or escapes the characters that cannot be encoded."""
    lacking = error.object[error.start : error.end]
    return "".join(_SPELLED_OUT.get(x) or ascii(x)[1:-1] for x in lacking), error.end


def spell_out_missing_characters() -> None:
    """Print "lambda" for λ, and so on, where the encoding of a stream lacks the character."""
    codecs.register_error("jaxq", _spell_out)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="jaxq")


def discard_the_rest(stream: TextIO) -> None:
    """Point a stream that failed at the null device, or Python's flush at exit would fail too."""
    with open(os.devnull, "w") as null:
        os.dup2(null.fileno(), stream.fileno())


class Unbreakable:
    """A text stream that drops its text once the reader of its pipe has gone.

    Warnings and progress come before the files are written. Without this,
    `jaxq fit ... --plot x.png 2>&1 | head -1` would stop at the second warning, with no picture.
    """

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except BrokenPipeError:
            discard_the_rest(self._stream)
        return len(text)
