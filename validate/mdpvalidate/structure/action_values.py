"""`q submodular` and `q supermodular`, on a variable and the ordered actions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mdpbuild._support.text import number
from mdpbuild.limits import require_memory
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp import decisions_per_stage
from mdpbuild.solvers.choices import TIGHT
from mdpvalidate.results import CaseResults
from mdpvalidate.structure.claim import Claim, ClaimOutcome, Untestable
from mdpvalidate.structure.entries import entrywise_order
from mdpvalidate.structure.scope import Scope, Solved

_BYTES_PER_SQUARE = 100


class SubmodularQ(Claim):
    """What a higher action adds to q is no more in a state's neighbour than in the state.

    With a `sign` of -1 it is no less. Only the actions that both states have take part.
    """

    unit = "squares"
    why_empty = "no two neighbours share two actions"
    shows_actions = True

    def __init__(self, name: str, variables: Sequence[str], sign: int) -> None:
        super().__init__(name, variables)
        self._sign = sign

    def fits(self, scope: Scope) -> bool:
        return len(scope.actions) > 1

    def test(self, solved: Solved) -> ClaimOutcome:
        mdp = solved.scope.mdp
        table = solved.choices.table
        order = solved.scope.action_order
        ranks = np.zeros(len(mdp.actions), int)
        ranks[order.ascending] = np.arange(len(order.ascending))
        entrywise = entrywise_order(solved.scope, self.name)
        if entrywise:  # Sorted like words, a tuple comes after all that are below it.
            ranks[np.lexsort(entrywise.ranks.T)] = np.arange(len(ranks))
        # Only differences within a state matter, so each action's gap to the best stands for q.
        q = mdp.sign * solved.choices.gaps * mdp.decision.probability
        frequency = decisions_per_stage(mdp)
        if frequency is not None:  # A gap then counts for one decision, and not for a time step.
            q = q / np.where(frequency, frequency, 1)
        found = []
        for variable in self.variables:
            # `low` are pairs in the order of their actions, and `high` the same in the neighbour.
            upper = solved.policy_grid.neighbours(variable)[table.state]
            low = np.flatnonzero(upper >= 0)
            low = low[np.lexsort([ranks[table.action[low]], table.state[low]])]
            high = table.find(upper[low], table.action[low])
            is_shared = (high >= 0) & (np.abs(q[low]) < np.inf) & (np.abs(q[high]) < np.inf)
            low = low[is_shared]
            high = high[is_shared]
            # A square is two ordered actions of one state, with those of its neighbour.
            if entrywise:
                less, more = _comparable(table.state[low], entrywise.ranks[table.action[low]])
            else:
                less = np.flatnonzero(np.diff(table.state[low]) == 0)
                more = less + 1
                is_used = np.zeros(len(q), bool)
                is_used[low] = True
                states = table.state[low[less]]
                if ambiguity := order.ambiguity(table, is_used, states, states):
                    raise Untestable(ambiguity)
            found.append(self._cases(solved, q, low[less], low[more], high[less], high[more]))
        return ClaimOutcome(found, notes=entrywise.notes if entrywise else order.notes())

    def _cases(self, solved: Solved, q: Any, *square: Any) -> CaseResults:
        """The `square` has the pairs of the lower state, and then those of its neighbour."""
        table = solved.choices.table
        actions = solved.scope.mdp.actions
        before = q[square[1]] - q[square[0]]
        after = q[square[3]] - q[square[2]]
        lower = table.state[square[0]]
        upper = table.state[square[2]]
        # Each of the two states brings two action values, which are as uncertain as its own.
        margins: Any = 2 * sum((solved.margins + solved.errors)[each] for each in (lower, upper))
        if not solved.choices.exact:
            margins = margins + 10 * TIGHT * sum(np.abs(q[each]) for each in square)
        excess = self._sign * (after - before)
        failed = np.asarray(excess > margins, bool)

        def explain(case: int) -> tuple[Any, Any, str]:
            less, more = (label_text(actions[table.action[each[case]]]) for each in square[:2])
            note = (
                f"q of {more} minus q of {less} is {number(before[case])} in "
                f"{solved.scope.text(lower[case])}, and should be "
                f"{'at most' if self._sign > 0 else 'at least'} that here"
            )
            return float(before[case]), float(after[case]), note

        return CaseResults(failed, upper, explain, np.where(failed, excess, 0))


def _comparable(states: Array, ranks: Array) -> tuple[Array, Array]:
    """Each two rows of one state, of which the earlier is at most the later in every entry."""
    counts = np.bincount(states)
    require_memory(_BYTES_PER_SQUARE * int(counts @ counts) // 2, "a claim on q with tuples")
    less = [np.zeros(0, int)]
    more = [np.zeros(0, int)]
    for distance in range(1, counts.max(initial=0)):
        is_below = (ranks[:-distance] <= ranks[distance:]).all(axis=1)
        rows = np.flatnonzero(is_below & (states[:-distance] == states[distance:]))
        less.append(rows)
        more.append(rows + distance)
    return np.concatenate(less), np.concatenate(more)
