"""The checks at an infinite horizon: `values`, `decisions`, `average` and `policy`."""

import math
from dataclasses import replace

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.solvers.choices import LOOSE
from mdpbuild.solvers.long_run.stage import LongRun
from mdpvalidate.checks.decisions import DecisionCheck, with_actions
from mdpvalidate.checks.equation import ValueCheck
from mdpvalidate.checks.policy import Followed
from mdpvalidate.checks.recurrence import recurrence_of
from mdpvalidate.checks.values import compare_values
from mdpvalidate.questions import Answers
from mdpvalidate.reference.built import Reference
from mdpvalidate.results import CaseResults, Trace
from mdpvalidate.tolerance import Tolerance


class LongRunChecks:
    """The checks of one batch of answers. `beyond` has a function's actions outside the box."""

    def __init__(
        self, reference: Reference, stage: LongRun, tolerance: Tolerance, beyond: Answers | None
    ) -> None:
        self._reference = reference
        self._stage = stage
        self._tolerance = tolerance
        self._beyond = beyond
        self.notes: list[str] = []

    def run(self, answers: Answers, positions: Array, is_ours: bool) -> dict[str, CaseResults]:
        """The cases of each check, by its name. `positions` are the states of the `answers`."""
        reference = self._reference
        stage = self._stage
        values = ValueCheck(reference, stage, self._tolerance, answers, positions)
        found = {"values": values.cases(trusts_offset=is_ours)}
        self.notes += values.notes
        if answers.average is not None and stage.averages is not None:
            finite = np.isfinite(stage.answers[positions].astype(float))
            allowance = reference.average_allowance(stage, positions[finite], self._tolerance)
            given = answers.averages().take(finite)
            found["average"] = compare_values(given, positions[finite], allowance.sizes, allowance)
        if answers.action is not None:
            answers, positions = with_actions(answers, positions)
            if len(answers):
                found |= self._actions(answers, positions)
        return found

    def _actions(self, answers: Answers, positions: Array) -> dict[str, CaseResults]:
        """Judge each action alone, and then the policy that they make.

        Under the average criterion, a poor action in a transient state costs nothing, and passes.
        """
        reference = self._reference
        stage = self._stage
        check = DecisionCheck(reference, self._tolerance)
        decisions = check.compare(stage, answers, positions)
        pairs = check.pairs(stage, answers, positions)
        taken = pairs
        if self._beyond is not None:
            beyond = self._beyond.with_each_action()
            outer = reference.positions(beyond.states)[beyond.state]
            taken = np.append(pairs, check.pairs(stage, beyond, outer))
        taken = taken[taken >= 0]
        followed = Followed(reference, stage, positions, taken)
        policy = followed.cases(self._tolerance, answers, decisions.failed, pairs < 0)
        decisions = replace(decisions, culprits=followed.stays)
        count = len(np.unique(pair_table(stage.mdp).state[taken]))
        if 0 < count < len(reference.states):
            self.notes.append(
                f"The policy was followed in {count:,} of the {len(reference.states):,} states. "
                "In the others the best actions were assumed."
            )

        # An infinite loss leads to a worse average, which no transience makes up for.
        may_be_free = ~stage.has_total[positions] & (pairs >= 0)
        may_be_free &= np.asarray(decisions.errors, float) < math.inf
        is_in_question = decisions.failed
        if decisions.undecided is not None:
            is_in_question = is_in_question | decisions.undecided
        if not (may_be_free & is_in_question).any():
            return {"decisions": decisions, "policy": policy}

        recurrence = recurrence_of(reference.mdp, taken, stage.choices().within(LOOSE))
        is_transient = may_be_free & recurrence.transient[positions]
        is_unknown = may_be_free & ~is_transient & ~recurrence.recurrent[positions]
        # The transient states pass whenever the policy does, so they need no larger tolerance.
        strict = check.judge(stage, positions[~is_transient], pairs[~is_transient])
        decisions = replace(decisions, needed_rtol=strict.needed_rtol)
        decisions = _excused(decisions, is_transient & ~policy.failed)
        decisions = self._left_open(decisions, is_unknown & ~policy.failed, positions)
        is_poor = may_be_free & decisions.failed
        if is_poor.any():
            decisions = replace(decisions, average_loss=followed.most_lost(is_poor))
        return {"decisions": decisions, "policy": policy}

    def _left_open(
        self, decisions: CaseResults, is_unknown: Array, positions: Array
    ) -> CaseResults:
        """A poor action neither fails nor passes if its state may or may not be transient."""
        is_open = decisions.failed & is_unknown
        if not is_open.any():
            return decisions
        state = label_text(self._reference.states[int(positions[is_open][0])])
        doubt = (
            f"Its action in state {state} is not optimal. That is harmless only if the state is "
            "transient, which depends on actions that it did not give."
        )
        return replace(decisions, failed=decisions.failed & ~is_open, doubt=doubt, trace=None)


def _excused(decisions: CaseResults, is_free: Array) -> CaseResults:
    """The same cases, of which those in the mask `is_free` pass whatever their action loses."""
    if decisions.undecided is not None:
        decisions = replace(decisions, undecided=decisions.undecided & ~is_free)
    is_excused = decisions.failed & is_free
    if not is_excused.any():
        return decisions
    failed = decisions.failed & ~is_excused
    return replace(
        decisions,
        failed=failed,
        errors=np.where(is_excused, 0, np.asarray(decisions.errors)),
        transient=is_excused,
        is_lenient=True,
        trace=lambda: Trace(failed, ~failed & ~is_excused),
    )
