"""Answers against a golden file, which here takes the place of the reference."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mdpbuild._support.files import PathLike
from mdpbuild.answers.actions import NO_ACTION, ActionIndex, shown_action
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text, spelt_plainly
from mdpbuild.model import STAY
from mdpbuild.problems.problem import Problem
from mdpvalidate.checks.evidence import Evidence, Expected
from mdpvalidate.checks.judging import Judge, Judgement
from mdpvalidate.checks.values import (
    common_offset,
    compare_values,
    with_origin_rounding,
)
from mdpvalidate.golden.contents import Golden, Row
from mdpvalidate.questions import Answers, Collector
from mdpvalidate.reference.built import positions_in
from mdpvalidate.results import CaseResults
from mdpvalidate.run.findings import Cases, Finding, Note, Skipped, judge_answers
from mdpvalidate.run.subject import Subject
from mdpvalidate.tolerance import Allowance, Tolerance

_AMBIGUOUS = (
    "This model's relative values are not unique, so values and actions may differ from the "
    "recorded ones and yet be right. mdpvalidate check judges them by the optimality equation, and "
    "so does regress if it is given a function and --model."
)
_SAME_PROBABILITY = 1e-10  # Relative.
_NO_MODEL = "a golden file holds no model to follow it in. Use check"


class Recorded(Judge):
    """One golden file as the reference, at the parameter setting that it records."""

    def __init__(self, path: PathLike, golden: Golden, problem: Problem, subject: Subject) -> None:
        self.path = path
        self.golden = golden
        self.subject = subject
        self.questions = golden.questions(problem)
        self.order = subject.order(problem.parameters, golden.states)
        self.cost_unit = golden.origin.cost_unit
        keys = zip(self.questions.state.tolist(), (row.horizon for row in golden.rows), strict=True)
        self.rows = dict(zip(keys, golden.rows, strict=True))
        self.is_ambiguous = any(row.kind == "ambiguous" for row in golden.rows)
        self.leaves_ambiguous = False
        """Whether answers that differ from ambiguous ones are left for the model to judge."""

    def select(self, answers: Answers) -> Answers:
        """Those of `answers` that are to a recorded question, with the file's states."""
        state = positions_in(self.golden.states, answers.states)[answers.state]
        wanted = np.array([(each, answers.horizon) in self.rows for each in state.tolist()], bool)
        return replace(answers, states=self.golden.states, state=state).take(wanted)

    def compare(
        self, batches: Iterable[Answers], tolerance: Tolerance, remark: str = ""
    ) -> Iterator[Finding]:
        """A `remark` names one of our own solvers, which must give even ambiguous answers again."""
        self.evidence = Evidence(self.questions, self.questions.problem, self.cost_unit, tolerance)
        self.notes = []
        self._is_ours = bool(remark)
        place = "; ".join(filter(None, [str(self.path), remark]))
        for batch in batches:
            placed = replace(batch, note=partial(_placed, place, batch.note))
            yield from judge_answers(self, placed, self._is_ours)
            if batch.horizon == math.inf:
                yield Skipped("policy", _NO_MODEL)

    def judgements(self, answers: Answers) -> Iterator[Judgement]:
        rows = [self.rows[state, answers.horizon] for state in answers.state.tolist()]
        expected = np.array([row.value for row in rows], float)
        averages = np.array([row.average for row in rows], float)  # None becomes NaN.
        relative = np.array([row.kind != "total" for row in rows], bool)

        tolerance = self.evidence.tolerance
        sizes = np.abs(expected) + np.abs(np.nan_to_num(averages))
        units = self.cost_unit + np.array([row.terms for row in rows], float)
        errors = np.array([row.value_error for row in rows], float)
        allowance = Allowance(tolerance, sizes, units, None, errors)
        found = {"values": _compare_values(answers, expected, relative, allowance)}
        if answers.action is not None:
            found["decisions"] = _compare_actions(answers, rows)
        has_average = np.isfinite(averages)
        if answers.average is not None and has_average.any():
            given = answers.averages().take(has_average)
            recorded = averages[has_average]
            errors = np.array([row.average_error for row in rows], float)[has_average]
            allowance = Allowance(tolerance, recorded, self.cost_unit, None, errors)
            found["average"] = compare_values(given, given.state, recorded, allowance)

        if self.leaves_ambiguous:
            found = {name: self._unambiguous(name, cases) for name, cases in found.items()}
        elif self.is_ambiguous and not self._is_ours:
            # The average is unique even where relative values and actions are not.
            differs = any(cases.failed.any() for name, cases in found.items() if name != "average")
            if differs:
                self.notes.append(_AMBIGUOUS)

        is_end = np.array([row.accepted == [STAY] and row.no_choice for row in rows], bool)
        # The file says only whether a state has one action or more, so 2 stands for more.
        action_counts = np.array([1 if row.no_choice else 2 for row in rows], int)
        said = Expected(expected, is_end, action_counts)
        if answers.horizon == math.inf:
            said = said._replace(is_relative=relative, averages=averages)
        yield Judgement(self.order, answers, answers.state, said, found)

    def _unambiguous(self, name: str, cases: CaseResults) -> CaseResults:
        """Leave out the values and actions that differ from ambiguous ones."""
        if name == "average":
            return cases
        states = np.asarray(cases.states).tolist()
        is_open = np.array([self.rows[each, math.inf].kind == "ambiguous" for each in states], bool)
        for case in np.flatnonzero(is_open & cases.failed).tolist():
            is_open[case] = cases.explain(case)[1] is not None  # No answer at all still fails.
        return cases.take(np.flatnonzero(~(is_open & cases.failed)))

    def compare_file(self, today: Golden, solver: str, tolerance: Tolerance) -> Iterator[Finding]:
        """The file against one that was just computed for the same questions."""
        yield Cases("matrices", self.order, None, self._compare_fingerprints(today))
        if self.golden.origin.start or today.origin.start:
            yield Cases("matrices", self.order, None, self._compare_starts(today))
        if len(self.golden.fingerprint.sums) < len(today.fingerprint.sums):
            yield Note(
                f"{self.path} has an older fingerprint, which leaves out terminal values, and "
                "small costs beside large ones. Record it anew to cover those."
            )
        collector = Collector()
        for (state, horizon), row in zip(self.rows, today.rows, strict=True):
            collector.add(state, horizon, row.value, None, 0, average=row.average)
        batches = collector.answers(self.golden.states, lambda _: "")
        yield from self.compare(batches, tolerance, f"by {solver}")
        for ((state, _), then), now in zip(self.rows.items(), today.rows, strict=True):
            # Rounding may turn an optimal action into a near tie or back, which is no change.
            loses_none = set(then.optimal_actions) <= set(now.accepted)
            gains_none = set(now.optimal_actions) <= set(then.accepted)
            same = loses_none and gains_none
            change = (then.optimal_actions, now.optimal_actions, f"{self.path}; by {solver}")
            results = CaseResults.one(not same, state, change)
            yield Cases("decisions", self.order, then.horizon, results)

    def _compare_starts(self, today: Golden) -> CaseResults:
        """A case for each start state. A model without a start distribution has none."""
        sides = [self.golden.origin.start or {}, today.origin.start or {}]
        then, now = ({spelt_plainly(s): float(p) for s, p in side.items()} for side in sides)
        states = list(then | now)
        errors = np.array([abs(then.get(state, 0) - now.get(state, 0)) for state in states])

        def explain(case: int) -> tuple[Any, Any, str]:
            state = states[case]
            note = f"{self.path}; state {label_text(state)} in the start distribution"
            return then.get(state, 0), now.get(state, 0), note

        allowed = _SAME_PROBABILITY * np.array([then.get(state, 0) for state in states])
        return CaseResults(errors > allowed, None, explain, errors)

    def _compare_fingerprints(self, today: Golden) -> CaseResults:
        names, then, margins = zip(*self.golden.fingerprint.figures(), strict=True)
        # An older file has fewer figures, which are the first of today's.
        now = [figure for _, figure, _ in today.fingerprint.figures()][: len(then)]
        errors = np.abs(np.array(now, float) - np.array(then, float))
        return CaseResults(
            errors > margins, None, lambda i: (then[i], now[i], f"{self.path}; {names[i]}"), errors
        )


