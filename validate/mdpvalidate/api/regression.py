"""`regress`: recomputing golden files, and saying what changed."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from mdpbuild._support.files import PathLike
from mdpbuild._support.numerals import Horizon
from mdpbuild._support.text import plural
from mdpbuild.errors import InputError
from mdpbuild.formats.options import Names
from mdpbuild.problems.family import Family
from mdpbuild.solvers.registry import Solver, find_solver
from mdpbuild.sources import Source, to_problem
from mdpvalidate.api.checking import concluded
from mdpvalidate.api.subjects import subject_of
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.candidates.command import Command, Words
from mdpvalidate.candidates.kinds import Given
from mdpvalidate.candidates.table.candidate import Table
from mdpvalidate.candidates.timing import TIME_LIMIT
from mdpvalidate.golden.comparing import Recorded
from mdpvalidate.golden.contents import Golden
from mdpvalidate.golden.file import read_golden, write_golden
from mdpvalidate.golden.recording import compute
from mdpvalidate.questions import Answers
from mdpvalidate.reference.built import require_checkable
from mdpvalidate.results import MISSING, CaseResults, Report
from mdpvalidate.run.choosing import to_candidate, to_command
from mdpvalidate.run.coverage import add_failure
from mdpvalidate.run.lists import SAME_POINT, whole
from mdpvalidate.run.runner import Run, shares
from mdpvalidate.run.subject import LackingState
from mdpvalidate.tolerance import Tolerance


def regress(
    paths: PathLike | Iterable[PathLike],
    candidate: Given | None = None,
    *,
    model: Source | None = None,
    reference: str = "toolbox",
    update: bool = False,
    rtol: float | None = None,
    atol: float | None = None,
    time_limit: float = TIME_LIMIT,
    run: Words | None = None,
    names: Names | None = None,
    layout: str | None = None,
) -> Report:
    """Compare golden files with a candidate or, without one, with today's model and solvers.

    Parameters
    ----------
    paths
        One golden file, or several.
    candidate
        A solver, as `check` takes it. Nothing is then built.
    model
        The source that the files were recorded from, unless it is an offloading scenario. Its
        parameters come from each file. With a candidate it is needed only for a full diagnosis.
    reference
        The solver that recomputes the files. For offloading the lean solver does so too.
    update
        Whether to rewrite each file that no longer matches `reference`.
    rtol, atol, time_limit, run
        As for `check`. A command that has `{horizon}` is run for each recorded horizon.
    names, layout
        How to read a model file, as for `mdpbuild.load`. `names` also applies to a table.

    Returns
    -------
    Report
        It is true if nothing changed.

    Raises
    ------
    InputError
        For a file that is damaged, of a newer version, or of another model.

    Examples
    --------
    >>> import mdpbuild, mdpvalidate
    >>> def make(rent=2):
    ...     return mdpbuild.Model.from_functions(0, lambda s: ["pay"], lambda s, a: [(1, s, rent)])
    >>> mdpvalidate.record(make, "rent.json", parameters={"rent": 5}, horizon=3)
    >>> mdpvalidate.regress("rent.json", lambda parameters, state, t: parameters.rent * t).passed
    True
    """
    paths = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not paths:
        raise InputError("regress needs at least one golden file")
    if update and (candidate is not None or run is not None):
        raise InputError("--update records the reference's answers, so it takes no candidate")
    goldens, solver = [read_golden(path) for path in paths], find_solver(reference)
    has_table = candidate is not None or run is not None
    given = to_problem(model, names=names, layout=layout, has_table=has_table)
    family = None if model is None else given.family
    files = [
        open_golden(path, golden, family, given.names)
        for path, golden in zip(paths, goldens, strict=True)
    ]
    if len({type(each.subject) for each in files}) > 1:
        raise InputError("these golden files are of different models. Give one model's at a time.")
    subject = files[0].subject
    if len(files) > 1 and not goldens[0].needs_a_model:
        # A table's columns must then give each scenario whole.
        subject = subject_of(replace(to_problem(None), names=given.names))
    books = Run(subject, solver, Tolerance(rtol, atol))
    books.scenarios += [each.order.parameters for each in files]
    if candidate is None and run is None:
        for each in files:
            _regress_own(books, each, solver, update)
        return books.report("golden", solver.name + " and lean" * bool(subject.lean_solver()))

    books.state_count += sum(len(golden.states) for golden in goldens)
    if run is not None:
        command = to_command(run, candidate, time_limit)
        for each in files:
            _regress_command(books, each, command)
        return concluded(books, "golden", command)
    with closing(to_candidate(books, candidate, time_limit, must_answer=True)) as chosen:
        if isinstance(chosen, Table):
            _regress_table(books, files, chosen)
            return concluded(books, "golden", chosen)
        for each, share in zip(files, shares([each.questions for each in files]), strict=True):
            if each.is_ambiguous and each.subject.has_model and not chosen.is_ours:
                share /= 2
                _judge_by_model(books, each, chosen, share)
            _ask(books, each, chosen, share)
        return concluded(books, "golden", chosen)


def open_golden(
    path: PathLike, golden: Golden, family: Family | None, names: Names | None = None
) -> Recorded:
    try:
        problem = golden.problem(family).changed(names=names or {})
        if family and golden.origin and golden.origin.clock != (problem.dial and problem.dial.name):
            raise golden.foreign(family, "which has another clock, or none")
        if family is not None and golden.origin:
            _require_same_states(golden, family, subject_of(problem).columns.variables)
    except InputError as error:
        raise error.at(path) from None
    sample = golden.states if golden.needs_a_model and family is None else None
    return Recorded(path, golden, problem, subject_of(problem, sample))


def _require_same_states(golden: Golden, family: Family, variables: Sequence[str]) -> None:
    recorded = golden.states.variables
    if recorded and variables and len(recorded) != len(variables):
        clause = f"whose states are ({', '.join(variables)}) and not ({', '.join(recorded)})"
        raise golden.foreign(family, clause)


def _ask(run: Run, file: Recorded, candidate: Candidate, share: float) -> None:
    candidate.require(file.questions.problem)
    if candidate.is_ours:
        require_checkable(file.questions.horizons[-1])
    remark = f"by the {candidate.name} solver" if candidate.is_ours else ""
    file.compare(run, candidate.answer(file.questions, share), remark)


def _judge_by_model(run: Run, file: Recorded, candidate: Candidate, share: float) -> None:
    """Relative values that are not unique can be judged only by the optimality equation."""
    counted = list(run.scenarios), run.state_count
    run.examine(whole(file.questions.problem, []), candidate, share)
    (run.scenarios, run.state_count), file.leaves_ambiguous = counted, True
    run.notes.append("The relative values are not unique, so the model itself judged them.")


def _regress_own(run: Run, file: Recorded, solver: Solver, update: bool) -> None:
    path, today = file.path, _today(file, solver)
    changes = Run(file.subject, solver, run.tolerance)
    file.compare_file(changes, today, solver.name)
    changed = [check for check in changes.report("golden", solver.name).checks if check.failures]
    if (then := file.golden.origin) and today.origin and then.maximize != today.origin.maximize:
        flag = "--maximize" if then.maximize else "--minimize"
        run.notes.append(
            f"The direction has changed. If {path} was recorded with {flag}, give that again."
        )
    if changed and update:
        write_golden(path, today)
        file = Recorded(path, today, file.questions.problem, file.subject)
        amounts = [
            f"{each.name} in {each.failures:,} cases"
            + (f", by up to {each.worst:.3g}" if each.worst else "")
            for each in changed
        ]
        run.notes.append(f"Rewrote {path}. What changed: {'; '.join(amounts)}.")
    elif changed:
        model = f" --model {file.subject.title}" if file.golden.needs_a_model else ""
        run.notes.append(f"If the change is right: mdpvalidate regress {path}{model} --update")
    run.state_count += today.fingerprint.states
    file.compare_file(run, today, solver.name)
    if lean := file.subject.lean_solver():
        if obstacle := lean.obstacle(file.questions.problem):
            run.notes.append(f"The lean solver was not compared with {path}: {obstacle}.")
        else:
            _ask(run, file, lean, 1)


def _today(file: Recorded, solver: Solver) -> Golden:
    """The file as it would be recorded now, unless it turns out to be of another model."""
    golden, family = file.golden, file.questions.problem.family
    if not file.subject.has_model:
        raise InputError(
            f"{file.path}: it was recorded from {family.name}. A golden file runs no code, so name "
            "that model with --model, or a solver with --candidate."
        )
    require_checkable(file.questions.horizons[-1])
    try:
        today = compute(file.subject, file.questions, solver)
    except LackingState as error:
        advice = "If the model has changed so, record it again."
        raise InputError(
            f"{file.path}: {golden.foreign(family, f'since {error}')}. {advice}"
        ) from None
    if golden.origin and today.origin and golden.needs_a_model:
        then, now = ({a for row in each.rows for a in row.accepted} for each in (golden, today))
        is_renamed = golden.origin.name != today.origin.name
        has_other_states = golden.origin.variables != today.origin.variables
        if is_renamed and (has_other_states or not then & now):
            clause = f"which has other {'variables' if has_other_states else 'actions'}"
            raise InputError(f"{file.path}: {golden.foreign(family, clause)}")
    return today


def _regress_table(run: Run, files: Sequence[Recorded], table: Table) -> None:
    """The table's rows for each golden file. A recorded answer that it lacks fails."""
    distance = run.subject.lists.distance
    used = dict.fromkeys(table.cases, 0)
    for file in files:
        wanted = file.order.parameters
        part = min(table.cases, key=lambda each: distance(each.problem.parameters, wanted))
        if distance(part.problem.parameters, wanted) > SAME_POINT:
            raise InputError(f"{table.name}: it has no rows for {wanted}")
        batches = [batch for batch in map(file.select, table.answer(part)) if len(batch)]
        used[part] = max(used[part], sum(map(len, batches)))
        _compare_rows(run, file, batches)
    if unused := sum(len(part) - count for part, count in used.items()):
        run.notes.append(f"Not judged, for being in no golden file: {plural(unused, 'row')}.")


