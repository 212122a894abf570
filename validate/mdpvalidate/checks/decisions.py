"""`decisions`: a candidate's actions, judged by what they lose against the best."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mdpbuild.answers.actions import shown_action
from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.model import STAY
from mdpbuild.solvers.choices import LOOSE
from mdpbuild.solvers.stage import Stage
from mdpvalidate.checks.locating import actions_of
from mdpvalidate.checks.values import causes_of, judged
from mdpvalidate.questions import Answers
from mdpvalidate.reference.built import Reference
from mdpvalidate.results import CaseResults, Trace
from mdpvalidate.tolerance import Tolerance


def with_actions(answers: Answers, positions: Array) -> tuple[Answers, Array]:
    """Leave out the rows in which a failed call gave no action. They fail as values."""
    if answers.invalid is None or not answers.invalid.any():
        return answers, positions
    rows = ~answers.invalid | (np.asarray(answers.action) >= 0)
    return answers.take(rows), positions[rows]


class DecisionCheck:
    """The check that an action is one of its state's and attains the value, as any tied one does.

    A policy seldom changes from one stage to the next, and two solvers mostly pick the same. So the
    last pairs and the last verdict are kept.
    """

    def __init__(self, reference: Reference, tolerance: Tolerance | None = None) -> None:
        self._reference = reference
        self._tolerance = tolerance or Tolerance()
        self._last_pairs: tuple[Answers, Array, Array] | None = None
        self._last_losses: tuple[Stage, Array, CaseResults] | None = None

    def compare(self, stage: Stage, answers: Answers, positions: Array) -> CaseResults:
        answers, positions = with_actions(answers, positions)

        def describe(row: int, cause: str) -> tuple[Any, str]:
            label = answers.label(row)
            if label is None:
                cause = "it gave no action, though it does elsewhere"
            return shown_action(label), answers.note_on(row, cause)

        cases = self.judge(stage, positions, self.pairs(stage, answers, positions), describe)
        if not cases.failed.any():
            return cases

        def trace() -> Trace:
            return Trace(cases.failed, ~cases.failed, actions_of(stage, answers, positions))

        return replace(
            cases, causes=causes_of(answers, np.asarray(answers.action) < 0), trace=trace
        )

    def compare_own_picks(self, stage: Stage) -> CaseResults:
        """pymdptoolbox picks actions too, each by its place among those of its state."""
        table = pair_table(stage.mdp)
        pairs = table.first + stage.reached.policy

        def describe(state: int, cause: str) -> tuple[Any, str]:
            return stage.mdp.actions[table.action[pairs[state]]], f"by pymdptoolbox; {cause}"

        return self.judge(stage, self._reference.every, pairs, describe)

    def pairs(self, stage: Stage, answers: Answers, positions: Array) -> Array:
        """The pair that each answer chooses, or -1 if its state lacks the action.

        Where there is nothing to choose, no action need be given. An end state's `stay` is a name
        that the builder made up, so there any action stands for it.
        """
        assert answers.action is not None
        if self._last_pairs:
            last, where, pairs = self._last_pairs
            is_alike = where is positions and last.labels == answers.labels
            if is_alike and np.array_equal(np.asarray(last.action), answers.action):
                return pairs
        table = pair_table(stage.mdp)
        actions = self._reference.actions
        pairs = table.find(positions, actions.positions(answers.labels).take(answers.action))
        rows = np.flatnonzero(pairs < 0)
        if len(rows):
            only = table.first[positions[rows]]
            is_free = (answers.action[rows] < 0) | (table.action[only] == actions.find(STAY))
            pairs[rows] = np.where(is_free & (table.counts[positions[rows]] == 1), only, -1)
        self._last_pairs = answers, positions, pairs
        return pairs

    def judge(
        self,
        stage: Stage,
        positions: Array,
        pairs: Array,
        describe: Callable[[int, str], tuple[Any, str]] = lambda row, cause: (None, cause),
    ) -> CaseResults:
        """`describe(row, cause)` gives the action that was chosen, and the note on it."""
        cases = self._losses(stage, positions, pairs)
        losses = np.asarray(cases.errors)

        def explain(row: int) -> tuple[Any, Any, str]:
            loss = float(losses[row])
            if pairs[row] < 0:
                cause = self._reference.action_rule(positions[row])
            elif loss == math.inf:
                cause = "it leads to states whose value or average is worse for ever"
            elif stage.mdp.maximize:
                cause = f"it earns {loss:.3g} less than the best"
            else:
                cause = f"it costs {loss:.3g} more than the best"
            return stage.optimal_actions(positions[row]), *describe(row, cause)

        return replace(cases, explain=explain)

    def _losses(self, stage: Stage, positions: Array, pairs: Array) -> CaseResults:
        """The cases in which each state takes its pair. They have no explanation yet."""
        if self._last_losses:
            last_stage, last_pairs, cases = self._last_losses
            if last_stage is stage and np.array_equal(last_pairs, pairs):
                return cases
        reference = self._reference
        lacking = pairs < 0
        rows = reference.rows(positions)
        has_lacking = lacking.any()
        stand_ins = pair_table(stage.mdp).first[rows]  # Any pair will do for one that lacks.
        losses = stage.losses(rows, np.where(lacking, stand_ins, pairs) if has_lacking else pairs)
        allowance = reference.allowance(stage, positions, self._tolerance)
        if np.any(allowance.doubt):  # A loss is the difference of two figures.
            twice = {name: 2 * getattr(allowance, name) for name in ("solver_error", "box_error")}
            allowance = replace(allowance, **twice)
        cases = judged(allowance, losses, positions, lambda row: (None, None, ""))
        if not self._tolerance.is_default and not cases.failed.any():
            is_lenient = bool((losses > allowance.limits(Tolerance()) + allowance.doubt).any())
            cases = replace(cases, is_lenient=is_lenient)
        if reference.unconverged_change and len(positions):
            # On a box that has not converged, the second best action may be the true best.
            ahead = stage.choices(positions).margin_of_best(LOOSE)
            rivals = ahead + allowance.limits() < allowance.box_error
            cases = replace(cases, undecided=rivals | ~(losses <= allowance.limits()))
        if has_lacking:
            losses = np.where(lacking, 0, losses)
            cases = replace(cases, failed=cases.failed | lacking, errors=losses, needed_rtol=None)
        self._last_losses = stage, pairs, cases
        return cases
