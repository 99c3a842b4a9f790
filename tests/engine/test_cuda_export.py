"""Each kind of computation, and its gradient, lowers for CUDA. That needs no GPU."""

import re

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jaxq as jq
from jaxq import bounds, planning

KEY = jax.random.key(0)
UNIT = jq.Exponential(mean=1.0)
GAMMA = jq.Gamma(mean=1.0, shape=2.0)
POOL = jq.MGInf(arrival_rate=jnp.array([0.5, 2.0]), service=GAMMA)
CONSTANT = jq.MGInf(arrival_rate=jnp.array([0.5, 2.0]), service=jq.Deterministic(mean=1.0))
LINK = jq.MXG1N(arrival_rate=0.5, service=GAMMA, capacity=4, batch=jq.GeometricBatch(mean=2.0))
EVERY_DISTRIBUTION = jq.Mixture(
    components=[
        jq.LogNormal(mean=1, sigma=1),
        jq.Weibull(mean=1, shape=2),
        jq.Pareto(mean=1, shape=3),
        jq.Shifted(base=jq.Lomax(mean=1, shape=3), delay=1),
        jq.Uniform(low=0, high=1),
        jq.HyperExponential(weights=[1, 1], means=[1, 2]),
        jq.PhaseType(initial=[1, 0], generator=[[-1, 1], [0, -1]]),
        jq.Empirical(values=[1, 2]),
        jq.Riccati(arrival_rate=1, mean=1, beta=0),
        jq.PiecewiseHazard(rates=[1, 2], knots=[1]),
    ],
    weights=[1] * 10,
)


def some(dist):
    return [dist.moments(4), dist.sf(1.0), dist.lst(1j).real]


def everything(dist):
    return [*some(dist), dist.sample(KEY)]  # which searches for quantiles too


CASES = {
    "distributions": (
        EVERY_DISTRIBUTION,
        lambda dist: [dist.moments(2), dist.sf(1.0), dist.pdf(1.0), dist.lst(1.0)],
    ),
    "infinite": (POOL, lambda q: [everything(q.busy_period()), q.renewal_function(1.0)]),
    "cycle": (
        CONSTANT,
        lambda q: [q.busy_cycle().sf(1.0), q.busy_period().sf(1.0, method=jq.Platzman(0.1, 0.01))],
    ),
    "finite": (
        LINK,
        lambda q: [some(q.busy_period()), q.loss_probability, q.stationary_distribution()],
    ),
    "lattice": (
        jq.MXG1N(arrival_rate=0.5, service=jq.Deterministic(mean=1), capacity=4),
        lambda q: q.busy_period().sample(KEY),
    ),
    "unlimited": (jq.MXG1(arrival_rate=0.5, service=UNIT), lambda q: some(q.busy_period())),
    "network": (
        jq.Network(arrival_rates=[1, 0], routing=[[0, 0.5], [0, 0]], services=[UNIT, UNIT]),
        lambda n: n.busy_period().variance,
    ),
    "bounds": (
        POOL,
        lambda q: [
            bounds.variance_series(q, 3),
            bounds.imrl(q),
            jq.recover_service(q.service, 1.0).sf(1.0),
        ],
    ),
    "planning": (
        CONSTANT,
        lambda q: [
            planning.reserve(q),
            planning.optimize_reserve(q, holding=1, overtime=2, overflow=9),
            planning.allocate(q, budget=3),
        ],
    ),
    "other bounds": (
        CONSTANT,
        lambda q: [
            [bound(q) for bound in (bounds.variance, bounds.nbue, bounds.dfr)],
            [bound(q, 2) for bound in (bounds.cdf, bounds.chebyshev, bounds.exponential_truncated)],
            [bound(q, 2) for bound in (bounds.renewal, bounds.riccati_renewal)],
            [bounds.heavy_traffic_distance(q), bounds.less_variable(q.service, UNIT)],
        ],
    ),
    "other measures": (
        CONSTANT,
        lambda q: [
            [q.mean_occupancy(1.0), q.renewal_density(1.0), q.renewal_asymptote(1.0)],
            [planning.blocking_probability(q, 2), planning.expected_crossings(q, 2)],
            planning.reserve_from_cv(q.arrival_rate, 1, 1),
            planning.reserve_cost(q, 2, 1, risk=1),
            jq.elasticities(lambda q: q.load, q),
            [jq.invert(q.service.lst, 2.0, method) for method in (jq.Euler(), jq.Talbot())],
        ],
    ),
    "varying": (
        jq.MtGInf(arrivals=jq.StepRate(rates=[0, 1.0], period=24.0), service=UNIT),
        lambda q: [
            q.busy_period(13.0).sf(1.0),
            planning.schedule(q, rate_cv=0.2).fractional_servers,
        ],
    ),
    "overflow": (
        jq.MGInf(arrival_rate=2.0, service=UNIT),
        lambda q: [
            q.overflow_period(3).sf(1.0),
            planning.size_pool(q, server_cost=1, overflow_cost=5).cost,
        ],
    ),
    "buffer": (LINK, lambda q: planning.size_buffer(q, loss=0.2).cost),
    "sweep": (
        POOL,
        lambda q: [
            jq.sweep(lambda q: q.load, q, chunk_size=1),
            jq.invert(q.service.lst, 1.0, jq.DeHoog()),
        ],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_lowers_for_cuda_without_a_host_callback_or_a_rounded_product(name, monkeypatch):
    model, function = CASES[name]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def total(leaves):
        results = function(jax.tree.structure(model).unflatten(leaves))
        return sum(jnp.sum(x) for x in jax.tree.leaves(results))

    exported = jax.export.export(jax.jit(jax.value_and_grad(total)), platforms=["cuda"])(
        jax.tree.leaves(model)
    )
    targets = re.findall(r"custom_call @([\w.]+)", exported.mlir_module())
    assert not [target for target in targets if re.search("callback|lapack|python", target)]
    products = re.findall(r"stablehlo.(?:dot_general|convolution).*", exported.mlir_module())
    assert not [product for product in products if "HIGHEST" not in product]


def test_the_wide_chunks_of_an_accelerator_give_the_same_values(monkeypatch):
    def tail(rate):
        return jq.MGInf(arrival_rate=rate, service=GAMMA).busy_period().sf([1.0, 10.0, 100.0])

    one_by_one = [tail(rate) for rate in (0.1, 1.0, 9.0)]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert_allclose(tail(jnp.array([[0.1], [1.0], [9.0]])), one_by_one, rtol=1e-9)
