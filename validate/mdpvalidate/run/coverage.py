"""Examining a table, and saying when it stops short of the cases that it was meant to answer."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mdpbuild._support.numerals import to_horizon
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.states import States
from mdpbuild.problems.problem import Problem
from mdpvalidate.candidates.command import Command, Failure
from mdpvalidate.candidates.ordering import count_questions
from mdpvalidate.candidates.table.candidate import Table
from mdpvalidate.questions import AllStates, Inquiry, Questions
from mdpvalidate.reference.built import Listed
from mdpvalidate.results import MISSING, RAISED, CaseResults
from mdpvalidate.run.completeness import omissions
from mdpvalidate.run.lists import SAME_POINT
from mdpvalidate.run.references import questions_to_list
from mdpvalidate.run.runner import Run
from mdpvalidate.run.subject import Subject

_LACKING = (None, None, "the table has no row for this point of --vary")
_CRASHED = "no answer came. Did the solver crash? To check a part of the cases, use a file"


def examine_table(run: Run, table: Table, varied: Sequence[AllStates]) -> None:
    _note_extent(run, [_examine_rows(run, table)])
    _add_missing_cases(run, table, varied)


def examine_command(run: Run, command: Command, subjects: Sequence[Subject]) -> None:
    """Run it once for each of the `subjects`, which are the points."""
    counts = []
    for subject in subjects:
        problem = subject.problem
        table = command.table(problem, None, subject.columns, run.tolerance.is_default)
        if isinstance(table, Table):
            table.require_settings(problem)
            counts.append(_examine_rows(run, table))
            if command.has_horizon:
                run.doubts += _unanswered_horizon(table, problem)
            continue
        run.scenarios.append(problem.parameters)
        if table:
            add_failure(run, problem, table)
    _note_extent(run, counts)


def _unanswered_horizon(table: Table, problem: Problem) -> Iterator[str]:
    """A sentence if a command, which was told the horizon, has answered only shorter ones."""
    longest = max(case.horizons[-1] for case in table.cases)
    if longest < (wanted := problem.require_horizon()):
        yield f"The command never answered horizon {wanted}. The longest that it did is {longest}."


def add_failure(run: Run, problem: Problem, failure: Failure) -> None:
    """A command's failure counts as one case that raised."""
    order = Listed(problem.parameters, 0, States.numbered(1), np.zeros(1))
    cases = CaseResults(np.ones(1, bool), None, lambda _: (None, None, failure))
    name = "values" if "values" in run.tallies else [*run.tallies][-1]
    run.add(name, order, None, replace(cases, causes=np.array([RAISED])))


def _note_extent(run: Run, counts: Sequence[tuple[int, int]]) -> None:
    compared, possible = (sum(each[at] for each in counts) for at in (0, 1))
    if run.subject.lists.is_named and compared < possible:
        run.extent.append(f"{compared:,} of the {possible:,} questions were answered")
    if example := run.tallies["values"].smallest if "values" in run.tallies else None:
        run.notes += run.subject.columns.advice(example.scenario)


def _examine_rows(run: Run, table: Table) -> tuple[int, int]:
    """Judge all rows. It gives how many questions they answer, and how many there are."""
    subject, compared, possible = run.subject, 0, 0
    for questions in table.cases:
        try:
            reference = run.examine(questions, table)
        except InputError as error:
            hardest = subject.order(None, questions.states).distances.argmax()
            place = table.place_of(questions, getattr(error, "position", int(hardest)))
            raise error.at(place) from None
        assert reference
        if table.is_from_command and not run.doubts:
            has_default_box = bool(reference.problem.within) and not subject.problem.within
            run.doubts += omissions(reference, table.answer(questions), has_default_box)
        last = max(questions.horizons[-1], to_horizon(questions.problem.model.horizon or 1))
        possible += count_questions(
            reference, range(1 if last == math.inf or reference.dial else int(last))
        )
        rows = np.c_[questions.state, questions.horizon][questions.horizon > 0]
        compared += len(np.unique(rows.view(complex)))
    return compared, possible


def _add_missing_cases(run: Run, table: Table, varied: Sequence[AllStates]) -> None:
    """Say if the table holds only a part of a known list of cases, or lacks a `varied` point.

    A pipe hides its solver's exit status, so there a table that breaks off is taken for a crash.
    """
    for problem, rows in zip(varied, _rows_about(run, table, varied), strict=True):
        if not rows:
            order = run.subject.order(problem.problem.parameters, table.cases[0].states)
            lack = CaseResults(
                np.ones(1, bool), None, lambda _: _LACKING, causes=np.array([MISSING])
            )
            run.add("values", order, None, lack)
    for name, cases in _lists(run, table, varied):
        tabled = _rows_about(run, table, cases)
        answered = [_answered(case, rows) for case, rows in zip(cases, tabled, strict=True)]
        flags = np.concatenate(answered)
        if not 0 < (count := int(flags.sum())) < len(flags):
            continue
        run.notes.append(f"It holds only {count:,} of the {len(flags):,} {name}.")
        if not run.subject.lists.is_named:
            run.extent.append(f"{count:,} of the {len(flags):,} {name} were answered")
        if table.is_piped and count == sum(map(len, table.cases)) and flags[:count].all():
            for case, is_answered in zip(cases, answered, strict=True):
                _fail(run, case.take(np.flatnonzero(~is_answered)))


def _answered(case: Questions, rows: Counter[Any]) -> Array:
    """Which questions have a row. Each row that answers one is taken out of `rows`."""
    flags = []
    for pair in case.pairs():
        flags.append(rows[pair] > 0)
        rows[pair] -= flags[-1]
    return np.array(flags)


def _lists(
    run: Run, table: Table, varied: Sequence[AllStates]
) -> Iterator[tuple[str, list[Questions]]]:
    subject = run.subject
    yield from subject.lists.known(table.cases)
    asked = list(table.header[: -4 if table.header[-1] == "average" else -3])
    if subject.lists.is_named and asked == subject.columns.header([c.problem for c in table.cases]):
        points = varied or [AllStates(case.problem) for case in table.cases]
        if all(case.problem.model.horizon for case in points):
            listed = questions_to_list(subject, points, run.solver)
            yield "questions that mdpvalidate cases writes", listed


def _rows_about(run: Run, table: Table, cases: Sequence[Inquiry]) -> list[Counter[Any]]:
    """The states and horizons in the table for each case. A row belongs to the nearest point.

    Cases about one point share their count.
    """
    points: list[Any] = []
    places = []
    for case in cases:
        same = (
            at
            for at, each in enumerate(points)
            if not run.subject.lists.distance(each, case.problem.parameters)
        )
        places.append(next(same, len(points)))
        points += [case.problem.parameters] * (places[-1] == len(points))
    rows = [Counter[Any]() for _ in points]
    for part in table.cases if points else ():
        apart = [run.subject.lists.distance(part.problem.parameters, each) for each in points]
        if min(apart) <= SAME_POINT:
            rows[apart.index(min(apart))].update(part.pairs())
    return [rows[place] for place in places]


def _fail(run: Run, missing: Questions) -> None:
    order = run.subject.order(missing.problem.parameters, missing.states)
    for horizon in missing.horizons:
        cases = CaseResults.failing(missing.state[missing.horizon == horizon], _CRASHED)
        run.add("values", order, horizon, cases)
