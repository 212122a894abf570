"""Solved stages as a table: one row for each state and horizon."""

import csv
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from mdpbuild._support.files import spreadsheet_text
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.mdp import MDP, within_reach
from mdpbuild.solvers.stage import Stage
from mdpbuild.truncation.readings import rounded

_BLOCK = 50_000

Spelling = Callable[[Label], Any]
"""What a state's entry or an action becomes in a cell."""


def as_it_is(label: Label) -> Label:
    return label


def as_text(label: Label) -> str:
    return spreadsheet_text(label_text(label))


def write_csv(stream: IO[str], header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(spreadsheet_text, header))
    writer.writerows(rows)


def to_columns(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> dict[str, list[Any]]:
    """A variable that has the name of a later column, such as `action`, is called `state:NAME`."""
    names = [f"state:{n}" if n in header[at + 1 :] else n for at, n in enumerate(header)]
    listed = list(rows)
    return {name: [row[column] for row in listed] for column, name in enumerate(names)}


@dataclass(frozen=True)
class StageTable:
    """The value and the first optimal action of the `shown` states, to so many `digits`.

    An undefined total is None. With `relative` the values are relative ones, and `with_q` adds a
    column for each action. `with_average` adds the long-run average, as the last column.
    """

    mdp: MDP
    shown: Array
    digits: int | None
    relative: bool
    with_q: bool
    with_average: bool

    @property
    def header(self) -> list[str]:
        names = [*self.mdp.states.columns, "horizon", "value", "action"]
        if self.with_q:
            names += [f"q:{label_text(self.mdp.actions[each])}" for each in self._actions]
        if self.with_average:
            names.append("average")
        return names

    @property
    def _actions(self) -> list[int]:
        """The actions that some shown state has."""
        return np.unique(self.mdp.decision.pairs(np.flatnonzero(self.shown)).action).tolist()

    def rows(self, stages: Iterable[Stage], spelling: Spelling) -> Iterator[list[Any]]:
        actions = [*map(spelling, self.mdp.actions)]
        size = max(_BLOCK // len(actions), 1) if self.with_q else _BLOCK
        for stage in stages:
            known = np.flatnonzero(self.shown & within_reach(self.mdp, stage.horizon))
            for first in range(0, len(known), size):
                yield from self._block(stage, known[first : first + size], actions, spelling)

    def _block(
        self, stage: Stage, block: Array, actions: list[Any], spelling: Spelling
    ) -> Iterator[list[Any]]:
        states = self.mdp.states
        if states.vectors is None:
            cells = [[*map(spelling, states.cells(state))] for state in states.take(block)]
        else:
            cells = states.vectors[block].tolist()
        values = self._figures((stage.relative_values if self.relative else stage.answers)[block])
        if not self.relative:
            values[~stage.has_total[block]] = None
        more = self._q_cells(stage, block) if self.with_q else [[]] * len(block)
        if self.with_average:
            averages = [stage.average(position) for position in block.tolist()]
            figures = (a if a is None else rounded(float(a), self.digits) for a in averages)
            more = [[*q, average] for q, average in zip(more, figures, strict=True)]
        clock = self.mdp.clock
        left = clock.stages_left[block].tolist() if clock else [stage.horizon] * len(block)
        rows = zip(cells, left, values, stage.policy(block).tolist(), more, strict=True)
        return ([*state, t, value, actions[action], *q] for state, t, value, action, q in rows)

    def _figures(self, values: Array) -> Array:
        floats = values.astype(float)
        if self.digits is not None:
            floats = np.array([rounded(each, self.digits) for each in floats.tolist()])
        return floats.astype(object)

    def _q_cells(self, stage: Stage, block: Array) -> list[list[Any]]:
        table, q = stage.action_values(block)
        if self.relative:
            start = stage.answers[self.mdp.starts[0]]
            q = q - np.where(stage.has_total[block][table.state], start, 0)
        cells = np.full((len(block), len(self.mdp.actions)), None, object)
        cells[table.state, table.action] = self._figures(q)
        return cells[:, self._actions].tolist()
