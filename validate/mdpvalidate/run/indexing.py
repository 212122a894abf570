"""`--index`: a candidate's values as Whittle indices."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text, to_label
from mdpbuild.pricing.indices import Indices, indices_of
from mdpbuild.problems.problem import Problem
from mdpbuild.showing.truncation import box_text, evidence_text
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.candidates.table.candidate import Table
from mdpvalidate.checks.values import compare_values
from mdpvalidate.questions import Answers, Questions
from mdpvalidate.reference.built import Listed, positions_in
from mdpvalidate.results import CaseResults
from mdpvalidate.run.grounds import TOO_ROUNDED, one_fits_all
from mdpvalidate.run.runner import Run
from mdpvalidate.tolerance import Allowance


def check_indices(
    run: Run,
    problems: Sequence[Problem],
    candidate_at: Callable[[Problem], Candidate | None],
    active: object,
    named: Sequence[object],
) -> None:
    run.use_checks({"index": ("states", "the candidate gave no values")})
    compared = 0
    for problem in problems:
        found = indices_of(problem, active, named)
        order = Listed(
            problem.parameters, len(found.states), found.states, np.arange(len(found.states))
        )
        run.scenarios.append(problem.parameters)
        run.state_count += len(found.states)
        if facts := found._truncation:
            judged = f"The states within {box_text(facts['within'])} were judged."
            run.notes.append(f"{judged} {evidence_text(facts)}")
        if found.witness:
            cause = f"the arm has no indices, since {found.witness}"
            run.add(
                "index",
                order,
                math.inf,
                CaseResults.one(True, found.states.index(found.witness.state), (None, None, cause)),
            )
        elif candidate := candidate_at(problem):
            asked = (
                candidate.about(problem)
                if isinstance(candidate, Table)
                else Questions.grid(problem, found.states, [math.inf])
            )
            is_answered = np.zeros(len(found.states), bool)
            for answers in candidate.answer(asked, 1 / len(problems)):
                cases = _judged(run, found, answers)
                run.add("index", order, math.inf, cases)
                is_answered[np.asarray(cases.states, int)] = True
            if isinstance(candidate, Table):
                compared += int(is_answered.sum())
            if candidate.is_from_command:
                run.doubts += _omissions(problem, found, is_answered)
    if 0 < compared < run.state_count:
        run.extent.append(f"{compared:,} of the {run.state_count:,} states were answered")


def _omissions(problem: Problem, found: Indices, is_answered: Array) -> list[str]:
    """A loop that stops one state short writes only right rows, so a command must give them all.

    It may give the start alone, and need not know the box that `--grow` chose.
    """
    answered = found.states.take(np.flatnonzero(is_answered))
    if (
        is_answered.all()
        or problem.grow
        or all(each == to_label(problem.start) for each in answered)
    ):
        return []
    state = label_text(found.states[int(is_answered.argmin())])
    return [
        f"The command gave no index for state {state}. Have it write every state, or the start "
        "alone. To check a part of the states, save the table and give it with --candidate."
    ]


def _judged(run: Run, found: Indices, answers: Answers) -> CaseResults:
    """A table may hold states beyond the box, or without a choice. Those are left out."""
    if answers.horizon < math.inf:
        raise InputError(f"an index has no horizon, and the table has rows for {answers.horizon}")
    places = positions_in(found.states, answers.states)[answers.state]
    if (places < 0).any():
        run.notes.append(
            "Rows for states that have no index here were left out, such as "
            f"{label_text(answers.states[answers.state[places.argmin()]])}."
        )
    answers, places = answers.take(places >= 0), places[places >= 0]
    charges = found._found.charges[places]
    errors = found._found.errors[places]
    terms = found._found.terms[places]
    if (
        answers.rounding is not None
        and len(set(charges)) > 1
        and one_fits_all(charges, answers.rounding)
    ):
        run.doubts.append(TOO_ROUNDED)
    cases = compare_values(
        answers, places, charges, Allowance(run.tolerance, charges, terms, None, errors)
    )
    if answers.value is not None:
        run.indices.append((answers.value, charges, cases.failed))
    return cases
