"""Run a command."""

import os
from argparse import Namespace

import jax

import jaxq as jq
from jaxq_cli import fitting, grids, pages, reading
from jaxq_cli.destinations import Destinations
from jaxq_cli.planning.command import plan

_COMPUTING = {"fit": fitting.fit, "eval": grids.evaluate, "plan": plan, "report": pages.report}


def _use_cache() -> None:
    """Without one, a run is only slower. An empty setting means none, and JAX handles a URL."""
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
