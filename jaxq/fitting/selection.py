"""Fit a rhythm, and choose its number of harmonics by BIC."""

import operator

import jax
import numpy as np

from jaxq.fitting import rhythm as rhythms
from jaxq.fitting.data import Sample
from jaxq.fitting.estimation import Estimate, Settings, estimate
from jaxq.fitting.summary import decode


def estimate_rhythm(samples: list[Sample], settings: Settings) -> tuple[Estimate, Settings]:
    """One number of harmonics serves all the data sets."""
    rhythm = settings.rhythm
    assert rhythm
    seen = [rhythms.Seen.of(sample, rhythm, settings.of_jobs) for sample in samples]
    if min(x.starts.sum() for x in seen) < 2:
        raise ValueError("fit: too few periods follow an idle time that was seen")
    counts = np.array([len(sample.busy) for sample in samples])
    choices = range(rhythms.MOST_HARMONICS + 1) if rhythm.harmonics is None else [rhythm.harmonics]

    def bic(log_likelihood: float, harmonics: int) -> float:
        return np.nan_to_num(2 * harmonics * np.log(counts).sum() - 2 * log_likelihood, nan=np.inf)

    def with_harmonics(harmonics: int) -> Settings:
        return settings._replace(rhythm=rhythm._replace(harmonics=harmonics))

    def refit(found: Estimate, harmonics: int, errors: bool) -> Estimate:
        both = decode(found)[0][:2]
        fitted = [jax.tree.map(operator.itemgetter(i), both) for i in range(len(samples))]
        rates = [rhythms.cut_to(rate, harmonics, rhythm.size) for _, rate in fitted]
        dists = [dist for dist, _ in fitted]
        return estimate(samples, rates, with_harmonics(harmonics), dists=dists, errors=errors)

    # The idle time alone tells nearly all about the rhythm, and costs next to nothing.
    guesses = {k: list(zip(*(rhythms.first_guess(x, rhythm, k) for x in seen))) for k in choices}
    best = min(choices, key=lambda k: bic(sum(guesses[k][1]), k))
    settled = settings.of_jobs or len(choices) == 1
    found = estimate(samples, list(guesses[best][0]), with_harmonics(best), errors=settled)
    if settled:
        return found, with_harmonics(best)
    first = best
    for direction in (1, -1):
        while best + direction in choices and (best - first) * direction >= 0:
            other = refit(found, best + direction, errors=False)
            to_beat = bic(-found.objective @ counts, best)
            if bic(-other.objective @ counts, best + direction) >= to_beat:
                break
            found, best = other, best + direction
    return refit(found, best, errors=True), with_harmonics(best)
