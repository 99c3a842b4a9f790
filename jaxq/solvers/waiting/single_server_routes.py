"""The solvers of a wait or a response time at a single server."""

from jaxq.solvers.routes import ALL, ANY, ATOMIC, CONSTANT, Route
from jaxq.solvers.waiting.single_server_adaptive import AdaptiveWait
from jaxq.solvers.waiting.single_server_lattice import LatticeWait
from jaxq.solvers.waiting.single_server_problem import OneServer

# fmt: off
ROUTES = (
    Route(OneServer, CONSTANT | ATOMIC, ALL, (LatticeWait(),)),
    Route(OneServer, ANY,               ALL, (AdaptiveWait(),)),
)
# fmt: on
