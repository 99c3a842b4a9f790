"""The work that speed.py, race.py and census.py measure."""

import contextlib
import io
import json
import tempfile
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import jaxq as jq

LOAD, SIGMA, SHAPE, TIME, NEAR_ONE = (0.1, 6), (0.3, 1.5), (0.4, 8), (0.2, 30), (0.3, 1.2)


class Work(NamedTuple):
    function: Callable
    ranges: list
    """Each argument is drawn evenly from its range."""
    on_cpu: int
    on_gpu: int
    launches: int
    """The budget that census.py holds it to."""
    released: bool = True

    def arguments(self, seed, size=None):
        random = np.random.default_rng(seed)
        return [random.uniform(*bounds, size or self.on_cpu) for bounds in self.ranges]


def lognormal(rate, sigma=0.8):
    return jq.MGInf(arrival_rate=rate, service=jq.LogNormal(mean=1.0, sigma=sigma)).busy_period()


def shaped(rate, shape, family=jq.Gamma):
    return jq.MGInf(arrival_rate=rate, service=family(mean=1.0, shape=shape)).busy_period()


def finite(rate, capacity, shape=3.0):
    service = jq.Gamma(mean=1.0, shape=shape)
    return jq.MXG1N(arrival_rate=rate, service=service, capacity=capacity).busy_period()


def empirical(values):
    return jq.MGInf(arrival_rate=1.0, service=jq.Empirical(values=values)).busy_period().variance


def varying(level, start):
    rate = jq.HarmonicRate(level=level, cosines=[-0.9], sines=[0.4], period=24.0)
    return jq.MtGInf(arrivals=rate, service=jq.LogNormal(mean=1.0, sigma=0.8)).busy_period(start)


def overflow(rate, servers):
    pool = jq.MGInf(arrival_rate=rate, service=jq.LogNormal(mean=1.0, sigma=0.8))
    return pool.overflow_period(servers)


def overflow_draws(rate):
    return overflow(rate, 220).sample(jax.random.key(0), 2**13)


WORK = {
    "moments": Work(lambda r: lognormal(r).moments(4), [LOAD], 2**20, 2**20, 50),
    "moments-own-shape": Work(
        lambda r, k: shaped(r, k).moments(4), [LOAD, SHAPE], 2**15, 2**20, 300
    ),
    "tail": Work(lambda r: lognormal(r).sf(4.0), [LOAD], 2**13, 2**16, 2000),
    "tail-own-distribution": Work(
        lambda r, s, t: lognormal(r, s).sf(t), [LOAD, SIGMA, TIME], 2**13, 2**16, 2000
    ),
    "cdf-own-gamma": Work(
        lambda r, k, t: shaped(r, k).cdf(t), [LOAD, SHAPE, TIME], 2**13, 2**16, 2000
    ),
    "logpdf-own-weibull": Work(
        lambda r, k, t: shaped(r, k, jq.Weibull).logpdf(t),
        [LOAD, (0.5, 3), TIME],
        2**13,
        2**16,
        2000,
    ),
    "pdf-own-lomax": Work(
        lambda r, k, t: shaped(r, k, jq.Lomax).pdf(t), [LOAD, (1.5, 8), TIME], 2**13, 2**16, 2000
    ),
    "tail-gradient": Work(
        jax.grad(lambda r, s: lognormal(r, s).sf(4.0).sum(), (0, 1)),
        [LOAD, SIGMA],
        2**11,
        2**16,
        2000,
    ),
    "quantile": Work(lambda r: lognormal(r).quantile(0.99), [LOAD], 2**12, 2**16, 2000),
    "quantile-own-distribution": Work(
        lambda r, s: lognormal(r, s).quantile(0.99), [LOAD, SIGMA], 2**11, 2**16, 2000
    ),
    "finite": Work(lambda r: finite(r, 100).moments(4), [NEAR_ONE], 2**15, 2**16, 3000),
    "finite-own-shape": Work(
        lambda r, k: finite(r, 100, k).moments(4), [NEAR_ONE, SHAPE], 2**14, 2**16, 3000
    ),
    "finite-1000": Work(
        lambda r, k: finite(r, 1000, k).log_moments(4), [NEAR_ONE, SHAPE], 2**8, 2**12, 12_000
    ),
    "finite-quantile": Work(
        lambda r, k: finite(r, 50, k).quantile(0.99), [NEAR_ONE, SHAPE], 2**6, 2**12, 12_000
    ),
    "many-parameters": Work(jax.grad(empirical), [(0.1, 3)], 1000, 1000, 2000),
    "varying-tail": Work(
        lambda r, s: varying(r, s).sf(4.0), [(0.3, 2), (0, 24)], 2**6, 2**10, 2000, False
    ),
    "overflow-mean": Work(
        lambda r, c: overflow(r, c).mean, [(150, 250), (150, 300)], 2**20, 2**20, 300, False
    ),
    "overflow-draws": Work(overflow_draws, [(195, 205)], 4, 16, 2000, False),
}


def notebook(seed):
    """A new user's first dozen questions."""
    busy, link = shaped(1.5 + seed / 100, 2.0), finite(0.8, 20)
    found = [busy.mean, busy.variance, busy.quantile(0.9), busy.quantile([0.5, 0.99])]
    found += [busy.cdf(2.0), busy.pdf([1.0, 2.0]), link.variance]
    return found + [busy.sf(np.linspace(1, 9, count)) for count in (3, 4, 10, 50)]


def small(seed):
    """A hundred queues, one at a time."""
    return [float(shaped(1 + (seed + i) / 100, 2.0).variance) for i in range(100)]


def command(seed):
    """`jaxq fit` on about 1,100 simulated periods: five families, and 99 replicates."""
    from jaxq_cli import main

    random = np.random.default_rng(seed)
    starts = np.cumsum(random.exponential(1, 3000))
    busy, _ = jq.busy_periods(starts, starts + random.gamma(2, 0.5, 3000))
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as out:
        np.savetxt(f"{folder}/busy.csv", busy, header="busy", comments="")
        main(["fit", f"{folder}/busy.csv", "--arrival-rate", "1", "--json"])
    return json.loads(out.getvalue())["fits"][0]["log_likelihood"]


SCRIPTS = {script.__name__: script for script in (notebook, small, command)}


def prepared(name, seed):
    """A call with no arguments, on values of its own."""
    if name in SCRIPTS:
        return lambda: SCRIPTS[name](seed)
    arguments = WORK[name].arguments(seed)
    return lambda: WORK[name].function(*arguments)
