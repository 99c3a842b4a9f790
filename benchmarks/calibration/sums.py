"""Trials for the solvers of sums of service times, and for Talbot's contour, Euler and De Hoog.

No true value comes from jaxq. The mean service time is about 1 throughout.

- M/Erlang/1/n and the overflow period of M/M/∞: a Markov chain in continuous time.
- M/G/1/n with gamma or lognormal service: the transform in extended precision, inverted by a long
  Fourier series. Its own error is the difference from a shorter series on another line.
- M/D/1/n: the chain at departures, in extended precision.
- M^X/D/1, and M/G/1 with gamma service or two atoms: Takács's formula for the joint distribution of
  the period and the number served.
- A node with feedback and shifted gamma service: a geometric mixture of shifted gamma times.
"""

import numpy as np
from scipy import special, stats

import jaxq as jq
from calibration.trials import log_uniform, trials
from jaxq.solvers.inversion.classical import Classical
from jaxq.solvers.inversion.talbot_contour import TalbotContour
from jaxq.solvers.sums.adaptive import AdaptiveSum
from jaxq.solvers.sums.discrete_fourier import DiscreteFourier
from jaxq.solvers.sums.embedded_chain import EmbeddedChain
from jaxq.solvers.sums.fixed_node import FixedNodeSum
from jaxq.solvers.sums.lattice import Lattice

LONG = np.longdouble
EPSILON = float(np.finfo(LONG).eps)
PI = 4 * np.arctan(LONG(1))
TIMES = 8
"""How many times are drawn for each queue."""
FUNCTIONS = "sf", "stop_loss", "pdf"
"""The order of the rows in which each truth below comes, as (values, their errors)."""


def column(x):
    return np.asarray(x, float)[:, None]


def draw_times(random, low, high):
    """Times from `low` to `high`, with a row for each queue. Half are in the last two decades."""
    high = column(high)
    low = np.where(np.arange(TIMES) % 2, np.maximum(low, high / 100), low)
    return np.sort(log_uniform(random, low, high, low.shape))


def tabled(truth, *parameters):
    """Call `truth` for each queue, and arrange its results as `trials` takes them."""
    values, errors = np.array([truth(*x) for x in zip(*parameters)], float).transpose(1, 2, 0, 3)
    # Near underflow no value has all its digits.
    values = np.where(values[0] > 1e-250, values, np.nan)
    return dict(zip(FUNCTIONS, zip(values, errors)))


def only(truths, *names):
    return {name: truths[name] for name in names}


# Markov chains


def after_steps(step, start, counts):
    """start·stepⁿ for each n in `counts`, by repeated squaring."""
    rows = np.tile(start, (len(counts), 1))
    while counts.any():
        rows = np.where(counts[:, None] % 2 == 1, rows @ step, rows)
        step = step @ step
        counts = counts // 2
    return rows


def totals_until_exit(moves, exits, rewards):
    """The mean reward until the exit from each state, by elimination that subtracts nothing."""
    moves, exits, rewards = (np.array(x, LONG) for x in (moves, exits, rewards))
    for i in reversed(range(len(exits))):
        out = moves[i, :i].sum() + exits[i]
        moves[i], exits[i], rewards[i] = moves[i] / out, exits[i] / out, rewards[i] / out
        exits[:i] += moves[:i, i] * exits[i]
        rewards[:i] += moves[:i, i] * rewards[i]
        moves[:i, :i] += np.outer(moves[:i, i], moves[i, :i])
    for i in range(len(exits)):
        rewards[i] += moves[i, :i] @ rewards[:i]
    return rewards


def absorption(rates, exits, t):
    """The truth for the time that a chain takes to exit from its first state."""
    out = rates.sum(1) + exits
    speed = out.max()
    jump = (rates + np.diag(speed - out)) / speed

    def advanced(rows, jumps):
        """After a time in which the uniformised chain makes so many jumps on average, up to 1."""
        total = rows
        for n in range(1, 26):
            rows = rows @ jump * jumps / n
            total = total + rows
        return total * np.exp(-jumps)

    identity = np.eye(len(exits), dtype=LONG)
    whole, part = np.divmod(speed * t, 1)
    at = advanced(after_steps(advanced(identity, LONG(1)), identity[0], whole), part[:, None])
    means = totals_until_exit(rates, exits, np.ones(len(exits)))
    values = np.array([at.sum(1), at @ means, at @ exits])
    errors = values * 10 * EPSILON * (30 + whole)
    errors[2] += 1e-25 * speed * values[0]  # The series above stops at 25 jumps.
    return values, errors


