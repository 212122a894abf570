"""Computing the contents of a golden file from the model."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mdpbuild.formats.options import Reading
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.problems.model_file import ModelFile
from mdpbuild.solvers.choices import LOOSE
from mdpbuild.solvers.long_run.stage import LongRun
from mdpbuild.solvers.registry import Solver
from mdpbuild.solvers.stage import Stage
from mdpvalidate.checks.decisions import DecisionCheck
from mdpvalidate.golden.contents import DIRECTION, KINDS, Golden, Origin, Row
from mdpvalidate.golden.fingerprint import fingerprint
from mdpvalidate.questions import Questions
from mdpvalidate.reference.built import Reference
from mdpvalidate.run.subject import LackingState, Subject
from mdpvalidate.tolerance import Allowance, Tolerance

_CANCELLED = 100
"""The terms of a value are stored only if they are this many times as large as the value."""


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
    kind = KINDS[reference.problem.family.stored_as]
    return kind(reference.parameters, fingerprint(reference.mdp), ordered, _origin(reference))


def _origin(reference: Reference) -> Origin:
    problem = reference.problem
    mdp = reference.mdp
    overrides = []
    if problem.discount is not None:
        overrides.append("discount")
    is_directed = problem.maximize is not None or problem.family.has_given_direction
    if is_directed and not problem.probability:
        overrides.append(DIRECTION)
    return Origin(
        name=Path(problem.family.name).name,
        maximize=mdp.maximize,
        discount=mdp.discount,
        horizon=problem.require_horizon(),
        variables=mdp.states.variables,
        named_states=hasattr(mdp.states[mdp.starts[0]], "_fields"),
        cost_unit=reference.cost_unit,
        overrides=tuple(overrides),
        goal=problem.goal,
        probability=problem.probability,
        avoid=problem.avoid,
        start=problem.start_distribution,
        within=problem.within,
        clock=problem.countdown.name if problem.countdown else None,
        reading=problem.family.reading if isinstance(problem.family, ModelFile) else Reading(),
    )


def _row(reference: Reference, stage: Stage, state: int) -> Row:
    """The answer for the state at one position. Each of its actions is judged as a check would."""
    table = pair_table(stage.mdp)
    pairs = np.arange(table.start[state], table.start[state + 1])
    judged = DecisionCheck(reference, Tolerance(LOOSE)).judge(
        stage, np.full(len(pairs), state), pairs
    )
    accepted = [stage.mdp.actions[action] for action in table.action[pairs[~judged.failed]]]
    optimal = stage.optimal_actions(state)
    value = float(stage.answers[state])
    terms = float(np.max(reference.units(stage, np.array([state])))) - reference.cost_unit
    row = Row(
        state=reference.states[state],
        horizon=stage.horizon,
        value=value,
        optimal_actions=optimal,
        near_ties=[action for action in accepted if action not in optimal],
        terms=terms if terms > _CANCELLED * abs(value) else 0,
        no_choice=len(pairs) == 1,
    )
    if not isinstance(stage, LongRun):
        return row
    place = np.array([state])
    row = replace(row, value_error=_doubt(reference.allowance(stage, place, Tolerance())))
    average = stage.average(state)
    if average is None:
        return row
    if stage.has_total[state]:
        kind = "total"
    elif stage.is_unique:
        kind = "relative"
    else:
        kind = "ambiguous"
    error = _doubt(reference.average_allowance(stage, place, Tolerance()))
    return replace(row, average=float(average), kind=kind, average_error=error)


def _doubt(allowance: Allowance) -> float:
    """The solver's error bound, or 0 if that is under a tenth of what a check allows."""
    doubt = float(np.max(allowance.doubt))
    return doubt if 10 * doubt > allowance.limits()[0] else 0
