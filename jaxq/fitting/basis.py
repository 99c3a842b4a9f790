"""The data and the settings that a `Fit` keeps, for its tests, plots and forecasts."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxq.core import Numeric
from jaxq.fitting.data import Sample
from jaxq.fitting.problem import Optimizer


class Counts(NamedTuple):
    """Samples of the number present, or the arrivals in equal intervals, in order of time."""

    times: np.ndarray
    """When each sample was taken, or for arrivals the start of each interval."""
    counts: np.ndarray
    gaps: np.ndarray
    """Rows of (from, to) in which nothing was seen."""

    @property
    def step(self) -> float:
        """The usual time from one sample to the next."""
        return float(np.median(np.diff(self.times)))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Basis:
    """The private part of a `Fit`. For a batch, each result has a first axis over the data sets."""

    samples: list[Sample] | list[Counts]
    batched: bool = False
    method: str
    resolution: float = 0.0
    fixed: dict[str, np.ndarray | None]
    """The parameters that were not fitted, each with its value, or None if it kept its start."""
    ranges: dict[str, str]
    """The range of each parameter that is not simply positive, for its confidence interval.

    It is "real", "share", "threshold" or "above 1".
    """
    at_bound: Numeric = np.False_
    """Whether a threshold ended on a bound, where its error is one-sided."""
    free_parameters: int
    log_likelihood: Numeric | Callable[[], Numeric]
    """The value, or a function that computes it on demand if it is costly."""
    mean_stderr: Numeric
    """The standard error of the mean service time, which is not a parameter of every family."""
    rate_stderr: Numeric = None
    """The standard error of a periodic rate, in each quarter of an hour."""
    constant_service: bool = False
    """Whether the data show a constant service time, although the family is not `Deterministic`."""
    optimizer: Optimizer = None

    @property
    def sizes(self) -> list[int]:
        """The number of periods, jobs or samples in each data set."""
        return [len(sample[0]) for sample in self.samples]
