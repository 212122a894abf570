"""Working out what a golden file holds."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from mdpbuild.formats.options import Reading
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.problems.model_file import ModelFile
from mdpbuild.problems.parameters import Parameters
from mdpbuild.solvers.choices import LOOSE
from mdpbuild.solvers.long_run.stage import LongRun
from mdpbuild.solvers.registry import Solver
from mdpbuild.solvers.stage import Stage
from mdpvalidate.checks.decisions import DecisionCheck
from mdpvalidate.golden.contents import DIRECTION, Golden, Origin, Row
from mdpvalidate.golden.fingerprint import fingerprint
from mdpvalidate.questions import Questions
from mdpvalidate.reference.built import Reference
from mdpvalidate.run.subject import LackingState, Subject
from mdpvalidate.tolerance import Allowance, Tolerance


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
    origin = _origin(reference)
    return Golden(reference.parameters, fingerprint(reference.mdp, bool(origin)), ordered, origin)


def _origin(reference: Reference) -> Origin | None:
    """None for a scenario that its own numbers describe in full."""
    problem, mdp = reference.problem, reference.mdp
    is_plain = problem.discount is None and problem.require_horizon() < math.inf
    if not isinstance(problem.parameters, Parameters) and is_plain:
        return None
    is_directed = problem.maximize is not None or problem.family.has_given_direction
    return Origin(
        name=Path(problem.family.name).name,
        maximize=mdp.maximize,
        discount=mdp.discount,
        horizon=problem.require_horizon(),
        variables=mdp.states.variables,
        named_states=hasattr(mdp.states[mdp.starts[0]], "_fields"),
        cost_unit=reference.cost_unit,
        overrides=("discount",) * (problem.discount is not None)
        + (DIRECTION,) * (is_directed and not problem.probability),
        goal=problem.goal,
        probability=problem.probability,
        avoid=problem.avoid,
        within=problem.within,
        clock=problem.countdown.name if problem.countdown else None,
        reading=problem.family.reading if isinstance(problem.family, ModelFile) else Reading(),
    )


def _row(reference: Reference, stage: Stage, state: int) -> Row:
    table, optimal = pair_table(stage.mdp), stage.optimal_actions(state)
    pairs = np.arange(table.start[state], table.start[state + 1])
    accepted = pairs[
        ~DecisionCheck(reference, Tolerance(LOOSE))
        .judge(stage, np.full(len(pairs), state), pairs)
        .failed
    ]
    actions = [stage.mdp.actions[action] for action in table.action[accepted]]
    value = float(stage.answers[state])
    terms = float(np.max(reference.units(stage, np.array([state])))) - reference.cost_unit
    near_ties = [action for action in actions if action not in optimal]
    terms = terms if terms > 100 * abs(value) else 0
    row = Row(
        reference.states[state], stage.horizon, value, optimal, near_ties, terms, len(pairs) == 1
    )
    if not isinstance(stage, LongRun):
        return row
    place = np.array([state])
    row = replace(row, value_error=_doubt(reference.allowance(stage, place, Tolerance())))
    if (average := stage.average(state)) is None:
        return row
    kind = "total" if stage.has_total[state] else "relative" if stage.is_unique else "ambiguous"
    error = _doubt(reference.average_allowance(stage, place, Tolerance()))
    return replace(row, average=float(average), kind=kind, average_error=error)


def _doubt(allowance: Allowance) -> float:
    doubt = float(np.max(allowance.doubt))
    return doubt if 10 * doubt > allowance.limits()[0] else 0
