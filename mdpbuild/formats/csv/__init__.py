"""A table with a row for each transition."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mdpbuild._support.cells import to_number
from mdpbuild._support.files import decode, open_binary
from mdpbuild._support.tables import TextSheet
from mdpbuild.errors import InputError, warn
from mdpbuild.formats.csv.columns import (
    amount_column,
    blocks,
    find_columns,
    flags_in,
    numbers_in,
    refuse_thousands,
)
from mdpbuild.formats.csv.ends import ends_text, first_to_go_on, refuse_misspelt_states
from mdpbuild.formats.csv.names import Numbering, to_name
from mdpbuild.formats.csv.writing import write
from mdpbuild.formats.listing import Count, Listing, require_room
from mdpbuild.formats.notes import Notes
from mdpbuild.formats.options import LIKE_A_DISCOUNT, Reading
from mdpbuild.matrices.arrays import Array, inverse, spans
from mdpbuild.matrices.labels import Label
from mdpbuild.matrices.origin import SETTINGS, Origin
from mdpbuild.matrices.states import States
from mdpbuild.model import STAY

__all__ = ["read", "write"]


@dataclass
class _Rows:
    """A table's rows, column by column. States and actions are the numbers of a `Numbering`."""

    counts: dict[str, Array]
    """The columns without a role that hold numbers alone."""
    state: Array
    successor: Array
    action: Array
    line: Array
    chance: Array
    amount: Array


def read(path: Path, reading: Reading, exact: bool = False) -> Listing:
    with open_binary(path) as stream, decode(stream) as text:
        sheet = TextSheet(str(path), text)
        with sheet.blaming():
            places, named_roles = find_columns(sheet, reading)
        amount_name = amount_column(path, places, reading)
        unread = [at for at, each in enumerate(sheet.names) if each and at not in places.values()]
        for at in unread:
            if LIKE_A_DISCOUNT.fullmatch(sheet.names[at]):
                places.setdefault("discount", at)
        others = [at for at in unread if at not in places.values()]
        others += [
            places[each] for each in ("cost", "reward") if each in places and each != amount_name
        ]
        others = [at for at in others if amount_name and sheet.names.count(sheet.names[at]) == 1]
        table = _Table(sheet, places, amount_name, others, exact)
        with sheet.blaming():
            rows, is_last = table.read_rows(stream)
            labels: list[Any] = list(table.states.labels)
            ends = np.flatnonzero(np.bincount(rows.state, minlength=len(labels)) == 0)
            _refuse_commented_rows(sheet, table.states.labels, rows)
            refuse_misspelt_states(labels, rows.state, rows.successor, rows.line, ends)
            notes: Notes = {"objective": "maximize" if amount_name == "reward" else "minimize"}
            if "discount" in named_roles:
                notes["discount"] = _one_discount(table.discounts)
            elif table.discounts:
                column = sheet.names[places["discount"]]
                reading.refuse_unread_discount(column, _least(table.discounts))
            table.require_runs_to_end(rows, is_last)
    for note in sheet.notes:
        warn(f"{path}: {note}")
    if unread := [at for at in unread if sheet.names[at] not in rows.counts]:
        ignored = ", ".join(sheet.names[at] for at in unread)
        warn(f"{path}: these columns were ignored: {ignored:.200}")
    actions = table.actions.labels
    if len(ends):
        warn(f"{path}: {ends_text(labels, ends)}")
        _add_self_loops(rows, ends, actions.setdefault(STAY, len(actions)), exact)
    unstated = SETTINGS - {"maximize"} if amount_name else SETTINGS
    origin = Origin(unstated=unstated, named_roles=named_roles)
    return _listing(rows, labels, list(actions), notes, origin)


class _Table:
    """A sheet whose header has been read, and what is learnt from its rows."""

    def __init__(
        self,
        sheet: TextSheet,
        places: dict[str, int],
        amount_name: str,
        others: list[int],
        exact: bool,
    ) -> None:
        self.states = Numbering("state")
        self.actions = Numbering("action")
        self.discounts: set[str] = set()
        self._sheet = sheet
        self._places = places
        self._amount_name = amount_name
        self._exact = exact
        self._counts: dict[int, list[Array]] = {column: [] for column in others}
        """The blocks of each other column, for as long as it holds numbers alone."""

    def read_rows(self, stream: BinaryIO) -> tuple[_Rows, Array]:
        """The rows, and which of them are flagged as the last of a run."""
        sheet = self._sheet
        name = self._amount_name
        file_size = os.fstat(stream.fileno()).st_size
        row_count = 0
        decimal_marks: set[str] = set()
        parts = []
        for cells, lines in blocks(sheet, self._places):
            # A table past the limit is refused early, as the rest is likely to be like the start.
            row_count += len(lines)
            scale = max(file_size / stream.tell(), 1) if stream.seekable() else 1
            _require_room(sheet, round(row_count * scale))
            part = (
                self.states.spellings(cells("state")),
                self.states.spellings(cells("next_state")),
                self.actions.spellings(cells("action")),
                np.array(lines),
                numbers_in(sheet, cells("probability"), "probability", lines, self._exact),
                numbers_in(sheet, cells(name), name, lines, self._exact),
                flags_in(cells("terminal" if "terminal" in self._places else "")),
            )
            parts.append(part)
            refuse_thousands(sheet, cells("probability"), cells(name), lines, decimal_marks)
            self._read_counts(cells, lines, decimal_marks)
            if "discount" in self._places:
                self.discounts.update(cells("discount"))
        if not parts:
            raise InputError("the table has a header, but no rows")
        *columns, is_last = map(np.concatenate, zip(*parts, strict=True))
        counts = {sheet.names[at]: np.concatenate(each) for at, each in self._counts.items()}
        rows = _Rows(counts, *columns)
        del parts, columns
        rows.state, rows.successor = self.states.resolve(
            sheet, rows.line, rows.state, rows.successor
        )
        (rows.action,) = self.actions.resolve(sheet, rows.line, rows.action)
        return rows, is_last

    def _read_counts(
        self, cells: Callable[[int], list[str]], lines: list[int], marks: set[str]
    ) -> None:
        sheet = self._sheet
        line = sheet.line
        for column in list(self._counts):
            try:
                refuse_thousands(sheet, [], cells(column), lines, set(marks))
                self._counts[column].append(
                    numbers_in(sheet, cells(column), "count", lines, self._exact)
                )
            except InputError:
                del self._counts[column]
                sheet.line = line

    def require_runs_to_end(self, rows: _Rows, is_last: Array) -> None:
        row = first_to_go_on(is_last, rows.state, rows.successor, rows.amount)
        if row is not None:
            self._sheet.line = rows.line[row]
            column = self._sheet.names[self._places["terminal"]]
            successor = list(self.states.labels)[rows.successor[row]]
            raise InputError(
                f"the column {column} says that a run ends here, but state {successor!r:.60} has "
                "rows that go on. Lead this row to a state without rows, or ignore that column "
                "with --names terminal=."
            )


