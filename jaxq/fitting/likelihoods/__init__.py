"""What a fit minimises: a class for each kind, and the order in which they are tried."""

import jax

from jaxq.fitting.likelihoods.base import Likelihood
from jaxq.fitting.likelihoods.exact import Exact
from jaxq.fitting.likelihoods.moment_matching import MomentMatching
from jaxq.fitting.likelihoods.small import Fine, Refined, Small
from jaxq.fitting.problem import Problem, Settings
from jaxq.queues.finite import MXG1N

_FAR_OUT = 35
"""A periodic fit skips `Small` if a busy period is longer than this many mean service times.

The tail of a period that starts in a quiet hour then falls too steeply within one of its panels.
"""


def candidates(
    settings: Settings, problem: Problem, longest: float = 0
) -> tuple[type[Likelihood], ...]:
    """The likelihoods that suit this model, from the cheapest to the most accurate.

    A data set moves on to the next one if the numerical error of the last is too large for it.
    `longest` is the longest busy period, in mean service times.
    """
    if settings.method == "moments":
        return (MomentMatching,)
    if settings.of_jobs or isinstance(settings.server, MXG1N):
        return (Exact,)
    last = Refined if settings.is_placed else Exact
    # `Small` and `Fine` tabulate the service density, and the table misses a kink or a narrow peak.
    kinked = jax.eval_shape(lambda x: x._breakpoints(), problem.service).size
    if kinked or problem.spread < 1:
        return (last,)
    if not settings.is_placed:
        return Small, last
    return (Fine, last) if settings.cycle and longest > _FAR_OUT else (Small, Fine, last)
