"""One sweep over several processes. Start it once for each rank.

A fourth argument, such as 0,1, names the GPUs of this machine that the process is to use.

python examples/several_machines.py 127.0.0.1:9911 2 0 &
python examples/several_machines.py 127.0.0.1:9911 2 1
"""

import sys

import jax
import numpy as np

import jaxq as jq

address, processes, rank = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
own = [int(x) for x in sys.argv[4].split(",")] if sys.argv[4:] else None
# Without the last two keywords, JAX listens on every interface and looks for a cluster manager.
jax.distributed.initialize(
    address,
    processes,
    rank,
    local_device_ids=own,
    coordinator_bind_address=address,
    cluster_detection_method="deactivate",
)

queues = jq.MGInf(
    arrival_rate=np.linspace(0.1, 3, 101)[:, None],
    service=jq.LogNormal(mean=np.linspace(0.5, 2, 37), sigma=0.8),
)
shared = np.asarray(jq.sweep(lambda queue: queue.busy_period().variance, queues, chunk_size=700))
gap = np.abs(shared / np.asarray(queues.busy_period().variance) - 1).max()
print(f"{shared.size} queues on {jax.device_count()} devices; gap to one device: {gap:.1e}")
