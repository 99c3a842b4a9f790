"""jaxq against the baselines, as ratios in one run, with the values compared."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from timing import describe_machine, in_fresh_process, once, peak_gib, timed

import jaxq as jq

RANDOM = np.random.default_rng(0)
RATES, MEANS = RANDOM.uniform(0.1, 3, 2**20), RANDOM.uniform(0.5, 2, 2**20)
SHAPES = RANDOM.uniform(0.5, 1.2, 2**17)
TIMES = np.linspace(0.05, 30, 10_000)


def lognormal(rate, mean, sigma=0.8):
    return jq.MGInf(arrival_rate=rate, service=jq.LogNormal(mean=mean, sigma=sigma))


def gamma(count, shape):
    return jq.MGInf(arrival_rate=RATES[:count], service=jq.Gamma(mean=MEANS[:count], shape=shape))


def links():
    service = jq.Gamma(mean=MEANS[:16_384], shape=3.0)
    return jq.MXG1N(arrival_rate=RATES[:16_384] / 3, service=service, capacity=100)


def moments(queue):
    return queue.busy_period().moments(4)


# name: (what builds the model, what is computed). Building, and so validation, is timed too.
WORK = {
    "moments, 2^20 lognormal queues": (lambda: lognormal(RATES, MEANS), moments),
    "moments, 2^20 gamma queues": (lambda: gamma(2**20, 3.0), moments),
    "moments, 2^17 queues with their own sigma": (
        lambda: lognormal(RATES[: 2**17], MEANS[: 2**17], SHAPES),
        moments,
    ),
    "moments, 2^15 queues with their own gamma shape": (
        lambda: gamma(2**15, 4 * SHAPES[: 2**15]),
        moments,
    ),
    "moments, 16,384 M/G/1/100 queues": (links, lambda queue: jq.sweep(moments, queue)),
    "tail, one queue at 10,000 times": (
        lambda: lognormal(1.5, 1.0),
        lambda q: q.busy_period().sf(TIMES),
    ),
    "tail, 2,048 queues at one time": (
        lambda: lognormal(RATES[:2048], MEANS[:2048]),
        lambda q: q.busy_period().sf(3.0),
    ),
}


def value(name):
    build, compute = WORK[name]
    return compute(build())


def with_gradient(name):
    build, compute = WORK[name]
    return jax.value_and_grad(lambda queue: compute(queue).sum())(build())


def bare_exponentials():
    """The 228 `exp` calls for each queue that the direct rule needs, and nothing else."""
    nodes = jnp.linspace(0, 1, 228)[:, None]
    run = jax.jit(lambda loads: jax.lax.map(lambda x: jnp.exp(-nodes * x).sum(0), loads))
    return timed(lambda: run(RATES.reshape(-1, 2048)))[0]


def rivals():
    """For each piece of work: (baseline, the queues or times that it is run on, its call)."""
    import baselines

    few, spread = slice(0, 200), slice(0, None, 500)
    quad = ("moments_quad", few, lambda: baselines.moments_quad(RATES[few], MEANS[few]))
    return [
        [("moments_numpy", slice(None), lambda: baselines.moments_numpy(RATES, MEANS)), quad],
        [quad],
        [quad],
        [quad],
        [
            (
                "finite_numba",
                slice(None),
                lambda: baselines.finite_numba(RATES[:16_384] / 3, MEANS[:16_384], 100),
            )
        ],
        [("sf_quad", spread, lambda: baselines.sf_quad(1.5, 1.0, TIMES[spread]))],
        [
            (
                "sf_quad",
                slice(0, 20),
                lambda: np.concatenate(
                    [baselines.sf_quad(*x, [3.0]) for x in zip(RATES[:20], MEANS)]
                ),
            )
        ],
    ]


def main():
    describe_machine()
    for name, races in zip(WORK, rivals()):
        seconds, ours = timed(lambda name=name: value(name), 5)
        gradient, _ = timed(lambda name=name: with_gradient(name), 2)
        print(f"\n{name}: {seconds:.4f} s; with the gradient {gradient / seconds:.1f} x")
        for rival, part, call in races:
            theirs, values = timed(call, 2)
            ratio = theirs / len(values) / (seconds / len(ours))
            # `moments_quad` knows one law, so for the others it only sets the pace.
            same_law = "gamma" not in name and "sigma" not in name
            gap = f", values within {np.abs(ours[part] / values - 1).max():.0e}" if same_law else ""
            print(f"  {ratio:,.1f} x {rival} ({theirs / len(values) * 1e6:,.2f} µs each){gap}")
        print(
            f"  first call {in_fresh_process(name, 'value')}; "
            f"with the gradient {in_fresh_process(name, 'gradient')}",
            flush=True,
        )
    print(f"\nthe bare exp calls for 2^20 queues: {bare_exponentials():.3f} s")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        first, _ = once(lambda: (value if sys.argv[2] == "value" else with_gradient)(sys.argv[1]))
        print(f"{first:.1f} s, peak {peak_gib():.2f} GiB")
    else:
        main()
