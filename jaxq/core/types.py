"""Type aliases that several layers share."""

from typing import Any, TypeAlias

PyTree: TypeAlias = Any
"""Arrays nested in tuples, lists, dicts or models. Python's types cannot describe the nesting."""