def _compare_values(
    answers: Answers, expected: Array, relative: Array, allowance: Allowance
) -> CaseResults:
    """The values that the mask `relative` marks need only agree up to one common constant."""
    answers = with_origin_rounding(answers, expected, relative)
    offsets = None
    if answers.value is not None and relative.any():
        margins = (allowance.limits() + answers.rounding)[relative]
        offsets = relative * common_offset(answers.value[relative], expected[relative], margins)
    return compare_values(answers, answers.state, expected, allowance, offsets)


def _placed(place: str, note: Callable[[int], str], origin: int) -> str:
    return "; ".join(filter(None, [place, note(origin)]))


def _compare_actions(answers: Answers, rows: list[Row]) -> CaseResults:
    judged = np.arange(len(rows)) if answers.invalid is None else np.flatnonzero(~answers.invalid)

    def passes(number: int) -> bool:
        label = answers.label(number)
        row = rows[number]
        if row.accepted == [STAY] or (label is None and row.no_choice):
            return True
        return ActionIndex(row.accepted).find(label) != NO_ACTION

    def explain(case: int) -> tuple[Any, Any, str]:
        number = judged[case]
        label = shown_action(answers.label(number))
        return rows[number].optimal_actions, label, answers.note_on(number)

    failed = np.array([not passes(number) for number in judged.tolist()], bool)
    return CaseResults(failed, answers.state[judged], explain)
