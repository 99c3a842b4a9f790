"""The caller's options for reading a file, collected and validated in one object."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxq.io.times import SECONDS

ROLES = ("length", "start", "end", "duration", "time", "state", "level", "count", "arrivals")
"""The keywords that name a column. A column's role is what the reader uses it for."""
CLOCKS = {"unix": (1.0, 0.0), "unix-ms": (1e-3, 0.0), "excel": (86400.0, -25569.0)}
"""For each choice of `clock`: the seconds in its unit, and its origin in units since 1970. Excel
counts days from 30 December 1899, which is 25,569 days before 1970."""
UNIX_CLOCKS = {"unix": 1.0, "unix-ms": 1e-3, "unix-us": 1e-6, "unix-ns": 1e-9}
"""The seconds in a unit, for the Unix times that the reader tells apart by their size."""
DURATION_UNITS = {"milliseconds": 1e-3, **SECONDS}
"""The seconds in each unit that a file's durations may have."""


class Options(NamedTuple):
    """The keywords of `read_observations`. `named` maps roles to the columns the caller named."""

    named: Mapping[str, Any]
    where: Mapping[str, Any] | None = None
    window: tuple[str, str] | None = None
    dates: tuple[str | None, str | None] | None = None
    unit: str | None = None
    duration_unit: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    on: Any = None
    off: Any = None
    above: float | None = None
    job_lengths: tuple[float | None, float | None] | None = None
    clock: str | None = None
    silence: str | None = None
    cumulative: bool | None = None
    bridge: Any = None
    any_of: Any = None
    timezone: str | None = None

    @staticmethod
    def of(**keywords: Any) -> "Options":
        """Build the options from keywords, and check those that have a fixed set of choices."""
        named = {role: keywords.pop(role, None) for role in ROLES}
        if keywords.get("above") is not None and named["level"] is None:
            # With a threshold, counts are readings like any others.
            named["level"] = named.pop("count")
        options = Options({role: x for role, x in named.items() if x is not None}, **keywords)
        choices: dict[str, Any] = {
            "unit": SECONDS,
            "duration_unit": DURATION_UNITS,
            "decimal": (".", ","),
            "clock": CLOCKS,
        }
        for name, allowed in choices.items():
            if (value := getattr(options, name)) not in (None, *allowed):
                raise ValueError(
                    f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}"
                )
        return options