def erlang_queue(rate, phases, capacity, t):
    """A state is the number present and the phase of the service."""
    phases = int(phases)
    state = np.arange(phases * capacity)
    rates = LONG(rate) * np.eye(len(state), k=phases)
    following = np.where(state % phases == phases - 1, state + 1 - 2 * phases, state + 1)
    rates[state[following >= 0], following[following >= 0]] += phases
    return absorption(rates, LONG(phases) * (following < 0), t)


def overflow(load, servers, t):
    present = np.arange(servers + 1, max(servers, load) + 9 * load**0.5 + 25, dtype=LONG)
    rates = LONG(load) * np.eye(len(present), k=1) + np.diag(present[1:], -1)
    values, errors = absorption(rates, present * (present == servers + 1), t)
    # The chain is cut off at a level that the longest periods may still reach.
    return values, errors + 1e-13 * values


def constant_queue(rate, capacity, t):
    arrivals = np.cumprod(np.append(np.exp(-LONG(rate)), LONG(rate) / np.arange(1, 200)))
    step = np.zeros((capacity, capacity), LONG)
    for present in range(1, capacity):
        step[present, present - 1 :] = arrivals[: capacity - present + 1]
        step[present, -1] = arrivals[capacity - present :].sum()
    served, part = np.divmod(t, 1)
    at = after_steps(step[1:, 1:], np.eye(capacity - 1, dtype=LONG)[0], served)
    left = totals_until_exit(step[1:, 1:], step[1:, 0], np.ones(capacity - 1))
    values = np.array([at.sum(1), at @ left - part * at.sum(1)])
    return values, values * (1e-15 + 4 * EPSILON * served)


# Inversion in extended precision


def gamma_rows(rate, shape, capacity, s):
    """E exp(-sS), and E[exp(-sS); j arrive] for j < capacity."""
    shape = LONG(shape)
    j = np.arange(capacity - 1)[:, None]
    factors = (shape + j) / (j + 1) * rate / (shape + rate + s)
    first = np.exp(-shape * np.log1p((rate + s) / shape))
    return np.exp(-shape * np.log1p(s / shape)), np.cumprod(np.vstack([first, factors]), 0)


def lognormal_rows(rate, sigma, capacity, s):
    """As `gamma_rows`, by Gauss's rule, for s that are evenly spaced on a vertical line."""
    edges = np.exp(sigma * np.arange(-9, 9, 0.5) - sigma**2 / 2)
    end = min(edges[-1], 45 / float(s[0].real or rate / 3))
    edges = np.union1d(edges[edges < end], np.linspace(edges[0], end, max(len(s), 80)))
    nodes, weights = np.polynomial.legendre.leggauss(16)
    half = np.diff(edges)[:, None] / 2
    x = (edges[:-1, None] + half * (1 + nodes)).ravel()
    masses = (half * weights).ravel() * stats.lognorm.pdf(x, sigma, scale=np.exp(-(sigma**2) / 2))
    rows = np.vstack([masses, masses * stats.poisson.pmf(np.arange(capacity)[:, None], rate * x)])
    turns = np.tile(np.exp(-(s[-1] - s[0]) / max(len(s) - 1, 1) * x), (len(s) - 1, 1))
    waves = np.cumprod(np.vstack([np.exp(-s[0] * x), turns]), 0)
    found = rows.astype(LONG) @ waves.real.T + 1j * (rows.astype(LONG) @ waves.imag.T)
    return found[0], found[1:]


