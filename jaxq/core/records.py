"""Results that gain fields, and still unpack as the tuples that they were."""

from typing import Any, ClassVar, Self

import jax


class WithExtras:
    """Mix into a subclass of a named tuple. Its annotations are keywords, attributes and leaves."""

    _names: ClassVar[tuple[str, ...]]
    _extras: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        cls._extras = tuple(cls.__annotations__)
        names = cls._names = cls._fields + cls._extras  # type: ignore[attr-defined]
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda record: (
                [(jax.tree_util.GetAttrKey(x), getattr(record, x)) for x in names],
                None,
            ),
            lambda _, values: cls(**dict(zip(names, values))),
        )

    def __new__(cls, *values: Any, **named: Any) -> Self:
        extras = {name: named.pop(name, None) for name in cls._extras}
        record = super().__new__(cls, *values, **named)
        vars(record).update(extras)
        return record

    def _everything(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._names}

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._everything() | changes)

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in self._everything().items())
        return f"{type(self).__name__}({listed})"
