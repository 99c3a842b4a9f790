"""The names that pickles hold: `jaxq.Name` today, and the modules of release 0.1.0."""

import sys
import types

from jaxq.distributions.empirical import Simulated
from jaxq.distributions.longest import Longest
from jaxq.fitting.recovery import RecoveredService
from jaxq.fitting.result import Comparison, Fit
from jaxq.io.observations import Observations
from jaxq.queues.finite.busy import DefaultSize, FiniteBusyPeriod
from jaxq.queues.infinite.busy import BusyCycle, BusyPeriod, RiccatiBusyPeriod
from jaxq.queues.network import Sojourn
from jaxq.queues.overflow.period import ExponentialOverflowPeriod, OverflowPeriod
from jaxq.queues.unlimited import UnlimitedBusyPeriod
from jaxq.queues.varying.busy import VaryingBusyPeriod

_RETURNED = [
    BusyCycle,
    BusyPeriod,
    DefaultSize,
    Comparison,
    FiniteBusyPeriod,
    Fit,
    ExponentialOverflowPeriod,
    Longest,
    Observations,
    OverflowPeriod,
    Simulated,
    VaryingBusyPeriod,
    RecoveredService,
    RiccatiBusyPeriod,
    Sojourn,
    UnlimitedBusyPeriod,
]
_MOVED = """queues.infinite_busy queues.finite_busy numerics.inversion numerics.platzman reading
    reading.observations"""


def register(package: types.ModuleType) -> None:
    """Make each public class a member of the package, which also answers for the moved modules."""
    exported = [vars(package)[name] for name in package.__all__]
    for cls in [*_RETURNED, *(x for x in exported if isinstance(x, type))]:
        cls.__module__ = package.__name__
        setattr(package, cls.__name__, cls)
    for name in _MOVED.split():
        sys.modules[f"{package.__name__}.{name}"] = package
