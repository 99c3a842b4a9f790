"""Define and parse the command line's arguments.

This module imports neither JAX nor jaxq, so that `--help` and errors of usage are quick.
"""

import argparse
import importlib.util
import math
import re
import runpy
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

FITTED = (
    "exponential",
    "gamma",
    "lognormal",
    "weibull",
    "lomax",
    "pareto",
    "uniform",
    "hyperexponential",
    "deterministic",
)
"""The families that --family and --service accept, each the lower-case name of a jaxq class.

The order matters: without --family, the first five are fitted.
"""
_FILE_HELP = "a log of jobs, a record of counts, states or readings, or a list of busy periods"
_KEEP_OUTAGES_HELP = (
    "count a long stretch with no jobs, or of zeros, as quiet time, and not as a gap"
)
_USUAL_OVERFLOW = 0.01
"""The target of a plan that is given none. It is the library's default too."""
UNITS = ("seconds", "minutes", "hours", "days")
_LATER_FLAGS = {
    "read": "--count --arrivals",
    "fit": "--count --arrivals --use --mean --cv --keep-outages --time-limit",
    "plan": "--count --arrivals --ahead --growth --servers --holdout --weeks --by --keep-outages "
    "--within --share",
    "report": "--within --share",
}
"""For each command, the flags that were added after release 0.3.0.

argparse accepts any unambiguous prefix of a flag, so a new flag can break a script that abbreviates
an older one: --arrivals would make --arr ambiguous, where it meant --arrival-rate. `parse` prevents
that by first matching abbreviations against the flags that are not listed here.
"""
_MOST_VALUES = 1e7
"""The largest COUNT in FIRST:LAST:COUNT. It equals the limit on a grid's rows in `queues.py`."""


class _Parser(argparse.ArgumentParser):
    """A parser that reports an error in one line, without the usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxq: error: {message} (see {self.prog} --help)\n")


# The next six functions convert the text of an argument. argparse prints a converter's name when it
# fails, as in "invalid horizon value", so users see these names.


def _version() -> str:
    """The library's version, read from its file. Importing the library would load JAX."""
    package = importlib.util.find_spec("jaxq")
    assert package and package.origin
    return runpy.run_path(str(Path(package.origin).with_name("version.py")))["__version__"]


def values(text: str) -> list[float]:
    """Parse a list such as 1,2,5, or FIRST:LAST:COUNT for evenly spaced values with both ends."""
    if ":" not in text:
        return [float(item) for item in text.split(",")]
    first, last, count = (float(item) for item in text.split(":"))
    if not (2 <= count <= _MOST_VALUES and count.is_integer()):
        raise ValueError(text)
    return [first + (last - first) * i / (count - 1) for i in range(int(count))]


def share_or_none(text: str) -> float | None:
    return None if text == "none" else float(text)


def horizon(text: str) -> str | int:
    """Parse "day", "week", or a number of weeks ahead."""
    return text if text in ("day", "week") else int(text)


def factor(text: str) -> float:
    """Parse a factor such as 1.3, or a percentage of growth: 30% also gives 1.3."""
    return 1 + float(text[:-1]) / 100 if text.endswith("%") else float(text)


def condition(text: str) -> tuple[str, str]:
    """Split COLUMN=VALUE at the first equals sign."""
    column, value = text.split("=", 1)
    return column, value


def window(text: str) -> tuple[str, str]:
    """Split a range of hours, such as 09:00-18:00, into its two times."""
    opens, closes = text.split("-")
    return opens, closes


def _add_fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help=_FILE_HELP)
    _add_model(parser)
    output = parser.add_argument_group("output").add_argument
    output(
        "--replicates",
        type=int,
        default=99,
        help="the bootstrap replicates of the goodness-of-fit test; 0 skips it",
    )
    output("--json", action="store_true", help="print the result as JSON")
    output("--csv", nargs="?", const="-", metavar="FILE", help="with --by: a row for each group")
    output("--plot", metavar="FILE", help="draw the best fit, for example to out.png")
    output("--save", metavar="FILE", help="keep the best fit, or that of each group, for --model")
    _add_reader(parser)


