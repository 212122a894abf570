"""Reading text as people save it, and writing files so that a failure loses nothing."""

import io
import json
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, BinaryIO, TextIO

from mdpbuild.errors import InputError

PathLike = str | os.PathLike[str]

_SIGNED_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?(/\d+)?")


class TypedPath(str):
    """An argument of the command line. It keeps its meaning if a user's code changes directory.

    Making it absolute when it is parsed would not do. An argument may be a preset, `module:name`, a
    policy or a claim as well as a file, and a module is looked for in the directory too. Reports
    and messages also show an argument as it was typed, and not with this machine's directories.
    """

    directory: str

    def __new__(cls, text: str) -> "TypedPath":
        path = super().__new__(cls, text)
        path.directory = os.getcwd()
        return path

    def part(self, text: str) -> "TypedPath":
        """Some `text` of this argument, which was typed in the same directory."""
        path = TypedPath(text)
        path.directory = self.directory
        return path


def located(path: PathLike, typed: object = None) -> str:
    """Where `path` is now. If it is a part of a longer argument, that one is `typed`."""
    directory = getattr(path if typed is None else typed, "directory", None)
    return os.fspath(path) if directory in (None, os.getcwd()) else os.path.join(directory, path)


@contextmanager
def open_binary(path: PathLike) -> Iterator[BinaryIO]:
    try:
        stream = open(located(path), "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    with stream:
        yield stream


def decode(stream: BinaryIO) -> TextIO:
    """Read UTF-8, 16 or 32, with or without a byte-order mark, and with any line ending.

    Bytes of another encoding become U+FFFD, so they are harmless in a title or a comment.
    """
    buffered: Any = stream if hasattr(stream, "peek") else io.BufferedReader(stream)
    encoding = json.detect_encoding(buffered.peek(4)[:4])
    return io.TextIOWrapper(buffered, encoding=encoding, errors="replace")


@contextmanager
def open_text(path: PathLike) -> Iterator[TextIO]:
    with open_binary(path) as stream, decode(stream) as text:
        yield text


def read_text(path: PathLike, max_megabytes: int) -> str:
    """The whole of a file that should be small."""
    with open_text(path) as stream:
        text = stream.read(max_megabytes * 10**6 + 1)
    if len(text) > max_megabytes * 10**6:
        raise InputError(f"{path}: it is past the limit of {max_megabytes} MB for such a file")
    return text


def require_writable(path: PathLike) -> None:
    """Refuse an output path now, and not after the work is done."""
    target = Path(located(path))
    if target.is_dir():
        raise InputError(f"{path}: cannot write it: it is a directory")
    if not target.parent.is_dir():
        raise InputError(f"{path}: cannot write it: there is no directory {target.parent}")
    # The mode is looked at too, because `os.access` allows root everything.
    if target.is_file() and not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
        raise InputError(f"{path}: cannot write it: it is write-protected")


def require_distinct(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """Refuse an output that would replace another output or an input, under whatever name."""
    taken = {_identity(path) for path in inputs if path and os.path.isfile(located(path))}
    for path in filter(None, outputs):
        if _identity(path) in taken:
            raise InputError(f"{path}: this command also reads or writes it. Use another name.")
        taken.add(_identity(path))


def _identity(path: PathLike) -> object:
    """What `os.path.samefile` compares, or the full path of a file that does not exist yet."""
    place = located(path)
    if not os.path.exists(place):
        return os.path.realpath(place)
    status = os.stat(place)
    return status.st_dev, status.st_ino


@contextmanager
def atomic_write(path: PathLike, binary: bool = False) -> Iterator[IO[Any]]:
    """Write beside `path`, and move the result into place only once it is whole."""
    require_writable(path)
    options: dict[str, Any] = {"mode": "wb"}
    if not binary:
        options = {"mode": "w", "encoding": "utf-8", "errors": "replace", "newline": ""}
    place = located(path)
    target = Path(os.path.realpath(place))  # A link stays, and the file behind it is replaced.
    draft = target.parent / f".{target.name[:100]}.{secrets.token_hex(4)}.tmp"
    try:
        if Path(place).exists() and not Path(place).is_file():  # A pipe or device is not replaced.
            with open(place, **options) as stream:
                yield stream
            return
        with open(draft, **options) as stream:
            yield stream
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None
    finally:
        if os.path.exists(draft):
            draft.unlink()


def spreadsheet_text(text: str) -> str:
    """Guard a user's text in a CSV cell, so that a spreadsheet does not run it as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_formula and not _SIGNED_NUMBER.fullmatch(text) else text
