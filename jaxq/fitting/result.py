"""A fitted queue, and how far to trust it."""

import functools
import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from jaxq.core import own_rules, ranges
from jaxq.core.tables import format_table
from jaxq.derived.computed import Computed
from jaxq.distributions import Deterministic, Distribution
from jaxq.fitting import diagnostics, estimation, objectives
from jaxq.fitting.coordinates import Coordinates, Kind, holder, named_parameters
from jaxq.fitting.diagnostics import TestResult
from jaxq.fitting.estimation import Estimate, Settings
from jaxq.fitting.objectives import Problem
from jaxq.fitting.observations import Sample
from jaxq.fitting.surface import Surface, stack

_VAGUE = 0.5
_HIGH_LOAD = 5


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0))
@own_rules()
def _decode(
    coordinates: Coordinates, u: Array, covariance: Array, problem: Problem
) -> tuple[Any, Any]:
    """The law and rate, and their standard errors by the delta method."""

    def decode(u: Array) -> tuple[Distribution, Array]:
        return coordinates.decode(u, problem.law, problem.rate, problem.unit, problem.spread)

    def error(slopes: Array) -> Array:
        variance = jnp.einsum("...i,ij,...j->...", slopes, covariance, slopes)
        return jnp.where((slopes == 0).all(-1), 0, jnp.sqrt(variance))

    errors = (
        jax.tree.map(error, jax.jacfwd(decode)(u))
        if u.size
        else jax.tree.map(jnp.zeros_like, decode(u))
    )
    return decode(u), errors


def decode(estimate: Estimate) -> tuple[Any, Any]:
    problems = stack([x._replace(data=None, server=None) for x in estimate.problems])
    return jax.device_get(_decode(estimate.coordinates, estimate.u, estimate.covariance, problems))


