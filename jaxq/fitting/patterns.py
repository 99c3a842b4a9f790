"""Choose among steady, daily and weekly arrivals, and the harmonics of a day, from counts.

Bursts, groups and slow jobs make counts vary more than independent Poisson ones, and plain BIC
would take that for a pattern. So a parameter is priced by how much its score varies from one
period of the record to the next, as in Takeuchi's criterion, and never below BIC's own price.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxq.fitting.periodic import MOST_HARMONICS, Periodicity
from jaxq.fitting.regression import Regression, Tally, regress_tally

LEAST_DAYS_FOR_A_WEEK = 13.5
"""A weekly pattern is looked for only where nearly every day of the week was seen twice."""
_LEAST_SHARE_OF_A_DAY = 0.9
"""A daily pattern is looked for only in a record that covers nearly a whole day."""
_PARTS_OF_A_SHORT_RECORD = 8
"""A record of under two periods is cut into so many blocks, in place of whole periods."""


class Evidence(NamedTuple):
    """Counts, and what is known of how they arise."""

    tally: Tally
    size: float
    """About the number of independent observations, for BIC."""
    dispersion: float = 1.0
    """How many times each arrival is counted, were the arrivals Poisson."""
    step: float = 0.0
    """The time between counts, which hides any faster wave."""
    kernel: Callable[[Periodicity], np.ndarray | None] = lambda _: None
    """That of `regress`, for any period."""

    def regress(self, cycle: Periodicity) -> Regression:
        return regress_tally(self.tally, cycle, self.kernel(cycle))


class Pattern(NamedTuple):
    cycle: Periodicity
    """With its number of harmonics."""
    bic: float


def _price(evidence: Evidence, model: Regression, columns: slice) -> float:
    """What these coefficients must add to twice the log-likelihood, beyond one common level."""
    if not len(model.coefficients[columns]):
        return 0.0
    tally = evidence.tally
    elapsed = tally.times - tally.times.min()
    periods = elapsed.max() / model.cycle.period
    length = model.cycle.period if periods > 1.9 else elapsed.max() / _PARTS_OF_A_SHORT_RECORD
    blocks = np.unique(elapsed // (length * (1 + 1e-9)), return_inverse=True)[1]
    exposure = tally.by_bin(model.cycle)[1]
    # Centred, the gradient is blind to a change of the level from block to block.
    own = model.gradient[:, columns]
    centred = own - np.average(own, 0, exposure * model.smoothed)
    part = model._replace(coefficients=model.coefficients[columns], gradient=centred)
    scores = part.block_scores(tally, blocks)
    spread = scores.T @ scores * len(scores) / max(len(scores) - 1, 1)
    variation = np.trace(np.linalg.solve(part.information(exposure), spread))
    return max(variation, evidence.dispersion * centred.shape[1]) * np.log(evidence.size)


def _pattern(
    evidence: Evidence, cycle: Periodicity, price_so_far: float = 0
) -> tuple[Pattern, float]:
    """The pattern with this cycle, and the price of its parameters.

    For a day those are its harmonics. For a week they are the levels of its days, and
    `price_so_far` is that of the harmonics.
    """
    model = evidence.regress(cycle)
    columns = slice(1, None) if cycle.days == 1 else slice(1, cycle.days)
    price = price_so_far + _price(evidence, model, columns)
    deviance = -2 * model.log_likelihood(*evidence.tally.by_bin(cycle))
    return Pattern(cycle, (deviance + price) / evidence.dispersion), price


def _daily_patterns(evidence: Evidence, day: float) -> list[tuple[Pattern, float]]:
    """One for each number of harmonics that the samples can show, from 0."""
    shown = (day / evidence.step - 1) / 2 if evidence.step else np.inf
    most = int(np.clip(shown, 0, MOST_HARMONICS))
    return [_pattern(evidence, Periodicity(day, 1, harmonics)) for harmonics in range(most + 1)]


def with_harmonics(evidence: Evidence, cycle: Periodicity) -> Periodicity:
    """The cycle with the number of harmonics that suits the counts, unless it has one."""
    if cycle.harmonics is not None:
        return cycle
    each = _daily_patterns(evidence, cycle.period / cycle.days)
    best, _ = min(each, key=lambda found: found[0].bic)
    return cycle._replace(harmonics=best.cycle.harmonics)


def compare_patterns(evidence: Evidence, day: float) -> dict[str, Pattern]:
    """The best "steady", "daily" and "weekly" patterns, as far as each is worth a look."""
    days = np.ptp(evidence.tally.times) / day
    if days < _LEAST_SHARE_OF_A_DAY:
        return {"steady": _pattern(evidence, Periodicity(day, 1, 0))[0]}
    each = _daily_patterns(evidence, day)
    daily, price = min(each, key=lambda found: found[0].bic)
    patterns = {"steady": each[0][0]}
    if daily.cycle.harmonics:
        patterns["daily"] = daily
    if days >= LEAST_DAYS_FOR_A_WEEK and evidence.step < 1.5 * day:
        week = Periodicity(7 * day, 7, daily.cycle.harmonics)
        patterns["weekly"] = _pattern(evidence, week, price)[0]
    return patterns
