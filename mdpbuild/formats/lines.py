"""Reading a text file a block of lines at a time, and its numbers a column at a time."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress
from pathlib import Path

import numpy as np

from mdpbuild._support.numerals import Number, to_fraction
from mdpbuild._support.progress import track
from mdpbuild.errors import InputError
from mdpbuild.formats.listing import blaming, require_room
from mdpbuild.formats.packed import open_packed
from mdpbuild.matrices.arrays import Array

_BLOCK = 2**20
_COMMENT = re.compile(r"(^|\s)(#|//).*")
_INTERVAL = re.compile(r"\[[-+\d.eE/]+,\s*[-+\d.eE/]+\]")
_WHOLE = re.compile(r"[+-]?\d{1,18}")


@dataclass(frozen=True, eq=False)
class Lines:
    """Stripped lines that are not blank, with the number and the first character of each."""

    path: Path
    texts: list[str]
    numbers: Array
    initials: Array

    def __len__(self) -> int:
        return len(self.texts)

    @property
    def is_comment(self) -> Array:
        mask = self.initials == "#"
        for line in np.flatnonzero(self.initials == "/").tolist():
            mask[line] = self.texts[line].startswith("//")
        return mask

    def where(self, mask: Array) -> "Lines":
        if mask.all():
            return self
        texts = list(compress(self.texts, mask.tolist()))
        return Lines(self.path, texts, self.numbers[mask], self.initials[mask])

    def place(self, line: int) -> str:
        return f"{self.path}, line {self.numbers[line]}"

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.place(line)}: {cause}")

    def expected(self, line: int, form: str) -> InputError:
        return self.error(line, f"expected {form}, not {self.texts[line][:60]!r}")

    def columns(
        self, form: str, wholes: int, exact: bool, separator: str | None = None, named: bool = False
    ) -> tuple[Array, Array]:
        """Lines of `wholes` integers and one number, as a table of those and an array of these.

        `form` describes such a line in an error. If `named`, more may follow the number.
        """
        if self.texts and not exact:
            with suppress(ValueError):  # Fractions, comments and mistakes go the slow way.
                table = np.loadtxt(
                    self.texts,
                    [("wholes", np.int64, (wholes,)), ("number", float)],
                    comments=None,
                    delimiter=separator,
                    usecols=range(wholes + 1) if named else None,
                    ndmin=1,
                )
                return table["wholes"], table["number"].copy()
        rows = []
        numbers = []
        for line, text in enumerate(self.texts):
            fields = without_comment(text).split(separator)
            try:
                rows.append([whole(field) for field in fields[:wholes]])
                (last,) = fields[wholes : wholes + 1] if named else fields[wholes:]
                numbers.append(number(last, exact))
            except ValueError:
                if _INTERVAL.search(text):
                    raise self.error(line, "a model with intervals cannot be read") from None
                raise self.expected(line, form) from None
        dtype = object if exact else float
        return np.array(rows, np.int64).reshape(-1, wholes), np.array(numbers, dtype)


def blocks(path: Path) -> Iterator[Lines]:
    """The lines of a file that may be compressed, about a megabyte at a time."""
    first = 1
    with open_packed(path) as stream, track(f"Reading {path.name}") as advance:
        while text := stream.read(_BLOCK):
            # Read on to the end of the line. A file without line breaks meets the memory limit.
            parts = [text]
            while parts[-1][-1:] not in ("\n", "") and "\0" not in parts[-1]:
                with blaming(path):
                    require_room(other_bytes=40 * _BLOCK * (len(parts) - 1))
                parts.append(stream.readline(_BLOCK))
            text = "".join(parts)
            if "\0" in text:
                line = first + text.count("\n", 0, text.index("\0"))
                raise InputError(f"{path}, line {line}: this is not text")
            texts = list(map(str.strip, text.split("\n")))
            initials = np.array(texts, "U1")
            yield Lines(path, texts, first + np.arange(len(texts)), initials).where(initials != "")
            first += len(texts) - 1
            advance(len(texts) - 1)


def without_comment(text: str) -> str:
    return _COMMENT.sub("", text).rstrip() if "#" in text or "//" in text else text


def whole(text: str) -> int:
    if not _WHOLE.fullmatch(text.strip()):
        raise ValueError(text)
    return int(text)


@lru_cache(maxsize=2**16)
def number(text: str, exact: bool) -> Number:
    """A decimal or a fraction. It raises `ValueError` for anything else."""
    if exact:
        return to_fraction(text)
    try:
        return float(text)
    except ValueError:
        return float(to_fraction(text))


def integer_rows(rows: Sequence[str]) -> Array | None:
    """Rows such as `3,-1,true` as a table, or None unless all are alike and whole."""
    texts = [row.replace("true", "1").replace("false", "0") for row in rows]
    if not texts or not all(map(str.strip, texts)):
        return None
    try:
        return np.loadtxt(texts, np.int64, comments=None, delimiter=",", ndmin=2)
    except ValueError:
        return None
