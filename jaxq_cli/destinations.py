"""Where a command's results go. Every output of every command is written here."""

import functools
import os
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import IO, Any

from jaxq.reports import saving, writing

_INPUT_ARGUMENTS = "file", "model", "backtest", "holdout"
"""The arguments that name files to read, which no output may overwrite."""
_OUTPUT_ARGUMENTS = "save", "csv", "plot", "output"
"""The arguments that name files to write."""
_DOTS_PER_INCH = 120
"""This makes the widest picture, of four panels, about 2,000 pixels across."""


def _given(arguments: Namespace, names: tuple[str, ...]) -> dict[str, str]:
    """The path of each of these arguments that was given, by the argument's name."""
    return {name: path for name in names if (path := getattr(arguments, name, None))}


def _picture_file(path: str) -> tuple[str, str]:
    """The path and the format of a picture. A file name with no extension gets the default one."""
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError as error:
        raise ImportError("--plot needs matplotlib: install jaxq's `plot` extra") from error
    extension = os.path.splitext(path)[1].removeprefix(".").lower()
    if not extension:
        default = FigureCanvasBase.get_default_filetype()
        is_no_file = writing.is_stream(path) or os.path.isdir(path) or path.endswith("/")
        return path if is_no_file else f"{path.rstrip('.')}.{default}", default
    if extension not in (known := FigureCanvasBase.get_supported_filetypes()):
        raise ValueError(f"--plot: {path} must end in one of .{', .'.join(sorted(known))}")
    return path, extension


def _same_regular_file(first: str, second: str) -> bool:
    """Whether two paths lead to one regular file, or would once it has been made."""
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second) and os.path.isfile(first)
    return os.path.realpath(first) == os.path.realpath(second)


class Destinations:
    """The paths that --save, --csv, --plot and --output name.

    The constructor checks them, so a bad path is refused before the command does any work.
    """

    def __init__(self, arguments: Namespace) -> None:
        self._paths = _given(arguments, _OUTPUT_ARGUMENTS)
        self._csv_to_screen = self._paths.get("csv") == "-"
        if self._csv_to_screen:
            del self._paths["csv"]
        inputs = list(_given(arguments, _INPUT_ARGUMENTS).values())
        for name, path in self._paths.items():
            try:
                if name == "plot":
                    self._paths[name], self._picture_format = _picture_file(path)
                writing.check_writable(self._paths[name])
            except OSError as error:
                raise self._cannot_write(name, error) from error
        for name in self._paths:
            self._refuse_overlap(name, inputs)

    @property
    def prose(self) -> IO[str]:
        """The stream for text: standard output, or standard error if the CSV goes to the former."""
        return sys.stderr if self._csv_to_screen else sys.stdout

    def _cannot_write(self, name: str, error: OSError) -> OSError:
        return OSError(f"--{name} cannot write {self._paths[name]}: {error.strerror or error}")

    def _refuse_overlap(self, name: str, inputs: list[str]) -> None:
        """Raise if this output is the same file as an input or as another output."""
        path = self._paths[name]
        for source in inputs:
            if os.path.exists(source) and _same_regular_file(path, source):
                raise ValueError(f"--{name} would write over the data in {source}")
        for other_name, other in self._paths.items():
            if other_name == name or (writing.is_stream(path) and writing.is_stream(other)):
                continue
            if _same_regular_file(path, other):
                raise ValueError(f"--{name} and --{other_name} would both write {path}")

    def _write(self, name: str, write: Callable[[IO[Any]], Any]) -> None:
        try:
            with writing.open_output(self._paths[name], binary=name == "plot") as file:
                write(file)
        except BrokenPipeError:
            pass  # The reader closed the pipe early, as `head` does, which is not an error.
        except OSError as error:
            raise self._cannot_write(name, error) from error

    def deliver(
        self,
        print_report: Callable[[], None],
        *,
        model: Any = None,
        write_csv: Callable[[IO[str]], None] | None = None,
        draw: Callable[[], Any] | None = None,
        page: str = "",
    ) -> None:
        """Write what the flags ask for, and then print the report.

        Regular files come first, so that they are whole even if the reader of a pipe stops the
        command. If one output fails, the others are still written, and its error is raised at
        the end.

        Args:
            print_report: prints what the command has to say.
            model: what --save keeps.
            write_csv: writes the table of --csv to an open file.
            draw: gives the matplotlib figure of --plot.
            page: the text of --output.
        """
        writers: dict[str, Any] = {
            "save": lambda file: file.write(saving.as_json(model)),
            "csv": write_csv,
            "output": lambda file: file.write(page),
            "plot": functools.partial(self._write_picture, draw),
        }
        names = sorted(self._paths, key=lambda name: writing.is_stream(self._paths[name]))
        failure = None
        for name in names:
            try:
                self._write(name, writers[name])
            except (OSError, ValueError, RuntimeError) as error:
                failure = failure or error
        try:
            if self._csv_to_screen:
                writers["csv"](sys.stdout)
            print_report()
        finally:
            if failure:
                raise failure

    def _write_picture(self, draw: Any, file: IO[bytes]) -> None:
        draw().savefig(file, format=self._picture_format, dpi=_DOTS_PER_INCH)
