"""Choose among steady, daily and weekly arrivals, and the number of harmonics, from counts.

Bursts, groups and long jobs make counts vary more than independent Poisson counts do, and plain BIC
would mistake that for a pattern. So the penalty for a parameter is scaled by how much its score
varies from one period of the record to the next, as in Takeuchi's information criterion. It is
never less than BIC's own penalty.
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
_NEARLY_TWO_PERIODS = 1.9
"""A record of more periods than this uses its periods as blocks. The last may fall a bit short."""
_PARTS_OF_A_SHORT_RECORD = 8
"""A shorter record is cut into this many equal blocks instead."""


class Evidence(NamedTuple):
    """The counts from which a pattern is chosen, and how they depend on the arrivals."""

    tally: Tally
    size: float
    """About the number of independent observations, for BIC."""
    dispersion: float = 1.0
    """How many times each arrival is counted. The Poisson log-likelihood is divided by this."""
    step: float = 0.0
    """The time between counts. It limits the number of harmonics that can be resolved."""
    kernel: Callable[[Periodicity], np.ndarray | None] = lambda _: None
    """A function that gives the `kernel` argument of `regression.regress` for a cycle."""

    def regress(self, cycle: Periodicity) -> Regression:
        return regress_tally(self.tally, cycle, self.kernel(cycle))


class Pattern(NamedTuple):
    """A candidate form of the rate, and its BIC with the penalty of this module."""

    cycle: Periodicity
    """The period, with the number of harmonics filled in."""
    bic: float


def _penalty(evidence: Evidence, model: Regression, columns: slice) -> float:
    """The penalty, in units of twice the log-likelihood, for the coefficients in `columns`.

    It is log(n) times an effective number of parameters, trace(I⁻¹J). Here I is the Fisher
    information, and J is the variance of the score, estimated from blocks of the record.
    """
    if not len(model.coefficients[columns]):
        return 0.0
    tally = evidence.tally
    elapsed = tally.times - tally.times.min()
    periods = elapsed.max() / model.cycle.period
    is_long = periods > _NEARLY_TWO_PERIODS
    length = model.cycle.period if is_long else elapsed.max() / _PARTS_OF_A_SHORT_RECORD
    # The slight stretch keeps the last time from starting a block of its own.
    blocks = np.unique(elapsed // (length * (1 + 1e-9)), return_inverse=True)[1]
    exposure = tally.by_bin(model.cycle)[1]
    # Centre the gradient, so that a change in the overall level between blocks adds no variance.
    own = model.gradient[:, columns]
    centred = own - np.average(own, 0, exposure * model.smoothed)
    part = model._replace(coefficients=model.coefficients[columns], gradient=centred)
    scores = part.block_scores(tally, blocks)
    spread = scores.T @ scores * len(scores) / max(len(scores) - 1, 1)
    variation = np.trace(np.linalg.solve(part.information(exposure), spread))
    return max(variation, evidence.dispersion * centred.shape[1]) * np.log(evidence.size)


def _pattern(
    evidence: Evidence, cycle: Periodicity, earlier_penalty: float = 0
) -> tuple[Pattern, float]:
    """Fit this cycle. Returns the `Pattern`, and the total penalty for its parameters.

    A daily cycle is charged for its harmonics. A weekly one is charged for the levels of its days,
    on top of `earlier_penalty`, which is the charge for the harmonics.
    """
    model = evidence.regress(cycle)
    columns = slice(1, None) if cycle.days == 1 else slice(1, cycle.days)
    penalty = earlier_penalty + _penalty(evidence, model, columns)
    deviance = -2 * model.log_likelihood(*evidence.tally.by_bin(cycle))
    return Pattern(cycle, (deviance + penalty) / evidence.dispersion), penalty


def _daily_patterns(evidence: Evidence, day: float) -> list[tuple[Pattern, float]]:
    """The result of `_pattern` for 0, 1, 2, ... harmonics, as far as the counts resolve them."""
    # n samples in a day determine the level and (n - 1)/2 harmonics.
    shown = (day / evidence.step - 1) / 2 if evidence.step else np.inf
    most = int(np.clip(shown, 0, MOST_HARMONICS))
    return [_pattern(evidence, Periodicity(day, 1, harmonics)) for harmonics in range(most + 1)]


def with_harmonics(evidence: Evidence, cycle: Periodicity) -> Periodicity:
    """`cycle` with the number of harmonics that has the lowest BIC, unless it already has one."""
    if cycle.harmonics is not None:
        return cycle
    each = _daily_patterns(evidence, cycle.period / cycle.days)
    best, _ = min(each, key=lambda found: found[0].bic)
    return cycle._replace(harmonics=best.cycle.harmonics)


def compare_patterns(evidence: Evidence, day: float) -> dict[str, Pattern]:
    """The "steady" pattern, and the best "daily" and "weekly" ones where they are candidates.

    `day` is the length of a day in the record's unit.
    """
    days = np.ptp(evidence.tally.times) / day
    if days < _LEAST_SHARE_OF_A_DAY:
        return {"steady": _pattern(evidence, Periodicity(day, 1, 0))[0]}
    each = _daily_patterns(evidence, day)
    daily, penalty = min(each, key=lambda found: found[0].bic)
    patterns = {"steady": each[0][0]}
    if daily.cycle.harmonics:
        patterns["daily"] = daily
    # A level for each day needs about one count a day or more.
    if days >= LEAST_DAYS_FOR_A_WEEK and evidence.step < 1.5 * day:
        week = Periodicity(7 * day, 7, daily.cycle.harmonics)
        patterns["weekly"] = _pattern(evidence, week, penalty)[0]
    return patterns
