"""This checkout against an earlier release, in turns in one run: python race.py [NAME ...]

`RELEASE` names the earlier commit. It does not import with the newest JAX, so run this on
Python 3.11, where pip installs jax 0.10.2.
"""

import functools
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ROOT, RELEASE, ROUNDS = Path(__file__).parents[1], "98785a0", 4


def serve(setup, cache, name, pipe):
    """One side, in a process of its own with nothing compiled."""
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    os.environ["XDG_CACHE_HOME"] = cache
    setup()
    import jax
    import workloads
    from timing import once

    for seed in iter(pipe.recv, None):
        seconds, values = once(workloads.prepared(name, seed))
        pipe.send((seconds, np.concatenate([np.ravel(x) for x in jax.tree.leaves(values)])))


def in_turns(name, setups, rounds):
    """The seconds of each round on two sides, and the largest relative gap between their values."""
    context, pipes, times, gap = multiprocessing.get_context("spawn"), [], [], 0
    with tempfile.TemporaryDirectory() as caches:
        for setup in setups:
            ours, theirs = context.Pipe()
            arguments = setup, tempfile.mkdtemp(dir=caches), name, theirs
            context.Process(target=serve, args=arguments, daemon=True).start()
            theirs.close()
            pipes.append(ours)
        for seed in range(rounds):
            (then, old), (now, new) = (pipe.send(seed) or pipe.recv() for pipe in pipes)
            times.append((then, now))
            gap = np.maximum(gap, (np.abs(new - old) / (np.abs(old) + 1e-12)).max())
        for pipe in pipes:
            pipe.send(None)
    return np.array(times), gap


def import_from(folder):
    sys.path.insert(0, folder)


def race(name, release):
    setups = [functools.partial(import_from, folder) for folder in (release, str(ROOT))]
    is_long = any(word in name for word in ("command", "any-start", "heavy"))
    times, gap = in_turns(name, setups, 2 if is_long else ROUNDS)
    first, warm = times[0], np.min(times[1:], 0)
    return (
        f"warm {warm[1]:.3f} s, {warm[0] / warm[1]:.1f} x; "
        f"first {first[1]:.1f} s, {first[0] / first[1]:.1f} x; values within {gap:.0e}"
    )


if __name__ == "__main__":
    from workloads import SCRIPTS, WORK

    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-xC", release], input=archive, check=True)
        # The release has no waiting times.
        in_both = [x for x in (*WORK, *SCRIPTS) if not x.startswith("wait-")]
        for name in sys.argv[1:] or in_both:
            print(f"{name:25}{race(name, release)}", flush=True)
