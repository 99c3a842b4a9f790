"""Matplotlib figures of distributions, fits, plans and records. They need the `plot` extra."""

import functools
import math
from typing import Any

import numpy as np

from jaxq.core import Numeric
from jaxq.distributions import Distribution
from jaxq.engine import over_batch
from jaxq.fitting.basis import Counts
from jaxq.fitting.data import Sample
from jaxq.fitting.recovery import recover_service
from jaxq.fitting.result import Fit, basis_of, estimate_of, only_sample
from jaxq.io import clock
from jaxq.io.observations import Observations, on_the_clock
from jaxq.planning.backtesting import Backtest
from jaxq.planning.replays import Replay
from jaxq.queues.infinite import MGInf
from jaxq.queues.load_only import LoadOnly

_POINTS = 1024
"""The points on a curve: enough to look smooth, and a power of 2, so that the engine pads none."""
_MOST_DISTRIBUTIONS = 12
"""More curves than this could not be told apart in one panel."""
_STARTS = 32
"""The number of starting phases that a fitted tail is averaged over. Each costs one more curve."""
_PERIODS_UP_CLOSE = 20
"""The number of busy periods in the close-up panel: few enough to see each one."""
_MOST_DOTS = 20_000
"""Longer records are thinned to this many dots, since more would only blacken the picture."""


def _figure(panels: int, stacked: bool = False) -> tuple[Any, Any]:
    """A new figure and its axes, with the panels side by side or `stacked` one above another."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("plots need matplotlib: install jaxq's `plot` extra") from error
    figure = Figure(figsize=(13 / 3 * (2 if stacked else panels), 4), layout="constrained")
    return figure, figure.subplots(*(panels, 1) if stacked else (1, panels), squeeze=False).ravel()


def _atoms(dist: Distribution, end: float) -> tuple[np.ndarray, np.ndarray]:
    """The positions and masses of the atoms up to `end`, with those at one position merged."""
    places, masses = map(np.asarray, over_batch(type(dist)._atoms, dist, wide=dist._is_computed))
    # Masses of 1e-9 or less would be invisible.
    shown = (masses > 1e-9) & (places <= end)
    places, group = np.unique(places[shown], return_inverse=True)
    return places, np.bincount(group, masses[shown], len(places))


def plot(law: Distribution, unit: str | None = None) -> Any:
    """A matplotlib figure of the density and the tail of a distribution, or of a batch of up to 12.

    An atom is a stem, whose height is its probability on the right-hand axis.

    Args:
        law: the distribution.
        unit: the unit of time, for the labels.

    Returns:
        The figure.

    Examples:
        >>> figure = jq.plot(jq.Gamma(mean=1.0, shape=2.0))
        >>> [axes.get_title() for axes in figure.axes]
        ['Density', 'Tail']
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
    stems = None
    label = f"t ({unit})" if unit else "t"
    for number, index in enumerate(np.ndindex(dist.batch_shape)):
        one = dist[index]
        style = {"color": f"C{number}", "label": str(list(index))}
        places, masses = _atoms(one, end)
        # Add a point at each atom and one just before it, so the tail's jump is drawn vertical.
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


def period_axis(axes: Any, period: float, unit: str | None) -> None:
    """Label the x axis with clock times or day names, if the period is a day or a week."""
    suffix = f" ({unit})" if unit else ""
    axes.set(xlim=(0, period), xlabel=f"time in the period{suffix}")
    if day := clock.day_length(period, unit):
        axes.set_xticks(*zip(*clock.ticks(period, day).items()))
        axes.set(xlabel="day of the week" if period > day else "time of day")


def _fitted_tail(fit: Fit, sample: Sample, grid: np.ndarray) -> np.ndarray:
    """The fitted tail probability at each time of `grid`, which ends at the longest observation.

    With a periodic rate the tail depends on when a period starts, so it is averaged over the
    observed starting phases.
    """
    likelihood, optimum = estimate_of(fit)
    starts = np.zeros(1)
    if cycle := likelihood.settings.cycle:
        phases = np.mod(np.asarray(sample.starts), cycle.period)
        starts = np.quantile(phases, (np.arange(_STARTS) + 0.5) / _STARTS)
    (tails,) = likelihood.tails(optimum.u, [np.tile(grid, len(starts))], [starts.repeat(len(grid))])
    return np.minimum.accumulate(tails.reshape(len(starts), -1).mean(0))


