"""`policy`: what a candidate's actions earn when they are followed for ever.

Each action may tie for the best and yet the policy earn nothing, as when it waits for ever.
"""

import math
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mdpbuild.answers.actions import shown_action
from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp import MDP
from mdpbuild.mdp.ends import end_states
from mdpbuild.mdp.graph import recurrent_states
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.mdp.restricting import restricted
from mdpbuild.solvers.long_run.stage import LongRun
from mdpbuild.solvers.stream import stages
from mdpvalidate.checks.values import allowance, beyond
from mdpvalidate.questions import Answers
from mdpvalidate.reference.built import Reference
from mdpvalidate.results import CaseResults
from mdpvalidate.tolerance import Tolerance


class Followed:
    """The states at `positions` take their `pairs`. Any other state acts as well as it can.

    `best` and `earned` are totals where the optimum has one, and else averages. `stays` marks the
    rows whose state the policy keeps coming back to.
    """

    def __init__(
        self, reference: Reference, stage: LongRun, positions: Array, pairs: Array
    ) -> None:
        self._reference, self._stage, self._positions = reference, stage, positions
        self._mdp = _held_to(reference.mdp, stage, positions[pairs >= 0], pairs[pairs >= 0])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The reference has given them.
            (own,) = stages(self._mdp, [math.inf], "native")
        assert isinstance(own, LongRun)
        self._own, self._has_total = own, stage.has_total[positions]
        self.best, self.earned = (self._figures(each) for each in (stage, own))
        self.earned[self._has_total & ~own.has_total[positions]] = np.nan
        self.stays = np.zeros(len(positions), bool)

    def _figures(self, stage: LongRun) -> Array:
        figures = stage.answers[self._positions]
        if stage.averages is not None:
            figures = np.where(self._has_total, figures, stage.averages[self._positions])
        return figures.astype(float)

    @cached_property
    def _errors(self) -> Array:
        with np.errstate(invalid="ignore"):
            return np.where(self.earned == self.best, 0, np.abs(self.earned - self.best))

    def misses(self, tolerance: Tolerance) -> Array:
        """A mask of the rows that do not earn the best."""
        reference, errors = self._reference, self._errors
        failed = beyond(
            errors, allowance(reference, self._stage, self._positions, self.best, tolerance)
        )
        if (rates := failed & ~self._has_total).any():
            failed[rates] = ~(
                errors[rates] <= tolerance.around(self.best[rates], reference.stage_unit)
            )
        return failed

    def cases(self, tolerance: Tolerance, answers: Answers, is_poor: Array) -> CaseResults:
        """`is_poor` marks the rows whose action is not optimal."""
        positions, failed = self._positions, self.misses(tolerance)
        if failed.any() and self._mdp.discount == 1:
            table = pair_table(self._mdp)
            chosen = table.find(np.arange(len(table.counts)), self._own.policy())
            kept = np.isin(np.arange(len(table.action)), chosen)
            self.stays = recurrent_states(restricted(self._mdp, kept))[positions]

        def explain(row: int) -> tuple[Any, Any, str]:
            earned, action = float(self.earned[row]), shown_action(answers.label(row))
            kind = "total" if self._has_total[row] else "average"
            note = f"this is the {kind} when its actions are followed, with {action} here"
            if math.isnan(earned):
                note = f"when its actions are followed, {self._own.reason(positions[row])}"
            elif self.stays[row] and self._has_total[row]:
                note = f"with {action} here, it stays among the same states for ever"
            return (
                float(self.best[row]),
                None if math.isnan(earned) else earned,
                answers.note_on(row, note),
            )

        choices = [is_poor & self.stays, self.stays & self._has_total, is_poor]
        culprits = next((each for each in choices if (each & failed).any()), None)
        return CaseResults(failed, positions, explain, self._errors, culprits)


def _held_to(mdp: MDP, stage: LongRun, states: Array, pairs: Array) -> MDP:
    """The MDP in which `states` have only their `pairs`.

    Waiting for ever must not become an end.
    """
    table = pair_table(mdp)
    states, first = np.unique(states, return_index=True)
    kept = ~np.isin(table.state, states)
    kept[pairs[first]] = True
    terminal = mdp.terminal_values
    terminal = None if terminal is None else np.where(end_states(mdp), terminal, 0)
    goal = mdp.goal if stage.must_arrive else None
    return replace(restricted(mdp, kept), terminal_values=terminal, goal=goal)
