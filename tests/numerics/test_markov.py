"""Absorbing Markov chains, against matrix powers and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from as_kernel import compiled
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.sparse.csgraph import shortest_path

from jaxq.numerics import markov

run_chain = compiled(markov.run_chain)


def test_run_chain_is_a_matrix_power():
    rng = np.random.default_rng(0)
    step = np.vstack([rng.dirichlet(np.ones(4), 3), [0, 0, 0, 1]])
    steps = np.array([0, 1, 2, 7, 64, 301])
    start = rng.dirichlet(np.ones(4), len(steps))
    expected = np.array([row @ np.linalg.matrix_power(step, n) for row, n in zip(start, steps)])
    shares, log_scale, absorbed = map(np.asarray, run_chain(step, start, steps * 1.0))
    assert_allclose(shares * np.exp(log_scale)[:, None], expected[:, :-1], rtol=1e-12)
    assert_allclose(absorbed, expected[:, -1], rtol=1e-14)


def after_geometric_steps(leave, steps):
    """The log of the transient mass, and the absorbed mass, of a chain with one transient state."""
    step = jnp.array([[1 - leave, leave], [0, 1]])
    shares, log_scale, absorbed = markov.run_chain(step, jnp.array([[1.0, 0]]), steps[None])
    return jnp.log(shares[0, 0]) + log_scale[0], absorbed[0]


def test_run_chain_survives_underflow_and_an_absorption_below_rounding():
    run = compiled(after_geometric_steps)
    for leave, steps in [(0.5, 1e9), (1e-25, 1e6), (1e-25, 1e25), (1e-25, 3e26), (1.0, 5.0)]:
        log_left, absorbed = run(leave, steps)
        with np.errstate(divide="ignore"):
            expected = steps * np.log1p(-leave)
        assert_allclose(log_left, expected, rtol=1e-12, atol=1e-15)
        assert_allclose(absorbed, -np.expm1(expected), rtol=1e-13)


def test_run_chain_has_a_derivative():
    slopes = compiled(jax.jacfwd(after_geometric_steps))(0.01, 300.0)
    assert_allclose(slopes, [-300 / 0.99, 300 * 0.99**299], rtol=1e-12)


def test_run_chain_keeps_the_digits_of_an_unlikely_path():
    # Each step moves one state on with probability 1e-30, so the state is binomial.
    step = np.eye(7) + 1e-30 * np.eye(7, k=1)
    shares, log_scale, absorbed = run_chain(step, np.eye(7)[:1], np.array([1000.0]))
    found = np.append(shares[0] * np.exp(log_scale[0]), absorbed)
    assert_allclose(found, stats.binom.pmf(np.arange(7), 1000, 1e-30), rtol=1e-12)


def test_a_number_of_steps_that_is_not_finite_counts_as_zero():
    step = np.array([[0.5, 0.5], [0, 1]])
    found = run_chain(step, np.array([[1.0, 0]] * 3), np.array([np.inf, np.nan, 1]))
    assert_array_equal(found.absorbed, [0, 0, 0.5])


@pytest.mark.parametrize("states", [1, 8, 17])
def test_can_leave_agrees_with_shortest_paths(states):
    rng = np.random.default_rng(states)
    moves = rng.uniform(size=(20, states, states)) < 1.2 / states
    exits = rng.uniform(size=(20, states)) < 0.15
    moves[0] = np.eye(states, k=1)  # the longest possible path
    exits[0] = np.arange(states) == states - 1
    expected = [np.isfinite(shortest_path(m))[:, e].any(-1) for m, e in zip(moves, exits)]
    assert_array_equal(compiled(markov.can_leave)(moves, exits), expected)


def test_at_least_zero_keeps_the_derivative():
    x = np.array([-1e-17, 0, 2])
    found = compiled(jax.vmap(jax.value_and_grad(markov.at_least_zero)))(x)
    assert_array_equal(found, [[0, 0, 2], [1, 1, 1]])


@compiled
def atoms(durations, leave):
    """A step takes either of two durations, evenly, and is the last with probability `leave`."""

    def advance(masses):
        return jnp.outer(jnp.full(2, 0.5), masses[0] * jnp.stack([1 - leave, leave]))

    return markov.earliest_atoms(jnp.ones(1), durations, advance)


def test_earliest_atoms_merges_times_that_differ_by_rounding():
    times, masses = atoms(np.array([0.1, 0.3]), 0.05)
    # visits[n] is the probability of a step that ends at the time n/10 and is not the last.
    visits = np.zeros(len(times))
    visits[0] = 1
    for n in range(1, len(visits)):
        visits[n] = 0.95 * (visits[n - 1] + (visits[n - 3] if n >= 3 else 0)) / 2
    assert_allclose(times, np.arange(len(times)) / 10, rtol=1e-13)
    assert_allclose(masses, [0, *(visits[1:] * 0.05 / 0.95)], rtol=1e-13)


def test_earliest_atoms_fills_with_zeros_when_there_are_few():
    times, masses = atoms(np.array([2.0, 0.5]), 1.0)
    assert_array_equal(times, np.pad([0, 0.5, 2], (0, len(times) - 3)))
    assert_array_equal(masses, np.pad([0, 0.5, 0.5], (0, len(times) - 3)))
