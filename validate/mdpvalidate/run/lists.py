"""The cases of a subject: those that are checked, listed for another program, or recorded."""

from collections.abc import Sequence
from random import Random
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, is_number
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.registry import Solver
from mdpvalidate.questions import AllStates, Inquiry, Questions
from mdpvalidate.reference.built import Reference, horizons_of, spread_of_horizons

SAME_POINT = 1e-4
"""Parameters within this relative distance are the same, printed with five digits."""

_MOST_ROWS = 200_000
_ROWS_AT_EVERY_HORIZON = 20_000
_RECORDED_STATES = 25


class CaseLists:
    """The cases of a plain model. A family's values are never invented, so it has just one."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def checked(
        self, named: Sequence[object], random: object, seed: int, thorough: bool | None
    ) -> dict[str, Sequence[Inquiry]]:
        """What to ask if no parameter is varied, in groups that each make one named test.

        `thorough` says whether to add the subject's hardest cases. None leaves that to the subject.
        """
        refuse_random(random)
        return {str(self.problem.parameters) or "model": [whole(self.problem, named)]}

    def listed(self, random: object, seed: int, thorough: bool) -> list[Questions] | None:
        """What `cases` writes, if it is a list of the subject's own and not of the named model."""
        if thorough:
            name = self.problem.family.name
            raise InputError(f"--thorough lists offloading cases. For {name}, use --vary.")
        return None

    def sampled_starts(self, problem: Problem, generator: Random, count: int) -> list[Label]:
        """Up to `count` states that the problem adds to its starts, if too many to list."""
        return []

    def known(self, tabled: Sequence[Questions]) -> dict[str, list[Questions]]:
        """The subject's own lists of questions that a table may be a part of, by their names."""
        return {}

    def recorded(self, case: AllStates, solver: Solver) -> Questions | None:
        """What a golden file holds, if that is not `recorded_questions`."""
        return None

    def distance(self, first: Any, second: Any) -> float:
        """How far apart two sets of parameters are, relatively."""
        return apart(list(vars(first).items()), list(vars(second).items()))


def whole(problem: Problem, named: Sequence[object]) -> AllStates:
    """The case of all states of a problem. `named` are further starts, as the user wrote them."""
    return AllStates(problem, [problem.state(state) for state in named])


def refuse_random(random: object) -> None:
    if str(random) != "0":
        raise InputError(
            "--random samples the settings of a grid, so give one with --vary. "
            "No value is ever made up for a parameter of yours."
        )


def listed_questions(reference: Reference, named: Sequence[Label], points: int) -> Questions:
    """What `cases` writes for one of so many `points`: all, or a spread if that is long."""
    horizons = horizons_of(reference.problem)
    if len(reference.states) * len(horizons) * points > _ROWS_AT_EVERY_HORIZON:
        horizons = horizons_of(reference.problem, spread_of_horizons)
    most = max(_MOST_ROWS // (points * len(horizons)), 10)
    chosen = np.arange(len(reference.states))
    if len(chosen) > most:
        chosen = np.sort(_spread_of_states(reference, named, most))
    return _answerable(reference, chosen, horizons)


def recorded_questions(reference: Reference, named: Sequence[Label]) -> Questions:
    """What a golden file holds, with the states that are nearest to the start first."""
    horizons = horizons_of(reference.problem, spread_of_horizons)
    return _answerable(reference, _spread_of_states(reference, named, _RECORDED_STATES), horizons)


def _answerable(reference: Reference, chosen: Array, horizons: Sequence[Horizon]) -> Questions:
    """Each chosen state at each horizon, but for what would see past a model's depth."""
    reach = reference.mdp.reach
    if reference.mdp.clock:
        chosen = chosen[reference.mdp.clock.stages_left[chosen] > 0]
    chosen = chosen if reach is None else chosen[reach[chosen] > 0]
    grid = Questions.grid(reference.problem, reference.states.take(chosen), horizons)
    return (
        grid
        if reach is None
        else grid.take(np.flatnonzero(grid.horizon <= reach[chosen][grid.state]))
    )


def apart(first: Any, second: Any) -> float:
    first, second = (each.tolist() if hasattr(each, "tolist") else each for each in (first, second))
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        same_length = len(first) == len(second)
        return max(map(apart, first, second), default=0) if same_length else np.inf
    if first == second:
        return 0
    if is_number(first) and is_number(second):
        return float(abs(first - second) / max(abs(first), abs(second)))
    return np.inf


def _spread_of_states(reference: Reference, named: Sequence[Label], count: int) -> Array:
    """Up to `count` states by distance from the start: the nearest, and some at each other."""
    by_distance = np.argsort(reference.distances, kind="stable")
    near = min(count // 3, len(by_distance) - 1)
    far = np.linspace(near, len(by_distance) - 1, count - near).round().astype(int)
    chosen = by_distance[np.unique(np.r_[0:near, far])].tolist()
    return np.array(list(dict.fromkeys([*chosen, *map(reference.mdp.index, named)])))
