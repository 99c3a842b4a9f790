"""Map the free parameters of a distribution to the vector `u` that a search moves.

`u` is 0 at the initial distribution, and its entries are of order 1. Most are logarithms of factors
on a parameter, so that any value of `u` gives a valid distribution. Only a threshold needs bounds.
"""

import enum
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.core import Numeric, Range
from jaxq.core.model import declarations
from jaxq.distributions import Deterministic, Distribution, Lomax, Pareto, Riccati, Uniform
from jaxq.fitting.declared import Interval
from jaxq.optimization.descent import view_of


class Kind(enum.Enum):
    """How a parameter depends on its coordinate. `Coordinates.decode` has the formulas."""

    SCALE = enum.auto()
    """A positive parameter, which moves in its logarithm."""
    SHAPE = enum.auto()
    """Like `SCALE`, but the search gives up if it moves very far."""
    TAIL_INDEX = enum.auto()
    """The exponent of a power-law tail. It stays above 1, so that the mean is finite."""
    SHARES = enum.auto()
    """Probabilities with a fixed sum, so one of them needs no coordinate."""
    PROBABILITY = enum.auto()
    """A single probability, which moves in its log-odds."""
    GENERATOR = enum.auto()
    """The generator of a phase-type distribution. Its transition and exit rates stay positive."""
    HIGH = enum.auto()
    """The upper end of a uniform distribution, which stays above the lower end."""
    BETA = enum.auto()
    """The β of `Riccati`, which stays above minus that distribution's arrival rate."""
    DECLARED = enum.auto()
    """A parameter of a user's own distribution, which moves within the range that it declares."""
    LINEAR = enum.auto()
    """A coordinate of the arrivals that may take any value."""
    THRESHOLD = enum.auto()
    """The shortest possible service time. It moves linearly, up to the shortest observed period."""


class Block(NamedTuple):
    """The coordinates that belong to one parameter, which may be an array."""

    name: str
    kind: Kind
    entries: tuple[int, ...]
    """Which entries of the flattened parameter move."""
    interval: Interval | None = None
    """The parameter's range, if its kind is `DECLARED`."""


def named_parameters(dist: Distribution) -> dict[str, Numeric]:
    """The parameters of `dist` by name, such as `shape`, `base.mean` or `components.0.mean`."""
    leaves = jax.tree.flatten_with_path(dist)[0]
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in leaves}


def with_parameters(dist: Distribution, values: dict[str, Numeric]) -> Distribution:
    """A copy of `dist` with the named parameters replaced. The values are not validated."""
    return jax.tree.unflatten(jax.tree.structure(dist), (named_parameters(dist) | values).values())


def holder(dist: Any, name: str) -> Any:
    """The distribution that directly owns the named parameter: `dist` itself, or a part of it."""
    for step in name.split(".")[:-1]:
        dist = dist[int(step)] if step.isdigit() else getattr(dist, step)
    return dist


def _jumps(generator: Numeric) -> Numeric:
    """Replace a generator's diagonal by the exit rates, so that every entry is a rate.

    The function is its own inverse.
    """
    return generator - np.eye(len(generator)) * (generator.diagonal() + generator.sum(-1))


def _kind(dist: Distribution, name: str, rounded: bool) -> Kind | None:
    """The kind of the named parameter, or None if the search does not move it."""
    owner = holder(dist, name)
    field = name.rsplit(".", 1)[-1]
    outermost = "." not in name
    if field in ("knots", "arrival_rate", "values"):
        return None
    if isinstance(owner, Deterministic):
        # With exact lengths, the likelihood has no gradient that leads to an atom, so the atom is
        # put on an observed length. With rounded ones, a lone constant moves within a step.
        return Kind.THRESHOLD if rounded and outermost else None
    if outermost and (field in ("delay", "low") or (isinstance(owner, Pareto) and field == "mean")):
        return Kind.THRESHOLD
    if isinstance(owner, Pareto | Lomax) and field == "shape":
        return Kind.TAIL_INDEX
    kinds = {
        "shape": Kind.SHAPE,
        "sigma": Kind.SHAPE,
        "weights": Kind.SHARES,
        "initial": Kind.SHARES,
        "atom": Kind.PROBABILITY,
        "generator": Kind.GENERATOR,
    }
    if isinstance(owner, Uniform | Riccati):
        kinds |= {"high": Kind.HIGH, "beta": Kind.BETA}
    return kinds.get(field, Kind.SCALE)


def _declared(owner: Any, kind: Kind, allowed: Range, start: np.ndarray) -> Interval | None:
    """The declared range of a parameter of a user's own class, or None if `kind` already suits it.

    `kind` was guessed from the parameter's name, which is reliable only for jaxq's own classes.
    """
    if type(owner).__module__.startswith("jaxq."):
        return None
    interval = Interval.of(allowed, float(start.flat[0]))
    if kind in (Kind.SCALE, Kind.SHAPE):
        return None if interval == (0, np.inf) and (start > 0).all() else interval
    # The other kinds, guessed from names such as "weights" or "delay", assume values that are not
    # negative. Most move by a factor, and so cannot leave 0.
    cannot_move = kind is not Kind.THRESHOLD and not start.any()
    return interval if cannot_move or (kind is not Kind.GENERATOR and (start < 0).any()) else None


