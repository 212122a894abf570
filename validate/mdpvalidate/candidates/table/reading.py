"""Reading a table of another program's answers, as that program or a spreadsheet saved it."""

import csv
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import count
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from mdpbuild._support.cells import to_number, whole_text
from mdpbuild._support.files import PathLike, decode, open_text
from mdpbuild._support.numerals import Horizon, to_horizon
from mdpbuild._support.progress import track
from mdpbuild._support.text import plural
from mdpbuild.answers.arrays import array_sheet
from mdpbuild.answers.columns import Columns
from mdpbuild.answers.header import Header, read_header, split_rows, to_header
from mdpbuild.answers.sheets import SUFFIXES, Sheet, frame_sheet, is_frame, named_arrays
from mdpbuild.errors import InputError, warn
from mdpbuild.jobs.job import Job
from mdpbuild.matrices.labels import Label
from mdpvalidate.candidates.table.candidate import Table
from mdpvalidate.candidates.table.precision import Precision
from mdpvalidate.candidates.table.rows import RowFitter
from mdpvalidate.questions import Collector, plain_horizon
from mdpvalidate.reference.built import require_checkable

STDIN = "-"

_LONGEST_LINE = 1_000_000


def read_table(source: Any, columns: Columns, own_precision: bool) -> Table:
    """A table from its path, a data frame or an array.

    `own_precision` allows for values that were rounded when they were written as text.
    """
    if is_frame(source):
        with _blaming("the data frame"):
            return _from_sheet("the data frame", frame_sheet(source, columns), columns)
    suffix = ".npy" if isinstance(source, np.ndarray) else Path(source).suffix.lower()
    if suffix in SUFFIXES:
        name, arrays = (
            "the array" if hasattr(source, "shape") else str(source),
            named_arrays(source),
        )
        with _blaming(name):
            return _from_sheet(
                name, array_sheet(name, arrays, columns, int(suffix == ".mat")), columns
            )
    name = "stdin" if source == STDIN else str(source)
    with _opened(source) as stream, _blaming(name):
        lines = _lines(stream)
        reader = _Reader(read_header(lines, columns), columns, "line")
        reader.read(lines)
        return reader.table(name, source == STDIN, own_precision)


def _from_sheet(name: str, sheet: Sheet, columns: Columns) -> Table:
    reader = _Reader(to_header(sheet.names, columns), columns, sheet.unit)
    reader.read_rows(sheet.rows)
    return reader.table(name, is_piped=False, own_precision=False, further_notes=sheet.notes)


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        joint = ", " if str(error).startswith(("line ", "row ")) else ": "
        raise type(error)(f"{name}{joint}{error}") from None


@contextmanager
def _opened(source: PathLike) -> Iterator[TextIO]:
    if source == STDIN:
        stream = decode(sys.stdin.buffer)
        yield stream
        stream.detach()  # type: ignore[attr-defined]
    else:
        with open_text(source) as stream:
            yield stream


def _lines(stream: TextIO) -> Iterator[str]:
    for number in count(1):
        if not (line := stream.readline(_LONGEST_LINE)):
            return
        if len(line) == _LONGEST_LINE or "\0" in line:
            raise InputError(f"line {number}: this is not a text table. Save it as CSV.")
        yield line


@dataclass
class _Group:
    """The rows about one point."""

    job: Job
    collector: Collector = field(default_factory=Collector)
    states: dict[Label, int] = field(default_factory=dict)
    spellings: dict[str, int] = field(default_factory=dict)


