"""Report the progress of a long search among models, and enforce its time limit.

The likelihoods call `count_step`, which finds the current stage in a context variable. So no
progress object has to be passed down through the fitting code.
"""

import contextlib
import contextvars
import math
import sys
import time
from collections.abc import Iterator
from typing import Self

from tqdm.auto import tqdm

_BAR_AFTER = 2
"""Seconds after which a terminal shows a counter. A quicker search needs none."""
_LINE_EVERY = 30
"""Seconds between progress lines when stderr is a file or a pipe, where every line is kept."""


class OutOfTime(Exception):
    """A search was given up, as it ran past its deadline."""


class Progress:
    """Counts the evaluations of likelihoods, and reports the current stage on stderr."""

    def __init__(self, shown: bool) -> None:
        on_terminal = sys.stderr.isatty()
        hidden = not (shown and on_terminal)
        self._bar = tqdm(unit=" steps", delay=_BAR_AFTER, leave=False, disable=hidden)
        self._began = time.monotonic()
        self._next_line = self._began + _LINE_EVERY if shown and not on_terminal else math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    @contextlib.contextmanager
    def stage(self, doing: str, deadline: float = math.inf) -> Iterator[None]:
        """A context in which this thread's steps are reported under the label `doing`.

        A step after `deadline`, which is a value of `time.monotonic`, raises `OutOfTime`.
        """
        token = _STAGE.set((self, doing, deadline))
        try:
            yield
        finally:
            _STAGE.reset(token)

    def show(self, doing: str) -> None:
        """Count one step, and update the counter or print a line if one is due."""
        self._bar.set_description(doing, refresh=False)
        self._bar.update()
        if (now := time.monotonic()) > self._next_line:
            self._next_line = now + _LINE_EVERY
            print(f"jaxq: still {doing}, after {now - self._began:.0f} s", file=sys.stderr)


_STAGE: contextvars.ContextVar[tuple[Progress, str, float] | None]
_STAGE = contextvars.ContextVar("stage", default=None)


def count_step() -> None:
    """Count one evaluation of a likelihood, and check the deadline. Outside a stage, do nothing."""
    if stage := _STAGE.get():
        progress, doing, deadline = stage
        if time.monotonic() > deadline:
            raise OutOfTime
        progress.show(doing)
