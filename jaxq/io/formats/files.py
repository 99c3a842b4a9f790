"""Opens and unpacks a file, detects its format, and returns its table of strings."""

import gzip
import io
import os
import tarfile
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxq.io.formats import cells, text, typed
from jaxq.io.options import Options

try:
    from lzma import LZMAError
except ImportError:  # Python may be built without lzma, and zipfile then refuses such an archive.
    LZMAError = zlib.error  # type: ignore[assignment,misc]

_DAMAGE = zipfile.BadZipFile, gzip.BadGzipFile, tarfile.TarError, zlib.error, LZMAError, EOFError
"""What the unpackers raise for an archive that is damaged or cut off."""
_BLOCK = 1 << 20
"""The bytes read at a time, so that the limits are checked while a file is being unpacked."""
_BINARY = b"PAR1", b"PK\x03\x04"
"""The first bytes of Parquet and of zip (and so .xlsx), in which line breaks do not count rows."""


def read_table(source: Any, options: Options) -> pd.DataFrame:
    """The table of strings in a file, a data frame or a dict of columns, indexed by line number."""
    if isinstance(source, pd.DataFrame | pd.Series | Mapping):
        return _with_data(typed.from_frame(pd.DataFrame(source)))
    if not isinstance(source, str | os.PathLike):
        raise ValueError(
            f"path must be a path, a DataFrame or a dict of columns, got {source!r:.80}"
        )
    path = Path(source)
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    try:
        cells.check_bytes(path.stat().st_size)
        with path.open("rb") as file:
            return _with_data(_read(_out_of_tar(_unpacked(file)), options))
    except _DAMAGE as error:
        raise ValueError(f"{path}: the archive is damaged or cut off: {error}") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _with_data(table: pd.DataFrame) -> pd.DataFrame:
    if table.empty:
        raise ValueError("the file holds no data")
    return table


def _unpacked(file: IO[bytes]) -> bytes:
    """The file's bytes, unpacked if it is gzip or a zip archive of one file."""
    mark = file.read(4)
    file.seek(0)
    if mark.startswith(b"\x1f\x8b"):
        return _within_limits(gzip.GzipFile(fileobj=file))
    if mark != b"PK\x03\x04":
        return _within_limits(file)
    try:
        archive = zipfile.ZipFile(file)
        # An .xlsx workbook is a zip archive too, and must stay packed.
        if "[Content_Types].xml" in archive.namelist():
            file.seek(0)
            return file.read()
        files = [(x.filename, x.file_size, x) for x in archive.infolist() if not x.is_dir()]
        return _within_limits(archive.open(_only_member("zip", files)))
    except (RuntimeError, OSError) as error:  # a password, an unknown method, or a bad offset
        raise ValueError(f"the zip archive cannot be opened: {error}") from error


def _only_member(kind: str, files: list[tuple[str, int, Any]]) -> Any:
    """The entry of an archive's only file that is not hidden. `files` has (name, size, entry)."""
    members = [x for x in files if not Path(x[0]).name.startswith(".")]
    if len(members) != 1:
        names = ", ".join(x[0] for x in members[:5])
        raise ValueError(
            f"a {kind} archive must hold one file, but this has {len(members)}: {names}"
        )
    _, size, entry = members[0]
    cells.check_bytes(size)
    return entry


def _is_tar(raw: bytes) -> bool:
    """Whether the bytes begin with a tar header: "ustar" at byte 257, after NUL-padded fields."""
    return raw[257:262] == b"ustar" and b"\0" in raw[:257]


def _out_of_tar(raw: bytes) -> bytes:
    if not _is_tar(raw):
        return raw
    with tarfile.open(fileobj=io.BytesIO(raw), mode="r:") as archive:
        files = [(x.name, x.size, x) for x in archive if x.isfile()]
        return _within_limits(archive.extractfile(_only_member("tar", files)))


def _within_limits(file: Any) -> bytes:
    """Read the whole stream, and raise as soon as it exceeds the limit on bytes or on rows."""
    blocks = []
    size = 0
    # LF and CR are counted separately, since lines may end in either or in both.
    breaks = np.zeros(2, int)
    while block := file.read(_BLOCK):
        blocks.append(block)
        if not (blocks[0].startswith(_BINARY) or _is_tar(blocks[0])):
            breaks += [np.count_nonzero(np.frombuffer(block, np.uint8) == end) for end in b"\n\r"]
        cells.check_bytes(size := size + len(block))
        cells.check_size(breaks.max() - 1, 1)
    return b"".join(blocks)


def _read(raw: bytes, options: Options) -> pd.DataFrame:
    """The table in these unpacked bytes. The format is told from the content, not the file's
    name."""
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("an old .xls workbook; save it as .xlsx or CSV")
    if raw.startswith(b"PK\x03\x04"):
        return typed.from_workbook(raw, options.sheet)
    if raw.startswith(b"PAR1"):
        return typed.from_parquet(raw)
    content = text.decode(raw, options.encoding)
    if typed.is_json(content) and not options.separator:
        return typed.from_json(content)
    return text.read(content, options)
