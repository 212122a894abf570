"""`regress`: recomputing golden files, and saying what changed."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import chain

import numpy as np

from mdpbuild._support.files import PathLike
from mdpbuild._support.numerals import Horizon
from mdpbuild._support.text import plural
from mdpbuild.errors import InputError
from mdpbuild.formats.options import Names
from mdpbuild.matrices.states import States
from mdpbuild.problems.family import Family
from mdpbuild.solvers.registry import Solver, find_solver
from mdpbuild.sources import Source, to_problem
from mdpvalidate.api.concluding import report_on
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
from mdpvalidate.run.findings import STANDARD_CHECKS, Cases, Crashed, Examined, Finding, Note
from mdpvalidate.run.full import check_inquiry, shares
from mdpvalidate.run.lists import SAME_POINT, whole
from mdpvalidate.run.setup import Setup
from mdpvalidate.run.subject import LackingState
from mdpvalidate.run.summary import summarize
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
    """Recompute the answers in golden files, and report what has changed.

    With a candidate, that solver gives the new answers. Otherwise the model is solved again.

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
    goldens = [read_golden(path) for path in paths]
    solver = find_solver(reference)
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
    if len(files) > 1:
        shared = goldens[0].shared_problem(subject.problem)
        subject = subject_of(shared, _sample(goldens[0], family))
    setup = Setup(subject, solver, Tolerance(rtol, atol))
    if candidate is None and run is None:
        name = f"{solver.name} and lean" if subject.lean_solver() else solver.name
        return summarize(_check_own(setup, files, update)).report(setup, "golden", name)
    chosen: Candidate
    if run is not None:
        chosen = to_command(run, candidate, time_limit)
    else:
        chosen = to_candidate(setup, candidate, time_limit, must_answer=True)
    with closing(chosen):
        return report_on(setup, _check_candidate(setup, files, chosen), "golden", chosen)


def open_golden(
    path: PathLike, golden: Golden, family: Family | None, names: Names | None = None
) -> Recorded:
    try:
        problem = golden.problem(family).changed(names=names or {})
        if family is not None:
            if golden.origin.clock != (problem.countdown and problem.countdown.name):
                raise golden.model_mismatch(family, "which has another clock, or none")
            _require_same_states(golden, family, subject_of(problem).columns.variables)
    except InputError as error:
        raise error.at(path) from None
    return Recorded(path, golden, problem, subject_of(problem, _sample(golden, family)))


def _sample(golden: Golden, family: Family | None) -> States | None:
    """If no model is named, the recorded states show what the model's states are like."""
    return golden.states if family is None else None


def _require_same_states(golden: Golden, family: Family, variables: Sequence[str]) -> None:
    recorded = golden.states.variables
    if recorded and variables and len(recorded) != len(variables):
        clause = f"whose states are ({', '.join(variables)}) and not ({', '.join(recorded)})"
        raise golden.model_mismatch(family, clause)


def _check_candidate(
    setup: Setup, files: Sequence[Recorded], candidate: Candidate
) -> Iterator[Finding]:
    """Compare a command, a table or a solver that can be asked with the recorded answers."""
    yield STANDARD_CHECKS
    for file in files:
        yield Examined(file.order.parameters, len(file.golden.states))
    if isinstance(candidate, Command):
        for file in files:
            yield from _regress_command(setup, file, candidate)
    elif isinstance(candidate, Table):
        yield from _regress_table(setup, files, candidate)
    else:
        for file, share in zip(files, shares([each.questions for each in files]), strict=True):
            if file.is_ambiguous and file.subject.has_model and not candidate.is_ours:
                share /= 2
                yield from _judge_by_model(setup, file, candidate, share)
            yield from _ask(setup, file, candidate, share)


def _ask(setup: Setup, file: Recorded, candidate: Candidate, share: float) -> Iterator[Finding]:
    candidate.require(file.questions.problem)
    if candidate.is_ours:
        require_checkable(file.questions.horizons[-1])
    remark = f"by the {candidate.name} solver" if candidate.is_ours else ""
    yield from file.compare(candidate.answer(file.questions, share), setup.tolerance, remark)


def _judge_by_model(
    setup: Setup, file: Recorded, candidate: Candidate, share: float
) -> Iterator[Finding]:
    """Relative values that are not unique can be judged only by the optimality equation."""
    for finding in check_inquiry(setup, whole(file.questions.problem, []), candidate, share):
        if isinstance(finding, Examined):  # The file has counted this parameter setting already.
            finding = replace(finding, is_counted=False)
        yield finding
    file.leaves_ambiguous = True
    yield Note("The relative values are not unique, so the model itself judged them.")


def _check_own(setup: Setup, files: Sequence[Recorded], update: bool) -> Iterator[Finding]:
    """Compare each file with what today's model and solvers give."""
    yield STANDARD_CHECKS
    for file in files:
        yield from _regress_own(setup, file, update)


