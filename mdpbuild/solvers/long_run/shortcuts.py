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
        single = np.flatnonzero(np.diff(moves.indptr) == 1)
        self._is_skipped = np.zeros(moves.shape[0], bool)
        self._is_skipped[single] = True
        on_cycles = self._link(moves, single)
        if len(on_cycles):  # One state of each stays in the core.
            self._is_skipped[self._least_ahead(moves, on_cycles)] = False
            self._link(moves, np.flatnonzero(self._is_skipped))
        self.core = np.flatnonzero(~self._is_skipped)
        rows = moves[self.core]
        self._rows = rows
        # The place in the core of the state that each state is linked to.
        self._place = (np.cumsum(~self._is_skipped) - 1)[self._target]
        data = rows.data * self._chance[rows.indices]
        self.core_moves = make_matrix(data, self._place[rows.indices], rows.indptr, len(self.core))

    def _link(self, moves: Any, single: Array) -> Array:
        """Link the `single` states to the core. This gives the ends of links that never get there.

        Each round doubles the length of every link (pointer jumping), so few rounds are needed.
        `_chance` is the probability that a run gets to the end of its link before it stops.
        """
        size = moves.shape[0]
        entries = moves.indptr[single]
        target = np.arange(size)
        chance = np.ones(size)
        target[single] = moves.indices[entries]
        chance[single] = moves.data[entries]
        self._jumps: list[tuple[Array, Array, Array]] = []  # To replay on any right side.
        for _ in range(size.bit_length() + 1):
            single = single[self._is_skipped[target[single]]]
            if not len(single):
                break
            ahead = target[single]
            chances = chance[single]
            self._jumps.append((single, ahead, chances))
            target[single] = target[ahead]
            chance[single] = chances * chance[ahead]
        self._target = target
        self._chance = chance
        return target[single]

    def _least_ahead(self, moves: Any, states: Array) -> Array:
        """The least state of each cycle of single successors. `states` are all that are on one."""
        least = np.arange(moves.shape[0])
        ahead = np.arange(moves.shape[0])
        ahead[states] = moves.indices[moves.indptr[states]]
        for _ in range(len(states).bit_length()):
            least[states] = np.minimum(least[states], least[ahead[states]])
            ahead[states] = ahead[ahead[states]]
        return least[states]

    def solve(self, right: Array, solve_core: Callable[[Array], Array], transposed: bool) -> Array:
        """Solve all the equations, given a function that solves those of the core."""
        if transposed:  # The solution is a flow, which is passed forwards along the links.
            entering = np.bincount(self._place, self._chance * right, len(self.core))
            core = solve_core(entering)
            solution = right + core @ self._rows
            solution[self.core] = 0
            for states, ahead, chances in reversed(self._jumps):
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
        """What each state collects of `amounts` before it is in the core."""
        collected = np.where(self._is_skipped, amounts, 0)
        for states, ahead, chances in self._jumps:
            collected[states] += chances * collected[ahead]
        return collected
