"""The usual families as one distribution, so that their fits share a compiled program."""

from typing import Any

import numpy as np
from jax import Array, lax

from jaxq.core import Numeric, parameter, ranges, unchecked
from jaxq.distributions import Distribution, Exponential, Gamma, LogNormal, Lomax, Tails, Weibull
from jaxq.distributions.families import if_wide
from jaxq.fitting.coordinates import Block, Coordinates, Kind
from jaxq.fitting.objectives import Problem

_FAMILIES: dict[Any, tuple[str, int]] = {
    Gamma: ("shape", 0),
    LogNormal: ("sigma", 0),
    Weibull: ("shape", 0),
    Lomax: ("shape", 1),
}
"""The second parameter, and the value that it lies above."""


class _OneOf(Distribution):
    family: Numeric = parameter(ranges.NONNEGATIVE)
    mean: Numeric = parameter()
    excess: Numeric = parameter()

    def _call(self, hook: str, t: Array) -> Any:
        dists = [
            if_wide(unchecked(cls, mean=self.mean, **{name: floor + self.excess}))
            for cls, (name, floor) in _FAMILIES.items()
        ]
        return lax.switch(self.family.astype(int), [getattr(dist, hook) for dist in dists], t)

    def _tails(self, t: Array) -> Tails:
        return self._call("_tails", t)

    def _logpdf(self, t: Array) -> Array:
        return self._call("_logpdf", t)


def as_one_family(
    coordinates: Coordinates, problem: Problem
) -> tuple[Coordinates, Problem, list[int]]:
    """The same batch of problems in that distribution's coordinates, and which of those were given."""
    cls: Any = type(problem.dist)
    if (cls not in _FAMILIES and cls is not Exponential) or problem.server is not None:
        return coordinates, problem, list(range(len(coordinates.kinds)))
    cls = Weibull if cls is Exponential else cls
    (name, floor), mean = _FAMILIES[cls], vars(problem.dist)["mean"]
    excess = vars(problem.dist).get(name, np.ones_like(mean)) - floor
    family = np.full_like(mean, list(_FAMILIES).index(cls))
    dist = unchecked(_OneOf, family=family, mean=mean, excess=excess)
    given = [int(block.name == name) for block in coordinates.blocks]
    given += [2] * coordinates.estimates_rate
    blocks = tuple(Block(name, Kind.SCALE, (0,)) for name in ("mean", "excess"))
    return coordinates._replace(blocks=blocks), problem._replace(dist=dist), given
