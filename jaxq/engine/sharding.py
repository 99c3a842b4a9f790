"""Arguments that are sharded over a mesh: each device computes its own part of the batch."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxq.core.types import PyTree


def _sharding(x: Any) -> NamedSharding | None:
    """How x is sharded over a mesh, or None if it is not, or if that is unknown.

    A tracer shows only its sharding over explicit mesh axes. XLA splits the work over automatic
    ones.
    """
    if isinstance(x, jax.core.Tracer):
        typed = jax.typeof(x).sharding
        return typed if typed.mesh.explicit_axes else None
    own = getattr(x, "sharding", None)
    if isinstance(own, NamedSharding) and (own.mesh.explicit_axes or any(own.spec)):
        return own
    return None


def sharded_alike(results: PyTree, arguments: Sequence[Any], ndims: Sequence[int]) -> PyTree:
    """Under a trace, ask XLA to shard the results as it does the largest argument.

    On automatic axes a trace does not know the sharding, so it cannot name it. But XLA gives the
    result of an elementwise operation the sharding of its operands. So each result passes through
    a `select` whose condition comes from that argument. Both branches are the result itself, which
    leaves every value as it was. The barrier hides that from XLA, which would otherwise drop the
    `select` before it works out the shardings.
    """
    traced = [x for x, ndim in zip(arguments, ndims) if isinstance(x, jax.core.Tracer) and not ndim]
    if not traced or jax.device_count() == 1 or jax.sharding.get_abstract_mesh().manual_axes:
        return results
    like = max(traced, key=lambda x: x.size)

    def follow(x: jax.Array) -> jax.Array:
        if x.shape[: like.ndim] != like.shape:
            return x
        condition = lax.broadcast_in_dim(jnp.isnan(like), x.shape, tuple(range(like.ndim)))
        return lax.select(condition, lax.optimization_barrier(x), x)

    return jax.tree.map(follow, results)


class Split(NamedTuple):
    """How a batch is divided over a mesh: the partitioning of the results and of each argument."""

    mesh: Any
    batch: PartitionSpec
    arguments: tuple[PartitionSpec, ...]

    @staticmethod
    def of(arguments: Sequence[Any], ndims: Sequence[int]) -> "Split | None":
        """The split that the arguments' shardings imply, or None if none of them is sharded.

        Each axis of the batch is split as it is in the first argument that splits it.
        """
        shardings = list(map(_sharding, arguments))
        if not any(shardings):
            return None
        ranks = [x.ndim - ndim for x, ndim in zip(arguments, ndims)]
        batch: list[Any] = [None] * max(ranks)
        # Axes are counted from the right, as in broadcasting. A mesh axis can split only one.
        for own, rank in zip(shardings, ranks):
            for axis, names in enumerate(own.spec[:rank] if own else (), -rank):
                if not batch[axis] and not {*jax.tree.leaves(names)} & {*jax.tree.leaves(batch)}:
                    batch[axis] = names
        # An axis of length 1 is broadcast, so every device needs it whole.
        specs = (
            [batch[axis] if n > 1 else None for axis, n in enumerate(x.shape[:rank], -rank)]
            for x, rank in zip(arguments, ranks)
        )
        mesh = next(filter(None, shardings)).mesh
        return Split(mesh, PartitionSpec(*batch), tuple(PartitionSpec(*x) for x in specs))

    def run(self, function: Callable[[list], PyTree], arguments: list) -> PyTree:
        """Call `function` on each device's shards. Its results must have the batch's axes first."""
        if self.mesh.explicit_axes:
            shardings = [NamedSharding(self.mesh, x) for x in self.arguments]
            arguments = jax.reshard(arguments, shardings)
        specs: dict[str, Any] = {"in_specs": (list(self.arguments),), "out_specs": self.batch}
        return jax.shard_map(function, mesh=self.mesh, **specs, check_vma=False)(arguments)
