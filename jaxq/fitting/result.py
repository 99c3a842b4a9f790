"""`Fit`, the result of every kind of fit, and `Comparison`, a ranked list of fits.

The functions here give other modules what they need of a fit beyond its public attributes.
"""

import dataclasses
import functools
import statistics
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jaxq.core import Numeric, ranges
from jaxq.core.formatting import format_table, html_table
from jaxq.core.warning import warn_caller
from jaxq.distributions import Deterministic, Distribution
from jaxq.distributions.rates import Rate, WeeklyRate
from jaxq.fitting import initial_values, stored
from jaxq.fitting.basis import Basis
from jaxq.fitting.data import Sample
from jaxq.fitting.forecasting.forecast import Forecast, forecast
from jaxq.fitting.forecasting.scenario import Scenario
from jaxq.fitting.inference import bootstrap, diagnostics
from jaxq.fitting.inference.diagnostics import TestResult
from jaxq.fitting.periodic import Periodicity
from jaxq.fitting.problem import Queue, Settings, observed_period
from jaxq.fitting.random_level import RandomLevel, Stretches
from jaxq.fitting.search import Estimate, estimate
from jaxq.io.clock import Clock
from jaxq.queues.computed import Computed
from jaxq.queues.finite import MXG1N
from jaxq.queues.load_only import LoadOnly

DATA_NAMES = {
    "periods": "busy periods",
    "jobs": "jobs",
    "counts": "counts",
    "arrivals": "counts of arrivals",
}
"""What reports call each value of `Fit.fitted_to`."""


