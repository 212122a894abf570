"""Matrix Market, with CSV files beside it. Like the matrix, they count from 1."""

import codecs
import csv
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import io

from mdpbuild._support.files import spreadsheet_text
from mdpbuild.formats.writing import written_together
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp import MDP, Flat


def write(mdp: MDP, flat: Flat, path: Path) -> list[Path]:
    paths = [path, *(path.with_suffix(f".{part}.csv") for part in ("pairs", "costs", "states"))]
    actions = np.array([spreadsheet_text(label_text(label)) for label in mdp.actions], object)
    numbers = range(1, len(flat.cost) + 1)
    with written_together(paths, binary=True) as (matrix, pairs, costs, states):
        io.mmwrite(matrix, flat.matrix, _comment(mdp), field="real", symmetry="general")
        rows = zip(numbers, (flat.pair_state + 1).tolist(), actions[flat.pair_action], strict=True)
        _write_csv(pairs, ["pair", "state", "action"], rows)
        _write_csv(costs, ["pair", "cost"], zip(numbers, flat.cost.tolist(), strict=True))
        variables = [spreadsheet_text(name) for name in mdp.states.columns]
        labels = [f"label_{name}" for name in mdp.marks]
        _write_csv(
            states, ["number", *variables, "start", "terminal_cost", *labels], _state_rows(mdp)
        )
    return paths


def _comment(mdp: MDP) -> str:
    lines = [
        " Rows are state-action pairs and columns are next states.",
        f" costs: {'negated rewards' if mdp.maximize else 'as in the model'}, to be minimised",
        f" discount: {float(mdp.discount)!r}",
    ]
    if mdp.start_probabilities:
        lines.append(" start: the probability of starting in each state")
    if mdp.horizon is not None:
        lines.append(f" horizon: {mdp.horizon}")
    if mdp.clock is not None:
        lines.append(f" clock: {mdp.clock.name}")
    if mdp.stage_rate is not None:
        lines.append(f" time steps per unit of time: {mdp.stage_rate}")
    if mdp.reach is not None:
        lines.append(f" built only to the depth: {mdp.reach.max()}")
    return "\n".join(lines)


def _state_rows(mdp: MDP) -> Iterator[list[Any]]:
    starts: dict[int, float] = dict.fromkeys(mdp.starts, 1)
    if mdp.start_probabilities:
        starts = dict(zip(mdp.starts, map(float, mdp.start_probabilities), strict=False))
    terminal = mdp.terminal_values
    marks = [set(states.tolist()) for states in mdp.marks.values()]
    for position, state in enumerate(mdp.states):
        cells = [spreadsheet_text(label_text(each)) for each in mdp.states.cells(state)]
        cost = 0.0 if terminal is None else 0.0 + mdp.sign * float(terminal[position])
        has_labels = [int(position in marked) for marked in marks]
        yield [position + 1, *cells, starts.get(position, 0), cost, *has_labels]


def _write_csv(stream: IO[bytes], header: list[str], rows: Iterable[Iterable[Any]]) -> None:
    writer = csv.writer(codecs.getwriter("utf-8")(stream, "replace"), lineterminator="\n")
    writer.writerow(header)
    writer.writerows(rows)
