"""`Model`, the base class of distributions, rates and queues, and the functions that walk one.

A model is a frozen dataclass and a pytree. Each field is declared as a numeric `parameter` (a
leaf), a `part` (another model) or a `static` setting. Parameters broadcast against each other, so
one object can describe a whole batch of models. Known values are validated on construction. Traced
values cannot be, so `is_valid` makes the same checks inside a compiled program.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxq.core import ranges
from jaxq.core.ranges import Range

M = TypeVar("M", bound="Model")


class Leaf(NamedTuple):
    """The declaration of a parameter. Its fields are the arguments of `parameter`."""

    allowed: Range = ranges.FINITE
    ndim: int = 0
    discrete: bool = False


class Requirement(NamedTuple):
    """A condition that involves several parameters, and the error message for when it fails.

    `holds` has a boolean for each element of the batch. If the condition applies to each of several
    items, such as the rows of a matrix, `each` is the noun for one item. `holds` then has an extra
    last axis over the items, and the error names the first one that fails.
    """

    holds: Array
    message: str
    each: str | None = None


@dataclasses.dataclass(frozen=True)
class _Built:
    """A record of how a traced model was built, kept when its parameters differ in batch rank.

    It travels in the pytree's auxiliary data, for `_align_if_stacked`. Its fields are left out of
    comparisons, so it never makes two tree structures unequal or causes a recompilation.
    """

    rank: int = dataclasses.field(compare=False)
    """The number of batch axes that the model had."""
    trace: object = dataclasses.field(compare=False)
    """The state of JAX's tracing at that time."""


_ALIGNED = _Built(0, None)
"""The record of every model that needs no alignment."""
_UNALIGNED: "weakref.WeakKeyDictionary[Model, _Built]" = weakref.WeakKeyDictionary()
"""The records of the traced models that may need alignment later."""


def parameter(
    allowed: Range = ranges.POSITIVE,
    *,
    ndim: int = 0,
    discrete: bool = False,
    default: Any = dataclasses.MISSING,
) -> Any:
    """Declare a numeric field, its range, and how many trailing axes one element of it has.

    Args:
        allowed: its range; by default finite and above 0.
        ndim: 1 for a vector, and 2 for a matrix.
        discrete: whether it is a whole number, with no derivative.
        default: its value if none is given.

    Returns:
        A dataclass field, whose value is checked and is a leaf of the pytree.

    Examples:
        >>> class Steps(jq.Distribution):
        ...     heights: list = jq.parameter(ndim=1)
        >>> Steps(heights=[[1, 2], [3, 4], [5, 6]]).batch_shape
        (3,)
    """
    return dataclasses.field(default=default, metadata={"leaf": Leaf(allowed, ndim, discrete)})


