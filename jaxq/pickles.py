"""The names that pickles hold. None names an inner module, so classes are free to move.

Today's pickles call `jaxq._rebuild("Name")`. Earlier ones name `jaxq.Name`, or a module of 0.1.0.
"""

import copyreg
import sys
import types
from typing import Any

from jaxq.distributions.empirical import Simulated
from jaxq.distributions.longest import Longest
from jaxq.fitting.forecasting.forecast import Forecast, Outlook
from jaxq.fitting.forecasting.scenario import Profile, Scenario
from jaxq.fitting.recovery import RecoveredService
from jaxq.fitting.result import Comparison
from jaxq.io.account import Reading
from jaxq.io.clock import Clock
from jaxq.planning.holdouts import Holdout, Outcome
from jaxq.queues.finite.busy import DefaultSize, FiniteBusyPeriod
from jaxq.queues.infinite.busy import BusyCycle, BusyPeriod, RiccatiBusyPeriod
from jaxq.queues.load_only import LoadOnly
from jaxq.queues.network import Sojourn
from jaxq.queues.overflow.period import ExponentialOverflowPeriod, OverflowPeriod
from jaxq.queues.unlimited import UnlimitedBusyPeriod
from jaxq.queues.varying.busy import VaryingBusyPeriod

_RETURNED = [
    BusyCycle,
    BusyPeriod,
    DefaultSize,
    Clock,
    Comparison,
    FiniteBusyPeriod,
    Forecast,
    Holdout,
    Outcome,
    Outlook,
    Profile,
    Scenario,
    ExponentialOverflowPeriod,
    Longest,
    LoadOnly,
    Reading,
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


def _rebuild(name: str, *arguments: Any) -> Any:
    cls = getattr(sys.modules["jaxq"], name)
    return cls.__new__(cls, *arguments)


def _reduce(thing: Any) -> tuple:
    usual: Any = object.__reduce_ex__(thing, 2)
    _, (cls, *arguments), *state = usual
    return _rebuild, (cls.__name__, *arguments), *state


def register(package: types.ModuleType) -> None:
    """Make each public class a member of the package, which also answers for the moved modules."""
    exported = [vars(package)[name] for name in package.__all__]
    for cls in [*_RETURNED, *(x for x in exported if isinstance(x, type))]:
        setattr(package, cls.__name__, cls)
        if cls.__reduce_ex__ is object.__reduce_ex__ and cls.__reduce__ is object.__reduce__:
            copyreg.pickle(cls, _reduce)
    _rebuild.__module__, vars(package)["_rebuild"] = package.__name__, _rebuild
    for name in _MOVED.split():
        sys.modules[f"{package.__name__}.{name}"] = package
