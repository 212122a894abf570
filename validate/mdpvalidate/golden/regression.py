"""`regress`: recomputing golden files, and saying what changed."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mdpbuild._support.files import PathLike
from mdpbuild._support.text import plural
from mdpbuild.errors import InputError
from mdpbuild.solvers.stream import solver_name
from mdpvalidate.candidates.answers import Answers, Collector, distance, same_problem
from mdpvalidate.candidates.function import TIME_LIMIT, Interviewer
from mdpvalidate.candidates.kinds import Given, to_candidate
from mdpvalidate.candidates.table.reading import read_table
from mdpvalidate.checks.comparison import compare_answered_values, described, plain_action
from mdpvalidate.checks.tally import Cases
from mdpvalidate.diagnosis.matching import with_diagnosis
from mdpvalidate.findings import Findings
from mdpvalidate.golden.file import Golden, read_golden, write_golden
from mdpvalidate.golden.recording import compute
from mdpvalidate.offloading.lean import horizons as lean
from mdpvalidate.offloading.lean.slot import Slot, refusal
from mdpvalidate.reference import require_checkable
from mdpvalidate.report.results import Report
from mdpvalidate.tolerance import Tolerance


def regress(
    paths: PathLike | Iterable[PathLike],
    candidate: Given | None = None,
    *,
    reference: str = "toolbox",
    update: bool = False,
    rtol: float | None = None,
    atol: float | None = None,
    time_limit: float = TIME_LIMIT,
) -> Report:
    """Compare golden files with `candidate` or, without one, with `reference` and the lean solver.

    With `update`, each file that no longer matches `reference` is rewritten.
    """
    paths = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not paths:
        raise InputError("regress needs at least one golden file")
    if update and candidate is not None:
        raise InputError("--update records the reference's answers, so it takes no candidate")
    goldens, solver = [read_golden(path) for path in paths], solver_name(reference)
    findings = Findings(Tolerance(rtol, atol), claims=None)
    findings.scenarios += [golden.scenario for golden in goldens]
    if candidate is None:
        for path, golden in zip(paths, goldens, strict=True):
            _regress_own(findings, path, golden, solver, update)
        return findings.report("golden", f"{solver} and lean")

    chosen, interviewer = to_candidate(candidate), None
    if chosen.function:
        interviewer = Interviewer(chosen.function, time_limit, seed=0, must_answer=True)
        evidence = list(interviewer.ask_each([golden.questions() for golden in goldens]))
        findings.notes += interviewer.notes()
    elif chosen.table:
        evidence = list(_from_table(findings, chosen.table, goldens))
    else:
        evidence = [_from_lean(golden) for golden in goldens]
    for path, golden, answers in zip(paths, goldens, evidence, strict=True):
        findings.state_count += len(golden.questions().states)
        _compare(findings, path, golden, answers)
    report = findings.report("golden", chosen.name)
    return with_diagnosis(report, evidence, findings.tolerance, interviewer)


def _regress_own(
    findings: Findings, path: PathLike, golden: Golden, solver: str, update: bool
) -> None:
    require_checkable(max(row.horizon for row in golden.rows))
    today, changes = compute(golden.questions(), solver), Findings(findings.tolerance, claims=None)
    _compare_files(changes, path, golden, today, solver)
    changed = [check for check in changes.report("golden", solver).checks if check.failures]
    if changed and update:
        write_golden(path, golden := today)
        amounts = [
            f"{each.name} in {each.failures:,} cases"
            + (f", by up to {each.worst:.3g}" if each.worst else "")
            for each in changed
        ]
        findings.notes.append(f"Rewrote {path}. What changed: {'; '.join(amounts)}.")
    elif changed:
        findings.notes.append(f"If the change is right: mdpvalidate regress {path} --update")
    findings.state_count += today.fingerprint.states
    _compare_files(findings, path, golden, today, solver)
    if reason := refusal(golden.scenario):
        findings.notes.append(f"The lean solver was not compared with {path}: {reason}.")
    else:
        _compare(findings, path, golden, _from_lean(golden))


def _compare_files(
    findings: Findings, path: PathLike, golden: Golden, today: Golden, solver: str
) -> None:
    questions = golden.questions()
    findings.add("matrices", golden.scenario, None, _compare_fingerprints(path, golden, today))

    collector = Collector()
    for state, row in zip(questions.state.tolist(), today.rows, strict=True):
        collector.add(state, row.horizon, row.value, None, 0)
    answers = collector.answers(golden.scenario, questions.states, lambda _: f"by {solver}")
    _compare(findings, path, golden, answers)
    for then, now in zip(golden.rows, today.rows, strict=True):
        same = now.accepts(*then.optimal_actions) and then.accepts(*now.optimal_actions)
        change = (then.optimal_actions, now.optimal_actions, f"{path}; by {solver}")
        findings.add(
            "decisions", golden.scenario, then.horizon, Cases.one(not same, then.state, change)
        )


def _compare_fingerprints(path: PathLike, golden: Golden, today: Golden) -> Cases:
    names, then, margins = zip(*golden.fingerprint.figures(), strict=True)
    now = [figure for _, figure, _ in today.fingerprint.figures()]
    errors = np.abs(np.array(now, float) - np.array(then, float))
    return Cases(errors > margins, None, lambda i: (then[i], now[i], f"{path}; {names[i]}"), errors)


def _compare(findings: Findings, path: PathLike, golden: Golden, answers: Answers) -> None:
    recorded = {(row.state, row.horizon): row for row in golden.rows}
    noted = replace(answers, note=lambda origin: f"{path}; {answers.note(origin)}".rstrip("; "))
    for horizon, batch in noted.by_horizon():
        expected = np.array([recorded[pair].value for pair in batch.pairs()])
        cases = compare_answered_values(expected, batch, findings.tolerance)
        findings.add("values", golden.scenario, horizon, cases)
        batch = batch.take(batch.decided)
        _, note = described(batch, batch.action)
        for case, (pair, action) in enumerate(zip(batch.pairs(), batch.action, strict=True)):
            row = recorded[pair]
            change = (row.optimal_actions, plain_action(action), note(case))
            cases = Cases.one(not row.accepts(action), row.state, change)
            findings.add("decisions", golden.scenario, horizon, cases)


def _from_lean(golden: Golden) -> Answers:
    questions, collector = golden.questions(), Collector()
    horizons = np.unique(questions.horizon).tolist()
    require_checkable(horizons[-1])
    stream = lean.answers(Slot(golden.scenario), questions.states, horizons)
    for horizon, (values, actions) in zip(horizons, stream, strict=True):
        for state in questions.state[questions.horizon == horizon].tolist():
            collector.add(state, horizon, values[state], actions[state], 0)
    return collector.answers(golden.scenario, questions.states, lambda _: "by the lean solver")


def _from_table(
    findings: Findings, source: PathLike, goldens: Sequence[Golden]
) -> Iterator[Answers]:
    """The table's rows for each golden file. A recorded answer that it lacks fails."""
    base = goldens[0].scenario if len(goldens) == 1 else None
    table = read_table(source, base, findings.tolerance.is_default)
    findings.notes += table.notes
    unused = {id(part): np.ones(len(part), bool) for part in table.answers}
    for golden in goldens:
        part = min(table.answers, key=lambda each: distance(each.scenario, golden.scenario))
        if not same_problem(part.scenario, golden.scenario):
            raise InputError(f"{source}: it has no rows for {golden.scenario}")
        wanted, pairs = {(row.state, row.horizon): row for row in golden.rows}, part.pairs()
        used = np.array([pair in wanted for pair in pairs])
        unused[id(part)] &= ~used
        for pair in sorted(wanted.keys() - set(pairs)):
            row, note = wanted[pair], "the table lacks this row. See mdpvalidate cases --golden"
            cases = Cases.one(True, row.state, (row.value, None, note))
            findings.add("values", golden.scenario, row.horizon, cases)
        yield part.take(used)
    if count := sum(int(mask.sum()) for mask in unused.values()):
        findings.notes.append(f"Not judged, for being in no golden file: {plural(count, 'row')}.")
