"""The plots on a site's page. Each is small enough for its text to stay readable on a phone."""

import base64
import io
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from jaxq.fitting.result import basis_of, only_sample
from jaxq.io.clock import DAY_NAMES, microseconds_of, spoken_unit, units_in_a_day
from jaxq.io.times import DAY
from jaxq.planning.demand import knows_service
from jaxq.reports.page.sites import Site

_SIZE = 4.8, 3.0
"""A figure's width and height in inches. On a phone, a font of 10 points is then about 10 pixels
high."""
_OBSERVED = "#2a6f97"
"""Blue, for the record and the load."""
_MODEL = "#c8553d"
"""Red, for what is fitted or planned."""
_POINTS = 256
"""The points on a curve: enough to look smooth at this size, while keeping the page small."""
_STYLE: Any = {"axes.spines.top": False, "axes.spines.right": False, "svg.hashsalt": "jaxq"}
"""Matplotlib's settings. A fixed salt fixes the ids in the SVG, so a picture is reproducible."""


class Picture(NamedTuple):
    title: str
    caption: str
    source: str
    """A data URL, so that the page fetches nothing."""


def _axes() -> Any:
    return Figure(figsize=_SIZE, layout="constrained").subplots()


def _as_url(axes: Any) -> str:
    """The figure of these axes as an SVG data URL, with a legend if anything is labelled."""
    if axes.get_legend_handles_labels()[0]:
        axes.figure.legend(loc="outside upper center", ncols=3, frameon=False)
    file = io.BytesIO()
    axes.figure.savefig(file, format="svg", metadata=dict.fromkeys(["Date", "Creator"]))
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"


def _trend(site: Site) -> Picture:
    """The mean load of each past week, the trend, and next week's forecast with a 95% interval."""
    outlook = site.forecast.outlook
    clock = site.forecast.clock
    coming = float(site.forecast.queue.load)
    # Convert the outlook's levels into loads, by the ratio of the two for the coming week.
    loads = np.array(outlook.past_levels) * coming / outlook.level
    # Each week is drawn at its middle, in days.
    days = outlook.record_end / site.day + 7 * np.arange(0.5 - len(loads), 1)
    axes = _axes()
    x: Any = days / 7
    axes.set(xlabel="weeks")
    if clock and clock.origin:
        x = (microseconds_of(clock.origin) + days * DAY).astype("M8[us]")
        axes.set(xlabel="")
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=6))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    axes.plot(x[:-1], loads, "o-", color=_OBSERVED, markersize=4, label="each week")
    followed = np.array(outlook.followed_levels) * coming / outlook.level
    axes.plot(x, np.append(followed, coming), "--", color=_MODEL, label="trend")
    # The forecast's error is that of the logarithm, so the bar is longer above than below.
    reach = coming * np.abs(np.expm1(1.96 * outlook.error * np.array([[-1], [1]])))
    axes.errorbar(x[-1:], [coming], reach, fmt="s", color=_MODEL, capsize=4, label="next week")
    axes.set(ylabel="mean jobs present", ylim=(0, None))
    caption = (
        f"Next week's mean load is foretold as {coming:.3g}, give or take {outlook.error:.0%}; the "
        f"bar holds 95% of the chance. The trend is {outlook.weekly_change:+.1%} a week."
    )
    return Picture("The record and its trend", caption, _as_url(axes))


def _load(site: Site) -> Picture:
    """Next week's mean load and the planned servers, through the days of the week."""
    assert site.forecast.profile is not None
    load = np.asarray(site.forecast.profile.load)
    axes = _axes()
    edges = np.linspace(0, 7, len(site.servers) + 1)
    axes.stairs(site.servers, edges, baseline=None, color=_MODEL, label="servers")
    days = np.linspace(0, 7, len(load), endpoint=False)
    axes.fill_between(days, load, color=_OBSERVED, alpha=0.6, linewidth=0, label="mean load")
    axes.set_xticks(np.arange(8), [""] * 8)
    axes.set_xticks(np.arange(7) + 0.5, DAY_NAMES, minor=True)
    axes.tick_params(which="minor", length=0)
    axes.yaxis.get_major_locator().set_params(integer=True)
    axes.set(xlim=(0, 7), ylim=(0, None), ylabel="jobs present")
    caption = "The servers stand above the load by what chance, bursts and the forecast may add."
    return Picture("Next week's load, by day and hour", caption, _as_url(axes))


def _service(site: Site) -> Picture:
    """The tail of the fitted service time, and the observed tail if the fit is to single jobs."""
    fit = site.fit
    # The plot ends where the tail falls to 0.2%, just above the bottom of the axis.
    end = float(fit.service.isf(0.002))
    times = tail = np.zeros(0)
    if fit.fitted_to == "jobs":
        times, tail = only_sample(fit, "report").survival()
        end = float(times[np.argmax(tail <= 0.002) or -1])
    unit = fit.clock.unit if fit.clock else None
    said_in = spoken_unit(end / 4, unit) if unit else None
    scale = units_in_a_day(said_in) / units_in_a_day(unit) if unit and said_in else 1
    t = np.linspace(0, end, _POINTS)
    axes = _axes()
    caption = "The record does not show single jobs, so there is only the fit to draw."
    if len(times):
        observed = np.append(1, tail)[np.searchsorted(times, t, side="right")]
        axes.plot(scale * t, observed, color=_OBSERVED, linewidth=2, label="the log's jobs")
        bearing = (
            "The plan follows the number that were present, so it depends little on how well the "
            "two curves agree."
        )
        if site.is_for_waits:
            bearing = "The plan uses the fitted curve, as more varied lengths make longer waits."
        caption = f"The fit is to {basis_of(fit).sizes[0]:,} jobs. {bearing}"
    axes.plot(scale * t, fit.service.sf(t), "--", color=_MODEL, label=f"fitted {fit.family}")
    axes.set(yscale="log", ylim=(1e-3, 1.2), xlim=(0, scale * end))
    axes.set_yticks([1e-3, 1e-2, 0.1, 1], ["0.1%", "1%", "10%", "100%"])
    axes.set(xlabel=f"length ({said_in})" if said_in else "length", ylabel="jobs that last longer")
    return Picture("Service times against the fit", caption, _as_url(axes))


def of_site(site: Site) -> list[Picture]:
    """The site's pictures. That of the service time is left out if the fit does not know it."""
    with mpl.rc_context(_STYLE):
        return [_trend(site), _load(site), *([_service(site)] if knows_service(site.fit) else [])]
