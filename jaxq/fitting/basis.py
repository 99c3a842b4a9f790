"""What a fit rests on: its data and its settings, which tests, pictures and forecasts need."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxq.core import Numeric
from jaxq.fitting.data import Sample


class Counts(NamedTuple):
    """Samples of the number present, or the arrivals in equal intervals, in order of time."""

    times: np.ndarray
    """For arrivals, the start of each interval."""
    counts: np.ndarray
    gaps: np.ndarray
    """Rows of (from, to) in which nothing was seen."""

    @property
    def step(self) -> float:
        """The usual time from one sample to the next."""
        return float(np.median(np.diff(self.times)))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Basis:
    """For a batch of data sets, each number has a first axis over them."""

    samples: list[Sample] | list[Counts]
    batched: bool = False
    method: str
    resolution: float = 0.0
    fixed: dict[str, np.ndarray | None]
    """The parameters that were held: each with its value, or None if that was its start."""
    ranges: dict[str, str]
    """For the parameters that are not just positive: "real", "share", "threshold" or "above 1"."""
    at_bound: Numeric = np.False_
    free_parameters: int
    log_likelihood: Numeric | Callable[[], Numeric]
    """A function stands for one that is costly, until it is asked for."""
    mean_stderr: Numeric
    """That of the mean service time, which is not a parameter of every family."""
    rate_stderr: Numeric = None
    """That of a periodic rate, in each quarter of an hour."""
    constant_service: bool = False
    """Whether the data show a constant service time, and the family is another."""
    optimizer: Any = None

    @property
    def sizes(self) -> list[int]:
        """The number of periods, jobs or samples in each data set."""
        return [len(sample[0]) for sample in self.samples]
