"""Independent answers: plain simulations, Markov chains and finite differences."""

import contextlib

import jax
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose


def simulate_infinite(random, rate, draw, jobs):
    """Busy and idle periods of M/G/∞."""
    starts = np.cumsum(random.exponential(1 / rate, jobs))
    reach = np.maximum.accumulate(starts + draw(jobs))
    first = np.flatnonzero(np.append(True, starts[1:] > reach[:-1]))
    ends = reach[first[1:] - 1]
    return ends - starts[first[:-1]], starts[first[1:]] - ends


def simulate_single(random, rate, draw, capacity, initial, runs, batch=None):
    """Busy periods of M^X/G/1/n. `batch(counts)` gives the customers in so many batches."""
    present, lengths = np.full(runs, initial), np.zeros(runs)
    while (busy := present > 0).any():
        service = draw(busy.sum())
        arrived = random.poisson(rate * service)
        present[busy] = (
            np.minimum(present[busy] + (batch(arrived) if batch else arrived), capacity) - 1
        )
        lengths[busy] += service
    return lengths


def chain_generator(rate, mean, capacity, probs=(1.0,)):
    """The generator of M^X/M/1/n on 0..n."""
    generator = np.diag(np.full(capacity, 1 / mean), -1)
    for present in range(capacity):
        for size, chance in enumerate(probs, 1):
            generator[present, min(present + size, capacity)] += rate * chance
    return generator - np.diag(generator.sum(1))


def assert_tail_matches(sf, lengths, t):
    """Within 4.5 standard errors of the share of lengths above each t."""
    observed = (np.asarray(lengths)[:, None] > np.asarray(t) * (1 + 1e-12)).mean(0)
    sf = np.asarray(sf)
    assert np.all(np.abs(observed - sf) <= 4.5 * np.sqrt(sf * (1 - sf) / len(lengths)) + 1e-9), (
        observed,
        sf,
    )


def central_difference(function, step=1e-3):
    """The derivative at 0, with an error of the order of step⁴."""
    near, far = (np.asarray(function(h)) - np.asarray(function(-h)) for h in (step, 2 * step))
    return (8 * near - far) / (12 * step)


def assert_gradient(function, model, step=1e-3, skip=("capacity", "size")):
    """Reverse mode against finite differences, for a relative change in each leaf in turn."""
    gradient = jax.tree.leaves(jax.grad(function)(model))
    named, structure = jax.tree.flatten_with_path(model)
    leaves = [np.asarray(leaf) for _, leaf in named]
    for index, (path, _) in enumerate(named):
        assert np.isfinite(gradient[index]).all()
        if path[-1].name in skip:
            continue
        direction = leaves[index] * np.linspace(1, 0.5, leaves[index].size).reshape(
            leaves[index].shape
        )

        def moved(h, index=index, direction=direction):
            return function(
                structure.unflatten(
                    [*leaves[:index], leaves[index] + h * direction, *leaves[index + 1 :]]
                )
            )

        derivative = (np.asarray(gradient[index]) * direction).sum()
        assert_allclose(
            derivative, central_difference(moved, step), rtol=1e-6, atol=1e-8, err_msg=str(path)
        )


@contextlib.contextmanager
def compilations():
    """A list that gets an entry for each program that is compiled, or read from the cache."""
    found = []

    def record(event, _, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            found.append(details)

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(record)


def varying_arrivals(random, rate, peak, end):
    """The times in [0, end) of Poisson arrivals at `rate(t)`, which stays below `peak`."""
    offered = np.sort(random.uniform(0, end, random.poisson(peak * end)))
    return offered[random.uniform(0, peak, len(offered)) < rate(offered)]


def above(starts, lengths, servers=0):
    """The starts and lengths of the stretches with more than `servers` jobs running."""
    times = np.concatenate([starts, starts + lengths])
    order = np.argsort(times, kind="stable")
    over = np.cumsum(np.where(order < len(starts), 1, -1)) > servers
    begins, ends = times[order][np.diff(over, prepend=False)].reshape(-1, 2).T
    return begins, ends - begins


def assert_mean_matches(mean, values, blocks=40):
    """Within 4.5 standard errors, by block means, as neighbours may be correlated."""
    means = np.array([part.mean() for part in np.array_split(np.asarray(values), blocks)])
    assert abs(means.mean() - mean) <= 4.5 * means.std(ddof=1) / blocks**0.5, (mean, means.mean())


def simulate_steps(random, rates, draw, horizon, start, runs):
    """Busy periods of Mt/G/∞ with equal steps over 24 hours; those past `horizon` may be cut.

    There are `runs` of them from `start`, or with no start all those of so many days.
    """
    hours = np.linspace(0, 24, len(rates) + 1)
    expected = np.append(0, np.cumsum(rates)) * hours[1]

    def time_of(count):
        days, rest = np.divmod(count, expected[-1])
        return 24 * days + np.interp(rest, expected, hours)

    if start is None:
        starts = time_of(np.cumsum(random.exponential(1, int(runs * expected[-1]))))
        return above(starts, draw(random, len(starts)))[1][1:-1]
    counts, ends = np.full(runs, np.interp(start, hours, expected)), start + draw(random, runs)
    going = np.arange(runs)
    while going.size:
        counts[going] += random.exponential(1, going.size)
        going = going[
            (time_of(counts[going]) < ends[going]) & (ends[going] <= start + 1.01 * horizon)
        ]
        ends[going] = np.maximum(ends[going], time_of(counts[going]) + draw(random, going.size))
    return ends - start


DAY = 1440
WEEK = 7 * DAY


def dated(minutes, first="2025-01-06", zone=None):
    """The default first day is a Monday."""
    return pd.Timestamp(first, tz=zone) + pd.to_timedelta(minutes, unit="m")


def simulated_jobs(rate, span, mean, share=np.ones_like, seed=0):
    """Poisson starts at `rate` times a `share` of the time, and gamma lengths of shape 2."""
    random = np.random.default_rng(seed)
    starts = np.sort(random.uniform(0, span, random.poisson(rate * span)))
    starts = starts[random.random(len(starts)) < share(starts)]
    return starts, random.gamma(2, mean / 2, len(starts))


def noon_peak(minutes):
    return np.exp(-1.2 - 1.2 * np.cos(2 * np.pi * minutes / DAY))


def as_log(starts, lengths, **when):
    return pd.DataFrame({"start": dated(starts, **when), "end": dated(starts + lengths, **when)})


def count_present(starts, lengths, t):
    return np.searchsorted(starts, t) - np.searchsorted(np.sort(starts + lengths), t)
