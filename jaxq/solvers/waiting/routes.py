"""The solvers that a wait or a response time in M/G/c tries, in order."""

from jaxq.solvers.routes import ALL, ANY, Route
from jaxq.solvers.waiting.erlang import ErlangC
from jaxq.solvers.waiting.franx import Franx
from jaxq.solvers.waiting.offered_wait import OfferedWait
from jaxq.solvers.waiting.problem import ConstantService, ErlangDelay, LimitedWait

# fmt: off
ROUTES = (
    Route(ErlangDelay,     ANY, ALL, (ErlangC(),)),
    Route(LimitedWait,     ANY, ALL, (OfferedWait(),)),
    Route(ConstantService, ANY, ALL, (Franx(512), Franx(4096))),
)
# fmt: on
