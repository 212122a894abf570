"""Theorems 1 and 2 as claims about any model on counts whose action is a number of tasks."""

import numpy as np

from mdpbuild.mdp.pair_table import pair_table
from mdpvalidate.offloading.claims import CLAIMS
from mdpvalidate.offloading.tree import OptimalSets, Tree
from mdpvalidate.structure.claim import Claim, ClaimOutcome, Untestable
from mdpvalidate.structure.grid import Grid
from mdpvalidate.structure.scope import Scope, Solved


class Theorem(Claim):
    """`key` names one of the paper's claims."""

    shows_actions = True
    why_empty = "no state has an adjacent one"

    def __init__(self, key: str, name: str) -> None:
        super().__init__(name)
        self._cases, self.unit = CLAIMS[key]
        self._tree: tuple[Grid, Tree] | None = None

    def fits(self, scope: Scope) -> bool:
        """Whether each state that decides has the action 0, and others up to its total at most."""
        vectors = scope.mdp.states.vectors
        table = pair_table(scope.mdp)
        if vectors is None or vectors.min() < 0 or scope.mdp.states.kind is int:
            return False
        labels = [each if isinstance(each, int) else -1 for each in scope.mdp.actions]
        tasks = np.array(labels)[table.action]
        is_count = (tasks >= 0) & (tasks <= vectors.sum(axis=1)[table.state])
        is_count[table.first] &= tasks[table.first] == 0
        return bool(is_count[scope.deciding[table.state]].all())

    def test(self, solved: Solved) -> ClaimOutcome:
        grid = solved.scope.grid(solved.grid.among & self._offloading(solved.scope))
        if self._tree is None or self._tree[0] is not grid:
            if not self.fits(solved.scope):
                raise Untestable(
                    "it needs states that are tuples of counts, and actions that are numbers of "
                    "tasks from 0 to a state's total"
                )
            self._tree = grid, Tree(solved.scope.reference, grid.among)
        tree = self._tree[1]
        if not len(tree.edges):
            return ClaimOutcome([])
        found = self._cases(OptimalSets(solved.stage, tree), tree)
        return ClaimOutcome([each.take(np.flatnonzero(grid.among[each.states])) for each in found])

    @staticmethod
    def _offloading(scope: Scope) -> np.ndarray:
        """A mask of the states whose actions are numbers of tasks."""
        table = pair_table(scope.mdp)
        is_number = np.array([isinstance(each, int) for each in scope.mdp.actions])
        return is_number[table.action[table.first]]
