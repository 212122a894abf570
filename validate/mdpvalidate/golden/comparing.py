"""Answers against a golden file, which here takes the place of the reference."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mdpbuild._support.files import PathLike
from mdpbuild.matrices.arrays import Array
from mdpbuild.model import STAY
from mdpbuild.points import Point
from mdpvalidate.candidates.answers import Answers, Collector
from mdpvalidate.checks.actions import NO_ACTION, ActionIndex, shown_action
from mdpvalidate.checks.tally import Cases
from mdpvalidate.checks.values import compare_values
from mdpvalidate.diagnosis.evidence import Evidence
from mdpvalidate.golden.contents import Golden, Row
from mdpvalidate.reference import positions_in
from mdpvalidate.runner import Run
from mdpvalidate.subject import Subject


class Recorded:
    """One golden file, at its point of its subject."""

    def __init__(self, path: PathLike, golden: Golden, point: Point, subject: Subject) -> None:
        self.path, self.golden, self.subject = path, golden, subject
        self.questions = golden.questions(point)
        self.site = subject.site(point.parameters, golden.states)
        self.cost_unit = golden.origin.cost_unit if golden.origin else subject.cost_unit(point)
        keys = zip(self.questions.state.tolist(), (row.horizon for row in golden.rows), strict=True)
        self.rows = dict(zip(keys, golden.rows, strict=True))

    def select(self, answers: Answers) -> Answers:
        """Those of `answers` that are to a recorded question, with the file's states."""
        state = positions_in(self.golden.states, answers.states)[answers.state]
        wanted = np.array([(each, answers.horizon) in self.rows for each in state.tolist()], bool)
        return replace(answers, states=self.golden.states, state=state).take(wanted)

    def compare(self, run: Run, batches: Iterable[Answers], remark: str = "") -> Evidence:
        point = self.questions.point
        evidence = Evidence(self.questions, point, self.cost_unit, run.tolerance)
        place = "; ".join(filter(None, [str(self.path), remark]))
        for batch in batches:
            self._compare_batch(
                run, replace(batch, note=partial(_placed, place, batch.note)), evidence
            )
        return evidence

    def _compare_batch(self, run: Run, answers: Answers, evidence: Evidence) -> None:
        rows = [self.rows[state, answers.horizon] for state in answers.state.tolist()]
        expected, terms = (
            np.array([getattr(row, key) for row in rows]) for key in ("value", "terms")
        )
        allowed = run.tolerance.around(expected, self.cost_unit + terms)

        def allow(some: Array | None) -> Array:
            return allowed if some is None else allowed[some]

        values, decisions = compare_values(answers, answers.state, expected, allow), None
        run.add("values", self.site, answers.horizon, values)
        if answers.action is not None:
            decisions = _compare_actions(answers, rows)
            run.add("decisions", self.site, answers.horizon, decisions)
        evidence.add(answers, np.ones(len(rows), bool), expected, values, decisions)

    def compare_file(self, run: Run, today: Golden, solver: str) -> None:
        """The file against one that was just computed for the same questions."""
        run.add("matrices", self.site, None, self._compare_fingerprints(today))
        collector = Collector()
        for (state, horizon), row in zip(self.rows, today.rows, strict=True):
            collector.add(state, horizon, row.value, None, 0)
        self.compare(run, collector.answers(self.golden.states, lambda _: ""), f"by {solver}")
        for ((state, _), then), now in zip(self.rows.items(), today.rows, strict=True):
            same = {*then.optimal_actions} <= {*now.accepted}
            same &= {*now.optimal_actions} <= {*then.accepted}
            change = (then.optimal_actions, now.optimal_actions, f"{self.path}; by {solver}")
            run.add("decisions", self.site, then.horizon, Cases.one(not same, state, change))

    def _compare_fingerprints(self, today: Golden) -> Cases:
        names, then, margins = zip(*self.golden.fingerprint.figures(), strict=True)
        now = [figure for _, figure, _ in today.fingerprint.figures()]
        errors = np.abs(np.array(now, float) - np.array(then, float))
        return Cases(
            errors > margins, None, lambda i: (then[i], now[i], f"{self.path}; {names[i]}"), errors
        )


def _placed(place: str, note: Callable[[int], str], origin: int) -> str:
    return "; ".join(filter(None, [place, note(origin)]))


def _compare_actions(answers: Answers, rows: list[Row]) -> Cases:
    judged = np.arange(len(rows)) if answers.spoiled is None else np.flatnonzero(~answers.spoiled)

    def passes(number: int) -> bool:
        label, row = answers.label(number), rows[number]
        if row.accepted == [STAY] or (label is None and row.no_choice):
            return True
        return ActionIndex(row.accepted).find(label) != NO_ACTION

    def explain(case: int) -> tuple[Any, Any, str]:
        number = judged[case]
        label = shown_action(answers.label(number))
        return rows[number].optimal_actions, label, answers.note_on(number)

    failed = np.array([not passes(number) for number in judged.tolist()], bool)
    return Cases(failed, answers.state[judged], explain)
