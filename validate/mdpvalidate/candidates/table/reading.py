"""Reading a table of another program's answers, as that program or a spreadsheet saved it."""

import csv
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import count
from typing import Any, TextIO

import numpy as np

from mdpbuild._support.files import PathLike, decode, open_text
from mdpbuild._support.numerals import to_horizon
from mdpbuild._support.progress import track
from mdpbuild._support.text import plural
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import LARGEST_ENTRY
from mdpbuild.offloading.scenario import Scenario, State, split_list, to_state
from mdpbuild.offloading.settings import make_scenario
from mdpbuild.offloading.truncation import state_rows
from mdpvalidate.candidates.answers import Answers, Collector
from mdpvalidate.candidates.table.cells import to_number, to_setting, whole_text
from mdpvalidate.candidates.table.header import Header, read_header, split_rows
from mdpvalidate.candidates.table.precision import Precision
from mdpvalidate.candidates.table.rows import Shaper
from mdpvalidate.reference import require_checkable

STDIN = "-"

_LONGEST_LINE = 1_000_000


@dataclass(frozen=True)
class Table:
    answers: list[Answers]
    notes: list[str]


def table_name(source: PathLike) -> str:
    return "stdin" if source == STDIN else str(source)


def read_table(source: PathLike, scenario: Scenario | None, own_precision: bool) -> Table:
    """`scenario` holds what the columns leave out. `own_precision` allows for rounded values."""
    with _opened(source) as stream:
        try:
            lines = _lines(stream)
            reader = _Reader(read_header(lines), scenario)
            reader.read(lines)
            return reader.table(own_precision)
        except InputError as error:
            joint = ", " if str(error).startswith("line ") else ": "
            raise type(error)(f"{table_name(source)}{joint}{error}") from None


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
    """The rows about one scenario."""

    scenario: Scenario
    collector: Collector = field(default_factory=Collector)
    states: dict[State, int] = field(default_factory=dict)
    spellings: dict[str, int] = field(default_factory=dict)


