"""Write a file so that a failure part of the way through leaves the old one as it was.

A regular file is first written in full as a draft, under a temporary name, and the draft then
takes its place. A stream, which here means a pipe, a device or an open descriptor such as
/dev/stdout, has no old content to protect, so it is written directly.
"""

import contextlib
import errno
import os
import secrets
import shutil
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

_RENAME_REFUSED = {errno.EACCES, errno.EBUSY, errno.EPERM, errno.EXDEV}
"""The errors of a rename onto a file that may itself be writable: its folder is read-only, or it
belongs to another user in a shared folder, or it is mounted by itself into a container."""


def _status(path: str | os.PathLike) -> os.stat_result | None:
    """The status of what the path leads to, or None if nothing is there yet."""
    try:
        return os.stat(path)
    except FileNotFoundError:
        return None


def _descriptor(path: str | os.PathLike) -> int | None:
    """The open descriptor that the path names, such as 1 for /dev/stdout, or else None."""
    if _status(path) is None:  # This also raises for a circle of links, so the loop below ends.
        return None
    descriptors = Path("/dev/fd").resolve()
    link = Path(path)
    while link.parent.resolve() != descriptors:
        if not link.is_symlink():
            return None
        link = link.parent / link.readlink()
    return int(link.name) if link.name.isdigit() else None


def is_stream(path: str | os.PathLike) -> bool:
    """Whether the path names a pipe, a device or an open descriptor."""
    if _descriptor(path) is not None:
        return True
    return Path(path).is_fifo() or Path(path).is_char_device() or Path(path).is_block_device()


def _new_draft(target: Path) -> Path:
    """Make an empty file under a temporary name, in the folder of the target if that is allowed."""
    old = _status(target)
    only_file_is_writable = old is not None and not os.access(target.parent, os.W_OK)
    folder = Path(tempfile.gettempdir()) if only_file_is_writable else target.parent
    draft = folder / f".jaxq-{secrets.token_hex(8)}.tmp"
    # The draft of an existing file is private until it is whole, as that file may be private too.
    draft.touch(0o666 if old is None else 0o600, exist_ok=False)
    return draft


def check_writable(path: str | os.PathLike) -> None:
    """Raise an `OSError` that names the cause if `open_output` could not write to this path."""
    if (descriptor := _descriptor(path)) is not None:
        os.write(descriptor, b"")  # This fails if the descriptor is open only for reading.
        return
    target = Path(path).resolve()
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise IsADirectoryError("that is the name of a folder")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {target.parent}")
    if target.is_socket():
        raise OSError("it is a socket")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError("it is read-only")
    if not is_stream(path):
        # Permissions do not tell the whole story, so this makes the file that a write would make.
        try:
            _new_draft(target).unlink()
        except OSError as error:
            raise OSError(f"no file can be made in {target.parent} ({error.strerror})") from error


def _copy_owner_and_mode(old: os.stat_result, draft: Path) -> None:
    if hasattr(os, "chown"):  # Windows has none.
        # A user may set the group to one of their own, but only root may set the owner.
        for user, group in (-1, old.st_gid), (old.st_uid, -1):
            with contextlib.suppress(OSError):
                os.chown(draft, user, group)
    draft.chmod(stat.S_IMODE(old.st_mode))


def _rename(draft: Path, target: Path) -> bool:
    """Rename the draft to the target. Return False if the target must be overwritten instead."""
    old = _status(target)
    if old is not None:
        _copy_owner_and_mode(old, draft)
        if old.st_nlink > 1:
            return False  # A rename would leave its other hard links with the old content.
    try:
        os.replace(draft, target)
    except OSError as error:
        if old is None or error.errno not in _RENAME_REFUSED:
            raise
        return False
    return True


def _overwrite(target: Path, draft: Path) -> None:
    """Copy the draft into the target. If that fails half way, the draft is kept."""
    try:
        shutil.copyfile(draft, target)
    except OSError as error:
        raise OSError(f"{error.strerror}; the whole new content is in {draft}") from error
    draft.unlink()


@contextlib.contextmanager
def open_output(path: str | os.PathLike, binary: bool = False) -> Iterator[IO[Any]]:
    """A file to write bytes or UTF-8 text to. A regular file changes only if the block succeeds.

    A symbolic link stays a link, and the file that it leads to gets the new content.
    """
    how: dict[str, Any] = (
        {"mode": "wb"} if binary else {"mode": "w", "encoding": "utf-8", "newline": ""}
    )
    if is_stream(path):
        # To open /dev/stdout anew would empty a file that the shell has opened for appending.
        descriptor = _descriptor(path)
        with open(path if descriptor is None else os.dup(descriptor), **how) as file:
            yield file
        return
    target = Path(path).resolve()
    draft = _new_draft(target)
    try:
        with open(draft, **how) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        renamed = _rename(draft, target)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise
    if not renamed:
        _overwrite(target, draft)
