"""A file is replaced whole or not at all, and keeps its links, its mode and its owner."""

import errno
import os
import shutil
import socket
import stat
from pathlib import Path

import pytest

from jaxq.reports.writing import check_writable, open_output


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "old.txt"
    path.write_text("old")
    return path


def write(path, text="new"):
    check_writable(path)
    with open_output(path) as file:
        file.write(text)


def failing(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


def test_the_old_content_stays_until_the_new_is_whole(old):
    with open_output(old) as file:
        file.write("new")
        file.flush()
        assert old.read_text() == "old"
    assert old.read_text() == "new"
    assert list(old.parent.iterdir()) == [old]


def test_an_interrupted_write_leaves_no_trace(old):
    for path in old, old.with_name("new.txt"):
        with pytest.raises(KeyboardInterrupt), open_output(path) as file:
            file.write("half")
            raise KeyboardInterrupt
    assert old.read_text() == "old"
    assert list(old.parent.iterdir()) == [old]


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_the_mode_stays_and_the_draft_is_private(old, mode):
    old.chmod(mode)
    with open_output(old) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o600
    assert stat.S_IMODE(old.stat().st_mode) == mode


def test_a_new_file_has_the_usual_mode(old):
    write(new := old.with_name("new.txt"))
    assert new.stat().st_mode == old.stat().st_mode


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_the_owner_stays(old):
    os.chown(old, 1234, 5678)
    write(old)
    assert (old.stat().st_uid, old.stat().st_gid) == (1234, 5678)


@pytest.mark.parametrize("make_link", [Path.symlink_to, Path.hardlink_to])
def test_a_link_stays_a_link(old, make_link):
    link = old.with_name("link.txt")
    make_link(link, old)
    write(link)
    assert old.read_text() == "new"
    assert link.samefile(old)
    assert set(old.parent.iterdir()) == {old, link}


def test_a_link_to_nothing_gets_its_file(tmp_path):
    (tmp_path / "link").symlink_to("later")
    write(tmp_path / "link")
    assert (tmp_path / "later").read_text() == "new"


def test_a_file_that_cannot_be_renamed_onto_is_overwritten(old, monkeypatch):
    monkeypatch.setattr(os, "replace", failing(errno.EBUSY))
    write(old)
    assert old.read_text() == "new"
    assert list(old.parent.iterdir()) == [old]


def test_a_failed_overwrite_keeps_the_draft_and_names_it(old, monkeypatch):
    monkeypatch.setattr(os, "replace", failing(errno.EBUSY))
    monkeypatch.setattr(shutil, "copyfile", failing(errno.ENOSPC))
    with pytest.raises(OSError, match="No space") as raised:
        write(old)
    assert Path(str(raised.value).split("content is in ")[1]).read_text() == "new"


def test_a_named_pipe_is_written_directly(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write(pipe)
        assert reader.read() == "new"
    assert pipe.is_fifo()


def test_a_descriptor_that_appends_loses_nothing(old):
    with old.open("a") as file:
        write(f"/dev/fd/{file.fileno()}")
    assert old.read_text() == "oldnew"
    with old.open() as file, pytest.raises(OSError, match="Bad file descriptor"):
        check_writable(f"/dev/fd/{file.fileno()}")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        (".", "name of a folder"),
        ("new/", "name of a folder"),
        ("missing/new.txt", "no folder"),
        ("old.txt/new.txt", "Not a directory"),
        ("circle", "levels of symbolic links"),
        ("socket", "a socket"),
        ("x" * 300, "too long"),
    ],
    ids=lambda text: text[:20],
)
def test_a_path_that_cannot_be_written_names_its_cause(old, name, cause, monkeypatch):
    monkeypatch.chdir(old.parent)
    Path("circle").symlink_to("circle")
    with socket.socket(socket.AF_UNIX) as unused:
        unused.bind("socket")
    with pytest.raises(OSError, match=cause):
        check_writable(name)


def test_a_read_only_file_or_folder_is_refused(old, monkeypatch):
    # Root may write anywhere, so the system's answers are simulated.
    monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(PermissionError, match="read-only"):
        check_writable(old)
    monkeypatch.setattr(Path, "touch", lambda *_, **__: failing(errno.EROFS)())
    with pytest.raises(OSError, match="no file can be made in .*Read-only file system"):
        check_writable(old.with_name("new.txt"))
