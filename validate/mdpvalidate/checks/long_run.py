"""The checks at an infinite horizon: `values`, `decisions`, `average` and `policy`."""

from dataclasses import replace

import numpy as np

from mdpbuild._support.text import number, plural
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.solvers.long_run.stage import LongRun
from mdpvalidate.checks.decisions import DecisionCheck, with_actions
from mdpvalidate.checks.equation import ValueCheck
from mdpvalidate.checks.policy import Followed
from mdpvalidate.checks.values import compare_values
from mdpvalidate.questions import Answers
from mdpvalidate.reference.built import Reference
from mdpvalidate.results import CaseResults
from mdpvalidate.tolerance import Tolerance


class LongRunChecks:
    """The checks of one batch of answers. `beyond` has a function's actions outside the box."""

    def __init__(
        self, reference: Reference, stage: LongRun, tolerance: Tolerance, beyond: Answers | None
    ) -> None:
        self._reference, self._stage, self._tolerance = reference, stage, tolerance
        self._beyond = beyond
        self.notes: list[str] = []

    def run(self, answers: Answers, positions: Array, is_ours: bool) -> dict[str, CaseResults]:
        reference, stage = self._reference, self._stage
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
            found |= self._actions(answers, positions) if len(answers) else {}
        return found

    def _actions(self, answers: Answers, positions: Array) -> dict[str, CaseResults]:
        reference, stage = self._reference, self._stage
        check = DecisionCheck(reference, self._tolerance)
        decisions = check.compare(stage, answers, positions)
        pairs = taken = check.pairs(stage, answers, positions)
        if self._beyond is not None:
            outer = reference.positions(self._beyond.states)[self._beyond.state]
            taken = np.append(pairs, check.pairs(stage, self._beyond, outer))
        followed = Followed(reference, stage, positions, taken)
        policy = followed.cases(self._tolerance, answers, decisions.failed, pairs < 0)
        # At the average cost, an action may be poor and yet cost nothing in the long run.
        is_free = (pairs >= 0) & ~stage.has_total[positions] & ~policy.failed
        is_free &= len(np.unique(pairs[pairs >= 0])) <= len(
            np.unique(positions)
        )  # Lots may lead anywhere.
        if (is_poor := is_free & decisions.failed).any():
            self._note_poor_actions(followed, positions, is_poor)
        decisions = replace(
            decisions,
            failed=decisions.failed & ~is_free,
            errors=np.where(is_poor, 0, np.asarray(decisions.errors)),
            culprits=followed.stays,
            is_lenient=decisions.is_lenient or bool(is_poor.any()),
            undecided=None if decisions.undecided is None else decisions.undecided & ~is_free,
        )
        if is_poor.any():
            decisions = replace(decisions, trace=None)
        if decisions.needed_rtol and not stage.has_total[positions].any():
            decisions = replace(decisions, needed_rtol=0)  # They pass whenever the policy does.
        table = pair_table(stage.mdp)
        if 0 < (count := len(np.unique(table.state[taken[taken >= 0]]))) < len(reference.states):
            self.notes.append(
                f"The policy was followed in {count:,} of the {len(reference.states):,} states. "
                "In the others the best actions were assumed."
            )
        return {"decisions": decisions, "policy": policy}

    def _note_poor_actions(self, followed: Followed, positions: Array, is_poor: Array) -> None:
        reference, poor = self._reference, positions[is_poor]
        state = reference.states[int(poor[reference.distances[poor].argmin()])]
        effect = "That leaves the average as it is, since the policy is never or hardly ever there."
        if followed.misses(Tolerance())[is_poor].any():
            loss = number(float(followed.losses[is_poor].max()), 3)
            effect = f"That worsens the average by {loss}, which is within the tolerance."
        self.notes.append(
            f"In {plural(len(poor), 'state')}, such as {label_text(state)}, its action misses the "
            f"optimality equation. {effect}"
        )
