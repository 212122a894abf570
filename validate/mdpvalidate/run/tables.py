"""Checking a table, or the tables that a command writes, and saying what they leave out."""

import math
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mdpbuild._support.numerals import to_horizon
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.problems.problem import Problem
from mdpvalidate.candidates.command import Command
from mdpvalidate.candidates.ordering import count_questions
from mdpvalidate.candidates.table.candidate import Table
from mdpvalidate.questions import AllStates, Inquiry, Questions
from mdpvalidate.reference.built import Reference
from mdpvalidate.results import MISSING, CaseResults
from mdpvalidate.run.completeness import omissions
from mdpvalidate.run.findings import Advice, Cases, Crashed, Doubt, Examined, Extent, Finding, Note
from mdpvalidate.run.full import check_inquiry, standard_checks
from mdpvalidate.run.lists import SAME_POINT
from mdpvalidate.run.references import questions_to_list
from mdpvalidate.run.setup import Setup
from mdpvalidate.run.subject import Subject

_LACKING = "the table has no row for this setting of --vary"
_CRASHED = "no answer came. Did the solver crash? To check a part of the cases, use a file"


class _Coverage(NamedTuple):
    """How many pairs of a state and a horizon some rows answer, and how many the model has."""

    answered: int
    possible: int


def check_table(setup: Setup, table: Table, varied: Sequence[AllStates]) -> Iterator[Finding]:
    """Judge every row. The table must have some for each of the `varied` parameter settings."""
    subject = setup.subject
    yield from standard_checks(setup)
    coverages = []
    for questions in table.inquiries:
        reference = yield from _check_rows(setup, table, questions)
        coverages.append(_coverage(reference, questions))
    yield _advice_on_columns(subject)

    for inquiry, rows in zip(varied, _rows_about(subject, table, varied), strict=True):
        if not rows:
            order = subject.order(inquiry.problem.parameters, table.inquiries[0].states)
            yield Cases("values", order, None, CaseResults.stateless_failure(_LACKING, MISSING))

    # A table's extent is measured against the lists that it may answer, or else against the model.
    known_lists = subject.lists.known(table.inquiries)
    for name, inquiries in known_lists.items():
        yield from _compare_with_list(subject, table, name, inquiries, reports_extent=True)
    if not known_lists:
        yield from _extent(coverages)
        if inquiries := _listed_questions(setup, table, varied):
            name = "questions that mdpvalidate cases writes"
            yield from _compare_with_list(subject, table, name, inquiries, reports_extent=False)


def check_command(setup: Setup, command: Command, subjects: Sequence[Subject]) -> Iterator[Finding]:
    """Run the command and judge its table, for each parameter setting of the `subjects`."""
    yield from standard_checks(setup)
    coverages = []
    is_doubted = False  # One example of an omitted state is enough.
    for subject in subjects:
        problem = subject.problem
        table = command.table(problem, None, subject.columns, setup.tolerance.is_default)
        if not isinstance(table, Table):
            yield Examined(problem.parameters, 0)
            if table:
                yield Crashed(problem.parameters, table)
            continue
        table.require_settings(problem)
        for questions in table.inquiries:
            reference = yield from _check_rows(setup, table, questions)
            coverages.append(_coverage(reference, questions))
            has_default_box = bool(reference.problem.within) and not setup.subject.problem.within
            if not is_doubted:
                for doubt in omissions(reference, table.answer(questions), has_default_box):
                    is_doubted = True
                    yield Doubt(doubt)
        if command.has_horizon and (doubt := _unanswered_horizon(table, problem)):
            is_doubted = True
            yield Doubt(doubt)
    yield from _extent(coverages)
    yield _advice_on_columns(setup.subject)


def _check_rows(
    setup: Setup, table: Table, questions: Questions
) -> Generator[Finding, None, Reference]:
    """Judge the rows of one parameter setting. An error names the row that may have caused it."""
    try:
        reference = yield from check_inquiry(setup, questions, table)
    except InputError as error:
        # If the error names no state, the largest is the likeliest to have passed a limit.
        farthest = int(setup.subject.order(None, questions.states).distances.argmax())
        raise error.at(table.place_of(questions, getattr(error, "position", farthest))) from None
    assert reference, "a table answers its own questions"
    return reference


