"""From a problem to its MDP, and to its model's own functions."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from mdpbuild.builder import build
from mdpbuild.builder.truncating import variables_of
from mdpbuild.errors import InputError, StillGrowing, TooLarge, unwarned
from mdpbuild.limits import current_limits, use_limits
from mdpbuild.matrices.labels import Label
from mdpbuild.mdp import MDP
from mdpbuild.mdp.ends import end_states
from mdpbuild.mdp.goals import goal_states, stopping_states, with_goal
from mdpbuild.model import Model
from mdpbuild.problems.memory import remembered
from mdpbuild.problems.problem import Problem
from mdpbuild.stepping import Stepper

_STATES_AFTER_GROWTH = 5000
"""Once one parameter setting of a grid has kept growing, the others are explored only this far."""


class NeedsBox(StillGrowing):
    """A model keeps growing in a variable that no box limits."""


def build_problem(problem: Problem, states: Iterable[object] = (), use: str = "native") -> MDP:
    """The problem's MDP, with `states` among its starts if it is yet to be built.

    `use` (see `Size.memory`) lets a problem that is too large be refused before it is built. Of a
    model that keeps growing or is known to be too large, what a finite horizon can reach is built.
    """
    problem.require_truncatable()
    assert not problem.grow, "its box must be chosen first"
    if isinstance(problem.model, MDP):
        return ended(problem, problem.model)
    named = [problem.state(each) for each in states]
    try:
        if problem.within:
            mdp = _in_box(problem, problem.model, named, use)
            with unwarned(not problem.as_cut):  # A goal may lie beyond a box that is yet to grow.
                return ended(problem, mdp)
        if problem.depth:
            return ended(problem, _to_depth(problem, problem.model, named, problem.depth))
        return ended(problem, _all_it_reaches(problem, problem.model, named, use))
    except InputError as error:
        raise problem.family.blamed(problem.parameters, error) from error


def _in_box(problem: Problem, model: Model, named: list[Label], use: str) -> MDP:
    assert problem.within
    try:
        starts = problem.family.starts(problem.parameters, named, use)
        return build(model, starts, within=problem.within, depth=problem.depth)
    except StillGrowing as error:
        limited = [*problem.within.to_dict(), model.clock]
        if free := [each for each in variables_of(model) if each not in limited]:
            raise NeedsBox(f"{error} The box does not limit {', '.join(free)}.") from None
        raise


def _to_depth(problem: Problem, model: Model, named: list[Label], depth: int) -> MDP:
    return build(model, problem.family.starts(problem.parameters, named, None), depth=depth)


def _all_it_reaches(problem: Problem, model: Model, named: list[Label], use: str) -> MDP:
    memory = remembered()
    most_states = current_limits().max_states
    if memory.keeps_growing:
        most_states = min(most_states, _STATES_AFTER_GROWTH)
    try:
        starts = problem.family.starts(problem.parameters, named, use)
        with use_limits(max_states=most_states):
            return build(model, starts)
    except TooLarge:
        if use == "flat" or not problem.family.is_short(problem.parameters):
            raise
        return _to_depth(problem, model, named, int(problem.require_horizon()))
    except StillGrowing as error:
        problem.family.refuse_unless_infinite(error)
        memory.keeps_growing = True
        if model.clock or model.horizon in (None, math.inf):
            raise NeedsBox(str(error)) from None
    try:
        return _to_depth(problem, model, named, int(problem.require_horizon()))
    except StillGrowing as error:
        raise NeedsBox(str(error)) from None


def ended(problem: Problem, mdp: MDP) -> MDP:
    """An MDP of the problem's model, made to end at the goal if there is one."""
    mdp = with_goal(mdp, problem.goal, problem.probability, problem.avoid)
    if not problem.subject_to or mdp.horizon != math.inf or mdp.discount != 1:
        return mdp
    # Constraints limit totals in a model that ends, and averages in any other.
    ends = np.flatnonzero(end_states(mdp)) if mdp.goal is None else mdp.goal
    may_end_beyond_the_box = problem.within and getattr(problem.model, "absorbing", None)
    if problem.goal or len(ends) or may_end_beyond_the_box:
        return replace(mdp, must_end=ends)
    return mdp


def stepper_of(problem: Problem, mdp: MDP) -> Stepper:
    """The functions of the problem from which `mdp` was built."""
    goal = set(mdp.states.take(goal_states(mdp))) if problem.goal else set()
    avoided = set(mdp.states.take(stopping_states(mdp))) if problem.avoid else set()
    stepper = Stepper(problem.model, goal, problem.probability, avoided, float(mdp.stage_rate or 1))
    if problem.within:
        stepper.truncate_to(problem.within, mdp.states.variables)
    return stepper
