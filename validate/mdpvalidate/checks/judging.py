"""Putting a candidate's answers about one case through the checks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpbuild.solvers.long_run.stage import LongRun
from mdpbuild.solvers.stage import Stage
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.checks.decisions import DecisionCheck
from mdpvalidate.checks.evidence import Evidence
from mdpvalidate.checks.long_run import LongRunJudge
from mdpvalidate.checks.values import allowance, compare_values, exactly
from mdpvalidate.questions import Answers, Inquiry, Questions
from mdpvalidate.reference.built import Listed, Reference, StateOrder
from mdpvalidate.results import CaseResults
from mdpvalidate.tolerance import Tolerance

Add = Callable[[str, StateOrder, Horizon | None, CaseResults, Stage | None], None]
"""Adds cases to the tally of a named check."""


class Judge:
    def __init__(
        self,
        case: Inquiry,
        reference: Reference,
        candidate: Candidate,
        tolerance: Tolerance,
        add: Add,
    ) -> None:
        tolerance = tolerance.widened(reference.slack)
        self._reference, self._candidate, self._tolerance = reference, candidate, tolerance
        self._add_cases = add
        self._decisions = DecisionCheck(reference, Tolerance().widened(2 * reference.change))
        self._is_extra = isinstance(case, Questions) and bool(case.kind)
        self.notes: list[str] = []
        self._places: Array | None = None
        self._located: tuple[Array, Array] | None = None
        self.evidence = Evidence(case, reference.job, reference.cost_unit, tolerance)

    def answers(self, stage: Stage, given: Answers) -> None:
        reference, answers, positions = self._reference, given, self._positions(given)
        if reference.mdp.reach is not None:  # The other answers depend on what was not built.
            is_built = (positions < 0) | (reference.mdp.reach[positions] >= stage.horizon)
            answers = given = given.take(is_built)
            positions = positions[is_built]
        known = positions >= 0
        if not known.all():
            self._fail_lacking(answers.take(~known))
            answers, positions = answers.take(known), positions[known]
        if isinstance(stage, LongRun):
            self._long_run(stage, given, known, answers, positions)
            return
        expected = stage.values[reference.rows(positions)]
        if (
            expected.dtype == object and np.asarray(answers.value).dtype != object
        ) or answers.value is None:
            expected = expected.astype(float)
        allow = allowance(reference, stage, positions, expected, self._tolerance)
        in_fractions = expected.dtype == object and self._tolerance.is_default
        values = compare_values(answers, positions, expected, exactly if in_fractions else allow)
        self._add("values", stage, values)
        decisions = None
        if answers.action is not None and stage.horizon:  # No decision is left at horizon 0.
            decisions = self._decisions.compare(stage, answers, positions)
            self._add("decisions", stage, decisions)
        if not self._candidate.is_ours:
            self.evidence.add(given, known, expected, values, decisions)

    def _long_run(
        self, stage: LongRun, given: Answers, known: Array, answers: Answers, positions: Array
    ) -> None:
        judged = LongRunJudge(self._reference, stage, self._tolerance, self._candidate.is_ours)
        found = judged.checks(answers, positions)
        for name, cases in found.items():
            self._add(name, stage, cases)
        self.notes += judged.notes
        if not self._candidate.is_ours:
            averages = None if stage.averages is None else stage.averages[positions].astype(float)
            expected, is_relative = (
                stage.answers[positions].astype(float),
                ~stage.has_total[positions],
            )
            self.evidence.add_long_run(given, known, expected, is_relative, averages, found)
            self.evidence.needed_rtol = max(self.evidence.needed_rtol, judged.needed_rtol)

    def own_picks(self, stage: Stage) -> None:
        """Judge the actions of the reference solver itself, if it picks any."""
        if stage.reached.policy is not None:
            self._add("decisions", stage, self._decisions.compare_own_picks(stage))

    def _positions(self, answers: Answers) -> Array:
        """Where each answer's state is in the reference, or -1."""
        if self._places is None:
            self._places = self._reference.positions(answers.states)
        if self._located is None or self._located[0] is not answers.state:
            positions, every = self._places[answers.state], self._reference.every
            self._located = answers.state, every if np.array_equal(positions, every) else positions
        return self._located[1]

    def _add(self, name: str, stage: Stage, cases: CaseResults) -> None:
        if self._is_extra and cases.errors is not None:
            # Extra cases have numbers of any size, whose mere rounding would swamp the worst error.
            cases = replace(cases, errors=np.where(cases.failed, cases.errors, 0))
        self._add_cases(name, self._reference, stage.horizon, cases, stage)

    def _fail_lacking(self, answers: Answers) -> None:
        reference, failed = self._reference, np.ones(len(answers), bool)
        cause = (
            f"the model has no such state. Its states look like {label_text(reference.states[0])}"
        )
        distances = len(reference.states) + np.arange(len(answers.states))
        site = Listed(reference.parameters, reference.size, answers.states, distances)
        cases = CaseResults(
            failed, answers.state, lambda row: (None, None, answers.note_on(row, cause))
        )
        self._add_cases("values", site, answers.horizon, cases, None)
