"""Keep a process that compiles many programs within Linux's limit on memory maps.

XLA's CPU compiler maps the machine code of a program in many small pieces, and JAX keeps the
programs that it has compiled. With jax 0.12.1, the program for a busy period's tail probability or
quantile holds 400 to 1,200 maps, and the usual limit is 65,530. A process that reaches the limit
aborts, with no exception that could be caught.
"""

import threading
from pathlib import Path

import jax

_USABLE_SHARE = 0.75
"""Compiled programs may fill this share of the maps that the rest of the process leaves free. At
the usual limit, the other quarter is about 16,000 maps. That is room for a dozen programs of 1,200
maps each, which may have passed the check and still be compiling."""

_lock = threading.Lock()
_held_by_others = 0
"""The number of maps that remained when the programs were last dropped, and so belong to the rest
of the process. If they counted against the programs, a process with many maps of its own would
drop its programs and compile them again, over and over."""


def _in_use() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def _limit() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())


def make_room() -> None:
    """Drop all of JAX's compiled programs if the process is near its limit.

    A program that is called again is then compiled again.
    """
    global _held_by_others
    with _lock:
        try:
            in_use = _in_use()
            limit = _limit()
        except OSError:  # Other systems have neither these files nor the limit.
            return
        if in_use - _held_by_others > _USABLE_SHARE * (limit - _held_by_others):
            jax.clear_caches()
            _held_by_others = _in_use()
