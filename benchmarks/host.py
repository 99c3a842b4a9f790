"""The host's time in a plain call on an accelerator: python host.py

The accelerator's branches run on whatever device is present. The arguments are on that device. The
host's time is the processor time of the calling thread, which launches the programs, while XLA's
own threads run them. A CPU runs some small programs on the calling thread, so there it is an upper
bound.
"""

import time

import jax
from timing import describe_machine
from workloads import WORK

from jaxq.engine import placement

CALLS = 7


def host_seconds(function, arguments):
    began = time.thread_time()
    found = function(*arguments)
    spent = time.thread_time() - began
    jax.block_until_ready(found)
    return spent


if __name__ == "__main__":
    describe_machine()
    work = WORK["moments"]
    arguments = jax.block_until_ready(jax.device_put(work.arguments(0)))
    with placement.target("gpu"):
        least = min(host_seconds(work.function, arguments) for _ in range(CALLS))
    print(f"moments of {work.on_cpu:,} queues: {1e3 * least:.1f} ms of the host's time")
