"""Finding the states that a model of events can reach, a frontier at a time."""

from typing import NamedTuple

import numpy as np

from mdpbuild._support.progress import track
from mdpbuild.builder.branches import as_event, branches, holds, name_of
from mdpbuild.builder.budget import Budget
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array, distinct_rows, stack_rows, take_rows
from mdpbuild.model import Event, Functions, Model, RepeatedStep

_FEW = 64  # Sorting out duplicates does not pay on fewer rows.


class Explored(NamedTuple):
    """The states, and all that a repeated step passes through, each in order.

    If exploring stopped at a depth, `layers` holds the states at each distance from the starts.
    """

    states: Array
    passed: Array
    layers: list[Array]


class _Seen:
    """A growing set of rows, kept as their bytes."""

    def __init__(self, width: int, budget: Budget) -> None:
        self._width, self._budget = width, budget
        self._dtype = np.dtype(np.int8)
        self._keys: set[bytes] = set()
        self._rounds = 0

    def add(self, rows: Array) -> Array:
        """Take `rows` in, and return those that are new."""
        if rows.dtype.itemsize > self._dtype.itemsize:
            known, self._dtype = self._decode(self._keys), rows.dtype
            self._keys = set(self._encode(known))
        new = [key for key in dict.fromkeys(self._encode(rows)) if key not in self._keys]
        self._keys.update(new)
        self._rounds += 1
        if len(self._keys) > self._budget.states:
            raise self._budget.exceeded("states")
        if self._rounds > self._budget.rounds:
            raise self._budget.exceeded("rounds")
        return self._decode(new)

    def rows(self) -> Array:
        """All rows, in lexicographic order."""
        return distinct_rows(np.asfortranarray(self._decode(self._keys)))[0]

    def _encode(self, rows: Array) -> list[bytes]:
        whole_row = f"V{self._width * self._dtype.itemsize}"
        return np.ascontiguousarray(rows, self._dtype).ravel().view(whole_row).tolist()

    def _decode(self, keys: list[bytes] | set[bytes]) -> Array:
        whole_row = f"V{self._width * self._dtype.itemsize}"
        return np.fromiter(keys, whole_row, len(keys)).view(self._dtype).reshape(-1, self._width)


def _successors(event: Event, rows: Array, budget: Budget) -> Array:
    parts = [branch.targets for branch in branches(event, rows, budget)]
    if not parts:
        return rows[:0]
    targets = stack_rows(parts)
    return distinct_rows(targets)[0] if len(targets) > _FEW else targets


def _require_width(rows: Array, width: int, event: Event) -> Array:
    if len(rows) and rows.shape[1] != width:
        raise InputError(
            f"{name_of(event)}: it must give states of {width} entries, like the start, "
            f"not {rows.shape[1]}"
        )
    return rows.reshape(len(rows), width)


def explore(
    model: Model, starts: Array, budget: Budget, expected: float | None, depth: int | None
) -> Explored:
    """Find the reachable states, or those within `depth` stages of the starts."""
    assert not isinstance(model.decision, Functions)
    width = starts.shape[1]
    states, passed = _Seen(width, budget), _Seen(width, budget)
    events, step = list(model.events), None
    if isinstance(model.decision, RepeatedStep):
        step = as_event(model.decision)
    else:
        events.insert(0, model.decision)

    frontier, layers = states.add(starts), []
    with track("Exploring", expected) as advance:
        while len(frontier):
            advance(len(frontier))
            rows = frontier
            layers += [frontier] if depth else []
            if model.absorbing:
                rows = take_rows(rows, np.flatnonzero(~holds(model.absorbing, rows)))
            if step:
                levels = [passed.add(rows)]
                while len(levels[-1]):
                    further = _successors(step, levels[-1], budget)
                    levels.append(passed.add(_require_width(further, width, step)))
                rows = stack_rows(levels)
            if depth and len(layers) > depth:
                return Explored(states.rows(), passed.rows(), layers)
            for event in events:
                rows = _successors(event, rows, budget)
            frontier = states.add(_require_width(rows, width, events[-1]))
    return Explored(states.rows(), passed.rows(), [])
