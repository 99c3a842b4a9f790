"""The entry points that read a file into observed busy periods or counts.

A file passes through three stages. `formats/` turns its bytes into a table of strings, `parsing/`
picks the columns and parses their times and numbers, and `periods/` or `counts/` builds the
`Observations`. pandas is imported only when a file is first read.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxq.io.observations import Observations
from jaxq.io.options import Options

Column = str | int | Sequence[str | int] | None
"""A column's name or position, or several of them, as for a date and a time in two columns."""


def read_observations(
    path: Any,
    *,
    length: Column = None,
    start: Column = None,
    end: Column = None,
    duration: Column = None,
    where: Mapping[str, Any] | None = None,
    window: tuple[str, str] | None = None,
    dates: tuple[str | None, str | None] | None = None,
    unit: str | None = None,
    duration_unit: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    time: Column = None,
    state: Column = None,
    on: Any = None,
    off: Any = None,
    level: Column = None,
    above: float | None = None,
    job_lengths: tuple[float | None, float | None] | None = None,
    clock: str | None = None,
    silence: str | None = None,
    cumulative: bool | None = None,
    bridge: Any = None,
    any_of: Column = None,
    timezone: str | None = None,
    count: Column = None,
    arrivals: Column = None,
) -> Observations:
    """Read a list of busy periods, a log of jobs, or a record of states, readings or counts.

    What the file leaves in doubt raises a `ValueError` that names the option to give. Rows that
    cannot be used are listed in the result's `skipped`, and raise a warning.

    Args:
        path: text, .xlsx, Parquet or JSON, perhaps in gzip, zip or tar; or a pandas `DataFrame`.
            The JSON may be the reply of a Prometheus range query.
        length: the column of a list of busy periods: a name in any case, or a position from 0.
        start, end, duration: the columns of a log. A date and a time are a pair of columns.
        where: keep the rows with a value, or one of a list, in these columns. `*` is any text.
        window: keep the periods that start between these times of day, as in ("09:00", "18:00").
        dates: keep the periods that start from the first ISO date through the second.
        unit: of the results, for clock times: "seconds", "minutes" (the default), "hours", "days".
        duration_unit: the unit of a log's plain durations, if the header does not say.
        dayfirst: whether 01/02/2024 is in February.
        decimal: "." or ",".
        separator, encoding: the column separator and the character encoding of a text file.
        sheet: the name or the position of the sheet to read in a workbook.
        time, state: the columns of a record of changes, or of regular samples.
        on, off: the value or values of the state that mean on, and that mean off. If both are
            given, rows with other values are ignored, but the usual words for "unknown" are gaps.
        level, above: a column of readings, and the threshold above which the system is busy.
        job_lengths: keep the jobs with low < length <= high, in the unit of the results.
        clock: "unix", "unix-ms" or "excel", to read plain numbers as clock times.
        silence: what a long time without a row means: "gap" (not known), "same" (no change) or
            "off". The default is "gap" among regular samples, and else "same". For counts, "off"
            is a count of 0, and "same" is the default only if each row is a change.
        cumulative: whether the readings are a running total. `above` then holds for its rise from
            one reading to the next, and is 0 by default. With `arrivals`, the rises are the counts.
        bridge: join periods across pauses up to this length, in the unit of the results.
        any_of: the column that names each row's source, in a record of several sources. The system
            is busy while any source is.
        timezone: such as "Europe/Berlin": the zone of times that have none, so that lengths are
            right across a change of the clocks. Times that have one are shown in it. An
            abbreviation such as CST means what it does in this zone.
        count: a column of samples of the number present, such as parked cars.
        arrivals: a column of the arrivals in each interval, such as calls in each half-hour.

    Returns:
        The `Observations`, whose `reading` says how the file was read.

    Examples:
        >>> print(jq.read_observations({"start": [0, 1, 7], "end": [2, 4, 9]}).busy)
        [4. 2.]
        >>> record = {"time": [0, 5, 10], "cars": [3, 7, 4]}
        >>> print(jq.read_observations(record, count="cars").counts)
        [3. 7. 4.]
    """
    keywords = {name: value for name, value in locals().items() if name != "path"}
    return _reader().read(path, Options.of(**keywords))


def read_groups(path: Any, by: str | int, **options: Any) -> dict[str, Observations]:
    """`read_observations` for each value of the column `by`, such as each site or sensor.

    The file is read once, and `options` apply to every group. A group with no busy period or count
    is left out, with a warning.

    Args:
        path: as for `read_observations`.
        by: the name or the position of a column.
        **options: the keywords of `read_observations`.

    Returns:
        A dict of `Observations`, by the text of the value.

    Examples:
        >>> log = {"site": ["a", "b", "a"], "start": [0, 1, 7], "end": [2, 4, 9]}
        >>> print(jq.read_groups(log, "site")["a"].busy)
        [2. 2.]
    """
    return _reader().read_groups(path, by, Options.of(**options))


def _reader() -> Any:
    """The module `reader`, imported on first use because pandas and the like are optional."""
    try:
        from jaxq.io import reader
    except ImportError as error:
        raise ImportError(
            f"reading files needs {error.name}: install jaxq's `cli` extra"
        ) from error
    return reader
