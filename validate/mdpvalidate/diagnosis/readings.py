"""Saying how a failing function was called and read, and whether another way would pass."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from mdpbuild._support.numerals import Horizon
from mdpbuild.answers.indexing import index_shape
from mdpbuild.errors import InputError
from mdpbuild.matrices.labels import Label
from mdpbuild.matrices.states import States
from mdpbuild.problems.problem import Problem
from mdpvalidate.candidates.function import StateFunction
from mdpvalidate.candidates.shapes import NAMED_READINGS, READINGS, Layout, ShapeAsker
from mdpvalidate.candidates.stage_function import StageFunction
from mdpvalidate.candidates.timing import TimedFunction
from mdpvalidate.checks.evidence import Diagnosis
from mdpvalidate.run.findings import Answered, Asked, Finding
from mdpvalidate.run.setup import Setup
from mdpvalidate.run.summary import Summary

Repeat = Callable[[Setup, TimedFunction], Iterator[Finding]]
"""Puts a function through the same cases again."""

_CLOSE = 0.01
"""A reading that leaves a smaller relative error than this is reported too."""
_BY_STATE = "f(parameters, state, horizon)"
_BY_STAGE = "f(parameters, horizon)"


class Call(NamedTuple):
    """What one call at the start state shows."""

    note: str
    """How the function was called, and how its result was read."""
    readings: Sequence[str]
    """The other readings that fit the shape of that result."""
    layout: Layout


def first_call(function: TimedFunction, asked: Asked) -> Call:
    """Call the function once more, at the start of the first model that it was asked about."""
    problem = asked.problem
    mdp = asked.mdp
    arguments: tuple[object, ...]
    if isinstance(function, StateFunction):
        start = mdp.states[mdp.starts[0]]
        stages_left = problem.countdown(start) if problem.countdown else asked.horizon
        arguments = (problem.parameters, start, stages_left)
        layout = Layout(mdp.actions, mdp.maximize, ())
        signature = _BY_STATE
        whose = ""
    else:
        arguments = (problem.parameters, asked.horizon)
        layout = Layout(mdp.actions, mdp.maximize, index_shape(mdp.states))
        signature = _BY_STAGE
        whose = " of each state"
    replies = function.caller.call(ShapeAsker(layout), arguments, function.time_limit).replies
    returned, readings = replies[0] if replies else ("", [])
    note = f"It was called as {signature}."
    if returned:
        read = "the value and then the action" if returned.startswith("(") else "the value"
        note += f" It returned {returned}, read as {read}{whose}."
    return Call(note, readings, layout)


def other_reading(
    setup: Setup, function: TimedFunction, repeat: Repeat, asked: Asked, call: Call
) -> Diagnosis | None:
    """Name a way to read or to call the function with which it passes, or nearly does."""
    is_by_state = isinstance(function, StateFunction)
    start = asked.mdp.states[asked.mdp.starts[0]]
    is_average = asked.horizon == math.inf and asked.mdp.discount == 1
    for name in call.readings:
        if is_average and "third item" in name:
            continue  # There a third item is expected: it is the average.
        other = function.fresh_copy()
        other.reread = partial(READINGS[name], call.layout)
        if is_by_state and _is_unreadable(other, asked.problem, start, asked.horizon):
            continue
        outcome = _outcome(setup, other, repeat)
        if outcome and name in NAMED_READINGS:
            return Diagnosis([name], f'"{name}": read that way, it {outcome}.')
        if outcome:
            return Diagnosis([], f"it returns {name}: read that way, it {outcome}.")
    if is_by_state and function.caller.takes_two:
        other = StageFunction(function.caller, function.time_limit, function.seed, False)
        if outcome := _outcome(setup, other, repeat):
            advice = "Make its third argument keyword-only, by a * before it."
            return Diagnosis([], f"called as {_BY_STAGE}, it {outcome}. {advice}")
    return None


def _is_unreadable(
    function: TimedFunction, problem: Problem, state: Label, horizon: Horizon
) -> bool:
    """Whether one answer shows that a reading does not apply, which saves asking for all."""
    probe = function.fresh_copy()
    probe.reread = function.reread
    answers = probe.answer_at(problem, States.from_labels([state]), horizon, function.time_limit)
    return answers is not None and answers.invalid is not None and bool(answers.invalid.any())


def _outcome(setup: Setup, function: TimedFunction, repeat: Repeat) -> str:
    """How a second check of the function ends. It is empty unless that passes or comes close."""
    setup = Setup(setup.subject, setup.solver, setup.tolerance)  # Claims say nothing about it.
    summary = Summary()
    try:
        for finding in repeat(setup, function):
            summary.take(finding)
            is_batch_done = isinstance(finding, Answered)
            if is_batch_done and summary.has_failed and summary.needed_rtol >= _CLOSE:
                return ""  # The rest need not be asked for.
    except InputError:
        return ""
    summary.conclude(function)
    verdict = summary.report(setup, "", "").verdict
    if verdict == "passed":
        return "would pass"
    if verdict == "failed" and summary.needed_rtol < _CLOSE:
        return "is within 1% of right"
    return ""
