"""Turning a table of another program's answers into a candidate."""

import math
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

from mdpbuild._support.cells import to_number
from mdpbuild._support.tables import TextSheet, column_name
from mdpbuild._support.text import plural
from mdpbuild.answers.columns import Columns
from mdpbuild.answers.naming import unread_answer
from mdpbuild.answers.table import STDIN, Row, RowGroup, TableReader, open_table
from mdpbuild.errors import InputError
from mdpbuild.matrices.labels import RandomisedAction
from mdpvalidate.candidates.table.candidate import Table
from mdpvalidate.candidates.table.precision import Precision
from mdpvalidate.questions import Collector, Questions, plain_horizon
from mdpvalidate.reference.built import require_checkable

_ROUNDED_CHANCES = 0.011  # Probabilities written with two decimals may add up to 0.99 or 1.01.


def read_table(source: Any, columns: Columns, own_precision: bool) -> Table:
    """A table from its path, a data frame or an array.

    `own_precision` allows for values that were rounded when they were written as text.
    """
    with open_table(source, columns) as reader:
        answers = _TableAnswers(reader, columns)
        is_text = isinstance(reader.sheet, TextSheet)
        return answers.table(is_text and source == STDIN, is_text and own_precision)


class _TableAnswers:
    """The answers in all rows of a table, grouped by parameter setting."""

    def __init__(self, reader: TableReader, columns: Columns) -> None:
        self._sheet = reader.sheet
        self._header = reader.header
        self._columns = columns
        self._collectors: dict[RowGroup, Collector] = defaultdict(Collector)
        self._precisions = {"value": Precision(), "average": Precision()}
        self._unfilled = list(self._header.unknown)
        """The columns that are not understood and have been empty so far."""
        self._has_goal_chances = False
        self._written_chances: list[str] = []
        self._unread = list(self._header.ignored)
        checked = lru_cache(10**5)(require_checkable)
        default = lru_cache(columns.default_horizon)
        for row in self._taken(reader):
            if self._unfilled:
                self._unfilled = [at for at in self._unfilled if not row.cells[at].strip()]
            horizon = checked(default(row.group.problem) if row.horizon is None else row.horizon)
            value = self._number(row, "value")
            average = self._number(row, "average") if horizon == math.inf else None
            self._collectors[row.group].add(
                row.state, horizon, value, row.action, row.line, average=average
            )

    def _taken(self, reader: TableReader) -> Iterable[Row]:
        """The rows to judge. A randomised policy has a row for each action of a state.

        Each such row is given the state's whole distribution. Rows of probability 0 are left out.
        """
        if (column := self._header.named.get("probability")) is None:
            yield from reader
            return
        rows = list(reader)
        chances = [_number_in(row.cells[column]) for row in rows]
        for row, chance in zip(rows, chances, strict=True):
            if chance is not None and (text := to_number(row.cells[column], "probability")[0]):
                self._written_chances.append(text)
        # `row[:3]` is the parameter setting, the state and the horizon: the question of the row.
        distributions: dict[Any, list[tuple[Any, float]]] = defaultdict(list)
        for row, chance in zip(rows, chances, strict=True):
            distributions[row[:3]].append((row.action, chance or 0))
        if len(rows) == len(distributions):
            # No state has several rows, so the column may be the probability of reaching a goal.
            self._unread.append(column)
            has_uncertain_rows = bool(set(chances) - {1, None})
            self._has_goal_chances = self._columns.problem.probability or has_uncertain_rows
        for row, chance in zip(rows, chances, strict=True):
            self._sheet.line = row.line
            own = distributions[row[:3]]
            total = sum(each for _, each in own)
            if len(own) > 1 and abs(total - 1) < _ROUNDED_CHANCES:
                row = row._replace(
                    action=RandomisedAction((action, each / total) for action, each in own)
                )
            if chance != 0 or not total:  # A state whose rows are all 0 must still be judged.
                yield row
        self._sheet.line = 0

    def _number(self, row: Row, role: str) -> float | None:
        if role not in self._header.named:
            return None
        text, number = to_number(row.cells[self._header.named[role]], role)
        if number is not None and text:
            self._precisions[role].observe(text, number)
        return number

    def table(self, is_piped: bool, own_precision: bool) -> Table:
        sheet = self._sheet
        collectors = self._collectors.values()
        has_values = any(each.has_values for each in collectors)
        has_actions = any(each.has_actions for each in collectors)
        has_averages = any(each.has_averages for each in collectors)
        self._refuse_unread(has_values, has_actions)
        if not (has_values or has_actions or has_averages):
            raise InputError("no row has a value or an action. Have your solver fill them in.")
        parts = []
        for group, collector in self._collectors.items():
            # An empty cell in a column that is in use is a missing answer, and fails.
            collector.has_values = has_values
            collector.has_actions = has_actions
            collector.has_averages = has_averages
            states = self._columns.states(list(group.states), group.problem)
            questions = collector.questions(group.problem, states)
            longest = plain_horizon(max(questions.horizon.max(), 1))
            problem = self._columns.final_problem(group.problem, longest)
            parts.append((replace(questions, problem=problem), collector))
        in_use = {"value": has_values, "average": has_averages}
        precisions = {
            role: p for role, p in self._precisions.items() if own_precision and in_use[role]
        }
        notes = self._notes([inquiry for inquiry, _ in parts], precisions, has_values, has_actions)
        return Table(
            sheet.name,
            parts,
            precisions,
            notes,
            sheet.names,
            is_piped,
            sheet.unit,
            self._header.keys,
            names_horizons="horizon" in self._header.named,
            written_chances=self._written_chances if own_precision else (),
        )

    def _notes(
        self,
        inquiries: list[Questions],
        precisions: dict[str, Precision],
        has_values: bool,
        has_actions: bool,
    ) -> list[str]:
        """Sentences for the report on how the table was read."""
        sheet = self._sheet
        named = self._header.named
        notes = [f"The table has {plural(sum(map(len, inquiries)), 'row')}."]
        for role, precision in precisions.items():
            notes[0] += f" Its {role}s are written with {precision}."
        if "average" in named and any(inquiry.horizons[0] < math.inf for inquiry in inquiries):
            notes.append("An average is judged at an infinite horizon only.")
        notes += sheet.notes
        if self._unread:
            ignored = ", ".join(sheet.names[column] for column in self._unread)
            notes.append(f"Columns that were ignored: {ignored:.300}.")
        if "value" in named and not has_values:
            notes.append(f"The column {sheet.names[named['value']]} is empty.")
        idle = sum(int((inquiry.horizon == 0).sum()) for inquiry in inquiries)
        if has_actions and idle:
            notes.append(f"No decision is left at horizon 0, so {idle:,} actions were not judged.")
        return notes

    def _refuse_unread(self, has_values: bool, has_actions: bool) -> None:
        """A column that is not understood may hold the answers that seem to be lacking."""
        present = [role for role, has in [("value", has_values), ("action", has_actions)] if has]
        for role in self._columns.lacking(present):
            suspects = [at for at in self._header.unknown if at not in self._unfilled]
            if role == "value" and self._has_goal_chances:
                suspects.append(self._header.named["probability"])
            if suspects:
                name = self._sheet.names[suspects[0]] or column_name(suspects[0] + 1)
                raise unread_answer(role, name, "column")


def _number_in(cell: str) -> float | None:
    with suppress(InputError):
        return to_number(cell, "value")[1]
    return None