def _add_self_loops(rows: _Rows, ends: Array, action: int, exact: bool) -> None:
    """Give each of the `ends` a row, in which it stays where it is at no cost."""
    one = Fraction(1) if exact else 1
    rows.state = np.append(rows.state, ends)
    rows.successor = np.append(rows.successor, ends)
    rows.action = _extended(rows.action, action, len(ends))
    rows.line = _extended(rows.line, 0, len(ends))
    rows.chance = _extended(rows.chance, one, len(ends))
    rows.amount = _extended(rows.amount, 0 * one, len(ends))
    rows.counts = {name: _extended(each, 0 * one, len(ends)) for name, each in rows.counts.items()}


def _extended(column: Array, filler: Any, count: int) -> Array:
    return np.append(column, np.full(count, filler, column.dtype))


def _listing(
    rows: _Rows, labels: list[Any], actions: list[Label], notes: Notes, origin: Origin
) -> Listing:
    order, first = _by_pair(rows.state.astype(np.int64) * len(actions) + rows.action)
    state_order = _state_order(labels, rows.state)
    ranks = inverse(state_order)
    return Listing(
        state_count=len(labels),
        states=States.from_labels([labels[at] for at in state_order.tolist()]),
        actions=actions,
        pair_state=ranks[rows.state[order][first]],
        pair_action=rows.action[order][first],
        indptr=np.append(first, len(rows.state)),
        successors=ranks[rows.successor[order]],
        probabilities=rows.chance[order],
        amounts=np.zeros(len(first), rows.amount.dtype),
        transition_amounts=rows.amount[order],
        counts={name: Count(of_transitions=each[order]) for name, each in rows.counts.items()},
        starts=[int(ranks[rows.state[0]])],
        notes=notes,
        origin=origin,
        lines=rows.line[order][first],
    )


def _one_discount(cells: set[str]) -> float | None:
    numbers = {to_number(cell, "discount")[1] for cell in cells if cell.strip()}
    if len(numbers) != 1:
        raise InputError("the column of the discount must hold one number, the same in every row")
    return numbers.pop()


def _least(cells: set[str]) -> float:
    """The least number among `cells` and 1."""
    least = 1.0
    for cell in cells:
        with suppress(InputError):
            _, number = to_number(cell, "discount")
            if number is not None:
                least = min(least, number)
    return least


def _require_room(sheet: TextSheet, rows: int) -> None:
    line = sheet.line
    sheet.line = 0  # The whole table is to blame, and no line of it.
    require_room(entries=3 * rows)
    sheet.line = line


def _by_pair(keys: Array) -> tuple[Any, Array]:
    """An order of the rows that brings those with one key together, and where each key begins."""
    first = np.flatnonzero(np.diff(keys, prepend=-1))
    _, earliest, pair = np.unique(keys[first], return_index=True, return_inverse=True)
    if len(earliest) == len(first):  # Each key has one run of rows already.
        return slice(None), first
    runs = np.argsort(earliest[pair], kind="stable")
    order = spans(first[runs], np.diff(first, append=len(keys))[runs])
    return order, np.flatnonzero(np.diff(keys[order], prepend=-1))


def _state_order(labels: list[Any], state: Array) -> Array:
    """Numbers ascend, and other states come as their rows do."""
    is_numbered = all(type(each) is int for each in labels)
    keys = np.array(labels) if is_numbered else np.unique(state, return_index=True)[1]
    return np.argsort(keys)


def _refuse_commented_rows(sheet: TextSheet, labels: dict[Label, int], rows: _Rows) -> None:
    """A name may begin with #, so a row that was commented out would make a state of its own."""
    marked = {at: each for each, at in labels.items() if isinstance(each, str) and each[0] in "#%"}
    if not marked:
        return
    for at in np.setdiff1d(list(marked), rows.successor).tolist():
        rest = marked[at].lstrip("#%")
        if rest and to_name(rest.strip('"') or rest, "state") in labels:
            sheet.line = rows.line[(rows.state == at).argmax()]
            raise InputError(f"if this row is a comment, put a space after its {marked[at][0]}")
