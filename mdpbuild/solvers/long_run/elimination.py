"""Solving `(I - gP) x = b` exactly, by Gaussian elimination on sparse rows of fractions."""

import heapq
from fractions import Fraction
from typing import Any

import numpy as np

from mdpbuild.errors import LimitError
from mdpbuild.limits import current_limits
from mdpbuild.matrices.arrays import Array

_WORK_PER_UNIT = 10


class ExactSystem:
    """`x - discount * P x = b`, except that each of the `anchors` has `x = b`.

    The states are eliminated by the fewest entries first, which keeps the rows short.
    """

    is_direct = True

    def __init__(self, chain: Any, discount: Fraction, anchors: Array) -> None:
        size, fixed = chain.shape[0], set(anchors.tolist())
        self._rows: list[dict[int, Fraction]] = [{state: Fraction(1)} for state in range(size)]
        self._users: list[set[int]] = [set() for _ in range(size)]
        for state in set(range(size)) - fixed:
            row = self._rows[state]
            for entry in range(chain.indptr[state], chain.indptr[state + 1]):
                successor = int(chain.indices[entry])
                row[successor] = row.get(successor, 0) - discount * chain.data[entry]
                self._users[successor].add(state)
        self._steps: list[tuple[int, list[tuple[int, Fraction]]]] = []
        """Each pivot in order, with the multiple of its row that was taken from each other row."""
        self._work = 0.0
        waiting, done = [(self._fill(state), state) for state in range(size)], set()
        heapq.heapify(waiting)
        while waiting:
            fill, pivot = heapq.heappop(waiting)
            if self._fill(pivot) > fill:
                heapq.heappush(waiting, (self._fill(pivot), pivot))
                continue
            done.add(pivot)
            self._eliminate(pivot, sorted(self._users[pivot] - done))

    def _fill(self, state: int) -> int:
        return (len(self._rows[state]) - 1) * len(self._users[state])

    def _eliminate(self, pivot: int, users: list[int]) -> None:
        row, multiples = self._rows[pivot], []
        others = [(column, entry) for column, entry in row.items() if column != pivot]
        for column, _ in others:
            self._users[column].discard(pivot)
        for user in users:
            target = self._rows[user]
            multiple = target.pop(pivot) / row[pivot]
            for column, entry in others:
                target[column] = target.get(column, 0) - multiple * entry
                self._users[column].add(user)
            multiples.append((user, multiple))
            self._spend(len(others) + 1, multiple.denominator.bit_length())
        self._steps.append((pivot, multiples))

    def _spend(self, operations: int, bits: int) -> None:
        self._work += operations * (3000 + 5 * bits + bits**2 / 100)
        if self._work > _WORK_PER_UNIT * current_limits().max_exact_work:
            raise LimitError("solving a policy's equations in fractions is past --max-exact-work")

    def solve(self, right: Array, transposed: bool = False, tolerance: float = 0) -> Array:
        x = [Fraction(each) for each in right]
        if any(x):
            (self._solve_transposed if transposed else self._solve)(x)
        return np.array(x, object)

    def _solve(self, x: list[Fraction]) -> None:
        for pivot, multiples in self._steps:
            for user, multiple in multiples if x[pivot] else ():
                x[user] -= multiple * x[pivot]
        for pivot, _ in reversed(self._steps):
            row = self._rows[pivot]
            known = sum(entry * x[column] for column, entry in row.items() if column != pivot)
            x[pivot] = (x[pivot] - known) / row[pivot]

    def _solve_transposed(self, x: list[Fraction]) -> None:
        for pivot, _ in self._steps:
            x[pivot] /= self._rows[pivot][pivot]
            for column, entry in self._rows[pivot].items():
                if column != pivot:
                    x[column] -= entry * x[pivot]
        for pivot, multiples in reversed(self._steps):
            x[pivot] -= sum(multiple * x[user] for user, multiple in multiples)
