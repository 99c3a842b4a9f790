"""The reader, with the command line's flags for its keywords."""

import re
import sys
import warnings
from argparse import Namespace
from typing import Any

import jaxq as jq

_PASSED_ON = """length start end duration time state on off level above window unit duration_unit
    clock dayfirst decimal separator encoding sheet""".split()


def _as_flags(message: str) -> str:
    """The reader's advice, in the command line's own words."""
    problem, give, advice = message.rpartition("give ")
    advice = advice.replace("dayfirst=True", "--dayfirst").replace("dayfirst=False", "--monthfirst")
    names = "|".join({*_PASSED_ON, "where", "job_lengths"} - {"dayfirst"})
    advice = re.sub(
        rf"(?:^|(?<=or )|(?<=and )|(?<=with )|(?<=, ))({names})\b(=?)",
        lambda x: "--" + x[1].replace("_", "-") + " " * len(x[2]),
        advice,
    )
    return problem + give + advice if give else message


def read(path: str, arguments: Namespace, by: str | None = None) -> Any:
    """`Observations`, or with `by` those of each group. Doubts go to the error stream."""
    options: dict[str, Any] = {name: vars(arguments)[name] for name in _PASSED_ON}
    options["where"] = {}
    for column, value in arguments.where:
        options["where"].setdefault(column, []).append(value)
    if arguments.since or arguments.until:
        options["dates"] = arguments.since, arguments.until
    if arguments.job_lengths:
        limits = re.split(r"[,:]|(?<=\d)-", ",".join(arguments.job_lengths))
        options["job_lengths"] = [limit or None for limit in limits]
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as doubts:
        if by is None:
            warnings.filterwarnings("ignore", "skipped")  # the report has them
        try:
            if by is None:
                found: Any = jq.read_observations(path, **options)
            else:
                found = jq.read_groups(path, by, **options)
        except ValueError as error:
            raise ValueError(_as_flags(str(error))) from error
    for doubt in doubts:
        print(f"jaxq: warning: {_as_flags(str(doubt.message))}", file=sys.stderr)
    return found
