"""`cases`: the questions for another program to answer."""

import csv
import math
from collections.abc import Sequence
from typing import IO

from mdpbuild._support.files import PathLike, spreadsheet_text
from mdpbuild.answers.columns import Columns
from mdpbuild.errors import InputError
from mdpbuild.problems.grid import Varied, grid_points, to_axes
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.registry import SOLVERS
from mdpbuild.sources import to_problem
from mdpvalidate.api.regression import open_golden
from mdpvalidate.api.subjects import subject_of
from mdpvalidate.golden.file import read_golden
from mdpvalidate.questions import Questions
from mdpvalidate.run.lists import refuse_random, whole
from mdpvalidate.run.references import questions_to_list


def listed_cases(
    problem: Problem,
    vary: Varied,
    states: Sequence[object],
    random: object,
    seed: int,
    thorough: bool,
) -> tuple[list[Questions], Columns]:
    """The questions about a source or the subject's own, and the columns that they go in."""
    subject = subject_of(problem)
    if (own := subject.lists.listed(random, seed, thorough)) is not None:
        if vary or states:
            raise InputError("--vary and --state apply to a SOURCE, so name one")
        return own, subject_of(to_problem(None)).columns
    axes = to_axes(problem, vary)
    if not axes:
        refuse_random(random)
    cases = [whole(each, states) for each in grid_points(problem, axes, random, seed)]
    return questions_to_list(subject, cases, SOLVERS["native"]), subject.columns


def golden_cases(paths: Sequence[PathLike]) -> tuple[list[Questions], Columns]:
    files = [open_golden(path, read_golden(path), None) for path in paths]
    kinds = set()
    for file in files:
        header = file.subject.columns.header([file.questions.problem])
        kinds.add((type(file.subject), file.golden.fixed_columns(header)))
    if len(kinds) > 1:
        raise InputError("a table of cases is of one model. Write one table for each golden file.")
    return [each.questions for each in files], files[0].subject.columns


def write_cases(stream: IO[str], cases: Sequence[Questions], columns: Columns) -> None:
    """A table with empty `value` and `action` columns, for another program to fill in."""
    header = columns.header([case.problem for case in cases])
    writer = csv.writer(stream, lineterminator="\n")
    cells = [columns.rows(case.problem, case.states, header) for case in cases]
    answers = ["value", "action"]
    if any(math.inf in case.horizons for case in cases):
        answers.append("average")
    writer.writerow([*map(spreadsheet_text, header), "horizon", *answers])
    for case, rows in zip(cases, cells, strict=True):
        horizons = case.horizon.tolist()
        if case.problem.countdown:  # Each state then has its own horizon.
            horizons = map(case.problem.countdown, case.states.take(case.state))
        pairs = zip(case.state.tolist(), horizons, strict=True)
        writer.writerows(
            [*rows[state], f"{horizon:.0f}", *[""] * len(answers)] for state, horizon in pairs
        )
