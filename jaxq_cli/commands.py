"""Run a command."""

import os
import sys
from argparse import Namespace
from pathlib import Path

import jax

from jaxq_cli import fitting, grids


def cache_folder() -> Path:
    usual = {"darwin": Path.home() / "Library" / "Caches", "win32": os.environ.get("LOCALAPPDATA")}
    return Path(
        os.environ.get("XDG_CACHE_HOME") or usual.get(sys.platform) or Path.home() / ".cache",
        "jaxq",
    )  # type: ignore[arg-type]


def run(arguments: Namespace) -> None:
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            cache_folder().mkdir(parents=True, exist_ok=True)
        except OSError:
            pass  # without a cache, a run is only slower
        else:
            jax.config.update("jax_compilation_cache_dir", str(cache_folder()))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    {"fit": fitting.fit, "eval": grids.evaluate, "plan": grids.plan}[arguments.command](arguments)
