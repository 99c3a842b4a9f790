"""Whether a record shows every hour that a plan is made for."""

import numpy as np

from jaxq.io.clock import spoken, units_in_a_day

_LONGEST_UNSEEN = 1 / 6
"""In days. A rush can come and go within four hours."""


def unseen_hours(times: np.ndarray, step: float, unit: str, days: int = 1) -> list[str]:
    """The doubt about a stretch of a period of so many days that none of the times falls in.

    A record that only has totals over a longer `step` shows no such stretch either.
    """
    day = units_in_a_day(unit)
    phases = np.unique(times % (days * day))
    longest = np.diff(phases, append=phases[0] + days * day).max()
    if step > _LONGEST_UNSEEN * day:
        reason = f"the record has only totals over {spoken(step, unit)}"
    elif longest > _LONGEST_UNSEEN * day:
        period = "day" if days == 1 else "week"
        reason = f"the record shows nothing of {spoken(longest, unit)} in each {period}"
    else:
        return []
    return [f"{reason}, so a rush within them would be missed, and get far too few servers"]
