"""Fit a periodic rate, and choose its number of harmonics by BIC."""

import numpy as np

from jaxq.distributions.rates import Rate
from jaxq.fitting import periodic
from jaxq.fitting.arrivals import PeriodicRate
from jaxq.fitting.data import Sample
from jaxq.fitting.inference.decoding import decode
from jaxq.fitting.likelihoods.base import each_set
from jaxq.fitting.problem import Settings
from jaxq.fitting.regression import regress
from jaxq.fitting.search import Estimate, estimate

_MARGIN = 2
"""A score test only foretells a gain, so a model is fitted if this many times that would pay."""


def first_guess(
    seen: periodic.Exposure, cycle: periodic.Periodicity, harmonics: int
) -> tuple[Rate, float]:
    """The likeliest rate by the waits for arrivals alone, and its log-likelihood."""
    model = regress(seen.starts, seen.waiting, cycle._replace(harmonics=harmonics))
    return model.as_rate(cycle.size), model.log_likelihood(seen.starts, seen.waiting)


def _foretold_gains(found: Estimate, rates: np.ndarray, size: int) -> np.ndarray:
    """In the log-likelihood, by a score test, from freeing the harmonics up to each held one.

    The information is taken from the idle time alone, so it errs towards trying more models.
    """
    first = found.likelihood.coordinates.of_service
    counts = found.likelihood.counts
    scores = found.optimum.gradient[:, first : first + 2 * size] * counts[:, None]
    assert isinstance(arrivals := found.optimum.problems.arrivals, PeriodicRate)
    expected = arrivals.exposure.waiting * rates
    held = found.optimum.held[0, first : first + size]
    gains = np.zeros((len(counts), size))
    waves = np.hstack([periodic.waves(size), np.ones((periodic.BINS_A_DAY, 1))])
    for index, weights in enumerate(expected.reshape(len(counts), -1, periodic.BINS_A_DAY).sum(1)):
        information = waves.T * weights @ waves + 0.01 * np.eye(2 * size + 1)
        for k in np.flatnonzero(held):
            used = np.append(np.tile(np.arange(size) <= k, 2), True)
            score = np.append(scores[index], 0)[used]
            gains[index, k] = score @ np.linalg.solve(information[np.ix_(used, used)], score) / 2
    return gains.sum(0)


def estimate_periodic(samples: list[Sample], settings: Settings) -> Estimate:
    """One number of harmonics serves all the data sets."""
    cycle = settings.cycle
    assert cycle
    seen = [periodic.Exposure.of(sample, cycle, settings.of_jobs) for sample in samples]
    if min(x.starts.sum() for x in seen) < 2:
        raise ValueError("fit: too few periods follow an idle time that was seen")
    counts = np.array([len(x.busy) for x in samples])
    step = np.float64(settings.resolution)
    choices = range(periodic.MOST_HARMONICS + 1) if cycle.harmonics is None else [cycle.harmonics]
    price = np.log(counts).sum()  # of a harmonic's two parameters, in log-likelihood

    def fit(harmonics: int, rates: list, errors: bool, services: list | None = None) -> Estimate:
        cut = (periodic.cut_to(rate, harmonics, cycle.size) for rate in rates)
        common = step, np.int64(harmonics), np.float64(settings.of_jobs)
        arrivals = [PeriodicRate(rate, own, *common) for rate, own in zip(cut, seen)]
        own = settings._replace(cycle=cycle._replace(harmonics=harmonics))
        return estimate(samples, arrivals, own, services=services, errors=errors)

    def refit(found: Estimate, harmonics: int, errors: bool) -> Estimate:
        fitted = each_set(decode(found)[0])
        return fit(harmonics, [x.rate for x in fitted], errors, [x.service for x in fitted])

    def merit(found: Estimate, harmonics: int) -> float:
        return np.nan_to_num(-found.optimum.objective @ counts - price * harmonics, nan=-np.inf)

    # The idle time alone tells most of what there is to know, and costs next to nothing.
    guesses = {k: [first_guess(x, cycle, k) for x in seen] for k in choices}
    idle = {k: sum(log_likelihood for _, log_likelihood in own) for k, own in guesses.items()}
    best = max(choices, key=lambda k: idle[k] - price * k)
    settled = settings.of_jobs or len(choices) == 1
    found = fit(best, [rate for rate, _ in guesses[best]], errors=settled)
    if settled:
        return found
    tried = {best}
    while True:
        gains = _foretold_gains(found, decode(found)[0].in_bins, cycle.size)
        hopes = {k: _MARGIN * gains[k - 1] - price * (k - best) for k in choices if k > best}
        if best:
            hopes[best - 1] = price - (idle[best] - idle[best - 1]) / _MARGIN
        hopes = {k: x for k, x in hopes.items() if x > 0 and k not in tried}
        if not hopes:
            return refit(found, best, errors=True)
        tried.add(harmonics := min(hopes, key=lambda k: abs(k - best)))
        if merit(other := refit(found, harmonics, errors=False), harmonics) > merit(found, best):
            found = other
            best = harmonics
