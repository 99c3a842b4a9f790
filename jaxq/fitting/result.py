"""A fitted queue, and how far to trust it."""

import statistics
from collections.abc import Collection
from typing import Any

import numpy as np

from jaxq.core import ranges
from jaxq.core.formatting import format_table, html_table
from jaxq.distributions import Deterministic
from jaxq.distributions.rates import WeeklyRate
from jaxq.fitting import initial_values
from jaxq.fitting.data import Sample
from jaxq.fitting.inference import bootstrap, diagnostics
from jaxq.fitting.inference.diagnostics import TestResult
from jaxq.fitting.inference.summary import CONSTANT
from jaxq.fitting.periodic import Periodicity
from jaxq.fitting.problem import Settings, observed_period
from jaxq.fitting.random_level import RandomLevel, Stretches
from jaxq.fitting.search import Estimate, estimate
from jaxq.io.times import SECONDS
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
        rate_cv: the cv of the random level of the rate; 0 without `overdispersion`.
        rate_memory: the mean time for which that level lasts; None without `overdispersion`.
        converged: whether the search ended at an optimum inside the family.
        warnings: plain reasons for doubt; for a batch, those that hold for any data set.
    """

    def __init__(self, state: dict[str, Any], optimizer: Any = None) -> None:
        self._state, self._optimizer = state, optimizer
        self._found: Estimate | None = None
        self.queue, self.service = state["queue"], state["queue"].service
        self.arrivals: Any = getattr(self.queue, "arrivals", None)
        self.harmonics, self.jobs = state["harmonics"], state["jobs"]
        self.parameters: dict[str, Any] = state["parameters"]
        self.stderr: dict[str, Any] = state["stderr"]
        self.rate_cv = self.parameters.get("rate_cv", 0.0)
        self.rate_memory = self.parameters.get("rate_memory")
        self.converged, self.warnings = state["converged"], state["warnings"]

    def __getstate__(self) -> dict[str, Any]:
        """An optimiser is code, so a bootstrap of the copy uses L-BFGS."""
        return self._state | {"log_likelihood": self.log_likelihood}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Fit.__init__(self, state)

    @property
    def family(self) -> str:
        """The name of the service distribution's class."""
        return type(self.service).__name__

    @property
    def busy_period(self) -> Computed:
        """The fitted distribution of the busy periods."""
        return observed_period(self.queue)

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

    @property
    def bic(self) -> Any:
        """The Bayesian information criterion: the lower the better."""
        counts = np.reshape([len(x["busy"]) for x in self._state["samples"]], np.shape(self.aic))
        return np.log(counts) * self._state["free_parameters"] - 2 * self.log_likelihood

    @property
    def load_stderr(self) -> Any:
        """The standard error of `queue.load`."""
        if "load_stderr" in self._state:
            return self._state["load_stderr"]
        # Format 1 lacks it, and the correlation that would make it a little smaller.
        names = {"mean", "arrival_rate"} & self.parameters.keys()
        squares = sum((self.stderr[name] / self.parameters[name]) ** 2 for name in names)
        return np.sqrt(squares) * np.asarray(self.queue.load)

    def _estimates(self) -> dict[str, Any]:
        return self.parameters | ({} if self.jobs is None else {"jobs": self.jobs})

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """(low, high) for each parameter, symmetric in its logarithm where it must be positive."""
        ranges.known("intervals", "level", level, ranges.OPEN_UNIT)
        score, found = statistics.NormalDist().inv_cdf((1 + level) / 2), {}
        for name, value in self._estimates().items():
            reach, allowed = score * self.stderr[name], self._state["ranges"].get(name)
            if name == "rate_cv":
                low, high = np.maximum(value - reach, 0), value + reach
            elif allowed in ("threshold", "real"):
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

    def goodness_of_fit(
        self, replicates: int = 99, *, seed: int = 0, progress: bool = False
    ) -> TestResult:
        """A parametric bootstrap: the data's distance from the fit, among simulated refits."""
        only_sample(self, "goodness_of_fit")
        replicates = ranges.count("goodness_of_fit", "replicates", replicates, 1)
        return bootstrap.test(estimate_of(self), replicates, seed, progress)

    def idle_test(self, replicates: int = 999, *, seed: int = 0) -> TestResult:
        """Whether the waits for arrivals are exponential, on the clock of the fitted arrivals."""
        sample, step = only_sample(self, "idle_test"), self._state["resolution"]
        if not self.arrivals:
            idle = sample.idle
            return diagnostics.idle_test(idle, resolution=step, replicates=replicates, seed=seed)
        of_jobs = self._state["of_jobs"]
        waits = diagnostics.rescaled_waits(sample, self.arrivals, of_jobs, step, seed)
        return diagnostics.idle_test(waits, replicates=replicates, seed=seed)

    def __repr__(self) -> str:
        title, header, rows, notes = report(self)
        return "\n".join([title, format_table(header, rows), *notes])

    def _repr_html_(self) -> str:
        title, header, rows, notes = report(self)
        return html_table(header, rows, title, notes)


