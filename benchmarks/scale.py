"""How time and memory grow with the batch, the capacity and the size of a distribution."""

import sys

import jax
import numpy as np
from timing import describe_machine, in_fresh_process, once, peak_gib, timed

import jaxq as jq


def variance(queue):
    return queue.busy_period().variance


def moments(queue):
    return queue.busy_period().moments(4)


def grid(rows):
    service = jq.LogNormal(mean=np.linspace(0.5, 2, 10_000), sigma=0.8)
    return jq.MGInf(arrival_rate=np.linspace(0.1, 3, rows)[:, None], service=service)


def links(capacity):
    service = jq.Gamma(mean=1.0, shape=3.0)
    return jq.MXG1N(arrival_rate=np.linspace(0.3, 1.1, 1024), service=service, capacity=capacity)


def batch():
    small, _ = timed(lambda: jq.sweep(variance, grid(1000)), 2)
    jq.sweep(variance, grid(10_000)).block_until_ready()
    large, result = once(lambda: jq.sweep(variance, grid(10_000)))
    beyond = peak_gib() - result.nbytes / 2**30
    print(
        f"10^8 queues: {large:.1f} s, {large / small:.1f} x 10^7; "
        f"{beyond:.2f} GiB beyond the output"
    )


def capacity():
    small, large = (timed(lambda n=n: jq.sweep(moments, links(n)), 2)[0] for n in (100, 1000))
    jax.block_until_ready(
        jax.grad(lambda queue: queue.busy_period().log_moments(4).sum())(links(1000))
    )
    print(
        f"1,024 queues of capacity 1,000: {large:.2f} s, {large / small:.0f} x capacity 100; "
        f"peak with the gradient {peak_gib():.2f} GiB"
    )


def empirical():
    dist = jq.Empirical(values=np.random.default_rng(0).gamma(2, 0.5, 10_000))
    seconds, _ = timed(
        lambda: (
            jq.MGInf(arrival_rate=1.5, service=dist).busy_period().sf(np.linspace(0.1, 20, 200))
        ),
        1,
    )
    print(
        f"an Empirical distribution of 10,000 values, tail at 200 times: {seconds:.1f} s, "
        f"peak {peak_gib():.2f} GiB"
    )


def network():
    random = np.random.default_rng(0)
    services = [jq.LogNormal(mean=mean, sigma=0.8) for mean in random.uniform(0.1, 0.5, 50)]
    routing = 0.7 * random.dirichlet(np.ones(50), 50)
    busy = jq.Network(
        arrival_rates=np.full(50, 0.03), routing=routing, services=services
    ).busy_period()
    for name, call in {
        "4 moments": lambda: busy.moments(4),
        "tail at 20 times": lambda: busy.sf(np.arange(1.0, 21)),
    }.items():
        print(
            f"a network of 50 nodes, {name}: first call {once(call)[0]:.1f} s, "
            f"then {once(call)[0]:.1f} s"
        )


PARTS = {part.__name__: part for part in (batch, capacity, empirical, network)}

if __name__ == "__main__":
    if sys.argv[1:]:
        PARTS[sys.argv[1]]()
    else:
        describe_machine()
        for name in PARTS:
            print(in_fresh_process(name), flush=True)
