"""A scenario's reference, with every state that the paper's claims speak of."""

from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property

import numpy as np

from mdpbuild.builder import build
from mdpbuild.matrices.arrays import Array, distinct_rows, stack_rows
from mdpbuild.mdp import MDP
from mdpbuild.offloading.state_space import size_bound, whole_set, whole_set_size
from mdpbuild.offloading.truncation import start_rows
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.choices import TIGHT
from mdpbuild.solvers.registry import Solver
from mdpvalidate.offloading.lean import maps
from mdpvalidate.reference.built import Reference, require_room, smallest_weight
from mdpvalidate.results import CaseResults


class ScenarioReference(Reference):
    """A smaller N, and then fewer tasks, make a simpler example."""

    may_cancel = False

    @property
    def size(self) -> int:
        return self.parameters.max_deadline

    @cached_property
    def distances(self) -> Array:
        return np.asarray(self.states).sum(axis=1)

    @cached_property
    def cost_unit(self) -> float:
        return smallest_weight(self.problem)

    def check_matrices(self) -> Iterator[CaseResults]:
        """Each state has the actions 0 to sum(s)."""
        counts = self.mdp.decision.counts
        expected = self.distances + 1
        yield CaseResults(
            counts != expected,
            np.arange(len(counts)),
            lambda state: (int(expected[state]), int(counts[state]), "the number of actions"),
        )

    def action_rule(self, state: int) -> str:
        return f"L must be a whole number from 0 to {self.distances[state]}"


def build_reference(
    problem: Problem, solver: Solver, states: Array, box: int | None = None, whole: bool = True
) -> ScenarioReference:
    """A reference for `states`, the `box`, and all that they reach.

    With `whole`, it has every state that arrivals can make whatever the probabilities, and the
    ancestors and lean states of all its states. So no claim holds for want of a state.
    """
    scenario = problem.parameters
    if whole:
        require_room(whole_set_size(scenario), solver)
    size = size_bound(scenario, states, box=box or 0)
    if not size.loose:
        require_room(size, solver)
    starts = start_rows(scenario, states, box, solver.name)
    if whole:
        starts = stack_rows([starts, whole_set(scenario)])
    mdp = build(problem.model, starts)  # type: ignore[arg-type]
    while whole and len(missing := _missing_relatives(mdp)):
        # The added states may reach others, whose relatives are missing in turn.
        starts = stack_rows([starts, missing])
        mdp = build(problem.model, starts)  # type: ignore[arg-type]
    return ScenarioReference(problem, mdp, solver)


def _missing_relatives(mdp: MDP) -> Array:
    """The lean states and the ancestors of the MDP's states that it does not have yet."""
    states = np.asarray(mdp.states)

    def missing(rows: Array) -> Array:
        return distinct_rows(rows[mdp.states.find(rows) < 0])[0]

    found = [missing(maps.lean(states, horizon + 1)) for horizon in range(states.shape[1])]
    frontier = stack_rows([states, *found])
    while len(frontier := missing(maps.without(frontier, 1))):
        found.append(frontier)
    return distinct_rows(stack_rows(found))[0]


def as_floats(problem: Problem) -> Problem:
    """A candidate gets floats. Where that shows in `1 - p_a` or `1 - mu`, so does the reference."""
    scenario = problem.parameters
    changes = []
    for key in ("agent_probability", "service_probability"):
        written = getattr(scenario.exact, key)
        rounded = Fraction(getattr(scenario, key))
        if abs(rounded - written) > TIGHT * (1 - written):
            changes.append((key, rounded))
    return problem.at(changes)
