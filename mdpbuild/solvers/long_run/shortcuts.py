"""Taking the states that have a single successor out of a chain's equations.

Most states of a protocol are such, so what is left to factorise is far smaller.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.factors import make_matrix


class Shortcuts:
    """For equations `x = b + moves @ x`, in which no state moves to itself.

    Each state is linked to the first state of the `core` that it comes to. The core's own
    equations have the same form, with `core_moves`.
    """

    def __init__(self, moves: Any) -> None:
        size, single = moves.shape[0], np.flatnonzero(np.diff(moves.indptr) == 1)
        self._is_passed = np.zeros(size, bool)
        self._is_passed[single] = True
        if len(on_cycles := self._link(moves, single)):  # One state of each stays in the core.
            self._is_passed[self._least_ahead(moves, on_cycles)] = False
            self._link(moves, np.flatnonzero(self._is_passed))
        self.core = np.flatnonzero(~self._is_passed)
        self._rows = rows = moves[self.core]
        self._place = (np.cumsum(~self._is_passed) - 1)[self._target]
        data = rows.data * self._chance[rows.indices]
        self.core_moves = make_matrix(data, self._place[rows.indices], rows.indptr, len(self.core))

    def _link(self, moves: Any, single: Array) -> Array:
        """Double each link until it is in the core. This gives the ends of those that never are."""
        size, entries = moves.shape[0], moves.indptr[single]
        self._target, self._chance = target, chance = np.arange(size), np.ones(size)
        target[single], chance[single] = moves.indices[entries], moves.data[entries]
        self._leaps: list[tuple[Array, Array, Array]] = []
        for _ in range(size.bit_length() + 1):
            if not len(single := single[self._is_passed[target[single]]]):
                break
            self._leaps.append((single, ahead := target[single], chances := chance[single]))
            target[single], chance[single] = target[ahead], chances * chance[ahead]
        return target[single]

    def _least_ahead(self, moves: Any, states: Array) -> Array:
        """The least state of each cycle of single successors. `states` are all that are on one."""
        least, ahead = np.arange(moves.shape[0]), np.arange(moves.shape[0])
        ahead[states] = moves.indices[moves.indptr[states]]
        for _ in range(len(states).bit_length()):
            least[states], ahead[states] = (
                np.minimum(least[states], least[ahead[states]]),
                ahead[ahead[states]],
            )
        return least[states]

    def solve(self, right: Array, solve_core: Callable[[Array], Array], transposed: bool) -> Array:
        if transposed:
            entering = np.bincount(self._place, self._chance * right, len(self.core))
            core = solve_core(entering)
            solution = right + core @ self._rows
            solution[self.core] = 0
            for states, ahead, chances in reversed(self._leaps):
                np.add.at(solution, ahead, chances * solution[states])
            solution[self.core] = core
            return solution
        on_the_way = self._on_the_way(right)
        core = solve_core(right[self.core] + self._rows @ on_the_way)
        return on_the_way + self._chance * core[self._place]

    def for_core(self, amounts: Array) -> Array:
        """What each state of the core collects of `amounts` until it is in the core again."""
        return amounts[self.core] + self._rows @ self._on_the_way(amounts)

    def _on_the_way(self, amounts: Array) -> Array:
        collected = np.where(self._is_passed, amounts, 0)
        for states, ahead, chances in self._leaps:
            collected[states] += chances * collected[ahead]
        return collected
