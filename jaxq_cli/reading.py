"""Read a file with the options that the flags give, for every command; and `jaxq read` itself."""

import csv
import json
import re
import sys
import warnings
from argparse import Namespace
from typing import IO, Any

import numpy as np

import jaxq as jq
from jaxq.io.observations import Observations, on_the_clock
from jaxq.reports.plotting import plot_reading
from jaxq_cli.destinations import Destinations
from jaxq_cli.output import as_text

_PASSED_ON = """length start end duration time state on off level above window unit duration_unit
    clock dayfirst decimal separator encoding sheet silence cumulative bridge any_of
    timezone count arrivals""".split()
"""The flags that go unchanged to `read_observations`, as keywords of the same name."""


def _as_flags(message: str) -> str:
    """Rewrite a message of the reader so that its advice names flags, and not Python keywords.

    The advice is what follows the last "give ". For example, "give level=" becomes "give --level".
    """
    problem, give, advice = message.rpartition("give ")
    advice = advice.replace("dayfirst=True", "--dayfirst").replace("dayfirst=False", "--monthfirst")
    advice = advice.replace("cumulative=True", "--cumulative").replace(
        "cumulative=False", "--no-cumulative"
    )
    names = "|".join({*_PASSED_ON, "where", "job_lengths"} - {"dayfirst"})
    advice = re.sub(
        rf"(?:^|(?<=or )|(?<=and )|(?<=with )|(?<=, ))({names})\b(=?)",
        lambda x: "--" + x[1].replace("_", "-") + " " * len(x[2]),
        advice,
    )
    return problem + give + advice if give else message


def read(
    path: str, arguments: Namespace, by: str | None = None, said: list[str] | None = None
) -> Any:
    """Read the file as `Observations`, or with `by` as a dict of them for each group.

    Warnings are printed to standard error, and are also appended to `said` if that is given.
    """
    options: dict[str, Any] = {name: vars(arguments)[name] for name in _PASSED_ON}
    options["where"] = {}
    for column, value in arguments.where:
        options["where"].setdefault(column, []).append(value)
    if arguments.since or arguments.until:
        options["dates"] = arguments.since, arguments.until
    if arguments.job_lengths:
        # The limits are separated by a comma, a colon, or a hyphen that follows a digit.
        limits = re.split(r"[,:]|(?<=\d)-", ",".join(arguments.job_lengths))
        options["job_lengths"] = [limit or None for limit in limits]
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as doubts:
        if by is None:
            warnings.filterwarnings("ignore", "skipped")  # The report lists the skipped rows.
        try:
            if by is None:
                found: Any = jq.read_observations(path, **options)
            else:
                found = jq.read_groups(path, by, **options)
        except ValueError as error:
            raise ValueError(_as_flags(str(error))) from error
    for doubt in doubts:
        text = _as_flags(str(doubt.message))
        print(f"jaxq: warning: {text}", file=sys.stderr)
        if said is not None:
            said.append(text)
    return found


def _as_written(data: Observations, t: np.ndarray) -> list:
    """Times of the record as ISO text in local time, or as numbers if the record has no unit."""
    times = on_the_clock(data, t).tolist()
    return [x.isoformat(" ") for x in times] if data.unit else times


def _rows(data: Observations) -> dict[str, Any]:
    """The columns that `jaxq read --csv` writes: the counts, or else the busy periods."""
    if data.times is not None and data.counts is not None:
        of_arrivals = data.reading is not None and data.reading.kind == "arrivals"
        counts = [int(x) if x.is_integer() else x for x in data.counts.tolist()]
        name = "arrivals" if of_arrivals else "count"
        return {"time": _as_written(data, data.times), name: counts}
    columns: dict[str, Any] = {}
    if data.starts is not None:
        columns["start"] = _as_written(data, data.starts)
    suffix = f"_{data.unit}" if data.unit else ""
    columns[f"busy{suffix}"] = data.busy
    if data.idle is not None:
        columns[f"idle{suffix}"] = [*data.idle, *[""] * (len(data.busy) - len(data.idle))]
    censored = 0 if data.censored is None else data.censored
    columns["censored"] = np.zeros(len(data.busy), int) + censored
    return columns


def summary(data: Observations) -> dict[str, Any]:
    """How the file was read, as fields for the JSON of `jaxq read` and `jaxq fit`."""
    of_counts = {} if data.counts is None else {"samples": len(data.counts)}
    return {
        "periods": len(data.busy),
        **of_counts,
        "unit": data.unit,
        "zone": data.zone,
        "resolution": data.resolution,
        "skipped": [{"line": line, "reason": reason} for line, reason in data.skipped],
        "reading": data.reading and data.reading.as_dict(),
    }


def show(arguments: Namespace, destinations: Destinations) -> None:
    """Run `jaxq read`."""
    by = arguments.by
    if by is not None and arguments.plot:
        raise ValueError("--plot takes one record: give --where in place of --by")
    found = read(arguments.file, arguments, by)
    groups = {"": found} if by is None else found
    if arguments.json:
        each = {name: summary(data) for name, data in groups.items()}
        text = json.dumps(each[""] if by is None else {"groups": each}, indent=2)
    else:
        text = "\n\n".join(f"{name}: " * (by is not None) + str(x) for name, x in groups.items())

    def write_csv(file: IO[str]) -> None:
        writer = csv.writer(file, lineterminator="\n")
        for index, (name, data) in enumerate(groups.items()):
            size = len(data.busy if data.counts is None else data.counts)
            columns = {} if by is None else {"group": [as_text(name)] * size}
            columns |= _rows(data)
            # The header, which is the keys of `columns`, is written before the first group only.
            writer.writerows([columns] * (not index) + list(zip(*columns.values())))

    destinations.deliver(
        lambda: print(text, file=destinations.prose),
        write_csv=write_csv,
        draw=lambda: plot_reading(found),
    )
