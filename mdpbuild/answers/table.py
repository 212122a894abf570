"""The reader of a user's table of answers, whether it is judged or followed as a policy."""

import io
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from mdpbuild._support.cells import whole_text
from mdpbuild._support.files import decode, open_binary
from mdpbuild._support.numerals import Horizon, to_horizon
from mdpbuild._support.progress import track
from mdpbuild._support.tables import Sheet, TextSheet
from mdpbuild.answers.arrays import array_rows
from mdpbuild.answers.columns import Columns
from mdpbuild.answers.header import count_known, needed, to_header
from mdpbuild.answers.naming import given_names
from mdpbuild.answers.numbering import ActionNumbers
from mdpbuild.answers.sheets import BuiltState, array_suffix, frame_rows, is_frame, named_arrays
from mdpbuild.errors import InputError
from mdpbuild.formats.options import Names, is_numbered, without_numbers
from mdpbuild.matrices.labels import Label, without_numpy
from mdpbuild.problems.problem import Problem

STDIN = "-"

_OFF_THE_CLOCK = (
    "Some rows were left out: their horizon differs from the time left on their state's clock, "
    "or no time is left."
)


@dataclass(eq=False)
class RowGroup:
    """What the rows of one parameter setting share: its problem, and their states.

    The states are numbered as they come. `spellings` has that number for each way of writing one.
    """

    problem: Problem
    states: dict[Label, int] = field(default_factory=dict)
    spellings: dict[Any, int] = field(default_factory=dict)


class Row(NamedTuple):
    """A row of a table. `state` is a number in `group.states`, and an empty cell gives None."""

    group: RowGroup
    state: int
    horizon: Horizon | None
    action: Any
    line: int
    cells: list[Any]
    """Text, except that arrays and frames give values as floats, and perhaps a `BuiltState`."""


@contextmanager
def open_table(source: Any, columns: Columns) -> Iterator["TableReader"]:
    """A table from a path, `STDIN`, a file's contents, a data frame or an array.

    An error within the block is blamed on the row that was read last.
    """
    name = _name_of(source)
    given = given_names(columns)
    with ExitStack() as stack:
        stream: Any = None
        if isinstance(source, bytes):
            stream = io.BytesIO(source)
        elif isinstance(source, str | os.PathLike):
            is_piped = source == STDIN
            stream = sys.stdin.buffer if is_piped else stack.enter_context(open_binary(source))
        suffix = array_suffix(source)
        if stream is not None and not suffix:
            text = decode(stream)
            # Otherwise the decoder would close the stream, which may be stdin.
            stack.callback(text.detach)  # type: ignore[attr-defined]
            lines = TextSheet(name, text)
            stack.enter_context(lines.blaming())
            lines.find_header(
                partial(count_known, columns=columns, given=without_numbers(given)),
                f"the columns {needed(columns)}",
                is_numbered(given),
            )
            yield TableReader(lines, None, columns, given)
            return
        sheet = Sheet(name, "row")
        stack.enter_context(sheet.blaming())
        if is_frame(source):
            rows = frame_rows(sheet, source, columns, given)
        else:
            arrays = named_arrays(stream or source, suffix, columns.answers[0], given.values())
            sheet.is_from_arrays = True  # An array's numbers are turned into names here.
            first_action = 1 if suffix == ".mat" else 0  # MATLAB counts from 1.
            rows = array_rows(sheet, arrays, columns, first_action)
            given = {}  # The columns are now called by their roles.
        yield TableReader(sheet, sheet.numbered(rows), columns, given)


def _name_of(source: Any) -> str:
    """What messages call a source. For a file's contents, the caller names the file."""
    if isinstance(source, bytes):
        return ""
    if isinstance(source, np.ndarray):
        return "the array"
    if is_frame(source):
        return "the data frame"
    return "stdin" if source == STDIN else str(source)


class TableReader:
    """The rows of a `sheet`, in the model's terms. A sheet of text brings its own `rows`."""

    def __init__(
        self, sheet: Sheet, rows: Iterable[list[Any]] | None, columns: Columns, given: Names
    ) -> None:
        header = to_header(sheet.names, columns, given)
        self.header = header
        self.sheet = sheet
        self._columns = columns
        if isinstance(sheet, TextSheet):
            answers = [at for role, at in header.named.items() if role != "probability"]
            used = [*header.state, *answers, *header.keys.values()]
            rows = sheet.rows(used, max(header.state) + 1, columns.is_word)
        self._rows = rows or ()
        self._numbers = ActionNumbers(sheet)
        self._groups: dict[Any, RowGroup] = {}
        self._spellings: dict[Any, RowGroup] = {}

    def __iter__(self) -> Iterator[Row]:
        sheet = self.sheet
        # Few horizons and actions are distinct, so each is parsed once.
        horizon_of = lru_cache(10**5)(_horizon)
        action_of = lru_cache(10**5)(self._action)
        at_horizon = self.header.named.get("horizon")
        at_action = self.header.named.get("action")
        with track("Reading the table") as advance:
            for row in self._rows:
                spelling = self._state_spelling(row)
                group = self._group(row, spelling)
                horizon = None if at_horizon is None else horizon_of(row[at_horizon])
                if group.problem.countdown:
                    # With a clock, the state itself says how many time steps are left.
                    steps_left = group.problem.countdown(self._state(row, group.problem))
                    if not steps_left or horizon not in (None, steps_left):
                        sheet.note(_OFF_THE_CLOCK)
                        continue
                    horizon = None
                if spelling not in group.spellings:
                    state = self._state(row, group.problem)
                    group.spellings[spelling] = group.states.setdefault(state, len(group.states))
                action = None if at_action is None else action_of(row[at_action], group)
                yield Row(group, group.spellings[spelling], horizon, action, sheet.line, row)
                advance(1)
        if not self._groups:
            raise InputError("the table has a header, but no rows")

    def _state_spelling(self, row: list[Any]) -> str | BuiltState:
        """A key under which the state is remembered, so that it is parsed only once."""
        cells = [row[column] for column in self.header.state]
        return cells[0] if len(cells) == 1 else "\0".join(cells)

    def _state(self, row: list[Any], problem: Problem) -> Label:
        first = row[self.header.state[0]]
        if isinstance(first, BuiltState):
            return first.label
        return self._columns.state(self._state_cells(row), problem)

    def _action(self, cell: str, group: RowGroup) -> Any:
        action = self._columns.action(cell)
        if self.sheet.is_from_arrays:
            return action
        return self._numbers.named(action, group.problem)

    def _state_cells(self, row: list[Any]) -> list[str]:
        """Shorter states leave the last columns empty."""
        cells = [row[column] for column in self.header.state]
        if isinstance(cells[0], BuiltState):
            return []
        while cells and not cells[-1].strip():
            cells.pop()
        return cells

    def _group(self, row: list[Any], state: str | BuiltState) -> RowGroup:
        """The group of a row's parameter setting. Rows may spell one setting in several ways."""
        spelling = "\0".join([row[column] for column in self.header.keys.values()])
        if self._columns.rows_define_model:
            spelling += f"\0{state}"
        if spelling not in self._spellings:
            settings = {key: row[column].strip() for key, column in self.header.keys.items()}
            problem = self._columns.problem_of_row(settings, self._state_cells(row))
            key = (problem.parameters, problem.discount)
            self._spellings[spelling] = self._groups.setdefault(key, RowGroup(problem))
        return self._spellings[spelling]


def _horizon(cell: str) -> Horizon | None:
    if not cell.strip():
        return None
    return to_horizon(whole_text(without_numpy(cell), "horizon"), least=0)
