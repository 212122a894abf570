"""Writing a table of transitions."""

import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mdpbuild._support.files import atomic_write, spreadsheet_text
from mdpbuild.errors import InputError, warn
from mdpbuild.formats.csv.columns import NEEDED
from mdpbuild.formats.csv.names import to_name
from mdpbuild.formats.writing import amount_name, own_amounts, pair_blocks, spelled
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, label_text, spelt_plainly
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP, Flat


def write(mdp: MDP, flat: Flat, path: Path) -> list[Path]:
    """The start's rows come first."""
    states = _names(mdp.states, "state", path)
    actions = _names(mdp.actions, "action", path)
    amounts = own_amounts(mdp, flat)
    is_start = flat.pair_state == mdp.starts[0]

    def rows(pairs: Array, matrix: Any) -> Iterator[tuple[str, ...]]:
        pairs = pairs.repeat(np.diff(matrix.indptr))
        return zip(
            states[flat.pair_state[pairs]],
            actions[flat.pair_action[pairs]],
            states[matrix.indices],
            spelled(matrix.data),
            spelled(amounts[pairs]),
            strict=True,
        )

    with atomic_write(path) as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow([*NEEDED, amount_name(mdp.maximize)])
        first = np.flatnonzero(is_start)
        writer.writerows(rows(first, flat.matrix[first]))
        for block, matrix in pair_blocks(flat):
            others = np.flatnonzero(~is_start[block])
            writer.writerows(rows(block.start + others, matrix[others]))
    if lost := _not_held(mdp):
        warn(f"{path}: a table does not hold {', '.join(lost)}. Use npz to keep the whole model.")
    return [path]


def _not_held(mdp: MDP) -> list[str]:
    unnamed = States.from_labels([spelt_plainly(mdp.states[0])]).variables
    parts = {
        f"the discount of {float(mdp.discount)!r}": mdp.discount != 1,
        f"the horizon of {mdp.horizon}": mdp.horizon is not None,
        "the clock": mdp.clock is not None,
        "the terminal values": mdp.terminal_values is not None and mdp.terminal_values.any(),
        "the time steps per unit of time": mdp.stage_rate is not None,
        "the depth to which it was built": mdp.reach is not None,
        "the start distribution": mdp.start_probabilities,
        "the starts after the first": len(mdp.starts) > len(mdp.start_probabilities or [1]),
        "the labels": mdp.marks,
        "the names of the variables": mdp.states.variables not in ((), unnamed),
    }
    return [name for name, is_there in parts.items() if is_there]


def _names(labels: Sequence[Label], kind: str, path: Path) -> Array:
    """The cell for each label, once it is known that they will be told apart when read."""
    cells = []
    seen: dict[Label | None, Label] = {}
    changed = []
    for label in labels:
        cell = spreadsheet_text(label_text(label))
        cells.append(cell)
        # It would be taken for a comment or an empty cell, or would not survive as text.
        is_unfit = re.match(r"\s*([#%](\s|$)|$)", cell) or re.search("[\0\r]", cell)
        back = None if is_unfit else to_name(cell, kind)
        if is_unfit or seen.setdefault(back, label) != label:
            raise InputError(
                f"{path}: in a table, the {kind} {label!r:.60} would read as another one or as "
                "none. Rename it, or use npz."
            )
        if back != spelt_plainly(label):
            changed.append(f"the {kind} {label!r:.60} will be read back as {back!r:.60}")
    if changed:
        warn(f"{path}: {changed[0]}")
    return np.array(cells, object)
