"""Run a command."""

import contextlib
import os
from argparse import Namespace

import jaxq as jq
from jaxq_cli import fitting, grids, planning


def run(arguments: Namespace) -> None:
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError):  # without a cache, a run is only slower
            jq.enable_cache()
    {"fit": fitting.fit, "eval": grids.evaluate, "plan": planning.plan}[arguments.command](
        arguments
    )
