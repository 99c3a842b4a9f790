"""`Reading`, the account of how a file was interpreted, which lets a user check the guesses."""

import dataclasses
from typing import Any

import numpy as np

from jaxq.core.warning import warn_caller

_LARGE_PART = 0.2
"""A warning is given if more than this share of the time is in gaps, or of the periods is censored.
It is a judgement: a lower share would also warn about records with a few ordinary outages."""
_MEANINGS = {"counts": "the number present at each time", "arrivals": "arrivals in each interval"}
"""What the numbers are, in each kind of record of counts."""


def shown(t: float, clock: bool) -> str | float:
    """A time for display: a date and time if `clock` (t is microseconds since 1970), else t."""
    return str(np.datetime64(int(t // 1e6), "s")).replace("T", " ") if clock else float(t)


@dataclasses.dataclass(frozen=True)
class Reading:
    """How a file was read. Fields that do not apply to its kind of file are None.

    Attributes:
        kind: "busy periods", "jobs", "states", "readings", "counts" (of the number present) or
            "arrivals" (in each interval).
        columns: the column that served for each role, such as {"time": "ts", "level": "watts"}.
        on, off: the values of the state that were taken to mean on, and to mean off.
        above: the threshold of the readings, or with `cumulative` of their rise.
        silence: what a long time without a row was taken for: "gap", "same" or "off".
        first, last: the times that the file covers, as text if they are clock times.
        busy_share, gap_share: the shares of that time that were busy, and that are not known.
        origin: the clock time from which `Observations.starts` and `times` count.
        trace: times on that scale and the readings there, thinned out for a plot.
        step: the time between regular samples, in the unit of the results.
        guessed: whether the reader chose by itself between the number present and arrivals.

    Examples:
        >>> jq.read_observations({"start": [0, 1, 7], "end": [2, 4, 9]}).reading.kind
        'jobs'
    """

    kind: str
    columns: dict[str, str] = dataclasses.field(default_factory=dict)
    on: list[str] | None = None
    off: list[str] | None = None
    above: float | None = None
    cumulative: bool = False
    silence: str | None = None
    first: str | float | None = None
    last: str | float | None = None
    busy_share: float | None = None
    gap_share: float | None = None
    origin: str | None = None
    trace: np.ndarray | None = dataclasses.field(default=None, repr=False, compare=False)
    step: float | None = None
    guessed: bool = False

    def as_dict(self) -> dict[str, Any]:
        """The fields as a dict for JSON, without the trace."""
        return {name: x for name, x in vars(self).items() if name != "trace"}

    def __str__(self) -> str:
        noun = {"busy periods": "list", "jobs": "log"}.get(self.kind, "record")
        lines = {role: f"column {name}" for role, name in self.columns.items()}
        for name, values in {"on": self.on, "off": self.off}.items():
            if values is not None:
                lines[name] = ", ".join(values[:10]) + ", ..." * (len(values) > 10) or "no value"
        if self.above is not None:
            what = "the rise between readings" if self.cumulative else "the reading"
            lines["on"] = f"while {what} is above {self.above:g}"
        if self.kind in _MEANINGS:
            lines["taken as"] = self._meaning_of_counts()
        if self.silence:
            off = "a count of 0" if self.kind in _MEANINGS else "off"
            lines["silence"] = {"gap": "a gap", "same": "no change", "off": off}[self.silence]
        if self.first is not None:
            lines["covers"] = f"{self.first} to {self.last}"
        if self.busy_share is not None:
            lines["busy"] = f"{self.busy_share:.1%} of the time"
        if self.gap_share is not None:
            lines["gaps"] = f"{self.gap_share:.1%} of the time"
        rows = (f"  {name:10}{text}" for name, text in lines.items())
        return "\n".join([f"Read as a {noun} of {self.kind}:", *rows])

    def _meaning_of_counts(self) -> str:
        """What the counts were taken to be and, if that was a guess, how to ask for the other."""
        text = _MEANINGS[self.kind] + ", from the rise of a running total" * self.cumulative
        if not self.guessed:
            return text
        if self.kind == "counts":
            return f"{text}; for {_MEANINGS['arrivals']}, give --arrivals (in Python, arrivals=)"
        return f"{text}; for {_MEANINGS['counts']}, give --count (in Python, count=)"

    def warn_of_losses(self, censored: np.ndarray | None, group: str = "") -> None:
        """Warn if gaps take much of the time, or cut many busy periods short.

        `group` is a prefix for the message, such as "site A: ".
        """
        if (self.gap_share or 0) > _LARGE_PART:
            what = "count" if self.kind in _MEANINGS else "state"
            warn_caller(
                f"{group}{self.gap_share:.0%} of the time is lost to gaps, where the {what} is "
                "not known"
            )
        if censored is None or self.kind == "busy periods":
            return
        if censored.sum() > max(_LARGE_PART * len(censored), 1):
            warn_caller(
                f"{group}{censored.sum():,} of {len(censored):,} busy periods are cut short by gaps"
            )
