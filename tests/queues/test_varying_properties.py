"""Every function of the busy period of random Mt/G/∞ queues, and its gradient.

Two in three queues have a rate that varies, and are held against a simulation. The third has a
constant rate, and is held against the steady queue, which has solvers of its own.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from random_queues import RATES, ROUGH, SERVICES, SMOOTH, AnyRate, AnyService, Numbers, simulate

import jaxq as jq

# A heavy tail many periods ahead may come with a warning. Its values must be right all the same.
pytestmark = pytest.mark.filterwarnings("ignore:.*a probability may be off:RuntimeWarning")

LEVELS = np.array([0.41, 0.73, 0.97])
RUNS = 40_000
STANDARD_ERRORS = 5
"""Thousands of numbers are compared, and at 5 standard errors each fails by chance once in 1e6."""
STEP = 1e-3
"""Of the differences. The values are right to about 1e-6, so a shorter step would show noise."""


class Group(NamedTuple):
    """Queues that share their compiled programs."""

    rates: tuple[str, ...]
    services: tuple[str, ...]
    count: int
    gradients: tuple[str, ...]
    """Each queue has the gradient of one of these checked. Each takes a minute to compile."""
    from_start: bool = True


def tail_and_scaled_density(busy, t):
    found = busy.solve(t)
    return jnp.stack([found.sf, t * found.pdf])


FUNCTIONS = {
    "sf and pdf": tail_and_scaled_density,
    "quantile": lambda busy, t: busy.quantile(LEVELS),
    "stop_loss": lambda busy, t: busy.stop_loss(t),
    "moments": lambda busy, t: busy.moments(2),
}
GROUPS = {
    "rough": Group(tuple(RATES), tuple(ROUGH), 90, ("sf and pdf", "stop_loss")),
    "constant": Group(
        ("closed at night", "steps"), ("deterministic",), 36, ("quantile", "moments")
    ),
    "measured": Group(("weekly",), ("empirical",), 12, ("moments",)),
    "any start": Group(("closed at night", "steps"), ("gamma",), 5, (), from_start=False),
    "smooth": Group(tuple(RATES), tuple(SMOOTH), 90, ("sf and pdf",)),
    "phases": Group(("harmonic",), ("phase type",), 3, ()),
}
IN_CI = {("measured", 0), ("measured", 1), ("measured", 2)}


class Case:
    def __init__(self, group, seed):
        self.group = GROUPS[group]
        rates, services = self.group.rates, self.group.services
        self.service = services[seed % len(services)]
        self.rate = rates[seed // len(services) % len(rates)]
        self.seed = [list(GROUPS).index(group), seed]
        self.is_steady = seed // (len(services) * len(rates)) % 3 == 1

        random = np.random.default_rng(self.seed)
        period = random.uniform(5, 50)
        scale = period * np.exp(random.uniform(np.log(1e-3), np.log(1.5)))
        load = np.exp(random.uniform(np.log(0.05), np.log(3)))
        swing = 1.0 if self.rate == "closed at night" else random.uniform(0.3, 1)
        # No period starts in the first quarter, when the rate may be 0.
        start = period * random.uniform(0.25, 1)
        shape = random.uniform(0.05, 0.95)
        self.numbers = Numbers(
            load / scale, swing * (not self.is_steady), period, scale, shape, start
        )
        self.t = scale * np.exp(load / 2) * np.array([0.4, 1.2, 3]) * random.uniform(0.8, 1.2, 3)

        # Times move by a share of a service, or else a short one would pass a jump of the rate.
        shift = min(scale, period / 4)
        swings = not self.is_steady and self.rate != "closed at night"
        sizes = load / scale, swings / 2, shift, scale, 0.2, shift
        self.direction = Numbers(*(random.choice([-1, 1], 6) * random.uniform(0.3, 1, 6) * sizes))

    def __repr__(self):
        return f"{self.rate}, {self.service}, {self.numbers}, t={self.t}"

    def service_at(self, x):
        names = self.group.services
        if len(names) == 1:
            return SERVICES[self.service].make(x.scale, x.shape)
        return AnyService(kind=names.index(self.service), scale=x.scale, shape=x.shape, names=names)

    def varying(self, x):
        if len(self.group.rates) == len(RATES):
            kind = list(RATES).index(self.rate)
            rate = AnyRate(kind=kind, level=x.level, swing=x.swing, period=x.period)
        else:
            rate = RATES[self.rate].make(x.level, x.swing, x.period)
        queue = jq.MtGInf(arrivals=rate, service=self.service_at(x))
        return queue.busy_period(x.start if self.group.from_start else None)

    def steady(self, x):
        return jq.MGInf(arrival_rate=x.level, service=self.service_at(x)).busy_period()

    def moved(self, step):
        return Numbers(*(x + step * dx for x, dx in zip(self.numbers, self.direction)))

    @functools.cached_property
    def values(self):
        busy = self.varying(self.numbers)
        return {name: np.asarray(function(busy, self.t)) for name, function in FUNCTIONS.items()}

    def size(self, name):
        """What an error in the function of that name is measured against."""
        if name == "sf and pdf":
            return np.maximum(self.values[name], 1)
        return self.values["moments"][0] if name == "stop_loss" else self.values[name]


def assert_within(found, low, high, slack, what):
    is_within = (found >= np.minimum(low, high) - slack) & (found <= np.maximum(low, high) + slack)
    assert is_within.all(), f"{what}: {found} is not between {low} and {high}, give or take {slack}"


def assert_matches_steady_queue(case):
    steady = case.steady(case.numbers)
    # The manual promises 1e-6 of a tail, and 1e-4 of a moment if the service has a heavy tail.
    of_area = 1e-4 if SERVICES[case.service].is_heavy else 1e-5
    tolerances = {"sf and pdf": np.array([[1e-6], [1e-5]]), "quantile": 1e-5}
    for name, function in FUNCTIONS.items():
        want = np.asarray(function(steady, case.t))
        slack = tolerances.get(name, of_area) * case.size(name)
        assert_within(case.values[name], want, want, slack, name)


def assert_matches_simulation(case):
    random = np.random.default_rng(case.seed)
    lengths = simulate(random, case.rate, case.service, case.numbers, RUNS, case.group.from_start)

    def noise(share):
        return (STANDARD_ERRORS * np.sqrt(share * (1 - share) * len(lengths)) + 5) / len(lengths)

    def assert_mean(found, sample, what, floor=0):
        slack = STANDARD_ERRORS * sample.std(0) / np.sqrt(len(sample)) + floor
        assert_within(found, sample.mean(0), sample.mean(0), slack, what)

    sf, _ = case.values["sf and pdf"]
    observed = (lengths[:, None] > case.t).mean(0)
    assert_within(sf, observed, observed, noise(sf), "sf")
    # A level may lie inside an atom, so it is between the shares just before and after its time.
    quantiles = case.values["quantile"]
    before = (lengths[:, None] < quantiles * (1 - 1e-9)).mean(0)
    after = (lengths[:, None] <= quantiles * (1 + 1e-9)).mean(0)
    assert_within(LEVELS, before, after, noise(LEVELS), "quantile")
    mean, second = case.values["moments"]
    assert_mean(mean, lengths, "mean")
    # A few periods that the sample may lack would each add about this much.
    unseen = 5 * lengths.max() / len(lengths)
    assert_mean(case.values["stop_loss"], (lengths[:, None] - case.t).clip(0), "stop_loss", unseen)
    if not SERVICES[case.service].is_heavy:
        assert_mean(second, lengths**2, "second moment", unseen * lengths.max())


def assert_functions_agree(case):
    """The simulation holds the tail to 1%. These hold the other functions to the tail."""
    busy = case.varying(case.numbers)
    sf, scaled_pdf = case.values["sf and pdf"]
    early, late = (np.asarray(busy.solve(case.t * (1 + x)).sf) for x in (-STEP, STEP))
    assert_within(scaled_pdf, (early - sf) / STEP, (sf - late) / STEP, 1e-3, "pdf")
    quantiles = case.values["quantile"]
    before, after = (np.asarray(busy.solve(quantiles * (1 + x)).cdf) for x in (-1e-9, 1e-9))
    assert_within(LEVELS, before * (quantiles > 0), after, 3e-6, "cdf at the quantile")
    mean = case.values["moments"][0]
    later = np.asarray(busy.stop_loss(case.t * (1 + STEP)))
    fall = (case.values["stop_loss"] - later) / (STEP * case.t)
    assert_within(fall, sf, late, 1e-3 * mean / case.t, "fall of stop_loss")
    assert_within(np.asarray(busy.stop_loss(0 * case.t)), mean, mean, 1e-4 * mean, "stop_loss(0)")


def assert_gradient(case, name):
    """It lies between the differences to either side, even if there is a kink within a step."""
    function = functools.partial(FUNCTIONS[name], t=case.t)
    _, derivative = jax.jvp(lambda x: function(case.varying(x)), (case.numbers,), (case.direction,))
    reference = case.steady if case.is_steady else case.varying
    low, middle, high = (np.asarray(function(reference(case.moved(x)))) for x in (-STEP, 0, STEP))
    backward = (middle - low) / STEP
    forward = (high - middle) / STEP
    slack = 1e-3 * (case.size(name) + np.abs(backward + forward) / 2)
    assert_within(np.asarray(derivative), backward, forward, slack, f"gradient of {name}")


@pytest.mark.parametrize(
    ("group", "seed"),
    [
        pytest.param(
            name, seed, marks=pytest.mark.slow if (name, seed) in IN_CI else pytest.mark.exhaustive
        )
        for name, group in GROUPS.items()
        for seed in range(group.count)
    ],
)
def test_a_random_queue(group, seed):
    case = Case(group, seed)
    print(case)  # pytest shows this if the test fails
    if case.is_steady:
        assert_matches_steady_queue(case)
    else:
        assert_matches_simulation(case)
        assert_functions_agree(case)
    if names := case.group.gradients:
        # Neighbouring seeds, such as those that CI runs, share a program. 7 has no factor in common
        # with the numbers of rates and services, so each of them meets each function.
        assert_gradient(case, names[seed // 7 % len(names)])