def _draw_rate(axes: Any, fit: Fit, unit: str | None) -> None:
    """Draw the fitted arrival rate over one period, with its 95% confidence band."""
    error = basis_of(fit).rate_stderr
    period = float(fit.arrivals.period)
    t = period * (np.arange(len(error)) + 0.5) / len(error)
    rate = np.asarray(fit.arrivals.rate(t))
    # The band is symmetric in log(rate), whose standard error is error / rate, so it stays above 0.
    # The 1e-300 and the cap of 50 keep it finite where the rate is 0.
    factor = np.exp(np.minimum(1.96 * error / (rate + 1e-300), 50))
    axes.plot(t, rate, color="C1", label="fitted")
    axes.fill_between(t, rate / factor, rate * factor, color="C1", alpha=0.25, label="95% band")
    axes.set(title="Arrival rate", ylim=(0, 1.4 * rate.max()))
    axes.set(ylabel=f"jobs per {unit.removesuffix('s')}" if unit else "")
    period_axis(axes, period, unit)
    axes.legend()


def _plot_fit_to_counts(fit: Fit, record: Counts, unit: str | None) -> Any:
    """A figure of the counts and their fitted mean, and of the service time and rate if known."""
    has_service = not isinstance(fit.queue, LoadOnly)
    figure, (counts, *others) = _figure(1 + has_service * (2 if fit.harmonics is not None else 1))
    queue: Any = fit.queue if has_service else fit.queue.stand_in  # type: ignore[union-attr]
    period = None if fit.harmonics is None else float(queue.arrivals.period)
    shown = slice(None, None, len(record.times) // _MOST_DOTS + 1)
    times = record.times % period if period else record.times
    counts.plot(times[shown], record.counts[shown], ".", markersize=2, alpha=0.3, label="observed")
    t = np.linspace(times.min(), times.max(), _POINTS)
    if fit.fitted_to == "arrivals":
        rate = queue.arrivals.rate(t + record.step / 2) if period else queue.arrival_rate
        mean = rate * record.step
    else:
        mean = queue.offered_load(t) if period else queue.load
    counts.plot(t, np.broadcast_to(mean, t.shape), label="fitted mean")
    suffix = f" ({unit})" if unit else ""
    title = "Arrivals in each interval" if fit.fitted_to == "arrivals" else "Number present"
    counts.set(title=title, xlabel=f"t{suffix}", ylim=(0, None))
    counts.legend()
    if period:
        period_axis(counts, period, unit)
    if has_service:
        grid = np.linspace(0, 4 * float(fit.service.mean), _POINTS)
        others[0].plot(grid, fit.service.sf(grid), color="C1")
        others[0].set(title=f"{fit.family} service", xlabel=f"t{suffix}", ylabel="P(service > t)")
    if others[1:]:
        _draw_rate(others[1], fit, unit)
    return figure


def plot_fit(fit: Fit, unit: str | None = None) -> Any:
    """A matplotlib figure: the observed and fitted tails, a quantile plot, and the service time.

    A fit with a period has a fourth panel: the arrival rate, with its band. A fit to counts shows
    the counts and their fitted mean, in place of the tails and the quantiles.

    Args:
        fit: a fit to one data set.
        unit: the unit of time, for the labels; by default that of the fit's clock.

    Returns:
        The figure.

    Examples:
        >>> random = np.random.default_rng(0)  # simulated jobs
        >>> starts, lengths = random.exponential(1, 1000).cumsum(), random.gamma(2, 0.5, 1000)
        >>> busy, idle = jq.busy_periods(starts, starts + lengths)
        >>> figure = jq.plot_fit(jq.fit(busy, jq.Gamma, idle=idle))
        >>> len(figure.axes)
        3
    """
    unit = unit or (fit.clock.unit if fit.clock else None)
    if isinstance(record := basis_of(fit).samples[0], Counts):
        return _plot_fit_to_counts(fit, record, unit)
    sample = only_sample(fit, "plot_fit")
    of_jobs = fit.fitted_to == "jobs"
    suffix = f" ({unit})" if unit else ""
    figure, (tail, quantiles, service, *rate) = _figure(4 if fit.arrivals else 3)
    name = "job" if of_jobs else "busy period"
    title = name.capitalize().replace(" ", "-")
    if rate:
        _draw_rate(rate[0], fit, unit)

    times, survival = sample.survival()
    # The grid joins geometric and even spacing, to resolve both short and long periods.
    shortest = times[times > 0][0] / 4
    grid = np.union1d(np.geomspace(shortest, times[-1], 128), np.linspace(0, times[-1], 128))
    fitted = _fitted_tail(fit, sample, grid)
    tail.step(np.append(0, times), np.append(1, survival), where="post", label="observed")
    tail.plot(grid, fitted, label=f"fitted, {fit.family} service")
    tail.set(title=f"{title} tail", xlabel=f"t{suffix}", ylabel=f"P({name} > t)", yscale="log")
    tail.set(xlim=(0, 1.05 * times[-1]), ylim=(0.3 / len(sample.busy), 1.2))
    tail.legend()

    # The quantile plot shows at most 600 of the times at which a period ended, and keeps more of
    # them towards the tail. Each is matched to the middle of its step in the observed tail.
    before = np.append(1, survival[:-1])
    ended = np.flatnonzero(survival < before)
    shown = ended[np.unique(len(ended) - np.geomspace(1, len(ended), 600).round().astype(int))]
    # Invert the fitted tail through its cumulative hazard. That is extended to 5 times the longest
    # period, at the slope of its last tenth: the extension is 40 such tenths.
    hazards = -np.log(fitted.clip(1e-300))
    longer = np.append(grid, 5 * grid[-1])
    last = hazards[-1] + 40 * (hazards[-1] - np.interp(0.9 * grid[-1], grid, hazards))
    expected = np.interp(-np.log((before + survival)[shown] / 2), np.append(hazards, last), longer)
    quantiles.plot(expected, times[shown], ".", markersize=4)
    quantiles.axline((0, 0), slope=1, color="C1")
    quantiles.set(title=f"{title} quantiles", xlabel=f"fitted{suffix}", ylabel=f"observed{suffix}")

    grid = np.linspace(0, 4 * float(fit.service.mean), _POINTS)
    if isinstance(fit.queue, MGInf) and not (of_jobs or fit.queue.batch or fit.rate_cv):
        recovered = recover_service(sample.busy, fit.queue.arrival_rate, censored=sample.censored)
        service.plot(grid, recovered.sf(grid), label="recovered, no family assumed")
    service.plot(grid, fit.service.sf(grid), color="C1", label=f"fitted {fit.family}")
    service.set(
        title="Service distribution", xlabel=f"t{suffix}", ylabel="P(service > t)", ylim=(0, 1.03)
    )
    service.legend()
    return figure


def plot_plan(
    servers: Numeric,
    load: Numeric,
    period: float,
    found: Backtest | Replay | None,
    unit: str | None,
) -> Any:
    """A figure of the servers and the load in each slot, and of a backtest's misses if given."""
    figure, (counts, *shares) = _figure(2 if found else 1)
    edges = np.linspace(0, period, len(servers) + 1)
    counts.stairs(servers, edges, baseline=None, color="C0", linewidth=2, label="servers")
    counts.stairs(load, edges, baseline=None, color="C1", label="peak load of the model")
    if isinstance(found, Replay):
        shares[0].stairs(100 * (1 - found.by_slot), edges, fill=True, color="C3")
        shares[0].set(title="Waits in the log", ylabel="% of the jobs that start late")
    elif found:
        counts.stairs(
            found.load, edges, fill=True, color="C2", alpha=0.3, label="mean load of the log"
        )
        shares[0].stairs(100 * found.by_slot, edges, fill=True, color="C3")
        shares[0].set(title="Overflow in the log", ylabel="% of the time above the servers")
    counts.set(title="The plan", ylabel="jobs present", ylim=(0, None))
    figure.legend(loc="outside lower left", ncols=3 if found else 1, frameon=False)
    for axes in figure.axes:
        period_axis(axes, period, unit)
    return figure


def _plot_counts(data: Observations, times: np.ndarray, counts: np.ndarray, label: str) -> Any:
    """A figure of the counts with their gaps shaded: the whole record, and its start up close."""
    up_close = 200  # This many samples can still be told apart across the figure.
    sizes = dict.fromkeys([len(times), min(len(times), up_close)])
    figure, panels = _figure(len(sizes), stacked=True)
    gaps = np.zeros((0, 2)) if data.gaps is None else data.gaps
    # The line is broken at each gap, so that it shows no count where none is known.
    breaks = np.searchsorted(np.maximum.accumulate(times), gaps[:, 0])
    t = on_the_clock(data, np.insert(times, breaks, gaps[:, 0]))
    broken = np.insert(counts, breaks, np.nan)
    for axes, size in zip(panels, sizes):
        shown = size + (breaks < size).sum()
        axes.step(t[:shown], broken[:shown], where="post", linewidth=0.7, label="count")
        spans = gaps[breaks < size]
        axes.fill_between(
            on_the_clock(data, spans.ravel()),
            np.tile([1, 0], len(spans)),
            step="post",
            color="0.5",
            label="gap",
            transform=axes.get_xaxis_transform(),
            linewidth=0,
            alpha=0.3,
        )
        axes.set_ylim(bottom=0)
        axes.set_ylabel(label)
        axes.set_title(f"{'All' if size == len(times) else 'The first'} {size:,} counts")
        axes.tick_params(labelsize="small")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper")
    return figure


def plot_reading(data: Observations) -> Any:
    """A figure of what was read from a file: the whole record, and its start up close.

    It shows the counts if there are any. Otherwise it shows the busy periods and the gaps, along
    with the readings and the threshold if the periods were found from those.
    """
    reading = data.reading
    if data.times is not None and data.counts is not None:
        of_arrivals = reading is not None and reading.kind == "arrivals"
        label = "arrivals" if of_arrivals else "number present"
        return _plot_counts(data, data.times, data.counts, label)
    if data.starts is None or reading is None:
        raise ValueError("a list of lengths has no times to draw")
    placed = functools.partial(on_the_clock, data)
    ends = data.starts + data.busy
    counts = dict.fromkeys([len(ends), min(len(ends), _PERIODS_UP_CLOSE)])
    figure, panels = _figure(len(counts), stacked=True)
    for axes, count in zip(panels, counts):
        whole_height = {"transform": axes.get_xaxis_transform(), "linewidth": 0, "alpha": 0.3}
        gaps = np.zeros((0, 2)) if data.gaps is None else data.gaps
        for name, color, spans in ("busy", "C1", np.c_[data.starts, ends]), ("gap", "0.5", gaps):
            heights = np.tile([1, 0], len(spans))
            axes.fill_between(
                placed(spans.ravel()), heights, step="post", color=color, label=name, **whole_height
            )
        if reading.trace is None:
            axes.set_yticks([])
        else:
            axes.step(placed(reading.trace[0]), reading.trace[1], where="post", linewidth=0.7)
            axes.axhline(reading.above, color="C3", linestyle="--", label="threshold")
            axes.set(ylabel="rise of " * reading.cumulative + reading.columns.get("level", ""))
        margin = 0.02 * (ends[count - 1] - data.starts[0]) or 1
        axes.set_xlim(*placed([data.starts[0] - margin, ends[count - 1] + margin]))
        axes.set_title(f"{'All' if count == len(ends) else 'The first'} {count:,} busy periods")
        axes.tick_params(labelsize="small")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper")
    return figure
