"""Writing solved stages as CSV: one row for each state and horizon."""

import csv
from collections.abc import Container, Iterable, Iterator
from typing import IO

import numpy as np

from mdpbuild._support.files import spreadsheet_text
from mdpbuild._support.numerals import Horizon
from mdpbuild.matrices.labels import label_text
from mdpbuild.solvers.stage import Stage

_BLOCK = 50_000


def written_to(
    stream: IO[str], stages: Iterable[Stage], horizons: Container[Horizon]
) -> Iterator[Stage]:
    """Pass `stages` on, writing those at `horizons`. An undefined total is left blank."""
    writer, header = csv.writer(stream, lineterminator="\n"), None
    for stage in stages:
        if header is None:
            header = [spreadsheet_text(name) for name in stage.mdp.states.columns]
            writer.writerow([*header, "horizon", "value", "action"])
        if stage.horizon in horizons:
            writer.writerows(_rows(stage))
        yield stage


def _rows(stage: Stage) -> Iterator[list[object]]:
    states, horizon = stage.mdp.states, stage.horizon
    actions = [spreadsheet_text(label_text(action)) for action in stage.mdp.actions]
    for first in range(0, len(states), _BLOCK):
        block = np.arange(first, min(first + _BLOCK, len(states)))
        if states.vectors is None:
            entries = map(states.cells, states.take(block))
            cells = [[spreadsheet_text(label_text(each)) for each in row] for row in entries]
        else:
            cells = states.vectors[block].tolist()
        values = [""] * len(block)
        if stage.reached.values is not None:
            values = stage.values[block].astype(float).tolist()
        for state, value, action in zip(cells, values, stage.policy(block).tolist(), strict=True):
            yield [*state, horizon, value, actions[action]]
