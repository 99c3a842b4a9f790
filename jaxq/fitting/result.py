"""A fitted queue, and how far to trust it."""

import statistics
from typing import Any

import numpy as np

from jaxq.core import ranges
from jaxq.core.formatting import format_table, html_table
from jaxq.distributions.rates import WeeklyRate
from jaxq.fitting import bootstrap, diagnostics, objectives
from jaxq.fitting.data import Sample
from jaxq.fitting.diagnostics import TestResult
from jaxq.fitting.estimation import Settings
from jaxq.fitting.rhythm import Rhythm
from jaxq.queues.computed import Computed
from jaxq.queues.finite import MXG1N
from jaxq.queues.infinite import MGInf
from jaxq.queues.varying.queue import MtGInf

_NUMBERS = np.ndarray | np.generic | float
_STATE: dict[str, Any] = {
    "queue": MGInf | MtGInf | MXG1N,
    **dict.fromkeys(["parameters", "stderr", "ranges", "fixed"], dict),
    **dict.fromkeys(["at_bound", "log_likelihood", "resolution"], _NUMBERS),
    **dict.fromkeys(["jobs", "rate_stderr"], _NUMBERS | None),
    **dict.fromkeys(["batched", "of_jobs"], bool),
    **dict.fromkeys(["samples", "warnings"], list),
    "converged": bool | np.ndarray,
    "free_parameters": int,
    "harmonics": int | None,
    "method": str,
}
"""What pickles and saved files hold of a fit."""


