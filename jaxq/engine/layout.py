"""Lay a broadcast batch out as rows, and put the rows' results back in the batch's shape.

A model's points, such as its times, are cut into tiles of equal length. One model with one tile is
a row. For example, 3 models at 100 shared times make 3 rows with a tile of 128 each, and the column
of times is stored once. If each of the 3 models has one time of its own, the tile has the length 1.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxq.core import ranges
from jaxq.engine import footprint, placement
from jaxq.engine.grid import Grid, Task
from jaxq.engine.jacobians import split_shape

_LONGEST_TILE = 1 << 14
"""The most points in a row. A longer tile shares more work, and a shorter one needs less memory and
leaves more rows to spread over the threads."""
_PADDED_POINTS = 1 << 10
"""Each model's points are padded to `fewest_points` only if that makes at most this many in all.
Padding saves compilations, but in a large batch it would waste too much work."""
_CPU_ROW_BYTES = 32 << 20
"""On a CPU, a row that needs more scratch memory than this is given a shorter tile. That trades
shared work for less memory traffic."""
_SHORT_TILE = 64
"""A tile of at most this many points is shortened only to keep within the memory budget."""


class Setup(NamedTuple):
    """The static settings that `Layout` needs."""

    leaves: int
    """How many arguments are the model's. The others are points."""
    fewest_points: int
    """The least length to which the tile of a small call is padded."""


class Layout:
    """Rearranges broadcast arguments into rows, and the rows' results back into the batch's shape.

    It uses NumPy if the arguments are known, and JAX if they are traced. With `is_padded`, the
    length of a tile takes few values, so that one compiled program serves many shapes. `ndims` says
    for each argument how many trailing axes belong to one element, as those of a vector do.
    """

    def __init__(
        self, setup: Setup, ndims: tuple[int, ...], arguments: list, is_padded: bool
    ) -> None:
        self.xp: Any = jnp if ranges.is_traced(arguments) else np
        self.leaves = arguments[: setup.leaves]
        self.points = arguments[setup.leaves :]
        self.parts = list(map(split_shape, self.leaves, ndims))
        owns = [own for own, _ in self.parts]
        self.shape = ranges.broadcast(*owns, *(x.shape for x in self.points))
        self.batch = ranges.broadcast((1,) * len(self.shape), *owns)
        # Put first the axes along which the model varies. Along the rest, only the points vary.
        self.order = sorted(range(len(self.shape)), key=lambda axis: self.batch[axis] == 1)
        self.n_models = math.prod(self.batch)
        self.n_points = math.prod(n for n, own in zip(self.shape, self.batch) if own == 1)
        self.tile = max(self.n_points, 1)
        if is_padded and self.points:
            # Round the tile up to a power of 2, so that few different programs are compiled.
            padded = self.n_models * setup.fewest_points <= _PADDED_POINTS
            self.tile = max(1 << (self.tile - 1).bit_length(), setup.fewest_points * padded)
        self.tile = min(self.tile, _LONGEST_TILE)

    def fitted_columns(self, kernel: Callable) -> tuple[Grid, list]:
        """The grid and its columns, with a shorter tile if a row needs too much memory."""
        whole = self.columns()
        tile = self.tile
        need = Task(kernel, *whole).needs().scratch if tile > 1 else 0
        limit = min(footprint.room(), _CPU_ROW_BYTES) if placement.on_cpu() else footprint.room()
        if need <= limit or (tile <= _SHORT_TILE and need <= footprint.room()):
            return whole
        # Halve the tile as often as it would take to fit if memory were proportional to points.
        # Keep that tile if the budget demands it, or if it at least halves the memory.
        self.tile = max(tile >> (need // limit).bit_length(), 1)
        if need > footprint.room() or 2 * Task(kernel, *self.columns()).needs().scratch <= need:
            return self.columns()
        self.tile = tile
        return whole

    def columns(self) -> tuple[Grid, list]:
        """The grid and the column of each argument, for the current length of a tile.

        The grid has the model's batch axes and a last axis over the tiles.
        """
        xp = self.xp
        rank = len(self.shape)
        tiles = -(-self.n_points // self.tile)
        split = zip(self.leaves, self.parts)
        found = [(x.reshape(-1, *event), (*own, 1)) for x, (own, event) in split]
        for x in self.points:
            if x.size <= 1:  # All rows share this point. The sum gives 0 for an empty array.
                found.append((xp.full((1, self.tile), x.sum()), ()))
                continue
            x = x.reshape((1,) * (rank - x.ndim) + x.shape)
            # Points that are the same for every model are stored once, not once per model.
            varies = any(points > 1 and models > 1 for points, models in zip(x.shape, self.batch))
            full = [n if varies or length == 1 else 1 for n, length in zip(self.shape, self.batch)]
            own = (*(self.batch if varies else ()), tiles)
            x = xp.broadcast_to(x, full).transpose(self.order)
            x = x.reshape(math.prod(own[:-1]), self.n_points)
            if self.n_points % self.tile:
                x = xp.pad(x, ((0, 0), (0, -self.n_points % self.tile)), "edge")
            found.append((x.reshape(-1, self.tile), own))
        # A column with one value is shared by all rows, which the grid marks with None.
        owns = tuple(None if len(x) == 1 else own for x, own in found)
        return Grid((*self.batch, tiles), owns), [x[0] if len(x) == 1 else x for x, _ in found]

    def restore(self, x: Any) -> Any:
        """Turn a result with one entry per row into the broadcast shape, without the padding."""
        if self.points:
            padded = self.n_points + -self.n_points % self.tile
            x = x.reshape(self.n_models, padded, *x.shape[2:])[:, : self.n_points]
        x = x.reshape((*(self.shape[i] for i in self.order), *x.shape[1 + bool(self.points) :]))
        rank = len(self.shape)
        return x.transpose(*map(self.order.index, range(rank)), *range(rank, x.ndim))