def part(kind: type, *, many: bool = False, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that holds another model, or with `many` a sequence of them."""
    return dataclasses.field(default=default, metadata={"kind": kind, "many": many})


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that is not a leaf. JAX compiles a separate program for each value."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(
    kw_only_default=True, frozen_default=True, field_specifiers=(parameter, part, static)
)
class Model:
    """An immutable batch of models. Subclasses become keyword-only dataclasses and pytrees."""

    _fields: ClassVar[dict[str, dataclasses.Field]]
    _static_defaults: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, kw_only=True, eq=False, repr=False)
        cls._fields = {field.name: field for field in dataclasses.fields(cls)}  # type: ignore[arg-type]
        fixed = [name for name, field in cls._fields.items() if "static" in field.metadata]
        dynamic = [name for name in cls._fields if name not in fixed]
        defaults = {name: cls._fields[name].default for name in fixed}
        cls._static_defaults = {x: y for x, y in defaults.items() if y is not dataclasses.MISSING}

        keys = [jax.tree_util.GetAttrKey(name) for name in dynamic]

        def flatten(model: Model) -> tuple[list, tuple]:
            values = vars(model)
            built = _UNALIGNED.get(model, _ALIGNED)
            return [values[name] for name in dynamic], (*[values[name] for name in fixed], built)

        def with_keys(model: Model) -> tuple[list, tuple]:
            children, settings = flatten(model)
            return list(zip(keys, children)), settings

        def unflatten(settings: tuple, children: Iterable[Any]) -> Model:
            # Do not validate: JAX also rebuilds a model with gradients or placeholder objects as
            # its leaves. The last of the settings is the `_Built` record.
            values = zip([*fixed, *dynamic], [*settings[:-1], *children], strict=True)
            model = unchecked(cls, **dict(values))
            if settings[-1].rank:
                _align_if_stacked(model, settings[-1])
            return model

        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        owner = type(self).__name__
        for name, field in self._fields.items():
            value = vars(self)[name]
            if "static" not in field.metadata and (value is not None or field.default is not None):
                vars(self)[name] = _accept(owner, field, self._declaration(name), value)
        self._complete()
        check_together(self)

    def _complete(self) -> None:
        """Fill in defaults that depend on other fields, and check the lengths of vectors."""

    def _requirements(self) -> list[Requirement]:
        """The conditions that the parameters must meet together, beyond each one's own range."""
        return []

    def _require_lengths(self, **lengths: int) -> None:
        """Raise unless all the named lengths are equal."""
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name} gives {length}" for name, length in lengths.items())
            raise ValueError(f"{type(self).__name__}: lengths do not match: {listed}")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. A field that was added after it was written gets its default."""
        given = (x for x in self._fields.values() if x.default is not dataclasses.MISSING)
        defaults = {x.name: x.default for x in given}
        vars(self).update(defaults | state)

    def _declaration(self, name: str) -> Leaf:
        """The declaration of a numeric field. An undeclared field may hold any finite number."""
        return self._fields[name].metadata.get("leaf") or Leaf()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape that the parameters broadcast to, less the axes of vector parameters."""
        return ranges.common_shape(type(self).__name__, _batch_shapes(self))

    def __getitem__(self, index: Any) -> Self:
        """The part of the batch that NumPy would pick from an array of `batch_shape`."""
        items = index if isinstance(index, tuple) else (index,)
        items = tuple(
            np.asarray(x, None if x else int) if isinstance(x, list) else x for x in items
        )
        # Try the index on a NumPy array first. JAX would clamp an index that is out of range, and
        # would apply a surplus index to the axis of a vector parameter.
        known = (np.zeros(x.shape, int) if ranges.is_traced(x) else x for x in items)
        try:
            np.broadcast_to(False, self.batch_shape)[tuple(known)]
        except IndexError as error:
            owner = f"{type(self).__name__} with batch shape {self.batch_shape}"
            raise IndexError(f"{owner}: {error}") from None
        whole = broadcast_model(self, self.batch_shape)
        return map_parameters(whole, lambda x, leaf: x[items + (slice(None),) * leaf.ndim])

    # Python would otherwise iterate with `__getitem__`, and an unbatched model would look empty.
    __iter__ = None

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            if isinstance(value, Array) and not ranges.is_traced(value):
                return np.array2string(np.asarray(value), threshold=8, separator=", ")
            return repr(value)

        values = ((name, vars(self)[name]) for name in self._fields)
        listed = ", ".join(f"{name}={show(value)}" for name, value in values if value is not None)
        return f"{type(self).__name__}({listed})"


def unchecked(cls: type[M], /, **values: Any) -> M:
    """A model of values that are not validated. Only a static field may be left to its default."""
    model = object.__new__(cls)
    vars(model).update(cls._static_defaults, **values)
    return model


def replaced(model: M, /, **values: Any) -> M:
    """A copy of the model with some fields replaced, and without validation."""
    return unchecked(type(model), **vars(model) | values)


