"""Sweeps, devices, processes and float32."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxq as jq

RATES, MEANS = np.linspace(0.1, 2, 7)[:, None], np.linspace(0.5, 2, 5)
GRID = jq.MGInf(arrival_rate=RATES, service=jq.Exponential(mean=MEANS))


@pytest.mark.parametrize("chunk_size", [None, 4, 11])
def test_a_sweep_gives_what_the_function_would(chunk_size, capsys):
    traces = []

    def measures(queue):
        traces.append(queue.batch_shape)
        return {
            "mean": queue.busy_period().mean,
            "empty": queue.empty_probability(np.ones((3, 1, 1))),
        }

    for _ in range(2):
        swept = jq.sweep(measures, GRID, chunk_size=chunk_size, progress=True)
    assert len(traces) == len(set(traces))
    assert "100%" in capsys.readouterr().err
    jax.tree.map(assert_allclose, swept, measures(GRID))


def test_gradients_and_jit_go_through_a_sweep():
    def total(queue, scale=1.0):
        return jq.sweep(lambda q: scale * q.busy_period().mean, queue, chunk_size=11).sum()

    assert_allclose(jax.grad(total)(GRID).service.mean, np.exp(RATES * MEANS).sum(0))
    assert_allclose(jax.jit(jax.grad(total))(GRID).service.mean, np.exp(RATES * MEANS).sum(0))
    assert_allclose(jax.grad(total, 1)(GRID, 2.0), (np.expm1(RATES * MEANS) / RATES).sum())


def test_a_large_batch_is_cut_and_joined_in_order():
    means = np.linspace(1, 2, 600_001)
    assert_allclose(jq.Exponential(mean=means).sf(1.0), np.exp(-1 / means), rtol=1e-14)


def test_four_devices():
    program = """
import jax, numpy as np, jaxq as jq
assert jax.device_count() == 4
rates = np.linspace(0.1, 2, 23)
queue = jq.MXG1N(arrival_rate=rates, service=jq.Exponential(mean=1.0), capacity=5)
losses = jq.sweep(lambda q: q.loss_probability, queue, chunk_size=4)
np.testing.assert_allclose(losses, rates**5 / np.vander(rates, 6).sum(1), rtol=1e-13)
three = jax.devices()[1:]
derivatives = jax.grad(lambda q: jq.sweep(lambda q: q.load**2, q, devices=three).sum())(queue)
np.testing.assert_allclose(derivatives.arrival_rate, 2 * rates)
"""
    subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
        check=True,
    )


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = Path(__file__).parents[2] / "examples" / "several_machines.py"
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    runs = [
        subprocess.Popen(
            [sys.executable, script, address, "2", rank],
            stdout=subprocess.PIPE,
            text=True,
            env=environment,
        )
        for rank in "01"
    ]
    try:
        outputs = [run.communicate(timeout=180)[0] for run in runs]
    finally:
        for run in runs:
            run.kill()
    for output in outputs:
        assert "3737 queues on 2 devices" in output
        assert float(output.split()[-1]) < 1e-13


@pytest.mark.parametrize("dist", [jq.LogNormal, jq.Gamma])
@pytest.mark.slow
def test_float32_stays_float32(dist):
    def logs(dtype):
        rates = np.float32(np.geomspace(0.01, 20, 12)).astype(dtype)
        service = dist(mean=1.0, **{"sigma" if dist is jq.LogNormal else "shape": 0.75})
        finite = jq.MXG1N(arrival_rate=rates, service=service, capacity=np.array([[3], [100]]))
        return jq.MGInf(arrival_rate=rates, service=service).busy_period().log_moments(
            4
        ), finite.busy_period().log_moments(4)

    for narrow, wide in zip(logs(np.float32), logs(np.float64)):
        fits = np.asarray(wide) < np.log(np.finfo(np.float32).max)
        assert narrow.dtype == np.float32
        assert_allclose(np.asarray(narrow)[fits], np.asarray(wide)[fits], rtol=0, atol=1e-4)
