"""Pictures of a fit. They need the `plot` extra."""

from typing import Any

import numpy as np

from jaxq.fitting.recovery import recover_service
from jaxq.fitting.result import Fit
from jaxq.queues.infinite import MGInf

_POINTS = 1024


def plot_fit(fit: Fit, unit: str | None = None) -> Any:
    """A matplotlib figure: the observed and fitted tails, a quantile plot, and the service law."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("plots need matplotlib: install jaxq's `plot` extra") from error
    sample = fit._only_sample("plot_fit")
    suffix = f" ({unit})" if unit else ""
    figure = Figure(figsize=(13, 4), layout="constrained")
    tail, quantiles, service = figure.subplots(1, 3)

    times, survival = sample.survival()
    grid = np.append(0, np.geomspace(times[times > 0][0] / 4, 4 * times[-1], _POINTS - 1))
    fitted = np.minimum.accumulate(np.asarray(fit.busy_period.sf(grid)))
    tail.step(np.append(0, times), np.append(1, survival), where="post", label="observed")
    tail.plot(grid, fitted, label=f"fitted, {fit.family} service")
    tail.set(
        title="Busy-period tail", xlabel=f"t{suffix}", ylabel="P(busy period > t)", yscale="log"
    )
    tail.set(xlim=(0, 1.05 * times[-1]), ylim=(0.3 / len(sample.busy), 1.2))
    tail.legend()

    before = np.append(1, survival[:-1])
    ended = np.flatnonzero(survival < before)
    shown = ended[np.unique(len(ended) - np.geomspace(1, len(ended), 600).round().astype(int))]
    expected = np.interp(-(before + survival)[shown] / 2, -fitted, grid)
    quantiles.plot(expected, times[shown], ".", markersize=4)
    quantiles.axline((0, 0), slope=1, color="C1")
    quantiles.set(
        title="Busy-period quantiles", xlabel=f"fitted{suffix}", ylabel=f"observed{suffix}"
    )

    grid = np.linspace(0, 4 * float(fit.service.mean), _POINTS)
    if isinstance(fit.queue, MGInf):
        recovered = recover_service(sample.busy, fit.queue.arrival_rate, censored=sample.censored)
        service.plot(grid, recovered.sf(grid), label="recovered, no family assumed")
    service.plot(grid, fit.service.sf(grid), color="C1", label=f"fitted {fit.family}")
    service.set(title="Service law", xlabel=f"t{suffix}", ylabel="P(service > t)", ylim=(0, 1.03))
    service.legend()
    return figure
