"""A solver that is a command. It is run without a shell, and what it writes is read as a table."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path
from typing import IO, Any

from mdpbuild._support.child import end_with_children
from mdpbuild._support.files import TypedPath, located
from mdpbuild._support.numerals import Horizon
from mdpbuild.answers.columns import Columns
from mdpbuild.errors import InputError
from mdpbuild.problems.parameters import has_text_form
from mdpbuild.problems.problem import Problem
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.candidates.table.candidate import Table
from mdpvalidate.candidates.table.reading import read_table

Words = str | Sequence[str]
"""A command line, or its words."""

_PLACEHOLDER = re.compile(r"\{(out\.(?:csv|mat|npy|npz)|\w+)\}")
_STDERR_BYTES_SHOWN = 600
_IS_WINDOWS = os.name == "nt"


class Failure(str):
    """Why a command that ran has failed."""


class Command(Candidate):
    """A command that is run once for each parameter setting, for at most `time_limit` seconds."""

    def __init__(self, given: Words, time_limit: float) -> None:
        self._words = _split(given)
        self._time_limit = time_limit
        self.name = given if isinstance(given, str) else shlex.join(self._words)
        self._directory = os.path.abspath(located(".", given))
        names = {name for word in self._words for name in _PLACEHOLDER.findall(word)}
        self.has_horizon = "horizon" in names
        outputs = [name for name in names if "." in name]
        if len(outputs) > 1:
            raise InputError(
                f"--run reads one file, and the command names {' and '.join(sorted(outputs))}"
            )
        self._output = outputs[0] if outputs else None
        self._notes: list[str] = []
        self._doubts: list[str] = []

    def table(
        self, problem: Problem, horizon: Horizon | None, columns: Columns, own_precision: bool
    ) -> Table | Failure | None:
        """Run the command on one problem. After any run has timed out, the result is None."""
        if self._doubts:
            return None
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            path = folder / (self._output or "standard output")
            words = [
                _PLACEHOLDER.sub(lambda match: _filled(match, problem, horizon, path), word)
                for word in self._words
            ]
            errors = stack.enter_context(tempfile.TemporaryFile())
            # If the table goes to a file, anything that the command prints is only a message.
            printed = errors if self._output else stack.enter_context(path.open("wb"))
            status = self._run(words, printed, errors)
            if status is None:
                return None
            if status > 0:
                return Failure(f"it exited with status {status}{_tail(errors)}")
            if status < 0:
                return Failure(f"it was ended by signal {-status}{_tail(errors)}")
            place = f"--run {shlex.join(words):.300}"
            if not (path.is_file() and path.stat().st_size):
                lack = "no table to its standard output"
                if self._output:
                    lack = f"nothing to {{{self._output}}}"
                raise InputError(f"{place}: it wrote {lack}{_tail(errors)}")
            named = TypedPath(path.name)
            named.directory = str(folder)
            try:
                table = read_table(named, columns, own_precision)
            except InputError as error:
                raise error.at(place) from None
        self._notes = self._notes or [*table.notes()]
        table.is_from_command = True
        return table

    def _run(self, words: list[str], printed: IO[bytes], errors: IO[bytes]) -> int | None:
        """The exit status, or None after a timeout."""
        streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": printed, "stderr": errors}
        try:
            program = _find_program(words[0], self._directory)
            # In a session of its own, the command can be ended with all that it has started.
            process = subprocess.Popen(
                [program, *words[1:]], cwd=self._directory, start_new_session=True, **streams
            )
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(f"--run: cannot start {words[0]!r:.100}: {cause}") from None
        try:
            return process.wait(self._time_limit)
        except subprocess.TimeoutExpired:
            self._doubts.append(
                f"The command was stopped after {self._time_limit:g} s. It may hang, or need a "
                "larger --time-limit."
            )
            return None
        finally:
            end_with_children(process)

    def doubts(self) -> Iterator[str]:
        return iter(self._doubts)

    def notes(self) -> Iterator[str]:
        return iter(self._notes)


def _split(given: Words) -> list[str]:
    try:
        words = _split_line(given) if isinstance(given, str) else [*map(os.fspath, given)]
    except (TypeError, ValueError) as error:
        raise InputError(f"--run {given!s:.100}: it cannot be split into words: {error}") from None
    if not words:
        raise InputError("--run needs a command")
    return words


def _split_line(line: str) -> list[str]:
    """The words of a command line. On Windows a backslash parts a path, and escapes nothing."""
    lexer = shlex.shlex(line, posix=True)
    lexer.whitespace_split = True
    lexer.commenters = ""
    if _IS_WINDOWS:
        lexer.escape = ""
    return list(lexer)


def _find_program(name: str, directory: str) -> str:
    """The file that a shell in `directory` would run, or `name` itself if there is none.

    Left to itself, Windows would take the `python` that lies beside the running one before that on
    the PATH, overlook `solver.bat`, and seek a relative path from another directory.
    """
    folder, file = os.path.split(name)
    places = [folder] if folder else os.get_exec_path()
    if _IS_WINDOWS and not folder:
        places.insert(0, os.curdir)
    search_path = os.pathsep.join(os.path.join(directory, place) for place in places)
    return shutil.which(file, path=search_path) or name


def _filled(match: re.Match[str], problem: Problem, horizon: Horizon | None, output: Path) -> str:
    """The text that replaces a placeholder: the output file, the horizon, or a parameter."""
    name = match[1]
    if "." in name:
        return output.as_posix()
    if name == "horizon" or (key := problem.family.find_key(name)) == "horizon":
        return str(horizon or problem.require_horizon())
    if key or name in vars(problem.parameters):
        value = getattr(problem.parameters, key or name, None)
        if not hasattr(problem.parameters, key or name) or not has_text_form(value):
            raise InputError(f"--run: the parameter {name} cannot be given as text")
        return _text(value)
    if name != "discount":
        return match[0]  # Other braces belong to the command, such as those of an awk program.
    recorded = getattr(problem.family, "recorded_discount", None)
    return _text(problem.model.discount if recorded is None else recorded)


def _text(value: Any) -> str:
    """A value as any language reads it: a decimal for a fraction, 1 or 0, and lists with commas."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, tuple | list):
        return ",".join(map(_text, value))
    if isinstance(value, Fraction | bool):
        return str(int(value) if value == int(value) else float(value))
    return str(value)


def _tail(errors: IO[bytes]) -> str:
    """The end of the command's error output, as a clause for a message."""
    errors.seek(max(errors.seek(0, os.SEEK_END) - _STDERR_BYTES_SHOWN, 0))
    text = " ".join(errors.read().decode(errors="replace").split())
    if not text:
        return ""
    return f", and its last words were: {text}"
