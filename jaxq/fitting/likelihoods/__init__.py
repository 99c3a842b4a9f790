"""What a fit minimises: a class for each kind, and the order in which they are tried."""

import jax

from jaxq.fitting.likelihoods.base import Likelihood
from jaxq.fitting.likelihoods.exact import Exact
from jaxq.fitting.likelihoods.moment_matching import MomentMatching
from jaxq.fitting.likelihoods.small import Fine, Refined, Small
from jaxq.fitting.problem import Problem, Settings
from jaxq.queues.finite import MXG1N

_FAR_OUT = 35
"""Past this, the tail of a quiet hour falls too far within a panel of the small periodic mesh."""


def candidates(
    settings: Settings, problem: Problem, longest: float = 0
) -> tuple[type[Likelihood], ...]:
    """From the cheapest on. A data set goes on to the next if one does not resolve it.

    `longest` is the longest period, in mean service times.
    """
    if settings.method == "moments":
        return (MomentMatching,)
    if settings.of_jobs or isinstance(settings.server, MXG1N):
        return (Exact,)
    last = Refined if settings.is_placed else Exact
    kinked = jax.eval_shape(lambda x: x._breakpoints(), problem.service).size
    if kinked or problem.spread < 1:
        return (last,)
    if not settings.is_placed:
        return Small, last
    return (Fine, last) if settings.cycle and longest > _FAR_OUT else (Small, Fine, last)
