"""Render the sites as one HTML page. Jinja escapes all the text that goes into it."""

import jinja2
import numpy as np

from jaxq.fitting.result import DATA_NAMES, Fit
from jaxq.io.clock import DAY_NAMES, spoken
from jaxq.planning.demand import knows_service
from jaxq.reports.page import pictures
from jaxq.reports.page.sites import Site

_SHADES = 6
"""The number of CSS classes, from pale to dark, that the template has for a schedule's cells."""


def _model(fit: Fit) -> dict[str, str]:
    """A short description of the fit, as a dict from each row's heading to its text."""
    unit = fit.clock.unit if fit.clock else None
    lines = {"Fitted to": DATA_NAMES[fit.fitted_to]}
    lines["Service time"] = "not known"
    if knows_service(fit):
        mean = spoken(float(fit.service.mean), unit, 3)
        lines["Service time"] = f"{fit.family}, with a mean of {mean}"
    lines["Mean load"] = f"{float(fit.queue.load):.3g} jobs present, over the whole record"
    lines["Arrivals"] = "steady" if fit.harmonics is None else "in a pattern that repeats"
    if fit.rate_cv:
        lines["Arrivals"] += f", at a level that varies at random by {fit.rate_cv:.0%}"
    if fit.clock and fit.clock.origin:
        lines["Clock"] = fit.clock.zone or "the hours are those of the file's own times"
    return lines


def _hours(site: Site) -> list[list[tuple[int, int]]]:
    """The schedule as 24 rows of 7 days. Each cell holds the servers and the index of its shade."""
    servers = site.servers.reshape(7, 24).T.astype(int)
    shades = np.round((_SHADES - 1) * (servers - servers.min()) / (np.ptp(servers) or 1))
    return [list(zip(x.tolist(), y.astype(int).tolist())) for x, y in zip(servers, shades)]


def _sentence(text: str) -> str:
    """The text with a capital letter and a full stop."""
    return text[:1].upper() + text[1:].removesuffix(".") + "."


def render(file: str, by: str | None, sites: list[Site], doubts: list[str]) -> str:
    """The HTML of the page for the input named `file`.

    `by` is the column that tells the sites apart, if there are several. `doubts` are the warnings
    that concern the whole file rather than one site.
    """
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxq.reports.page", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "model": _model,
        "hours": _hours,
        "pictures": pictures.of_site,
        "sentence": _sentence,
        "whole": "{:,.0f}".format,
        "percent": "{:.2%}".format,
    }
    template = environment.get_template("page.html")
    return template.render(file=file, by=by, sites=sites, doubts=doubts, day_names=DAY_NAMES)
