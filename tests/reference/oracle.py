"""Busy periods of M/G/∞ and M^X/G/1/n in high precision, computed independently of jaxq.

The arithmetic has 40 digits unless a function says otherwise, so plain formulas serve even where
they cancel. For M/G/∞ with arrival rate λ, p(t) = exp(-λ·E min(S, t)) is the probability that a
queue which starts empty is empty at t. Each function named `..._case` takes one line of a reference
file, and returns the values that belong on it.
"""

import itertools
import math
from functools import lru_cache

import mpmath as mp
import numpy as np
from services import arrival_probabilities, batch_sizes, raw_moment, service_of, tail_index

mp.mp.dps = 40

ORDER = 4
"""The number of moments in the files."""


@lru_cache
def _legendre():
    """The 24 nodes and weights of the Gauss-Legendre rule on [-1, 1], to 170 bits."""
    return mp.calculus.quadrature.GaussLegendre(mp.mp).calc_nodes(4, 170)


def _gauss(edges):
    """The (node, weight) pairs of a Gauss rule on each panel between the edges."""
    return [
        ((low + high) / 2 + (high - low) / 2 * x, (high - low) / 2 * weight)
        for low, high in itertools.pairwise(sorted(set(edges)))
        for x, weight in _legendre()
    ]


def _edges(service, doublings=60):
    """Panel edges from 0 to about 2**doublings means, finer in the bulk and after breakpoints."""
    mean = service.mean
    geometric = [mp.ldexp(mean, j) for j in range(-70, doublings)]
    bulk = [mean * j / 8 for j in range(1, 33)]
    after = [x + mp.ldexp(mean, -j) for x in service.breakpoints for j in range(12)]
    return [0, *geometric, *bulk, *service.breakpoints, *after]


def _empty(rate, service, t):
    """p(t)."""
    return mp.exp(-rate * service.limited_mean(t)) if t else mp.mpf(1)


def infinite_moments(rate, spec):
    """E Bᵏ of M/G/∞ for k = 1..ORDER, by Ferreira's recursion with its alternating signs.

    The recursion needs the derivatives at 0 of the transform of λ·P(S > t)·p(t).
    """
    service = service_of(spec)
    rate = mp.mpf(rate)
    index = tail_index(spec)
    doublings = 60
    if index < math.inf:
        # A power tail leaves out 2**(-doublings·gap) of the highest finite moment.
        gap = index - min(ORDER, math.ceil(index) - 1)
        doublings = max(320, math.ceil(45 / gap))
    rule = [
        (t, weight * rate * service.sf(t) * _empty(rate, service, t))
        for t, weight in _gauss(_edges(service, doublings))
    ]
    derivatives = [mp.fsum(weight * (-t) ** n for t, weight in rule) for n in range(ORDER)]
    load = rate * service.mean
    derivatives[0] = -mp.expm1(-load)
    moments = [mp.mpf(1)]
    for n in range(1, ORDER + 1):
        if n >= max(2, index):
            moments.append(mp.inf)
            continue
        lower = mp.fsum(
            (-1) ** (n - k) * math.comb(n, k) * moments[n - k] * derivatives[k] for k in range(1, n)
        )
        moments.append((-1) ** (n + 1) * mp.exp(load) * (n * derivatives[n - 1] / rate - lower))
    return moments[1:]


def infinite_transform(rate, service, s):
    """E exp(-sB) = 1 + (s - 1/∫ exp(-st)·p(t) dt)/λ, for Re s > 0."""
    # The integral ends where exp(-st) is exp(-80). Even panels follow its oscillation.
    end = 80 / mp.re(s)
    edges = [x for x in _edges(service) if x < end]
    edges += mp.linspace(0, end, 20 + int(abs(s) * end / 6))
    integral = mp.fsum(w * mp.exp(-s * t) * _empty(rate, service, t) for t, w in _gauss(edges))
    return 1 + (s - 1 / integral) / rate


def renewal_function(rate, service, t):
    """p(t) + λ∫₀ᵗ p: the mean number of busy periods that start in [0, t]."""
    edges = [x for x in _edges(service) if x < t] + [t]
    integral = mp.fsum(weight * _empty(rate, service, x) for x, weight in _gauss(edges))
    return _empty(rate, service, t) + rate * integral


