"""Overflow periods: their means against SciPy, and their draws against an event loop."""

import functools
import heapq
import math
import random

import jax
import numpy as np
from scipy import stats
from timing import describe_machine, once, timed
from workloads import overflow


def scipy_means(load, servers):
    return stats.poisson.sf(servers, load) / (load * stats.poisson.pmf(servers, load))


def event_loop(load, servers, count, sigma=0.8):
    """The whole queue, after a warm-up, until so many overflow periods have ended."""
    now, present, began, lengths = 0.0, [math.inf], None, []
    while len(lengths) < count:
        now += random.expovariate(load)
        while present[0] <= now:
            gone = heapq.heappop(present)
            if len(present) - 1 == servers and began:
                lengths.append(gone - began)
        heapq.heappush(present, now + random.lognormvariate(-(sigma**2) / 2, sigma))
        if len(present) - 2 == servers and now > 30:
            began = now
    return np.array(lengths)


describe_machine()
numbers = np.random.default_rng(0)
load = np.exp(numbers.uniform(0, np.log(1e4), 2**20))
servers = np.ceil(load + numbers.uniform(-1, 4, load.size) * np.sqrt(load))
ours, values = timed(lambda: overflow(load, servers).mean)
theirs, want = timed(lambda: scipy_means(load, servers), 2)
gap = np.abs(values / want - 1).max()
print(f"2^20 means: {ours:.3f} s, {theirs / ours:.1f} x SciPy; values within {gap:.0e}")

random.seed(0)
# Overflows come in clusters, so the event loop needs many of them to show its pace.
for servers, count in {200: 30_000, 210: 30_000, 220: 10_000, 233: 3000}.items():
    period = overflow(200.0, servers)
    ours, draws = timed(lambda period=period: period.sample(jax.random.key(0), 2**15))
    theirs, lengths = once(functools.partial(event_loop, 200, servers, count))
    print(
        f"draws above {servers} servers at load 200: {ours / draws.size * 1e6:.1f} µs each, "
        f"{theirs / len(lengths) / (ours / draws.size):.1f} x the event loop; means "
        f"{draws.mean():.4f} and {lengths.mean():.4f}, exactly {period.mean:.4f}"
    )
