"""The one choice of a candidate's kind."""

from collections.abc import Callable, Generator

from mdpbuild.errors import InputError
from mdpbuild.problems.problem import Problem
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.candidates.command import Command, Words
from mdpvalidate.candidates.kinds import Given, is_function, is_lean, to_function
from mdpvalidate.candidates.own import OwnSolvers
from mdpvalidate.candidates.table.reading import read_table
from mdpvalidate.candidates.timing import require_time_limit
from mdpvalidate.run.findings import Finding
from mdpvalidate.run.setup import Setup

CandidateAt = Callable[[Problem], Generator[Finding, None, Candidate | None]]
"""Returns what answers at one parameter setting. A command is run there, and may yield a crash."""


def to_command(words: Words, given: Given | None, time_limit: float) -> Command:
    require_time_limit(time_limit)
    if given is not None:
        raise InputError("--run and --candidate each name the solver, so give one of them")
    return Command(words, time_limit)


def to_candidate(
    setup: Setup, given: Given | None, time_limit: float, seed: int = 0, must_answer: bool = False
) -> Candidate:
    """What the user has `given` or, if nothing, our own solvers of the subject."""
    require_time_limit(time_limit)
    subject = setup.subject
    if given is None or is_lean(given):
        if lean := subject.lean_solver(setup.solver.exact and not must_answer):
            return lean
        if given is None:
            return OwnSolvers(setup.solver.name, time_limit, seed)
        raise InputError(
            f"the lean solver is for offloading scenarios, and {subject.title} is not one"
        )
    if is_function(given):
        return to_function(given, time_limit, seed, must_answer)
    return read_table(given, subject.columns, setup.tolerance.is_default)