class _Reader:
    def __init__(self, header: Header, columns: Columns, unit: str) -> None:
        self._header, self._columns, self._unit = header, columns, unit
        self._state_columns, self._key_columns = header.state_columns, list(header.keys.values())
        self._groups: dict[Any, _Group] = {}
        self._spellings: dict[str, _Group] = {}
        self._precisions = {"value": Precision(), "average": Precision()}
        self._fitter = RowFitter(header)
        self._horizon = lru_cache(100_000)(self._read_horizon)
        self._action = lru_cache(100_000)(columns.action)
        self._first_row: list[str] = []

    def read(self, lines: Iterator[str]) -> None:
        header, rows = self._header, split_rows(lines, self._header.separator)
        line = header.line
        with track("Reading the table") as advance:
            try:
                for row in rows:
                    line = header.line + rows.line_num  # type: ignore[attr-defined]
                    if cells := self._fitter.cells(row):
                        self._read_row(cells, line)
                    advance(1)
            except csv.Error as error:
                raise InputError(f"line {line + 1}: {error}. Is a quote left open?") from None
            except InputError as error:
                if str(error).startswith("line "):
                    raise
                raise type(error)(f"line {line}: {error}") from None

    def read_rows(self, rows: Iterable[list[str]]) -> None:
        """Rows that fit the header as they are. They are counted from 1."""
        with track("Reading the table") as advance:
            for number, row in enumerate(rows, 1):
                try:
                    if any(row):
                        self._read_row(row, number)
                except InputError as error:
                    place = self._unit and f"{self._unit} {number}: "
                    raise type(error)(f"{place}{error}") from None
                advance(1)

    def _read_row(self, row: list[str], line: int) -> None:
        named, self._first_row = self._header.named, self._first_row or row
        spelling = "\0".join([row[column] for column in self._state_columns])
        group = self._group(row, spelling)
        if spelling not in group.spellings:
            state = self._columns.state(self._state_cells(row), group.job)
            group.spellings[spelling] = group.states.setdefault(state, len(group.states))
        horizon = self._horizon(row[named["horizon"]] if "horizon" in named else "", group.job)
        value, action = self._number(row, "value"), None
        average = self._number(row, "average") if horizon == math.inf else None
        if "action" in named:
            action = self._action(row[named["action"]])
        group.collector.add(
            group.spellings[spelling], horizon, value, action, line, average=average
        )

    def _number(self, row: list[str], role: str) -> float | None:
        if role not in self._header.named:
            return None
        text, number = to_number(row[self._header.named[role]], role)
        if number is not None and text:
            self._precisions[role].observe(text, number)
        return number

    def _read_horizon(self, text: str, job: Job) -> Horizon:
        if not text.strip():
            return require_checkable(self._columns.default_horizon(job))
        return require_checkable(to_horizon(whole_text(text, "horizon"), least=0))

    def _state_cells(self, row: list[str]) -> list[str]:
        return _without_blank_end([row[column] for column in self._state_columns])

    def _group(self, row: list[str], state: str) -> _Group:
        spelling = "\0".join([row[column] for column in self._key_columns])
        if self._columns.state_sets_point:
            spelling += f"\0{state}"
        if spelling not in self._spellings:
            settings = {key: row[column].strip() for key, column in self._header.keys.items()}
            job = self._columns.row_point(settings, self._state_cells(row))
            key = (job.parameters, job.discount)
            self._spellings[spelling] = self._groups.setdefault(key, _Group(job))
        return self._spellings[spelling]

    def table(
        self, name: str, is_piped: bool, own_precision: bool, further_notes: Sequence[str] = ()
    ) -> Table:
        groups = list(self._groups.values())
        if not groups:
            raise InputError("the table has a header, but no rows")
        has_values = any(group.collector.has_values for group in groups)
        has_actions = any(group.collector.has_actions for group in groups)
        has_averages = any(group.collector.has_averages for group in groups)
        if not (has_values or has_actions or has_averages):
            raise InputError("no row has a value or an action. Have your solver fill them in.")
        parts = []
        for group in groups:
            # An empty cell in a column that is in use is a missing answer, and fails.
            group.collector.has_values, group.collector.has_actions = has_values, has_actions
            group.collector.has_averages = has_averages
            states = self._columns.states(list(group.states), group.job)
            questions = group.collector.questions(group.job, states)
            longest = plain_horizon(max(questions.horizon.max(), 1))
            job = self._columns.final_point(group.job, longest)
            parts.append((replace(questions, job=job), group.collector))
        in_use = {"value": has_values, "average": has_averages}
        precisions = {
            role: p for role, p in self._precisions.items() if own_precision and in_use[role]
        }
        notes = [f"The table has {plural(sum(len(case) for case, _ in parts), 'row')}."]
        for role, precision in precisions.items():
            notes[0] += f" Its {role}s are written with {precision}."
        if "average" in self._header.named and any(
            case.horizons[0] < math.inf for case, _ in parts
        ):
            notes.append("An average is judged at an infinite horizon only.")
        if self._fitter.commented:
            notes.append(
                f"Skipped for starting with # or %: {plural(self._fitter.commented, 'row')}."
            )
        notes += [*further_notes, *self._ignored(name, has_values, has_actions)]
        if has_actions and (idle := sum(int((case.horizon == 0).sum()) for case, _ in parts)):
            notes.append(f"No decision is left at horizon 0, so {idle:,} actions were not judged.")
        return Table(name, parts, precisions, notes, self._header.names, is_piped, self._unit)

    def _ignored(self, name: str, has_values: bool, has_actions: bool) -> list[str]:
        """Name the columns that were not judged, and warn of any that may hold an answer."""
        names = {column: self._header.names[column] for column in self._header.ignored}
        notes = [f"Columns that were ignored: {', '.join(names.values())[:300]}."] * bool(names)
        for column, title in names.items():
            cell = self._first_row[column].strip()
            if (not has_values and _is_number(cell)) or (not has_actions and cell):
                role = "action" if has_values else "value"
                notes.append(
                    f"No {role} was checked. If the column {title[:60]!r} holds the {role}s, "
                    f"call it {role}."
                )
                warn(f"{name}: {notes[-1]}")
                break
        return notes


def _is_number(cell: str) -> bool:
    with suppress(InputError):
        return to_number(cell, "value")[1] is not None
    return False


def _without_blank_end(cells: list[str]) -> list[str]:
    """Shorter states leave the last columns empty."""
    while cells and not cells[-1].strip():
        cells.pop()
    return cells
