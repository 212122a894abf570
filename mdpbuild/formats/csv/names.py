"""The names of states and actions in a table's cells."""

import re
import unicodedata
from collections import defaultdict
from fractions import Fraction
from itertools import count
from typing import Any

import numpy as np

from mdpbuild._support.cells import unguarded
from mdpbuild._support.tables import TextSheet, require_decoded
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, parse_state, without_numpy

_WHOLE = re.compile(r"(0|-?[1-9]\d{0,99})(\.0+)?", re.ASCII)
_SCIENTIFIC = re.compile(r"-?\d\.\d+[eE]\+0\d", re.ASCII)  # As NumPy and MATLAB save a matrix.
_WHOLES = re.compile(r"\((-?\d{1,18}, ?)+-?\d{1,18}\)")
_REAL = re.compile(r"-?(0|[1-9]\d*)((\.\d+)?(e[+-]?\d\d?)?|/[1-9]\d*)")


def to_name(cell: str, kind: str) -> Label:
    """A whole number, a tuple in brackets, or text. An action may be any number."""
    text = cell.strip()
    if whole := _WHOLE.fullmatch(text):
        return int(whole[1])
    if _SCIENTIFIC.fullmatch(text) and float(text).is_integer():
        return int(float(text))
    if _WHOLES.fullmatch(text):
        return tuple(map(int, text[1:-1].split(",")))
    text = unicodedata.normalize("NFC", text)  # An accent may be a character of its own.
    require_decoded(text)
    if not text:
        raise InputError(f"a cell for the {kind} is empty")
    plain = without_numpy(text)
    if plain != text:
        return to_name(plain, kind)
    is_tuple = text.startswith("(") and text.endswith(")")
    label = parse_state(text, ((),)) if is_tuple else unguarded(text)
    return _with_numbers(label) if kind == "action" else label


def _with_numbers(label: Any) -> Label:
    if isinstance(label, tuple):
        return tuple(map(_with_numbers, label))
    if isinstance(label, str) and len(label) < 100 and _REAL.fullmatch(label):
        return Fraction(label) if "/" in label else float(label)
    return label


class Numbering:
    """Numbers the states or the actions of a table as they come, however each is spelt."""

    def __init__(self, kind: str) -> None:
        self.labels: dict[Label, int] = {}
        self._kind = kind
        self._spellings: dict[str, int] = defaultdict(count().__next__)

    def spellings(self, cells: list[str]) -> Array:
        """A number for each cell's text. `resolve` later parses each distinct text once."""
        return np.fromiter(map(self._spellings.__getitem__, cells), np.int32, len(cells))

    def resolve(self, sheet: TextSheet, lines: Array, *columns: Array) -> list[Array]:
        """`columns` of spellings as the numbers of labels."""
        numbers: list[int] = []
        try:
            for cell in self._spellings:
                numbers.append(self.labels.setdefault(to_name(cell, self._kind), len(self.labels)))
        except InputError:  # Blame the first row that has this spelling.
            sheet.line = lines[np.any(np.equal(columns, len(numbers)), axis=0).argmax()]
            raise
        return [np.array(numbers, np.int32)[each] for each in columns]
