"""What the work would ask of a GPU, counted without one: python census.py [NAME ...]

XLA compiles each workload for an A100. The optimised program gives the kernel launches, the waits
of the host, and the scratch memory. A loop of unknown length counts once, and a branch by its
dearest arm. These are counts, not times. The exit status is 1 if one is over budget.
"""

import functools
import multiprocessing
import os
import re
import sys
import sysconfig
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ["JAX_PLATFORMS"] = "cpu"
TOOLS = Path(sysconfig.get_path("purelib"), "nvidia", "cu13")
os.environ["PATH"] = f"{TOOLS / 'bin'}{os.pathsep}{os.environ['PATH']}"
os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={TOOLS}"

import jax  # noqa: E402
from jax.experimental import topologies  # noqa: E402
from workloads import WORK  # noqa: E402

A100 = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 2039000000000  l2_cache_size: 41943040  device_memory_size: 85000000000
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA"
device_description_str: "A100 80GB"
"""
FREE = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "after-all",
    "opt-barrier",
}


def called(line, key):
    return re.search(key + r"=%([\w.\-]+)", line)[1]


def count(text):
    bodies = {
        m[2]: m[3]
        for m in re.finditer(r"^(ENTRY )?%([\w.\-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    }

    @functools.cache
    def of(name):
        total = Counter()
        for line in bodies[name].splitlines():
            found = re.search(r" = .*? ([a-z][a-z\-]*)\(", line)
            op = found[1] if found else "constant"
            if op == "while":
                turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                if turns:
                    total += Counter(
                        {key: n * int(turns[1]) for key, n in of(called(line, "body")).items()}
                    )
                else:
                    total += (
                        of(called(line, "body")) + of(called(line, "condition")) + Counter(waits=1)
                    )
            elif op == "conditional":
                arms = re.findall(
                    r"%([\w.\-]+)",
                    re.split(r"(?:branch_computations|true_computation)=", line)[1].split(
                        "metadata"
                    )[0],
                )
                total += max(map(of, arms), key=lambda arm: arm["launches"]) + Counter(waits=1)
            elif op == "call":
                total += of(called(line, "to_apply"))
            elif op not in FREE and not op.endswith("-done"):
                total["launches"] += 1
        return total

    return of(re.search(r"^ENTRY %([\w.\-]+)", text, re.M)[1])


def census(work):
    device = topologies.get_topology_desc(
        platform="cuda", target_config=A100, topology="1x1x1"
    ).devices[0]
    place = jax.sharding.make_single_device_sharding(device)
    arguments = [jax.ShapeDtypeStruct((work.on_gpu,), float, sharding=place) for _ in work.ranges]
    program = jax.jit(work.function).lower(*arguments).compile()
    return count(program.as_text()) + Counter(
        MiB=program.memory_analysis().temp_size_in_bytes >> 20
    )


def report(name):
    """A line of counts, and whether they are within the budget."""
    jax.default_backend = lambda: "gpu"  # a traced call has nothing else to tell it the target
    counts = census(WORK[name])
    budget = {"launches": WORK[name].launches, "waits": WORK[name].waits, "MiB": 4096}
    over = [key for key in budget if counts[key] > budget[key]]
    listed = ", ".join(f"{counts[key]:,} {key}" for key in budget)
    print(f"{name:25}{listed}" + f"; OVER BUDGET in {', '.join(over)}" * bool(over), flush=True)
    return bool(counts["launches"]) and not over


if __name__ == "__main__":
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        sys.exit(not all(list(pool.map(report, sys.argv[1:] or WORK))))
