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
PRICES = {"holding": 1.0, "overtime": 4.0, "overflow": 20.0}
POOLS = [(4, 200), (0.4, 1.3)]
SAMPLE = np.random.default_rng(0).gamma(2, 0.5, 200)


class Work(NamedTuple):
    function: Callable
    ranges: list
    """Each argument is drawn evenly from its range."""
    on_cpu: int
    on_gpu: int
    launches: int
    waits: int = 50
    """The launches, and the waits of the host, are the budget that census.py holds it to."""

    def arguments(self, seed, size=None):
        random = np.random.default_rng(seed)
        return [random.uniform(*bounds, size or self.on_cpu) for bounds in self.ranges]


def pool(rate, service):
    return jq.MGInf(arrival_rate=rate, service=service)


def lognormal_pool(rate, sigma=0.8):
    return pool(rate, jq.LogNormal(mean=1.0, sigma=sigma))


def lognormal(rate, sigma=0.8):
    return lognormal_pool(rate, sigma).busy_period()


def shaped(rate, shape, family=jq.Gamma):
    return jq.MGInf(arrival_rate=rate, service=family(mean=1.0, shape=shape)).busy_period()


def to_4_decimals(busy):
    """The release that race.py runs has no tolerance to set, and gives all its digits."""
    return busy.with_method(jq.Auto(atol=1e-4)) if hasattr(busy, "with_method") else busy


def loss(rate, shape):
    service = jq.Gamma(mean=1.0, shape=shape)
    return jq.MXG1N(arrival_rate=rate, service=service, capacity=100).loss_probability


def finite(rate, capacity, shape=3.0):
    service = jq.Gamma(mean=1.0, shape=shape)
    return jq.MXG1N(arrival_rate=rate, service=service, capacity=capacity).busy_period()


def empirical(values):
    return jq.MGInf(arrival_rate=1.0, service=jq.Empirical(values=values)).busy_period().variance


def daily(level, shape, family=jq.Gamma):
    rate = jq.HarmonicRate(level=level, cosines=[-0.8, 0.1], sines=[-0.3, 0.2], period=24.0)
    return jq.MtGInf(arrivals=rate, service=family(mean=1.0, shape=shape))


def stepped(level, shape):
    rate = jq.StepRate(rates=level[..., None] * np.array([0.3, 1, 2, 0.8]), period=24.0)
    return jq.MtGInf(arrivals=rate, service=jq.Gamma(mean=1.0, shape=shape))


def cost(rate, sigma, duration):
    return jq.planning.reserve_cost(
        lognormal_pool(rate, sigma), 5.0, duration, **PRICES
    ).total.sum()


def overflow(rate, servers):
    return lognormal_pool(rate).overflow_period(servers)


def overflow_draws(rate):
    return overflow(rate, 220).sample(jax.random.key(0), 2**13)


def long_wait(servers, spare, service):
    """The 99% quantile of the wait, at a load of `spare` standard deviations below the servers."""
    servers = servers // 1
    queue = jq.MGC(arrival_rate=servers - spare * servers**0.5, service=service, servers=servers)
    return queue.waiting_time().quantile(0.99)


def two_phases(spread):
    return jq.HyperExponential(weights=[0.5, 0.5], means=1 + spread[:, None] * np.array([[-1, 1]]))


