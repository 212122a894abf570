"""`record`: freezing the reference's answers."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mdpbuild._support.files import PathLike, located, require_writable
from mdpbuild._support.numerals import Horizon, Number
from mdpbuild.errors import InputError, LimitError
from mdpbuild.jobs.parameters import Parameters
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.model import Ranges
from mdpbuild.solvers.long_run.stage import LongRun
from mdpbuild.solvers.registry import Solver, find_solver
from mdpbuild.solvers.stage import Stage
from mdpbuild.sources import Source, to_job
from mdpvalidate.candidates.answers import AllStates, Questions
from mdpvalidate.checks.decisions import DecisionCheck
from mdpvalidate.golden.contents import Golden, Origin, Row
from mdpvalidate.golden.file import read_golden, write_golden
from mdpvalidate.golden.fingerprint import fingerprint
from mdpvalidate.reference import Reference
from mdpvalidate.settling import settled
from mdpvalidate.sources import subject_of
from mdpvalidate.subject import LackingState, Subject, whole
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
    job = to_job(
        scenario,
        parameters,
        horizon,
        discount,
        goal=goal,
        probability=probability,
        avoid=avoid,
        within=within,
        grow=grow,
        as_cut=as_cut,
    )
    solver = find_solver(reference)
    subject, case = subject_of(job), whole(job, list(states))
    require_writable(path)
    if (place := Path(located(path))).is_file() and place.stat().st_size:
        try:
            read_golden(path)
        except InputError as error:
            raise InputError(f"{str(error).rstrip('.')}. It was left as it is.") from None
    questions = subject.recorded_questions(case, solver)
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


def compute(subject: Subject, questions: Questions, solver: Solver) -> Golden:
    """The reference's answers, in the order of `questions`."""
    reference = subject.reference(questions, solver, None, claims=False)
    positions = reference.positions(questions.states)[questions.state]
    if (positions < 0).any():
        raise LackingState("it lacks some of the recorded states")
    rows: dict[int, Row] = {}
    for stage in reference.stages(questions.horizons):
        for row in np.flatnonzero(questions.horizon == stage.horizon).tolist():
            rows[row] = _row(reference, stage, positions[row])
    ordered = [rows[number] for number in sorted(rows)]
    return Golden(reference.parameters, fingerprint(reference.mdp), ordered, _origin(reference))


def _origin(reference: Reference) -> Origin | None:
    """None for a scenario that its own numbers describe in full."""
    job, mdp = reference.job, reference.mdp
    is_plain = job.discount is None and job.require_horizon() < math.inf
    if not isinstance(job.parameters, Parameters) and is_plain:
        return None
    return Origin(
        name=Path(job.family.name).name,
        maximize=mdp.maximize,
        discount=mdp.discount,
        horizon=job.require_horizon(),
        variables=mdp.states.variables,
        named_states=hasattr(mdp.states[mdp.starts[0]], "_fields"),
        cost_unit=reference.cost_unit,
        overrides=() if job.discount is None else ("discount",),
        goal=job.goal,
        probability=job.probability,
        avoid=job.avoid,
        within=job.within,
    )


def _row(reference: Reference, stage: Stage, state: int) -> Row:
    table, optimal = pair_table(stage.mdp), stage.optimal_actions(state)
    pairs = np.arange(table.start[state], table.start[state + 1])
    accepted = pairs[
        ~DecisionCheck(reference).judge(stage, np.full(len(pairs), state), pairs).failed
    ]
    actions = [stage.mdp.actions[action] for action in table.action[accepted]]
    value = float(stage.answers[state])
    terms = float(np.max(reference.units(stage, np.array([state])))) - reference.cost_unit
    near_ties = [action for action in actions if action not in optimal]
    terms = terms if terms > 100 * abs(value) else 0
    row = Row(
        reference.states[state], stage.horizon, value, optimal, near_ties, terms, len(pairs) == 1
    )
    if not isinstance(stage, LongRun) or (average := stage.average(state)) is None:
        return row
    kind = "total" if stage.has_total[state] else "relative" if stage.is_unique else "ambiguous"
    return replace(row, average=float(average), kind=kind)
