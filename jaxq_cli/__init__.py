"""The `jaxq` command. It stands beside the library, so that `--help` need not wait for JAX."""

import os
import sys
from collections.abc import Sequence

from jaxq_cli.arguments import parse


def main(argv: Sequence[str] | None = None) -> int:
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
