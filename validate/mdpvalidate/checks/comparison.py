"""`values` and `decisions`: a candidate's answers against the reference."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpvalidate.candidates.answers import Answers
from mdpvalidate.checks.tally import Cases
from mdpvalidate.reference import Truth
from mdpvalidate.tolerance import Tolerance

StatesOf = Callable[[Array], Array]
Note = Callable[[int], str]


def compare_values(
    expected: Array, got: Array, allowed: Any, states: StatesOf, note: Note
) -> Cases:
    def explain(case: int) -> tuple[Any, Any, str]:
        value = float(got[case]) if math.isfinite(got[case]) else None
        return float(expected[case]), value, note(case)

    errors = np.abs(got - expected)
    return Cases(~(errors <= allowed), states, explain, errors)


def compare_answered_values(expected: Array, answers: Answers, tolerance: Tolerance) -> Cases:
    """`expected` has one value for each of `answers`."""
    expected, answers = expected[answers.valued].astype(float), answers.take(answers.valued)
    allowed = tolerance.around(expected, answers.scenario) + answers.rounding
    cases = compare_values(expected, answers.value, allowed, *described(answers, answers.value))
    return replace(cases, failed=cases.failed | answers.spoiled)


def compare_decisions(truth: Truth, positions: Array, actions: Array, note: Note) -> Cases:
    """An action passes if it is feasible and attains Eq. 11's minimum, so any tied one does."""
    tasks = truth.reference.tasks[positions]
    feasible = (actions >= 0) & (actions <= tasks)
    if actions.dtype.kind == "f":
        feasible &= actions == np.floor(actions)
    losses, optimal = truth.losses(positions, np.where(feasible, actions, 0).astype(np.intp))

    def explain(case: int) -> tuple[Any, Any, str]:
        cause = f"it costs {float(losses[case]):.3g} more than the best"
        if not feasible[case]:
            cause = f"L must be a whole number from 0 to {tasks[case]}"
        notes = "; ".join(filter(None, [note(case), cause]))
        return truth.optimal_actions(positions[case]), plain_action(actions[case]), notes

    return Cases(
        ~(feasible & optimal),
        lambda cases: truth.reference.states[positions[cases]],
        explain,
        np.where(feasible, losses, 0),
    )


def described(answers: Answers, got: Array) -> tuple[StatesOf, Note]:
    """The states of some of `answers`, and the note on one whose answer is in `got`."""

    def note(case: int) -> str:
        parts = [answers.note(int(answers.origin[case]))]
        if not (math.isfinite(got[case]) or answers.spoiled[case]):
            parts.append(f"it gave {got[case]}")
        return "; ".join(filter(None, parts))

    return lambda cases: answers.states[answers.state[cases]], note


def plain_action(action: Any) -> int | float | None:
    if not math.isfinite(action):
        return None
    return int(action) if action == int(action) and abs(action) < 2**53 else float(action)