class Coordinates(NamedTuple):
    """The layout of `u`: a block for each free parameter of the service, and then the arrivals.

    It is hashable, so that it can be a static argument of a compiled function.
    """

    blocks: tuple[Block, ...]
    of_arrivals: tuple[str, ...]
    """The names of the coordinates that follow those of the service."""

    @staticmethod
    def of(
        dist: Distribution, fixed: Collection[str], of_arrivals: tuple[str, ...], rounded: bool
    ) -> "Coordinates":
        """The layout for the initial distribution `dist`, without the parameters in `fixed`.

        `rounded` says whether the observed lengths were rounded.
        """
        blocks = []
        for (name, value), leaf in zip(named_parameters(dist).items(), declarations(dist)):
            kind = _kind(dist, name, rounded)
            if kind is None or name in fixed or leaf.discrete:
                continue
            if interval := _declared(holder(dist, name), kind, leaf.allowed, np.asarray(value)):
                blocks.append(Block(name, Kind.DECLARED, tuple(range(np.size(value))), interval))
                continue
            # An entry that starts at 0 is structural, and stays 0.
            value = _jumps(np.asarray(value)) if kind is Kind.GENERATOR else np.asarray(value)
            moves = (value > 1e-12 * value.max()) | (kind in (Kind.THRESHOLD, Kind.BETA))
            entries = np.flatnonzero(moves)[: -1 if kind is Kind.SHARES else None]
            if entries.size:
                blocks.append(Block(name, kind, tuple(entries.tolist())))
        return Coordinates(tuple(blocks), of_arrivals)

    @property
    def kinds(self) -> list[Kind]:
        own = [block.kind for block in self.blocks for _ in block.entries]
        return own + [Kind.SCALE if x == "arrival_rate" else Kind.LINEAR for x in self.of_arrivals]

    @property
    def names(self) -> list[str]:
        own = [block.name for block in self.blocks for _ in block.entries]
        return own + [*self.of_arrivals]

    @property
    def of_service(self) -> int:
        """The number of coordinates of the service distribution. They come first in `u`."""
        return sum(len(block.entries) for block in self.blocks)

    @property
    def view(self) -> tuple[Any, tuple]:
        """The layout with which `Descent` shows `u` to a user's optimiser, as a dict by name."""
        names = np.array(self.names)
        return view_of({name: np.flatnonzero(names == name).squeeze() for name in self.names})

    def decode(self, u: Array, start: Distribution, unit: Array, spread: Array) -> Distribution:
        """The service distribution at `u`, given the initial distribution `start`.

        A step of 1 moves a threshold by `unit`, and the logarithm of the mean by `spread`.
        """
        old = named_parameters(start)
        new = dict(old)
        at = 0
        for name, kind, entries, interval in self.blocks:
            x = old[name]
            prefix = name[: name.rfind(".") + 1]
            own = u[at : at + len(entries)]
            move = jnp.zeros(x.size).at[np.array(entries)].set(own).reshape(x.shape)
            factor = jnp.exp(move * spread if name == "mean" else move)
            at = at + len(entries)
            match kind:
                case Kind.SCALE | Kind.SHAPE:
                    new[name] = x * factor
                case Kind.DECLARED:
                    assert interval is not None
                    new[name] = interval.moved(x, move)
                case Kind.TAIL_INDEX:
                    new[name] = 1 + (x - 1) * factor
                case Kind.SHARES:
                    total = x.sum() if name.endswith("initial") else 1
                    new[name] = total * x * factor / (x * factor).sum()
                case Kind.PROBABILITY:
                    new[name] = x * factor / (1 - x + x * factor)
                case Kind.GENERATOR:
                    new[name] = _jumps(_jumps(x) * factor)
                case Kind.HIGH:
                    new[name] = new[prefix + "low"] + (x - old[prefix + "low"]) * factor
                case Kind.BETA:
                    own_rate = old[prefix + "arrival_rate"]
                    new[name] = (own_rate + x) * factor - own_rate
                case Kind.THRESHOLD:
                    new[name] = jnp.maximum(start._support()[0] + unit * move, 0)
        if isinstance(start, Pareto) and self.blocks and self.blocks[0].kind is Kind.THRESHOLD:
            # For Pareto, the entry "mean" holds the threshold so far. Convert it to the mean.
            new["mean"] *= new["shape"] / (new["shape"] - 1)
        return with_parameters(start, new)


_RANGE_NAMES = {
    Kind.THRESHOLD: "threshold",
    Kind.BETA: "real",
    Kind.GENERATOR: "real",
    Kind.TAIL_INDEX: "above 1",
    Kind.SHARES: "share",
    Kind.PROBABILITY: "share",
}
_INTERVAL_NAMES = {Interval(0, 1): "share", Interval(1, np.inf): "above 1"}


def ranges_of(coordinates: Coordinates) -> dict[str, str]:
    """The value of `Basis.ranges`: the range of each free parameter that is not simply positive."""
    found = {x.name: _RANGE_NAMES[x.kind] for x in coordinates.blocks if x.kind in _RANGE_NAMES}
    for block in coordinates.blocks:
        if block.interval and block.interval != (0, np.inf):
            found[block.name] = _INTERVAL_NAMES.get(block.interval, "real")
    return found
