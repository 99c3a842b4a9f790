"""`jaxq report`: read a file, fit it, plan next week, and write the result as one HTML page."""

from argparse import Namespace
from pathlib import Path

from jaxq.fitting.choice import choose
from jaxq.fitting.progress import Progress
from jaxq_cli import groups, models, reading
from jaxq_cli.destinations import Destinations
from jaxq_cli.planning.evidence import target_of


def report(arguments: Namespace, destinations: Destinations) -> None:
    try:
        from jaxq.reports.page import rendering, sites
    except ImportError as error:
        raise ImportError(
            f"jaxq report needs {error.name}: install jaxq's `cli` and `plot` extras"
        ) from error
    if not 0 < arguments.overflow < 1:
        raise ValueError(f"--overflow must be between 0 and 1, got {arguments.overflow}")
    families, options = models.requested(arguments)
    doubts: list[str] = []
    found = reading.read(arguments.file, arguments, arguments.by, doubts)
    left_out: dict[str, str] = {}
    with Progress(shown=True) as progress:
        if arguments.by is None:
            records = {"": models.with_resolution(found, arguments.resolution)}
            choices = {"": choose(records[""], families, options, progress)}
        else:
            step = groups.resolution_of(arguments, found)
            records = {name: models.with_resolution(data, step) for name, data in found.items()}
            choices, left_out = groups.choose_each(arguments, records, True, progress)
        planned = []
        for name, choice in choices.items():
            try:
                given = name, records[name], choice.fit, options, target_of(arguments), progress
                planned.append(sites.plan_site(*given))
            except ValueError as error:
                # A group that cannot be planned is left out, unless no other group remains.
                if arguments.by is None or len(left_out) == len(records) - 1:
                    raise
                left_out[name] = f"{name}: {error}"
    doubts += [f"left out {reason}" for reason in left_out.values()]
    page = rendering.render(Path(arguments.file).name, arguments.by, planned, doubts)

    def print_report() -> None:
        for site in planned:
            label = f"{site.name}: " if site.name else ""
            print(f"{label}{site.headline}")
            print(site.holdout.verdict if site.holdout else site.why_untried)
            for text in site.doubts:
                print(f"warning: {label}{text}")
        print(f"The page is in {arguments.output}.")

    destinations.deliver(print_report, page=page)
