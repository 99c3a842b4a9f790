"""`Result`, the base class of results: an immutable record that is a pytree and a tuple."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import numpy as np

from jaxq.core.formatting import html_table

_MOST_ROWS = 60
"""A notebook shows at most this many rows of a result, so that a large batch does not flood it."""


def extra() -> Any:
    """Declare a field that is left out of the tuple, so adding it breaks no code that unpacks."""
    return dataclasses.field(default=None, kw_only=True)


def attached() -> Any:
    """Declare an `extra` field that holds no numbers, and does not affect the pytree's structure.

    Results that differ only in such a field can go through one `jax.tree.map`, which keeps the
    value of the first result.
    """
    return dataclasses.field(default=None, kw_only=True, metadata={"attached": True})


@dataclasses.dataclass(frozen=True)
class _Attached:
    """A result's `attached` values, as auxiliary pytree data that always compares equal."""

    values: dict[str, Any] = dataclasses.field(compare=False)


@dataclass_transform(frozen_default=True, field_specifiers=(extra, attached))
class Result(tuple):
    """Subclasses list their fields, and then act as both named tuples and frozen dataclasses."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]
    _fields: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, init=False, eq=False, frozen=True)
        carried = [x.name for x in dataclasses.fields(cls) if "attached" in x.metadata]
        names = [name for name in cls.__dataclass_fields__ if name not in carried]
        cls._fields = tuple(x.name for x in dataclasses.fields(cls) if not x.kw_only)
        keys = list(map(jax.tree_util.GetAttrKey, names))

        def flatten(result: Result) -> tuple[list, _Attached]:
            children = [(key, getattr(result, name)) for key, name in zip(keys, names)]
            return children, _Attached({name: getattr(result, name) for name in carried})

        def unflatten(kept: _Attached, children: Iterable) -> Result:
            return cls(**dict(zip(names, children)), **kept.values)

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __new__(cls, *values: Any, **named: Any) -> Self:
        given = dict(zip(cls._fields, values), **named)
        allowed = set(cls._fields) <= given.keys() <= cls.__dataclass_fields__.keys()
        if not allowed or len(given) != len(values) + len(named):
            raise TypeError(f"{cls.__name__} takes {', '.join(cls.__dataclass_fields__)}")
        result = super().__new__(cls, [given[name] for name in cls._fields])
        vars(result).update(given)
        return result

    def __getnewargs__(self) -> tuple:
        return tuple(self)

    @classmethod
    def _make(cls, values: Iterable) -> Self:
        return cls(*values)

    def _asdict(self) -> dict[str, Any]:
        return dict(zip(self._fields, self))

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**all_fields(self) | changes)

    def _repr_html_(self) -> str:
        """A table for a notebook, with a row for each element of the batch."""
        columns = _columns("", self)
        # A field with fewer axes describes the leading ones, so it is repeated along the others.
        ndim = max(x.ndim for x in columns.values())
        padded = (x[(..., *[None] * (ndim - x.ndim))] for x in columns.values())
        arrays = np.broadcast_arrays(*padded)
        rows = [
            [", ".join(map(str, at)), *(str(x[at]) if x.dtype == bool else x[at] for x in arrays)]
            for at in itertools.islice(np.ndindex(arrays[0].shape), _MOST_ROWS)
        ]
        notes = [f"and {arrays[0].size - len(rows):,} more rows"] * (arrays[0].size > len(rows))
        return html_table(["", *columns], rows, type(self).__name__, notes)


def all_fields(result: Result) -> dict[str, Any]:
    """Every field of the result by name, including the `extra` ones."""
    return {name: getattr(result, name) for name in result.__dataclass_fields__}


def _columns(name: str, value: Any) -> dict[str, np.ndarray]:
    """Flatten nested results and dicts into table columns, each named by its path of keys."""
    value = all_fields(value) if isinstance(value, Result) else value
    if not isinstance(value, dict):
        return {name: np.asarray(value)} if jax.tree.leaves(value) else {}
    inner = (_columns(f"{name} {key}".strip(), x) for key, x in value.items())
    return {key: x for columns in inner for key, x in columns.items()}