def _map_field(model: Model, name: str, function: Callable[[Any, Leaf], Any]) -> Any:
    """The value of one field, with `function` applied to every leaf in it."""
    value = vars(model)[name]
    metadata = model._fields[name].metadata
    if value is None or "static" in metadata:
        return value
    if "kind" not in metadata:
        return function(value, model._declaration(name))
    if isinstance(value, tuple):
        return tuple(map_parameters(item, function) for item in value)
    return map_parameters(value, function)


def map_parameters(model: M, function: Callable[[Any, Leaf], Any]) -> M:
    """A copy of the model with each leaf replaced by `function(value, declaration)`.

    The leaves are visited in the pytree's order, and the copy is not validated.
    """
    return unchecked(type(model), **{x: _map_field(model, x, function) for x in model._fields})


def declarations(model: Model) -> list[Leaf]:
    """The declaration of each of the model's leaves, in the pytree's order."""
    found: list[Leaf] = []
    map_parameters(model, lambda _, leaf: found.append(leaf))
    return found


def parts(model: Model) -> list[Model]:
    """The models that this model's fields hold directly."""
    held = [vars(model)[name] for name, x in model._fields.items() if "kind" in x.metadata]
    return jax.tree.leaves(held, is_leaf=lambda x: isinstance(x, Model))


def submodels(model: Model) -> list[Model]:
    """The model itself, followed by every model nested in it at any depth."""
    return [model, *(x for own in parts(model) for x in submodels(own))]


def _batch_shapes(model: Model) -> dict[str, tuple[int, ...]]:
    """The batch shape of each leaf, keyed by the name of the field that holds it.

    A part can have several leaves. Their keys get primes, as in `service`, `service'`.
    """
    shapes = {}
    for name in model._fields:

        def record(value: Any, leaf: Leaf, name: str = name) -> None:
            while name in shapes:
                name += "'"
            shapes[name] = np.shape(value)[: np.ndim(value) - leaf.ndim]

        _map_field(model, name, record)
    return shapes


def broadcast_model(model: M, shape: tuple[int, ...]) -> M:
    """A copy of the model with the batch axes of every leaf broadcast to `shape`."""
    return map_parameters(
        model, lambda x, leaf: jnp.broadcast_to(x, shape + np.shape(x)[np.ndim(x) - leaf.ndim :])
    )


def _align(model: Model, rank: int, stacked: int) -> None:
    """Insert axes of length 1, in place, so each leaf has `rank` batch axes after `stacked` axes.

    `vmap` and `scan` stack their results on a new first axis of every leaf, but broadcasting lines
    axes up from the right. Leaves of shapes () and (3,) would become (n,) and (n, 3), which no
    longer line up. With the same rank they become (n, 1) and (n, 3), which do.
    """

    def widened(x: Array, leaf: Leaf) -> Array:
        return jnp.expand_dims(x, range(stacked, 2 * stacked + rank + leaf.ndim - jnp.ndim(x)))

    with jax.ensure_compile_time_eval():
        vars(model).update(vars(map_parameters(model, widened)))


def _align_if_stacked(model: Model, built: _Built) -> None:
    """Align the leaves of a model that was just unflattened, if a transformation stacked them.

    While a model is being built, a trace by `scan` looks the same as a trace by `jit`, where the
    leaves should keep their shapes. So alignment waits until the model has left that trace, and
    happens only if every leaf has gained the same leading axes.
    """
    leaves = jax.tree.leaves(model)
    if not leaves or not all(isinstance(x, Array) for x in leaves):
        return  # The leaves are placeholders, which have no shapes to align.
    shapes = _batch_shapes(model).values()
    stacked = max(map(len, shapes)) - built.rank
    if stacked == 0 and ranges.is_traced(leaves):
        _UNALIGNED[model] = built  # An outer transformation may still stack it.
    # New axes that appear inside the trace that built the model belong to a Jacobian, and the
    # leaves of a Jacobian must keep their shapes.
    has_left = get_opaque_trace_state() != built.trace
    if stacked > 0 and has_left and len({x[:stacked] for x in shapes}) == 1:
        _align(model, built.rank, stacked)


