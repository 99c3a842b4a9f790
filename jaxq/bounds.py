"""Bounds on the M/G/∞ busy period."""

from jaxq.queues.infinite.bounds import *  # noqa: F403
from jaxq.queues.infinite.bounds import Bounds, __all__  # noqa: F401
