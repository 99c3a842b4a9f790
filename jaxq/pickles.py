"""Pickle public classes by their name alone, so that they can move between modules.

A pickle calls `jaxq._rebuild("Name")`, which looks the class up in the package. Older pickles refer
to `jaxq.Name`, or to a module of version 0.1.0, and those still load too.
"""

import copyreg
import sys
import types
from typing import Any

from jaxq.distributions.longest import Longest
from jaxq.fitting.forecasting.scenario import Profile
from jaxq.planning.holdouts import Holdout, Outcome
from jaxq.planning.replays import Replay
from jaxq.planning.staffing import Staffing
from jaxq.planning.wait_holdouts import WaitHoldout, WaitOutcome
from jaxq.queues.finite.busy import DefaultSize
from jaxq.queues.infinite.busy import RiccatiBusyPeriod
from jaxq.queues.load_only import LoadOnly
from jaxq.queues.many_servers.simulation import SimulatedRuns
from jaxq.queues.many_servers.times import ManyServerResponse, ManyServerWait
from jaxq.queues.overflow.period import ExponentialOverflowPeriod
from jaxq.queues.single_server.times import SingleServerResponse, SingleServerWait

_RETURNED = [
    DefaultSize,
    Holdout,
    Outcome,
    Profile,
    ExponentialOverflowPeriod,
    Longest,
    LoadOnly,
    ManyServerResponse,
    ManyServerWait,
    Replay,
    RiccatiBusyPeriod,
    SimulatedRuns,
    SingleServerResponse,
    SingleServerWait,
    Staffing,
    WaitHoldout,
    WaitOutcome,
]
"""Classes that users can receive and pickle, but that are not in `jaxq.__all__`."""
_MOVED = """queues.infinite_busy queues.finite_busy numerics.inversion numerics.platzman reading
    reading.observations"""
"""The modules that old pickles refer to, and that no longer exist."""


def _rebuild(name: str, *arguments: Any) -> Any:
    """Create an instance of the class `jaxq.<name>`. Pickle then restores its state."""
    cls = getattr(sys.modules["jaxq"], name)
    return cls.__new__(cls, *arguments)


def _reduce(thing: Any) -> tuple:
    """Pickle's usual reduction of an object, but with the class given by name to `_rebuild`."""
    usual: Any = object.__reduce_ex__(thing, 2)
    _, (cls, *arguments), *state = usual
    return _rebuild, (cls.__name__, *arguments), *state


def register(package: types.ModuleType) -> None:
    """Set up pickling by name for the exported classes and those in `_RETURNED`.

    Each class becomes an attribute of the package. A class that defines its own reduction keeps it.
    The package also stands in for each module in `_MOVED`.
    """
    exported = [vars(package)[name] for name in package.__all__]
    for cls in [*_RETURNED, *(x for x in exported if isinstance(x, type))]:
        setattr(package, cls.__name__, cls)
        if cls.__reduce_ex__ is object.__reduce_ex__ and cls.__reduce__ is object.__reduce__:
            copyreg.pickle(cls, _reduce)
    _rebuild.__module__, vars(package)["_rebuild"] = package.__name__, _rebuild
    for name in _MOVED.split():
        sys.modules[f"{package.__name__}.{name}"] = package
