"""The single-server queue with unlimited room, M^X/G/1."""

from jaxq.queues.unlimited.queue import MXG1, UnlimitedBusyPeriod
