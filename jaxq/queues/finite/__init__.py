"""The finite single-server queue M^X/G/1/n."""

from jaxq.queues.finite.queue import MXG1N
