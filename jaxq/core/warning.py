"""Warnings that point at the user's own line, however deep in jaxq they arise."""

import inspect
import warnings

_OWN_PACKAGES = "jaxq", "contextlib"
"""The second wraps some of jaxq's functions."""


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN_PACKAGES:
        level += 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)