def check_together(model: Model) -> None:
    """Raise if the parameters do not broadcast, or are known to break a requirement.

    It also prepares a traced model for being stacked by `vmap` or `scan`: see `_align`.
    """
    owner = type(model).__name__
    leaves = jax.tree.leaves(model)
    if any(getattr(x, "ndim", 0) for x in leaves):
        rank = len(ranges.common_shape(owner, _batch_shapes(model)))
        # Under `vmap` the model can be aligned at once. Under any other trace, record its rank.
        if any(type(x).__name__ == "BatchTracer" for x in leaves):
            _align(model, rank, 0)
        elif ranges.is_traced(leaves) and min(map(len, _batch_shapes(model).values())) < rank:
            _UNALIGNED[model] = _Built(rank, get_opaque_trace_state())
    if all(map(ranges.is_traced, leaves)):
        return
    # Evaluate eagerly, so that requirements on known values are checked even under `jit`.
    with jax.ensure_compile_time_eval(), ranges.own_rules():
        requirements = model._requirements()
        known = [x for x in requirements if not ranges.is_traced(x.holds)]
        broken = next((x for x in known if not ranges.for_reducing(x.holds).all()), None)
    if broken:
        holds, message, each = broken
        index = list(ranges.first_failure(np.asarray(holds)))
        which = f": {each} {index.pop()} fails" if each else ""
        place = f" (at index {index})" if index else ""
        raise ValueError(f"{owner}: {message}{which}{place}")


@ranges.own_rules()
def is_valid(model: Model) -> Array:
    """Whether each element of the batch meets all its ranges and requirements. It can be traced."""
    conditions = [x.holds.all(-1) if x.each else x.holds for x in model._requirements()]
    for name, field in model._fields.items():
        if not {"kind", "static"} & field.metadata.keys() and vars(model)[name] is not None:
            leaf = model._declaration(name)
            inside = leaf.allowed.contains(jnp.asarray(vars(model)[name]))
            conditions.append(inside.all(tuple(range(-leaf.ndim, 0))))
    conditions += map(is_valid, parts(model))
    return functools.reduce(jnp.logical_and, conditions, jnp.array(True))


def _scipy_advice(item: object, kind: type) -> str:
    """A hint to append to the error if a SciPy object was given for a `kind`, or else ""."""
    if not type(item).__module__.startswith("scipy."):
        return ""
    if kind.__name__ == "BatchSize":
        return "; give its probabilities as DiscreteBatch(probs=dist.pmf([1, 2, ...]))"
    if hasattr(item, "icdf"):
        return "; SciPy's new classes do not show their family, so name it, as in jaxq.Gamma(...)"
    return "; convert a SciPy distribution with jaxq.from_scipy"


def _accept(owner: str, field: dataclasses.Field, leaf: Leaf, value: Any) -> Any:
    """Validate the value given for a part or a parameter, and return it in its stored form."""
    if "kind" in field.metadata:
        kind = field.metadata["kind"]
        many = field.metadata["many"]
        items = tuple(value) if many and isinstance(value, list | tuple) else (value,)
        if not items or not all(isinstance(item, kind) for item in items):
            wanted = f"a list of {kind.__name__} objects" if many else f"a {kind.__name__}"
            advice = next(filter(None, (_scipy_advice(x, kind) for x in items)), "")
            raise ValueError(f"{owner}: {field.name} must be {wanted}, got {value!r:.80}{advice}")
        return items if many else value
    array = ranges.checked(owner, field.name, value, leaf.allowed)
    if array.ndim < leaf.ndim or 0 in array.shape[array.ndim - leaf.ndim :]:
        wanted = "vector" if leaf.ndim == 1 else "matrix"
        raise ValueError(
            f"{owner}: {field.name} must be a non-empty {wanted}, got shape {array.shape}"
        )
    return array
