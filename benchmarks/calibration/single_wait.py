"""Trials for the solvers of the wait and the response time at a single server.

No true value comes from jaxq. The mean service time is about 1 throughout.

- Erlang service, with batches: the Markov chain of the number of phases that are left to serve.
- Lomax service: the transform in 60 digits, inverted on Talbot's contour.
- A service with two atoms, with batches: a sum over the services of each length that are ahead.

An unlimited queue with batches stands as a finite one that is all but never full.
"""

import mpmath
import numpy as np
from scipy import special, stats

import jaxq as jq
from calibration.trials import log_uniform, trials
from jaxq.solvers.waiting.single_server_adaptive import AdaptiveWait
from jaxq.solvers.waiting.single_server_lattice import LatticeWait

TIMES = 8
"""How many times are drawn for each queue."""
LARGEST_BATCH = 4
ROOM = 100
"""The largest capacity of a finite queue."""
FAR_ROOM = 2000
"""The capacity that stands for unlimited room. """
LATEST = 175
"""The latest time with a light tail, which is far below the wait in such a room."""
OWN_ERROR = 2e-13
"""The relative error of a truth in float64, whose terms are all positive."""


def batch_sizes(random):
    """P(a batch has 1, 2, ... customers). Half of the queues have single arrivals."""
    if random.random() < 0.5:
        return np.eye(LARGEST_BATCH)[0]
    return random.dirichlet(np.ones(LARGEST_BATCH))


def at_least(masses):
    return np.cumsum(masses[::-1])[::-1]


