"""`record`: freezing the reference's answers."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from mdpbuild._support.files import PathLike, require_writable
from mdpbuild.errors import InputError
from mdpbuild.offloading.scenario import Scenario, State, to_state
from mdpbuild.offloading.settings import Source, load_scenario
from mdpbuild.offloading.state_space import whole_set, whole_set_size
from mdpbuild.solvers.stream import solver_name
from mdpvalidate.candidates.answers import Questions
from mdpvalidate.golden.file import Golden, Row, read_golden, write_golden
from mdpvalidate.golden.fingerprint import fingerprint
from mdpvalidate.reference import Truth, build_reference, require_checkable

_SPREAD = 16
_SMALL = 6


def record(
    scenario: Source, path: PathLike, *, states: Iterable[object] = (), reference: str = "toolbox"
) -> None:
    """Write a golden file with values and optimal actions for a spread of states and horizons.

    `states` are added to the spread. A file at `path` is replaced only if it is a golden file.
    """
    scenario, solver = load_scenario(scenario), solver_name(reference)
    last, size = require_checkable(scenario.horizon), scenario.max_deadline
    named = [to_state(scenario, state) for state in states]
    require_writable(path)
    if Path(path).is_file() and Path(path).stat().st_size:
        try:
            read_golden(path)
        except InputError as error:
            raise InputError(f"{str(error).rstrip('.')}. It was left as it is.") from None
    whole_set_size(scenario).require(solver)
    horizons = sorted({min(each, last) for each in (1, 2, 3, size, size + 1, 4 * size, last)})
    write_golden(
        path, compute(Questions.grid(scenario, _spread(scenario) + named, horizons), solver)
    )


def _spread(scenario: Scenario) -> list[State]:
    """States of every size that arrivals can make, and some with excess tasks."""
    size, states = scenario.max_deadline, whole_set(scenario)
    by_size = states[np.argsort(states.sum(axis=1), kind="stable")]
    chosen = np.r_[0 : min(size + 1, 6), np.linspace(0, len(states) - 1, _SPREAD).astype(int)]
    excess = [(3,), (0, 3), (2, 1, 4)]
    if size <= _SMALL:  # Extra tasks with late deadlines multiply the states.
        excess += [(2,) * size, (0,) * (size - 1) + (2,)]
    padded = [(state + (0,) * size)[:size] for state in excess]
    return [*map(tuple, by_size[chosen].tolist()), *padded]


def compute(questions: Questions, solver: str) -> Golden:
    """The reference's answers, in the order of `questions`."""
    reference = build_reference(questions.scenario, solver, questions.states)
    positions, pairs = reference.positions(questions.states)[questions.state], questions.pairs()
    rows: dict[int, Row] = {}
    for truth in reference.truths(np.unique(questions.horizon).tolist()):
        for row in np.flatnonzero(questions.horizon == truth.horizon).tolist():
            rows[row] = _row(truth, pairs[row][0], positions[row])
    return Golden(questions.scenario, fingerprint(reference.mdp), [rows[i] for i in sorted(rows)])


def _row(truth: Truth, state: State, position: int) -> Row:
    actions, optimal = np.arange(sum(state) + 1), truth.optimal_actions(position)
    _, accepted = truth.losses(np.full(len(actions), position), actions)
    near_ties = sorted({*actions[accepted].tolist()} - {*optimal})
    return Row(state, truth.horizon, float(truth.values[position]), optimal, near_ties)
