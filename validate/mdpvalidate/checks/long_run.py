"""The checks at an infinite horizon: `values`, `decisions`, `average` and `policy`."""

from dataclasses import replace
from typing import Any

import numpy as np

from mdpbuild._support.text import number, plural
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpbuild.solvers.long_run.stage import LongRun
from mdpvalidate.checks.decisions import DecisionCheck, with_actions
from mdpvalidate.checks.equation import ValueCheck
from mdpvalidate.checks.policy import Followed
from mdpvalidate.checks.values import compare_averages
from mdpvalidate.questions import Answers
from mdpvalidate.reference.built import Reference, sizes
from mdpvalidate.results import CaseResults
from mdpvalidate.tolerance import Tolerance

_UNSURE = 1e-6  # The reference's own bound is worth a note from this share of its figures on.


class LongRunJudge:
    """`needed_rtol` is the least `rtol` at which all that was judged would pass."""

    def __init__(
        self, reference: Reference, stage: LongRun, tolerance: Tolerance, is_ours: bool
    ) -> None:
        self._reference, self._stage, self._tolerance = reference, stage, tolerance
        self._is_ours = is_ours
        self.notes: list[str] = []
        self.needed_rtol = 0.0

    def checks(self, answers: Answers, positions: Array) -> dict[str, CaseResults]:
        stage = self._stage
        values = ValueCheck(self._reference, stage, self._tolerance, answers, positions)
        found = {"values": values.cases(trusts_offset=self._is_ours)}
        self.notes += values.notes
        self.needed_rtol = values.needed_rtol
        if answers.average is not None and stage.averages is not None:
            found["average"] = self._averages(answers, positions)
        if answers.action is not None:
            answers, positions = with_actions(answers, positions)
            found |= self._actions(answers, positions) if len(answers) else {}
        self._note_doubt()
        return found

    def _averages(self, answers: Answers, positions: Array) -> CaseResults:
        reference, stage = self._reference, self._stage
        finite = np.isfinite(stage.answers[positions].astype(float))
        answers, positions = answers.take(finite), positions[finite]
        expected = np.asarray(stage.averages)[positions].astype(float)
        cases = compare_averages(
            answers, positions, expected, self._tolerance, reference.stage_unit
        )
        self._need(cases, expected)
        return cases

    def _actions(self, answers: Answers, positions: Array) -> dict[str, CaseResults]:
        reference, stage = self._reference, self._stage
        check = DecisionCheck(reference, self._tolerance)
        decisions, pairs = (
            check.compare(stage, answers, positions),
            check.pairs(stage, answers, positions),
        )
        followed = Followed(reference, stage, positions, pairs)
        policy = followed.cases(self._tolerance, answers, decisions.failed)
        self._need(policy, followed.best)
        # At the average cost, an action may be poor and yet cost nothing in the long run.
        is_free = decisions.failed & (pairs >= 0) & ~stage.has_total[positions] & ~policy.failed
        if is_free.any():
            poor = positions[is_free]
            state = reference.states[int(poor[reference.distances[poor].argmin()])]
            self.notes.append(
                f"In {plural(int(is_free.sum()), 'state')}, such as {label_text(state)}, its "
                "action misses the optimality equation. That leaves the average as it is, since "
                "the policy is never or hardly ever there."
            )
        errors = np.where(is_free, 0, decisions.errors)  # type: ignore[arg-type]
        decisions = replace(
            decisions, failed=decisions.failed & ~is_free, errors=errors, culprits=followed.stays
        )
        self._need(decisions, sizes(stage, positions))
        if (count := len(np.unique(positions))) < len(reference.states):
            self.notes.append(
                f"The policy was followed in {count:,} of the {len(reference.states):,} states. "
                "In the others the best actions were assumed."
            )
        return {"decisions": decisions, "policy": policy}

    def _need(self, cases: CaseResults, scale: Array) -> None:
        self.needed_rtol = max(self.needed_rtol, cases.share_of(scale))

    def _note_doubt(self) -> None:
        stage = self._stage
        figures: Any = stage.answers
        if stage.averages is not None:
            figures = np.where(stage.has_total, figures, stage.averages)
        size = np.abs(figures.astype(float))
        if stage.error_bound > _UNSURE * (
            size[size < np.inf].max(initial=0) + self._reference.cost_unit
        ):
            bound = number(stage.error_bound, 2)
            self.notes.append(
                "The reference's own error has no certified bound. Try --reference exact."
                if bound == "inf"
                else f"The reference's own answer is certified only to within {bound}."
            )
