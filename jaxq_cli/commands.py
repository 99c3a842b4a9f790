"""Run the command that the parsed arguments name."""

import os
from argparse import Namespace

import jax

import jaxq as jq
from jaxq_cli import fitting, grids, pages, reading
from jaxq_cli.destinations import Destinations
from jaxq_cli.planning.command import plan

_COMPUTING = {"fit": fitting.fit, "eval": grids.evaluate, "plan": plan, "report": pages.report}
"""The commands that compile JAX programs, and so use the compilation cache."""


def _use_cache() -> None:
    """Turn on the compilation cache, or run without one if its folder cannot be written.

    An empty JAX_COMPILATION_CACHE_DIR asks for no cache, and a URL in it is left to JAX.
    """
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if folder is None or (folder and "://" not in folder):
        try:
            jq.enable_cache()
        except OSError:
            jax.config.update("jax_compilation_cache_dir", None)


def run(arguments: Namespace) -> None:
    destinations = Destinations(arguments)
    if arguments.command == "read":
        reading.show(arguments, destinations)
    else:
        _use_cache()
        _COMPUTING[arguments.command](arguments, destinations)
