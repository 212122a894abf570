"""Judging sampled actions that come without values, by solving the few steps that follow them."""

from collections.abc import Generator

from mdpbuild.matrices.labels import Label
from mdpvalidate.checks.judging import BuiltJudge
from mdpvalidate.questions import AllStates
from mdpvalidate.reference.one_stage import Sampled, if_small
from mdpvalidate.run.findings import Doubt, Extent, Finding, judge_answers
from mdpvalidate.run.sampling.equation import EquationTest
from mdpvalidate.run.sampling.selection import Selection

_MOST_STATES = 30_000
"""How many states may be built to solve one horizon."""
_LONGEST_IF_WHOLE = 200
_LONGEST_IF_WALKED = 8
"""A large model is built anew for each horizon, and grows quickly with it."""


def judge_actions_alone(test: EquationTest) -> Generator[Finding, None, list[Extent]]:
    """Judge one horizon after another, while that is cheap. It returns what it had to leave out."""
    selection = test.selection
    asker = test.asker
    if selection.has_one_horizon:
        yield Doubt(
            "At an infinite horizon, or in a model with a clock, actions cannot be judged without "
            "values. Make the function return each state's value too."
        )
        return []
    longest = _LONGEST_IF_WHOLE if selection.whole else _LONGEST_IF_WALKED
    states = selection.states
    reached = 0
    for horizon in range(1, int(min(selection.last_horizon, longest)) + 1):
        states = [state for state in states if selection.longest_horizon(state) >= horizon]
        states, reference = _buildable(selection, states, horizon)
        if reference is None:
            break
        answers = asker.ask(reference, reference.places(states), horizon, asker.budget.left / 2)
        if not answers:
            break
        judge = BuiltJudge(AllStates(selection.problem), reference, False, test.tolerance)
        (judge.stage,) = reference.stages([horizon])
        yield from judge_answers(judge, answers)
        test.mark_judged(answers)
        reached = horizon
    # With one step to go, an action shows nothing about how the candidate looks ahead.
    if reached < min(2, selection.last_horizon):
        yield Doubt("The candidate gave no values, and no action could be judged beyond horizon 1.")
    if reached < selection.last_horizon:
        return [Extent(f"actions were judged up to horizon {reached} only")]
    return []


def _buildable(
    selection: Selection, states: list[Label], horizon: int
) -> tuple[list[Label], Sampled | None]:
    """As many of the first `states` as lead to few others within a horizon, and that model."""
    while states:
        reference = selection.whole or if_small(selection.problem, states, _MOST_STATES, horizon)
        if reference:
            return states, reference
        states = states[: len(states) // 8]
    return [], None