class Fit:
    """What `fit` found. For a batch of data sets, every value has a first axis over them.

    Attributes:
        service: the fitted service law.
        queue: the fitted queue, ready for `jaxq.planning`.
        parameters: the estimates by name, with `arrival_rate` if that was estimated.
        stderr: their standard errors; 0 for a parameter that was held fixed.
        converged: whether the search ended at an optimum.
    """

    def __init__(
        self, samples: list[Sample], settings: Settings, estimate: Estimate, batched: bool
    ) -> None:
        self._samples, self._settings, self._estimate = samples, settings, estimate
        self._unbatch = (lambda x: x) if batched else (lambda x: x[0])
        self._batched = batched
        (law, rate), (errors, rate_error) = jax.tree.map(self._unbatch, decode(estimate))
        self.parameters: dict[str, Any] = named_parameters(law)
        self.stderr: dict[str, Any] = named_parameters(errors)
        if estimate.coordinates.estimates_rate:
            self.parameters["arrival_rate"], self.stderr["arrival_rate"] = rate, rate_error
        self.service: Any = jax.device_put(law)
        self.queue: Any = objectives.queue_of(self.service, jax.device_put(rate), settings.server)
        self.converged: Any = estimate.converged if batched else bool(estimate.converged[0])

    @property
    def family(self) -> str:
        return type(self.service).__name__

    @property
    def busy_period(self) -> Computed:
        """The fitted law of the observed periods."""
        return objectives.observed_period(self.queue)

    @functools.cached_property
    def log_likelihood(self) -> Any:
        """Of the busy periods, and of the idle periods if the rate was estimated from them."""
        estimate, values = self._estimate, self._estimate.objective
        if self._settings.method == "moments" or estimation.has_jumps(self.service):
            problems = [
                problem._replace(
                    data=estimation.likelihood_rows(sample, problem.law, self._settings)
                )
                for sample, problem in zip(self._samples, estimate.problems)
            ]
            values, _ = Surface(objectives.LIKELIHOOD, estimate.coordinates, problems)(estimate.u)
        return self._unbatch(-values * np.array([len(sample.busy) for sample in self._samples]))

    @property
    def aic(self) -> Any:
        """Akaike's criterion: the lower the better."""
        return 2 * ((~self._estimate.held).sum() + len(self._placed)) - 2 * self.log_likelihood

    @property
    def _placed(self) -> list[str]:
        """The atoms that were put on an observed length, without a search."""
        others = {block.name for block in self._estimate.coordinates.blocks} | set(
            self._settings.fixed
        )
        names = named_parameters(self.service)
        return [
            x
            for x in names
            if x not in others and isinstance(holder(self.service, x), Deterministic)
        ]

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """(low, high) for each parameter, symmetric in its logarithm where it must be positive."""
        ranges.known("intervals", "level", level, ranges.OPEN_UNIT)
        score = statistics.NormalDist().inv_cdf((1 + level) / 2)
        kinds = {block.name: block.kind for block in self._estimate.coordinates.blocks}
        found = {}
        for name, value in self.parameters.items():
            reach, kind = score * self.stderr[name], kinds.get(name, Kind.SCALE)
            if kind in (Kind.THRESHOLD, Kind.BETA, Kind.GENERATOR):
                low, high = value - reach, value + reach
                if kind is Kind.THRESHOLD:
                    # At its bound the error is one-sided and exponential.
                    pinned = self._unbatch(self._estimate.at_bound.any(-1))
                    farthest = value + np.log1p(-level) * self.stderr[name]
                    low = np.where(pinned, np.minimum(low, farthest), low).clip(0)
            else:
                floor = 1 if kind is Kind.TAIL_INDEX else 0
                with np.errstate(all="ignore"):
                    factor = np.where(reach == 0, 1, np.exp(reach / (value - floor)))
                low, high = floor + (value - floor) / factor, floor + (value - floor) * factor
                high = np.minimum(high, 1) if kind in (Kind.SHARES, Kind.PROBABILITY) else high
            found[name] = low, high
        return found

    @property
    def warnings(self) -> list[str]:
        """Plain reasons for doubt; for a batch, those that hold for any data set."""
        found = []
        estimate = self._estimate
        names = np.array(estimate.coordinates.names, object)
        if bounded := dict.fromkeys(names[estimate.at_limit.any(0)]):
            found.append(
                f"ended on a bound of the family, so the errors may mislead: {', '.join(bounded)}"
            )
        if not np.all(self.converged):
            found.append("the fit did not converge: try another family, or a law to start from")
        blocks = [x for x in self._estimate.coordinates.blocks if x.kind is not Kind.THRESHOLD]
        # β is a change to the arrival rate, and may well be 0.
        sizes = {x.name: self.queue.arrival_rate.max() for x in blocks if x.kind is Kind.BETA}
        sizes = {x.name: np.abs(self.parameters[x.name]) for x in blocks} | sizes
        vague = [x for x, size in sizes.items() if not np.all(self.stderr[x] <= _VAGUE * size)]
        if vague:
            found.append(f"barely determined by these data: {', '.join(vague)}")
        load = float(np.max(self.queue.load))
        if self._settings.server is None and len(blocks) > 1 and load >= _HIGH_LOAD:
            found.append(
                f"at a load of {load:.3g} nearly every busy period looks exponential, "
                "so the shape of the service law is barely determined"
            )
        return found

    def _only_sample(self, what: str) -> Sample:
        if self._batched:
            raise ValueError(f"{what} takes the fit of one data set, not of a batch")
        return self._samples[0]

    def goodness_of_fit(
        self, replicates: int = 99, *, seed: int = 0, progress: bool = False
    ) -> TestResult:
        """A parametric bootstrap: the data's distance from the fit, among simulated refits."""
        sample, settings = self._only_sample("goodness_of_fit"), self._settings
        replicates = ranges.count("goodness_of_fit", "replicates", replicates, 1)
        rate, resolution = float(self.queue.arrival_rate), settings.resolution
        made = diagnostics.simulate_like(
            sample, self.busy_period, rate, resolution, replicates, seed
        )
        rates = [None if self._estimate.coordinates.estimates_rate else rate] * replicates
        with tqdm(desc="refitting", unit=" steps", disable=not progress, leave=False) as bar:
            again = settings._replace(family=self.service)
            refits = estimation.estimate(made, rates, again, errors=False, on_step=bar.update)
        law, rates = jax.tree.map(
            lambda *x: np.concatenate(x), decode(self._estimate)[0], decode(refits)[0]
        )
        periods = objectives.observed_period(objectives.queue_of(law, rates, settings.server))
        observed, *simulated = diagnostics.distances([sample, *made], periods, resolution)
        return diagnostics.rank(observed, len(sample.busy), np.array(simulated), len(made[0].busy))

    def __repr__(self) -> str:
        periods = sum(len(sample.busy) for sample in self._samples)
        title = (
            f"{self.family} service, fitted to {periods:,} busy periods by {self._settings.method}"
        )
        if self._batched:
            title += f" in {len(self._samples)} data sets"
        intervals = self.intervals()
        rows = [
            [
                name + (str(list(at)) if at else ""),
                *(np.asarray(x)[at] for x in (value, self.stderr[name], *intervals[name])),
            ]
            for name, value in self.parameters.items()
            for at in list(np.ndindex(np.shape(value)))[:16]
        ]
        lines = [title, format_table(["parameter", "estimate", "stderr", "95% from", "to"], rows)]
        if not self._batched:
            summary = f"load {float(self.queue.load):.4g}, service cv {float(self.service.cv):.4g}"
            if self._settings.method == "likelihood":
                summary += f", log-likelihood {self.log_likelihood:.1f}, AIC {self.aic:.1f}"
            lines.append(summary)
        return "\n".join(lines + [f"warning: {text}" for text in self.warnings])


class Comparison(tuple[Fit, ...]):
    """Fits of one data set, from the lowest AIC up."""

    def __repr__(self) -> str:
        rows = [
            [
                x.family,
                f"{x.log_likelihood:.1f}",
                f"{x.aic:.1f}",
                f"{x.aic - self[0].aic:.1f}",
                x.service.mean,
                x.service.cv,
                "yes" if x.converged else "no",
            ]
            for x in self
        ]
        return format_table(
            ["family", "log-likelihood", "AIC", "ΔAIC", "mean", "cv", "converged"], rows
        )
