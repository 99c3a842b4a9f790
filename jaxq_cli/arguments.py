"""The command line's arguments."""

import argparse
import re
import sys
from collections.abc import Sequence
from typing import NoReturn

from jaxq_cli.version import __version__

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
_FILE = "a log of jobs, a record of counts, states or readings, or a list of busy periods"
_KEEP_OUTAGES = "count a long stretch with no jobs, or of zeros, as quiet time, and not as a gap"
_OVERFLOW = "the share of time with too few servers (default: 0.01)"
UNITS = ("seconds", "minutes", "hours", "days")
_LATER_FLAGS = {
    "read": "--count --arrivals",
    "fit": "--count --arrivals --use --mean --cv --keep-outages --time-limit",
    "plan": "--count --arrivals --ahead --growth --servers --holdout --weeks --by --keep-outages",
}
"""Those that came after 0.3.0. An abbreviation that named one flag without them still does."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxq: error: {message} (see {self.prog} --help)\n")


def values(text: str) -> list[float]:
    """1,2,5 or FIRST:LAST:COUNT."""
    if ":" not in text:
        return [float(item) for item in text.split(",")]
    first, last, count = (float(item) for item in text.split(":"))
    if not (2 <= count <= 1e7 and count.is_integer()):
        raise ValueError(text)
    return [first + (last - first) * i / (count - 1) for i in range(int(count))]


def share_or_none(text: str) -> float | None:
    return None if text == "none" else float(text)


def horizon(text: str) -> str | int:
    return text if text in ("day", "week") else int(text)


def factor(text: str) -> float:
    """1.3, or the same as 30%."""
    return 1 + float(text[:-1]) / 100 if text.endswith("%") else float(text)


def condition(text: str) -> tuple[str, str]:
    column, value = text.split("=", 1)
    return column, value


def window(text: str) -> tuple[str, str]:
    opens, closes = text.split("-")
    return opens, closes


def _add_fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help=_FILE)
    _add_model(parser)
    output = parser.add_argument_group("output").add_argument
    output("--replicates", type=int, default=99, help="of the goodness-of-fit test; 0 skips it")
    output("--json", action="store_true", help="print the result as JSON")
    output("--csv", nargs="?", const="-", metavar="FILE", help="with --by: a row for each group")
    output("--plot", metavar="FILE", help="draw the best fit, for example to out.png")
    output("--save", metavar="FILE", help="keep the best fit, or that of each group, for --model")
    _add_reader(parser)


def _add_model(parser: argparse.ArgumentParser) -> None:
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
        help="fit arrivals that repeat so (default: whichever BIC prefers)",
    )
    model("--mean", type=float, help="the mean service time, where counts do not show it")
    model("--cv", type=float, help="its standard deviation over its mean (default: 1)")
    model("--keep-outages", action="store_true", help=_KEEP_OUTAGES)
    model(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="give up the search for a pattern and for bursts after so long (default: 180)",
    )
    model("--by", metavar="COLUMN", help="fit each value of this column, such as each site")


def _add_read(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", help=_FILE)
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
    form("--timezone", metavar="ZONE", help="of times that have none, such as Europe/Berlin")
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


def _spelled_out(words: list[str], command: argparse.ArgumentParser, later: list[str]) -> list[str]:
    """With each abbreviation that names just one of the older flags replaced by that flag."""
    flags = set(re.findall(r"--[a-z-]+", command.format_usage()))
    older = flags.difference(later)
    end = words.index("--") if "--" in words else len(words)
    found = []
    for word in words[:end]:
        name, equals, value = word.partition("=")
        meant = [flag for flag in older if flag.startswith(name)]
        is_short = name.startswith("--") and name not in flags and len(meant) == 1
        found.append(meant[0] + equals + value if is_short else word)
    return found + words[end:]


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="jaxq", description="From a log or counts to next week's servers, by queueing theory."
    )
    parser.add_argument("--version", action="version", version=f"jaxq {__version__}")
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
        "--growth", type=factor, metavar="FACTOR", help="on the arrivals, such as 0.8, 1.3 or 30%%"
    )
    target = plan.add_argument_group("to meet targets").add_argument
    target("--overflow", type=float, default=0.01, help=_OVERFLOW)
    target(
        "--confidence",
        type=share_or_none,
        default=0.95,
        help="the share of busy periods to cover; none leaves out the duration",
    )
    target(
        "--slots",
        type=int,
        help="in a schedule (default: 24, but hourly with --ahead, --growth, --servers or groups)",
    )
    target("--servers", type=float, metavar="N", help="say how so many would do, and plan none")
    target(
        "--rate-cv", type=float, help="the cv of a random level of the rate (default: the model's)"
    )
    cost = plan.add_argument_group(
        "or, with the first three of these, to minimise cost"
    ).add_argument
    cost("--holding", type=float, help="per server and unit of committed time")
    cost("--overtime", type=float, help="per server and unit of time past the commitment")
    cost("--overflow-cost", type=float, help="per customer above the reserve and unit of time")
    cost("--call-up", type=float, help="per server and busy period")
    check = plan.add_argument_group("to check the plan").add_argument
    check("--backtest", metavar="FILE", help="hold the plan against these jobs or counts")
    check(
        "--holdout",
        metavar="FILE",
        help="plan each of this record's last weeks from those before it; needs no --model",
    )
    check("--weeks", type=int, help="how many weeks --holdout tries (default: half, at most 6)")
    check("--by", metavar="COLUMN", help="the column of the groups, in the file of either")
    check("--keep-outages", action="store_true", help=_KEEP_OUTAGES)
    check("--plot", metavar="FILE", help="draw the load, the servers and the overflows")
    _add_reader(plan)

    page = commands.add_parser("report", help="next week's servers and the evidence, on one page")
    page.add_argument("file", help=_FILE)
    page.add_argument("--output", required=True, metavar="PAGE", help="such as plan.html")
    page.add_argument("--overflow", type=float, default=0.01, help=_OVERFLOW)
    _add_model(page)
    _add_reader(page)

    words = list(sys.argv[1:] if argv is None else argv)
    if words and words[0] in _LATER_FLAGS:
        words = _spelled_out(words, commands.choices[words[0]], _LATER_FLAGS[words[0]].split())
    arguments = parser.parse_args(words)
    if arguments.command in ("eval", "plan") and arguments.model is None:
        given = {"--arrival-rate": arguments.arrival_rate, "--mean": arguments.mean}
        only_holdout = vars(arguments).get("holdout") and not any(given.values())
        missing = ", ".join(flag for flag, value in given.items() if value is None)
        if missing and not only_holdout:
            commands.choices[arguments.command].error(
                f"the following arguments are required: {missing}; or give --model"
            )
    return arguments
