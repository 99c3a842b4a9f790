"""Columns that are lined up for the eye, as text with one separator."""

import re

from jaxq.io.formats.cells import SAMPLE

_RULE = re.compile(r"(?m)^[ \t|+:]*[-=─_]{3}[-=─_ \t|+:┼]*$")
_TABS = r" *\t[ \t]*"
_SPACES = r" {2,}"


def _share_like_header(lines: list[str], pattern: str) -> float:
    header, *rows = (len(re.split(pattern, line)) for line in lines)
    return rows.count(header) / len(rows) if header > 1 else 0


def with_one_separator(text: str) -> str:
    """Any other text passes as it is. Each line keeps its number."""
    head = text[:200_000].split("\n")[:SAMPLE]
    rule = next((i for i, line in enumerate(head[:30]) if _RULE.fullmatch(line)), None)
    first = max((rule or 0) - 1, 0)
    lines = [x.strip() for x in head[first:] if x.strip() and not _RULE.fullmatch(x)]
    if rule is not None:
        text = _RULE.sub("", text)
    if len(lines) < 2:
        return text
    if rule is not None and re.fullmatch(r" *[-=─_]+( +[-=─_]+)+ *", head[rule]):
        cuts = [0, *(x.end() for x in re.finditer(r"(?<=\S) +(?=\S)", head[rule])), None]
        rows = ([line[a:b] for a, b in zip(cuts, cuts[1:])] for line in text.split("\n"))
        return "\n".join(map("\t".join, rows))
    tabbed = "\t" in lines[0]
    pattern = _TABS if tabbed else _SPACES
    # Two tabs in a row may also stand around an empty cell, and then the counts agree already.
    if (
        _share_like_header(lines, "\t" if tabbed else "[,;|]") > 0.9
        or _share_like_header(lines, pattern) < 0.8
    ):
        return text
    width = len(re.split(pattern, lines[0]))
    rows = (re.split(pattern, line.strip()) for line in text.split("\n"))
    # In a row that lacks a cell, nothing says which one.
    return "\n".join(("\t" if len(row) == width else " ").join(row) for row in rows)