class _Reader:
    def __init__(self, header: Header, scenario: Scenario | None) -> None:
        self._header, self._base = header, scenario
        self._state_columns, self._scenario_columns = header.state_columns, header.scenario_columns
        self._groups: dict[Scenario, _Group] = {}
        self._spellings: dict[str, _Group] = {}
        self._precision, self._shaper = Precision(), Shaper(header)
        self._horizon = lru_cache(100_000)(self._read_horizon)
        self._action = lru_cache(100_000)(lambda text: to_number(text, "action")[1])
        if scenario is None and "horizon" not in header.named:
            raise InputError(f"line {header.line}: no horizon column. Add one, or give a SCENARIO.")

    def read(self, lines: Iterator[str]) -> None:
        header, rows = self._header, split_rows(lines, self._header.separator)
        line = header.line
        with track("Reading the table") as advance:
            try:
                for row in rows:
                    line = header.line + rows.line_num  # type: ignore[attr-defined]
                    if cells := self._shaper.cells(row):
                        self._read_row(cells, line)
                    advance(1)
            except csv.Error as error:
                raise InputError(f"line {line + 1}: {error}. Is a quote left open?") from None
            except InputError as error:
                if str(error).startswith("line "):
                    raise
                raise type(error)(f"line {line}: {error}") from None

    def _read_row(self, row: list[str], line: int) -> None:
        named = self._header.named
        group = self._group(row)
        spelling = "\0".join([row[column] for column in self._state_columns])
        if spelling not in group.spellings:
            state = self._state(row, group.scenario)
            group.spellings[spelling] = group.states.setdefault(state, len(group.states))
        horizon = self._horizon(row[named["horizon"]] if "horizon" in named else "")
        value = action = None
        if "value" in named:
            text, value = to_number(row[named["value"]], "value")
            if value is not None and text:
                self._precision.observe(text, value)
        if "action" in named:
            action = self._action(row[named["action"]])
        group.collector.add(group.spellings[spelling], horizon, value, action, line)

    def _read_horizon(self, text: str) -> int:
        if self._base and not text.strip():
            return require_checkable(self._base.horizon)
        return require_checkable(to_horizon(whole_text(text, "horizon"), least=0))

    def _state_cells(self, row: list[str]) -> list[str]:
        if not self._header.counts:
            return split_list(row[self._state_columns[0]])
        return _without_blank_end([row[column] for column in self._state_columns])

    def _state(self, row: list[str], scenario: Scenario) -> State:
        cells = [whole_text(cell, "state entry") for cell in self._state_cells(row)]
        state = to_state(scenario, [int(c) if c.isdecimal() and len(c) < 18 else c for c in cells])
        if max(state) > LARGEST_ENTRY:
            state_rows(scenario, [state])
        return state

    def _group(self, row: list[str]) -> _Group:
        spelling = "\0".join([row[column] for column in self._scenario_columns])
        if self._base is None and "max_deadline" not in self._header.keys:
            spelling += f"\0{len(self._state_cells(row))}"
        if spelling not in self._spellings:
            scenario = self._scenario(row)
            self._spellings[spelling] = self._groups.setdefault(scenario, _Group(scenario))
        return self._spellings[spelling]

    def _scenario(self, row: list[str]) -> Scenario:
        header, base = self._header, self._base
        changes: dict[str, Any] = {}
        if base is None:
            changes = {"horizon": 1, "max_deadline": len(self._state_cells(row))}
        for key, column in header.keys.items():
            if cell := row[column].strip():
                changes[key] = cell if key == "arrivals" else to_setting(cell, base, key)
        if chances := _without_blank_end([row[column] for column in header.chances]):
            changes["arrivals"] = [to_setting(cell, base, k) for k, cell in enumerate(chances)]
        try:
            return make_scenario(base, changes.items())
        except InputError as error:
            if str(error).startswith("missing "):
                raise InputError(f"{error}. Add those columns, or give a SCENARIO.") from None
            raise

    def table(self, own_precision: bool) -> Table:
        if not self._groups:
            raise InputError("the table has a header, but no rows")
        parts = [self._answers(group) for group in self._groups.values()]
        has_values = any(part.valued.any() for part in parts)
        has_actions = any(part.decided.any() for part in parts)
        if not (has_values or has_actions):
            raise InputError("no row has a value or an action. Have your solver fill them in.")
        notes = [f"The table has {plural(sum(map(len, parts)), 'row')}."]
        if own_precision and has_values:
            notes[0] += f" Its values are written with {self._precision}."
            parts = [replace(part, rounding=self._precision.rounding(part.value)) for part in parts]
        if self._shaper.commented:
            notes.append(
                f"Skipped for starting with # or %: {plural(self._shaper.commented, 'row')}."
            )
        if self._header.ignored:
            notes.append(f"Columns that were ignored: {', '.join(self._header.ignored)[:300]}.")
        if has_actions and (idle := sum(int((part.horizon == 0).sum()) for part in parts)):
            notes.append(f"No decision is left at horizon 0, so {idle:,} actions were not judged.")
        # An empty cell in a column that is in use is a missing answer, and fails.
        judged = [
            replace(
                part, valued=np.full(len(part), has_values), decided=np.full(len(part), has_actions)
            )
            for part in parts
        ]
        return Table(judged, notes)

    def _answers(self, group: _Group) -> Answers:
        states = state_rows(group.scenario, group.states)
        answers = group.collector.answers(group.scenario, states, "line {}".format)
        longest = max(int(answers.horizon.max()), 1)
        if self._base:
            return answers
        return replace(answers, scenario=make_scenario(group.scenario, [("horizon", longest)]))


def _without_blank_end(cells: list[str]) -> list[str]:
    """Rows with a smaller N leave the last columns empty."""
    while cells and not cells[-1].strip():
        cells.pop()
    return cells
