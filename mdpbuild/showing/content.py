"""What a picture of one stage holds: the values, and a panel's worth of each decision."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import is_number
from mdpbuild.mdp.ends import end_states
from mdpbuild.showing.slices import Slices
from mdpbuild.solvers.stage import Stage

MOST_ENTRIES = 6
"""Longer tuples are drawn whole."""


@dataclass(frozen=True, eq=False)
class Decisions:
    """The optimal action, or one entry of it, in each row of some slices.

    An `action` is a place among `labels`, or NaN. In each of `tied_rows`, the place in
    `tied_actions` beside it is optimal too.
    """

    name: str
    labels: list[Any]
    action: Array
    tied_rows: Array
    tied_actions: Array


class Content:
    """What is drawn for each row of `slices`. `rows` has those of each slice among `numbers`."""

    def __init__(
        self, stage: Stage, slices: Slices, rings: list[int], numbers: list[int], is_map: bool
    ) -> None:
        positions = slices.positions
        self.stage = stage
        self.slices = slices
        self.is_map = is_map
        self.rows = [*map(slices.rows, numbers)]
        drawn = np.concatenate(self.rows)
        has_total = stage.has_total[positions].all()
        self.quantity = "value" if has_total else "relative value"
        values = (stage.answers if has_total else stage.relative_values)[positions].astype(float)
        self.values = np.where(np.isfinite(values) & np.isin(slices.slice, numbers), values, np.nan)
        self.infinite = int(np.isinf(values[drawn]).sum())
        self.is_ringed = np.isin(positions, rings)
        floats = getattr(stage, "in_floats", None) or stage.mdp
        self.is_end = end_states(floats)[positions]
        deciding = drawn[~self.is_end[drawn]]
        if stage.horizon and len(deciding):
            self.decisions = self._decisions(deciding)
        else:
            no_rows = np.zeros(0, int)
            no_actions = np.full(len(positions), np.nan)
            self.decisions = [Decisions("optimal action", [], no_actions, no_rows, no_rows)]

    def _decisions(self, rows: Array) -> list[Decisions]:
        states = self.slices.positions[rows]
        choices = self.stage.choices(states)
        policy = self.stage.policy(states)
        tied = choices.table.state[choices.optimal]
        others = choices.table.action[choices.optimal]
        used = np.union1d(policy, others)
        labels = [self.stage.mdp.actions[action] for action in used.tolist()]

        panels = []
        for name, shown in action_entries(labels, "optimal action").items():
            distinct = list(dict.fromkeys(shown))
            if all(map(is_number, distinct)):
                distinct.sort()
            places = {label: place for place, label in enumerate(distinct)}
            codes = np.array([places[label] for label in shown])
            own = codes[used.searchsorted(policy)]
            rival = codes[used.searchsorted(others)]
            differs = rival != own[tied]  # Tied tuples may agree in this entry.
            # A step plot marks the tied actions too, and so needs a height for each of them.
            kept = np.unique(own) if self.is_map else np.arange(len(distinct))
            action = np.full(len(self.values), np.nan)
            action[rows] = kept.searchsorted(own)
            kept_labels = [distinct[code] for code in kept.tolist()]
            panels.append(Decisions(name, kept_labels, action, rows[tied[differs]], rival[differs]))
        return panels


def action_entries(actions: list[Any], name: str) -> dict[str, list[Any]]:
    """The name and the values of each panel: one for each entry, if the actions are like tuples."""
    lengths = {len(action) if isinstance(action, tuple) else 0 for action in actions}
    if len(lengths) != 1 or not 0 < max(lengths) <= MOST_ENTRIES:
        return {name: actions}
    fields = getattr(actions[0], "_fields", range(max(lengths)))  # A named tuple has names.
    return {
        f"{name}[{field}]": [action[index] for action in actions]
        for index, field in enumerate(fields)
    }
