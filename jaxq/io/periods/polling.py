"""Warns when a record was polled too seldom to show its busy periods."""

import numpy as np

from jaxq.core.warning import warn_caller
from jaxq.io.observations import Observations
from jaxq.io.periods import spacing

_FEW_PERIODS = 5
"""With fewer busy periods than this, their mean says too little for a warning."""
_FEW_CHANGES = 20
"""With fewer changes than this, they may lie on a grid by chance."""
_LARGE_BIAS = 0.125
"""The share by which the fitted mean may be too long before a warning is given. It is a judgement:
a lower share would warn about more records that are still useful."""


def step_of_changes(t: np.ndarray) -> float:
    """The polling step of a record that lists only changes, at the times t, or 0 if none shows."""
    waits = np.diff(t)
    # A wait of 0 means that the times were rounded and not polled, so no short period was lost.
    if len(waits) < _FEW_CHANGES or not waits.all():
        return 0
    # A change at nearly every step suggests a timer. Polls of a random state often see no change.
    if spacing.even_step(waits):
        return 0
    return spacing.grid_step(waits)


def warn_if_coarse(data: Observations, group: str = "") -> None:
    """Warn if the polling step is large enough to bias a fit. `group` prefixes the message.

    Periods that fall between two polls are lost, so a fit finds fewer and longer jobs.

    In M/G/∞ the rate λ is one over the mean idle period, and the load is -log of the idle share.
    Their ratio is the mean job, 1/μ. Polls at a step h see an idle system turn busy at the rate
    λ(1 - h(λ + μ)/2), to first order in h, so the mean comes out too long by h(λ + μ)/2.
    """
    reading = data.reading
    if reading is None or not reading.step or data.idle is None or len(data.busy) < _FEW_PERIODS:
        return
    busy = data.busy.mean()
    idle = data.idle.mean()
    if not (busy > 0 and idle > 0):
        return
    job = idle * np.log1p(busy / idle)
    if reading.step * (1 / idle + 1 / job) / 2 > _LARGE_BIAS:
        unit = f" {data.unit}" if data.unit else ""
        warn_caller(
            f"{group}the record is polled at a step of {reading.step:g}{unit}, which is not small "
            f"beside its jobs (about {job:.3g}) or its idle periods (about {idle:.3g}): periods "
            "between two samples are missed, so a fitted mean may be much too long; "
            "poll more often, or record the number present"
        )