def erlang_truth(rate, phases, sizes, capacity, is_response, t):
    """The tail and the stop-loss function. The phases left cross each level as often each way."""
    present = -(-np.arange(capacity * phases + 1) // phases)
    above = np.append(at_least(sizes), np.zeros(capacity))
    shares = np.eye(len(present))[0]
    for level in range(1, len(shares)):
        lower = np.arange(max(level - phases * len(sizes), 0), level)
        needed = -(-(level - lower) // phases)
        fits = present[lower] + needed <= capacity
        shares[level] = rate / phases * shares[lower] @ (above[needed - 1] * fits)
        shares /= shares.sum()
    ahead = np.zeros(len(shares) + phases * (len(sizes) + 1))
    for place in range(len(sizes)):
        start = phases * (place + is_response)
        ahead[start : start + len(shares)] += shares * above[place] * (present + place < capacity)
    tails = at_least(ahead)[1:] / ahead.sum()
    passed = stats.poisson.pmf(np.arange(len(tails)), phases * t[:, None])
    return passed @ tails, passed @ at_least(tails) / phases


def service_starts(arrivals, first, capacity):
    """The share of services that open a busy period, and the pmf of the number as one starts.

    `arrivals` and `first` hold P(l or more customers), during a service and in a batch. The
    entry before the last of `arrivals` is for the capacity, and the last is P(none).
    """
    fresh = first[:-1] - first[1:]
    left = [1]
    for n in range(1, capacity):
        up = left[0] * (first[n + 1] + fresh[1 : n + 1] @ arrivals[n:0:-1])
        left.append((up + np.dot(left[1:], arrivals[n:1:-1])) / arrivals[-1])
    left = np.array([*left, 0]) / sum(left)
    starts = left[0] * np.append(fresh[:capacity], first[capacity])
    return left[0], np.append(0, starts[1:] + left[1:])


def lomax_truth(rate, shape, capacity, is_response, t):
    """The tail, for single arrivals."""
    mp = mpmath.mp
    rate = mp.mpf(rate)
    scale = mp.mpf(shape) - 1
    if capacity:
        x = rate * scale
        counts = [
            shape * x**k * mp.hyperu(k + 1, k + 1 - mp.mpf(shape), x) for k in range(capacity)
        ]
        arrivals = np.array([1, *(1 - np.cumsum(counts)), counts[0]])
        free, starts = service_starts(arrivals, 1 * (np.arange(capacity + 2) < 2), capacity)

    def tail_transform(s):
        service = shape * mp.exp(s * scale) * mp.expint(scale + 2, s * scale)
        wait = (1 - rate) * s / (s - rate + rate * service)
        if capacity:
            whole = np.cumsum([starts[i + 1] * service**i for i in range(capacity - 1)])
            wait = free
            residual = service
            for k in range(capacity - 1):
                residual = (residual - counts[k]) / (1 - s / rate)
                wait += residual * service**k * whole[-1 - k]
        return (1 - wait * service**is_response) / s

    return np.array([float(mp.invertlaplace(tail_transform, x, degree=48)) for x in t])


def two_atom_truth(rate, places, masses, sizes, capacity, is_response, t):
    """The tail. Among p whole services, the number of long ones is binomial."""
    count = np.arange(capacity + 60)
    sums = [np.eye(len(count))[0]]
    for _ in count[1:]:
        sums.append(np.convolve(sums[-1], np.append(0, sizes))[: len(count)])
    batches = masses @ stats.poisson.pmf(count, rate * places[:, None])
    customers = batches @ sums
    beyond = at_least(customers)[: capacity + 1]
    beyond = np.where(beyond > 1e-3, 1 - np.append(0, np.cumsum(customers))[: capacity + 1], beyond)
    first = np.concatenate([[1], at_least(sizes), np.zeros(capacity)])[: capacity + 2]
    free, starts = service_starts(np.append(beyond, customers[0]), first, capacity)
    in_batch = np.convolve(starts, first[1:])[:capacity]
    # No service sees more batches than this, to within rounding.
    seen = np.arange(min(capacity, 60))
    ahead = np.array([np.convolve(in_batch, sums[k])[1:capacity] for k in seen])
    tails = np.zeros(len(t))
    for p in range(capacity):
        long = np.arange(p + is_response + 1)
        chances = stats.binom.pmf(long, long[-1], masses[1])
        left = t[:, None] - long * places[1] - long[::-1] * places[0]
        tails += free * first[p + 1] * (left < -1e-12) @ chances
        if p < capacity - 1:
            spans, where = np.unique(
                (places[:, None, None] - left.clip(0)).clip(0), return_inverse=True
            )
            outlasts = ahead[:, p] @ special.pdtrc(seen[:, None], rate * spans)
            tails += np.tensordot(masses, outlasts[where].reshape(2, *left.shape), 1) @ chances
    return tails


def draw_queues(random, count, is_finite, room=ROOM):
    """Loads, capacities or None, and times from early on to far out in the tail."""
    loads = log_uniform(random, 0.02, 3 if is_finite else 0.9, count)
    capacities = np.round(log_uniform(random, 2, room, count)) if is_finite else [None] * count
    t = log_uniform(random, 0.01, LATEST, (count, TIMES))
    return loads, capacities, t


def both_times(label, solver, rates, service, sizes, capacities, t, truth):
    """The trials of the wait and of the response time. `truth(i, is_response)` is for queue i."""
    common = {"arrival_rate": rates[:, None], "service": service}
    if sizes is not None:
        common["batch"] = jq.DiscreteBatch(probs=sizes[:, None])
    if capacities[0] is None:
        queue = jq.MXG1(**common)
    else:
        queue = jq.MXG1N(**common, capacity=capacities[:, None])
    label += "/1" if capacities[0] is None else "/1/n"
    for is_response, dist in enumerate([queue.waiting_time(), queue.response_time()]):
        rows = zip(("sf", "stop_loss"), zip(*(truth(i, is_response) for i in range(len(t)))))
        truths = {name: (np.array(x), OWN_ERROR * np.array(x)) for name, x in rows}
        yield from trials(label, solver, dist, t, truths)


def erlang(random, count, is_finite):
    loads, capacities, t = draw_queues(random, count, is_finite)
    phases = random.choice([1, 2, 4] + [30] * is_finite, count)
    sizes = np.array([batch_sizes(random) for _ in loads])
    rates = loads / (sizes @ np.arange(1, LARGEST_BATCH + 1))

    def truth(i, is_response):
        room = int(capacities[i] or FAR_ROOM)
        return erlang_truth(rates[i], phases[i], sizes[i], room, is_response, t[i])

    service = jq.Gamma(mean=1.0, shape=phases[:, None])
    label = "ADAPTIVE, M^X/Erlang"
    yield from both_times(label, AdaptiveWait(), rates, service, sizes, capacities, t, truth)


def lomax(random, count, is_finite):
    loads, capacities, _ = draw_queues(random, count, is_finite, room=30)
    t = log_uniform(random, 0.01, 1e5, (count, TIMES // 2))
    shapes = random.uniform(1.1, 4, count)

    def truth(i, is_response):
        with mpmath.workdps(60):
            return (lomax_truth(loads[i], shapes[i], int(capacities[i] or 0), is_response, t[i]),)

    service = jq.Lomax(mean=1.0, shape=shapes[:, None])
    label = "ADAPTIVE, M/Lomax"
    yield from both_times(label, AdaptiveWait(), loads, service, None, capacities, t, truth)


def two_atoms(random, count, is_finite):
    """Half of the services are on a lattice, and half of the times are at an atom or a kink."""
    loads, capacities, t = draw_queues(random, count, is_finite, room=30)
    loads = loads if is_finite else loads.clip(max=0.6)
    places = np.column_stack([random.uniform(0.1, 1, count), random.uniform(1, 2, count)])
    places[::2] = places[::2].round(1)
    masses = random.dirichlet([2, 2], count)
    t = t.clip(max=20)
    t[:, ::2] = (random.integers(0, 4, (count, TIMES // 2, 2)) * places[:, None]).sum(-1)
    sizes = np.array([batch_sizes(random) for _ in loads])
    rates = loads / (sizes @ np.arange(1, LARGEST_BATCH + 1)) / (places * masses).sum(1)

    def truth(i, is_response):
        room = int(capacities[i] or FAR_ROOM // 8)
        return (two_atom_truth(rates[i], places[i], masses[i], sizes[i], room, is_response, t[i]),)

    service = jq.Empirical(values=places[:, None], weights=masses[:, None])
    label = "LATTICE or ADAPTIVE, M^X/two atoms"
    yield from both_times(label, LatticeWait(), rates, service, sizes, capacities, t, truth)


QUEUES = {erlang: 32, lomax: 8, two_atoms: 16}
"""How many queues of each family are drawn, with finite room and again with unlimited room."""


def draw_trials(random, size):
    for (family, count), own in zip(QUEUES.items(), random.spawn(len(QUEUES))):
        for is_finite in (True, False):
            yield from family(own, max(round(count * size), 2), is_finite)
