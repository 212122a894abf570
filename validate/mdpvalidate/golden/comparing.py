"""Answers against a golden file, which here takes the place of the reference."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mdpbuild._support.files import PathLike
from mdpbuild.answers.actions import NO_ACTION, ActionIndex, shown_action
from mdpbuild.jobs.job import Job
from mdpbuild.matrices.arrays import Array
from mdpbuild.model import STAY
from mdpvalidate.checks.evidence import Evidence
from mdpvalidate.checks.values import (
    common_offset,
    compare_averages,
    compare_values,
    fixed,
    with_origin_rounding,
)
from mdpvalidate.golden.contents import Golden, Row
from mdpvalidate.questions import Answers, Collector
from mdpvalidate.reference.built import positions_in
from mdpvalidate.results import CaseResults
from mdpvalidate.run.runner import Run
from mdpvalidate.run.subject import Subject

_AMBIGUOUS = (
    "This model's relative values are not unique, so values and actions may differ from the "
    "recorded ones and yet be right. mdpvalidate check judges them by the optimality equation, and "
    "so does regress if it is given a function and --model."
)


class Recorded:
    """One golden file, at its point of its subject."""

    def __init__(self, path: PathLike, golden: Golden, job: Job, subject: Subject) -> None:
        self.path, self.golden, self.subject = path, golden, subject
        self.questions = golden.questions(job)
        self.site = subject.site(job.parameters, golden.states)
        self.cost_unit = golden.origin.cost_unit if golden.origin else subject.cost_unit(job)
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

    def compare(self, run: Run, batches: Iterable[Answers], remark: str = "") -> Evidence:
        """A `remark` names one of our own solvers, which must give even ambiguous answers again."""
        job = self.questions.job
        evidence = Evidence(self.questions, job, self.cost_unit, run.tolerance)
        place = "; ".join(filter(None, [str(self.path), remark]))
        for batch in batches:
            self._compare_batch(
                run,
                replace(batch, note=partial(_placed, place, batch.note)),
                evidence,
                bool(remark),
            )
        return evidence

    def _compare_batch(self, run: Run, answers: Answers, evidence: Evidence, is_ours: bool) -> None:
        rows = [self.rows[state, answers.horizon] for state in answers.state.tolist()]
        expected, terms = (
            np.array([getattr(row, key) for row in rows]) for key in ("value", "terms")
        )
        averages = np.array([row.average for row in rows], float)
        relative = np.array([row.kind != "total" for row in rows], bool)
        found = {
            "values": self._compare_values(
                run, answers, expected, relative, np.nan_to_num(averages), terms
            )
        }
        if answers.action is not None:
            found["decisions"] = _compare_actions(answers, rows)
        if answers.average is not None and (has := np.isfinite(averages)).any():
            some = answers.take(has)
            found["average"] = compare_averages(
                some, some.state, averages[has], run.tolerance, self.cost_unit
            )
        if self.leaves_ambiguous:
            found = {name: self._unambiguous(name, cases) for name, cases in found.items()}
        elif self.is_ambiguous and not is_ours:
            differs = any(cases.failed.any() for name, cases in found.items() if name != "average")
            run.notes += [_AMBIGUOUS] * differs
        for name, cases in found.items():
            run.add(name, self.site, answers.horizon, cases)
        everything = np.ones(len(rows), bool)
        if answers.horizon < math.inf:
            evidence.add(answers, everything, expected, found["values"], found.get("decisions"))
            return
        run.tallies["policy"].why_empty = "a golden file holds no model to follow it in. Use check"
        known = averages if "average" in found else None
        evidence.add_long_run(answers, everything, expected, relative, known, found)

    def _compare_values(
        self,
        run: Run,
        answers: Answers,
        expected: Array,
        relative: Array,
        averages: Array,
        terms: Array,
    ) -> CaseResults:
        allowed = run.tolerance.around(np.abs(expected) + np.abs(averages), self.cost_unit + terms)
        answers, offsets = with_origin_rounding(answers, expected, relative), None
        if answers.value is not None and relative.any():
            margins = (allowed + answers.rounding)[relative]
            offsets = relative * common_offset(answers.value[relative], expected[relative], margins)
        return compare_values(answers, answers.state, expected, fixed(allowed), offsets)

    def _unambiguous(self, name: str, cases: CaseResults) -> CaseResults:
        """Leave out the values and actions that differ from ambiguous ones."""
        states = np.asarray(cases.states).tolist()
        is_open = np.array([self.rows[each, math.inf].kind == "ambiguous" for each in states], bool)
        for case in np.flatnonzero(is_open & cases.failed).tolist():
            is_open[case] = cases.explain(case)[1] is not None  # No answer at all still fails.
        return cases if name == "average" else cases.take(np.flatnonzero(~(is_open & cases.failed)))

    def compare_file(self, run: Run, today: Golden, solver: str) -> None:
        """The file against one that was just computed for the same questions."""
        run.add("matrices", self.site, None, self._compare_fingerprints(today))
        if len(self.golden.fingerprint.sums) < len(today.fingerprint.sums):
            run.notes.append(
                f"{self.path} has an older fingerprint, which leaves out terminal values, and "
                "small costs beside large ones. Record it anew to cover those."
            )
        collector = Collector()
        for (state, horizon), row in zip(self.rows, today.rows, strict=True):
            collector.add(state, horizon, row.value, None, 0, average=row.average)
        self.compare(run, collector.answers(self.golden.states, lambda _: ""), f"by {solver}")
        for ((state, _), then), now in zip(self.rows.items(), today.rows, strict=True):
            same = {*then.optimal_actions} <= {*now.accepted}
            same &= {*now.optimal_actions} <= {*then.accepted}
            change = (then.optimal_actions, now.optimal_actions, f"{self.path}; by {solver}")
            run.add("decisions", self.site, then.horizon, CaseResults.one(not same, state, change))

    def _compare_fingerprints(self, today: Golden) -> CaseResults:
        names, then, margins = zip(*self.golden.fingerprint.figures(), strict=True)
        now = [figure for _, figure, _ in today.fingerprint.figures()][: len(then)]
        errors = np.abs(np.array(now, float) - np.array(then, float))
        return CaseResults(
            errors > margins, None, lambda i: (then[i], now[i], f"{self.path}; {names[i]}"), errors
        )


def _placed(place: str, note: Callable[[int], str], origin: int) -> str:
    return "; ".join(filter(None, [place, note(origin)]))


def _compare_actions(answers: Answers, rows: list[Row]) -> CaseResults:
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
    return CaseResults(failed, answers.state[judged], explain)
