"""The M/G/∞ queue: its moments, its distribution and their bounds."""

from jaxq.queues.infinite.queue import InfiniteServer, MGInf, as_queue