class FitWarning(UserWarning):
    """A reason to doubt a fit, or a plan that is made from it.

    The fit's `warnings` has the same text.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=jq.FitWarning):
        ...     warnings.warn("this one is not shown", jq.FitWarning)
    """


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """The result of a fit. For a batch of data sets, every value has a first axis over them.

    `fit`, `fit_jobs`, `fit_counts`, `fit_observations` and `load` make one.

    Attributes:
        queue: the fitted queue. If counts were too far apart to show the service time, it has only
            a `load` and an `offered_load(t)`.
        parameters: the estimates by name, with the mean `arrival_rate` if that was estimated.
        stderr: their standard errors, and that of `jobs`. A fixed parameter has 0.
        load_stderr: the standard error of `queue.load`.
        converged: whether the search ended at an optimum inside the family.
        warnings: reasons to doubt the fit. For a batch, those that hold for any data set.
        fitted_to: "periods", "jobs", "counts" or "arrivals".
        jobs: the number of jobs in a log, or for another kind of record an estimate of how many
            arrived. It is None for busy periods with steady Poisson arrivals, and where the rate
            is not known.
        harmonics: the number of harmonics in a periodic rate, or None for a steady rate.
        clock: the unit, zone, origin and dates of the times; None if they were plain numbers.

    Examples:
        >>> fit = jq.fit_jobs(np.arange(10.0), np.tile([0.5, 1.5], 5), jq.Exponential)
        >>> print(fit.fitted_to, f"{fit.jobs:.0f} {fit.queue.load:.2f}")
        jobs 10 1.00
    """

    queue: Queue | LoadOnly
    parameters: dict[str, Numeric]
    stderr: dict[str, Numeric]
    load_stderr: Numeric
    converged: bool | np.ndarray
    warnings: list[str]
    fitted_to: str
    jobs: Numeric | None
    harmonics: int | None
    clock: Clock | None
    _basis: Basis

    def __getstate__(self) -> dict[str, Any]:
        """The state to pickle. It omits a user's optimiser, so the copy's bootstrap uses L-BFGS."""
        return stored.to_state(vars(self)) | {"log_likelihood": self.log_likelihood}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(stored.from_state(state))

    @property
    def service(self) -> Distribution:
        """The fitted service distribution."""
        return self.queue.service

    @property
    def arrivals(self) -> Any:
        """The fitted `Rate`, or None for steady arrivals."""
        return None if self.harmonics is None else self.queue.arrivals  # type: ignore[union-attr]

    @property
    def rate_cv(self) -> Numeric:
        """The cv of the random level of the rate; 0 without `overdispersion`."""
        return self.parameters.get("rate_cv", 0.0)

    @property
    def rate_memory(self) -> Numeric | None:
        """The mean time for which the random level lasts; None without `overdispersion`."""
        return self.parameters.get("rate_memory")

    @property
    def family(self) -> str:
        """The name of the service distribution's class, or "Unknown"."""
        return "Unknown" if isinstance(self.queue, LoadOnly) else type(self.service).__name__

    @property
    def busy_period(self) -> Computed:
        """The fitted distribution of the busy periods."""
        return observed_period(self.queue)  # type: ignore[arg-type]

    @property
    def log_likelihood(self) -> Numeric:
        """The log-likelihood of the lengths, and of the arrivals too if they were estimated.

        For counts it is a normal approximation, which serves only to compare families.
        """
        value = self._basis.log_likelihood
        return value() if callable(value) else value

    @property
    def aic(self) -> Numeric:
        """Akaike's information criterion: the lower the better."""
        return 2 * self._basis.free_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> Numeric:
        """The Bayesian information criterion: the lower the better."""
        counts = np.reshape(self._basis.sizes, np.shape(self.aic))
        return np.log(counts) * self._basis.free_parameters - 2 * self.log_likelihood

    def _estimates(self) -> dict[str, Numeric]:
        return self.parameters | ({} if self.jobs is None else {"jobs": self.jobs})

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Numeric, Numeric]]:
        """A confidence interval (low, high) for each parameter, by name.

        For a parameter that must be positive, the interval is symmetric in its logarithm.
        """
        ranges.known("intervals", "level", level, ranges.OPEN_UNIT)
        score = statistics.NormalDist().inv_cdf((1 + level) / 2)
        found = {}
        for name, value in self._estimates().items():
            half_width = score * self.stderr[name]
            allowed = self._basis.ranges.get(name)
            if name == "rate_cv":
                low, high = np.maximum(value - half_width, 0), value + half_width
            elif allowed in ("threshold", "real"):
                low, high = value - half_width, value + half_width
                if allowed == "threshold":
                    # A threshold on its upper bound has a one-sided, exponential error.
                    farthest = value + np.log1p(-level) * self.stderr[name]
                    low = np.where(self._basis.at_bound, np.minimum(low, farthest), low).clip(0)
            else:
                # The interval is symmetric in log(value - floor), where the floor is 1 or 0.
                floor = allowed == "above 1"
                with np.errstate(all="ignore"):
                    factor = np.where(half_width == 0, 1, np.exp(half_width / (value - floor)))
                low, high = floor + (value - floor) / factor, floor + (value - floor) * factor
                high = np.minimum(high, 1) if allowed == "share" else high
            found[name] = low, high
        return found

    def forecast(self, horizon: str | int = "week") -> Forecast:
        """The demand in the seven days after the record's last start or sample.

        It follows the level and the trend of the recent weeks, and adds its own error to the
        random level. From jobs or counts, it also follows the record's load and variance by the
        hour of the week. Every planning function that takes a `Fit` takes it.

        Args:
            horizon: "week", "day" for the next 24 hours, or a number k for the k-th week ahead.
        """
        with jax.core.eval_context():  # It depends on the record alone, even under a `jit`.
            found = forecast(self, self._basis, horizon)
        # The fit's own warnings come first. They were raised when it was made, so skip them.
        for text in found.warnings[len(self.warnings) :]:
            warn_caller(f"forecast: {text}", FitWarning)
        return found

    def scaled(self, arrivals: Numeric = 1, service: Numeric = 1) -> Scenario:
        """The demand with more arrivals or longer jobs, as a `Scenario` for the planning functions.

        Args:
            arrivals: the factor on the rate. It may be an array, and is differentiable.
            service: the factor on every service time. It too may be an array, and differentiated.
        """
        return scenario_of(self).scaled(arrivals, service)

    def goodness_of_fit(
        self, replicates: int = 99, *, seed: int = 0, progress: bool = False
    ) -> TestResult:
        """Test the fit by a parametric bootstrap.

        Kolmogorov's distance of the data from the fit is ranked among the distances of `replicates`
        simulated data sets, each from its own refit.
        """
        only_sample(self, "goodness_of_fit")
        replicates = ranges.count("goodness_of_fit", "replicates", replicates, 1)
        return bootstrap.test(self._estimate, replicates, seed, progress)

    def idle_test(self, replicates: int = 999, *, seed: int = 0) -> TestResult:
        """Test whether the waits for arrivals are exponential, as they are for Poisson arrivals.

        If the fitted rate is periodic, each wait is first rescaled to its expected number of
        arrivals.
        """
        sample = only_sample(self, "idle_test")
        step = self._basis.resolution
        of_jobs = self.fitted_to == "jobs"
        if not self.arrivals and not of_jobs:
            idle = sample.idle
            return diagnostics.idle_test(idle, resolution=step, replicates=replicates, seed=seed)
        if of_jobs:
            step = max(step, sample.start_step(self.clock))
        waits = diagnostics.rescaled_waits(sample, self.arrivals, of_jobs, step, seed)
        return diagnostics.idle_test(waits, replicates=replicates, seed=seed)

    @functools.cached_property
    def _estimate(self) -> Estimate:
        """The likelihood of a fit to one data set, and its optimum.

        They are rebuilt by a search that starts at the fitted values, so a loaded fit has them too.
        """
        basis = self._basis
        sample = only_sample(self, "estimate_of")
        queue: Any = self.queue
        of_jobs = self.fitted_to == "jobs"
        settings = Settings(
            self.service,
            basis.fixed,
            basis.resolution,
            basis.optimizer,
            # The lengths of jobs do not depend on the arrivals.
            cycle=None if of_jobs else periodicity_of(self),
            method=basis.method,
            server=queue if isinstance(queue, MXG1N) or getattr(queue, "batch", None) else None,
            of_jobs=of_jobs,
            overdispersed=bool(self.rate_cv) and not of_jobs,
        )
        if basis.constant_service and not settings.is_placed:
            settings = settings._replace(family=Deterministic, fixed={})
        rate: Rate | float | None = 1.0 if of_jobs else self.arrivals
        if rate is None and "arrival_rate" not in self.parameters:
            rate = float(queue.arrival_rate)
        arrivals: Any = initial_values.arrivals_of(sample, rate, settings)
        if settings.overdispersed:
            stretches = Stretches.of(sample, Stretches.length_for([sample]))
            sigma = np.sqrt(np.log1p(self.rate_cv**2))
            arrivals = RandomLevel(arrivals, stretches, sigma, self.rate_memory, float(queue.load))
        return estimate([sample], [arrivals], settings)

    def __repr__(self) -> str:
        title, header, rows, notes = report(self)
        return "\n".join([title, format_table(header, rows), *notes])

    def _repr_html_(self) -> str:
        title, header, rows, notes = report(self)
        return html_table(header, rows, title, notes)


