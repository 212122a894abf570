"""`--index`: a candidate's values as Whittle indices."""

import math
from collections.abc import Generator, Iterator, Sequence

import numpy as np

from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpbuild.pricing.arm import ACCURACY, ROUNDING
from mdpbuild.pricing.indices import Indices, indices_of
from mdpbuild.problems.problem import Problem
from mdpbuild.showing.truncation import box_text, evidence_text
from mdpvalidate.candidates.table.candidate import Table
from mdpvalidate.checks.values import compare_values
from mdpvalidate.questions import Answers, Questions
from mdpvalidate.reference.built import Listed, positions_in
from mdpvalidate.results import CaseResults
from mdpvalidate.run.choosing import CandidateAt
from mdpvalidate.run.findings import (
    AnsweredIndices,
    Cases,
    Checks,
    Doubt,
    Examined,
    Extent,
    Finding,
    Note,
)
from mdpvalidate.run.grounds import TOO_ROUNDED, one_number_fits
from mdpvalidate.run.setup import Setup
from mdpvalidate.tolerance import Allowance, Tolerance

_CHECKS = Checks({"index": ("states", "the candidate gave no values")})


def check_indices(
    setup: Setup,
    problems: Sequence[Problem],
    candidate_at: CandidateAt,
    active: object,
    named: Sequence[object],
    share: float = 1,
) -> Iterator[Finding]:
    """Compare the candidate's values with the indices of the `active` action, in each problem.

    Together they may use a `share` of the candidate's time limit.
    """
    yield _CHECKS
    state_count = 0
    tabled_count = 0
    for problem in problems:
        indices = indices_of(problem, active, named)
        states = indices.states
        state_count += len(states)
        yield Examined(problem.parameters, len(states))
        if facts := indices._truncation:
            judged = f"The states within {box_text(facts['within'])} were judged."
            yield Note(f"{judged} {evidence_text(facts)}")

        order = Listed(problem.parameters, len(states), states, np.arange(len(states)))
        if witness := indices.witness:
            cause = f"the arm has no indices, since {witness}"
            failure = CaseResults.one(True, states.index(witness.state), (None, None, cause))
            yield Cases("index", order, math.inf, failure)
            continue
        candidate = yield from candidate_at(problem)
        if candidate is None:
            continue

        if isinstance(candidate, Table):
            questions = candidate.about(problem)
        else:
            questions = Questions.grid(problem, states, [math.inf])
        is_answered = np.zeros(len(states), bool)
        for answers in candidate.answer(questions, share / len(problems)):
            places = yield from _compare(indices, order, answers, setup.tolerance)
            is_answered[places] = True
        if isinstance(candidate, Table):
            tabled_count += int(is_answered.sum())
        if candidate.is_from_command:
            yield from _omissions(problem, indices, is_answered)
    if 0 < tabled_count < state_count:
        yield Extent(f"{tabled_count:,} of the {state_count:,} states were answered")


def _compare(
    indices: Indices, order: Listed, answers: Answers, tolerance: Tolerance
) -> Generator[Finding, None, Array]:
    """Judge some answers, and return the positions of the states that were judged."""
    if answers.horizon < math.inf:
        raise InputError(f"an index has no horizon, and the table has rows for {answers.horizon}")
    places = positions_in(indices.states, answers.states)[answers.state]
    # A table may hold states beyond the box, or without a choice.
    has_index = places >= 0
    if not has_index.all():
        example = label_text(answers.states[answers.state[places.argmin()]])
        yield Note(f"Rows for states that have no index here were left out, such as {example}.")
    answers = answers.take(has_index)
    places = places[has_index]

    right = indices._found.charges[places]
    rounding = answers.rounding
    if rounding is not None and len(set(right)) > 1 and one_number_fits(right, rounding):
        yield Doubt(TOO_ROUNDED)
    terms = indices._found.terms[places]
    # The reference's own estimate leaves out that the model's probabilities are rounded to floats.
    # That moves a tiny index by the last digits of the large figures that cancel in it.
    errors = indices._found.errors[places] + ACCURACY * np.abs(right)
    errors += ROUNDING * indices._found.terms.max()
    allowance = Allowance(tolerance, right, terms, solver_error=errors)
    results = compare_values(answers, places, right, allowance)
    if answers.value is not None:
        yield AnsweredIndices(answers.value, right, results.failed)
    yield Cases("index", order, math.inf, results)
    return np.asarray(results.states, int)


def _omissions(problem: Problem, indices: Indices, is_answered: Array) -> Iterator[Doubt]:
    """A loop that stops one state short writes only right rows, so a command must give them all.

    It may give the start alone, and need not know the box that `--grow` chose.
    """
    answered = indices.states.take(np.flatnonzero(is_answered))
    starts = {state for state in problem.starts if state in indices.states}
    is_start_alone = not len(answered) or set(answered) == starts
    if is_answered.all() or problem.grow or is_start_alone:
        return
    state = label_text(indices.states[int(is_answered.argmin())])
    yield Doubt(
        f"The command gave no index for state {state}. Have it write every state, or the start "
        "alone. To check a part of the states, save the table and give it with --candidate."
    )
