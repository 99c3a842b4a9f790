"""The `jaxq` command. It stands beside the library, so that `--help` need not wait for JAX."""

import codecs
import io
import os
import sys
from collections.abc import Sequence
from typing import Any

from jaxq_cli.arguments import parse

_SPELLED_OUT = {"∞": "inf", "λ": "lambda", "ρ": "rho", "±": "+-", "×": "x", "–": "-", "Δ": "d"}


def _spell_out(error: Any) -> tuple[str, int]:
    lacking = error.object[error.start : error.end]
    return "".join(_SPELLED_OUT.get(x) or ascii(x)[1:-1] for x in lacking), error.end


codecs.register_error("jaxq", _spell_out)


def main(argv: Sequence[str] | None = None) -> int:
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):  # a code page lacks most signs, and most names
            stream.reconfigure(errors="jaxq")
    arguments = parse(argv)
    from jaxq_cli import commands

    try:
        commands.run(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError, ImportError, RuntimeError) as error:
        print(f"jaxq: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