def _coverage(reference: Reference, questions: Questions) -> _Coverage:
    last = max(questions.horizons[-1], to_horizon(questions.problem.model.horizon or 1))
    # At an infinite horizon, or with a clock, each state has just one horizon.
    horizon_count = 1 if last == math.inf or reference.countdown else int(last)
    pairs = np.c_[questions.state, questions.horizon][questions.horizon > 0]
    answered = len(np.unique(pairs.view(complex)))  # One number for a pair sorts faster than a row.
    return _Coverage(answered, count_questions(reference, range(horizon_count)))


def _extent(coverages: Sequence[_Coverage]) -> Iterator[Extent]:
    answered = sum(each.answered for each in coverages)
    possible = sum(each.possible for each in coverages)
    if answered < possible:
        yield Extent(f"{answered:,} of the {possible:,} questions were answered")


def _advice_on_columns(subject: Subject) -> Advice:
    return Advice(lambda example: subject.columns.advice(example.scenario), "values")


def _unanswered_horizon(table: Table, problem: Problem) -> str:
    """A sentence if a command, which was told the horizon, has answered only shorter ones."""
    longest = max(inquiry.horizons[-1] for inquiry in table.inquiries)
    wanted = problem.require_horizon()
    if longest >= wanted:
        return ""
    return f"The command never answered horizon {wanted}. The longest that it did is {longest}."


def _listed_questions(setup: Setup, table: Table, varied: Sequence[AllStates]) -> list[Questions]:
    """What `mdpvalidate cases` writes, if the table's header is that of such a file, filled in."""
    subject = setup.subject
    # Such a header ends with the horizon, the value, the action and perhaps the average.
    ending = 4 if table.header[-1] == "average" else 3
    expected = subject.columns.header([inquiry.problem for inquiry in table.inquiries])
    if list(table.header[:-ending]) != expected:
        return []
    settings = varied or [AllStates(inquiry.problem) for inquiry in table.inquiries]
    if not all(inquiry.problem.model.horizon for inquiry in settings):
        return []
    return questions_to_list(subject, settings, setup.solver)


def _compare_with_list(
    subject: Subject, table: Table, name: str, inquiries: Sequence[Questions], reports_extent: bool
) -> Iterator[Finding]:
    """Say if the table answers only a part of a known list of questions.

    With `reports_extent`, the line of a pass says so too.
    """
    tabled = _rows_about(subject, table, inquiries)
    answered = [
        _take_answered(inquiry, rows) for inquiry, rows in zip(inquiries, tabled, strict=True)
    ]
    flags = np.concatenate(answered)
    count = int(flags.sum())
    if count in (0, len(flags)):
        return
    yield Note(f"It holds only {count:,} of the {len(flags):,} {name}.")
    if reports_extent:
        yield Extent(f"{count:,} of the {len(flags):,} {name} were answered")
    # A pipe hides its solver's exit status, so there a table that breaks off is taken for a crash.
    breaks_off = count == sum(map(len, table.inquiries)) and flags[:count].all()
    if table.is_piped and breaks_off:
        for inquiry, is_answered in zip(inquiries, answered, strict=True):
            yield from _failing(subject, inquiry.take(np.flatnonzero(~is_answered)))


def _take_answered(inquiry: Questions, rows: Counter[Any]) -> Array:
    """Which questions have a row. Each row that answers one is taken out of `rows`."""
    flags = []
    for pair in inquiry.pairs():
        has_row = rows[pair] > 0
        flags.append(has_row)
        if has_row:
            rows[pair] -= 1
    return np.array(flags)


def _rows_about(subject: Subject, table: Table, inquiries: Sequence[Inquiry]) -> list[Counter[Any]]:
    """For each inquiry, the states and horizons that the table has at its parameter setting.

    A row belongs to the nearest setting. Inquiries with the same setting share one counter.
    """
    if not inquiries:
        return []
    distance = subject.lists.distance
    settings: list[Any] = []
    places = []
    for inquiry in inquiries:
        own = inquiry.problem.parameters
        same = (place for place, each in enumerate(settings) if distance(each, own) == 0)
        place = next(same, len(settings))
        if place == len(settings):
            settings.append(own)
        places.append(place)
    rows = [Counter[Any]() for _ in settings]
    for part in table.inquiries:
        distances = [distance(part.problem.parameters, each) for each in settings]
        if min(distances) <= SAME_POINT:
            rows[distances.index(min(distances))].update(part.pairs())
    return [rows[place] for place in places]


def _failing(subject: Subject, missing: Questions) -> Iterator[Cases]:
    order = subject.order(missing.problem.parameters, missing.states)
    for horizon in missing.horizons:
        results = CaseResults.failing(missing.state[missing.horizon == horizon], _CRASHED)
        yield Cases("values", order, horizon, results)
