"""Converts text whose columns are lined up with spaces or tabs into tab-separated text."""

import re

from jaxq.io.formats.cells import SAMPLE

_RULE = re.compile(r"(?m)^[ \t|+:]*[-=─_]{3}[-=─_ \t|+:┼]*$")
"""A horizontal line, such as the dashes that a database client prints under the header."""
_TABS = r" *\t[ \t]*"
_SPACES = r" {2,}"


def _share_like_header(lines: list[str], pattern: str) -> float:
    """The share of the rows that `pattern` splits into as many cells as the header, if over one."""
    header, *rows = (len(re.split(pattern, line)) for line in lines)
    return rows.count(header) / len(rows) if header > 1 else 0


def with_one_separator(text: str) -> str:
    """The text with one tab between its aligned columns, and with horizontal rules blanked.

    Text that is not aligned keeps its separators. No line is removed, so line numbers stay valid.
    """
    # The layout is judged from the top of the file, and a header's rule must be in the first 30
    # lines.
    head = text[:200_000].split("\n")[:SAMPLE]
    rule = next((i for i, line in enumerate(head[:30]) if _RULE.fullmatch(line)), None)
    first = max((rule or 0) - 1, 0)
    lines = [x.strip() for x in head[first:] if x.strip() and not _RULE.fullmatch(x)]
    if rule is not None:
        text = _RULE.sub("", text)
    if len(lines) < 2:
        return text
    if rule is not None and re.fullmatch(r" *[-=─_]+( +[-=─_]+)+ *", head[rule]):
        # The rule has one run of dashes for each column, so it shows where to cut every line.
        cuts = [0, *(x.end() for x in re.finditer(r"(?<=\S) +(?=\S)", head[rule])), None]
        rows = ([line[a:b] for a, b in zip(cuts, cuts[1:])] for line in text.split("\n"))
        return "\n".join(map("\t".join, rows))
    tabbed = "\t" in lines[0]
    pattern = _TABS if tabbed else _SPACES
    # Leave the text alone if a plain separator already fits nearly every row (two tabs in a row may
    # enclose an empty cell), or if runs of blanks fit too few rows. Both shares are judgements.
    if (
        _share_like_header(lines, "\t" if tabbed else "[,;|]") > 0.9
        or _share_like_header(lines, pattern) < 0.8
    ):
        return text
    width = len(re.split(pattern, lines[0]))
    rows = (re.split(pattern, line.strip()) for line in text.split("\n"))
    # If a row has the wrong number of cells, they cannot be matched to columns, so it stays one
    # cell.
    return "\n".join(("\t" if len(row) == width else " ").join(row) for row in rows)
