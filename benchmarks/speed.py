"""jaxq against the baselines and the machine's limits, as ratios in one run.

python speed.py [NAME ... | --small]
"""

import functools
import importlib.util
import sys

import baselines
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from timing import describe_machine, timed
from workloads import WORK

from jaxq.numerics.fixed_nodes import COARSE, FINE, whole_panels


def ones(x):
    return np.ones_like(x)


# work: (baseline, how many elements it is run on, its call on the work's arguments)
RIVALS = {
    "moments": [
        ("moments_numpy", None, lambda r: baselines.moments_numpy(r, ones(r))),
        ("moments_quad", 200, lambda r: baselines.moments_quad(r, ones(r))),
    ],
    "tail": [
        ("tail_numpy", None, lambda r: baselines.tail_numpy(r, 0.8 * ones(r), 4 * ones(r))),
        ("sf_quad", 20, lambda r: np.concatenate([baselines.sf_quad(x, 1.0, [4.0]) for x in r])),
    ],
    "tail-own-sigma": [("tail_numpy", None, baselines.tail_numpy)],
    "finite": [("finite_numba", None, lambda r: baselines.finite_numba(r, ones(r), 100))],
}
# LINE is a queueing package that does one of the same jobs. The extra `peer` installs it.
if importlib.util.find_spec("line_solver"):
    RIVALS["finite-loss"] = [("LINE", 50, baselines.loss_line)]
AGREEMENT = 1e-3
"""A rival whose typical value is further than this from jaxq's is not doing the same job."""


def each(function, dtype=float):
    """The seconds for one call of an elementwise function, in the cache of one core."""
    x = jnp.linspace(0.1, 2, 2048, dtype=dtype)
    run = jax.jit(lambda x: jax.lax.fori_loop(0, 1000, lambda _, y: function(x + 1e-9 * y), x))
    return timed(lambda: run(x))[0] / 1000 / x.size


def limits():
    """The seconds that one core would take for an element's bare special functions or products."""
    exp, normal = each(jnp.exp), each(erfc)
    product = each(lambda x: sum(x * (x + k) for k in range(32))) / 32
    tail = whole_panels(FINE).nodes.size * (normal + 2 * exp)
    narrow = each(erfc, np.float32) + 2 * each(jnp.exp, np.float32)
    coarse = whole_panels(COARSE).nodes.size * narrow
    mesh, step = (lags * (5 * exp + 25 * product) for lags in (17_000, 5600))
    horner = 18 * product  # for each place and count of arrivals, with four moments
    return {
        "moments": 228 * exp,
        "moments-own-shape": 228 * 2 * exp,
        **dict.fromkeys(["tail", "tail-own-sigma", "quantile", "quantile-own-sigma"], tail),
        **dict.fromkeys(["tail-gradient", "cycle-tail", "cost-gradient", "cheapest-reserve"], tail),
        **dict.fromkeys(["tail-uniform", "tail-shifted"], (2 * exp + 128 * product) * 448),
        "tail-measured": (2 * exp + 32 * product) * 3632,
        **dict.fromkeys(["tail-4-digits", "gamma-tail-4-digits"], coarse),
        "varying-tail": mesh,
        **dict.fromkeys(["varying-steps", "varying-quantile", "varying-stop-loss"], 2 * mesh),
        "varying-heavy-stop-loss": 400 * step,
        "varying-any-start": 72 * mesh,
        "varying-any-start-steps": 360 * 2 * mesh,
        **dict.fromkeys(["finite", "finite-own-shape"], horner * 100**2 / 2),
        "finite-1000": horner * 1000**2 / 2,
        "finite-quantile": 4 * 40 * product * 50**2 / 2,
    }


def main():
    describe_machine()
    bare = limits()
    small = sys.argv[1:] == ["--small"]
    for name in ["tail-own-sigma"] if small else sys.argv[1:] or WORK:
        work = WORK[name]
        size = 64 if small else work.on_cpu if jax.default_backend() == "cpu" else work.on_gpu
        given = work.arguments(0, size)
        seconds, ours = timed(functools.partial(work.function, *given), 5)
        ours_each = seconds / size
        limit = f", {ours_each / bare[name]:.2g} x the bare arithmetic" if name in bare else ""
        print(
            f"{name}: {size:,} in {seconds:.4f} s, {ours_each * 1e6:.3g} µs each{limit}", flush=True
        )
        for rival, count, call in RIVALS.get(name, []):
            arguments = [x[:count] for x in given]
            theirs, values = timed(lambda call=call, arguments=arguments: call(*arguments), 2)
            gap = np.abs(np.asarray(ours)[:count] / values - 1)
            print(
                f"  {theirs / len(values) / ours_each:,.1f} x {rival} on {len(values):,}; "
                f"9 in 10 values within {np.quantile(gap, 0.9):.0e}, all within {gap.max():.0e}"
            )
            assert np.median(gap) < AGREEMENT, f"{rival} gives other values"


if __name__ == "__main__":
    main()
