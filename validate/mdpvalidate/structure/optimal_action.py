"""`action A optimal`: some optimal policy takes the action wherever a state has it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mdpbuild.answers.actions import NO_ACTION, Written
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpvalidate.results import CaseResults
from mdpvalidate.structure.claim import ClaimOutcome, Vacuous
from mdpvalidate.structure.policies import Options, PolicyClaim, Selection
from mdpvalidate.structure.scope import Solved

_UNKNOWN = "the model has no such action"
_SHOWN_ACTIONS = 12


class OptimalAction(PolicyClaim):
    """`action` is the action as the user wrote it."""

    why_empty = "no state that is judged has that action"

    def __init__(self, name: str, action: str) -> None:
        super().__init__(name)
        self.action = action

    def test(self, solved: Solved) -> ClaimOutcome:
        if self._position(solved) == NO_ACTION:  # Other parameter settings may have it.
            actions = solved.scope.mdp.actions
            listed = ", ".join(map(label_text, actions[:_SHOWN_ACTIONS]))
            more = ", ..." if len(actions) > _SHOWN_ACTIONS else ""
            raise Vacuous(f"{_UNKNOWN}, only {listed}{more}")
        return super().test(solved)

    def refuse_if_misspelt(self, why_untested: str) -> None:
        if why_untested.startswith(_UNKNOWN):
            raise InputError(f"{self.name}: {why_untested}")

    def _position(self, solved: Solved) -> int:
        return solved.scope.reference.actions.find(Written(self.action))

    def _states(self, solved: Solved) -> Array:
        """The states that are judged, and have the action."""
        table = solved.choices.table
        states = table.state[table.action == self._position(solved)]
        return np.asarray(states[solved.policy_grid.among[states]])

    def holds_for_all(self, solved: Solved, options: Options) -> bool:
        return bool((options.counts[self._states(solved)] == 1).all())

    def holds_with_a_choice(self, solved: Solved) -> bool:
        return False  # A state with one action cannot fail.

    def selections(self, solved: Solved, options: Options) -> Iterator[Selection]:
        position = self._position(solved)
        states = self._states(solved)
        failed = ~np.isin(states, options.state[options.action == position])

        def explain(case: int) -> tuple[Any, Any, str]:
            action = label_text(solved.scope.mdp.actions[position])
            return action, solved.stage.optimal_actions(states[case]), f"{action} is not optimal"

        cases = CaseResults(failed, states, explain)
        yield Selection(cases, states, np.full(len(states), position))
