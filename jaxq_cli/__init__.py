"""The `jaxq` command. It stands beside the library, so that `--help` need not wait for JAX."""

import contextlib
import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from jaxq_cli import streams
from jaxq_cli.arguments import parse


def _run(arguments: Namespace) -> int:
    """Run the command, and return its exit status."""
    from jaxq_cli import commands

    try:
        commands.run(arguments)
        print(end="", flush=True)  # A report that cannot be written is an error like any other.
    except BrokenPipeError:
        pass  # The files were written before the report, whose reader has all that it wants.
    except (ValueError, OSError, ImportError, RuntimeError) as error:
        print(f"jaxq: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    streams.spell_out_missing_characters()
    arguments = parse(argv)
    errors: Any = streams.Unbreakable(sys.stderr)
    with contextlib.redirect_stderr(errors):
        status = _run(arguments)
    try:
        print(end="", flush=True)
    except OSError:
        streams.discard_the_rest(sys.stdout)
    return status
