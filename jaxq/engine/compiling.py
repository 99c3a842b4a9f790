"""`jax.jit` for the costly entry points, and a cache of compiled programs on disk."""

import contextlib
import enum
import functools
import os
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxq.engine import memory_maps, placement

_CACHE_BYTES = 512 << 20
"""The size that the cache on disk is trimmed to. It trades disk space against compiling again."""


class Effort(enum.Enum):
    """How hard a CPU's compiler works on a program.

    The figures below were measured with jax 0.10.2. The compiler of jax 0.12.1 does not know the
    option in `_QUICK_OPTIONS`, so there QUICK is the same as FULL.
    """

    LEAST = enum.auto()
    """Compiles in two fifths less time than QUICK, but the program runs half as fast."""
    QUICK = enum.auto()
    """Compiles in a third less time than FULL, but special functions run more slowly."""
    FULL = enum.auto()


_CPU_OPTIONS = {
    # jaxq's programs run as fast at this level as at the default, and compile sooner.
    "xla_backend_optimization_level": 1,
    # The engine already spreads the work over its own threads.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    # On a CPU with 512-bit vectors, exp and erfc take a third less time.
    "xla_cpu_prefer_vector_width": 512,
}
"""XLA's options for every program on a CPU. `_OPTIONS_FOR` adds to them or overrides them."""
_QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
"""XLA's fusion emitters give faster special functions, but take longer to compile."""
_OPTIONS_FOR: dict[Effort, dict[str, Any]] = {
    Effort.LEAST: _QUICK_OPTIONS | {"xla_backend_optimization_level": 0},
    Effort.QUICK: _QUICK_OPTIONS,
    Effort.FULL: {},
}


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    """Whether this XLA accepts all these options. They come and go between its versions."""
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options(platform: str, effort: Effort) -> dict[str, Any]:
    """The compiler options for this platform and effort, less those that XLA does not know."""
    wanted = _CPU_OPTIONS | _OPTIONS_FOR[effort] if platform == "cpu" else {}
    every = (_CPU_OPTIONS | _QUICK_OPTIONS).items()
    # One trial compilation usually clears all the options. If it fails, try them one by one.
    return dict(x for x in wanted.items() if _are_known(*every) or _are_known(x))


class _Compiled:
    """A jitted function that picks its compiler options by the platform that it will run on."""

    def __init__(self, static: int, effort: Effort, function: Callable) -> None:
        @functools.wraps(function)
        def traced(*arguments: Any) -> Any:
            # JAX runs this body only for a new program, so a warm call does not pay for the check.
            memory_maps.make_room()
            return function(*arguments)

        jit = functools.partial(jax.jit, traced, static_argnums=range(static))
        self._static = static
        self._inner = jit()
        # JAX takes compiler settings only from the outermost `jit`.
        self._outermost = functools.cache(lambda on: jit(compiler_options=_options(on, effort)))

    def __call__(self, *arguments: Any) -> Any:
        arrays = arguments[self._static :]
        platform = placement.platform(arrays)
        with placement.target(platform):
            program = self._outermost(platform) if placement.runs_now(arrays) else self._inner
            return program(*arguments)


def compiled(static: int, effort: Effort = Effort.QUICK) -> Callable[[Callable], Callable]:
    """A decorator like `jax.jit`, with jaxq's options. The first `static` arguments are static."""
    return functools.partial(_Compiled, static, effort)


def _default_folder() -> Path:
    if moved := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return Path(moved)
    usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA")}
    root = os.environ.get("XDG_CACHE_HOME") or usual.get(sys.platform) or "~/.cache"
    if (root := os.path.expanduser(root)).startswith("~"):
        raise FileNotFoundError("enable_cache: there is no home folder, so give a folder")
    return Path(root, "jaxq")


def enable_cache(folder: str | os.PathLike | None = None) -> Path:
    """Keep compiled programs in `folder`, so that a later process starts sooner.

    The default is $JAX_COMPILATION_CACHE_DIR, or else `jaxq` in the user's cache folder. Each call
    deletes truncated entries, and the least recently used ones beyond 512 MiB. JAX runs what it
    finds there, so keep the folder private.

    Args:
        folder: where to keep the programs.

    Returns:
        The folder, which is created if it is missing.

    Examples:
        >>> jq.enable_cache("compiled").name  # doctest: +SKIP
        'compiled'
    """
    path = Path(_default_folder() if folder is None else folder).expanduser().absolute()
    path.mkdir(0o700, parents=True, exist_ok=True)
    if not os.access(path, os.W_OK):
        raise PermissionError(f"enable_cache: {path} is read-only")
    with contextlib.suppress(FileNotFoundError):  # Another process may be tidying it too.
        _tidy(path)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()
    return path


def _tidy(folder: Path) -> None:
    """Delete truncated entries, and the least recently used ones beyond `_CACHE_BYTES`."""
    entries = [(path, path.stat()) for path in folder.glob("*-" + "[0-9a-f]" * 64 + "-cache")]
    room = _CACHE_BYTES
    for path, status in sorted(entries, key=lambda entry: -entry[1].st_atime):
        room -= status.st_size
        if room < 0 or not _is_whole(path, status):
            path.unlink()


def _is_whole(path: Path, status: os.stat_result) -> bool:
    """Whether a cache entry decompresses without error, and so was written completely.

    An entry that passes gets a modification time of 0, so it is not read again unless it changes.
    """
    if not status.st_mtime:
        return True
    packed = path.read_bytes()
    try:
        # These bytes begin a Zstandard frame. JAX uses that format if it finds a module for it.
        if packed.startswith(b"\x28\xb5"):
            (sys.modules.get("compression.zstd") or sys.modules["zstandard"]).decompress(packed)
        else:
            zlib.decompress(packed)
    except Exception:  # Each of these modules raises its own class of error.
        return False
    os.utime(path, (status.st_atime, 0))
    return True