@mp.workdps(48)
def smooth_distribution(rate, service, t, terms=50, averaged=30):
    """The cdf, the tail and the density of B at t, by Euler inversion. S must have no breakpoints.

    Let `busy` and `done` be the Laplace transforms of P(S > x)·p(x) and P(S <= x)·p(x). Then
    E exp(-sB) = done/(busy + done), and its complement is busy/(busy + done). The Fourier series of
    the inversion is summed to `terms`, and Euler's method averages the next `averaged` sums.
    """
    count = terms + averaged + 1
    # The transforms are taken at Re s = damping/t, which leaves an aliasing error of exp(-38).
    damping = mp.mpf(19)
    # The panels follow the oscillation up to 4t, any singularity at 0, and the bulk of the service.
    shortest = 1e-24 * min(t, service.mean)
    edges = mp.linspace(0, 4 * t, count)
    edges += [x for j in range(1, 400) if (x := mp.ldexp(t / 20, -j)) > shortest]
    edges += [x for j in range(1, 33) if (x := service.mean * j / 8) < 4 * t]
    busy = [mp.mpc(0)] * count
    done = [mp.mpc(0)] * count
    for x, weight in _gauss(edges):
        sf = service.sf(x)
        cdf = 1 - sf
        rotation = mp.expjpi(-x / t)
        term = weight * mp.exp(-damping * x / t) * _empty(rate, service, x)
        for k in range(count):
            busy[k] += term * sf
            done[k] += term * cdf
            term *= rotation

    def invert(numerators):
        series = [(-1) ** k * mp.re(x / (busy[k] + done[k])) for k, x in enumerate(numerators)]
        series[0] /= 2
        sums = list(itertools.accumulate(series))[terms:]
        average = mp.fsum(math.comb(averaged, j) * x for j, x in enumerate(sums)) / 2**averaged
        return average * mp.exp(damping) / t

    arguments = [mp.mpc(damping, mp.pi * k) / t for k in range(count)]
    cdf = invert(x / s for x, s in zip(done, arguments))
    sf = invert(x / s for x, s in zip(busy, arguments))
    return cdf, sf, invert(done)


@mp.workdps(600)
def constant_distribution(rate, mean, t):
    """The cdf and the tail of the M/D/∞ busy period at t, by its alternating finite series.

    The series has a term for each whole service time in t. It is cut at 1,500 terms, which is
    enough for times up to a few dozen mean busy periods.
    """
    rate, mean, t = map(mp.mpf, (rate, mean, t))
    cdf = mp.mpf(0)
    for k in range(1500):
        x = rate * (t - (k + 1) * mean)
        if x < 0:
            break
        cdf += (-x) ** k / mp.factorial(k) * mp.exp(-(k + 1) * rate * mean) * (1 + x / (k + 1))
    return cdf, 1 - cdf


def kinked_tail(rate, service, step, count, levels=5):
    """P(B > t) at t = 0, step, ..., count·step. Each breakpoint must be a multiple of `step`.

    The tail H solves the renewal equation H = f + λ·(f ∗ H), with f(t) = P(S > t)·p(t). The
    trapezoid rule solves it in long double on `levels` grids, each twice as fine as the last, and
    Richardson extrapolation combines them. f and H may jump, so both of their limits are kept.
    """

    def long_doubles(values):
        return np.array([np.longdouble(mp.nstr(mp.mpf(x), 22)) for x in values])

    finest = 2 ** (levels - 1)
    times = [mp.mpf(step) / finest * j for j in range(count * finest + 1)]
    nudge = mp.mpf(10) ** -30
    empty = long_doubles(_empty(rate, service, t) for t in times)
    right_limits = long_doubles(service.sf(t + nudge) for t in times) * empty
    left_limits = long_doubles(service.sf(max(t - nudge, nudge)) for t in times) * empty
    rows = []
    for level in range(levels):
        weight = rate * np.longdouble(step) / 2**level / 2
        f_right = right_limits[:: finest >> level]
        f_left = left_limits[:: finest >> level]
        right = f_right.copy()
        left = f_left.copy()
        for i in range(1, len(right)):
            known = f_right[1:i] @ left[i - 1 : 0 : -1] + f_left[1 : i + 1] @ right[i - 1 :: -1]
            left[i] = (f_left[i] + weight * known) / (1 - weight * f_right[0])
            right[i] = left[i] + f_right[i] - f_left[i]
        rows.append(right[:: 2**level])
    for j in range(1, levels):
        rows = [(4**j * fine - coarse) / (4**j - 1) for coarse, fine in itertools.pairwise(rows)]
    return rows[0]


def _customer_weights(rate, spec, sizes, capacity):
    """E[Sᵏ; j customers arrive during S], in row k = 0..ORDER and column j = 0..capacity."""
    batches = arrival_probabilities(rate, spec, capacity + ORDER + 1)
    counts = range(capacity + 1)
    possible = [(size, chance) for size, chance in enumerate(sizes) if chance]
    weights = [[mp.mpf(0) for _ in counts] for _ in range(ORDER + 1)]
    # `total` is the distribution of the number of customers in n batches.
    total = [mp.mpf(j == 0) for j in counts]
    for n in counts:
        for k, row in enumerate(weights):
            weight = mp.rf(n + 1, k) / rate**k * batches[n + k]
            for j in counts[n:]:
                if total[j]:
                    row[j] += weight * total[j]
        total = [mp.fsum(x * total[j - size] for size, x in possible if size <= j) for j in counts]
    return weights


