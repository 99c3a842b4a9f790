"""The solvers that a wait or a response time in M/G/c tries, in order."""

from jaxq.solvers.routes import ALL, ANY, Route
from jaxq.solvers.solver import Tolerance
from jaxq.solvers.waiting import problem
from jaxq.solvers.waiting.approximation import StandIn
from jaxq.solvers.waiting.erlang import ErlangC
from jaxq.solvers.waiting.expansion import PhaseExpansion, Truncation
from jaxq.solvers.waiting.franx import Franx
from jaxq.solvers.waiting.offered_wait import OfferedWait


def _expansions(*degrees: tuple[int, int]) -> tuple[PhaseExpansion, ...]:
    """A solver for each pair of degrees. The later ones keep more levels too."""
    tolerance = Tolerance(problem.EXACT)
    return tuple(
        PhaseExpansion(Truncation(best, 5.5 + k), Truncation(rougher, 5 + k), tolerance=tolerance)
        for k, (best, rougher) in enumerate(degrees)
    )


_STAND_INS = (
    # The gap alone decides between these two, as long as a value has any digit at all.
    # Against simulations, degree 1 was at least 2.5 times as far off as degree 2.
    StandIn(phases=(8, 6), degrees=(2, 1), share=0.4, widest_gap=0.05, tolerance=Tolerance(1.0)),
    StandIn(phases=(8, 10), degrees=(3, 2), tolerance=Tolerance(problem.APPROXIMATE)),
)

# fmt: off
ROUTES = (
    Route(problem.ErlangDelay,     ANY, ALL, (ErlangC(),)),
    Route(problem.LimitedWait,     ANY, ALL, (OfferedWait(),)),
    Route(problem.ConstantService, ANY, ALL, (Franx(512), Franx(4096))),
    Route(problem.TwoPhases,       ANY, ALL, _expansions((11, 9), (28, 24), (80, 68))),
    Route(problem.ThreePhases,     ANY, ALL, _expansions((8, 6), (14, 12), (24, 21))),
    Route(problem.GeneralService,  ANY, ALL, _STAND_INS),
)
# fmt: on