class Fit:
    """What `fit` found. For a batch of data sets, every value has a first axis over them.

    Attributes:
        service: the fitted service distribution.
        queue: the fitted queue, ready for `jaxq.planning`.
        arrivals: the fitted `Rate`, or None for steady arrivals.
        harmonics: how many it has.
        jobs: the estimated number of jobs behind a record that was fitted with a period; else None.
        parameters: the estimates by name, with the mean `arrival_rate` if that was estimated.
        stderr: their standard errors, and that of `jobs`; 0 for a parameter that was held fixed.
        converged: whether the search ended at an optimum inside the family.
        warnings: plain reasons for doubt; for a batch, those that hold for any data set.
    """

    def __init__(
        self, state: dict[str, Any], optimizer: Any = None, among_others: bool = False
    ) -> None:
        self._state, self._optimizer, self._among_others = state, optimizer, among_others
        self.queue, self.service = state["queue"], state["queue"].service
        self.arrivals: Any = getattr(self.queue, "arrivals", None)
        self.harmonics, self.jobs = state["harmonics"], state["jobs"]
        self.parameters: dict[str, Any] = state["parameters"]
        self.stderr: dict[str, Any] = state["stderr"]
        self.converged, self.warnings = state["converged"], state["warnings"]

    def __getstate__(self) -> dict[str, Any]:
        """An optimiser is code, so a bootstrap of the copy uses L-BFGS."""
        return self._state | {"log_likelihood": self.log_likelihood}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Fit.__init__(self, state)

    @classmethod
    def _restored(cls, state: dict[str, Any]) -> "Fit":
        """From a file, which may hold anything."""
        for name, kind in _STATE.items():
            if not isinstance(state.get(name, ...), kind):
                raise ValueError(f"Fit: {name} is missing, or of the wrong type")
        for sample in state["samples"]:
            Sample.of("Fit", *Sample(**sample)[:3])
        for name, value in state["parameters"].items():
            ranges.known("Fit", name, value, ranges.FINITE)
            error = state["stderr"].get(name)
            if not isinstance(error, _NUMBERS) or np.shape(error) != np.shape(value):
                raise ValueError(f"Fit: stderr does not match the parameter {name}")
        if len(state["samples"]) != np.prod(state["queue"].batch_shape):
            raise ValueError("Fit: there must be a data set for each queue")
        return cls(state)

    @property
    def family(self) -> str:
        return type(self.service).__name__

    @property
    def busy_period(self) -> Computed:
        """The fitted distribution of the busy periods."""
        return objectives.observed_period(self.queue)

    @property
    def log_likelihood(self) -> Any:
        """Of the lengths, and of the idle periods if the arrivals were estimated from them."""
        if callable(self._state["log_likelihood"]):
            self._state["log_likelihood"] = self._state["log_likelihood"]()
        return self._state["log_likelihood"]

    @property
    def aic(self) -> Any:
        """Akaike's criterion: the lower the better."""
        return 2 * self._state["free_parameters"] - 2 * self.log_likelihood

    def _estimates(self) -> dict[str, Any]:
        return self.parameters | ({} if self.jobs is None else {"jobs": self.jobs})

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """(low, high) for each parameter, symmetric in its logarithm where it must be positive."""
        ranges.known("intervals", "level", level, ranges.OPEN_UNIT)
        score, found = statistics.NormalDist().inv_cdf((1 + level) / 2), {}
        for name, value in self._estimates().items():
            reach, allowed = score * self.stderr[name], self._state["ranges"].get(name)
            if allowed in ("threshold", "real"):
                low, high = value - reach, value + reach
                if allowed == "threshold":
                    # At its bound the error is one-sided and exponential.
                    farthest = value + np.log1p(-level) * self.stderr[name]
                    low = np.where(self._state["at_bound"], np.minimum(low, farthest), low).clip(0)
            else:
                floor = allowed == "above 1"
                with np.errstate(all="ignore"):
                    factor = np.where(reach == 0, 1, np.exp(reach / (value - floor)))
                low, high = floor + (value - floor) / factor, floor + (value - floor) * factor
                high = np.minimum(high, 1) if allowed == "share" else high
            found[name] = low, high
        return found

    def _only_sample(self, what: str) -> Sample:
        if self._state["batched"]:
            raise ValueError(f"{what} takes the fit of one data set, not of a batch")
        return Sample(**self._state["samples"][0])

    def _settings(self) -> Settings:
        """For a fit to other data that starts from this one."""
        state, rhythm, server = self._state, None, self.queue
        if self.arrivals:
            days = len(self.arrivals.factors) if isinstance(self.arrivals, WeeklyRate) else 1
            rhythm = Rhythm(float(self.arrivals.period), days, self.harmonics)
        if state["of_jobs"]:
            server = objectives.Jobs()
        elif isinstance(server, MtGInf) or not (hasattr(server, "capacity") or server.batch):
            server = None
        given = self.service, state["fixed"], state["resolution"], state["method"]
        return Settings(*given, server, self._optimizer, rhythm, self._among_others)

    def goodness_of_fit(
        self, replicates: int = 99, *, seed: int = 0, progress: bool = False
    ) -> TestResult:
        """A parametric bootstrap: the data's distance from the fit, among simulated refits."""
        sample = self._only_sample("goodness_of_fit")
        rate = self.arrivals or float(self.queue.arrival_rate)
        replicates = ranges.count("goodness_of_fit", "replicates", replicates, 1)
        settings, estimated = self._settings(), "arrival_rate" in self.parameters
        return bootstrap.test(sample, settings, rate, estimated, replicates, seed, progress)

    def idle_test(self, replicates: int = 999, *, seed: int = 0) -> TestResult:
        """Whether the waits for arrivals are exponential, on the clock of the fitted arrivals."""
        sample, step = self._only_sample("idle_test"), self._state["resolution"]
        if not self.arrivals:
            idle = sample.idle
            return diagnostics.idle_test(idle, resolution=step, replicates=replicates, seed=seed)
        of_jobs = self._state["of_jobs"]
        waits = diagnostics.rescaled_waits(sample, self.arrivals, of_jobs, step, seed)
        return diagnostics.idle_test(waits, replicates=replicates, seed=seed)

    def _report(self) -> tuple[str, list[str], list[list], list[str]]:
        """A title, a header, rows and notes."""
        state, intervals = self._state, self.intervals()
        count = sum(len(sample["busy"]) for sample in state["samples"])
        what = "jobs" if state["of_jobs"] else "busy periods"
        title = f"{self.family} service, fitted to {count:,} {what} by {state['method']}"
        title += f" in {len(state['samples'])} data sets" * state["batched"]
        title += f", with {self.harmonics} harmonics in the arrivals" if self.arrivals else ""
        rows = [
            [
                name + (str(list(at)) if at else ""),
                *(np.asarray(x)[at] for x in (value, self.stderr[name], *intervals[name])),
            ]
            for name, value in self._estimates().items()
            for at in list(np.ndindex(np.shape(value)))[:16]
        ]
        notes = [f"warning: {text}" for text in self.warnings]
        if not state["batched"]:
            summary = f"load {float(self.queue.load):.4g}, service cv {float(self.service.cv):.4g}"
            if state["method"] == "likelihood":
                summary += f", log-likelihood {self.log_likelihood:.1f}, AIC {self.aic:.1f}"
            notes.insert(0, summary)
        return title, ["parameter", "estimate", "stderr", "95% from", "to"], rows, notes

    def __repr__(self) -> str:
        title, header, rows, notes = self._report()
        return "\n".join([title, format_table(header, rows), *notes])

    def _repr_html_(self) -> str:
        title, header, rows, notes = self._report()
        return html_table(header, rows, title, notes)


class Comparison(tuple[Fit, ...]):
    """Fits of one data set, from the lowest AIC up."""

    def _table(self) -> tuple[list[str], list[list]]:
        rows = [
            [
                x.family,
                *(f"{score:.1f}" for score in (x.log_likelihood, x.aic, x.aic - self[0].aic)),
                x.service.mean,
                x.service.cv,
                "yes" if x.converged else "no",
            ]
            for x in self
        ]
        return ["family", "log-likelihood", "AIC", "ΔAIC", "mean", "cv", "converged"], rows

    def __repr__(self) -> str:
        return format_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())
