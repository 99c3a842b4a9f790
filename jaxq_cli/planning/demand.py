"""The demand that `jaxq plan` plans for: a saved fit, as changed by --ahead and --rate-cv."""

import contextlib
import dataclasses
import math
import warnings
from argparse import Namespace
from typing import Any

import jax.numpy as jnp

from jaxq.core import ranges
from jaxq.fitting.forecasting.forecast import Forecast
from jaxq.fitting.forecasting.scenario import Scenario
from jaxq.fitting.result import Fit, FitWarning, scenario_of
from jaxq.io.clock import unit_of_period
from jaxq.planning.demand import FittedQueue, combined_cv
from jaxq.queues.load_only import with_known_load
from jaxq.queues.many_servers.queue import MAX_SERVERS
from jaxq.queues.varying.queue import MtGInf


def check_flags(arguments: Namespace) -> None:
    if arguments.rate_cv is not None and not 0 <= arguments.rate_cv < math.inf:
        raise ValueError(f"--rate-cv must be at least 0, got {arguments.rate_cv}")
    if arguments.growth is not None and not 0 < arguments.growth < math.inf:
        raise ValueError(f"--growth must be a factor above 0, such as 1.3, got {arguments.growth}")
    if arguments.servers is not None and arguments.servers < 0:
        raise ValueError(f"--servers must be at least 0, got {arguments.servers}")
    if arguments.servers is not None and arguments.within is not None:
        ranges.known("with --within", "--servers", arguments.servers, ranges.whole(1, MAX_SERVERS))


def unit_of(model: Any) -> str | None:
    """The model's unit of time: its clock's, or else one in which its period is a day or a week."""
    if isinstance(model, FittedQueue) and model.clock:
        return model.clock.unit
    queue = with_known_load(model.queue if isinstance(model, FittedQueue) else model)
    if isinstance(queue, MtGInf) and not queue.batch_shape:
        return unit_of_period(float(queue.arrivals.period))
    return None


def _with_rate_cv(scenario: Scenario, given: float) -> Scenario:
    """The scenario with `given` in place of the fitted `rate_cv`. A forecast keeps its error."""
    error = scenario.outlook.error if isinstance(scenario, Forecast) else 0.0
    rate_cv = combined_cv(error, given)
    profile = scenario.profile
    if profile is not None:
        profile = dataclasses.replace(profile, rate_cv=jnp.full_like(profile.rate_cv, rate_cv))
    return dataclasses.replace(scenario, rate_cv=rate_cv, profile=profile)


def _trend_warnings(fit: Fit) -> list[str]:
    """A warning if the record shows a trend, which a plan without --ahead ignores."""
    with contextlib.suppress(ValueError):  # A fit that cannot be forecast shows no trend.
        if (outlook := fit.forecast("week").outlook).shows_trend:
            return [
                f"the record shows a trend: next week's load would be {outlook.level:.2f} times "
                "that of this plan, which is for the record's mean; --ahead week plans for it"
            ]
    return []


def scenario_for(arguments: Namespace, fit: Fit) -> tuple[Scenario, list[str]]:
    """The demand before any --growth, and the warnings about it.

    The warnings are removed from the scenario, so that the planning functions do not repeat them.
    """
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        scenario = scenario_of(fit) if arguments.ahead is None else fit.forecast(arguments.ahead)
        doubts = [*scenario.warnings, *(_trend_warnings(fit) if arguments.ahead is None else [])]
    if (given := arguments.rate_cv) is not None:
        if given < (own := float(jnp.max(fit.rate_cv))):
            doubts.append(
                f"--rate-cv {given:g} replaces the fit's own {own:.2f}, and is below it, so the "
                "plan has fewer servers than the record calls for"
            )
        scenario = _with_rate_cv(scenario, given)
    return dataclasses.replace(scenario, warnings=()), doubts
