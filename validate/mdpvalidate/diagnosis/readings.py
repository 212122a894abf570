"""Saying how a failing function was called and read, and whether another way would pass."""

import math
from collections.abc import Callable
from functools import partial

from mdpbuild._support.numerals import Horizon
from mdpbuild.answers.indexing import index_shape
from mdpbuild.errors import InputError
from mdpbuild.matrices.labels import Label
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP
from mdpbuild.problems.problem import Problem
from mdpvalidate.candidates.function import StateFunction
from mdpvalidate.candidates.shapes import NAMED_READINGS, READINGS, Layout, ShapeAsker
from mdpvalidate.candidates.stage_function import StageFunction
from mdpvalidate.candidates.timing import Timed
from mdpvalidate.checks.evidence import Diagnosis
from mdpvalidate.checks.judging import Judge
from mdpvalidate.questions import Answers
from mdpvalidate.run.runner import Run

Examine = Callable[[Run, Timed], None]
"""Puts a function through the same cases again, in a fresh run."""

_CLOSE = 0.01
_BY_STATE, _BY_STAGE = "f(parameters, state, horizon)", "f(parameters, horizon)"


def other_reading(
    run: Run, function: Timed, examine: Examine, problem: Problem, mdp: MDP, horizon: Horizon
) -> Diagnosis | None:
    """The run gets a note on how the function was read at the start of the problem's `mdp`."""
    by_state, start = isinstance(function, StateFunction), mdp.states[mdp.starts[0]]
    layout = Layout(mdp.actions, mdp.maximize, () if by_state else index_shape(mdp.states))
    stages_left = problem.dial(start) if problem.dial and by_state else horizon
    arguments = (
        (problem.parameters, start, stages_left) if by_state else (problem.parameters, horizon)
    )
    replies = function.caller.call(ShapeAsker(layout), arguments, function.time_limit).replies
    returned, names = replies[0] if replies else ("", [])
    note = f"It was called as {_BY_STATE if by_state else _BY_STAGE}."
    if returned:
        read = "the value and then the action" if returned.startswith("(") else "the value"
        note += f" It returned {returned}, read as {read}{' of each state' * (not by_state)}."
    run.notes.append(note)
    is_average = horizon == math.inf and mdp.discount == 1
    for name in (each for each in names if not (is_average and "third item" in each)):
        other = function.anew()
        other.reread = partial(READINGS[name], layout)
        if by_state and _is_unreadable(other, problem, start, horizon):
            continue
        if outcome := _outcome(run, other, examine):
            shown = f'"{name}"' if name in NAMED_READINGS else f"it returns {name}"
            return Diagnosis(
                [name] * (name in NAMED_READINGS), f"{shown}: read that way, it {outcome}."
            )
    if by_state and function.caller.takes_two:
        other = StageFunction(function.caller, function.time_limit, function.seed, False)
        if outcome := _outcome(run, other, examine):
            advice = "Make its third argument keyword-only, by a * before it."
            return Diagnosis([], f"called as {_BY_STAGE}, it {outcome}. {advice}")
    return None


def _is_unreadable(function: Timed, problem: Problem, state: Label, horizon: Horizon) -> bool:
    """Whether one answer shows that a reading does not apply, which saves asking for all."""
    probe = function.anew()
    probe.reread = function.reread
    answers = probe.answer_at(problem, States.from_labels([state]), horizon, function.time_limit)
    return answers is not None and answers.spoiled is not None and bool(answers.spoiled.any())


class _FarOff(Exception):
    """An answer is so wrong that the rest need not be asked for."""


class _UntilFarOff(Run):
    """A run that ends at its first answer that is not even close."""

    def hear(self, judge: Judge, answers: Answers, is_ours: bool = False) -> None:
        super().hear(judge, answers, is_ours)
        if self.needed_rtol >= _CLOSE and any(each.smallest for each in self.tallies.values()):
            raise _FarOff


def _outcome(run: Run, function: Timed, examine: Examine) -> str:
    again = _UntilFarOff(run.subject, run.solver, run.tolerance)
    try:
        examine(again, function)
    except (InputError, _FarOff):
        return ""
    again.conclude(function)
    verdict = again.report("", "").verdict
    is_close = verdict == "failed" and again.needed_rtol < _CLOSE
    return "would pass" if verdict == "passed" else "is within 1% of right" * is_close