def _add_model(parser: argparse.ArgumentParser) -> None:
    """Add the flags that choose the model, which `fit` and `report` share."""
    model = parser.add_argument_group("the model").add_argument
    model(
        "--use",
        choices=("jobs", "periods", "counts"),
        help="the data to fit (default: the jobs or the counts, if the file has them)",
    )
    model(
        "--arrival-rate", type=float, help="arrivals per unit of time; else from the idle periods"
    )
    model(
        "--family",
        action="append",
        type=str.lower,
        choices=(*FITTED, "shifted"),
        metavar="NAME",
        help=f"one of {', '.join(FITTED)}, shifted; may be repeated (default: the first five)",
    )
    model(
        "--resolution", type=float, help="the step that times were rounded to (default: detected)"
    )
    model("--capacity", type=int, help="fit one server with this many places")
    model(
        "--rhythm",
        choices=("day", "week", "none"),
        help="fit arrivals that repeat with this period (default: whichever BIC prefers)",
    )
    model("--mean", type=float, help="the mean service time, where counts do not show it")
    model(
        "--cv", type=float, help="the service time's standard deviation over its mean (default: 1)"
    )
    model("--keep-outages", action="store_true", help=_KEEP_OUTAGES_HELP)
    model(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="give up the search for a pattern and for bursts after this time (default: 180)",
    )
    model("--by", metavar="COLUMN", help="fit each value of this column, such as each site")


