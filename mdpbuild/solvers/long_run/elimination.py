"""Solving a chain's equations by an elimination that never subtracts, in decimals or fractions.

A pivot is the sum of what leaves its state, and not 1 less what stays (Grassmann, Taksar and
Heyman, 1985). So every digit holds, however rarely the chain ends.
"""

import heapq
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from decimal import getcontext
from fractions import Fraction
from typing import Any

import numpy as np

from mdpbuild.errors import LimitError
from mdpbuild.limits import current_limits
from mdpbuild.matrices.arrays import Array

_NANOSECONDS_PER_UNIT = 10  # About what one elimination may take for a unit of --max-exact-work.
# Work is counted in estimated nanoseconds, never by a clock, so a refusal is the same everywhere.
_MOST_ELIMINATIONS = 6  # So many of the largest size fit in a shared budget.
_NANOSECONDS_PER_STATE = 15_000

_spent: ContextVar[list[float] | None] = ContextVar("spent", default=None)


class TooMuchWork(LimitError):
    """An elimination is past --max-exact-work."""

    def __init__(self) -> None:
        super().__init__("solving a policy's equations in many digits is past --max-exact-work")


@contextmanager
def shared_budget() -> Iterator[None]:
    """Hold the eliminations within this block to the work of a few large ones together."""
    token = _spent.set(_spent.get() or [0.0])
    try:
        yield
    finally:
        _spent.reset(token)


def require_eliminable(states: int, entries: int) -> None:
    """Refuse at once a system that is too large even if nothing fills in."""
    if _NANOSECONDS_PER_STATE * states + 1000 * entries > _most_work():
        raise TooMuchWork


def _most_work() -> float:
    return _NANOSECONDS_PER_UNIT * current_limits().max_exact_work


class Elimination:
    """The equations `leak * x + sum of p * (x - x') = b`, over the entries p of each row.

    The state that can fill in the fewest entries goes first (Markowitz's rule), which keeps the
    rows short.
    """

    is_direct = True

    def __init__(self, chain: Any, leak: Array) -> None:
        size = len(leak)
        starts = chain.indptr.tolist()
        self._rows: list[dict[int, Any]] = [{} for _ in range(size)]
        self._predecessors: list[set[int]] = [set() for _ in range(size)]
        self._leak = leak.tolist()
        self._pivots = [0] * size
        entries = list(zip(chain.indices.tolist(), chain.data.tolist(), strict=True))
        for state, row in enumerate(self._rows):
            for successor, chance in entries[starts[state] : starts[state + 1]]:
                if chance and successor != state:
                    row[successor] = row.get(successor, 0) + chance
                    self._predecessors[successor].add(state)
        self._steps: list[tuple[int, list[tuple[int, Any]]]] = []
        """Each state in order, with the multiple of its row that was added to each other row."""
        self._eliminate_all()

    def _eliminate_all(self) -> None:
        waiting = [(self._fill(state), state) for state in range(len(self._rows))]
        heapq.heapify(waiting)
        spent = _spent.get() or [0.0]
        most = _most_work()
        work = 0.0
        while waiting:
            fill, state = heapq.heappop(waiting)
            if self._fill(state) > fill:  # Its row has grown since it was queued.
                heapq.heappush(waiting, (self._fill(state), state))
                continue
            operations = self._fill(state) + len(self._rows[state]) + len(self._predecessors[state])
            self._eliminate(state)
            each = _nanoseconds(self._pivots[state])
            work = work + _NANOSECONDS_PER_STATE + operations * each
            spent[0] = spent[0] + _NANOSECONDS_PER_STATE + operations * each
            to_come = fill * len(waiting) / 3 * each  # No later row is shorter, until the last few.
            if work + to_come > most or spent[0] > _MOST_ELIMINATIONS * most:
                raise TooMuchWork

    def _fill(self, state: int) -> int:
        return len(self._rows[state]) * len(self._predecessors[state])

    def _eliminate(self, state: int) -> None:
        """Replace each move to `state` by the moves that follow it."""
        row = self._rows[state]
        leak = self._leak[state]
        pivot = sum(row.values(), leak)
        self._pivots[state] = pivot
        predecessors = self._predecessors[state]
        for successor in row:
            self._predecessors[successor].update(predecessors)
            self._predecessors[successor].difference_update((state, successor))
        multiples = []
        for predecessor in predecessors:
            target = self._rows[predecessor]
            multiple = target.pop(state) / pivot
            for successor, chance in row.items():
                target[successor] = target.get(successor, 0) + multiple * chance
            target.pop(predecessor, None)  # A self-loop cancels out of its equation.
            self._leak[predecessor] += multiple * leak
            multiples.append((predecessor, multiple))
        self._steps.append((state, multiples))

    def solve(self, right: Array, transposed: bool = False, tolerance: float = 0) -> Array:
        # Adding this 0 turns integers into decimals or fractions, which divide as they should.
        x = [each + 0 * self._pivots[0] for each in right.tolist()]
        if not any(x):
            return np.array(x, object)
        if transposed:
            self._solve_transposed(x)
        else:
            self._solve(x)
        return np.array(x, object)

    def _solve(self, x: list[Any]) -> None:
        for state, multiples in self._steps:
            if x[state]:
                for predecessor, multiple in multiples:
                    x[predecessor] += multiple * x[state]
        for state, _ in reversed(self._steps):
            known = sum(chance * x[successor] for successor, chance in self._rows[state].items())
            x[state] = (x[state] + known) / self._pivots[state]

    def _solve_transposed(self, x: list[Any]) -> None:
        for state, _ in self._steps:
            x[state] /= self._pivots[state]
            for successor, chance in self._rows[state].items():
                x[successor] += chance * x[state]
        for state, multiples in reversed(self._steps):
            x[state] += sum(multiple * x[predecessor] for predecessor, multiple in multiples)


def _nanoseconds(number: Any) -> float:
    """About how long it takes to multiply and add numbers that are as long as this one."""
    if isinstance(number, Fraction | int):
        bits = number.denominator.bit_length()
        return 3000 + 5 * bits + bits**2 / 100
    digits = getcontext().prec
    return 400 + 2 * digits + digits**2 / 80