def finite_queue(rate, spec, capacity, batch):
    """The moments, the loss probability and the utilization of M^X/G/1/n, by first-step analysis.

    `moments[k][i]` is E Bᵏ for the time to empty from i customers. A service lowers the number
    present by at most 1, so the equation of state i gives the value at i - 1 from those above.
    That recursion is unstable, so the caller must set a precision that grows with the capacity.
    """
    n = capacity
    rate = mp.mpf(rate)
    sizes, mean_size = batch_sizes(batch, n + 1)
    exactly = _customer_weights(rate, spec, sizes, n)
    at_least = [
        list(itertools.accumulate((-x for x in row[:n]), initial=raw_moment(spec, k)))
        for k, row in enumerate(exactly)
    ]

    def after_service(k, values, i, fewest=0):
        """E[Sᵏ·values[next state]; at least `fewest` arrive], for a service that starts with i."""
        below_full = mp.fdot(exactly[k][fewest : n - i], values[i - 1 + fewest : n - 1])
        return below_full + at_least[k][n - i] * values[n - 1]

    moments = [[mp.mpf(1)] * (n + 1)]
    for k in range(1, ORDER + 1):
        if raw_moment(spec, k) == mp.inf:
            moments.append([mp.mpf(0)] + [mp.inf] * n)
            continue
        source = {
            i: mp.fsum(
                math.comb(k, j) * after_service(j, moments[k - j], i) for j in range(1, k + 1)
            )
            for i in range(1, n + 1)
        }
        # The equations fix the values up to a constant. Start from 0 at n - 1, and shift at the end
        # so that the empty queue has 0.
        values = [mp.mpf(0)] * n + [source[n]]
        for i in range(n - 1, 0, -1):
            with_arrivals = after_service(0, values, i, fewest=1)
            values[i - 1] = (values[i] - source[i] - with_arrivals) / exactly[0][0]
        moments.append([x - values[0] for x in values])
    means = moments[1]
    from_a_batch = mp.fdot(sizes[:n], means[:n]) + (1 - mp.fsum(sizes[:n])) * means[n]
    utilization = from_a_batch / (from_a_batch + 1 / rate)
    return moments, 1 - utilization / (rate * mean_size * raw_moment(spec, 1)), utilization


def statistics(moments):
    """The log moments, and those of the cv, the skewness and the kurtosis that are defined."""
    first, second, third, fourth = moments
    found = {"log_moments": ["inf" if x == mp.inf else float(mp.log(x)) for x in moments]}
    variance = second - first**2
    if second < mp.inf:
        found["cv"] = float(mp.sqrt(variance) / first)
    if third < mp.inf and variance:
        found["skewness"] = float((third - 3 * first * second + 2 * first**3) / variance**1.5)
    if fourth < mp.inf and variance:
        central = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4
        found["kurtosis"] = float(central / variance**2)
    return found


def moments_case(case):
    return statistics(infinite_moments(case["arrival_rate"], case["service"]))


def transforms_case(case):
    rate = mp.mpf(case["arrival_rate"])
    service = service_of(case["service"])
    values = [complex(infinite_transform(rate, service, mp.mpc(*s))) for s in case["s"]]
    return {
        "lst": [[x.real, x.imag] for x in values],
        "renewal_function": [float(renewal_function(rate, service, mp.mpf(t))) for t in case["t"]],
    }


def distribution_case(case):
    rate = case["arrival_rate"]
    service = service_of(case["service"])
    if case["kind"] == "constant":
        rows = [constant_distribution(rate, service.mean, t) for t in case["t"]]
    elif case["kind"] == "smooth":
        rows = [smooth_distribution(mp.mpf(rate), service, mp.mpf(t)) for t in case["t"]]
    else:
        step = 1 / 32
        if any(t % step for t in [*case["t"], *service.breakpoints]):
            raise ValueError("the times and breakpoints of a kinked case must be multiples of 1/32")
        indices = [round(t / step) for t in case["t"]]
        rows = [(1 - sf, sf) for sf in kinked_tail(rate, service, step, max(indices))[indices]]
    return {name: list(map(float, x)) for name, x in zip(("cdf", "sf", "pdf"), zip(*rows))}


def finite_case(case):
    spec = case["service"]
    capacity = case["capacity"]
    # These two distributions need quadrature, which limits the digits that are worth carrying.
    digits = 70 if spec["law"] in ("LogNormal", "Weibull") else 120 + 3 * capacity
    with mp.workdps(digits):
        moments, loss, utilization = finite_queue(
            case["arrival_rate"], spec, capacity, case["batch"]
        )
        starts = [period["initial"] for period in case["busy_periods"]]
        periods = [{"initial": i, **statistics([row[i] for row in moments[1:]])} for i in starts]
    return {
        "loss_probability": float(loss),
        "utilization": float(utilization),
        "busy_periods": periods,
    }