def report(fit: Fit, hidden: Collection[str] = ()) -> tuple[str, list[str], list[list], list[str]]:
    """A title, a header, a row for each parameter that is not `hidden`, and notes."""
    state, intervals = fit._state, fit.intervals()
    count = sum(len(sample["busy"]) for sample in state["samples"])
    what = "jobs" if state["of_jobs"] else "busy periods"
    title = f"{fit.family} service, fitted to {count:,} {what} by {state['method']}"
    title += f" in {len(state['samples'])} data sets" * state["batched"]
    title += f", with {fit.harmonics} harmonics in the arrivals" if fit.arrivals else ""
    rows = [
        [
            name + (str(list(at)) if at else ""),
            *(np.asarray(x)[at] for x in (value, fit.stderr[name], *intervals[name])),
        ]
        for name, value in fit._estimates().items()
        if name not in hidden
        for at in list(np.ndindex(np.shape(value)))[:16]
    ]
    notes = [f"warning: {text}" for text in fit.warnings]
    if not state["batched"]:
        summary = f"load {float(fit.queue.load):.4g}, service cv {float(fit.service.cv):.4g}"
        if state["method"] == "likelihood":
            summary += f", log-likelihood {fit.log_likelihood:.1f}, AIC {fit.aic:.1f}"
        notes.insert(0, summary)
    return title, ["parameter", "estimate", "stderr", "95% from", "to"], rows, notes


def restored(state: dict[str, Any]) -> Fit:
    """From a file, which may hold anything."""
    has_unit = state.get("unit") in (None, *SECONDS)
    if not has_unit or not isinstance(state.get("load_stderr", 0.0), _NUMBERS):
        raise ValueError("Fit: load_stderr or unit is of the wrong type")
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
    return Fit(state)


def state_of(fit: Fit) -> dict[str, Any]:
    """What reports need beyond the attributes."""
    return fit._state


def only_sample(fit: Fit, what: str) -> Sample:
    if fit._state["batched"]:
        raise ValueError(f"{what} takes the fit of one data set, not of a batch")
    return Sample(**fit._state["samples"][0])


def is_constant(fit: Fit) -> bool:
    """Whether the data show a constant service time, and the family is another."""
    return any(text.startswith(CONSTANT) for text in fit.warnings)


def estimate_of(fit: Fit) -> Estimate:
    """The likelihood of a fit to one data set, at its optimum. A saved fit can rebuild it."""
    if fit._found:
        return fit._found
    state, sample, queue = fit._state, only_sample(fit, "estimate_of"), fit.queue
    service, cycle, jobs = fit.service, None, state["of_jobs"]
    if fit.arrivals and not jobs:  # the lengths of jobs do not depend on the arrivals
        days = len(fit.arrivals.factors) if isinstance(fit.arrivals, WeeklyRate) else 1
        cycle = Periodicity(float(fit.arrivals.period), days, fit.harmonics, state.get("unit"))
    server = queue if isinstance(queue, MXG1N) or getattr(queue, "batch", None) else None
    given = state["fixed"], state["resolution"], fit._optimizer, cycle, state["method"]
    settings = Settings(service, *given, server, jobs, bool(fit.rate_cv) and not jobs)
    if is_constant(fit) and not settings.is_placed:
        settings = settings._replace(family=Deterministic, fixed={})
    estimated = "arrival_rate" in fit.parameters
    rate = 1.0 if jobs else fit.arrivals or (None if estimated else float(queue.arrival_rate))
    arrivals: Any = initial_values.arrivals_of(sample, rate, settings)
    if settings.overdispersed:
        stretches = Stretches.of(sample, Stretches.length_for([sample]))
        sigma = np.sqrt(np.log1p(fit.rate_cv**2))
        arrivals = RandomLevel(arrivals, stretches, sigma, fit.rate_memory, float(queue.load))
    fit._found = estimate([sample], [arrivals], settings)
    return fit._found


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