def _add_read(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", help=_FILE_HELP)
    add("--json", action="store_true", help="print the result as JSON")
    add(
        "--csv",
        nargs="?",
        const="-",
        metavar="FILE",
        help="write the periods or the counts, to FILE or the screen",
    )
    add("--plot", metavar="FILE", help="draw the record, and the periods that it holds")
    add("--by", metavar="COLUMN", help="read each value of this column, such as each site")
    _add_reader(parser)


def _add_reader(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how to read a file, for every command that reads one."""
    rows = parser.add_argument_group("columns and rows").add_argument
    rows("--length", metavar="COLUMN", help="the lengths, in a list of busy periods")
    rows("--start", metavar="COLUMN", help="the starts, in a log; 'DATE+TIME' for two columns")
    rows("--end", metavar="COLUMN", help="the ends, in a log")
    rows("--duration", metavar="COLUMN", help="the durations, in a log without ends")
    rows("--time", metavar="COLUMN", help="the times, in a record of states or readings")
    rows("--state", metavar="COLUMN", help="the states, in a record")
    rows("--on", action="append", metavar="VALUE", help="a state that means busy; may be repeated")
    rows("--off", action="append", metavar="VALUE", help="a state that means idle; may be repeated")
    rows("--level", metavar="COLUMN", help="the readings, in a record")
    rows("--above", type=float, metavar="NUMBER", help="busy while the reading is above this")
    rows("--count", metavar="COLUMN", help="samples of the number present, in a record")
    rows("--arrivals", metavar="COLUMN", help="the arrivals in each interval, in a record")
    rows("--silence", choices=("gap", "same", "off"), help="what a long time without a row means")
    rows(
        "--cumulative",
        action=argparse.BooleanOptionalAction,
        help="the readings are a running total",
    )
    rows("--bridge", type=float, metavar="LENGTH", help="join periods across pauses up to this")
    rows("--any-of", metavar="COLUMN", help="busy while any source in this column is")
    rows(
        "--job-lengths",
        nargs="+",
        metavar="LOW,HIGH",
        help="keep the jobs with LOW < length <= HIGH",
    )
    rows(
        "--where",
        type=condition,
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="keep these rows; * matches any text; repeat it for more values",
    )
    rows(
        "--window",
        type=window,
        metavar="09:00-18:00",
        help="keep periods that start in these hours",
    )
    rows("--since", metavar="YYYY-MM-DD", help="keep periods that start on or after this day")
    rows("--until", metavar="YYYY-MM-DD", help="keep periods that start on or before this day")
    form = parser.add_argument_group("the file's form, where it is in doubt").add_argument
    form("--unit", choices=UNITS, help="the unit to report clock times in (default: minutes)")
    form("--clock", choices=("unix", "unix-ms", "excel"), help="read plain numbers as clock times")
    form(
        "--timezone", metavar="ZONE", help="the zone of times that name none, such as Europe/Berlin"
    )
    form("--duration-unit", choices=("milliseconds", *UNITS), help="the unit of the durations")
    form("--dayfirst", action="store_const", const=True, help="01/02 is in February")
    form(
        "--monthfirst",
        action="store_const",
        const=False,
        dest="dayfirst",
        help="01/02 is in January",
    )
    form("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark")
    form("--separator", help="the character between columns")
    form("--encoding", help="for example cp1251")
    form("--sheet", help="the sheet of a workbook")


def _add_grid(parser: argparse.ArgumentParser) -> None:
    """Add the flags that describe a grid of queues, which `eval` and `plan` share."""
    parser.epilog = "VALUES is a number, a list such as 1,2,5, or FIRST:LAST:COUNT."
    add = parser.add_argument
    add(
        "--model",
        metavar="FILE",
        help="a saved fit, queue or distribution, in place of --mean and --cv",
    )
    add("--arrival-rate", type=values, metavar="VALUES", help="arrivals per unit of time")
    add("--mean", type=values, metavar="VALUES", help="the mean service time")
    add(
        "--service",
        type=str.lower,
        choices=FITTED,
        metavar="NAME",
        help=f"one of {', '.join(FITTED)} (default: gamma with --cv, else exponential)",
    )
    add("--cv", type=float, help="the service time's standard deviation over its mean")
    add("--batch-mean", type=float, help="geometric batches of this mean size")
    add("--csv", nargs="?", const="-", metavar="FILE", help="write CSV, to FILE or the screen")


def _add_targets(add: Callable[..., object]) -> None:
    """Add the targets for overflow and for the wait, which `plan` and `report` share."""
    add(
        "--overflow",
        type=float,
        help=f"the share of time with too few servers (default: {_USUAL_OVERFLOW})",
    )
    add(
        "--within",
        type=float,
        metavar="TIME",
        help="plan for a wait instead: the longest that is in time, in the model's unit of time "
        "(minutes for a file of clock times)",
    )
    add("--share", type=float, help="the share of the jobs that should start --within that time")


def _fault_in_targets(arguments: argparse.Namespace) -> str | None:
    """What is wrong with --within and --share, if anything."""
    if arguments.within is None:
        return None if arguments.share is None else "--share needs --within"
    if arguments.overflow is not None:
        return "give --overflow or --within, but not both"
    if not 0 <= arguments.within < math.inf:
        return f"--within must be a time of at least 0, got {arguments.within:g}"
    if arguments.share is None:
        only_reports = vars(arguments).get("servers") is not None and not arguments.holdout
        return None if only_reports else "--within needs --share, such as 0.8"
    if not 0 < arguments.share < 1:
        return f"--share must be between 0 and 1, such as 0.8, got {arguments.share:g}"
    return None


def _expand_abbreviations(
    words: list[str], command: argparse.ArgumentParser, later: list[str]
) -> list[str]:
    """Return `words`, with each abbreviation of exactly one older flag replaced by that flag.

    The older flags are those of `command` that are not in `later`: see `_LATER_FLAGS`. The words
    after a bare "--" are positional, and stay as they are.
    """
    flags = set(re.findall(r"--[a-z-]+", command.format_usage()))
    older = flags.difference(later)
    end = words.index("--") if "--" in words else len(words)
    expanded = []
    for word in words[:end]:
        name, equals, value = word.partition("=")
        matches = [flag for flag in older if flag.startswith(name)]
        is_abbreviation = name.startswith("--") and name not in flags and len(matches) == 1
        expanded.append(matches[0] + equals + value if is_abbreviation else word)
    return expanded + words[end:]


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse `argv`, or `sys.argv` if it is None. Exit with status 2 on an error."""
    parser = _Parser(
        prog="jaxq", description="From a log or counts to next week's servers, by queueing theory."
    )
    parser.add_argument("--version", action="version", version=f"jaxq {_version()}")
    commands = parser.add_subparsers(dest="command", required=True)
    _add_read(commands.add_parser("read", help="say how a file is read, and what it holds"))
    _add_fit(commands.add_parser("fit", help="choose and fit a model for a record"))

    evaluate = commands.add_parser("eval", help="busy-period statistics over a grid of queues")
    _add_grid(evaluate)
    evaluate.add_argument(
        "--capacity",
        type=values,
        metavar="VALUES",
        help="one server with this many places, in place of M/G/∞",
    )
    evaluate.add_argument("--quantile", type=float, metavar="P", help="add this quantile")

    plan = commands.add_parser("plan", help="how many servers to keep in reserve, and for how long")
    _add_grid(plan)
    future = plan.add_argument_group("for the demand to come").add_argument
    future(
        "--ahead",
        type=horizon,
        metavar="WHEN",
        help="plan for the next week or day, or for the week that is this number ahead",
    )
    future(
        "--growth",
        type=factor,
        metavar="FACTOR",
        help="multiply the arrivals by this, such as 0.8, 1.3 or 30%%",
    )
    target = plan.add_argument_group("to meet targets").add_argument
    _add_targets(target)
    target(
        "--confidence",
        type=share_or_none,
        default=0.95,
        help="the share of busy periods to cover; none leaves out the duration",
    )
    target(
        "--slots",
        type=int,
        help="the number of slots in a schedule "
        "(default: 24, but hourly with --ahead, --growth, --servers, --within or groups)",
    )
    target(
        "--servers",
        type=float,
        metavar="N",
        help="report the overflow or the waits with N servers, in place of planning a number",
    )
    target(
        "--rate-cv", type=float, help="the cv of a random level of the rate (default: the model's)"
    )
    cost = plan.add_argument_group(
        "or, with the first three of these, to minimise cost"
    ).add_argument
    cost("--holding", type=float, help="the cost per server and unit of committed time")
    cost("--overtime", type=float, help="the cost per server and unit of time past the commitment")
    cost(
        "--overflow-cost",
        type=float,
        help="the cost per customer above the reserve and unit of time",
    )
    cost("--call-up", type=float, help="the cost per server and busy period")
    check = plan.add_argument_group("to check the plan").add_argument
    check("--backtest", metavar="FILE", help="test the plan against these jobs or counts")
    check(
        "--holdout",
        metavar="FILE",
        help="plan each of this record's last weeks from those before it; needs no --model",
    )
    check("--weeks", type=int, help="how many weeks --holdout tries (default: half, at most 6)")
    check(
        "--by",
        metavar="COLUMN",
        help="the column of the groups, in the file of --backtest or --holdout",
    )
    check("--keep-outages", action="store_true", help=_KEEP_OUTAGES_HELP)
    check("--plot", metavar="FILE", help="draw the load, the servers and the overflows")
    _add_reader(plan)

    page = commands.add_parser("report", help="next week's servers and the evidence, on one page")
    page.add_argument("file", help=_FILE_HELP)
    page.add_argument(
        "--output", required=True, metavar="PAGE", help="the page to write, such as plan.html"
    )
    _add_targets(page.add_argument)
    _add_model(page)
    _add_reader(page)

    words = list(sys.argv[1:] if argv is None else argv)
    if words and words[0] in _LATER_FLAGS:
        words = _expand_abbreviations(
            words, commands.choices[words[0]], _LATER_FLAGS[words[0]].split()
        )
    arguments = parser.parse_args(words)
    if arguments.command in ("plan", "report"):
        if fault := _fault_in_targets(arguments):
            commands.choices[arguments.command].error(fault)
        if arguments.overflow is None:
            arguments.overflow = _USUAL_OVERFLOW
    # argparse cannot express this rule: without --model, --arrival-rate and --mean are required,
    # unless `plan` is given --holdout and neither of them.
    if arguments.command in ("eval", "plan") and arguments.model is None:
        given = {"--arrival-rate": arguments.arrival_rate, "--mean": arguments.mean}
        only_holdout = vars(arguments).get("holdout") and not any(given.values())
        missing = ", ".join(flag for flag, value in given.items() if value is None)
        if missing and not only_holdout:
            commands.choices[arguments.command].error(
                f"the following arguments are required: {missing}; or give --model"
            )
    return arguments
