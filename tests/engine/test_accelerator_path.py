"""The branches that an accelerator takes, run on the CPU."""

import jax
import numpy as np
import pytest
from helpers import compilations
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxq as jq
from jaxq.core import ranges
from jaxq.engine import on_device, placement
from jaxq.fitting.likelihoods.base import Likelihood


@pytest.fixture
def accelerator():
    """JAX keys its programs on this context, so no program of the CPU's branches is reused."""
    with placement.target("gpu"):
        assert not placement.on_cpu()
        yield


def pool(rate, service=None):
    return jq.MGInf(arrival_rate=rate, service=service or jq.Exponential(mean=1.0)).busy_period()


def test_a_block_keeps_within_the_memory_budget(accelerator, monkeypatch):
    sizes, run_block = [], on_device._run_block

    def recording(*arguments):
        found = run_block(*arguments)
        sizes.append(sum(x.nbytes for x in jax.tree.leaves((arguments[2], found))))
        return found

    monkeypatch.setattr(on_device, "_run_block", recording)
    mean, t = np.linspace(1, 2, 700)[:, None], np.linspace(0, 5, 300)
    with jq.memory_budget(1 << 20):
        found = jq.Exponential(mean=mean).sf(t)
    assert_allclose(found, np.exp(-t / mean), rtol=1e-14)
    assert len(sizes) > 1 and max(sizes) <= 1 << 20 < sum(sizes)


@pytest.fixture
def largest_copy(monkeypatch):
    """The sizes of the JAX arrays that are made into NumPy ones. On a CPU no guard of JAX sees
    it."""
    sizes, asarray = [0], np.asarray

    def recording(x, *arguments, **options):
        sizes.append(x.size if isinstance(x, jax.Array) else 0)
        return asarray(x, *arguments, **options)

    monkeypatch.setattr(np, "asarray", recording)
    return sizes


def test_arrays_on_a_device_stay_there(accelerator, largest_copy):
    load = np.linspace(0.1, 5, 40_000)
    found = pool(jax.device_put(load)).moments(2)
    assert max(largest_copy) <= 1
    # The variance of the M/M/∞ busy period, with its integral as an exponential integral.
    integral = special.expi(load) - np.euler_gamma - np.log(load)
    wanted = np.expm1(load) / load, 2 * np.exp(load) * integral / load
    assert_allclose(found.T, wanted, rtol=1e-9)


def test_a_bad_value_on_a_device_is_named():
    rate = jax.device_put(np.append(np.ones(ranges._LARGE), -2))
    with pytest.raises(ValueError, match=rf"got -2 at index \[{ranges._LARGE}\]"):
        pool(rate)


def test_a_new_shape_does_not_compile_the_costly_program_again(accelerator):
    jq.Gamma(mean=np.linspace(1, 2, 40), shape=2.0).sf(1.0)
    mean = np.linspace(1, 2, 50).reshape(5, 10)
    with compilations() as compiled:
        found = jq.Gamma(mean=mean, shape=2.0).sf(1.0)
    assert {x["fun_name"] for x in compiled} == {"jit(_gather)", "jit(_restore)"}
    assert_allclose(found, stats.gamma.sf(2 / mean, 2), rtol=1e-13)


@pytest.mark.slow
def test_the_solvers_of_an_accelerator_give_the_same_numbers():
    rate, t = np.linspace(3, 0.3, 300), np.geomspace(0.1, 30, 300)
    busy = pool(rate, jq.LogNormal(mean=1.0, sigma=0.4))
    want = busy.solve(t)
    assert set(want.method_name) == {"fixed_node", "adaptive"}
    with placement.target("gpu"):
        found = busy.solve(t)
    assert_allclose(found.sf, want.sf, rtol=1e-8)
    assert np.all(found.method == want.method)


@pytest.mark.slow
def test_a_batch_of_fits_does_not_compile_as_its_members_converge(accelerator, monkeypatch):
    counts, call = [], Likelihood.__call__

    def recording(self, u, wanted=True):
        with compilations() as compiled:
            found = call(self, u, wanted)
        counts.append((int(np.broadcast_to(wanted, len(u)).sum()), len(compiled)))
        return found

    monkeypatch.setattr(Likelihood, "__call__", recording)
    random = np.random.default_rng(0)
    shapes = np.array([0.7, 1, 2, 4, 9])
    lengths = [random.gamma(x, 1 / x, 300) for x in shapes]
    starts = [np.cumsum(random.exponential(1, 300)) for _ in shapes]
    fit = jq.fit_jobs(starts, lengths, jq.Gamma)
    assert_allclose(fit.service.shape, [stats.gamma.fit(x, floc=0)[0] for x in lengths], rtol=1e-4)
    most = max(wanted for wanted, _ in counts)
    fewer = [compiled for wanted, compiled in counts if wanted < most]
    assert min(wanted for wanted, _ in counts) <= most // 2 and not any(fewer)
