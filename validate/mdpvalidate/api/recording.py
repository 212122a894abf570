"""`record`: freezing the reference's answers."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Unpack

import numpy as np

from mdpbuild._support.files import PathLike, located, require_writable
from mdpbuild.errors import InputError, refuse_beside
from mdpbuild.problems.memory import remembering
from mdpbuild.problems.options import Options
from mdpbuild.solvers.registry import Solver, find_solver
from mdpbuild.sources import Source, to_problem
from mdpvalidate.api.subjects import subject_of
from mdpvalidate.golden.file import read_golden, write_golden
from mdpvalidate.golden.recording import compute
from mdpvalidate.questions import AllStates, Questions
from mdpvalidate.run.lists import recorded_questions, whole
from mdpvalidate.run.references import converged_reference, truncated_reference
from mdpvalidate.run.subject import Subject
from mdpvalidate.tolerance import Tolerance


def record(
    source: Source,
    path: PathLike,
    *,
    states: Iterable[object] = (),
    reference: str = "toolbox",
    **options: Unpack[Options],
) -> None:
    """Save optimal values and actions in a golden file, for regression tests.

    The file holds a selection of states and horizons. `mdpvalidate.regress` compares with it.

    Parameters
    ----------
    source
        Any source, as `check` takes it.
    path
        Where to write. A file that is there is replaced only if it is a golden file.
    states
        States to add to that selection.
    reference
        The solver whose answers are saved.
    **options
        Those of `mdpbuild.Problem`, such as `parameters`, `horizon`, `discount` and `within`.

    Raises
    ------
    InputError
        If the source cannot be solved, or `path` cannot be written.

    Examples
    --------
    >>> import mdpvalidate
    >>> mdpvalidate.record("fig4", "fig4.json", horizon=10)
    >>> mdpvalidate.regress("fig4.json").passed
    True
    """
    problem = to_problem(source, **options)
    refuse_beside("a golden file", {"--subject-to": problem.subject_to})
    solver = find_solver(reference)
    subject = subject_of(problem)
    case = whole(problem, list(states))
    require_writable(path)
    if (place := Path(located(path))).is_file() and place.stat().st_size:
        try:
            read_golden(path)
        except InputError as error:
            raise InputError(f"{str(error).rstrip('.')}. It was left as it is.") from None
    with remembering():
        questions = subject.lists.recorded(case, solver) or _questions(subject, case, solver)
        write_golden(path, compute(subject, questions, solver))


def _questions(subject: Subject, case: AllStates, solver: Solver) -> Questions:
    """What to record. Its problem has a box on which the answers have converged, if any."""
    cut = truncated_reference(subject, case, solver)
    questions = recorded_questions(cut, case.named)
    if case.problem.as_cut or not cut.problem.within:
        return questions
    case = replace(case, problem=cut.problem)
    wider = converged_reference(subject, case, questions.horizons, solver, Tolerance())
    assert wider.convergence and wider.inner is not None
    wider.convergence.require(f"{case.problem.family.name}: the answer", Tolerance().share)
    is_judged = np.isin(wider.positions(questions.states), wider.inner)[questions.state]
    return replace(questions, problem=wider.problem).take(np.flatnonzero(is_judged))