WORK = {
    "moments": Work(lambda r: lognormal(r).moments(4), [LOAD], 2**20, 2**20, 50),
    "moments-own-shape": Work(
        lambda r, k: shaped(r, k).moments(4), [LOAD, SHAPE], 2**15, 2**20, 300
    ),
    "tail": Work(lambda r: lognormal(r).sf(4.0), [LOAD], 2**13, 2**16, 2000),
    "tail-own-sigma": Work(
        lambda r, s, t: lognormal(r, s).sf(t), [LOAD, SIGMA, TIME], 2**13, 2**16, 2000
    ),
    "tail-4-digits": Work(
        lambda r, s, t: to_4_decimals(lognormal(r, s)).sf(t),
        [LOAD, SIGMA, TIME],
        2**16,
        2**20,
        2000,
    ),
    "gamma-tail-4-digits": Work(
        lambda r, k, t: to_4_decimals(shaped(r, k)).sf(t), [LOAD, SHAPE, TIME], 2**15, 2**20, 2000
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
    "quantile-own-sigma": Work(
        lambda r, s: lognormal(r, s).quantile(0.99), [LOAD, SIGMA], 2**11, 2**16, 2000
    ),
    "finite": Work(lambda r: finite(r, 100).moments(4), [NEAR_ONE], 2**15, 2**16, 3000),
    "finite-own-shape": Work(
        lambda r, k: finite(r, 100, k).moments(4), [NEAR_ONE, SHAPE], 2**14, 2**16, 3000
    ),
    "finite-loss": Work(loss, [(0.95, 1.2), (1, 8)], 2**14, 2**16, 3000),
    "finite-1000": Work(
        lambda r, k: finite(r, 1000, k).log_moments(4), [NEAR_ONE, SHAPE], 2**8, 2**12, 12_000
    ),
    "finite-quantile": Work(
        lambda r, k: finite(r, 50, k).quantile(0.99), [NEAR_ONE, SHAPE], 2**6, 2**12, 2000
    ),
    "many-parameters": Work(jax.grad(empirical), [(0.1, 3)], 1000, 1000, 2000),
    "tail-uniform": Work(
        lambda r, s, t: pool(r, jq.Uniform(low=s / 2, high=2.0)).busy_period().sf(t),
        [LOAD, SIGMA, TIME],
        2**9,
        2**16,
        2000,
    ),
    "tail-shifted": Work(
        lambda r, s, t: (
            pool(r, jq.Shifted(base=jq.Exponential(mean=0.5), delay=s)).busy_period().sf(t)
        ),
        [LOAD, SIGMA, TIME],
        2**9,
        2**16,
        2000,
    ),
    "tail-measured": Work(
        lambda r, t: pool(r, jq.Empirical(values=SAMPLE)).busy_period().sf(t),
        [LOAD, TIME],
        2**5,
        2**12,
        2000,
    ),
    "cycle-tail": Work(
        lambda r, s, t: lognormal_pool(r, s).busy_cycle().sf(t),
        [LOAD, SIGMA, TIME],
        2**11,
        2**16,
        2000,
    ),
    "cost-gradient": Work(jax.grad(cost, (0, 1, 2)), [LOAD, SIGMA, TIME], 2**10, 2**16, 2000),
    "cheapest-reserve": Work(
        lambda r, s: jq.planning.optimize_reserve(lognormal_pool(r, s), **PRICES).cost.total,
        [LOAD, SIGMA],
        2**10,
        2**14,
        2000,
    ),
    "varying-tail": Work(
        lambda r, k, t: daily(r, k).busy_period(9.0).sf(t),
        [(0.1, 2), SHAPE, TIME],
        2**6,
        2**12,
        2000,
    ),
    "varying-steps": Work(
        lambda r, k, t: stepped(r, k).busy_period(9.0).sf(t),
        [(0.1, 2), SHAPE, TIME],
        2**6,
        2**12,
        2000,
    ),
    "varying-quantile": Work(
        lambda r, k: daily(r, k).busy_period(9.0).quantile(0.9),
        [(0.1, 2), SHAPE],
        2**5,
        2**11,
        2000,
    ),
    "varying-stop-loss": Work(
        lambda r, k, t: daily(r, k).busy_period(9.0).stop_loss(t),
        [(0.1, 2), SHAPE, TIME],
        2**5,
        2**11,
        2000,
    ),
    "varying-heavy-stop-loss": Work(
        lambda r, k, t: daily(r, k, jq.Pareto).busy_period(9.0).stop_loss(t),
        [(0.1, 2), (2.5, 5.5), TIME],
        2**3,
        2**11,
        2000,
    ),
    "varying-any-start-steps": Work(
        lambda r, k: stepped(r[0], k[0]).busy_period().sf(np.linspace(0.2, 20, 50)),
        [(0.8, 1.2), (1.5, 3)],
        1,
        1,
        2000,
    ),
    "varying-any-start": Work(
        lambda r, k: daily(r[0], k[0]).busy_period().sf(np.linspace(0.2, 20, 50)),
        [(0.8, 1.2), (1.5, 3)],
        1,
        1,
        2000,
    ),
    "overflow-mean": Work(
        lambda r, c: overflow(r, c).mean, [(150, 250), (150, 300)], 2**20, 2**20, 300
    ),
    "overflow-draws": Work(overflow_draws, [(195, 205)], 4, 16, 2000),
    "wait-exponential": Work(
        lambda c, z: long_wait(c, z, jq.Exponential(mean=1.0)), POOLS, 2**18, 2**20, 2000
    ),
    "wait-two-phases": Work(
        lambda c, z, s: long_wait(c, z, two_phases(s)), [*POOLS, (0.3, 0.9)], 2**10, 2**14, 5000
    ),
    "wait-lognormal": Work(
        lambda c, z, s: long_wait(c, z, jq.LogNormal(mean=1.0, sigma=s)),
        [*POOLS, (0.3, 0.9)],
        2**8,
        2**12,
        7000,
        waits=64,
    ),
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


def small_tails(seed):
    return [float(shaped(1 + (seed + i) / 100, 2.0).sf(3.0)) for i in range(100)]


def service_tails(seed):
    """A million times, for each of three distributions that take their logarithm."""
    t = np.linspace(0.1, 5 + seed / 100, 2**20)
    others = (family(mean=1.0, shape=3.0) for family in (jq.Weibull, jq.Pareto))
    return [x.sf(t) for x in (jq.LogNormal(mean=1.0, sigma=0.8), *others)]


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


def plans(seed):
    """A planner's first four questions."""
    large, little = (pool(x + seed / 100, jq.Gamma(mean=1.0, shape=2.0)) for x in (200, 2))
    return [
        jq.planning.reserve(large).fractional_servers,
        jq.planning.size_pool(large, server_cost=1.0, overflow_cost=5.0).cost,
        jq.planning.optimize_reserve(little, **PRICES).cost.total,
        jq.planning.schedule(daily(3.0, 2.0)).fractional_servers,
    ]


def periodic_fit(seed):
    """A gamma fit with a daily rate, to about 10,000 simulated periods."""
    random = np.random.default_rng(seed)
    offered = np.cumsum(random.exponential(0.5, 52_000))
    jobs = offered[
        random.uniform(0, 2, len(offered)) < 0.75 * np.exp(-0.9 * np.cos(np.pi * offered / 12))
    ]
    busy, idle = jq.busy_periods(jobs, jobs + random.gamma(3, 0.7 / 3, len(jobs)))
    starts = jobs[0] + np.append(0, np.cumsum(busy[:-1] + idle))
    return jq.fit(busy, jq.Gamma, starts=starts, period=24).service.mean


SCRIPTS = {
    script.__name__: script
    for script in (notebook, small, small_tails, service_tails, command, plans, periodic_fit)
}


def prepared(name, seed):
    """A call with no arguments, on values of its own."""
    if name in SCRIPTS:
        return lambda: SCRIPTS[name](seed)
    arguments = WORK[name].arguments(seed)
    return lambda: WORK[name].function(*arguments)
