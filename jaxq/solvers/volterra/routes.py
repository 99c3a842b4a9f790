"""The solvers that the busy period of Mt/G/∞ tries, in order."""

from jaxq.solvers.routes import ALL, ANY, ATOMIC, COMPUTED, Route
from jaxq.solvers.solver import Tolerance
from jaxq.solvers.volterra.fixed_mesh import FixedMesh
from jaxq.solvers.volterra.problem import RandomStart, Volterra
from jaxq.solvers.volterra.time_stepping import TimeStepping

_PANELS = 12, 28
"""A mesh costs the square of its panels, so a small one is tried before one five times as dear."""
_FROM_ONE_START = Tolerance(relative=1e-6, absolute=1e-18)
"""The absolute part lets a tail pass that is below the 1e-17 at which the time steps end."""
_FROM_ANY_START = Tolerance(relative=1e-6, absolute=1e-7)
"""The mean over the starts has an absolute error of up to 5e-7, whichever solver it uses."""

_MESHES = tuple(FixedMesh(x, tolerance=_FROM_ONE_START) for x in _PANELS)
_MIXED_MESHES = tuple(FixedMesh(x, tolerance=_FROM_ANY_START) for x in _PANELS)

# fmt: off
ROUTES = (
    Route(Volterra,    ATOMIC | COMPUTED, ALL, (TimeStepping(),)),
    Route(RandomStart, ANY,               ALL, (*_MIXED_MESHES, TimeStepping())),
    Route(Volterra,    ANY,               ALL, (*_MESHES, TimeStepping())),
)
# fmt: on
