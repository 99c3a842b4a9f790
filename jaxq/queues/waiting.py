"""The two times that a customer of a queue sees: the wait, and the wait plus the service.

Service is first come, first served, and the queue is in its steady state. Each kind of queue has a
subclass of each, which says how the solvers are to find it.
"""

from typing import Any

from jaxq.core import Model, part
from jaxq.queues.computed import Computed


class WaitingTime(Computed):
    """The wait of an admitted customer until its service starts, or until it leaves in impatience.

    It has an atom at 0, for those who find a server free. At or above full load, with no limit on
    the room and no patience, it is infinite.

    Examples:
        >>> queue = jq.MGC(arrival_rate=0.5, service=jq.Exponential(mean=1.0), servers=1)
        >>> wait = queue.waiting_time()
        >>> print(isinstance(wait, jq.WaitingTime), f"{wait.mean:.4f} {wait.cdf(0.0):.4f}")
        True 1.0000 0.5000
    """

    queue: Any = part(Model)


class ResponseTime(Computed):
    """The time from an admitted customer's arrival to the end of its service.

    Examples:
        >>> queue = jq.MGC(arrival_rate=0.5, service=jq.Exponential(mean=1.0), servers=1)
        >>> response = queue.response_time()
        >>> print(isinstance(response, jq.ResponseTime), f"{response.mean:.4f}")
        True 2.0000
    """

    queue: Any = part(Model)
