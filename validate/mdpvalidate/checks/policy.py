"""`policy`: what a candidate's actions earn when they are followed for ever.

Each action may tie for the best and yet the policy earn nothing, as when it waits for ever.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mdpbuild.answers.actions import shown_action
from mdpbuild.errors import unwarned
from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp import MDP
from mdpbuild.mdp.ends import end_states
from mdpbuild.mdp.graph import recurrent_states
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.mdp.restricting import restricted
from mdpbuild.solvers.long_run.stage import LongRun
from mdpbuild.solvers.stream import stages
from mdpvalidate.checks.values import judged
from mdpvalidate.questions import Answers
from mdpvalidate.reference.built import Reference
from mdpvalidate.results import CaseResults, Trace
from mdpvalidate.tolerance import Allowance, Tolerance


class Followed:
    """A policy that is followed, and what it earns from the states at `positions`.

    It takes the `pairs` that are not -1, and where they leave a choice acts as well as it can.
    `best` and `earned` are totals where the optimum has one, and else averages. `stays` marks the
    rows whose state the policy keeps coming back to.
    """

    def __init__(
        self, reference: Reference, stage: LongRun, positions: Array, pairs: Array
    ) -> None:
        self._reference = reference
        self._stage = stage
        self._positions = positions
        self._mdp = _held_to(reference.mdp, stage, pairs[pairs >= 0])
        with unwarned():
            (own,) = stages(self._mdp, [math.inf], "native")
        assert isinstance(own, LongRun)
        self._own = own
        self._has_total = stage.has_total[positions]
        self.best = self._figures(stage)
        self.earned = self._figures(own)
        # An average cannot be compared with a total, and NaN fails every comparison.
        self.earned[self._has_total & ~own.has_total[positions]] = np.nan
        self.stays = np.zeros(len(positions), bool)

    def _figures(self, stage: LongRun) -> Array:
        figures = stage.answers[self._positions]
        if stage.averages is not None:
            figures = np.where(self._has_total, figures, stage.averages[self._positions])
        return figures.astype(float)

    @cached_property
    def losses(self) -> Array:
        with np.errstate(invalid="ignore"):
            return np.where(self.earned == self.best, 0, np.abs(self.earned - self.best))

    def allowance(self, tolerance: Tolerance) -> Allowance:
        reference = self._reference
        stage = self._stage
        positions = self._positions
        unit = np.where(self._has_total, reference.units(stage, positions), reference.stage_unit)
        error = (stage.errors + self._own.errors)[positions].astype(float)
        box_error = reference.unconverged_change * np.nan_to_num(np.abs(self.best), posinf=0)
        return Allowance(tolerance, self.best, unit, None, error, box_error)

    def misses(self, tolerance: Tolerance) -> Array:
        """A mask of the rows that do not earn the best."""
        return self.allowance(tolerance).beyond(self.losses)

    def most_lost(self, rows: Array) -> float:
        """A bound on what the policy loses from the states of some rows."""
        doubt = self.allowance(Tolerance()).doubt + np.spacing(np.abs(self.best))
        return float((self.losses + doubt)[rows].max())

    def cases(
        self, tolerance: Tolerance, answers: Answers, is_poor: Array, is_lacking: Array
    ) -> CaseResults:
        """The masks have the rows whose action is not optimal, and those where it is no action."""
        positions = self._positions
        cases = judged(self.allowance(tolerance), self.losses, positions, lambda _: (0, 0, ""))
        failed = cases.failed | is_lacking
        if failed.any() and self._mdp.discount == 1:
            table = pair_table(self._mdp)
            chosen = table.find(np.arange(len(table.counts)), self._own.policy())
            kept = np.isin(np.arange(len(table.action)), chosen)
            self.stays = recurrent_states(restricted(self._mdp, kept))[positions]

        def explain(row: int) -> tuple[Any, Any, str]:
            earned = float(self.earned[row])
            action = shown_action(answers.label(row))
            kind = "total" if self._has_total[row] else "average"
            note = f"this is the {kind} when its actions are followed, with {action} here"
            if is_lacking[row]:
                earned = math.nan
                note = "it has no action of the model's to follow here"
            elif math.isnan(earned):
                note = f"when its actions are followed, {self._own.reason(positions[row])}"
            elif self.stays[row] and self._has_total[row]:
                note = f"with {action} here, it stays among the same states for ever"
            shown = None if math.isnan(earned) else earned
            return float(self.best[row]), shown, answers.note_on(row, note)

        # A loss spreads to every state that leads to its cause. The surest causes come first.
        never_ends = self.stays & self._has_total
        suspects = [is_lacking, is_poor & self.stays, never_ends, is_poor]
        culprits = next((mask for mask in suspects if (mask & failed).any()), None)
        sources = is_lacking | ((is_poor | never_ends) & failed)
        return replace(
            cases,
            failed=failed,
            explain=explain,
            culprits=culprits,
            needed_rtol=None if is_lacking.any() else cases.needed_rtol,
            trace=lambda: Trace(sources, ~(sources | is_poor)),
        )


def _held_to(mdp: MDP, stage: LongRun, pairs: Array) -> MDP:
    """The MDP in which the states of `pairs` have no others. Waiting must not become an end."""
    table = pair_table(mdp)
    kept = ~np.isin(table.state, table.state[pairs])
    kept[pairs] = True
    terminal = mdp.terminal_values
    if terminal is not None:
        terminal = np.where(end_states(mdp), terminal, 0)
    goal = mdp.goal if stage.must_arrive else None
    return replace(restricted(mdp, kept), terminal_values=terminal, goal=goal)
