"""A policy as text: runs of neighbouring states that have the same optimal actions."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from mdpbuild._support.text import plural
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp import within_reach
from mdpbuild.showing.slices import Slices, Variable
from mdpbuild.solvers.stage import Stage

MOST_LINES = 40
MOST_RUNS = 200

_MOST_TIES = 4


def policy_lines(
    stage: Stage,
    axes: str | Sequence[str] | None = None,
    most_lines: int = MOST_LINES,
    shown: Array | None = None,
) -> list[str]:
    """Lines such as `age: 1-4 wait, 5-60 send`, with one for each value of the other variables.

    The runs go along the first of `axes`, or else along the variable with the most values. Of tied
    actions, the one to follow comes first. `shown` is a mask of the states to list.
    """
    is_built = within_reach(stage.mdp, stage.horizon)
    known = np.flatnonzero(is_built if shown is None else is_built & shown)
    along = axes.split(",")[:1] if isinstance(axes, str) else axes and axes[:1]
    slices = Slices(stage.mdp.states, known, along, most=1)
    (variable,) = slices.axes
    lines = []
    for number in slices.chosen(most_lines, stage.mdp.starts[:1]):
        rows = slices.rows(number)
        runs = list(_runs(variable, rows, _actions(stage, slices.positions[rows])))
        if len(runs) > MOST_RUNS:
            runs[MOST_RUNS:] = [f"and {plural(len(runs) - MOST_RUNS, 'more run')}"]
        heading = ", ".join(filter(None, [slices.title(number), variable.name]))
        lines.append(f"{heading}: {', '.join(runs)}")
    if hidden := slices.count - len(lines):
        lines.append(f"and {plural(hidden, 'more line')}")
    strays = slices.strays[:MOST_RUNS]
    if len(strays):
        pairs = zip(stage.mdp.states.take(strays), _actions(stage, strays), strict=True)
        lines.append(f"other states: {', '.join(f'{label_text(s)} {text}' for s, text in pairs)}")
    if unknown := int((~is_built).sum()):
        lines.append(f"and {plural(unknown, 'state')} not solved at this horizon (use --within)")
    return lines


def _actions(stage: Stage, positions: Array) -> list[str]:
    """The optimal actions of each state as text, with the one to follow first."""
    choices = stage.choices(positions)
    names = [*map(label_text, stage.mdp.actions)]
    optimal = [[first] for first in stage.policy(positions).tolist()]
    pairs = np.flatnonzero(choices.optimal)
    for row, action in zip(
        choices.table.state[pairs].tolist(), choices.table.action[pairs].tolist(), strict=True
    ):
        if action != optimal[row][0]:
            optimal[row].append(action)
    texts = []
    for tied in optimal:
        if len(tied) <= _MOST_TIES:
            texts.append(" or ".join(names[action] for action in tied))
        else:
            texts.append(f"{names[tied[0]]} or {len(tied) - 1} others")
    return texts


def _runs(variable: Variable, rows: Array, actions: Sequence[str]) -> Iterator[str]:
    levels = [variable.levels[level] for level in variable.level[rows].tolist()]
    pairs = list(zip(levels, actions, strict=True))
    if not variable.is_numeric:
        yield from (f"{label_text(level)} {action}" for level, action in pairs)
        return
    dash = " to " if levels[0] < 0 else "-"
    for action, run in groupby(pairs, key=lambda pair: pair[1]):
        first, *later = (level for level, _ in run)
        yield f"{first}{dash}{later[-1]} {action}" if later else f"{first} {action}"