def _regress_command(run: Run, file: Recorded, command: Command) -> None:
    problem, batches = file.questions.problem, list[Answers]()
    for horizon in file.questions.horizons if command.has_horizon else [None]:
        point = problem.at([("horizon", horizon)]) if horizon else problem
        columns = subject_of(point, None if file.subject.has_model else file.golden.states).columns
        table = command.table(point, horizon, columns, run.tolerance.is_default)
        if not isinstance(table, Table):
            return add_failure(run, problem, table) if table else None
        table.require_settings(point)
        answers = (file.select(batch) for part in table.cases for batch in table.answer(part))
        batches += [batch for batch in answers if len(batch) and horizon in (None, batch.horizon)]
    _compare_rows(run, file, batches)


def _compare_rows(run: Run, file: Recorded, batches: Sequence[Answers]) -> None:
    for horizon, cases in _missing(file, batches):
        run.add("values", file.order, horizon, cases)
    file.compare(run, batches)


def _missing(file: Recorded, batches: Sequence[Answers]) -> Iterator[tuple[Horizon, CaseResults]]:
    answered = {(state, batch.horizon) for batch in batches for state in batch.state.tolist()}
    note = "the table lacks this row. See mdpvalidate cases --golden"
    for (state, horizon), row in file.rows.items():
        if (state, horizon) not in answered:
            yield (
                row.horizon,
                replace(
                    CaseResults.one(True, state, (row.value, None, note)),
                    causes=np.array([MISSING]),
                ),
            )
