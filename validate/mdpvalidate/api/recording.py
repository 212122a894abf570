"""`record`: freezing the reference's answers."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mdpbuild._support.files import PathLike, located, require_writable
from mdpbuild._support.numerals import Horizon, Number
from mdpbuild.errors import InputError, LimitError
from mdpbuild.formats.options import Names
from mdpbuild.model import Ranges
from mdpbuild.solvers.registry import find_solver
from mdpbuild.sources import Source, to_job
from mdpvalidate.api.subjects import subject_of
from mdpvalidate.golden.file import read_golden, write_golden
from mdpvalidate.golden.recording import compute
from mdpvalidate.questions import AllStates, Questions
from mdpvalidate.reference.built import Reference
from mdpvalidate.reference.settling import settled
from mdpvalidate.run.lists import recorded_questions, whole
from mdpvalidate.tolerance import Tolerance


def record(
    scenario: Source,
    path: PathLike,
    *,
    parameters: Mapping[str, Any] | None = None,
    horizon: Horizon | None = None,
    discount: Number | None = None,
    goal: str | Sequence[str] | None = None,
    probability: bool = False,
    avoid: str | Sequence[str] | None = None,
    within: Ranges | None = None,
    grow: bool = False,
    as_cut: bool = False,
    states: Iterable[object] = (),
    reference: str = "toolbox",
    names: Names | None = None,
    layout: str | None = None,
) -> None:
    """Write a golden file with values and optimal actions for a spread of states and horizons.

    Parameters
    ----------
    scenario
        Any source, as `check` takes it.
    path
        Where to write. A file that is there is replaced only if it is a golden file.
    parameters, horizon, discount, goal, probability, avoid
        Changes to the source, which the file then holds.
    within, grow, as_cut
        A cut, as for `check`. The file holds the box on which the answers had settled.
    states
        States to add to the spread.
    reference
        The solver whose answers are frozen.
    names, layout
        How to read a model file, as for `mdpbuild.load`. The golden file keeps them.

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
    job = to_job(scenario, names=names, layout=layout)
    job = to_job(job, parameters, horizon, discount, goal, probability, avoid, within, grow, as_cut)
    solver = find_solver(reference)
    subject, case = subject_of(job), whole(job, list(states))
    require_writable(path)
    if (place := Path(located(path))).is_file() and place.stat().st_size:
        try:
            read_golden(path)
        except InputError as error:
            raise InputError(f"{str(error).rstrip('.')}. It was left as it is.") from None
    questions = subject.lists.recorded(case, solver) or recorded_questions(
        subject.reference(case, solver, None, claims=False), case.named
    )
    if case.job.within and not job.as_cut:
        questions = _on_a_settled_box(
            subject.reference(case, solver, None, claims=False), case, questions
        )
    write_golden(path, compute(subject, questions, solver))


def _on_a_settled_box(cut: Reference, case: AllStates, questions: Questions) -> Questions:
    wider, _ = settled(cut, case, questions.horizons, Tolerance())
    if wider.slack > Tolerance().share:
        raise LimitError(
            f"on {wider.job.within}, the widest box within the limits, the values still moved by "
            f"{wider.change:.0e}. Raise --max-states, or record the cut model with --as-cut."
        )
    is_built = wider.positions(questions.states)[questions.state] >= 0
    return replace(questions, job=wider.job).take(np.flatnonzero(is_built))
