"""Finding the states that a model of events can reach, a frontier at a time."""

import math
from typing import NamedTuple

import numpy as np

from mdpbuild._support.progress import track
from mdpbuild.builder.branches import as_event, holds
from mdpbuild.builder.budget import Budget
from mdpbuild.builder.moves import Moves
from mdpbuild.limits import count, fits_memory, require_memory
from mdpbuild.matrices.arrays import Array, compact, lexicographic_order
from mdpbuild.matrices.row_table import RowTable
from mdpbuild.model import Functions, Model, RepeatedStep

_BYTES_PER_TRANSITION = 32
_WORTH_SORTING = 50_000  # Sorted states keep the work on each batch within the cache.


class Explored(NamedTuple):
    """What was found. States are numbered in the order in which they were met."""

    states: Array
    starts: Array
    ended: Array
    """A mask of the absorbing states."""
    moves: list[Moves]
    """Those of the decision, or of its repeated step, and then those of each event."""
    entry: Array
    """The number of each state among those that a repeated step passes through."""
    reach: Array | None
    """How many stages lie between each state and the depth, if exploring stopped there."""


def explore(
    model: Model,
    starts: Array,
    budget: Budget,
    expected: float | None,
    depth: int | None,
    exact: bool,
) -> Explored:
    """Find the reachable states, or those within `depth` stages of the starts."""
    states = RowTable(starts.shape[1])
    walk = _Walk(model, states, budget, exact)
    numbers = states.add(starts)
    ended = list[Array]()  # A mask for each frontier, so its length is the present depth.
    done = 0
    with track("Exploring", expected) as advance:
        while done < len(states) and (depth is None or len(ended) <= depth):
            _require_within(budget, len(states), len(ended))
            first = done
            done = len(states)
            advance(done - first)
            ended.append(holds(model.absorbing, states.rows[first:]))
            walk.stage(first, ended[-1], is_last=len(ended) - 1 == depth)
    reach = None
    if depth and len(ended) > depth:
        reach = np.repeat(np.arange(depth, -1, -1), [*map(len, ended)])
    entry = np.concatenate(walk.entry or [numbers[:0]])
    return Explored(states.rows[:done], numbers, np.concatenate(ended), walk.moves, entry, reach)


class _Walk:
    """Carries new states through the decision and the events."""

    def __init__(self, model: Model, states: RowTable, budget: Budget, exact: bool) -> None:
        decision = model.decision
        assert not isinstance(decision, Functions)
        self.states = states
        self.budget = budget
        self.entry = list[Array]()
        self.passed = RowTable(states.width) if isinstance(decision, RepeatedStep) else None
        """The states that a repeated step passes through."""
        self._levels = 0
        if isinstance(decision, RepeatedStep):
            first = Moves(as_event(decision), self.passed, None, model.weights, budget, exact)
        else:
            table = None if model.events else states
            first = Moves(decision, table, True, model.weights, budget, exact)
        self.moves = [first]
        # The last factor leads back to the states. Each other one has successors of its own.
        for number, event in enumerate(model.events, 1):
            table = states if number == len(model.events) else None
            self.moves.append(Moves(event, table, False, model.weights, budget, exact))

    def stage(self, first: int, ended: Array, is_last: bool) -> None:
        """Visit the states from number `first` on, but for those in the mask `ended`."""
        known = [len(moves.successors) for moves in self.moves]
        if self.passed is None:
            self._call(self.moves[0], self.states.rows, first, ended, is_last)
        else:
            # The step is taken again and again, until it leads to no new state.
            self.entry.append(self.passed.add(compact(self.states.rows[first:])))
            done = known[0]
            while done < len(self.passed):
                _require_within(self.budget, len(self.passed), self._levels)
                first = done
                done = len(self.passed)
                self._levels += 1
                self._call(self.moves[0], self.passed.rows, first, None, is_last)
        # Each event is applied to the states that the factor before it has newly led to.
        for earlier, moves, first in zip(self.moves, self.moves[1:], known, strict=False):
            self._call(moves, earlier.successors, first, None, is_last)

    def _call(
        self, moves: Moves, rows: Array, first: int, skipped: Array | None, is_last: bool
    ) -> None:
        numbers = np.arange(first, len(rows), dtype=np.int32)
        rows = rows[first:]
        if skipped is not None and np.count_nonzero(skipped):
            numbers = numbers[~skipped]
            rows = rows[~skipped]
        if len(rows) >= _WORTH_SORTING:
            order = lexicographic_order(rows)
            numbers = numbers[order]
            rows = rows.take(order, axis=0)
        for _ in moves.call(rows, numbers):
            if len(self.states) > self.budget.states and not is_last:
                raise self.budget.exceeded("states")
            if self.budget.states < math.inf:
                self._require_memory()

    def _require_memory(self) -> None:
        transitions = sum(moves.transitions for moves in self.moves)
        size = _BYTES_PER_TRANSITION * transitions
        size += sum(moves.table.nbytes for moves in self.moves if moves.table is not None)
        if not fits_memory(size):
            problem = f"building a model of at least {count(transitions)} transitions"
            require_memory(size, problem, "Make the model smaller")


def _require_within(budget: Budget, states: int, rounds: int) -> None:
    if states > budget.states:
        raise budget.exceeded("states")
    if rounds > budget.rounds:
        raise budget.exceeded("rounds")
