"""Clocks and memory gauges for the benchmarks."""

import os
import platform
import subprocess
import sys
import time

import jax
import numpy as np


def timed(function, repeats=3):
    """The least time of `repeats` calls after the first, and the result."""
    result, best = jax.block_until_ready(function()), np.inf
    for _ in range(repeats):
        best = min(best, once(function)[0])
    return best, result


def once(function):
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def peak_gib():
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**20


def in_fresh_process(*arguments):
    """The output of this script, run anew: with nothing compiled, and its own peak of memory."""
    return subprocess.run(
        [sys.executable, sys.argv[0], *arguments], check=True, stdout=subprocess.PIPE, text=True
    ).stdout.strip()


def describe_machine():
    device = jax.devices()[0].device_kind
    print(
        f"jax {jax.__version__}, Python {platform.python_version()}, {device}, "
        f"{os.cpu_count()} cores",
        flush=True,
    )
