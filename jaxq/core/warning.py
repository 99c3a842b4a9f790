"""Warnings that point at the user's own line, however deep in jaxq they arise."""

import inspect
import warnings

_OWN_PACKAGES = "jaxq", "contextlib"
"""The packages whose frames are skipped. `contextlib` wraps the functions that are decorated with a
context manager, so its frames appear among jaxq's."""


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that is attributed to the nearest caller outside jaxq."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN_PACKAGES:
        level += 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)
