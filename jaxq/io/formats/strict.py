"""Rewrites Strict Open XML workbooks, in which openpyxl finds no sheet, in the usual form."""

import io
import zipfile

_STRICT = b"http://purl.oclc.org/ooxml/"
"""The prefix of every XML namespace in the strict form."""
_USUAL = b"http://schemas.openxmlformats.org/"
"""The prefix of every XML namespace in the usual form, which the standard calls transitional."""
_NAMESPACES = {
    b"spreadsheetml/main": b"spreadsheetml/2006/main",
    b"officeDocument/relationships": b"officeDocument/2006/relationships",
    b"drawingml/main": b"drawingml/2006/main",
}
"""Each strict namespace and its usual equivalent, without their prefixes. The cells are alike in
both forms, so nothing else needs to change."""


def in_usual_form(raw: bytes) -> bytes:
    """The workbook with the usual namespaces. One that has them already is returned as it is."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    names = archive.namelist()
    if not any(_STRICT in archive.read(x) for x in names if x.endswith(("workbook.xml", ".rels"))):
        return raw
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as rewritten:
        for name in dict.fromkeys(names):
            part = archive.read(name)
            if name.endswith((".xml", ".rels")):
                for strict, usual in _NAMESPACES.items():
                    part = part.replace(_STRICT + strict, _USUAL + usual)
            rewritten.writestr(name, part)
    return copy.getvalue()
