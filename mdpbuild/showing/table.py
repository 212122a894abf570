"""Writing solved stages as CSV: one row for each state and horizon."""

import csv
from collections.abc import Container, Iterable, Iterator
from typing import IO

import numpy as np

from mdpbuild._support.files import spreadsheet_text
from mdpbuild._support.numerals import Horizon
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp import within_reach
from mdpbuild.solvers.stage import Stage

_BLOCK = 50_000


def written_to(
    stream: IO[str],
    stages: Iterable[Stage],
    horizons: Container[Horizon],
    relative: bool = False,
    with_q: bool = False,
) -> Iterator[Stage]:
    """Pass `stages` on, writing those at `horizons`. An undefined total is left blank.

    With `relative` the values are relative ones, and `with_q` adds a column for each action.
    """
    writer, header = csv.writer(stream, lineterminator="\n"), None
    for stage in stages:
        if header is None:
            header = [spreadsheet_text(name) for name in stage.mdp.states.columns]
            extra = [f"q:{label_text(action)}" for action in stage.mdp.actions] * with_q
            writer.writerow([*header, "horizon", "value", "action", *extra])
        if stage.horizon in horizons:
            writer.writerows(_rows(stage, relative, with_q))
        yield stage


def _rows(stage: Stage, relative: bool, with_q: bool) -> Iterator[list[object]]:
    states, horizon = stage.mdp.states, stage.horizon
    actions = [spreadsheet_text(label_text(action)) for action in stage.mdp.actions]
    figures = stage.relative_values if relative else stage.answers
    size = max(_BLOCK // len(actions), 1) if with_q else _BLOCK
    known = np.flatnonzero(within_reach(stage.mdp, horizon))
    for first in range(0, len(known), size):
        block = known[first : first + size]
        if states.vectors is None:
            entries = map(states.cells, states.take(block))
            cells = [[spreadsheet_text(label_text(each)) for each in row] for row in entries]
        else:
            cells = states.vectors[block].tolist()
        values = figures[block].astype(float).astype(object)
        values[~(stage.has_total[block] | relative)] = ""
        more = _q_cells(stage, block, relative) if with_q else [()] * len(block)
        left = (
            clock.stages_left[block].tolist()
            if (clock := stage.mdp.clock)
            else [horizon] * len(block)
        )
        rows = zip(cells, left, values, stage.policy(block).tolist(), more, strict=True)
        yield from ([*state, t, value, actions[action], *q] for state, t, value, action, q in rows)


def _q_cells(stage: Stage, block: Array, relative: bool) -> list[list[object]]:
    table, q = stage.action_values(block)
    if relative:
        q = q - np.where(stage.has_total[block][table.state], stage.answers[stage.mdp.starts[0]], 0)
    cells = np.full((len(block), len(stage.mdp.actions)), "", object)
    cells[table.state, table.action] = q.astype(float)
    return cells.tolist()
