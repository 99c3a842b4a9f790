"""Pictures of distributions and fits. They need the `plot` extra."""

import math
from typing import Any

import numpy as np

from jaxq.distributions import Distribution
from jaxq.engine import over_batch
from jaxq.fitting.recovery import recover_service
from jaxq.fitting.result import Fit
from jaxq.queues.infinite import MGInf

_POINTS = 1024
_MOST_DISTRIBUTIONS = 12


def _figure(panels: int) -> tuple[Any, Any]:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("plots need matplotlib: install jaxq's `plot` extra") from error
    figure = Figure(figsize=(13 / 3 * panels, 4), layout="constrained")
    return figure, figure.subplots(1, panels)


def _atoms(dist: Distribution, end: float) -> tuple[np.ndarray, np.ndarray]:
    """The places and masses of those up to `end`, with equal places merged."""
    places, masses = map(np.asarray, over_batch(type(dist)._atoms, dist, wide=dist._is_computed))
    shown = (masses > 1e-9) & (places <= end)
    places, group = np.unique(places[shown], return_inverse=True)
    return places, np.bincount(group, masses[shown], len(places))


def plot(law: Distribution, unit: str | None = None) -> Any:
    """A matplotlib figure of the density and the tail of a distribution, or of a batch of up to 12.

    An atom is a stem, whose height is its probability on the right-hand axis.
    """
    dist = law
    if not isinstance(dist, Distribution):
        raise ValueError(
            f"plot takes a distribution, such as queue.busy_period(); got {dist!r:.80}"
        )
    if not 0 < (count := math.prod(dist.batch_shape)) <= _MOST_DISTRIBUTIONS:
        raise ValueError(
            f"plot draws 1 to {_MOST_DISTRIBUTIONS} distributions, not {count:,}: pick some, as "
            "distribution[:4]"
        )
    figure, (density, tail) = _figure(2)
    end = 1.1 * (float(np.max(dist.quantile(0.99))) or float(np.max(dist.mean)))
    if not np.isfinite(end):
        raise ValueError(
            "plot: the distribution's 99% quantile is not finite, so there is no scale to draw"
        )
    stems, label = None, f"t ({unit})" if unit else "t"
    for number, index in enumerate(np.ndindex(dist.batch_shape)):
        one, style = dist[index], {"color": f"C{number}", "label": str(list(index))}
        places, masses = _atoms(one, end)
        jumps = np.append(places, places * (1 - 1e-9))[: _POINTS // 2]
        grid = np.sort(np.append(np.linspace(0, end, _POINTS + 1 - len(jumps))[1:], jumps))
        density.plot(grid, one.pdf(grid), **style)
        tail.plot(grid, one.sf(grid), **style)
        if places.size:
            stems = stems or density.twinx()
            stems.stem(places, masses, linefmt=f"C{number}-", markerfmt=f"C{number}o", basefmt=" ")
    if stems:
        stems.set(ylabel="probability of an atom", ylim=(0, None))
    density.set(title="Density", xlabel=label, ylim=(0, None))
    tail.set(title="Tail", xlabel=label, ylabel="P(X > t)", yscale="log", ylim=(1e-3, 1.2))
    if count > 1:
        tail.legend()
    return figure


def _draw_rate(axes: Any, fit: Fit, suffix: str) -> None:
    error, period = fit._state["rate_stderr"], float(fit.arrivals.period)
    t = period * (np.arange(len(error)) + 0.5) / len(error)
    rate = np.asarray(fit.arrivals.rate(t))
    factor = np.exp(np.minimum(1.96 * error / (rate + 1e-300), 50))
    axes.plot(t, rate, color="C1", label="fitted")
    axes.fill_between(t, rate / factor, rate * factor, color="C1", alpha=0.25, label="95% band")
    axes.set(title="Arrival rate", xlabel=f"time in the period{suffix}", xlim=(0, period))
    axes.set(ylim=(0, 1.4 * rate.max()))
    axes.legend()


def plot_fit(fit: Fit, unit: str | None = None) -> Any:
    """A matplotlib figure: the observed and fitted tails, a quantile plot, and the service time.

    A fit with a period has a fourth panel: the arrival rate, with its band.
    """
    sample, of_jobs = fit._only_sample("plot_fit"), fit._state["of_jobs"]
    suffix = f" ({unit})" if unit else ""
    figure, (tail, quantiles, service, *rate) = _figure(4 if fit.arrivals else 3)
    dist, name = (fit.service, "job") if of_jobs else (fit.busy_period, "busy period")
    title = name.capitalize().replace(" ", "-")
    if rate:
        _draw_rate(rate[0], fit, suffix)

    times, survival = sample.survival()
    grid = np.append(0, np.geomspace(times[times > 0][0] / 4, 4 * times[-1], _POINTS - 1))
    fitted = np.minimum.accumulate(np.asarray(dist.sf(grid)))
    tail.step(np.append(0, times), np.append(1, survival), where="post", label="observed")
    tail.plot(grid, fitted, label=f"fitted, {fit.family} service")
    tail.set(title=f"{title} tail", xlabel=f"t{suffix}", ylabel=f"P({name} > t)", yscale="log")
    tail.set(xlim=(0, 1.05 * times[-1]), ylim=(0.3 / len(sample.busy), 1.2))
    tail.legend()

    before = np.append(1, survival[:-1])
    ended = np.flatnonzero(survival < before)
    shown = ended[np.unique(len(ended) - np.geomspace(1, len(ended), 600).round().astype(int))]
    expected = np.interp(-(before + survival)[shown] / 2, -fitted, grid)
    quantiles.plot(expected, times[shown], ".", markersize=4)
    quantiles.axline((0, 0), derivative=1, color="C1")
    quantiles.set(title=f"{title} quantiles", xlabel=f"fitted{suffix}", ylabel=f"observed{suffix}")

    grid = np.linspace(0, 4 * float(fit.service.mean), _POINTS)
    if isinstance(fit.queue, MGInf) and not (of_jobs or fit.queue.batch):
        recovered = recover_service(sample.busy, fit.queue.arrival_rate, censored=sample.censored)
        service.plot(grid, recovered.sf(grid), label="recovered, no family assumed")
    service.plot(grid, fit.service.sf(grid), color="C1", label=f"fitted {fit.family}")
    service.set(
        title="Service distribution", xlabel=f"t{suffix}", ylabel="P(service > t)", ylim=(0, 1.03)
    )
    service.legend()
    return figure
