"""Derivatives for each element of a batch, where `jax.grad` would add them up."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxq.core import Model, own_rules
from jaxq.engine.jacobians import split_shape

M = TypeVar("M", bound=Model)


def element_jacobians(
    fn: Callable[[list[Array]], Any], leaves: list[Array], ndims: list[int]
) -> tuple[Any, list[Any]]:
    """fn's values, and for each leaf their derivatives in an element's own entries of it."""
    values, linear = jax.linearize(fn, leaves)

    def in_leaf(index: int) -> Any:
        leaf = leaves[index]
        _, event = split_shape(leaf, ndims[index])

        def along(direction: Array) -> Any:
            moves = [jnp.zeros_like(x) for x in leaves]
            moves[index] = jnp.broadcast_to(direction.reshape(event), leaf.shape)
            return linear(moves)

        if not event:
            return along(jnp.ones((), leaf.dtype))
        slopes = jax.vmap(along, out_axes=-1)(jnp.eye(math.prod(event), dtype=leaf.dtype))
        return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], *event), slopes)

    return values, [in_leaf(index) for index in range(len(leaves))]


def _slopes(owner: str, fn: Callable[[M], Array], model: M, relative: bool) -> M:
    if not isinstance(model, Model):
        raise ValueError(f"{owner}: model must be a jaxq queue or law, got {model!r:.80}")
    leaves, structure = jax.tree.flatten(model)
    leaves = [jnp.asarray(x) for x in leaves]
    ndims = [leaf.ndim for leaf in model._declarations()]
    value, slopes = element_jacobians(
        lambda x: jnp.asarray(fn(jax.tree.unflatten(structure, x))), leaves, ndims
    )
    batch = model.batch_shape
    extra = value.ndim - len(batch)
    leads = value.shape[: len(batch)] == batch
    trails = extra >= 0 and all(n in (1, m) for n, m in zip(batch, value.shape[extra:]))
    if not (leads or trails):
        raise ValueError(
            f"{owner}: fn must give a value for each element of the batch {batch}, "
            f"but gave shape {value.shape}; for a total, use jax.grad"
        )
    if relative:
        for index, (leaf, ndim) in enumerate(zip(leaves, ndims)):
            own, event = split_shape(leaf, ndim)
            level = leaf.reshape(own + (1,) * extra * leads + event)
            with own_rules():
                slopes[index] *= level / value.reshape(value.shape + (1,) * ndim)
    return jax.tree.unflatten(structure, slopes)


def sensitivities(fn: Callable[[M], Array], model: M) -> M:
    """∂fn/∂parameter for each element of a batch, in an object of the model's class.

    Each leaf has the shape of `fn(model)`, followed by the axes of a vector parameter. An element
    of `fn`'s result must depend on its own element of the batch alone.
    """
    return _slopes("sensitivities", fn, model, relative=False)


def elasticities(fn: Callable[[M], Array], model: M) -> M:
    """∂log fn/∂log parameter: the percentage change for a change of 1%. See `sensitivities`."""
    return _slopes("elasticities", fn, model, relative=True)
