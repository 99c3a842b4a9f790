"""The solvers that the busy period and the busy cycle of M/G/∞ try, in order."""

from jaxq.solvers.renewal.adaptive import AdaptiveRenewal
from jaxq.solvers.renewal.coarse import CoarseRenewal
from jaxq.solvers.renewal.constant_service import ConstantService
from jaxq.solvers.renewal.fixed_node import FixedNodeRenewal
from jaxq.solvers.renewal.heavy_traffic import HeavyTraffic
from jaxq.solvers.renewal.problem import Cycle, Renewal, RiccatiRenewal
from jaxq.solvers.renewal.riccati import RiccatiFormula
from jaxq.solvers.renewal.time_table import TimeTable
from jaxq.solvers.routes import ALL, ANY, ATOMIC, CONSTANT, KINKED, SMOOTH, Route

_RICCATI = RiccatiFormula()
_COARSE = CoarseRenewal()
_FIXED = FixedNodeRenewal()
_HEAVY = HeavyTraffic()
_ADAPTIVE = AdaptiveRenewal()
_LONGER = AdaptiveRenewal(least_level=2)
"""This skips the shortest series, which misses most of what the fixed nodes have missed."""

_BEFORE_A_TABLE = 256
"""A `TimeTable` costs 336 times of the fixed-node solver, so it pays from about this many."""
_WITH_KINKS = 4
"""With kinks, fixed nodes are dearer and miss more often, so they serve only this many times. The
adaptive solver shares its work among the times."""

# fmt: off
ROUTES = (
    Route(RiccatiRenewal, ANY,             ALL,             (_RICCATI, _FIXED, _HEAVY, _LONGER)),
    Route(Cycle,          SMOOTH,          _BEFORE_A_TABLE, (_COARSE, _FIXED, _LONGER)),
    Route(Cycle,          SMOOTH,          ALL,             (TimeTable(_FIXED), _ADAPTIVE)),
    Route(Cycle,          KINKED | ATOMIC, _WITH_KINKS,     (_FIXED, _LONGER)),
    Route(Cycle,          ANY,             ALL,             (_ADAPTIVE,)),
    Route(Renewal,        CONSTANT,        ALL,             (ConstantService(),)),
    Route(Renewal,        SMOOTH,          _BEFORE_A_TABLE, (_COARSE, _FIXED, _HEAVY, _LONGER)),
    Route(Renewal,        SMOOTH,          ALL,             (TimeTable(_FIXED), _ADAPTIVE)),
    Route(Renewal,        KINKED | ATOMIC, _WITH_KINKS,     (_FIXED, _HEAVY, _LONGER)),
    Route(Renewal,        ANY,             ALL,             (_ADAPTIVE,)),
)
# fmt: on

FIXED_NODE_ROUTES = (Route(Renewal, ANY, ALL, (_FIXED,)),)
"""What `FixedNode()` serves."""
