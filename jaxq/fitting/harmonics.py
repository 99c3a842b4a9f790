"""Fit a periodic rate to busy periods or jobs, and choose its number of harmonics by BIC.

A full fit is expensive. So the first choice comes from a cheap regression on the waits for
arrivals, and other numbers of harmonics are fitted only if they seem likely to do better.
"""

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
"""The factor by which a cheap prediction of a change in log-likelihood is allowed to be wrong.

A larger one misses fewer good models, and makes more fits.
"""


def first_guess(
    seen: periodic.Exposure, cycle: periodic.Periodicity, harmonics: int
) -> tuple[Rate, float]:
    """The maximum-likelihood rate from the waits for arrivals alone, and its log-likelihood."""
    model = regress(seen.starts, seen.waiting, cycle._replace(harmonics=harmonics))
    return model.as_rate(cycle.size), model.log_likelihood(seen.starts, seen.waiting)


def _predicted_gains(found: Estimate, rates: np.ndarray, size: int) -> np.ndarray:
    """Predict by a score test how much further harmonics would add to the log-likelihood.

    Entry k is the gain from having k + 1 harmonics, summed over the data sets, or 0 if the fit
    already has that many. It is s'I⁻¹s/2, for the score s and the information I. `rates` holds the
    fitted rate in each bin. The information comes from the idle time alone, so it is too low, and
    the prediction errs towards trying more models.
    """
    first = found.likelihood.coordinates.of_service
    counts = found.likelihood.counts
    scores = found.optimum.gradient[:, first : first + 2 * size] * counts[:, None]
    assert isinstance(arrivals := found.optimum.problems.arrivals, PeriodicRate)
    expected = arrivals.exposure.waiting * rates
    held = found.optimum.held[0, first : first + size]
    gains = np.zeros((len(counts), size))
    # The last column is the overall level. It is already fitted, so its score is 0.
    waves = np.hstack([periodic.waves(size), np.ones((periodic.BINS_A_DAY, 1))])
    for index, weights in enumerate(expected.reshape(len(counts), -1, periodic.BINS_A_DAY).sum(1)):
        # The small ridge keeps the matrix invertible when some hours have no idle time.
        information = waves.T * weights @ waves + 0.01 * np.eye(2 * size + 1)
        for k in np.flatnonzero(held):
            used = np.append(np.tile(np.arange(size) <= k, 2), True)
            score = np.append(scores[index], 0)[used]
            gains[index, k] = score @ np.linalg.solve(information[np.ix_(used, used)], score) / 2
    return gains.sum(0)


def estimate_periodic(samples: list[Sample], settings: Settings) -> Estimate:
    """Fit the service distribution and a periodic rate.

    Each data set has its own coefficients, but they all have the same number of harmonics.
    """
    cycle = settings.cycle
    assert cycle
    seen = [periodic.Exposure.of(sample, cycle, settings.of_jobs) for sample in samples]
    if min(x.starts.sum() for x in seen) < 2:
        raise ValueError("fit: too few periods follow an idle time that was seen")
    counts = np.array([len(x.busy) for x in samples])
    step = np.float64(settings.resolution)
    choices = range(periodic.MOST_HARMONICS + 1) if cycle.harmonics is None else [cycle.harmonics]
    # BIC's penalty for one harmonic: log(n)/2 for each of its two parameters, in each data set.
    penalty = np.log(counts).sum()

    def fit(harmonics: int, rates: list, errors: bool, services: list | None = None) -> Estimate:
        cut = (periodic.cut_to(rate, harmonics, cycle.size) for rate in rates)
        common = step, np.int64(harmonics), np.float64(settings.of_jobs)
        arrivals = [PeriodicRate(rate, own, *common) for rate, own in zip(cut, seen)]
        own = settings._replace(cycle=cycle._replace(harmonics=harmonics))
        return estimate(samples, arrivals, own, services=services, errors=errors)

    def refit(found: Estimate, harmonics: int, errors: bool) -> Estimate:
        fitted = each_set(decode(found)[0])
        return fit(harmonics, [x.rate for x in fitted], errors, [x.service for x in fitted])

    def penalised(found: Estimate, harmonics: int) -> float:
        return np.nan_to_num(-found.optimum.objective @ counts - penalty * harmonics, nan=-np.inf)

    # The idle time carries most of the information on the rate, and is very cheap to fit.
    guesses = {k: [first_guess(x, cycle, k) for x in seen] for k in choices}
    idle = {k: sum(log_likelihood for _, log_likelihood in own) for k, own in guesses.items()}
    best = max(choices, key=lambda k: idle[k] - penalty * k)
    # In a fit to jobs every arrival is seen, so the regression's choice is already final.
    settled = settings.of_jobs or len(choices) == 1
    found = fit(best, [rate for rate, _ in guesses[best]], errors=settled)
    if settled:
        return found
    # `prospects` holds an optimistic gain, net of the penalty, for each larger model and for the
    # next smaller one. Fit the nearest untried model that might gain, until none is left.
    tried = {best}
    while True:
        gains = _predicted_gains(found, decode(found)[0].in_bins, cycle.size)
        prospects = {k: _MARGIN * gains[k - 1] - penalty * (k - best) for k in choices if k > best}
        if best:
            prospects[best - 1] = penalty - (idle[best] - idle[best - 1]) / _MARGIN
        prospects = {k: x for k, x in prospects.items() if x > 0 and k not in tried}
        if not prospects:
            return refit(found, best, errors=True)
        tried.add(harmonics := min(prospects, key=lambda k: abs(k - best)))
        other = refit(found, harmonics, errors=False)
        if penalised(other, harmonics) > penalised(found, best):
            found = other
            best = harmonics
