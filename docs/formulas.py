"""A hook for MkDocs: each line of the form $$...$$ becomes MathML, which needs no script."""

import re

from latex2mathml.converter import convert


def on_page_markdown(markdown, **_):
    return re.sub(r"(?m)^\$\$(.+)\$\$$", lambda x: convert(x[1], display="block"), markdown)
