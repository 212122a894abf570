"""Choosing the MDP on which an inquiry is judged, so that no truncation misleads.

A candidate or a claim is about the model as it was written. The states in the user's box are
therefore judged on a wider one, on which their answers have converged.
"""

from collections.abc import Sequence
from dataclasses import replace

from mdpbuild._support.numerals import Horizon
from mdpbuild.problems.memory import remembering
from mdpbuild.solvers.registry import Solver
from mdpbuild.truncation.builds import Builds, truncated_where_needed
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.questions import AllStates, Inquiry, Questions
from mdpvalidate.reference.built import Reference
from mdpvalidate.reference.converged import on_a_wider_box
from mdpvalidate.run.lists import listed_questions
from mdpvalidate.run.subject import Subject
from mdpvalidate.tolerance import Tolerance


def truncated_reference(
    subject: Subject,
    inquiry: Inquiry,
    solver: Solver,
    candidate: Candidate | None = None,
    claims: bool = False,
) -> Reference:
    """The whole model or, if that needs a box, its truncation to the user's or a default one."""
    return truncated_where_needed(
        inquiry.problem,
        _named(inquiry),
        lambda problem: subject.reference(
            replace(inquiry, problem=problem), solver, candidate, claims
        ),
    )


def converged_reference(
    subject: Subject,
    inquiry: Inquiry,
    horizons: Sequence[Horizon],
    solver: Solver,
    tolerance: Tolerance,
    candidate: Candidate | None = None,
    claims: bool = False,
) -> Reference:
    """The whole model or, if that needs a box, a truncation on which the answers have converged.

    At a finite horizon an infinite model may need no box, since it can be built as far as the start
    leads in so many time steps.
    """
    problem = inquiry.problem
    named = _named(inquiry)
    has_box_to_widen = isinstance(inquiry, AllStates) and problem.within and not problem.as_cut
    if not has_box_to_widen:
        # Only building the model shows whether it needs a box.
        first = truncated_reference(subject, inquiry, solver, candidate, claims)
        if problem.as_cut or not first.problem.within:
            # The user asked about the truncation itself, or there is none.
            return first
        problem = first.problem
        if not isinstance(inquiry, AllStates):  # A table's rows may spell states in their own way.
            positions = first.positions(inquiry.states)
            named = list(first.states.take(positions[positions >= 0]))
    builds = Builds(problem, named, solver.name, reports_box=True)
    is_default_box = not inquiry.problem.within
    return on_a_wider_box(builds, horizons, solver, tolerance, is_default_box)


def questions_to_list(
    subject: Subject, points: Sequence[AllStates], solver: Solver
) -> list[Questions]:
    """What `cases` writes about a named model."""
    with remembering():
        return [
            listed_questions(
                truncated_reference(subject, inquiry, solver), inquiry.named, len(points)
            )
            for inquiry in points
        ]


def _named(inquiry: Inquiry) -> Sequence[object]:
    return inquiry.named if isinstance(inquiry, AllStates) else list(inquiry.states)
