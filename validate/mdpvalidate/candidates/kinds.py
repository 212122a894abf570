"""Telling what kind of candidate was given."""

import os
from dataclasses import dataclass
from pathlib import Path

from mdpbuild._support.files import PathLike
from mdpbuild._support.usercode import is_reference
from mdpbuild.errors import InputError
from mdpvalidate.candidates.function import Function, load_function
from mdpvalidate.candidates.table.reading import table_name

Given = Function | PathLike


@dataclass(frozen=True)
class Candidate:
    """A function, a table, or with neither the lean solver."""

    name: str
    function: Function | None = None
    table: PathLike | None = None

    @property
    def is_lean(self) -> bool:
        return self.function is None and self.table is None


def to_candidate(given: Given | Candidate) -> Candidate:
    if isinstance(given, Candidate):
        return given
    if callable(given):
        return Candidate(getattr(given, "__name__", type(given).__name__), function=given)
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"a candidate is a function, a table's path or 'lean', not {given!r:.60}")
    if isinstance(given, str) and given.strip().lower() == "lean":
        return Candidate("lean")
    text = os.fspath(given)
    if is_reference(text) and (text.lower().endswith(".py") or not Path(text).exists()):
        return Candidate(text, function=load_function(text))
    return Candidate(table_name(given), table=given)