def inverted_queue(rows, terms, rate, parameter, capacity, t):
    """The truth for M/G/1/n, whose service time has the transforms that `rows` gives."""
    exactly = rows(rate, parameter, capacity, np.zeros(1, np.clongdouble))[1][:, 0].real
    above = 1 - np.cumsum(exactly)
    means = [0, 1]  # Miller's recursion, by capacity.
    for n in range(2, capacity + 1):
        means.append((1 + sum(means[i] * above[n - i] for i in range(2, n))) / exactly[0])

    def invert(t, damping, terms):
        k = np.arange(terms)
        s = (damping + 1j * PI * k) / t
        period, each = rows(rate, parameter, capacity, s)
        partial = period - np.cumsum(each, 0) + each
        for _ in range(capacity - 1):
            period = each[0] / (1 - partial[1])
            partial = each + period * np.vstack([partial[1:], partial[-1:]])
        window = np.exp(-((14 * (LONG(1) * k / terms - 0.5)) ** 2))
        kept = np.cumsum(window[::-1])[::-1] / window.sum()
        weights = np.exp(LONG(damping)) / t * (-1.0) ** k * kept / np.where(k, 1, 2)
        sf, area, pdf = np.array([(1 - period) / s, (1 - period) / s**2, period]).real @ weights
        return sf, means[-1] - area, pdf

    values, other = (
        np.array([invert(x, *setting) for x in t]).T
        for setting in ((15, terms), (14, 3 * terms // 4))
    )
    scales = np.array([1 + 0 * t, 10 * means[-1] + 0 * t, 1 / t])
    return values, 2 * abs(values - other) + 1e-13 * scales


# Closed forms


def log_factorials(most):
    return np.append(0, np.cumsum(np.log(np.arange(1, most + 1, dtype=LONG))))


def from_terms(masses, tails, stop_losses, mean, t, rounding):
    """The truth for a mixture, from the tail and the stop-loss of each term at each time.

    The terms that are left out must lie wholly past the times. If their mass is not negligible, it
    comes from the total of 1, and their share of the stop-loss function from the mean. For that,
    the first column of `stop_losses` is at the time 0.
    """
    values = np.array([masses @ tails, masses @ stop_losses[:, 1:]])
    rest = 1 - masses.sum()
    if rest < 1e-11 and masses[-len(masses) // 20 :].sum() < 1e-18 * values[0].min():
        return values, rounding * values
    values += [rest + 0 * t, mean - masses @ stop_losses[:, 0] - rest * t]
    return values, rounding * np.array([1 + 0 * t, mean + t])


def from_atoms(places, masses, mean, t, rounding):
    gaps = places[:, None] - np.append(0, t)
    return from_terms(masses, gaps[:, 1:] > 0, gaps.clip(0), mean, t, rounding)


def from_gammas(masses, shifts, shapes, speed, mean, t, rounding):
    x = speed * (np.append(0, t) - shifts[:, None])
    shapes = shapes[:, None]
    tails = special.gammaincc(shapes, x.clip(0))
    stop_losses = (shapes * special.gammaincc(shapes + 1, x.clip(0)) - x * tails) / speed
    values, errors = from_terms(masses, tails[:, 1:], stop_losses, mean, t, rounding)
    errors[1] += rounding * t * values[0]  # The stop-loss function is a difference.
    return values, errors


def constant_unlimited(load, batch, initial, t):
    """With n = initial + batch·j, P(n are served) = initial/n · P(j batches arrive in n)."""
    decay = load - 1 - np.log(load)
    j = np.arange(int(1.1 * t.max() / batch + min(60 / decay, 2e4)) + 50)
    n = LONG(initial) + batch * j
    expected = LONG(load / batch) * n
    masses = initial / n * np.exp(j * np.log(expected) - expected - log_factorials(j[-1]))
    mean = initial / (1 - LONG(load / batch) * batch) if load < 1 else np.nan
    return from_atoms(n, masses, mean, t, 1e-15 + 30 * EPSILON * len(j))


def gamma_unlimited(rate, shape, t):
    """Given that n are served, the period is gamma with the shape n·shape + n - 1."""
    n = np.arange(1, int(4 * t.max() * (1 + rate) + 200 / min(shape, 1)))
    shapes = n * shape + n - 1
    # This is a negative binomial probability, which SciPy has to full relative accuracy.
    masses = stats.nbinom.pmf(n - 1, n * shape, shape / (shape + rate)) / n
    mean = 1 / (1 - rate) if rate < 1 else np.nan
    return from_gammas(masses, 0 * n, shapes, shape + rate, mean, t, 3e-12)


def two_atoms_unlimited(rate, short, long, share, t):
    """Of the n services in a period, k are long, and n - 1 customers arrive during them."""
    most = 1.001 * t.max()
    k, others = (x.ravel() for x in np.mgrid[: int(most / long) + 2, : int(most / short) + 2])
    k, others = k[1:], others[1:]
    n = k + others
    places = k * LONG(long) + others * LONG(short)
    logs = log_factorials(n.max())
    log_masses = k * np.log(LONG(share)) + others * np.log1p(-LONG(share)) - logs[k] - logs[others]
    masses = np.exp(log_masses + (n - 1) * np.log(rate * places) - rate * places)
    service = share * long + (1 - share) * short
    mean = service / (1 - rate * service) if rate * service < 1 else np.nan
    return from_atoms(places, masses, mean, t, 1e-13)


def feedback(back, shift, shape, t):
    """The stay is n services with the probability (1 - back)·backⁿ⁻¹."""
    n = np.arange(1, int(3 * t.max() + 200 / min(shape, 1) - 50 / np.log(back)))
    masses = (1 - back) * back ** (n - 1)
    return from_gammas(masses, n * shift, n * shape, shape, (1 + shift) / (1 - back), t, 3e-12)


# The random queues


def finite_trials(label, busy, t, truths):
    yield from trials(f"FIXED_NODE, {label}", FixedNodeSum(is_alone=True), busy, t, truths)
    tails = only(truths, "sf", "stop_loss")
    yield from trials(f"ADAPTIVE, {label}", AdaptiveSum(), busy, t, tails)


def finite_queue(rate, service, capacity):
    common = {"arrival_rate": column(rate), "capacity": column(capacity), "max_capacity": 16}
    return jq.MXG1N(service=service, **common).busy_period()


def finite_gamma(random, count):
    """Half the queues have Erlang service, and go on to the far tail. The rest have any shape."""
    rate = log_uniform(random, 0.02, 3, count)
    capacity = random.integers(2, 13, count)
    is_erlang = np.arange(count) % 2 == 0
    shape = np.where(is_erlang, random.integers(1, 5, count), log_uniform(random, 0.1, 1e4, count))
    t = draw_times(random, 1e-3, np.where(is_erlang, 200 * np.maximum(rate, 1) ** capacity, 100))

    def truth(is_erlang, *queue):
        return erlang_queue(*queue) if is_erlang else inverted_queue(gamma_rows, 1024, *queue)

    busy = finite_queue(rate, jq.Gamma(mean=1.0, shape=column(shape)), capacity)
    truths = tabled(truth, is_erlang, rate, shape, capacity, t)
    yield from finite_trials("M/gamma/1/n", busy, t, truths)


def finite_lognormal(random, count):
    rate = log_uniform(random, 0.05, 2, count)
    capacity = random.integers(2, 9, count)
    sigma = log_uniform(random, 0.1, 2.5, count)
    t = draw_times(random, 1e-2, 100 * sigma**2 + 20)
    service = jq.LogNormal(mean=1.0, sigma=column(sigma))
    truths = tabled(lambda *x: inverted_queue(lognormal_rows, 128, *x), rate, sigma, capacity, t)
    yield from finite_trials("M/lognormal/1/n", finite_queue(rate, service, capacity), t, truths)


def finite_constant(random, count):
    rate = log_uniform(random, 0.02, 3, count)
    capacity = random.integers(2, 17, count)
    t = draw_times(random, 0.5, np.minimum(300 * np.maximum(rate, 1) ** (2 * capacity), 1e7))
    busy = finite_queue(rate, jq.Deterministic(mean=1.0), capacity)
    truths = tabled(constant_queue, rate, capacity, t)
    yield from trials("MARKOV_CHAIN", EmbeddedChain(), busy, t, truths)


def unlimited_constant(random, count):
    """A few queues are so near a load of 1, or start so full, that they reach the filtered sum."""
    is_long = np.arange(count) % 8 == 0
    near_one = 1 + random.uniform(-3e-3, 1e-3, count)
    is_full = np.arange(count) % 32 == 0
    load = np.where(is_long, near_one, log_uniform(random, 0.02, 2, count))
    load = np.where(is_full, log_uniform(random, 1e-6, 1e-4, count), load)
    batch = np.where(is_full, 1, random.choice([1, 1, 2, 5], count))
    initial = np.where(is_full, 400_000, random.choice([1, 1, 3, 40], count))
    t = draw_times(random, 0.5, np.where(is_long, 3e3, 200 * batch))
    t[is_long, -1] = random.uniform(1.4e5, 6e5, is_long.sum())
    t[is_full, -1] = 400_000 * (1 + load[is_full]) + 0.5
    queue = jq.MXG1(
        arrival_rate=column(load / batch),
        service=jq.Deterministic(mean=1.0),
        batch=jq.FixedBatch(size=column(batch)),
    )
    truths = tabled(constant_unlimited, load, batch, initial, t)
    busy = queue.busy_period(column(initial))
    yield from trials("DISCRETE_FOURIER", DiscreteFourier(), busy, t, truths)


def unlimited_gamma(random, count):
    rate = log_uniform(random, 0.02, 2, count)
    shape = log_uniform(random, 0.1, 1e4, count)
    t = draw_times(random, 1e-3, 200 / np.minimum(shape, 1))
    busy = jq.MXG1(arrival_rate=column(rate), service=jq.Gamma(mean=1.0, shape=column(shape)))
    truths = tabled(gamma_unlimited, rate, shape, t)
    yield from trials("ADAPTIVE, M/gamma/1", AdaptiveSum(), busy.busy_period(), t, truths)


def unlimited_atoms(random, count):
    """A quarter have no common step, and a quarter a rare service in which hundreds arrive."""
    kind = np.arange(count) % 4
    long = np.where(kind == 1, random.integers(500, 900, count), random.integers(2, 30, count))
    long = long + (kind == 0) * random.uniform(0, 1, count)
    share = np.where(kind == 1, 0.2 / long, random.uniform(0.05, 0.6, count))
    load = np.where(kind == 1, 0.7, log_uniform(random, 0.1, 1.5, count))
    rate = load / (1 - share + share * long)
    t = draw_times(random, 0.5, np.where(kind == 1, 2000, 40 * long))
    t[kind == 1, -1] = 2.1 * long[kind == 1]
    values, weights = np.stack([1 + 0 * long, long], -1), np.stack([1 - share, share], -1)
    service = jq.Empirical(values=values[:, None], weights=weights[:, None])
    busy = jq.MXG1(arrival_rate=column(rate), service=service).busy_period()
    truths = tabled(two_atoms_unlimited, rate, 1 + 0 * long, long, share, t)
    yield from trials("LATTICE, then ADAPTIVE", Lattice(), busy, t, truths)


def stays(random, count):
    """The shift puts a kink, or a point of infinite density, at each of its multiples."""
    back = random.uniform(0.02, 0.95, count)
    shift = log_uniform(random, 1e-3, 5, count)
    shape = log_uniform(random, 0.5, 300, count)
    t = draw_times(random, 1e-2, 60 * (1 + shift) / (1 - back))
    service = jq.Shifted(base=jq.Gamma(mean=1.0, shape=column(shape)), delay=column(shift))
    routing = back.reshape(-1, 1, 1, 1)
    stay = jq.Network(arrival_rates=[1.0], routing=routing, services=[service]).sojourn()
    truths = tabled(feedback, back, shift, shape, t)
    yield from trials("ADAPTIVE, stay with kinks", AdaptiveSum(), stay, t, truths)
    for label, method in (("EULER", jq.Euler()), ("DE_HOOG", jq.DeHoog())):
        solver = Classical(method, with_stop_loss=False)
        yield from trials(label, solver, stay, t, only(truths, "sf"))


def overflows(random, count):
    load = log_uniform(random, 0.05, 50, count)
    servers = np.floor(load + random.uniform(-4, 6, count) * load**0.5).clip(0)
    mean = stats.poisson.sf(servers, load) / stats.poisson.pmf(servers, load) / load
    t = draw_times(random, 1e-5, 200 * mean)
    queue = jq.MGInf(arrival_rate=column(load), service=jq.Exponential(mean=1.0))
    period = queue.overflow_period(column(servers))
    yield from trials(
        "TALBOT", TalbotContour(), period, t, only(tabled(overflow, load, servers, t), "sf")
    )


QUEUES = {
    finite_gamma: 128,
    finite_lognormal: 32,
    unlimited_gamma: 128,
    stays: 128,
    finite_constant: 128,
    unlimited_constant: 64,
    unlimited_atoms: 16,
    overflows: 64,
}
"""How many queues each family draws at a size of 1."""


def draw_trials(random, size):
    for (family, count), own in zip(QUEUES.items(), random.spawn(len(QUEUES))):
        yield from family(own, max(round(count * size), 2))
