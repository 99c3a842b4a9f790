"""`jaxq fit`: choose a model for a file, test it, and print the result as text or JSON."""

import json
from argparse import Namespace

import jaxq as jq
from jaxq.fitting.choice import Analysis, Choice, choose, steady_periods
from jaxq.fitting.data import MIN_PERIODS
from jaxq.fitting.progress import Progress
from jaxq_cli import groups, models, reading, report
from jaxq_cli.destinations import Destinations


def _check_before_work(arguments: Namespace) -> None:
    if arguments.replicates < 0:
        raise ValueError("--replicates must be at least 0")
    if arguments.csv and arguments.by is None:
        raise ValueError("--csv has a row for each group, so it needs --by")
    if arguments.plot and arguments.by is not None:
        raise ValueError("--plot takes one fit: give --where in place of --by")


def _steady_period_fits(
    arguments: Namespace, choice: Choice, data: jq.Observations, progress: Progress
) -> Analysis | None:
    """The fits to the busy periods with steady arrivals, or None if they cannot be fitted.

    The JSON always reports these, even if the chosen model was fitted to jobs or counts.
    """
    # Reuse the fits already made, unless they were to other data, or left out outages.
    if choice.steady.best.fitted_to == "periods" and choice.steady.record.data is data:
        return choice.steady
    whole = len(data.busy) - (0 if data.censored is None else data.censored.sum())
    if whole < MIN_PERIODS:
        return None
    try:
        return steady_periods(data, *models.requested(arguments), progress)
    except ValueError:
        return None  # The chosen fit still stands, so this is not an error.


def _print_json(arguments: Namespace, choice: Choice, data: jq.Observations) -> None:
    with Progress(shown=True) as progress:
        periods = _steady_period_fits(arguments, choice, data, progress)
        for analysis in filter(None, (choice.chosen, choice.steady, periods)):
            analysis.bootstrap(arguments.replicates, progress)
        if choice.rhythm and arguments.rhythm:
            choice.rhythm.bootstrap(arguments.replicates, progress)
    print(json.dumps(report.as_json(choice, periods, data), indent=2))


def _print_text(arguments: Namespace, choice: Choice, data: jq.Observations) -> None:
    """Print the report. The bootstrap is slow, so all that does not need it is printed first."""
    print(f"{report.answer(choice)}\n\n{report.details(choice, data)}\n", flush=True)
    with Progress(shown=True) as progress:
        choice.chosen.bootstrap(arguments.replicates, progress)
    print(report.tests(choice.chosen))


def fit(arguments: Namespace, destinations: Destinations) -> None:
    _check_before_work(arguments)
    families, options = models.requested(arguments)
    data = reading.read(arguments.file, arguments, arguments.by)
    if arguments.by is not None:
        groups.fit(arguments, data, destinations)
        return
    data = models.with_resolution(data, arguments.resolution)
    with Progress(shown=True) as progress:
        choice = choose(data, families, options._replace(every_family=arguments.json), progress)

    def print_report() -> None:
        if arguments.json:
            _print_json(arguments, choice, data)
        else:
            _print_text(arguments, choice, data)

    destinations.deliver(print_report, model=choice.fit, draw=lambda: jq.plot_fit(choice.fit))