def _regress_own(setup: Setup, file: Recorded, update: bool) -> Iterator[Finding]:
    path = file.path
    solver = setup.solver
    today = _today(file, solver)
    yield Examined(file.order.parameters, today.fingerprint.states)
    comparison = file.compare_file(today, solver.name, setup.tolerance)
    changes = summarize(chain([STANDARD_CHECKS], comparison)).report(setup, "golden", solver.name)
    changed = [check for check in changes.checks if check.failures]
    if file.golden.origin.maximize != today.origin.maximize:
        flag = "--maximize" if file.golden.origin.maximize else "--minimize"
        yield Note(
            f"The direction has changed. If {path} was recorded with {flag}, give that again."
        )
    if changed and update:
        write_golden(path, today)
        file = Recorded(path, today, file.questions.problem, file.subject)
        amounts = []
        for check in changed:
            amount = f"{check.name} in {check.failures:,} cases"
            if check.worst:
                amount += f", by up to {check.worst:.3g}"
            amounts.append(amount)
        yield Note(f"Rewrote {path}. What changed: {'; '.join(amounts)}.")
    elif changed:
        model = file.golden.model_option(file.subject.title)
        yield Note(f"If the change is right: mdpvalidate regress {path}{model} --update")
    yield from file.compare_file(today, solver.name, setup.tolerance)
    if lean := file.subject.lean_solver():
        if obstacle := lean.obstacle(file.questions.problem):
            yield Note(f"The lean solver was not compared with {path}: {obstacle}.")
        else:
            yield from _ask(setup, file, lean, 1)


def _today(file: Recorded, solver: Solver) -> Golden:
    """The file as it would be recorded now, unless it turns out to be of another model."""
    golden = file.golden
    family = file.questions.problem.family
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
            f"{file.path}: {golden.model_mismatch(family, f'since {error}')}. {advice}"
        ) from None
    try:
        golden.require_same_model(today, family)
    except InputError as error:
        raise error.at(file.path) from None
    # A model that was made from the file alone has no name but the recorded one.
    name = today.origin.name or golden.origin.name
    return replace(today, origin=replace(today.origin, name=name))


def _regress_table(setup: Setup, files: Sequence[Recorded], table: Table) -> Iterator[Finding]:
    """The table's rows for each golden file. A recorded answer that it lacks fails."""
    distance = setup.subject.lists.distance
    used = dict.fromkeys(table.inquiries, 0)
    for file in files:
        wanted = file.order.parameters
        part = min(table.inquiries, key=lambda each: distance(each.problem.parameters, wanted))
        if distance(part.problem.parameters, wanted) > SAME_POINT:
            raise InputError(f"{table.name}: it has no rows for {wanted}")
        batches = [batch for batch in map(file.select, table.answer(part)) if len(batch)]
        used[part] = max(used[part], sum(map(len, batches)))
        yield from _compare_rows(setup, file, batches)
    if unused := sum(len(part) - count for part, count in used.items()):
        yield Note(f"Not judged, for being in no golden file: {plural(unused, 'row')}.")


def _regress_command(setup: Setup, file: Recorded, command: Command) -> Iterator[Finding]:
    problem = file.questions.problem
    batches = list[Answers]()
    # A command without `{horizon}` is run once, and gives all horizons in one table.
    horizons: Sequence[Horizon | None] = file.questions.horizons if command.has_horizon else [None]
    for horizon in horizons:
        point = problem.at([("horizon", horizon)]) if horizon else problem
        columns = subject_of(point, None if file.subject.has_model else file.golden.states).columns
        table = command.table(point, horizon, columns, setup.tolerance.is_default)
        if not isinstance(table, Table):
            if table:
                yield Crashed(problem.parameters, table)
            return
        table.require_settings(point)
        answers = (file.select(batch) for part in table.inquiries for batch in table.answer(part))
        batches += [batch for batch in answers if len(batch) and horizon in (None, batch.horizon)]
    yield from _compare_rows(setup, file, batches)


def _compare_rows(setup: Setup, file: Recorded, batches: Sequence[Answers]) -> Iterator[Finding]:
    for horizon, cases in _missing(file, batches):
        yield Cases("values", file.order, horizon, cases)
    yield from file.compare(batches, setup.tolerance)


def _missing(file: Recorded, batches: Sequence[Answers]) -> Iterator[tuple[Horizon, CaseResults]]:
    answered = {(state, batch.horizon) for batch in batches for state in batch.state.tolist()}
    note = "the table lacks this row. See mdpvalidate cases --golden"
    for (state, horizon), row in file.rows.items():
        if (state, horizon) not in answered:
            lacking = CaseResults.one(True, state, (row.value, None, note))
            yield row.horizon, replace(lacking, causes=np.array([MISSING]))
