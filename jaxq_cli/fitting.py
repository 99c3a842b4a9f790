"""`jaxq fit`."""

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


def _of_periods(
    arguments: Namespace, choice: Choice, data: jq.Observations, progress: Progress
) -> Analysis | None:
    """The busy periods with steady arrivals, which the JSON always has if there are enough."""
    # The chosen model's record is another one if outages were left out of it.
    if choice.steady.best.fitted_to == "periods" and choice.steady.record.data is data:
        return choice.steady
    whole = len(data.busy) - (0 if data.censored is None else data.censored.sum())
    if whole < MIN_PERIODS:
        return None
    try:
        return steady_periods(data, *models.requested(arguments), progress)
    except ValueError:
        return None  # The jobs have been fitted, and periods that cannot be do not undo that.


def _print_json(arguments: Namespace, choice: Choice, data: jq.Observations) -> None:
    with Progress(shown=True) as progress:
        periods = _of_periods(arguments, choice, data, progress)
        for analysis in filter(None, (choice.chosen, choice.steady, periods)):
            analysis.bootstrap(arguments.replicates, progress)
        if choice.rhythm and arguments.rhythm:
            choice.rhythm.bootstrap(arguments.replicates, progress)
    print(json.dumps(report.as_json(choice, periods, data), indent=2))


def _print_text(arguments: Namespace, choice: Choice, data: jq.Observations) -> None:
    """The bootstrap takes long, so the text that does not depend on it is printed first."""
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
