"""The solvers that a single server's busy period and a stay in a network try, in order."""

from jaxq.solvers.routes import ALL, ANY, ATOMIC, CONSTANT, SMOOTH, Route
from jaxq.solvers.sums.adaptive import AdaptiveSum
from jaxq.solvers.sums.discrete_fourier import DiscreteFourier
from jaxq.solvers.sums.embedded_chain import EmbeddedChain
from jaxq.solvers.sums.fixed_node import FixedNodeSum
from jaxq.solvers.sums.lattice import Lattice
from jaxq.solvers.sums.one_service import OneService
from jaxq.solvers.sums.problem import FiniteRoom, SumOfServices, UnlimitedRoom

_FINITE_ADAPTIVE = OneService(AdaptiveSum())
_FEW_TIMES = 4
"""Fixed nodes take 64 values of the transform for each time, and the adaptive solver 128 or more
for all the times in an octave. So fixed nodes are the cheaper only for a few times."""

# fmt: off
ROUTES = (
    Route(FiniteRoom,    CONSTANT,          ALL,        (EmbeddedChain(),)),
    Route(FiniteRoom,    ATOMIC,            ALL,        (OneService(Lattice()),)),
    Route(FiniteRoom,    SMOOTH,            _FEW_TIMES, (FixedNodeSum(), _FINITE_ADAPTIVE)),
    Route(FiniteRoom,    ANY,               ALL,        (_FINITE_ADAPTIVE,)),
    Route(UnlimitedRoom, CONSTANT,          ALL,        (DiscreteFourier(),)),
    Route(SumOfServices, CONSTANT | ATOMIC, ALL,        (Lattice(),)),
    Route(SumOfServices, ANY,               ALL,        (AdaptiveSum(),)),
)
# fmt: on

FIXED_NODE_ROUTES = (Route(FiniteRoom, SMOOTH, ALL, (FixedNodeSum(is_alone=True),)),)
"""What `FixedNode()` serves. Its error estimate would not show the effect of a kink."""
