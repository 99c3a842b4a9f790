"""Derivatives for each element of a batch, where `jax.grad` would add them up."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxq.core import Model, declarations, own_rules
from jaxq.engine.jacobians import WithJacobian, split_shape

M = TypeVar("M", bound=Model)


def _derivatives(owner: str, fn: Callable[[M], Array], model: M, relative: bool) -> M:
    """The derivatives of `fn` for each element, as a model. With `relative`, the elasticities."""
    if not isinstance(model, Model):
        raise ValueError(f"{owner}: model must be a jaxq queue or distribution, got {model!r:.80}")
    leaves, structure = jax.tree.flatten(model)
    leaves = [jnp.asarray(x) for x in leaves]
    ndims = [leaf.ndim for leaf in declarations(model)]
    value, columns = WithJacobian(
        lambda x: jnp.asarray(fn(jax.tree.unflatten(structure, x))),
        tuple(range(len(leaves))),
        tuple(ndims),
    )(leaves)
    events = (split_shape(x, ndim)[1] for x, ndim in zip(leaves, ndims))
    derivatives = [x.reshape(value.shape + event) for x, event in zip(columns, events)]
    batch = model.batch_shape
    extra = value.ndim - len(batch)
    # The batch's axes may come first in fn's result (as with a vector for each element), or last
    # (as when fn broadcasts the model against an array of times).
    leads = value.shape[: len(batch)] == batch
    trails = extra >= 0 and all(n in (1, m) for n, m in zip(batch, value.shape[extra:]))
    if not (leads or trails):
        raise ValueError(
            f"{owner}: fn must give a value for each element of the batch {batch}, "
            f"but gave shape {value.shape}; for a total, use jax.grad"
        )
    if relative:
        # The elasticity is (∂f/∂x) · x / f, with x reshaped to line up with the batch's axes.
        for index, (leaf, ndim) in enumerate(zip(leaves, ndims)):
            own, event = split_shape(leaf, ndim)
            level = leaf.reshape(own + (1,) * extra * leads + event)
            with own_rules():
                derivatives[index] *= level / value.reshape(value.shape + (1,) * ndim)
    return jax.tree.unflatten(structure, derivatives)


def sensitivities(fn: Callable[[M], Array], model: M) -> M:
    """∂fn/∂parameter for each element of a batch, in an object of the model's class.

    Each leaf has the shape of `fn(model)`, followed by the axes of a vector parameter. An element
    of `fn`'s result must depend on its own element of the batch alone.

    Args:
        fn: a function of the model, with a result for each element of its batch.
        model: a distribution or a queue.

    Returns:
        An object like `model`, whose parameters hold the derivatives.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> print(f"{jq.sensitivities(lambda x: x.busy_period().mean, queue).service.mean:.4f}")
        2.7183
    """
    return _derivatives("sensitivities", fn, model, relative=False)


def elasticities(fn: Callable[[M], Array], model: M) -> M:
    """∂log fn/∂log parameter: the percentage change for a change of 1%. See `sensitivities`.

    Args:
        fn: a function of the model, with a result for each element of its batch.
        model: a distribution or a queue.

    Returns:
        An object like `model`, whose parameters hold the elasticities.

    Examples:
        >>> queue = jq.MGInf(arrival_rate=1.0, service=jq.Exponential(mean=1.0))
        >>> print(f"{jq.elasticities(lambda x: x.busy_period().mean, queue).service.mean:.4f}")
        1.5820
    """
    return _derivatives("elasticities", fn, model, relative=True)