def report(fit: Fit, hidden: Collection[str] = ()) -> tuple[str, list[str], list[list], list[str]]:
    """The parts of a fit's printed table: its title, header, rows and notes.

    Parameters that are named in `hidden` get no row. An array gets rows for its first 16 entries.
    """
    basis = basis_of(fit)
    intervals = fit.intervals()
    title = f"{fit.family} service, fitted to {sum(basis.sizes):,} {DATA_NAMES[fit.fitted_to]}"
    title += f" by {basis.method}"
    title += f" in {len(basis.samples)} data sets" * basis.batched
    title += "" if fit.harmonics is None else f", with {fit.harmonics} harmonics in the arrivals"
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
    if not basis.batched:
        summary = f"load {float(fit.queue.load):.4g}"
        if not isinstance(fit.queue, LoadOnly):
            summary += f", service cv {float(fit.service.cv):.4g}"
        if basis.method == "likelihood":
            summary += f", log-likelihood {fit.log_likelihood:.1f}, AIC {fit.aic:.1f}"
        notes.insert(0, summary)
    return title, ["parameter", "estimate", "stderr", "95% from", "to"], rows, notes


def scenario_of(fit: Fit) -> Scenario:
    """The fit as a `Scenario`, which is the form of demand that the planning functions use."""
    with jax.core.eval_context():
        load_error = fit.load_stderr / np.asarray(fit.queue.load)
    return Scenario(
        queue=fit.queue,
        rate_cv=fit.rate_cv,
        load_error=load_error,
        profile=None,
        clock=fit.clock,
        warnings=tuple(fit.warnings),
    )


def restored(state: dict[str, Any]) -> Fit:
    """Build a `Fit` from the state in a saved file, after checking that the state is valid."""
    stored.check(state)
    return Fit(**stored.from_state(state))


def basis_of(fit: Fit) -> Basis:
    """The data and the settings behind a fit, which are not among its public attributes."""
    return vars(fit)["_basis"]


def revised(fit: Fit, basis: dict[str, Any] | None = None, **fields: Any) -> Fit:
    """A copy of the fit with new values of these `fields`, and of the `Basis` fields in `basis`."""
    return dataclasses.replace(
        fit, _basis=dataclasses.replace(basis_of(fit), **basis or {}), **fields
    )


def announced(fit: Fit) -> Fit:
    """Raise each of the fit's `warnings` as a `FitWarning`, and return the fit."""
    for text in fit.warnings:
        warn_caller(f"{fit.family}: {text}", FitWarning)
    return fit


def only_sample(fit: Fit, what: str) -> Sample:
    """The one data set of a fit to periods or jobs. For any other fit, an error names `what`."""
    if basis_of(fit).batched:
        raise ValueError(f"{what} takes the fit of one data set, not of a batch")
    if not isinstance(sample := basis_of(fit).samples[0], Sample):
        raise ValueError(f"{what} takes a fit to jobs or busy periods, and this one is to counts")
    return sample


def periodicity_of(fit: Fit) -> Periodicity | None:
    """The cycle of the fitted rate, or None if the rate is steady."""
    if not (rate := fit.arrivals):
        return None
    days = rate.factors.shape[-1] if isinstance(rate, WeeklyRate) else 1
    return Periodicity(float(np.ravel(rate.period)[0]), days, fit.harmonics)


def estimate_of(fit: Fit) -> Estimate:
    """The likelihood and the optimum of a fit to one data set. The first call runs a search."""
    return fit._estimate


class Comparison(tuple[Fit, ...]):
    """Fits of one data set, from the lowest AIC up.

    Examples:
        >>> random = np.random.default_rng(0)  # simulated jobs
        >>> starts, lengths = random.exponential(1, 1000).cumsum(), random.gamma(2, 0.5, 1000)
        >>> busy, idle = jq.busy_periods(starts, starts + lengths)
        >>> fits = jq.compare_fits(busy, [jq.Exponential, jq.Gamma], idle=idle)
        >>> [fit.family for fit in fits]
        ['Gamma', 'Exponential']
    """

    def _table(self) -> tuple[list[str], list[list]]:
        rows = [
            [
                x.family,
                *(
                    f"{score:.1f}"
                    for score in (x.log_likelihood, x.aic, float(x.aic) - float(self[0].aic))
                ),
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
