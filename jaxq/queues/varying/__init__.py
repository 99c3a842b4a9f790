"""The Mt/G/∞ queue, whose arrival rate repeats with a period."""

from jaxq.queues.varying.queue import MtGInf
from jaxq.queues.varying.rates import HarmonicRate, Rate, StepRate, WeeklyRate
